"""The stages of Newton's method pass along two values: a formulation, and its best plan so far."""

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
from epiplan.planning.searcher import Request
from epiplan.planning.transcription.solver import LEAST_COST, Goal, Solution, Solver
from epiplan.simulation.accuracy import Accuracy

_ROOM = 1e-3  # A scaled row that is below zero by the default tolerance does not bind.


@dataclass(frozen=True, eq=False)
class Formulation:
    """A Formulation is a model that has been made ready for Newton's method."""

    model: Model  # This has the implied limits, and the grid at which limits must hold.
    # This is as it was built. A control with no period may change at each of its times.
    stated: Model
    request: Request
    accuracy: Accuracy
    smoothing: Smoothing
    program: TranscribedNlp  # This is not yet scaled, and its errors are not yet controlled.
    solver: Solver

    @property
    def stop(self) -> Stop:
        """Return what tells the search to end early."""
        return self.request.stop

    def reference(self) -> ReferenceSample:
        """Return the reference sample of the program's statistics, for the aims of the request."""
        program = self.program
        return ReferenceSample(
            program.model, program.functions.endpoints, self.accuracy, self.request
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """A Candidate is the best plan so far, with the program that it solves and the work it took."""

    formulation: Formulation
    program: TranscribedNlp
    solution: Solution
    is_warm: bool = False  # The search began from an earlier plan.
    rounding: float = 0.0  # The corners' width is this share of the size of what has the corner.
    reference: ReferenceSample | None = None  # There is one if some statistic is a tail's.
    shifts: int = 0  # So many solves were shifted to match the reference.
    refinement: int = 0  # The cubature rule was refined so many times.
    rule_change: float = 0.0  # The last two rules that were compared differed by this share.
    starts: int = 1
    broken_at_start: np.ndarray | None = None  # These rows are broken before any control acts.
    calming: Calming | None = None
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Return whether the last solve reached an optimum."""
        return self.solution.status == "converged"

    @property
    def stated_plan(self) -> np.ndarray:
        """Return the plan on the problem's own grid, shaped (intervals, controls)."""
        return self.plan_on(self.formulation.stated.grid, self.solution.values)

    def plan_on(self, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the plan that these variables make, with a row for each interval of a grid."""
        return regridded(self.program.variables.plan(values), self.program.model.grid, grid)

    def solved(self, program: TranscribedNlp, goal: Goal = LEAST_COST) -> Candidate:
        """Solve a changed program, starting from this solution."""
        if self.formulation.stop.reached:
            return self
        solution = self.formulation.solver.solve(program, self.solution, goal)
        return replace(self, program=program, solution=solution)

    def moved_to(self, plain: Solution) -> Candidate:
        """Take variables that no solve gave. A limit with room there has no price."""
        has_room = self.program.evaluate(plain.values)[1:] < -_ROOM
        prices = np.where(has_room, 0, self.solution.multipliers)
        return replace(self, solution=replace(plain, multipliers=prices), calming=None)

    def warning(self, *sentences: str) -> Candidate:
        """Return the candidate with these warnings added."""
        return replace(self, warnings=(*self.warnings, *sentences))
