"""This module keeps finished points on disk, each under a digest of its whole problem."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from epiplan.errors import InputError
from epiplan.outcomes.serialise import from_json, to_json
from epiplan.outcomes.verdict import Status
from epiplan.problem import Problem
from epiplan.studies.point import PointOutcome
from epiplan.version import __version__

_OWN_FILE = re.compile(r"point-[0-9a-f]{64}\.(json|[0-9a-f]{8}\.part)")


class Checkpoint:
    """This is a folder of finished points. With no folder, it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(os.path.expanduser(folder))
        if self.folder:
            with self._writing():
                places = (self.folder, *self.folder.absolute().parents)
                tempfile.TemporaryFile(dir=next(filter(os.path.lexists, places))).close()

    def find(self, problem: Problem) -> PointOutcome | None:
        """Return the outcome that is kept for exactly this problem, if there is one."""
        if self.folder is None:
            return None
        try:
            return from_json(PointOutcome, json.loads((self.folder / _name(problem)).read_bytes()))
        except (OSError, ValueError):
            return None  # a damaged point is solved again

    def keep(self, problem: Problem, outcome: PointOutcome) -> None:
        """Write a point's outcome, unless it is a failure that another run should try again."""
        if self.folder is None or outcome.status in (Status.FAILED, Status.INVALID):
            return
        file = self.folder / _name(problem)
        part = file.with_suffix(f".{secrets.token_hex(4)}.part")
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            part.write_text(json.dumps(to_json(outcome)), encoding="ascii")
            os.replace(part, file)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep finished points in {self.folder}: {error.strerror}. Choose another "
                "folder."
            ) from None


def discard_checkpoint(folder: Path) -> None:
    """Remove the points, and the folder if nothing else is in it."""
    with contextlib.suppress(OSError):
        for file in folder.iterdir():
            if _OWN_FILE.fullmatch(file.name):
                file.unlink()
        folder.rmdir()


def _name(problem: Problem) -> str:
    digest = hashlib.sha256(__version__.encode())
    for name, content in sorted(problem.export().items()):
        digest.update(f"\0{name}\0{len(content)}\0".encode())
        digest.update(content)
    return f"point-{digest.hexdigest()}.json"
