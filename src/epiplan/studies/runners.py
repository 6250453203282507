"""What every way of solving points offers, and the simplest of them."""

from __future__ import annotations

from concurrent.futures import Future
from typing import Any

from epiplan.problem import Problem
from epiplan.studies.point import Outcome, solve_point


class Runner:
    """Solves in this process. Subclasses solve elsewhere."""

    capacity = 1  # points under way at once

    def submit(self, problem: Problem, neighbour: Outcome | None) -> Any:
        """A future, for `outcome`."""
        future: Future[Outcome] = Future()
        future.set_result(solve_point(problem, neighbour))
        return future

    def outcome(self, future: Any) -> Outcome:
        return future.result()

    def hindrance(self) -> str | None:
        """Why nothing is happening, if that is known."""
        return None

    def close(self) -> None:
        """Abandon what is under way."""
