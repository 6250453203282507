"""The two values that the planner's stages pass along: a search, and its best plan so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.model import Model
from epiplan.outcomes.findings import Progress
from epiplan.outcomes.plans import Calming
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.formulation.reference import Reference
from epiplan.planning.formulation.smoothing import Smoothing
from epiplan.planning.transcription.solver import LEAST_COST, Goal, Solution, Solver
from epiplan.simulation.accuracy import Accuracy
from epiplan.uncertainty import Rule

_ROOM = 1e-3  # a scaled row this far below zero does not bind


@dataclass(frozen=True, eq=False)
class Search:
    """A model made ready for solving."""

    model: Model  # its grid may be finer than the problem's, where limits are checked in between
    steps: np.ndarray  # the problem's own grid, on which a control with no period may change
    accuracy: Accuracy
    smoothing: Smoothing
    program: TranscribedNlp  # before scaling and error control
    solver: Solver
    progress: Progress
    constant: bool = False  # each control takes one value
    scenario: Rule | None = None  # nodes that are taken for all the uncertainty there is
    rough: bool = False  # for an alternative that is only compared with

    @property
    def stop(self) -> Stop:
        return self.solver.stop


@dataclass(frozen=True, eq=False)
class Candidate:
    search: Search
    program: TranscribedNlp
    solution: Solution
    is_warm: bool = False  # begun from an earlier plan
    rounding: float = 0.0  # the corners' width, relative to the size of what has the corner
    reference: Reference | None = None  # if some statistic is a tail's
    shifts: int = 0  # solves that were shifted to match the reference
    refinement: int = 0  # of the cubature rule
    rule_change: float = 0.0  # relative, between the last two rules compared
    starts: int = 1
    broken_at_start: np.ndarray | None = None  # rows, if some are broken before any control acts
    calming: Calming | None = None
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.solution.status == "converged"

    @property
    def plan(self) -> np.ndarray:
        """On the grid of the search's model."""
        return self.plan_of(self.solution.values)

    def plan_of(self, values: np.ndarray) -> np.ndarray:
        plan = self.program.variables.plan(values)
        return regridded(plan, self.program.model.grid, self.search.model.grid)

    def solved(self, program: TranscribedNlp, goal: Goal = LEAST_COST) -> Candidate:
        """For a changed program, starting from this solution."""
        if self.search.stop.reached:
            return self
        solution = self.search.solver.solve(program, self.solution, goal)
        return replace(self, program=program, solution=solution)

    def moved_to(self, plain: Solution) -> Candidate:
        """At variables that no solve gave. A limit with room there has no price."""
        has_room = self.program.evaluate(plain.values)[1:] < -_ROOM
        prices = np.where(has_room, 0, self.solution.multipliers)
        return replace(self, solution=replace(plain, multipliers=prices), calming=None)

    def warning(self, *sentences: str) -> Candidate:
        return replace(self, warnings=(*self.warnings, *sentences))


def regridded(plan: np.ndarray, times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A plan whose rows begin at `times`, on each interval of `grid`."""
    middles = (grid[:-1] + grid[1:]) / 2
    return plan[np.clip(np.searchsorted(times, middles, side="right") - 1, 0, len(plan) - 1)]
