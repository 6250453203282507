"""Quasi-Newton SQP solves a small NLP that has gradients but no Hessian, and may be infeasible.

It minimises f + price * sum(max(g, 0)). That has the NLP's solution once the price passes the
multipliers, and it still has one when no point keeps the rows. Each step solves a quadratic model
through its dual, with a damped BFGS matrix in place of the Hessian, and a line search on the
augmented Lagrangian lets it follow a curved row (Nocedal and Wright, *Numerical Optimization*,
chapter 18). Bounds may be infinite, and every row is an inequality.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # which loads `optimize` only when it is used

from epiplan.nlp.problem import Monitor, Nlp, never_stop

_DAMPING = 0.2  # Powell's damping keeps this share of the expected curvature (section 18.3).


@dataclass(frozen=True, eq=False)
class Descent:
    """A Descent holds the point at which a search ended."""

    point: np.ndarray
    iterations: int
    # This is the Lagrangian's, and can start the next descent.
    inverse_hessian: np.ndarray | None = None
    is_priced_out: bool = False  # It ended outside a row because the price allowed that.


@dataclass(frozen=True)
class QuasiNewton:
    """This is the method with its options. Lengths are in the units that `steps` defines."""

    max_iterations: int
    price: float
    patience: int = 3  # It ends after so many steps in a row that each gain less than `gain`.
    gain: float = 2e-4  # This is a hundredth of the 2% by which a rule's cost moves between seeds.
    longest_step: float = 1.0
    penalty: float = 3.0  # This is the penalty of the augmented Lagrangian.
    max_trials: int = 8  # The line search tries so many lengths.
    armijo: float = 1e-4
    # Each trial leaves between these shares of the step.
    backtrack: tuple[float, float] = (0.1, 0.5)

    def solve(
        self, problem: Nlp, start: Descent, steps: np.ndarray, monitor: Monitor = never_stop
    ) -> Descent:
        """Descend from `start`. The columns of `steps` are moves that matter about equally."""
        point, whitened = start.point, np.linalg.pinv(steps)
        inverse = steps @ steps.T if start.inverse_hessian is None else start.inverse_hessian
        values, jacobian = problem.values(point), problem.jacobian(point)
        taken, slow, multipliers = 0, 0, np.zeros(0)
        while taken < self.max_iterations and slow < self.patience and not monitor():
            step, multipliers = self._step(problem, point, values, jacobian, inverse)
            step /= max(np.linalg.norm(whitened @ step) / self.longest_step, 1)
            forces = np.append(1, np.maximum(multipliers + self.penalty * values[1:], 0))
            before, slope = self._merit(values, multipliers), float(forces @ jacobian @ step)
            for _ in range(self.max_trials):
                moved = np.clip(point + step, problem.lower, problem.upper)
                rise = self._merit(found := problem.values(moved), multipliers) - before
                if rise <= self.armijo * slope:
                    break
                # Go to the least of a parabola, unless the values are not numbers.
                share = np.clip(np.nan_to_num(-slope / (2 * (rise - slope))), *self.backtrack)
                step, slope = share * step, share * slope
            else:
                break
            slopes = problem.jacobian(moved)
            inverse = _updated(inverse, step, np.append(1, multipliers) @ (slopes - jacobian))
            point, values, jacobian = moved, found, slopes
            taken, slow = taken + 1, slow + 1 if -rise < self.gain else 0
        is_priced_out = bool((multipliers >= self.price).any())
        return Descent(point, start.iterations + taken, inverse, is_priced_out)

    def _merit(self, values: np.ndarray, multipliers: np.ndarray) -> float:
        forces = np.maximum(multipliers + self.penalty * values[1:], 0)
        return float(values[0] + forces @ forces / (2 * self.penalty))

    def _step(
        self,
        problem: Nlp,
        point: np.ndarray,
        values: np.ndarray,
        jacobian: np.ndarray,
        inverse: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the step and the rows' multipliers. The dual is least squares within a box."""
        rows = np.vstack([jacobian[1:], np.eye(point.size), -np.eye(point.size)])
        excess = np.r_[values[1:], point - problem.upper, problem.lower - point]
        rows, excess = rows[excess > -np.inf], excess[excess > -np.inf]
        multipliers = np.zeros(excess.size)
        if excess.size:
            matrix = rows @ inverse @ rows.T
            root = np.linalg.cholesky(matrix + np.diag(1e-7 * np.diag(matrix) + 1e-12))
            target = np.linalg.solve(root, excess - rows @ inverse @ jacobian[0])
            most = np.where(np.arange(excess.size) < values.size - 1, self.price, np.inf)
            # With more rows than variables the residual stays huge, and the default tolerance,
            # which is relative to it, would stop far from the solution.
            multipliers = scipy.optimize.lsq_linear(
                root.T, target, (0, most), method="bvls", tol=1e-15, max_iter=5 * most.size
            ).x
        return -inverse @ (jacobian[0] + multipliers @ rows), multipliers[: values.size - 1]


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the BFGS update, with the step damped so that the matrix stays positive."""
    expected = inverse @ change
    curvature, assumed = step @ change, expected @ change
    if not assumed > 0:
        return inverse
    if curvature < _DAMPING * assumed:
        share = (1 - _DAMPING) * assumed / (assumed - curvature)
        step, curvature = share * step + (1 - share) * expected, _DAMPING * assumed
    turn = np.eye(step.size) - np.outer(step, change) / curvature
    return np.asarray(turn @ inverse @ turn.T + np.outer(step, step) / curvature)
