"""This module changes several files of a folder together, or not at all.

Whoever reads or changes a folder holds its lock, from the first look to the last move. The
operating system releases the lock when a process dies, so work found under it is a dead one's.
"""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from epiplan.errors import InputError

LOCK = ".epiplan-lock"
_WORK = ".epiplan-saving"
_WAIT_SECONDS = 300  # This is far longer than a save to a slow network disk takes.


@contextlib.contextmanager
def locked(folder: Path, *, reading: bool = False) -> Iterator[None]:
    """Hold an existing folder's lock, and first undo any update that was cut short.

    A folder in which no lock can be made, such as a read-only one, can still be read.
    """
    from filelock import FileLock, Timeout

    with contextlib.ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / LOCK, timeout=_WAIT_SECONDS))
        except Timeout:
            raise InputError(
                f"Another process has been using {folder} for {_WAIT_SECONDS} seconds. Let it "
                "finish, or choose another folder."
            ) from None
        except OSError:
            if not reading:
                raise
        else:
            held.callback(_remove_lock, folder)
            _undo(folder)
        yield


def _remove_lock(folder: Path) -> None:
    """Remove the lock while it is held. A waiting process sees that, and makes another."""
    with contextlib.suppress(OSError):  # Windows refuses, and there filelock removes it.
        os.remove(folder / LOCK)


def create(folder: Path, contents: Mapping[str, bytes]) -> bool:
    """Make a folder that appears only when complete. Return False if another's appeared first."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    staged = folder.with_name(f"{_WORK}-{secrets.token_hex(4)}")
    try:
        _stage(staged, contents)
        os.rename(staged, folder)
    except OSError:
        if not folder.is_dir():
            raise
        return False
    finally:
        shutil.rmtree(staged, ignore_errors=True)
    return True


def update(
    folder: Path, contents: Mapping[str, bytes], drop: Sequence[str], rename: Mapping[str, str]
) -> None:
    """Drop, rename, then add files, each in the order given. The caller holds the lock.

    The folder itself stays, since it may be a mount point or a shell's working directory. The
    moves are written down first, so that `locked` can undo them after a crash.
    """
    work = folder / _WORK
    moves = [(name, f"{_WORK}/old/{name}") for name in drop]
    moves += [*rename.items(), *((f"{_WORK}/new/{name}", name) for name in contents)]
    work.mkdir()
    try:
        _stage(work / "new", contents)
        _stage(work / "old", {})
        _stage(work / "draft", {"moves.json": json.dumps(moves).encode()})
        os.rename(work / "draft" / "moves.json", work / "moves.json")
        for source, target in moves:
            (folder / target).parent.mkdir(exist_ok=True)
            os.rename(folder / source, folder / target)
        os.remove(work / "moves.json")
    finally:
        _undo(folder)


def _undo(folder: Path) -> None:
    """Reverse the moves of an update that did not finish, and remove its working folder."""
    journal = folder / _WORK / "moves.json"
    for move in reversed(json.loads(journal.read_bytes()) if journal.exists() else []):
        source, target = (folder / name for name in move)
        inside = all(p.parent.resolve().is_relative_to(folder.resolve()) for p in (source, target))
        if inside and os.path.lexists(target) and not os.path.lexists(source):
            os.rename(target, source)
    journal.unlink(missing_ok=True)
    shutil.rmtree(folder / _WORK, ignore_errors=True)


def _stage(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Make a folder with these files, and wait until they are on the disk."""
    folder.mkdir()
    for name, content in contents.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with open(folder / name, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
