"""Change several files of a folder together, or not at all."""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

_WORK = ".epiplan-saving"
# Saving takes a moment, so a work folder this old was left by a process that died.
_STALE_SECONDS = 10


def create(folder: Path, contents: Mapping[str, bytes]) -> None:
    """A new folder, which appears only when it is complete."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    staged = folder.with_name(f"{_WORK}-{secrets.token_hex(4)}")
    try:
        _stage(staged, contents)
        os.rename(staged, folder)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def update(
    folder: Path, contents: Mapping[str, bytes], drop: Sequence[str], rename: Mapping[str, str]
) -> None:
    """Drop, rename, then add files, each in the order given.

    The folder itself stays, since it may be a mount point or a shell's working directory. The
    moves are written down first, so that `recover` can undo them after a crash.
    """
    work = folder / _WORK
    moves = [(name, f"{_WORK}/old/{name}") for name in drop]
    moves += [*rename.items(), *((f"{_WORK}/new/{name}", name) for name in contents)]
    work.mkdir()  # fails if another process is saving here
    try:
        _stage(work / "new", contents)
        _stage(work / "old", {})
        _stage(work / "draft", {"moves.json": json.dumps(moves).encode()})
        os.rename(work / "draft" / "moves.json", work / "moves.json")
        for source, target in moves:
            os.rename(folder / source, folder / target)
        os.remove(work / "moves.json")
    finally:
        _undo(folder)


def recover(folder: Path) -> None:
    """Wait for an update that is under way, or undo one that was cut short."""
    work, deadline = folder / _WORK, time.monotonic() + _STALE_SECONDS
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        while time.time() - work.stat().st_mtime < _STALE_SECONDS and time.monotonic() < deadline:
            time.sleep(0.05)
        _undo(folder)


def _undo(folder: Path) -> None:
    journal = folder / _WORK / "moves.json"
    for move in reversed(json.loads(journal.read_bytes()) if journal.exists() else []):
        source, target = (folder / name for name in move)
        inside = all(p.parent.resolve().is_relative_to(folder.resolve()) for p in (source, target))
        if inside and os.path.lexists(target) and not os.path.lexists(source):
            os.rename(target, source)
    journal.unlink(missing_ok=True)
    shutil.rmtree(folder / _WORK, ignore_errors=True)


def _stage(folder: Path, contents: Mapping[str, bytes]) -> None:
    folder.mkdir()
    for name, content in contents.items():
        with open(folder / name, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
