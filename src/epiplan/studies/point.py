"""Solving one point. Its outcome is plain data, fit for a pipe, a cluster or a file."""

from __future__ import annotations

import os
import traceback
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.outcomes.record import plain
from epiplan.planning.planner import WarmStart, find_plan
from epiplan.planning.transcription.solver import Solution
from epiplan.problem import Problem


@dataclass(frozen=True)
class Outcome:
    status: str  # a result's; or `invalid` for bad values, or `failed` for a crash
    message: str = ""
    objective: float | None = None
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    iterations: int = 0
    plan: dict[str, list[float]] = field(default_factory=dict)
    solution: dict[str, Any] | None = None  # if a neighbour may start from it


def solve_point(problem: Problem, neighbour: Outcome | None) -> Outcome:
    try:
        with sole_use_of_cores():
            if neighbour and neighbour.solution:
                outcome = _attempt(problem, _warm_start(neighbour.plan, neighbour.solution))
                if outcome.status == "optimal":
                    return outcome
            # Only a search from scratch, which tries several starts, may declare a failure.
            return _attempt(problem, None)
    except Exception as error:
        if os.environ.get("EPIPLAN_TRACEBACK"):
            traceback.print_exc()
        return Outcome("failed", f"Internal error: {type(error).__name__}: {error}")


def _attempt(problem: Problem, warm: WarmStart | None) -> Outcome:
    try:
        findings, candidate = find_plan(problem, warm=warm, brief=True)
    except InputError as error:
        return Outcome("invalid", str(error))
    summary, solution = plain(findings.summary), candidate.solution
    usable = summary["status"] in ("optimal", "unverified")
    # Where there were signs of several optima, one point's basin says little about the next's.
    trusted = summary["status"] == "optimal" and candidate.starts == 1 and not solution.nonconvex
    kept = ("values", "multipliers", "bound_multipliers", "cost", "violation")
    return Outcome(
        summary["status"],
        summary.get("message", ""),
        summary["objective"] if usable else None,
        summary["constraints"],
        list(dict.fromkeys(findings.warnings)),
        summary["seconds"],
        summary["numerics"]["iterations"],
        plain(findings.tables["plan"]) if usable else {},
        plain({name: getattr(solution, name) for name in kept}) if trusted else None,
    )


def _warm_start(plan: dict[str, list[float]], solution: dict[str, Any]) -> WarmStart:
    columns = {name: np.array(values) for name, values in plan.items()}
    parts: dict[str, Any] = {
        name: np.array(part, float) if isinstance(part, list) else part
        for name, part in solution.items()
    }
    return WarmStart(columns.pop("time"), columns, Solution(status="converged", **parts))
