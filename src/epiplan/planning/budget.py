"""This module limits the time and the work that a search may take."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from epiplan.errors import Cancelled

# This is in seconds. It is about twice what the slowest problem of the risk study takes on one
# thread.
DEFAULT_TIME_LIMIT = 300.0
# A limit that is broken by up to this share of its bound counts as kept: solvers round so much.
FEASIBLE = 2e-5


@dataclass(frozen=True)
class WorkLimits:
    """These limits count arithmetic operations, of which a core does about 1e10 a second.

    They count operations and not seconds, so that no result depends on a machine's speed. Each is a
    choice of how long a user should wait for one step, which is from 0.1 to 5 seconds.
    """

    # The cubature rule is not refined if the derivatives would then take more than this.
    refining: float = 3e10
    # A published formula on a peak gets less, since its moments settle too slowly to wait for.
    refining_formula: float = 2.5e9
    # Further starts are tried until one evaluation of the derivatives in each sums to this.
    multistart: float = 1.5e10
    # The samples that stand for the tails are so few that their derivatives take only this.
    tail_derivatives: float = 6e9
    # If the Hessian of one block of samples takes more than the first, the search uses gradients
    # alone. If it takes more than the second, the search does so even where that fails.
    any_hessian: float = 1.5e9
    fallback_hessian: float = 2e10
    # One simulation of the reference sample may take this.
    reference: float = 5e10


WORK = WorkLimits()


@dataclass
class Stop:
    """A Stop tells a search when to end early: at its deadline, or when the user interrupts it."""

    deadline: float = math.inf  # This is a time on the monotonic clock.
    interrupted: bool = False
    cancel: threading.Event | None = None  # The caller sets this if it wants no result any more.

    @classmethod
    def after(cls, seconds: float | None, cancel: threading.Event | None = None) -> Stop:
        """Return a stop so many seconds from now, or at the default time limit."""
        return cls(time.monotonic() + (seconds or DEFAULT_TIME_LIMIT), cancel=cancel)

    def raise_if_cancelled(self) -> None:
        """Raise `Cancelled` if no result is wanted any more."""
        if self.cancel and self.cancel.is_set():
            raise Cancelled("The run was cancelled.")

    @contextmanager
    def on_interrupt(self) -> Iterator[None]:
        """Make a first Ctrl-C only stop the search. A second one interrupts as usual."""
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def reached(self) -> bool:
        """Return whether the search should end with what it has."""
        self.raise_if_cancelled()
        return self.interrupted or time.monotonic() > self.deadline

    @property
    def reason(self) -> str:
        """Return a clause that says why the search should end."""
        return "it was interrupted" if self.interrupted else "the time limit was reached"
