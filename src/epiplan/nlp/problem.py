"""Every solver here takes this nonlinear program (NLP), and they share one protocol.

    minimise f(x)  subject to  g_i(x) <= 0 or g_i(x) = 0 for each row i,  lower <= x <= upper

The Lagrangian is f + multipliers . g + bound_multipliers . x. The solvers' tolerances are absolute,
so the caller scales x, g and the entries of f's gradient to be of order one. The bounds must be
finite.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

# A row below minus this is plainly inactive, and may be left out until a solution breaks it.
INACTIVE = 0.4


class Nlp:
    """An Nlp gives f and g, and those of their dense derivatives that its solver needs."""

    lower: np.ndarray
    upper: np.ndarray
    equality: np.ndarray  # This says of each row whether it is an equality.

    def values(self, point: np.ndarray, /) -> np.ndarray:
        """Return f followed by g."""
        raise NotImplementedError

    def jacobian(self, point: np.ndarray, /) -> np.ndarray:
        """Return the derivatives of `values`, shaped (1 + rows, unknowns)."""
        raise NotImplementedError

    def pullback(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray:
        """Return the gradient of weights . values."""
        return np.asarray(weights @ self.jacobian(point))

    def hessian(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray:
        """Return the Hessian of weights . values, in a new array that a solver may overwrite."""
        raise NotImplementedError


def infeasibility(problem: Nlp, values: np.ndarray) -> float:
    """Return the largest violation of a row."""
    return float(np.where(problem.equality, np.abs(values[1:]), values[1:]).max(initial=0))


class Termination(StrEnum):
    """A Termination says why a solver returned, in words that users read."""

    CONVERGED = "converged"
    PAUSED = "most constraints are plainly inactive"
    INTERRUPTED = "stopped"
    ITERATION_LIMIT = "too many iterations"
    STALLED = "no step makes progress"
    INFEASIBLE = "the constraints seem to conflict"
    NOT_FINITE = "a value or a derivative is not a finite number"


@dataclass(frozen=True, eq=False)
class Iterate:
    """An Iterate is a primal-dual point. A solver returns one, and can start warm from one."""

    point: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray  # Each is positive at an upper bound.
    termination: Termination | None = None
    nonconvex: bool = False  # The solver met negative curvature.
    barrier: float = 0.0  # A paused solve resumes at this barrier parameter.

    @property
    def converged(self) -> bool:
        """Return whether the solver ended at a solution."""
        return self.termination is Termination.CONVERGED


Start = Iterate | np.ndarray  # A bare point is a cold start.
# A solver calls this before each iteration, and stops if it returns true.
Monitor = Callable[[], bool]


def point_of(start: Start) -> np.ndarray:
    """Return the unknowns of a cold or a warm start."""
    return start.point if isinstance(start, Iterate) else start


def never_stop() -> bool:
    """Let a solver go on. This is the default monitor."""
    return False


class NlpSolver(Protocol):
    """An NlpSolver is a method that solves an `Nlp`."""

    def solve(self, problem: Nlp, start: Start, monitor: Monitor = never_stop) -> Iterate:
        """Return the last iterate, whose `termination` says why it is the last."""
