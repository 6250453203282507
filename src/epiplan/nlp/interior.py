"""This is a primal-dual interior-point method for small dense NLPs, in the notation of `kkt.py`.

It is the line-search method of Nocedal and Wright, *Numerical Optimization*, section 19.4. A step

1. sets mu to (gap after a step with mu = 0 / gap)^3 times the mean gap s z, and corrects the
   targets by that step's ds dz (Mehrotra, doi:10.1137/0802028);
2. raises the penalties nu above |z + dz|, so that Newton's direction lowers the merit function
       phi(x, s) = f(x) - mu sum(log s) + nu . |c(x) + s|;
3. backtracks from the fraction-to-boundary length until phi meets Armijo's condition, with
   second-order corrections against the Maratos effect (section 15.6);
4. keeps each z within a factor of mu / s (Waechter and Biegler, doi:10.1007/s10107-004-0559-y).

IPOPT hands a dense NLP to a sparse factorisation, which then costs ten times the derivatives. This
method has no restoration phase: where it fails, the caller turns to `feasibility.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.nlp import kkt
from epiplan.nlp.problem import (
    INACTIVE,
    Iterate,
    Monitor,
    Nlp,
    Start,
    Termination,
    infeasibility,
    never_stop,
    point_of,
)


@dataclass(frozen=True, eq=False)
class PrimalDual:
    """This is an iterate of the method, in the notation of `kkt.py`."""

    x: np.ndarray
    values: np.ndarray  # These are f and g at x.
    s: np.ndarray
    z: np.ndarray
    penalties: np.ndarray
    barrier: float
    multiplier_bound: float  # The multipliers pass this only where no point is feasible.
    shift: float = 0.0  # This is the last shift that was needed.
    iteration: int = 0
    stalls: int = 0
    termination: Termination | None = None


@dataclass(frozen=True)
class InteriorPoint:
    """This is the method with its options, which suit an NLP that is scaled as `problem.py` asks.

    They were set by hand. tests/nlp/test_hock_schittkowski.py holds them to published optima.
    """

    # It has converged when the largest residual of each KKT condition is under these.
    stationarity: float = 1e-6
    feasibility: float = 1e-7
    complementarity: float = 1e-7
    acceptable: float = 100  # A solve that can go no further accepts so many times those.
    # It also ends after a nearly full step on a convex model, which saves a round of derivatives.
    # Newton's decrement must then be under this share of f.
    decrement: float = 3e-6
    nearly_stationary: float = 5e-4  # At a sharp corner, the decrement alone is small too soon.
    full_step: float = 0.8
    last_gap: float = 3  # The gap must be within so many times `complementarity`.

    max_iterations: int = 150
    stalled_step: float = 2e-3  # A shorter step is one stall, and a failed line search is three.
    max_stalls: int = 6  # It gives up after so many stalls in a row.
    nearly_feasible: float = 1e-4  # Under this violation, it allows three times as many.
    # This violation means that no point is feasible, if multipliers diverge.
    conflict: float = 1e-3
    divergence: float = 1e3  # They diverge at this multiple of the problem's size at the start.

    # It may return once most rows are plainly inactive, so that the caller can drop them.
    pause: bool = False
    pause_barrier: float = 1e-3  # Above this barrier, the inactive rows are not yet known.
    pause_rows: int = 50  # Fewer rows are not worth dropping.

    cold_barrier: float = 3e-2
    cold_slack: float = 2e-2  # A cold start lies at least this far from each bound.
    # This is per unit of violation, since a worse start needs more room.
    warm_barrier: float = 3e-3
    warm_barrier_range: tuple[float, float] = (1e-6, 1e-3)
    centring: tuple[float, float] = (1e-3, 0.7)  # The ratio of mu to the gap stays in this range.
    barrier_floor: float = 1e-3  # Under this share of the other errors, mu pins x to wrong bounds.

    funnel: float = np.inf  # No step may raise the violation past this.
    # A step goes this share of the way to a bound, or 1 - mu if that is more.
    to_boundary: float = 0.99
    corrected_to_boundary: float = 0.9995
    penalty_margin: float = 1.1
    armijo: float = 1e-4
    merit_rounding: float = 1e-12  # This share of the merit is rounding.
    backtracking: float = 0.4
    max_backtracks: int = 20
    corrections: int = 2  # So many second-order corrections are tried at so many first lengths.
    slack_reset: float = 0.3  # A slack follows its row if that leaves this share of it.
    # Each z stays within these factors of mu / s.
    multiplier_range: tuple[float, float] = (1e6, 1e8)

    @np.errstate(all="ignore")
    def solve(self, problem: Nlp, start: Start, monitor: Monitor = never_stop) -> Iterate:
        """Iterate from `start` until the method ends or the monitor stops it."""
        state = self.initial(problem, start)
        while state.termination is None and not monitor():
            state = self.step(problem, state)
        rows = problem.equality.size
        lower, upper = np.split(state.z[rows:], 2)
        termination = state.termination or Termination.INTERRUPTED
        barrier = state.barrier if termination is Termination.PAUSED else 0.0
        duals = state.z[:rows], upper - lower
        return Iterate(state.x, *duals, termination, state.shift > 0, barrier)

    def initial(self, problem: Nlp, start: Start) -> PrimalDual:
        """Return the start, moved inside the bounds and near the central path."""
        rows, inequality = problem.equality.size, kkt.inequalities(problem)
        barrier, z = self.cold_barrier, np.zeros(inequality.size)
        room = np.full(z.size, self.cold_slack)
        if isinstance(start, Iterate):
            wanted = self.warm_barrier * infeasibility(problem, problem.values(start.point))
            barrier = start.barrier or float(np.clip(wanted, *self.warm_barrier_range))
            z = np.hstack([start.multipliers, -start.bound_multipliers, start.bound_multipliers])
            z = np.where(inequality, np.maximum(z, 0), z)
            room = np.minimum(barrier / np.abs(z), np.sqrt(barrier) / 3)
        lower_room, upper_room = np.split(room[rows:], 2)
        x = np.clip(point_of(start), problem.lower + lower_room, problem.upper - upper_room)
        values = problem.values(x)
        c = kkt.constraints(problem, x, values)
        s = np.where(inequality, np.maximum(np.abs(c), room), 1.0)
        s[rows:] = -c[rows:]
        z = np.where(inequality, np.maximum(z, barrier / s), z)
        bound = self.divergence * max(x.size, np.abs(values[0]), np.abs(z).max())
        return PrimalDual(x, values, s, z, np.zeros(z.size), barrier, bound)

    @np.errstate(all="ignore")
    def step(self, problem: Nlp, state: PrimalDual) -> PrimalDual:
        """Return the next iterate, or the same one with the reason that there is no next."""
        s, z, inequality = state.s, state.z, kkt.inequalities(problem)
        hessian = problem.hessian(state.x, np.append(1, z[: problem.equality.size]))
        derivatives = problem.jacobian(state.x)
        gradient, jacobian = derivatives[0], derivatives[1:]
        c = kkt.constraints(problem, state.x, state.values)

        size = max(1.0, float(np.abs(gradient).max()), float(np.abs(z).mean()))
        dual_error = float(np.abs(gradient + kkt.transposed_product(jacobian, z)).max()) / size
        primal_error = infeasibility(problem, state.values)
        errors = np.array([dual_error, primal_error, (np.abs(c) * z)[inequality].max()])
        error = (errors / [self.stationarity, self.feasibility, self.complementarity]).max()
        if error <= 1:
            return replace(state, termination=Termination.CONVERGED)
        failure = self._failure(problem, state, error, primal_error)
        weights = kkt.weights_of(s, z, inequality)
        factor, shift = (
            (None, 0.0) if failure else kkt.factorise(hessian, jacobian, weights, state.shift)
        )
        if factor is None:
            reason = Termination.CONVERGED if error <= self.acceptable else failure
            return replace(state, termination=reason or Termination.NOT_FINITE)

        newton = kkt.NewtonSystem(gradient, jacobian, s, z, inequality, weights, factor)
        barrier, second_order = self._barrier(newton, c, max(dual_error, primal_error))
        state = replace(state, barrier=barrier, shift=shift or state.shift)
        state, slope, length, dual_length = self._line_search(
            problem, state, newton, c, (barrier - second_order, barrier)
        )
        is_newton = not shift and min(length, dual_length) > self.full_step
        if is_newton and dual_error <= self.nearly_stationary and self._ends(problem, state, slope):
            return replace(state, termination=Termination.CONVERGED)
        if self.pause and length > 0.5 and self._is_mostly_inactive(state):
            barrier = float(np.median((state.s * state.z)[inequality]))
            return replace(state, barrier=barrier, termination=Termination.PAUSED)
        stalls = state.stalls + (1 if length else 3) if length < self.stalled_step else 0
        return replace(state, iteration=state.iteration + 1, stalls=stalls)

    def _failure(
        self, problem: Nlp, state: PrimalDual, error: float, violation: float
    ) -> Termination | None:
        largest = np.abs(state.z[: problem.equality.size]).max(initial=0)
        if not np.isfinite(error):
            return Termination.NOT_FINITE
        if violation > self.conflict and largest > state.multiplier_bound:
            return Termination.INFEASIBLE
        if state.stalls >= self.max_stalls * (1 if violation > self.nearly_feasible else 3):
            return Termination.STALLED
        return Termination.ITERATION_LIMIT if state.iteration >= self.max_iterations else None

    def _ends(self, problem: Nlp, state: PrimalDual, slope: float) -> bool:
        c = kkt.constraints(problem, state.x, state.values)
        gap = (np.abs(c) * state.z)[kkt.inequalities(problem)].max()
        return bool(
            abs(slope) <= self.decrement * max(abs(state.values[0]), 1)
            and infeasibility(problem, state.values) <= self.feasibility
            and gap <= self.last_gap * self.complementarity
        )

    def _is_mostly_inactive(self, state: PrimalDual) -> bool:
        rows = state.values[1:]
        many = np.count_nonzero(rows < -INACTIVE) > max(rows.size / 2, self.pause_rows)
        return bool(many and state.iteration >= 2 and state.barrier < self.pause_barrier)

    def _barrier(
        self, newton: kkt.NewtonSystem, c: np.ndarray, error: float
    ) -> tuple[float, np.ndarray]:
        """Return mu and the second-order term of s z, by Mehrotra's predictor."""
        _, ds, dz = newton.direction(0.0, c)
        primal, dual = newton.lengths(ds, dz, 1.0)
        gap = (newton.s * newton.z)[newton.inequality].mean()
        reached = ((newton.s + primal * ds) * (newton.z + dual * dz))[newton.inequality].mean()
        floor = max(min(gap / 2, self.barrier_floor * error), self.complementarity / 10)
        barrier = max(gap * np.clip((reached / gap) ** 3, *self.centring), floor)
        return barrier, primal * dual * ds * dz

    def _line_search(
        self,
        problem: Nlp,
        state: PrimalDual,
        newton: kkt.NewtonSystem,
        c: np.ndarray,
        choices: tuple[np.ndarray | float, ...],
    ) -> tuple[PrimalDual, float, float, float]:
        """Step toward the first targets that descend. Return the state, slope and lengths."""
        rows, inequality, mu = problem.equality.size, newton.inequality, state.barrier
        penalties, residual = state.penalties, np.abs(c + state.s * inequality)
        for targets in choices:
            dx, ds, dz = newton.direction(targets, c)
            needed = self.penalty_margin * np.abs(state.z + dz)
            penalties = np.maximum(needed, (penalties + needed) / 2)
            penalties[rows:] = 0  # the bounds always hold
            slope = newton.gradient @ dx - mu * (ds / state.s).sum() - penalties @ residual
            if slope < 0:
                break

        def merit(f: float, c: np.ndarray, s: np.ndarray) -> float:
            return float(f - mu * np.log(s).sum() + penalties @ np.abs(c + s * inequality))

        before = merit(state.values[0], c, state.s)
        # Small penalties would let a step buy f with a violation from which there is no return.
        violation = infeasibility(problem, state.values)
        most_violation = min(2 * violation + 0.5, max(violation, self.funnel))
        length, dual = newton.lengths(ds, dz, max(self.to_boundary, 1 - mu))
        for attempt in range(self.max_backtracks):
            wanted = before + self.armijo * length * min(slope, 0)
            wanted += self.merit_rounding * (1 + abs(before))
            move_x, move_s = length * dx, length * ds
            corrections = self.corrections if attempt < self.corrections and rows else 0
            for left in range(corrections, -1, -1):
                x, s = state.x + move_x, state.s + move_s
                values = problem.values(x)
                trial = kkt.constraints(problem, x, values)
                s = np.where(inequality & (-trial > self.slack_reset * s), -trial, s)
                is_lower = merit(values[0], trial, s) <= wanted
                if is_lower and infeasibility(problem, values) <= most_violation:
                    z, (below, above) = state.z + dual * dz, self.multiplier_range
                    z = np.clip(z, mu / s / below, mu / s * above)
                    z = np.where(inequality, z, state.z + length * dz)
                    state = replace(state, x=x, values=values, s=s, z=z, penalties=penalties)
                    return state, slope, length, dual
                if not left or not np.isfinite(trial).all():
                    break
                # The second-order correction: aim again, allowing for the rows' curvature.
                bend = (trial - c)[:rows] - newton.jacobian @ move_x
                cx, cs, _ = newton.direction(targets, np.append(c[:rows] + bend / length, c[rows:]))
                part = min(length, newton.lengths(cs, dz, self.corrected_to_boundary)[0])
                if part < length / 2:
                    break
                move_x, move_s = part * cx, part * cs
            length *= self.backtracking
        return replace(state, penalties=penalties), slope, 0.0, 0.0
