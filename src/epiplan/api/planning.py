"""This module has the verbs `optimize` and `simulate`."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplan.analysis.given_plan import simulate_plan
from epiplan.analysis.options import (
    add_options,
    check_options,
    judge_options,
    option_course,
    plan_outcomes,
)
from epiplan.analysis.outbreak import outbreak
from epiplan.analysis.outcomes import check_outcomes
from epiplan.analysis.policy_paths import describe_policy, mean_levels
from epiplan.analysis.replay import prepare
from epiplan.analysis.reproduction import reproduction
from epiplan.analysis.scenarios import check_scenarios
from epiplan.analysis.stress import stress_test
from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InfeasibleError, InputError, Interrupted, NoPlanError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, Table, attempt, plan_table, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.optimise import Optimum, optimise
from epiplan.planning.regret import with_bests
from epiplan.planning.searcher import Request, WarmStart
from epiplan.policies.assembly import is_open, rule_decisions, without_policy
from epiplan.problem import Problem
from epiplan.problem.plain import plain
from epiplan.results import Draft, Result, frame_of, make_result
from epiplan.simulation.accuracy import Accuracy
from epiplan.studies.curve import design_curve, trace_curve
from epiplan.tables import read_plan
from epiplan.verification.rebound import rebound

if TYPE_CHECKING:
    import pandas as pd


def optimize(
    problem: Problem,
    *,
    start: Result | None = None,
    curve: str | None = None,
    progress: Progress | None = None,
    on_draft: Callable[[Draft], object] | None = None,
    cancel: threading.Event | None = None,
) -> Result:
    """Return the best plan, rule or decisions for a problem, verified.

    `start` is an earlier result to begin from; what only describes the new plan is then computed
    when first read. `on_draft` is given each plan that the search reaches, unverified. Setting
    `cancel`, from any thread, drops the run with `Cancelled`. `curve` is "risk" or "cap", or with
    a limit's name "cap:beds": stricter and looser limits are solved too, for `tables["curve"]`.

    Raises `InfeasibleError` or `NoPlanError`, each carrying the closest result. A plan whose
    risk could not be confirmed is returned with a warning and the status `unverified`. Ctrl-C
    raises a `KeyboardInterrupt` whose `result` is the best plan so far, verified.
    """
    require_problem(problem, "optimize")
    warm = None if start is None else _warm_start(problem, start)
    if on_draft is not None and not callable(on_draft):
        raise InputError("optimize: on_draft must be a function that takes one draft.")
    if cancel is not None and not hasattr(cancel, "is_set"):
        raise InputError("optimize: cancel must be a threading.Event, which you set to cancel.")
    stop = Stop.after(problem.solver.time_limit, cancel)

    def report(message: str) -> None:
        stop.raise_if_cancelled()
        (progress or silent)(message)

    def send(plan: Table, objective: float) -> None:
        if on_draft:
            on_draft(Draft(frame_of(problem, "plan", plan), objective))

    check_options(problem)
    design = None if curve is None else design_curve(problem, curve)
    request = Request(problem.solver, stop, report, send if on_draft else None)
    with sole_use_of_cores(), stop.on_interrupt():
        optimum = described_optimum(problem, request, warm)
        if design:
            tracing = partial(trace_curve, design, optimum, report, stop)
            optimum.findings.add(attempt("the curve", tracing))
    stop.raise_if_cancelled()
    return delivered("optimize", optimum.problem, optimum.findings, stop)


def replanned(
    problem: Problem, start: Result | None, progress: Progress, *, compare: bool, past_the_end: bool
) -> Result:
    """Return what `optimize` finds, whatever its status. `described_optimum` explains the flags."""
    check_options(problem)
    request = Request(problem.solver, Stop.after(problem.solver.time_limit), progress)
    with sole_use_of_cores():
        warm = None if start is None else _warm_start(problem, start)
        optimum = described_optimum(
            problem, request, warm, compare=compare, past_the_end=past_the_end
        )
    return make_result("optimize", optimum.problem, optimum.findings)


def described_optimum(
    problem: Problem,
    request: Request,
    warm: WarmStart | None = None,
    *,
    compare: bool = True,
    past_the_end: bool = True,
) -> Optimum:
    """Return the optimum with its descriptions. A re-plan leaves those until they are read.

    `compare` sets the plan beside its rivals, and `past_the_end` looks for a rebound.
    """
    optimum = optimise(problem, request, warm, compare=compare)
    findings, strategy = optimum.findings, optimum.strategy
    _describe(findings, optimum.problem, strategy.model, strategy.plan, past_the_end=past_the_end)
    if problem.outcomes:
        findings.describe("the outcomes", partial(plan_outcomes, optimum.problem, findings))
    stressing = partial(stress_test, problem, strategy.problem, strategy.model, strategy.plan)
    findings.describe("the stresses", partial(stressing, findings))
    if warm is None or problem.options:
        request.progress("Simulating the trajectories")
        findings.finish()
    return optimum


def _warm_start(problem: Problem, start: Any) -> WarmStart:
    """Return what a search can take from an earlier result, or from a plan given in any form."""
    times, columns, _ = _plan_columns(problem, start)
    if not isinstance(start, Result):
        return WarmStart({"time": times} | columns)
    solved = start.solved
    decisions = {name: x.value for name, x in solved.decisions.items() if x.value is not None}
    return WarmStart({"time": times} | columns, decisions, plain(solved.sections.get("policy", {})))


def delivered(command: str, problem: Problem, findings: Findings, stop: Stop) -> Result:
    """Return the result, or raise the exception that its status calls for and that carries it."""
    result = make_result(command, problem, findings)
    status, message = findings.outcome.status, findings.outcome.message or ""
    if stop.interrupted:
        raise Interrupted(result)
    if status is Status.INFEASIBLE:
        raise InfeasibleError(message, result)
    if status is Status.NOT_CONVERGED:
        raise NoPlanError(message, result)
    if status is Status.UNVERIFIED:
        warnings.warn(f"The plan is unverified. {message}", stacklevel=3)
    return result


def simulate(
    problem: Problem,
    plan: Result | pd.DataFrame | Mapping[str, float] | str | os.PathLike[str] | None = None,
    *,
    progress: Progress | None = None,
) -> Result:
    """Return what a plan, the problem's policy or feedback laws, or no action leads to.

    A plan is a result, an option's name, a table like plan.csv or its path, or constant values by
    control. A result also gives its policy or its decisions, and a mapping may give decisions.
    """
    require_problem(problem, "simulate")
    check_scenarios(problem)
    check_outcomes(problem)
    asked, given, is_option = problem, None, False
    with sole_use_of_cores():
        problem = with_bests(problem, Request(problem.solver, Stop(), progress or silent))
    if isinstance(plan, str) and plan in problem.options:
        course = option_course(problem, plan)
        problem, given, plan, is_option = course.problem, course.given, None, True
    elif isinstance(plan, Result) and hasattr(plan, "policy"):
        problem, plan = _with_policy_of(plan.solved, problem), None
    elif plan is not None and is_open(problem):
        problem = without_policy(problem)
    chosen = plan._outcome.decisions if isinstance(plan, Result) else plan
    if isinstance(chosen, Mapping) and problem.decisions:
        problem = problem.decided({k: x for k, x in chosen.items() if k in problem.decisions})
        if chosen is plan:
            plan = {k: x for k, x in chosen.items() if k not in problem.decisions} or None
    if isinstance(plan, Result) and not (problem.controls or plan.problem.controls):
        plan = None
    require_values(problem, "simulate")
    given = given if plan is None else _plan_columns(problem, plan)
    with sole_use_of_cores():
        model, values, preparation = prepare(problem, given)
        findings = simulate_plan(problem, model, values, progress or silent)
        if model.policy:
            levels = mean_levels(model, values, problem.solver.seed)
            findings.tables["plan"] = plan_table(model, levels)
            findings.add(describe_policy(model, values, Accuracy(model, problem.solver)))
        _describe(findings, problem, model, values)
        stressing = partial(stress_test, asked, problem, model, values, findings)
        findings.describe("the stresses", stressing)
        findings.finish()
        if problem.options and not is_option:
            add_options(findings, judge_options(problem, findings, model, progress or silent))
        if problem.outcomes:
            findings.add(attempt("the outcomes", partial(plan_outcomes, problem, findings)))
    findings.add(preparation)
    values_given = {k: x.value for k, x in problem.decisions.items() if x.value is not None}
    findings.add(Outcome(decisions=values_given or None))
    return make_result("simulate", problem, findings)


def _with_policy_of(solved: Problem, problem: Problem) -> Problem:
    """Give a problem a solved one's rule. Its own signals stand, to try worse reports."""
    given = plain(solved.sections)
    changes = {
        f"signals.{k}": given["signals"][k] for k in solved.signals if k not in problem.signals
    }
    changes |= {f"decisions.{k}": given["decisions"][k] for k in rule_decisions(solved)}
    return problem.set({**changes, "policy": given["policy"]})


def _describe(
    findings: Findings,
    problem: Problem,
    model: Model,
    plan: np.ndarray,
    *,
    past_the_end: bool = True,
) -> None:
    """Queue the analyses that every plan gets, whether it was found or given."""
    findings.describe("the reproduction number", partial(reproduction, problem, model, plan))
    findings.describe(
        "the size of the outbreak", lambda: outbreak(model, plan, Accuracy(model, problem.solver))
    )
    if past_the_end:
        look = partial(rebound, problem, model, plan, findings.outcome.constraints)
        findings.describe("the look past the end", look)


def _plan_columns(problem: Problem, plan: Any) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """Return a plan's times, its columns, and how to name it in a message."""
    if isinstance(plan, Mapping):
        if not all(isinstance(v, Real) and np.isfinite(float(v)) for v in plan.values()):
            raise InputError("plan: give each control one number, or pass a table with `time`.")
        columns = {name: np.array([value], float) for name, value in plan.items()}
        return np.array([problem.time.start]), columns, "plan"
    source = plan.plan if isinstance(plan, Result) else plan
    place = os.fspath(source) if isinstance(source, str | os.PathLike) else "plan"
    times, dated, columns = read_plan(source, prefer_dates=problem.time.start_date is not None)
    if dated and problem.time.start_date is None:
        raise InputError(f"{place}: the plan has dates, but [time] has none. Add a `time` column.")
    return problem.time.to_times(times), columns, str(place)
