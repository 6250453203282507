"""What every way of running tasks offers, and the simplest of them.

A task is a function at the top level of a module. It, its arguments and its result must pickle.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from epiplan.errors import EpiplanError


class WorkerDied(EpiplanError):
    """A task killed each worker that tried it. Other tasks can still run."""


class Runner:
    """Runs tasks in this process. Subclasses run them elsewhere."""

    capacity = 1  # tasks under way at once

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """A future, for `result`."""
        future: Future[Any] = Future()
        try:
            future.set_result(task(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def result(self, future: Any) -> Any:
        """What the task returned. Raises what it raised, or `WorkerDied`."""
        return future.result()

    def hindrance(self) -> str | None:
        """Why nothing is happening, if that is known."""
        return None

    def close(self) -> None:
        """Abandon what is under way."""
