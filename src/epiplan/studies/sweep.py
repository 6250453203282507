"""This module runs a sweep's points, keeps the finished ones on disk, and makes its tables."""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
import tempfile
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from epiplan.errors import EpiplanError, InputError
from epiplan.outcomes.constraints import ChanceResult
from epiplan.outcomes.findings import Findings, Progress, Table
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.serialise import from_json, to_json
from epiplan.outcomes.verdict import Status
from epiplan.problem import Problem, TimeSpan
from epiplan.problem.display import scipy_call
from epiplan.studies.design import Design
from epiplan.studies.point import PointOutcome, solve_point
from epiplan.studies.runners import Runner, WorkerDied
from epiplan.version import __version__

_RESERVED = ("status", "objective", "message")
_OWN_FILE = re.compile(r"point-[0-9a-f]{64}\.(json|[0-9a-f]{8}\.part)")


class Checkpoint:
    """A checkpoint is a folder of finished points. With no folder, it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        """Refuse a folder that cannot be written, before any point is solved."""
        self.folder = None if folder is None else Path(os.path.expanduser(folder))
        if self.folder:
            with self._writing():
                places = (self.folder, *self.folder.absolute().parents)
                tempfile.TemporaryFile(dir=next(filter(os.path.lexists, places))).close()

    def file_of(self, problem: Problem) -> Path | None:
        """Return a point's file, whose name is a digest of its problem, tables and version."""
        if self.folder is None:
            return None
        digest = hashlib.sha256(__version__.encode())
        for name, content in sorted(problem.export().items()):
            digest.update(f"\0{name}\0{len(content)}\0".encode() + content)
        return self.folder / f"point-{digest.hexdigest()}.json"

    def keep(self, file: Path, outcome: PointOutcome) -> None:
        """Write a point's outcome to its file, in one step that a crash cannot cut short."""
        part = file.with_suffix(f".{secrets.token_hex(4)}.part")
        with self._writing():
            file.parent.mkdir(parents=True, exist_ok=True)
            part.write_text(json.dumps(to_json(outcome)), encoding="ascii")
            os.replace(part, file)

    @contextmanager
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
    with suppress(OSError):
        for file in folder.iterdir():
            if _OWN_FILE.fullmatch(file.name):
                file.unlink()
        folder.rmdir()


class SweepRun:
    """A run gathers a sweep's outcomes by index. It alone uses the disk, so workers need none."""

    def __init__(self, problem: Problem, design: Design, checkpoint: Checkpoint) -> None:
        """Settle the points that are invalid, and those that the checkpoint has."""
        self.problem, self.design, self.checkpoint = problem, design, checkpoint
        self.outcomes: dict[int, PointOutcome] = {}
        self.spans: dict[int, TimeSpan] = {}
        self.files: dict[int, Path] = {}
        for index in range(len(design.points)):
            try:
                variant = problem.set(design.settings(index))
            except InputError as error:
                self.outcomes[index] = PointOutcome(Status.INVALID, str(error))
                continue
            self.spans[index] = variant.time
            if file := checkpoint.file_of(variant):
                self.files[index] = file
                with suppress(OSError, ValueError):  # a missing or damaged point is solved again
                    self.outcomes[index] = from_json(PointOutcome, json.loads(file.read_bytes()))
        self.resumed = len(self.outcomes.keys() & self.files.keys())

    @property
    def left(self) -> int:
        """Return how many points are still to solve."""
        return len(self.design.points) - len(self.outcomes)

    def run(self, runner: Runner, progress: Progress) -> None:
        """Solve the points that are left, each after the one before it in its chain."""
        outcomes, total = self.outcomes, len(self.design.points)
        before = {b: a for chain in self.design.chains for a, b in pairwise(chain)}
        after = {a: b for b, a in before.items() if a not in outcomes and b not in outcomes}
        ready = deque(sorted({*range(total)} - {*outcomes, *after.values()}))
        resumed = f" ({self.resumed:,} from an earlier run)" if self.resumed else ""

        def start(index: int) -> Any:
            neighbour = outcomes[before[index]] if index in before else None
            variant = self.problem.set(self.design.settings(index))
            return runner.submit(solve_point, variant, neighbour)

        progress(f"Solved {len(outcomes):,} of {total:,} points{resumed}")
        for index, found in runner.completed(ready, start, progress):
            if isinstance(found, WorkerDied):
                found = PointOutcome(Status.FAILED, str(found))
            outcomes[index] = found
            # A failure is not kept, so that another run tries it again.
            if index in self.files and found.status not in (Status.FAILED, Status.INVALID):
                self.checkpoint.keep(self.files[index], found)
            if index in after:
                ready.appendleft(after[index])
            progress(f"Solved {len(outcomes):,} of {total:,} points{resumed}")


def sweep_findings(sweep: SweepRun, seconds: float) -> Findings:
    """Return the summary and the tables of a finished sweep that took so many seconds."""
    design = sweep.design
    outcomes = [sweep.outcomes[index] for index in range(len(design.points))]
    counts = Counter(outcome.status for outcome in outcomes)
    if counts.keys() <= {Status.INVALID, Status.FAILED}:
        kind = EpiplanError if counts[Status.FAILED] else InputError
        raise kind(f"No point of the sweep can be solved. The first: {outcomes[0].message}")

    table: Table = {
        f"{name} (varied)" if name in _RESERVED else name: [
            _cell(point[name]) if name in point else None for point in design.points
        ]
        for name in design.names
    }
    summary = Outcome(
        varied=tuple(table),
        points={status.value: count for status, count in counts.most_common()},
        resumed=sweep.resumed,
        numerics=Numerics(
            chains=len(design.chains), iterations=sum(outcome.iterations for outcome in outcomes)
        ),
        seconds=_seconds(outcomes, seconds),
    )
    table["status"] = [outcome.status.value for outcome in outcomes]
    table["objective"] = np.array([outcome.objective for outcome in outcomes], float)
    rows = [_measured(outcome, design.names) for outcome in outcomes]
    for name in dict.fromkeys(name for row in rows for name in row):
        # A varied key, such as cap.value of a parameter `cap`, keeps its name.
        heading = f"{name} (measured)" if name in table else name
        table[heading] = np.array([row.get(name) for row in rows], float)
    table["message"] = [outcome.note for outcome in outcomes]
    tables = {"sweep": table, "plans": _plans(sweep, outcomes)}
    warnings = [*design.warnings, *_warnings(outcomes)]
    return Findings(outcome=summary, tables=tables, warnings=warnings)


def _measured(point: PointOutcome, varied: list[str]) -> dict[str, float]:
    """Return a point's decisions, limits and outcomes, by their columns of sweep.csv."""
    cells = {f"decisions.{k}": x for k, x in point.decisions.items() if k not in varied}
    for name, limit in point.constraints.items():
        key = "risk" if isinstance(limit, ChanceResult) else "value"
        cells[f"{name}.{key}"] = getattr(limit, key)
    for name, outcome in point.outcomes.items():
        cells[f"{name}.{'probability' if outcome.mean is None else 'mean'}"] = outcome.expected
        if outcome.interval:
            cells[f"{name}.low"], cells[f"{name}.high"] = outcome.interval
    return cells


def _cell(value: Any) -> Any:
    """Return a varied value as a number, or as the text that would set it."""
    if isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if call := scipy_call(value):
        return call
    return "none" if value is None else getattr(value, "text", None) or str(value)


def _seconds(outcomes: list[PointOutcome], elapsed: float) -> dict[str, float]:
    """Return the time that passed, shared among the stages as the points spent theirs."""
    stages = ("build", "solve", "verify")
    spent = np.array([sum(x.seconds.get(stage, 0) for x in outcomes) for stage in stages])
    return dict(zip(stages, (elapsed * spent / spent.sum()).tolist(), strict=True))


def _plans(sweep: SweepRun, outcomes: list[PointOutcome]) -> Table:
    """Return all the points' plans as one table. It has dates if the points' calendars differ."""
    import pandas as pd

    frames = []
    own_dates = any(s.start_date != sweep.problem.time.start_date for s in sweep.spans.values())
    for row, outcome in enumerate(outcomes):
        if outcome.plan:
            frame = pd.DataFrame(outcome.plan).rename(columns={"point": "controls.point"})
            frame.insert(0, "point", row)
            if own_dates:
                dates = pd.to_datetime(list(map(sweep.spans[row].to_date, frame["time"])))
                frame.insert(2, "date", dates.as_unit("us"))
            frames.append(frame)
    return dict(pd.concat(frames, ignore_index=True)) if frames else {"point": [], "time": []}


def _warnings(outcomes: list[PointOutcome]) -> list[str]:
    """Return the warnings that every solved point has, and count the points that need a look."""
    solved = [outcome for outcome in outcomes if outcome.seconds]
    shared = [text for text in solved[0].warnings if all(text in x.warnings for x in solved)]
    own = sum(x.status is Status.OPTIMAL and len(x.warnings) > len(shared) for x in outcomes)
    warnings = list(shared)
    if own:
        warnings.append(f"Optimal points with warnings: {own}. See the `message` column.")
    if others := [outcome for outcome in outcomes if outcome.status is not Status.OPTIMAL]:
        warnings.append(
            f"Points with no acceptable plan: {len(others)} of {len(outcomes)}; the `message` "
            f"column says why. The first is {others[0].status}: {others[0].note}"
        )
    return warnings
