"""Sequential quadratic programming, for re-solving a program whose derivatives are costly.

An interior-point method spends most of a warm start sorting out which rows bind. Here that happens
on a quadratic model, so two or three evaluations of the derivatives are enough.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.nlp.dense import Dense, Iterate, Monitor
from epiplan.nlp.interior import solve_interior

_MOST_MODELS, _MOST_CORRECTIONS = 8, 4
_TRUSTED_STEP = 0.3
_FEASIBILITY = 1e-6
# Converged once a model foresaw its step's effect to this share of the cost, over a short step.
_AGREEMENT, _SHORT_STEP = 1e-6, 0.03


class _Quadratic:
    """The model of a program around one point."""

    def __init__(self, problem: Dense, around: Iterate) -> None:
        assert around.multipliers is not None
        self.size, self.equality, self._centre = problem.size, problem.equality, around.point
        self.lower = np.maximum(problem.lower, around.point - _TRUSTED_STEP)
        self.upper = np.minimum(problem.upper, around.point + _TRUSTED_STEP)
        self._hessian = problem.hessian(around.point, np.append(1, around.multipliers))
        self._jacobian = problem.jacobian(around.point)
        self.constants = problem.values(around.point)

    @property
    def pattern(self) -> np.ndarray:
        return np.ones((self.equality.size, self.size), bool)

    def values(self, point: np.ndarray) -> np.ndarray:
        step = point - self._centre
        values = self.constants + self._jacobian @ step
        values[0] += step @ self._hessian @ step / 2
        return values

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian.copy()
        jacobian[0] += self._hessian @ (point - self._centre)
        return jacobian

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._hessian.copy()


def solve_sequentially(problem: Dense, start: Iterate, monitor: Monitor) -> Iterate:
    """From a solution of a nearby program. Where a model misleads, the interior method goes on."""
    current = start
    for count in range(_MOST_MODELS):
        if monitor(count):
            break
        step = _step(problem, current)
        if step is None:
            break
        current = step
        if current.converged:
            return replace(current, iterations=count + 1)
    return solve_interior(problem, current, monitor)


def _step(problem: Dense, current: Iterate) -> Iterate | None:
    with np.errstate(all="ignore"):
        model = _Quadratic(problem, current)
    before, found, surprise = model.constants.copy(), current, None

    def broken(values: np.ndarray) -> np.ndarray:
        return np.where(problem.equality, np.abs(values[1:]), np.maximum(values[1:], 0))

    for _ in range(_MOST_CORRECTIONS):
        found = solve_interior(model, found, lambda _: False)
        if not found.converged or found.multipliers is None:
            return None
        values = problem.values(found.point)
        error = values - model.values(found.point)
        if not np.isfinite(error).all():
            return None
        if surprise is None:
            surprise = abs(error[0] + found.multipliers @ error[1:]) / max(abs(values[0]), 1)
        if broken(values).max(initial=0) <= _FEASIBILITY:
            break
        # Shift the rows by what their curvature added along the step.
        model.constants[1:] += error[1:]

    assert found.multipliers is not None
    penalty = 2 * np.abs(found.multipliers).sum() + 1e-3
    merits = [v[0] + penalty * broken(v).max(initial=0) for v in (before, values)]
    if merits[1] > merits[0] + 1e-5 * max(abs(values[0]), 1):
        return None
    settled = (
        broken(values).max(initial=0) <= _FEASIBILITY
        and surprise is not None
        and surprise <= _AGREEMENT
        and np.abs(found.point - current.point).max() <= _SHORT_STEP
    )
    return replace(found, converged=bool(settled))
