"""The feasibility problem of an NLP, in the max norm, is to minimise t subject to g_i(x) <= t.

This is phase I of Boyd and Vandenberghe, *Convex Optimization*, section 11.4. A positive t at the
solution shows that no nearby point is feasible, and the multipliers show which rows conflict.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.nlp.problem import Iterate, Nlp

START_MARGIN = 0.1  # t starts this far above the violation, so strictly inside the relaxed rows.
_NO_BOUND = 1e12  # The solvers need finite bounds, and no scaled violation comes near this.


def violation_weight(size: int) -> float:
    """Return the weight that scales t like a cost whose gradient has `size` entries of one."""
    return max(size / 10, 1)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A Relaxation minimises the largest violation of some rows, and keeps the others."""

    relaxed: np.ndarray  # This says of each row whether it is relaxed.
    enough: float  # The violation need not fall below this.

    def rows(self, equality: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row and its sign. A relaxed equality comes once with either sign."""
        mirrored = np.flatnonzero(equality & self.relaxed)
        signs = np.append(np.ones(equality.size), -np.ones(mirrored.size))
        return np.append(np.arange(equality.size), mirrored), signs


class LeastViolation(Nlp):
    """This is the NLP that a relaxation asks for. Its last unknown is t."""

    def __init__(self, problem: Nlp, relaxation: Relaxation) -> None:
        self._problem, self._weight = problem, violation_weight(problem.lower.size)
        self._rows, self._signs = relaxation.rows(problem.equality)
        self._relaxed = relaxation.relaxed[self._rows]
        self.equality = problem.equality[self._rows] & ~self._relaxed
        self.lower = np.append(problem.lower, relaxation.enough)
        self.upper = np.append(problem.upper, _NO_BOUND)

    def start(self, point: np.ndarray) -> np.ndarray:
        """Return a point with a t at which every relaxed row holds strictly."""
        worst = self.values(np.append(point, 0))[1:][self._relaxed].max(initial=self.lower[-1])
        return np.append(point, worst + START_MARGIN * max(abs(worst), START_MARGIN))

    def original(self, found: Iterate) -> Iterate:
        """Return a solution in the original unknowns, with multipliers per unit of violation."""
        return replace(
            found,
            point=found.point[:-1],
            multipliers=np.bincount(self._rows, found.multipliers * self._signs) / self._weight,
            bound_multipliers=found.bound_multipliers[:-1] / self._weight,
        )

    def values(self, point: np.ndarray) -> np.ndarray:
        rows = self._problem.values(point[:-1])[1 + self._rows] * self._signs
        return np.append(self._weight * point[-1], rows - point[-1] * self._relaxed)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((1 + self._rows.size, point.size))
        rows = self._problem.jacobian(point[:-1])[1 + self._rows]
        jacobian[1:, :-1] = rows * self._signs[:, None]
        jacobian[:, -1] = np.append(self._weight, -1.0 * self._relaxed)
        return jacobian

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        original = np.append(0, np.bincount(self._rows, weights[1:] * self._signs))
        by_slack = weights[0] * self._weight - weights[1:] @ self._relaxed
        return np.append(self._problem.pullback(point[:-1], original), by_slack)

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        original = np.append(0, np.bincount(self._rows, weights[1:] * self._signs))
        return np.pad(self._problem.hessian(point[:-1], original), (0, 1))
