"""A primal-dual interior-point method for small dense programs.

IPOPT hands a dense program to a sparse factorisation, which then costs ten times the derivatives.
Here the slacks and multipliers are eliminated, leaving one Cholesky factorisation of the size of
the decisions. The method is the line-search one of Nocedal and Wright, *Numerical Optimization*,
chapter 19, with Mehrotra's choice of the barrier. It has no restoration phase: where it stalls,
the caller looks for a feasible point or turns to IPOPT.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from epiplan.nlp.dense import FAR, Dense, Iterate, Monitor

_GAP = 1e-7
_FEASIBILITY, _STATIONARITY, _DECREMENT = 1e-7, 1e-6, 3e-6
# A last step is trusted to square this. At a sharp corner the decrement alone is small too soon.
_NEARLY_STATIONARY = 5e-4
_ACCEPTABLE = 100  # times the tolerances, when no step makes progress
_MOST_ITERATIONS = 150
_STALLED_STEP, _STALLED_ITERATIONS = 2e-3, 6
_EQUALITY_WEIGHT, _DIVERGED = 1e9, 1e3


def solve_interior(
    problem: Dense, start: Iterate, monitor: Monitor, *, pause: bool = False
) -> Iterate:
    """With `pause`, it returns early, with its barrier, once most rows are plainly slack."""
    with np.errstate(all="ignore"):
        return _Search(problem, start).run(monitor, pause)


def _to_boundary(values: np.ndarray, changes: np.ndarray, fraction: float) -> float:
    return fraction / max(float((-changes / values).max()), fraction)


class _Search:
    """Slacks `s` and multipliers `z` run over the rows, the lower bounds, then the upper bounds."""

    def __init__(self, problem: Dense, start: Iterate) -> None:
        self.problem, self.rows = problem, problem.equality.size
        self.barred = np.append(~problem.equality, np.ones(2 * problem.size, bool))
        self.shift, self.nonconvex, self.settled = 0.0, 0, False
        if start.multipliers is None or start.bound_multipliers is None:
            self.barrier, z = 3e-2, np.zeros(self.barred.size)
            room = np.full(z.size, 2e-2)
        else:
            broken = np.abs(self._broken(problem.values(start.point)[1:])).max(initial=0)
            self.barrier = start.barrier or float(np.clip(3e-3 * broken, 1e-6, 1e-3))
            z = np.concatenate(
                [start.multipliers, -start.bound_multipliers, start.bound_multipliers]
            )
            z = np.where(self.barred, np.maximum(z, 0), z)
            room = np.minimum(self.barrier / np.abs(z), np.sqrt(self.barrier) / 3)
        lower_room, upper_room = np.split(room[self.rows :], 2)
        self.x = np.clip(start.point, problem.lower + lower_room, problem.upper - upper_room)
        self.values = problem.values(self.x)
        g = self._constraints(self.x, self.values)
        self.s = np.where(self.barred, np.maximum(np.abs(g), room), 1.0)
        self.s[self.rows :] = -g[self.rows :]
        self.z = np.where(self.barred, np.maximum(z, self.barrier / self.s), z)
        self.penalties = np.zeros(z.size)
        # Multipliers grow without bound where no point is feasible.
        self.price_cap = _DIVERGED * max(problem.size, np.abs(self.values[0]), np.abs(self.z).max())

    def _broken(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.problem.equality, rows, np.maximum(rows, 0))

    def _constraints(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[1:], self.problem.lower - x, x - self.problem.upper])

    def _pull(self, z: np.ndarray) -> np.ndarray:
        size = self.problem.size
        return z[: self.rows] @ self.jacobian + z[-size:] - z[self.rows : -size]

    def run(self, monitor: Monitor, pause: bool) -> Iterate:
        message, stalled, error, barrier = "too many iterations", 0, np.inf, 0.0
        for iteration in range(_MOST_ITERATIONS + 1):
            hessian = self.problem.hessian(self.x, np.append(1, self.z[: self.rows]))
            derivatives = self.problem.jacobian(self.x)
            self.gradient, self.jacobian = derivatives[0], derivatives[1:]
            self.g = self._constraints(self.x, self.values)
            error = self._error()
            if not np.isfinite(error):
                message = "a value or a derivative is not a finite number"
            elif self.infeasibility > 1e-3 and np.abs(self.z[: self.rows]).max() > self.price_cap:
                message = "the constraints seem to conflict"
            elif stalled >= _STALLED_ITERATIONS * (1 if self.infeasibility > 1e-4 else 3):
                message = "no step makes progress"
            elif monitor(iteration):
                message = "stopped"
            elif error > 1 and iteration < _MOST_ITERATIONS and self._factorise(hessian.T):
                length = self._step()
                if self.settled:
                    error = 0.0
                    break
                if pause and iteration >= 2 and length > 0.5 and self._is_mostly_slack():
                    barrier = float(np.median((self.s * self.z)[self.barred]))
                    break
                stalled = stalled + (1 if length else 3) if length < _STALLED_STEP else 0
                continue
            break
        converged = error <= _ACCEPTABLE
        lower, upper = np.split(self.z[self.rows :], 2)
        message = "converged" if converged else message
        duals = self.z[: self.rows], upper - lower
        return Iterate(self.x, *duals, converged, iteration, self.nonconvex, message, barrier)

    def _is_mostly_slack(self) -> bool:
        slack = np.count_nonzero(self.values[1:] < -FAR)
        return bool(slack > max(self.rows / 2, 50) and self.barrier < 1e-3)

    def _error(self) -> float:
        """The distance from the optimality conditions, in tolerances."""
        size = max(1.0, float(np.abs(self.gradient).max()), float(np.abs(self.z).mean()))
        self.stationarity = float(np.abs(self.gradient + self._pull(self.z)).max()) / size
        self.infeasibility = float(np.abs(self._broken(self.values[1:])).max(initial=0))
        gap = float((np.abs(self.g) * self.z)[self.barred].max())
        errors = [self.stationarity / _STATIONARITY, self.infeasibility / _FEASIBILITY, gap / _GAP]
        return float(np.max(errors))

    def _factorise(self, matrix: np.ndarray) -> bool:
        """Factor the reduced Newton matrix, shifted until it is positive definite."""
        self.weights = np.where(self.barred, self.z / self.s, _EQUALITY_WEIGHT)
        if self.rows:
            weighed = self.jacobian * np.sqrt(self.weights[: self.rows, None])
            matrix = blas.dsyrk(1.0, weighed.T, 1.0, matrix, lower=True, overwrite_c=True)
        if not np.isfinite(matrix).all():
            return False
        diagonal = matrix.diagonal() * (1 + 1e-14) + sum(np.split(self.weights[self.rows :], 2))
        shift = 0.0
        while shift < 1e30:
            np.fill_diagonal(matrix, diagonal + shift)
            self.factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
            if not failed:
                self.shift = shift or self.shift
                self.nonconvex += shift > 0
                self.is_convex = shift == 0
                return True
            shift = shift * 4 if shift else max(self.shift / 4, 1e-8)
        return False

    def _direction(self, targets: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, ...]:
        """Newton's step toward s z = targets, for constraints whose values are g."""
        known = self.weights * g + np.where(self.barred, targets / self.s, 0)
        right = -self.gradient - self._pull(self.z + known)
        dx = lapack.dpotrs(self.factor, right, lower=True)[0]
        dg = np.concatenate([self.jacobian @ dx, -dx, dx])
        return dx, np.where(self.barred, -g - self.s - dg, 0), known + self.weights * dg

    def _lengths(self, ds: np.ndarray, dz: np.ndarray, fraction: float) -> tuple[float, float]:
        barred = self.barred
        return _to_boundary(self.s, ds, fraction), _to_boundary(
            self.z[barred], dz[barred], fraction
        )

    def _targets(self) -> list[np.ndarray]:
        """Choose the barrier by how far a step with none would get. Second-order targets first."""
        _, ds, dz = self._direction(np.zeros(self.s.size), self.g)
        primal, dual = self._lengths(ds, dz, 1.0)
        gap = (self.s * self.z)[self.barred].mean()
        reached = ((self.s + primal * ds) * (self.z + dual * dz))[self.barred].mean()
        # A barrier far below the other errors would pin the search to the wrong bounds.
        floor = min(0.5 * gap, 1e-3 * max(self.stationarity, self.infeasibility))
        self.barrier = max(gap * np.clip((reached / gap) ** 3, 1e-3, 0.7), floor, _GAP / 10)
        plain = np.full(self.s.size, self.barrier)
        return [plain - primal * dual * ds * dz, plain]

    def _merit(self, cost: float, g: np.ndarray, s: np.ndarray) -> float:
        residual = np.abs(g + s * self.barred)
        return float(cost - self.barrier * np.log(s).sum() + self.penalties @ residual)

    def _step(self) -> float:
        fraction = max(0.99, 1 - self.barrier)
        residual = np.abs(self.g + self.s * self.barred)
        for targets in self._targets():
            dx, ds, dz = self._direction(targets, self.g)
            needed = 1.1 * np.abs(self.z + dz)
            self.penalties = np.maximum(needed, (self.penalties + needed) / 2)
            self.penalties[self.rows :] = 0
            slope = self.gradient @ dx - self.barrier * (ds / self.s).sum()
            slope -= self.penalties @ residual
            if slope < 0:
                break
        before = self._merit(self.values[0], self.g, self.s)
        rounding = 1e-12 * (1 + abs(before))
        length, dual = self._lengths(ds, dz, fraction)
        for attempt in range(20):
            wanted = before + 1e-4 * length * min(slope, 0) + rounding
            accepted, g = self._try(length * dx, length * ds, wanted)
            moved, corrected = length * dx, self.g.copy()
            for _ in range(2 if attempt < 2 and self.rows else 0):
                if accepted or not np.isfinite(g).all():
                    break
                # Aim again, allowing for the rows' curvature along the step.
                bend = (g - self.g)[: self.rows] - self.jacobian @ moved
                corrected[: self.rows] = self.g[: self.rows] + bend / length
                cx, cs, _ = self._direction(targets, corrected)
                if self._lengths(cs, dz, 0.9995)[0] < 0.5 * length:
                    break
                part = min(length, self._lengths(cs, dz, 0.9995)[0])
                moved = part * cx
                accepted, g = self._try(moved, part * cs, wanted)
            if accepted:
                z = self.z + np.where(self.barred, dual, length) * dz
                central = self.barrier / self.s
                self.z = np.where(self.barred, np.clip(z, central / 1e6, central * 1e8), z)
                self.settled = min(length, dual) > 0.8 and self._is_last_step(slope, g)
                return length
            length *= 0.4
        return 0.0

    def _is_last_step(self, slope: float, g: np.ndarray) -> bool:
        """Newton's decrement shows convergence without one more round of derivatives."""
        return bool(
            self.is_convex
            and self.stationarity <= _NEARLY_STATIONARY
            and abs(slope) <= _DECREMENT * max(abs(self.values[0]), 1)
            and np.abs(self._broken(self.values[1:])).max(initial=0) <= _FEASIBILITY
            and (np.abs(g) * self.z)[self.barred].max() <= 3 * _GAP
        )

    def _try(self, dx: np.ndarray, ds: np.ndarray, wanted: float) -> tuple[bool, np.ndarray]:
        x, s = self.x + dx, self.s + ds
        values = self.problem.values(x)
        g = self._constraints(x, values)
        # Where a row has room, its slack may simply follow it.
        s = np.where(self.barred & (-g > 0.3 * s), -g, s)
        worst = np.abs(self._broken(values[1:])).max(initial=0)
        accepted = self._merit(values[0], g, s) <= wanted and worst <= 2 * self.infeasibility + 0.5
        if accepted:
            self.x, self.s, self.values = x, s, values
        return accepted, g
