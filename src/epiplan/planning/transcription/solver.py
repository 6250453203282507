"""Solve one program dependably: a working set, a feasibility phase, and a second try.

A warm solve keeps only the rows near their bounds, and adds any that its answer breaks (constraint
generation). A solve that ends infeasible first minimises the violation, as in `nlp/feasibility.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Protocol

import numpy as np

from epiplan.nlp.feasibility import Relaxation
from epiplan.nlp.problem import INACTIVE, Iterate, Monitor, Start, Termination
from epiplan.planning.budget import FEASIBLE, Stop
from epiplan.planning.formulation.program import TranscribedNlp

# An interior-point method only nears a bound. It ends about mu away if the bound has a price, and a
# variable that near is put on it. With no price it ends about the root of mu away, as a useful
# level may too. So from there only a whole plan is moved, as when no action is needed.
_NEAR_BOUND = 2e-6
_ALL_NEAR_BOUNDS = 3e-4
# The feasibility phase ends at this scaled violation. It is inside, so that the next solve starts
# well.
_STRICTLY_FEASIBLE = -0.02
_UNBOUNDED = -1e3  # It never ends early if the least violation is itself the goal.
_AGREEMENT = 1e-3  # Two solves that stall within this share of the violation have found the least.


class Transcription(Protocol):
    """A Transcription hands a program to a solver of `nlp/`."""

    @property
    def name(self) -> str:
        """Return what a result reports as its method."""

    def memory(self, program: TranscribedNlp) -> float:
        """Return roughly the bytes that a solve needs."""

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        """Minimise the cost or, with a relaxation, the violation, subject to the given rows."""

    def fallback(self) -> Transcription | None:
        """Return what to try when this one fails, if there is anything."""
        return None


class SolveStatus(StrEnum):
    """A SolveStatus says how a solve ended."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"  # It reached the least violation, and that is positive.
    STOPPED = "stopped"


@dataclass(frozen=True)
class Goal:
    """A Goal is the least cost or, if some limits are `relaxed`, their least violation."""

    relaxed: frozenset[str] = frozenset()
    ignored: frozenset[str] = frozenset()


LEAST_COST = Goal()


@dataclass(frozen=True, eq=False)
class Solution:
    """A Solution holds the variables at which a solve ended, with their cost and multipliers."""

    values: np.ndarray
    status: SolveStatus
    # Each multiplier is the gain from loosening its row or bound by one of its own units. The gain
    # is in the cost's units or, if the goal was the least violation, in scaled violation.
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    cost: float
    violation: float
    nonconvex: bool = False
    message: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of variables and of rows."""
        return self.values.size, self.multipliers.size

    def rank(self) -> tuple[int, float]:
        """Return a key that sorts the best first: converged, then feasible, then the closest."""
        if self.status == SolveStatus.CONVERGED:
            return 0, self.cost
        if self.violation > FEASIBLE or self.status == SolveStatus.INFEASIBLE:
            return 2, self.violation
        return 1, self.cost


@dataclass
class Solver:
    """A Solver runs a transcription, recovers from its failures, and counts its iterations."""

    transcription: Transcription
    stop: Stop = field(default_factory=Stop)
    progress: Callable[[int], None] = field(default=lambda iterations: None)
    iterations: int = 0
    # This is told of each solve that reaches a least cost under every limit.
    on_optimum: Callable[[TranscribedNlp, Solution], None] | None = None

    def solve(
        self, program: TranscribedNlp, start: np.ndarray | Solution, goal: Goal = LEAST_COST
    ) -> Solution:
        """Solve for a goal, and if the first attempt fails, recover from a feasible point."""
        found = self._solve(program, start, goal)
        if self.on_optimum and goal == LEAST_COST and found.status == SolveStatus.CONVERGED:
            self.on_optimum(program, found)
        return found

    def _solve(self, program: TranscribedNlp, start: np.ndarray | Solution, goal: Goal) -> Solution:
        wanted = rows_of(program, goal.ignored, invert=True)
        if goal.relaxed:
            relaxed = rows_of(program, goal.relaxed)
            return self._least_violation(program, _values(start), wanted, relaxed, _UNBOUNDED)
        if isinstance(start, Solution) and start.status == SolveStatus.INFEASIBLE:
            return self.from_closest(program, start.values)
        warm = isinstance(start, Solution) and start.status == SolveStatus.CONVERGED
        first = self.attempt(program, start if warm else _values(start), wanted)
        if first.status == SolveStatus.CONVERGED or self.stop.reached:
            return first
        if first.violation > FEASIBLE:
            was_gaining = first.message == Termination.ITERATION_LIMIT
            second = self.from_closest(program, first.values if was_gaining else _values(start))
        else:
            second = self._from_feasible(program, first.values)
        if second.status == SolveStatus.INFEASIBLE:
            return second
        return min(first, second, key=Solution.rank)

    def from_closest(self, program: TranscribedNlp, start: np.ndarray) -> Solution:
        """Look first for variables that keep every row, and only then for the least cost."""
        every = np.ones(program.fixed.size, bool)
        # A `max_change` stays as hard as a bound, unless nothing else can give way.
        limits = program.functions.limit < len(program.model.constraints)
        relaxed = limits if (limits & ~program.fixed).any() else every
        closest = self._least_violation(program, start, every, relaxed, _STRICTLY_FEASIBLE)
        if closest.violation > FEASIBLE:
            is_least = closest.status == SolveStatus.CONVERGED
            return replace(closest, status=SolveStatus.INFEASIBLE) if is_least else closest
        return self._from_feasible(program, closest.values)

    def _from_feasible(self, program: TranscribedNlp, feasible: np.ndarray) -> Solution:
        every, other = np.ones(program.fixed.size, bool), self.transcription.fallback()
        found = self.attempt(program, feasible, every)
        if other and found.status != SolveStatus.CONVERGED and not self.stop.reached:
            found = min(found, self.attempt(program, feasible, every, other), key=Solution.rank)
        return found

    def attempt(
        self,
        program: TranscribedNlp,
        start: np.ndarray | Solution,
        wanted: np.ndarray | None = None,
        transcription: Transcription | None = None,
    ) -> Solution:
        """Try once for the least cost, with no recovery, on the `wanted` rows or on all."""
        wanted = np.ones(program.fixed.size, bool) if wanted is None else wanted
        working = wanted & ~program.fixed
        if isinstance(start, Solution):
            room = program.evaluate(start.values)[1:]
            working &= ~(room < -INACTIVE) | program.functions.equality
        while True:
            found = self._run(transcription or self.transcription, program, start, working, wanted)
            excess = program.excess(program.evaluate(found.values))
            missed = wanted & ~program.fixed & ~working
            if found.status != SolveStatus.CONVERGED or not (excess[missed] > FEASIBLE).any():
                return found
            working |= missed & (excess > -INACTIVE)

    def _least_violation(
        self,
        program: TranscribedNlp,
        start: np.ndarray,
        wanted: np.ndarray,
        relaxed: np.ndarray,
        enough: float,
    ) -> Solution:
        working = wanted & ~program.fixed
        if not (working & relaxed).any():
            return self.unsolved(program, start, SolveStatus.CONVERGED)
        relaxation = Relaxation(relaxed[working], enough)
        tried = [self._run(self.transcription, program, start, working, wanted, relaxation)]
        other = self.transcription.fallback() or self.transcription
        if tried[0].status != SolveStatus.CONVERGED and tried[0].violation > FEASIBLE:
            tried.append(self._run(other, program, tried[0].values, working, wanted, relaxation))
        best = min(
            tried,
            key=lambda solution: (
                solution.violation - FEASIBLE * (solution.status == SolveStatus.CONVERGED)
            ),
        )
        # The least violation is often attained on a flat ridge, where solves stall but agree.
        spread = abs(tried[0].violation - tried[-1].violation)
        agreed = len(tried) == 2 and spread < _AGREEMENT * best.violation
        if agreed and not self.stop.reached:
            return replace(best, status=SolveStatus.CONVERGED)
        return best

    def unsolved(
        self, program: TranscribedNlp, values: np.ndarray, status: SolveStatus
    ) -> Solution:
        """Return these variables as a solution, as they stand."""
        results = program.evaluate(values)
        violation = float(program.excess(results).max(initial=0))
        no_multipliers = np.zeros(results.size - 1), np.zeros(values.size)
        return Solution(values, status, *no_multipliers, results[0] * program.scales[0], violation)

    def _run(
        self,
        transcription: Transcription,
        program: TranscribedNlp,
        start: np.ndarray | Solution,
        working: np.ndarray,
        wanted: np.ndarray,
        relaxation: Relaxation | None = None,
    ) -> Solution:
        rows, scales = np.flatnonzero(working), program.scales
        begin: Start = _values(start)
        if isinstance(start, Solution):
            duals = (start.multipliers * scales[1:])[rows], start.bound_multipliers
            begin = Iterate(start.values, duals[0] / scales[0], duals[1] / scales[0])
        found = transcription.solve(program, rows, relaxation, begin, self._monitor)

        counted, cost = wanted & ~program.fixed, program.evaluate(found.point)[0]
        bounds = found.point.round()
        distances = np.abs(found.point - bounds)
        near = (distances < _NEAR_BOUND) | (distances < _ALL_NEAR_BOUNDS).all()
        for values in (np.where(near, bounds, found.point), found.point):
            results = program.evaluate(values)
            violation = float(program.excess(results)[counted].max(initial=0))
            if violation <= FEASIBLE and results[0] - cost <= FEASIBLE * abs(cost):
                break
        unit = 1.0 if relaxation else scales[0]
        multipliers = np.zeros(working.size)
        multipliers[rows] = found.multipliers * unit / scales[1 + rows]
        return Solution(
            values,
            SolveStatus.CONVERGED if found.converged else SolveStatus.STOPPED,
            multipliers,
            found.bound_multipliers * unit,
            float(np.nan_to_num(results[0] * scales[0], nan=np.inf)),
            violation,
            found.nonconvex,
            self.stop.reason if self.stop.reached else str(found.termination),
        )

    def _monitor(self) -> bool:
        self.iterations += 1
        self.progress(self.iterations)
        return self.stop.reached


def rows_of(program: TranscribedNlp, names: frozenset[str], *, invert: bool = False) -> np.ndarray:
    """Return which rows belong to the named limits or, with `invert`, to the others."""
    chosen = np.array([(name in names) != invert for name in program.functions.names], bool)
    return chosen[program.functions.limit]


def _values(start: np.ndarray | Solution) -> np.ndarray:
    return start.values if isinstance(start, Solution) else start
