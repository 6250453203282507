"""The two values that the Newton search's stages pass along: a search, and its best plan so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.model import Model
from epiplan.outcomes.plans import Calming
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.formulation.smoothing import Smoothing
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.reference import ReferenceSample
from epiplan.planning.searcher import Terms
from epiplan.planning.transcription.solver import LEAST_COST, Goal, Solution, Solver
from epiplan.simulation.accuracy import Accuracy

_ROOM = 1e-3  # a scaled row this far below zero does not bind


@dataclass(frozen=True, eq=False)
class Search:
    """A model made ready for solving."""

    model: Model  # with the implied limits, on the grid at which limits must hold
    stated: Model  # as it was built; a control with no period may change at each of its times
    terms: Terms
    accuracy: Accuracy
    smoothing: Smoothing
    program: TranscribedNlp  # before scaling and error control
    solver: Solver

    @property
    def stop(self) -> Stop:
        """What tells the search to end early."""
        return self.terms.stop

    def reference(self) -> ReferenceSample:
        """Return the reference sample of the program's statistics, for the aims of the terms."""
        program = self.program
        return ReferenceSample(
            program.model, program.functions.endpoints, self.accuracy, self.terms
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """The best plan so far, with the program that it solves and what it took to get there."""

    search: Search
    program: TranscribedNlp
    solution: Solution
    is_warm: bool = False  # begun from an earlier plan
    rounding: float = 0.0  # the corners' width, relative to the size of what has the corner
    reference: ReferenceSample | None = None  # if some statistic is a tail's
    shifts: int = 0  # solves that were shifted to match the reference
    refinement: int = 0  # of the cubature rule
    rule_change: float = 0.0  # relative, between the last two rules compared
    starts: int = 1
    broken_at_start: np.ndarray | None = None  # rows, if some are broken before any control acts
    calming: Calming | None = None
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the last solve reached an optimum."""
        return self.solution.status == "converged"

    @property
    def stated_plan(self) -> np.ndarray:
        """The plan on the problem's own grid, shaped (intervals, controls)."""
        return self.plan_on(self.search.stated.grid, self.solution.values)

    def plan_on(self, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the plan that these variables make, with a row for each interval of a grid."""
        return regridded(self.program.variables.plan(values), self.program.model.grid, grid)

    def solved(self, program: TranscribedNlp, goal: Goal = LEAST_COST) -> Candidate:
        """Solve a changed program, starting from this solution."""
        if self.search.stop.reached:
            return self
        solution = self.search.solver.solve(program, self.solution, goal)
        return replace(self, program=program, solution=solution)

    def moved_to(self, plain: Solution) -> Candidate:
        """Take variables that no solve gave. A limit with room there has no price."""
        has_room = self.program.evaluate(plain.values)[1:] < -_ROOM
        prices = np.where(has_room, 0, self.solution.multipliers)
        return replace(self, solution=replace(plain, multipliers=prices), calming=None)

    def warning(self, *sentences: str) -> Candidate:
        """Return the candidate with these warnings added."""
        return replace(self, warnings=(*self.warnings, *sentences))
