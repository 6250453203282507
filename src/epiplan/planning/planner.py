"""The whole job: formulate, solve, verify, explain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epiplan.outcomes.findings import Findings, Progress, Table, plan_table, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.stopwatch import Stopwatch
from epiplan.planning.budget import Stop
from epiplan.planning.candidate import Candidate, Search, regridded
from epiplan.planning.confirmation import Verified, confirm
from epiplan.planning.explain.alternatives import Alternatives, unbeaten
from epiplan.planning.explain.explanation import describe_paths, explain
from epiplan.planning.formulate import formulate
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.search.calming import calm
from epiplan.planning.search.implied import hold_between_grid_times, keep_nonnegative
from epiplan.planning.search.stages import solve
from epiplan.planning.transcription.solver import Solution
from epiplan.problem import Problem

# Takes each plan that the search reaches, unverified, and its objective.
OnDraft = Callable[[Table, float], None]


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier solution. It is used whole if the problem has the same shape."""

    times: np.ndarray
    plan: dict[str, np.ndarray]
    solution: Solution | None = None


def find_plan(
    problem: Problem,
    progress: Progress = silent,
    warm: WarmStart | None = None,
    *,
    brief: bool = False,
    stop: Stop | None = None,
    on_draft: OnDraft | None = None,
    lazy: bool = False,
) -> tuple[Findings, Candidate]:
    """`brief` leaves out the alternatives and the trajectories.

    `lazy` leaves for later all that only describes the plan.
    """
    watch = Stopwatch()
    progress("Compiling")
    search = formulate(problem, progress, stop)
    watch.lap("build")
    if on_draft:
        search.solver.on_optimum = partial(_send_draft, search, on_draft)
    candidate = solve(search, _start(search, warm), changed=True)
    candidate = keep_nonnegative(candidate)
    candidate = hold_between_grid_times(candidate, problem.time.label)
    candidate = calm(candidate)
    watch.lap("solve")
    alternatives = None
    if candidate.converged and not brief:
        alternatives = Alternatives(candidate, lazy=lazy)
        candidate = unbeaten(candidate, alternatives)
        watch.lap("compare")
    verified = confirm(candidate, problem.time.label)
    watch.lap("verify")
    findings = explain(problem, verified, alternatives)
    findings.add(Outcome(seconds=watch.seconds))
    if not brief:
        findings.later.insert(0, ("the trajectories", partial(_paths, problem, verified)))
    if not lazy:
        if not brief:
            progress("Simulating the trajectories")
        findings.finish()
    return findings, verified.candidate


def _paths(problem: Problem, verified: Verified) -> Findings:
    watch = Stopwatch()
    findings = describe_paths(problem, verified)
    watch.lap("analyse")
    findings.add(Outcome(seconds=watch.seconds))
    return findings


def _send_draft(search: Search, to: OnDraft, program: TranscribedNlp, solution: Solution) -> None:
    model = replace(search.model, grid=search.steps)
    plan = regridded(program.variables.plan(solution.values), program.model.grid, model.grid)
    maximises = model.objective and model.objective.maximize
    to(plan_table(model, plan), -solution.cost if maximises else solution.cost)


def _start(search: Search, warm: WarmStart | None) -> np.ndarray | Solution | None:
    model, program = search.model, search.program
    if warm is None or set(warm.plan) != {control.name for control in model.controls}:
        return None
    earlier, shape = warm.solution, (program.variables.count, program.functions.limit.size)
    if earlier and (earlier.values.size, earlier.multipliers.size) == shape:
        return earlier
    plan = np.column_stack([warm.plan[control.name] for control in model.controls])
    return regridded(plan, warm.times, model.grid)
