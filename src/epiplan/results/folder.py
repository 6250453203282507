"""This module writes a result folder, decides what it may replace, and reads it back."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.outcomes.outcome import FORMAT
from epiplan.outcomes.record import FILTERS, HUB, Record
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.problem import Problem, load
from epiplan.results import transaction
from epiplan.tables import read_own_csv, write_csv

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY = "summary.json"
_MANIFEST = "manifest.json"
_REPORT = "report.html"
# File managers leave these in a folder that its owner would call empty.
_CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini", transaction.LOCK}


def check_destination(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Refuse a place where a result cannot go. Return the summary of any result that is there."""
    folder = Path(os.path.expanduser(path))
    with _writing(folder):
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder. Choose another place for the result.")
        tempfile.TemporaryFile(dir=nearest).close()
        if not folder.exists():
            return None
        with transaction.locked(folder):
            return _earlier_summary(folder)


def _earlier_summary(folder: Path) -> dict[str, Any] | None:
    """Return a result folder's summary, or None for an empty folder. Refuse any other folder."""
    if set(os.listdir(folder)) <= _CLUTTER:
        return None
    if _manifest(folder) is None:
        raise InputError(
            f"{folder} holds files that are not an epiplan result, so it is left alone. "
            "Choose a new or empty folder."
        )
    summary = _json(folder / _SUMMARY)
    _check_format(folder, summary)
    return summary


def write_folder(record: Record, path: str | os.PathLike[str], pages: Mapping[str, bytes]) -> Path:
    """Write a result and its pages, and return the folder.

    That is a folder beside `path` if a failure would otherwise replace a success.
    """
    folder = asked = Path(os.path.expanduser(path))
    check_destination(folder)
    contents = _contents(record, pages)
    while (notices := _write(folder, record, contents)) is None:
        folder = _beside(asked)
    if folder != asked:
        notices.insert(
            0, f"{asked} keeps its earlier result. This {record.status} one is in {folder}."
        )
    for notice in notices:
        warnings.warn(notice, stacklevel=3)
    return folder


def _write(folder: Path, record: Record, contents: Mapping[str, bytes]) -> list[str] | None:
    """Return notices for the user, or None if a success must stay and nothing is written."""
    with _writing(folder):
        if not folder.exists() and transaction.create(folder, contents):
            return []
        with transaction.locked(folder):
            earlier = _earlier_summary(folder) or {}
            if earlier.get("status") in GOOD_STATUSES and record.status not in GOOD_STATUSES:
                return None
            drop, rename = _make_room(folder, contents, record.problem)
            transaction.update(folder, contents, drop, rename)
    return [f"{folder / old} is kept as {new}." for old, new in rename.items()]


def read_folder(
    path: str | os.PathLike[str],
) -> tuple[Problem, dict[str, Any], dict[str, pd.DataFrame], dict[str, bytes]]:
    """Return a folder's problem, summary, tables and further files."""
    folder = Path(os.path.expanduser(path))
    with _reading(folder):
        summary, manifest = _json(folder / _SUMMARY), _manifest(folder)
        _check_format(folder, summary)
        if manifest is None or not {"status", "constraints", "warnings"} <= summary.keys():
            raise InputError(
                f"{folder} is not a result folder: its {_SUMMARY} or {_MANIFEST} is missing or "
                "damaged. Give the folder that `epiplan` or Result.save wrote."
            )
        tables = {}
        for name in manifest["tables"]:
            file = folder / f"{name}.csv"
            try:
                tables[name] = read_own_csv(content := file.read_bytes())
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            if _digest(content) != manifest["sha256"].get(file.name):
                warnings.warn(f"{file} was changed after epiplan wrote it.", stacklevel=3)
        # Users may delete these two, which are large.
        gone = {name for name in (_REPORT, FILTERS) if not (folder / name).exists()}
        files = {x: (folder / x).read_bytes() for x in manifest["files"] if x not in gone}
        is_whole = all((folder / name).exists() for name in manifest["sha256"].keys() - gone)
        problem = load(folder / "problem.toml", stored=is_whole)
    for refusal in problem.refusals.values():
        warnings.warn(
            f"This result may be wrong: its input is now refused. {refusal}", stacklevel=3
        )
    return problem, summary, tables, files


def _contents(record: Record, pages: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return the files to write. The summary comes last, so a folder that has one is complete."""
    tables = {f"{name}.csv": write_csv(table) for name, table in record._tables.items()}
    contents = {**record.problem.export(), **tables, **record._files, **pages}
    summary = _pretty(record._summary)
    digests = {name: _digest(data) for name, data in {**contents, _SUMMARY: summary}.items()}
    manifest = {"tables": list(record._tables), "files": list(record._files), "sha256": digests}
    return contents | {_MANIFEST: _pretty({"writer": "epiplan", **manifest}), _SUMMARY: summary}


def _make_room(
    folder: Path, contents: Mapping[str, bytes], problem: Problem
) -> tuple[list[str], dict[str, str]]:
    """Return the files to drop, and new names for those in the way that are not ours to drop."""
    written = (_manifest(folder) or {}).get("sha256", {})
    inputs = {path.resolve() for path in problem.paths}
    names = sorted(os.listdir(folder), key=lambda name: name != _SUMMARY)
    names += [f"{HUB}/{path.name}" for path in folder.glob(f"{HUB}/*")]
    wanted = {name.casefold() for name in contents}
    taken = wanted | {name.casefold() for name in names}
    drop, rename = [], {}
    for name in names:
        file, in_the_way = folder / name, name.casefold() in wanted
        if not (in_the_way or name in written):
            continue
        content = file.read_bytes() if file.is_file() else None
        ours = content is not None and _digest(content) == written.get(name)
        same = content is not None and content == contents.get(name)
        if name == _MANIFEST or same or (ours and file.resolve() not in inputs):
            drop.append(name)
        elif in_the_way:
            options = (f"{file.stem}.kept{tag}{file.suffix}" for tag in _tags())
            rename[name] = next(new for new in options if new.casefold() not in taken)
    return drop, rename


def _beside(folder: Path) -> Path:
    """Return a neighbouring folder that is free, or holds an earlier failure."""
    folder = folder.resolve() if folder.name in ("", "..") else folder
    options = (folder.with_name(f"{folder.name}-failed{tag}") for tag in _tags())
    return next(
        option
        for option in options
        if not os.path.lexists(option)
        or (_manifest(option) and _json(option / _SUMMARY).get("status") not in GOOD_STATUSES)
    )


def _tags() -> Iterator[str]:
    """Yield the endings that make a name unique: none, then `-2`, `-3` and so on."""
    return itertools.chain([""], (f"-{count}" for count in itertools.count(2)))


def _check_format(folder: Path, summary: Mapping[str, Any]) -> None:
    """Refuse a summary that a newer version wrote in a later format."""
    found = summary.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise InputError(
            f"{folder} was written by a newer epiplan, in format {found}; this one reads up to "
            f"format {FORMAT}. Upgrade epiplan."
        )


def _manifest(folder: Path) -> dict[str, Any] | None:
    """Return a folder's manifest, if epiplan wrote it and it names only files in the folder."""
    manifest = _json(folder / _MANIFEST)
    kinds = {"tables": list, "files": list, "sha256": dict}
    if manifest.get("writer") != "epiplan" or not all(
        isinstance(manifest.get(key), kind) for key, kind in kinds.items()
    ):
        return None
    names = [*manifest["tables"], *manifest["files"]]
    are_inside = all(
        isinstance(n, str) and Path(n).name == n.removeprefix(f"{HUB}/") for n in names
    )
    return manifest if are_inside else None


def _json(file: Path) -> dict[str, Any]:
    """Return a file's JSON object, or an empty one if the file is missing or is something else."""
    try:
        value = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return value if isinstance(value, dict) else {}


def _pretty(value: Mapping[str, Any]) -> bytes:
    return (json.dumps(value, indent=2) + "\n").encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, and turn a failure to read into an error for the user."""
    try:
        with transaction.locked(folder, reading=True) if folder.is_dir() else nullcontext():
            yield
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Restore it, or run the job again."
        ) from None


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    """Turn a failure to write into an error for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write the result to {folder}: {error.strerror or error}. Nothing there was "
            "changed. Close any of its files that are open, or choose another folder."
        ) from None
