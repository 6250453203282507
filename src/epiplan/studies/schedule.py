"""Which points are left, and handing them out along their chains."""

from __future__ import annotations

import queue
from collections import deque
from itertools import pairwise
from typing import Any

from epiplan.errors import InputError
from epiplan.outcomes.findings import Progress
from epiplan.outcomes.verdict import Status
from epiplan.problem import Problem, TimeSpan
from epiplan.studies.checkpoint import Checkpoint
from epiplan.studies.design import Design
from epiplan.studies.point import PointOutcome, solve_point
from epiplan.studies.runners import Runner, WorkerDied


class Schedule:
    """Only this process touches the disk, so workers need share none."""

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
        return len(self.design.points) - len(self.outcomes)

    def run(self, runner: Runner, progress: Progress) -> None:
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
