"""An NLP whose Hessian is computed only when an update from its gradients will not do.

With s the last step and y the change in the Lagrangian's gradient along it, the symmetric rank-one
update B + r r' / (r' s), with r = y - B s, makes B s = y (Nocedal and Wright, *Numerical
Optimization*, section 6.2). Where r is large beside y, B is stale, and the exact one replaces it.
"""

from __future__ import annotations

import numpy as np

from epiplan.nlp.problem import Nlp

_STALE = 0.5  # the largest |r| / |y|
_MOST_UPDATES = 8  # between two exact Hessians, since the updates see only the steps' directions
_WELL_POSED = 1e-2  # the least |cos| of the angle between r and s


class Secant(Nlp):
    """Another NLP, with a Hessian that is mostly updated instead of computed."""

    def __init__(self, problem: Nlp) -> None:
        self._problem, self.equality = problem, problem.equality
        self.lower, self.upper = problem.lower, problem.upper
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._updates = 0

    def sparsity(self) -> np.ndarray:
        return self._problem.sparsity()

    def values(self, point: np.ndarray) -> np.ndarray:
        return self._problem.values(point)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self._problem.jacobian(point)

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        matrix = self._updated(point, weights)
        self._updates = 0 if matrix is None else self._updates + 1
        if matrix is None:
            matrix = self._problem.hessian(point, weights)
        self._last = point.copy(), self.jacobian(point), matrix
        return matrix.copy()

    def _updated(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        if self._last is None or self._updates >= _MOST_UPDATES:
            return None
        before, jacobian, matrix = self._last
        step, change = point - before, weights @ (self.jacobian(point) - jacobian)
        residual = change - matrix @ step
        size, along = np.linalg.norm(residual), residual @ step
        if not size < _STALE * np.linalg.norm(change):
            return None
        if abs(along) <= _WELL_POSED * size * np.linalg.norm(step):
            return matrix
        return matrix + np.outer(residual, residual / along)
