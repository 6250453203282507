"""The limits on the search's time and work."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from epiplan.errors import Cancelled

# Seconds. About twice the slowest problem of the risk study, on one thread.
DEFAULT_TIME_LIMIT = 300.0
# A limit that is broken by up to this share of its bound counts as kept: solvers round so much.
FEASIBLE = 2e-5


@dataclass(frozen=True)
class WorkLimits:
    """In arithmetic operations, of which a core does about 1e10 a second.

    They count operations and not seconds, so that a result is the same on any machine.
    """

    # One evaluation of the derivatives. Past this, the cubature rule is refined no further.
    refining: float = 3e10
    # The same for a published formula on a peak, whose moments settle too slowly to wait for.
    refining_formula: float = 2.5e9
    # One evaluation of the derivatives, summed over the extra starts.
    multistart: float = 1.5e10
    # One evaluation of the derivatives at the samples that stand for the tails.
    tail_derivatives: float = 6e9
    # One Hessian of one block of samples. Past the first, the search takes gradients alone. Past
    # the second, it does so even where that fails.
    any_hessian: float = 1.5e9
    fallback_hessian: float = 2e10
    # One simulation of the reference sample.
    reference: float = 5e10


WORK = WorkLimits()


@dataclass
class Stop:
    """Tells the search when to end early: at its deadline, or when the user interrupts it."""

    deadline: float = math.inf  # on the monotonic clock
    interrupted: bool = False
    cancel: threading.Event | None = None  # set if no result is wanted any more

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
        """Within this, a first Ctrl-C only stops the search. A second interrupts as usual."""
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
        """Whether the search should end with what it has."""
        self.raise_if_cancelled()
        return self.interrupted or time.monotonic() > self.deadline

    @property
    def reason(self) -> str:
        """Why it should end, as a clause."""
        return "it was interrupted" if self.interrupted else "the time limit was reached"
