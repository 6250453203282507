"""This module solves one point of a sweep or a curve."""

from __future__ import annotations

import os
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from epiplan.analysis.options import plan_outcomes
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.outcomes.constraints import ConstraintResult
from epiplan.outcomes.findings import attempt, doubted
from epiplan.outcomes.plans import Measured
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.optimise import optimise
from epiplan.planning.searcher import Request, WarmStart
from epiplan.planning.searchers.newton import neighbourly
from epiplan.planning.transcription.solver import Solution
from epiplan.problem import Problem


@dataclass(frozen=True)
class PointOutcome:
    """A PointOutcome holds what was found at one point, as data that can be sent or saved."""

    status: Status
    message: str = ""
    objective: float | None = None
    constraints: Mapping[str, ConstraintResult] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: Mapping[str, float] = field(default_factory=dict)
    iterations: int = 0
    plan: dict[str, list[float]] = field(default_factory=dict)
    solution: Solution | None = None  # A neighbour may start from this.
    decisions: Mapping[str, float] = field(default_factory=dict)
    outcomes: Mapping[str, Measured] = field(default_factory=dict)

    @property
    def has_plan(self) -> bool:
        """Return whether the point has a plan to show, though it may be unverified."""
        return self.status in (Status.OPTIMAL, Status.UNVERIFIED)

    @property
    def note(self) -> str | None:
        """Return the message and warnings on one line, without an error's excerpt."""
        return " ".join([self.message.partition("\n")[0], *self.warnings]).strip() or None


def solve_point(
    problem: Problem, neighbour: PointOutcome | None, start: WarmStart | None = None
) -> PointOutcome:
    """Solve a point from its neighbour's solution if that has one, or else from `start`."""
    try:
        with sole_use_of_cores():
            if neighbour and neighbour.solution:
                start = WarmStart(neighbour.plan, memory=neighbour.solution)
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
    """Optimise the problem once, from a warm start or from scratch."""
    try:
        request = Request(problem.solver, Stop.after(problem.solver.time_limit))
        optimum = optimise(problem, request, warm, brief=True)
    except InputError as error:
        return PointOutcome(Status.INVALID, str(error))
    findings = optimum.findings
    found = doubted(findings.outcome, problem.draws.doubts)
    point = PointOutcome(
        found.status,
        found.message or "",
        constraints=found.constraints,
        seconds=found.seconds,
        iterations=(found.numerics and found.numerics.iterations) or 0,
    )
    if point.has_plan:
        if problem.outcomes:
            findings.add(attempt("the outcomes", lambda: plan_outcomes(optimum.problem, findings)))
        point = replace(
            point,
            objective=found.objective,
            plan=to_json(findings.tables["plan"]),
            solution=neighbourly(optimum.found.memory) if found.status is Status.OPTIMAL else None,
            decisions=found.decisions or {},
            outcomes=findings.outcome.outcomes or {},
        )
    return replace(point, warnings=list(dict.fromkeys(findings.warnings)))
