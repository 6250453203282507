"""Small dense nonlinear programs: what a solver needs from one, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

# A scaled row with this much room is left out of the program until it is broken.
FAR = 0.4


class Dense(Protocol):
    """Minimise the first of `values` within the bounds, with the others <= 0 or, some, == 0."""

    size: int
    lower: np.ndarray
    upper: np.ndarray
    equality: np.ndarray

    @property
    def pattern(self) -> np.ndarray: ...

    def values(self, point: np.ndarray, /) -> np.ndarray: ...

    def jacobian(self, point: np.ndarray, /) -> np.ndarray: ...

    def hessian(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Iterate:
    point: np.ndarray
    multipliers: np.ndarray | None = None  # of the rows
    bound_multipliers: np.ndarray | None = None  # positive at an upper bound
    converged: bool = False
    iterations: int = 0
    nonconvex: int = 0  # iterations that met negative curvature
    message: str = ""
    barrier: float = 0.0  # if the search was paused


# Called at each iteration with its number; true means stop.
Monitor = Callable[[int], bool]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Minimise the largest violation of some rows, down to `enough`, while keeping the others."""

    relaxed: np.ndarray  # for each row
    enough: float

    def rows(self, equality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row and its sign. A relaxed equality comes once with either sign."""
        mirrored = np.flatnonzero(equality & self.relaxed)
        signs = np.append(np.ones(equality.size), -np.ones(mirrored.size))
        return np.append(np.arange(equality.size), mirrored), signs


class LeastViolation:
    """The program that a relaxation asks for. Its last unknown is the violation."""

    def __init__(self, problem: Dense, relaxation: Relaxation) -> None:
        relaxed, enough = relaxation.relaxed, relaxation.enough
        self._problem, self.size = problem, problem.size + 1
        self.rows, self.signs = relaxation.rows(problem.equality)
        self._relaxed = relaxed[self.rows]
        self.equality = problem.equality[self.rows] & ~self._relaxed
        self.lower, self.upper = np.append(problem.lower, enough), np.append(problem.upper, 1e12)
        # Matches the scale of a cost, whose gradient has entries of order one.
        self.weight = max(problem.size / 10, 1)

    def start(self, point: np.ndarray) -> np.ndarray:
        worst = self.values(np.append(point, 0))[1:][self._relaxed].max(initial=self.lower[-1])
        return np.append(point, worst + 0.1 * max(abs(worst), 0.1))

    def inner(self, found: Iterate) -> Iterate:
        """A solution in terms of the original unknowns and rows, priced per unit of violation."""
        assert found.multipliers is not None and found.bound_multipliers is not None
        return replace(
            found,
            point=found.point[:-1],
            multipliers=np.bincount(self.rows, found.multipliers * self.signs) / self.weight,
            bound_multipliers=found.bound_multipliers[:-1] / self.weight,
        )

    @property
    def pattern(self) -> np.ndarray:
        return np.column_stack([self._problem.pattern[self.rows], self._relaxed])

    def values(self, point: np.ndarray) -> np.ndarray:
        rows = self._problem.values(point[:-1])[1 + self.rows] * self.signs
        return np.append(self.weight * point[-1], rows - point[-1] * self._relaxed)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((1 + self.rows.size, self.size))
        jacobian[1:, :-1] = self._problem.jacobian(point[:-1])[1 + self.rows] * self.signs[:, None]
        jacobian[:, -1] = np.append(self.weight, -1.0 * self._relaxed)
        return jacobian

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        inner = np.append(0, np.bincount(self.rows, weights[1:] * self.signs))
        return np.pad(self._problem.hessian(point[:-1], inner), (0, 1))
