"""Machine code kept on disk between runs. Whatever goes wrong here, the kernel is compiled anew.

A file is named by a digest of all that decides the code: its IR, which holds the model's form but
none of its numbers, the processor, and the versions. It begins with a digest of that name and of
the code, so one that is torn, damaged or misplaced is never run. Since the code is run, the folder
is used only if no other user can write to it.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

from epiplan.version import __version__

# A small model's kernels take about 0.2 MB. Past this, those least recently used are deleted.
MOST_BYTES = 64 << 20
_DIGEST_BYTES = hashlib.sha256().digest_size
# Only files named like this are ever deleted: kernels, and those left half written.
_OURS = re.compile(r"[0-9a-f]{64}\.kernel(\.\w+)?")
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


def folder() -> Path | None:
    """Return the folder of compiled kernels, or None if EPIPLAN_CACHE is `off`."""
    setting = os.environ.get("EPIPLAN_CACHE", "").strip()
    if setting.lower() in ("off", "0", "no", "false"):
        return None
    if not setting:
        usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        chosen = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
        setting = os.path.join(chosen if os.path.isabs(chosen) else usual, "epiplan")
    path = os.path.expanduser(setting)
    return None if path.startswith("~") else Path(path, "kernels")  # a user may have no home


def name_for(*parts: str) -> str:
    """Return the file name for the code that these parts decide."""
    return hashlib.sha256("\0".join([__version__, *parts]).encode()).hexdigest() + ".kernel"


def read(name: str) -> bytes | None:
    """Return the machine code kept under that name, or None if it is absent or unsound."""
    with contextlib.suppress(OSError):
        if (home := folder()) and _is_private(home.stat()):
            with open(home / name, "rb") as file:
                content = file.read() if _is_private(os.fstat(file.fileno())) else b""
            code = content[_DIGEST_BYTES:]
            if content[:_DIGEST_BYTES] == _digest(name, code):
                with contextlib.suppress(OSError):
                    os.utime(home / name)
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Keep machine code under that name, if the folder allows it."""
    if not (home := folder()) or len(code) > MOST_BYTES // 2:
        return
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(home.stat()):
            _make_room(home, _DIGEST_BYTES + len(code))
            handle, unfinished = tempfile.mkstemp(prefix=f"{name}.", dir=home)
            with open(handle, "wb") as file:
                file.write(_digest(name, code) + code)
            os.replace(unfinished, home / name)


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows keeps a user's own folders private
    return status.st_uid == os.geteuid() and not status.st_mode & _WRITABLE_BY_OTHERS


def _make_room(home: Path, needed: int) -> None:
    files = []
    for entry in os.scandir(home):
        with contextlib.suppress(FileNotFoundError):  # another run may be making room too
            if _OURS.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        needed += size
        if needed > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
