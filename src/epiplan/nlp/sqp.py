"""Sequential quadratic programming (SQP) solves again an NLP whose derivatives are costly.

With W the Lagrangian's Hessian and J the Jacobian of g at x, a step d solves

    minimise grad f . d + d' W d / 2  subject to  g + J d <= 0 (or = 0),  |d| <= radius,

and again with g shifted by what its curvature added along d, until x + d is feasible: second-order
corrections. It is kept if it lowers the merit function f + nu max(violation), with nu above the
multipliers' 1-norm (Nocedal and Wright, *Numerical Optimization*, sections 18.1 and 18.3).

An interior-point method spends most of a warm start sorting out which rows bind. Here that happens
on the quadratic model, so two or three evaluations of the derivatives are enough. The method is
local: from a cold start, or where a model misleads, the interior-point method takes over.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from epiplan.nlp.interior import InteriorPoint
from epiplan.nlp.problem import Iterate, Monitor, Nlp, Start, Termination, infeasibility, never_stop


class _Quadratic(Nlp):
    def __init__(self, problem: Nlp, around: Iterate, radius: float) -> None:
        self.equality, self._centre = problem.equality, around.point
        self.lower = np.maximum(problem.lower, around.point - radius)
        self.upper = np.minimum(problem.upper, around.point + radius)
        self._hessian = problem.hessian(around.point, np.append(1, around.multipliers))
        self._jacobian = problem.jacobian(around.point)
        self.constants = problem.values(around.point)

    def values(self, point: np.ndarray) -> np.ndarray:
        values = self.constants + self._jacobian @ (point - self._centre)
        values[0] += self.quadratic_term(point)
        return values

    def quadratic_term(self, point: np.ndarray) -> float:
        step = point - self._centre
        return float(step @ self._hessian @ step / 2)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        jacobian = self._jacobian.copy()
        jacobian[0] += self._hessian @ (point - self._centre)
        return jacobian

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._hessian.copy()


@dataclass(frozen=True)
class Sqp:
    """This is the method with its options, which were set by hand."""

    max_iterations: int = 8  # A start that needs more was not warm.
    max_corrections: int = 4
    radius: float = 0.3  # This is the trust region's radius, in the max norm.
    # It has converged at a feasible point, after a short step whose effect on the Lagrangian the
    # model foresaw. That leaves f within about 1e-4 of the optimum, and saves a last round of
    # derivatives.
    feasibility: float = 1e-6
    short_step: float = 0.03
    agreement: float = 1e-6  # The model's error must be under this share of f.
    # It must also be under this share of the model's own quadratic term. Across a sharp bend, a
    # step is short and its error small, yet the slope is far from zero.
    curvature_agreement: float = 0.1
    rounding: float = 1e-9  # An error under this share of f says nothing of the curvature.
    least_penalty: float = 1e-3  # This makes a violation count where every multiplier is zero.
    # The subproblem's tolerances can add this share of f to the merit.
    merit_rounding: float = 1e-5
    interior: InteriorPoint = field(default_factory=InteriorPoint)

    def solve(self, problem: Nlp, start: Start, monitor: Monitor = never_stop) -> Iterate:
        """Take a few steps from a warm start, and leave the rest to the interior-point method."""
        for _ in range(self.max_iterations):
            if not isinstance(start, Iterate) or monitor():
                break
            start = self.step(problem, start)
            if start.converged:
                return start
            if start.termination:
                break
        return self.interior.solve(problem, start, monitor)

    @np.errstate(all="ignore")
    def step(self, problem: Nlp, state: Iterate) -> Iterate:
        """Return the next iterate, or the same one marked as stalled."""
        model, found, errors = _Quadratic(problem, state, self.radius), state, []
        before, stalled = model.constants.copy(), replace(state, termination=Termination.STALLED)
        for _ in range(self.max_corrections):
            found = self.interior.solve(model, found)
            if not found.converged:
                return stalled
            values = problem.values(found.point)
            error = values - model.values(found.point)
            if not np.isfinite(error).all():
                return stalled
            errors.append(abs(error[0] + found.multipliers @ error[1:]) / max(abs(values[0]), 1))
            is_short = np.abs(found.point - state.point).max() <= self.short_step
            # A last step must not leave room in a row that has a price.
            waste = -(found.multipliers @ error[1:]) / max(abs(values[0]), 1) if is_short else 0
            is_met = infeasibility(problem, values) <= self.feasibility and waste <= self.agreement
            if is_met:
                break
            model.constants[1:] += error[1:]

        penalty = 2 * np.abs(found.multipliers).sum() + self.least_penalty
        old, new = (v[0] + penalty * infeasibility(problem, v) for v in (before, values))
        if new > old + self.merit_rounding * max(abs(values[0]), 1):
            return stalled
        bend = abs(model.quadratic_term(found.point)) / max(abs(values[0]), 1)
        foreseen = np.clip(self.curvature_agreement * bend, self.rounding, self.agreement)
        converged = is_met and is_short and errors[0] <= foreseen
        return found if converged else replace(found, termination=None)
