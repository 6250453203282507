"""`optimize` and `simulate`."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplan.analysis.given_plan import simulate_plan
from epiplan.analysis.options import add_options, check_options, judge_options, option_plan
from epiplan.analysis.outbreak import outbreak
from epiplan.analysis.policy_paths import describe_policy
from epiplan.analysis.replay import prepare
from epiplan.analysis.reproduction import reproduction
from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InfeasibleError, InputError, Interrupted, NoPlanError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, Table, attempt, plan_of, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.decisions.planner import find_choice, needs_global_search
from epiplan.planning.explain.options import beside_options
from epiplan.planning.planner import OnDraft, WarmStart, find_plan
from epiplan.planning.rules.planner import find_policy
from epiplan.planning.stochastic.planner import find_stochastic_plan
from epiplan.policies.assembly import is_open, rule_decisions, without_policy
from epiplan.problem import Problem
from epiplan.problem.plain import plain
from epiplan.results import Draft, Result, frame_of, make_result
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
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
    """The best plan, verified.

    `start` is an earlier result to begin from; what only describes the new plan is then computed
    when first read. `on_draft` is given each plan that the search reaches, unverified. Setting
    `cancel`, from any thread, drops the run with `Cancelled`. `curve` is "risk" or "cap", or with
    a limit's name "cap:beds": stricter and looser limits are solved too, for `tables["curve"]`.

    Raises `InfeasibleError` or `NoPlanError`, each carrying the closest result. A plan whose
    promise could not be confirmed is returned with a warning and the status `unverified`. Ctrl-C
    raises a `KeyboardInterrupt` whose `result` is the best plan so far, verified.
    """
    require_problem(problem, "optimize")
    warm = None if start is None else WarmStart(*_plan_columns(problem, start)[:2])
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

    def search_from(option: WarmStart) -> tuple[Findings, Model]:
        return best_findings(problem, report, stop, option)[::2]

    check_options(problem)
    design = None if curve is None else design_curve(problem, curve)
    takes_a_start = not (
        problem.policy or problem.dynamics.stochastic or needs_global_search(problem)
    )
    with sole_use_of_cores(), stop.on_interrupt():
        findings, decided, model = best_findings(problem, report, stop, warm, on_draft and send)
        if problem.options and not stop.interrupted:
            again = search_from if takes_a_start else None
            findings = beside_options(problem, findings, model, again, report)
        if design:
            findings.add(attempt("the curve", partial(trace_curve, design, findings, report, stop)))
    stop.raise_if_cancelled()
    return delivered("optimize", decided, findings, stop)


def best_findings(
    problem: Problem,
    progress: Progress,
    stop: Stop,
    warm: WarmStart | None = None,
    on_draft: OnDraft | None = None,
) -> tuple[Findings, Problem, Model]:
    """By the planner that suits the problem; the problem with its decisions; and its model."""
    if problem.policy:
        findings, model = find_policy(problem, progress, stop=stop)
    elif problem.dynamics.stochastic:
        findings, problem, model = find_stochastic_plan(problem, progress, stop=stop)
    elif needs_global_search(problem):
        findings, problem, model = find_choice(problem, progress, stop=stop)
    else:
        findings, candidate = find_plan(
            problem, progress, warm, stop=stop, on_draft=on_draft, lazy=warm is not None
        )
        model = replace(candidate.search.model, grid=candidate.search.steps)
    plan = resting_plan(model) if problem.policy else plan_of(findings.tables["plan"], model)
    if problem.decisions:
        solved = findings.solved or problem
        values = {name: spec.current for name, spec in solved.decisions.items()}
        findings.add(Outcome(decisions=values))
        findings.solved = solved.set(
            {f"decisions.{k}": x.chosen for k, x in solved.decisions.items()}
        )
    _describe(findings, problem, model, plan)
    if warm is None:
        findings.finish()
    return findings, problem, model


def delivered(command: str, problem: Problem, findings: Findings, stop: Stop) -> Result:
    """The result, or the exception that carries it."""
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
    """What a plan, the problem's policy or feedback laws, or no action leads to.

    A plan is a result, an option's name, a table like plan.csv or its path, or constant values by
    control. A result also gives its policy or its decisions, and a mapping may give decisions.
    """
    require_problem(problem, "simulate")
    given, is_option = None, False
    if isinstance(plan, str) and plan in problem.options:
        (problem, given), plan, is_option = option_plan(problem, plan), None, True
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
            findings.add(
                describe_policy(model, values, Accuracy(model, problem.solver), problem.time)
            )
        _describe(findings, problem, model, values)
        findings.finish()
        if problem.options and not is_option:
            add_options(findings, judge_options(problem, findings, model, progress or silent))
    findings.add(preparation)
    values_given = {k: x.value for k, x in problem.decisions.items() if x.value is not None}
    findings.add(Outcome(decisions=values_given or None))
    return make_result("simulate", problem, findings)


def _with_policy_of(solved: Problem, problem: Problem) -> Problem:
    """The problem's own signals stand, so that a rule can be tried on worse reports."""
    given = plain(solved.sections)
    changes = {
        f"signals.{k}": given["signals"][k] for k in solved.signals if k not in problem.signals
    }
    changes |= {f"decisions.{k}": given["decisions"][k] for k in rule_decisions(solved)}
    return problem.set({**changes, "policy": given["policy"]})


def _describe(findings: Findings, problem: Problem, model: Model, plan: np.ndarray) -> None:
    """Queue the analyses that every plan gets, whether it was found or given."""
    findings.describe("the reproduction number", partial(reproduction, problem, model, plan))
    findings.describe(
        "the size of the outbreak", lambda: outbreak(model, plan, Accuracy(model, problem.solver))
    )
    findings.describe(
        "the look past the end",
        partial(rebound, problem, model, plan, findings.outcome.constraints),
    )


def _plan_columns(problem: Problem, plan: Any) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """The times, the columns, and how to name the plan in a message."""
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
