"""The augmented Lagrangian method solves an NLP that is too large for its Jacobian or its Hessian.

With multipliers z and a penalty r, each round minimises within the bounds

    f(x) + (|p|^2 - |z|^2) / 2r,    p = z + r g(x), and no less than 0 for an inequality,

then sets z = p, and raises r unless the violation fell fast (Nocedal and Wright, *Numerical
Optimization*, section 17.4). The gradient is one product (1, p) J, whatever the number of rows,
and the minimiser is scipy's L-BFGS-B.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # which loads `optimize` only when it is used

from epiplan.nlp.problem import (
    Iterate,
    Monitor,
    Nlp,
    Start,
    Termination,
    infeasibility,
    never_stop,
    point_of,
)


@dataclass(frozen=True)
class AugmentedLagrangian:
    """This is the method with its options. It needs only `values` and `pullback` of an NLP.

    The options were set by hand, and tests/nlp/test_lagrangian.py holds them to known optima.
    """

    max_rounds: int = 25
    max_iterations: int = 150  # Each round takes at most so many.
    memory: int = 30  # L-BFGS keeps so many pairs of vectors.
    # Inequalities are aimed this far inside, so that the last digits need not converge.
    margin: float = 2e-4
    feasibility: float = 1e-5
    # A feasible point has converged when its projected gradient is within this, and the room in its
    # rows is worth no more than the share `gap` of f.
    stationarity: float = 3e-3
    gap: float = 5e-4
    first_penalty: float = 16.0  # This is relative to f.
    growth: float = 4.0  # The penalty grows so much if the violation fell by less than `progress`.
    progress: float = 0.5
    max_penalty: float = 1e6  # At this multiple of the first, the rows are taken to conflict.

    @np.errstate(all="ignore")
    def solve(self, problem: Nlp, start: Start, monitor: Monitor = never_stop) -> Iterate:
        """Minimise in rounds from `start`, whose multipliers are used if it has any."""
        x = np.clip(point_of(start), problem.lower, problem.upper)
        z = start.multipliers if isinstance(start, Iterate) else np.zeros(problem.equality.size)
        values = problem.values(x)
        if not np.isfinite(values).all():
            return Iterate(x, z, np.zeros(x.size), Termination.NOT_FINITE)
        first = penalty = self.first_penalty * max(abs(values[0]), 1)
        before, reason = np.inf, Termination.ITERATION_LIMIT
        for _ in range(self.max_rounds):
            x, is_stopped = self._minimise(problem, x, z, penalty, monitor)
            values = problem.values(x)
            updated = self._multipliers(problem, values, z, penalty)
            change, z = np.abs(updated - z).max(initial=0) / penalty, updated
            gradient = problem.pullback(x, np.append(1, z))
            projected = x - np.clip(x - gradient, problem.lower, problem.upper)
            is_feasible = infeasibility(problem, values) <= self.feasibility
            if is_stopped:
                reason = Termination.INTERRUPTED
                break
            if (
                is_feasible
                and np.abs(projected).max() <= self.stationarity
                and np.abs(z * values[1:]).sum()
                <= (self.gap + self.margin) * max(abs(values[0]), np.abs(z).sum(), 1)
            ):
                reason = Termination.CONVERGED
                break
            if change > self.progress * before and (change > self.margin or not is_feasible):
                penalty *= self.growth
            if penalty > self.max_penalty * first:
                reason = Termination.INFEASIBLE
                break
            before = change
        return Iterate(x, z, projected - gradient, reason)

    def _multipliers(
        self, problem: Nlp, values: np.ndarray, z: np.ndarray, penalty: float
    ) -> np.ndarray:
        moved = z + penalty * (values[1:] + self.margin * ~problem.equality)
        return np.where(problem.equality, moved, np.maximum(moved, 0))

    def _minimise(
        self, problem: Nlp, x: np.ndarray, z: np.ndarray, penalty: float, monitor: Monitor
    ) -> tuple[np.ndarray, bool]:
        """Return one round's point, and whether the monitor stopped it."""
        stopped = []

        def merit(point: np.ndarray) -> tuple[float, np.ndarray]:
            values = problem.values(point)
            p = self._multipliers(problem, values, z, penalty)
            value = values[0] + (p @ p - z @ z) / (2 * penalty)
            if not np.isfinite(value):  # the line search backs away from a large number
                return np.finfo(float).max ** 0.25, np.zeros(point.size)
            return value, problem.pullback(point, np.append(1, p))

        def check(_: np.ndarray) -> None:
            if monitor():
                stopped.append(True)
                raise StopIteration

        options = {
            "maxiter": self.max_iterations,
            "maxcor": self.memory,
            "ftol": 0,
            "gtol": self.stationarity,
        }
        bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
        found = scipy.optimize.minimize(
            merit, x, jac=True, method="L-BFGS-B", bounds=bounds, callback=check, options=options
        )
        return found.x, bool(stopped)
