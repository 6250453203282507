"""Solving one point. Its outcome is plain data, fit for a pipe, a cluster or a file."""

from __future__ import annotations

import copy
import os
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.outcomes.constraints import ConstraintResult
from epiplan.outcomes.findings import doubted
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import Status
from epiplan.planning.decisions.planner import find_choice, needs_global_search
from epiplan.planning.planner import WarmStart, find_plan
from epiplan.planning.rules.planner import find_policy
from epiplan.planning.stochastic.planner import find_stochastic_plan
from epiplan.planning.transcription.solver import Solution, SolveStatus
from epiplan.problem import Problem


@dataclass(frozen=True, eq=False)
class _Optimum:
    """As much of a solution as a neighbour needs to start from it."""

    values: np.ndarray
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    cost: float
    violation: float


@dataclass(frozen=True)
class PointOutcome:
    status: Status
    message: str = ""
    objective: float | None = None
    constraints: Mapping[str, ConstraintResult] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: Mapping[str, float] = field(default_factory=dict)
    iterations: int = 0
    plan: dict[str, list[float]] = field(default_factory=dict)
    solution: _Optimum | None = None  # if a neighbour may start from it
    decisions: Mapping[str, float] = field(default_factory=dict)

    @property
    def note(self) -> str | None:
        """The message and warnings on one line, without the excerpt that an error points into."""
        return " ".join([self.message.partition("\n")[0], *self.warnings]).strip() or None


def solve_point(
    problem: Problem, neighbour: PointOutcome | None, start: WarmStart | None = None
) -> PointOutcome:
    """From the neighbour's solution if it has one, or else from `start`."""
    try:
        with sole_use_of_cores():
            if neighbour and neighbour.solution:
                start = _warm_start(neighbour.plan, neighbour.solution)
            if start:
                outcome = _attempt(problem, start)
                if outcome.status == Status.OPTIMAL:
                    return outcome
            # Only a search from scratch, which tries several starts, may declare a failure.
            return _attempt(problem, None)
    except Exception as error:
        if os.environ.get("EPIPLAN_TRACEBACK"):
            traceback.print_exc()
        return PointOutcome(Status.FAILED, f"Internal error: {type(error).__name__}: {error}")


def _attempt(problem: Problem, warm: WarmStart | None) -> PointOutcome:
    try:
        if problem.policy:
            findings, candidate = find_policy(problem, brief=True)[0], None
        elif problem.dynamics.stochastic:
            findings, candidate = find_stochastic_plan(problem, brief=True)[0], None
        elif needs_global_search(problem):
            findings, candidate = find_choice(problem, brief=True)[0], None
        else:
            findings, candidate = find_plan(problem, warm=warm, brief=True)
    except InputError as error:
        return PointOutcome(Status.INVALID, str(error))
    found = doubted(findings.outcome, problem.draws.doubts)
    solution = candidate and candidate.solution
    usable = found.status in (Status.OPTIMAL, Status.UNVERIFIED)
    # Where there were signs of several optima, one point's basin says little about the next's.
    single = candidate and candidate.starts == 1 and not candidate.solution.nonconvex
    trusted = found.status is Status.OPTIMAL and single
    return PointOutcome(
        found.status,
        found.message or "",
        found.objective if usable else None,
        found.constraints,
        list(dict.fromkeys(findings.warnings)),
        found.seconds,
        (found.numerics and found.numerics.iterations) or 0,
        to_json(findings.tables["plan"]) if usable else {},
        _Optimum(*(getattr(solution, part.name) for part in fields(_Optimum))) if trusted else None,
        (found.decisions or {}) if usable else {},
    )


def _warm_start(plan: dict[str, list[float]], optimum: _Optimum) -> WarmStart:
    columns = {name: np.array(values) for name, values in plan.items()}
    solution = Solution(status=SolveStatus.CONVERGED, **copy.deepcopy(vars(optimum)))
    return WarmStart(columns.pop("time"), columns, solution)
