"""This module hands out a sweep's points along their chains, and makes its summary and tables."""

from __future__ import annotations

import queue
from collections import Counter, deque
from itertools import pairwise
from typing import Any

import numpy as np

from epiplan.errors import EpiplanError, InputError
from epiplan.outcomes.constraints import ChanceResult
from epiplan.outcomes.findings import Findings, Progress, Table
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.verdict import Status
from epiplan.problem import Problem, TimeSpan
from epiplan.problem.display import scipy_call
from epiplan.studies.checkpoint import Checkpoint
from epiplan.studies.design import Design
from epiplan.studies.point import PointOutcome, solve_point
from epiplan.studies.runners import Runner, WorkerDied

_RESERVED = ("status", "objective", "message")


class SweepRun:
    """This gathers a sweep's outcomes. Only this process uses the disk, so workers need none."""

    def __init__(self, problem: Problem, design: Design, checkpoint: Checkpoint) -> None:
        self.problem, self.design, self.checkpoint = problem, design, checkpoint
        self.outcomes: dict[int, PointOutcome] = {}
        self.spans: dict[int, TimeSpan] = {}
        self.resumed = 0
        for index in range(len(design.points)):
            try:
                variant = self._variant(index)
            except InputError as error:
                self.outcomes[index] = PointOutcome(Status.INVALID, str(error))
                continue
            self.spans[index] = variant.time
            if outcome := checkpoint.find(variant):
                self.outcomes[index] = outcome
                self.resumed += 1

    @property
    def left(self) -> int:
        """Return how many points are still to solve."""
        return len(self.design.points) - len(self.outcomes)

    def run(self, runner: Runner, progress: Progress) -> None:
        """Solve the points that are left, each after the one before it in its chain."""
        outcomes, total = self.outcomes, len(self.design.points)
        before = {b: a for chain in self.design.chains for a, b in pairwise(chain)}
        after = {a: b for b, a in before.items() if b not in outcomes}
        waiting = {b for a, b in after.items() if a not in outcomes}
        ready = deque(i for i in range(total) if i not in outcomes and i not in waiting)
        running: dict[int, tuple[Problem, Any]] = {}
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        resumed = f" ({self.resumed:,} from an earlier run)" if self.resumed else ""

        def start(index: int) -> None:
            variant = self._variant(index)
            neighbour = outcomes[before[index]] if index in before else None
            future = runner.submit(solve_point, variant, neighbour)
            running[index] = variant, future
            future.add_done_callback(lambda _: finished.put(index))

        def collect(index: int) -> None:
            variant, future = running[index]
            try:
                outcomes[index] = runner.result(future)
            except WorkerDied as death:
                outcomes[index] = PointOutcome(Status.FAILED, str(death))
            self.checkpoint.keep(variant, outcomes[index])
            del running[index]

        progress(f"Solved {len(outcomes):,} of {total:,} points{resumed}")
        while ready or running:
            while ready and len(running) < runner.capacity:
                start(ready.popleft())
            try:
                index = finished.get(timeout=0.5)  # an endless wait ignores Ctrl-C on Windows
            except queue.Empty:
                if hindrance := runner.hindrance():
                    progress(hindrance)
                continue
            collect(index)
            if index in after:
                ready.appendleft(after[index])
            progress(f"Solved {len(outcomes):,} of {total:,} points{resumed}")

    def _variant(self, index: int) -> Problem:
        return self.problem.set(self.design.settings(index))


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
    for row, outcome in enumerate(outcomes):
        for name, value in outcome.decisions.items():
            if name not in design.names:
                blank = np.full(len(outcomes), np.nan)
                table.setdefault(f"decisions.{name} (measured)", blank)[row] = value
        for name, result in outcome.constraints.items():
            key = "risk" if isinstance(result, ChanceResult) else "value"
            column = table.setdefault(f"{name}.{key} (measured)", np.full(len(outcomes), np.nan))
            column[row] = getattr(result, key)
        for name, x in outcome.outcomes.items():
            cells = {"probability" if x.mean is None else "mean": x.expected}
            for key, value in (
                cells | dict(zip(("low", "high"), x.interval or (), strict=False))
            ).items():
                blank = np.full(len(outcomes), np.nan)
                table.setdefault(f"{name}.{key} (measured)", blank)[row] = value
    # A varied key, such as cap.value of a parameter `cap`, keeps its name.
    table = {
        name if (short := name.removesuffix(" (measured)")) in table else short: column
        for name, column in table.items()
    }
    table["message"] = [outcome.note for outcome in outcomes]
    tables = {"sweep": table, "plans": _plans(sweep, outcomes)}
    warnings = [*design.warnings, *_warnings(outcomes)]
    return Findings(outcome=summary, tables=tables, warnings=warnings)


def _cell(value: Any) -> Any:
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
