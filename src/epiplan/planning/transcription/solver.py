"""Solve one program dependably: a working set, a search for feasibility, a second solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from epiplan.nlp.dense import FAR, Iterate, Relaxation
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.program import Program
from epiplan.planning.transcription.protocol import Transcription

# Scaled violations up to this are the solver's rounding.
FEASIBLE = 2e-5
_SNAP = 2e-6


@dataclass(frozen=True)
class Goal:
    """By default, the least cost. With `relaxed` limits, their least violation."""

    relaxed: frozenset[str] = frozenset()
    ignored: frozenset[str] = frozenset()


LEAST_COST = Goal()


@dataclass(frozen=True, eq=False)
class Solution:
    values: np.ndarray
    status: Literal["converged", "infeasible", "stopped"]
    # The gain, in the cost's units, from loosening each row or bound by one of its own units.
    # Where the aim was the least violation, the gain is in scaled violation.
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    cost: float
    violation: float
    nonconvex: bool = False
    message: str = ""

    def rank(self) -> tuple[int, float]:
        """Lower is better."""
        if self.status == "converged":
            return 0, self.cost
        if self.violation > FEASIBLE or self.status == "infeasible":
            return 2, self.violation
        return 1, self.cost


@dataclass
class Solver:
    transcription: Transcription
    stop: Stop = field(default_factory=Stop)
    progress: Callable[[int], None] = field(default=lambda iterations: None)
    iterations: int = 0

    def solve(
        self, program: Program, start: np.ndarray | Solution, goal: Goal = LEAST_COST
    ) -> Solution:
        wanted = rows_of(program, goal.ignored, invert=True)
        if goal.relaxed:
            relaxed = rows_of(program, goal.relaxed)
            return self._least_violation(program, _values(start), wanted, relaxed, -1e3)
        if isinstance(start, Solution) and start.status == "infeasible":
            return self.from_closest(program, start.values)
        warm = isinstance(start, Solution) and start.status == "converged"
        first = self.attempt(program, start if warm else _values(start), wanted)
        if first.status == "converged" or self.stop.reached:
            return first
        if first.violation > FEASIBLE:
            second = self.from_closest(program, _values(start))
        else:
            second = self._persist(program, first.values)
        return second if second.status == "infeasible" else min(first, second, key=Solution.rank)

    def from_closest(self, program: Program, start: np.ndarray) -> Solution:
        """First look for decisions that keep every row, and only then for the least cost."""
        every = np.ones(program.fixed.size, bool)
        closest = self._least_violation(program, start, every, every, -0.02)
        if closest.violation > FEASIBLE:
            status = closest.status
            return replace(closest, status="infeasible" if status == "converged" else status)
        return self._persist(program, closest.values)

    def _persist(self, program: Program, feasible: np.ndarray) -> Solution:
        every, other = np.ones(program.fixed.size, bool), self.transcription.second_opinion()
        found = self.attempt(program, feasible, every)
        if other and found.status != "converged" and not self.stop.reached:
            found = min(found, self.attempt(program, feasible, every, other), key=Solution.rank)
        return found

    def attempt(
        self,
        program: Program,
        start: np.ndarray | Solution,
        wanted: np.ndarray | None = None,
        transcription: Transcription | None = None,
    ) -> Solution:
        """One try for the least cost, with no recovery, on the `wanted` rows or on all."""
        wanted = np.ones(program.fixed.size, bool) if wanted is None else wanted
        working = wanted & ~program.fixed
        if isinstance(start, Solution):
            room = program.results(start.values)[1:]
            working &= ~(room < -FAR) | program.functions.equality
        while True:
            found = self._run(transcription or self.transcription, program, start, working, wanted)
            excess = program.excess(program.results(found.values))
            missed = wanted & ~program.fixed & ~working
            if found.status != "converged" or not (excess[missed] > FEASIBLE).any():
                return found
            working |= missed & (excess > -FAR)

    def _least_violation(
        self,
        program: Program,
        start: np.ndarray,
        wanted: np.ndarray,
        relaxed: np.ndarray,
        enough: float,
    ) -> Solution:
        working = wanted & ~program.fixed
        if not (working & relaxed).any():
            return self.unsolved(program, start, "converged")
        relaxation = Relaxation(relaxed[working], enough)
        tried = [self._run(self.transcription, program, start, working, wanted, relaxation)]
        other = self.transcription.second_opinion()
        if other and tried[0].status != "converged" and tried[0].violation > FEASIBLE:
            tried.append(self._run(other, program, tried[0].values, working, wanted, relaxation))
        best = min(
            tried,
            key=lambda solution: solution.violation - FEASIBLE * (solution.status == "converged"),
        )
        # The least violation is often attained on a flat ridge, where solvers stall but agree.
        agreed = (
            len(tried) == 2 and abs(tried[0].violation - tried[1].violation) < 1e-3 * best.violation
        )
        return replace(best, status="converged") if agreed and not self.stop.reached else best

    def unsolved(
        self,
        program: Program,
        values: np.ndarray,
        status: Literal["converged", "infeasible", "stopped"],
    ) -> Solution:
        """These decisions as they stand."""
        results = program.results(values)
        violation = float(program.excess(results).max(initial=0))
        no_prices = np.zeros(results.size - 1), np.zeros(values.size)
        return Solution(values, status, *no_prices, results[0] * program.scales[0], violation)

    def _run(
        self,
        transcription: Transcription,
        program: Program,
        start: np.ndarray | Solution,
        working: np.ndarray,
        wanted: np.ndarray,
        relaxation: Relaxation | None = None,
    ) -> Solution:
        rows, scales = np.flatnonzero(working), program.scales
        begin = Iterate(_values(start))
        if isinstance(start, Solution):
            duals = (start.multipliers * scales[1:])[rows], start.bound_multipliers
            begin = Iterate(start.values, duals[0] / scales[0], duals[1] / scales[0])
        found = transcription.solve(program, rows, relaxation, begin, self._monitor)
        assert found.multipliers is not None and found.bound_multipliers is not None

        counted = wanted & ~program.fixed
        candidates = [
            np.where(np.abs(found.point - 0.5) > 0.5 - _SNAP, found.point.round(), found.point)
        ]
        for values in [*candidates, found.point]:
            results = program.results(values)
            violation = float(program.excess(results)[counted].max(initial=0))
            if violation <= FEASIBLE:
                break
        unit = 1.0 if relaxation else scales[0]
        multipliers = np.zeros(working.size)
        multipliers[rows] = found.multipliers * unit / scales[1 + rows]
        return Solution(
            values,
            "converged" if found.converged else "stopped",
            multipliers,
            found.bound_multipliers * unit,
            float(np.nan_to_num(results[0] * scales[0], nan=np.inf)),
            violation,
            found.nonconvex > 0,
            self.stop.reason if self.stop.reached else found.message,
        )

    def _monitor(self, _: int) -> bool:
        self.iterations += 1
        self.progress(self.iterations)
        return self.stop.reached


def rows_of(program: Program, names: frozenset[str], *, invert: bool = False) -> np.ndarray:
    chosen = np.array([(name in names) != invert for name in program.functions.names], bool)
    return chosen[program.functions.limit]


def _values(start: np.ndarray | Solution) -> np.ndarray:
    return start.values if isinstance(start, Solution) else start
