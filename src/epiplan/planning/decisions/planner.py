"""The whole job for a problem with decisions or levels: search globally, verify, explain.

The outer search over the decisions (`box.py`) asks for the best plan at each (`inner.py`). Where
all the controls are continuous, the usual planner then solves the winner afresh, and explains it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import Model, build_model
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent, stacked
from epiplan.outcomes.formatting import number
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import GlobalSearch
from epiplan.outcomes.stopwatch import Stopwatch
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.planning.budget import Stop
from epiplan.planning.confirmation import MOST_VERIFICATIONS, lower_aims
from epiplan.planning.decisions.box import BoxOptions, BoxSearch
from epiplan.planning.decisions.inner import best_plan, kinds_of_control
from epiplan.planning.decisions.trial import Terms, Trial
from epiplan.planning.explain.alternatives import NO_ACTION
from epiplan.planning.explain.diagnosis import shortfalls
from epiplan.planning.explain.status import (
    formula_warnings,
    infeasible,
    optimal_unless_doubted,
    stopped_early,
)
from epiplan.planning.formulate import check_objective
from epiplan.planning.planner import WarmStart, find_plan
from epiplan.planning.search.nonnegative import with_implied_limits
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.verification.assessment import Assessment
from epiplan.verification.between import finest_parts, overshoots
from epiplan.verification.comparison import judged
from epiplan.verification.verify import slack, verify

# By what a trial costs: one simulation, one search, or one search among many samples.
_SIMULATED = BoxOptions(scan=32, descents=3, tolerance=1e-4, exhaustive=400)
_SOLVED = BoxOptions(scan=16, descents=2, tolerance=2e-4, exhaustive=48)
_SAMPLED = BoxOptions(scan=10, descents=2, tolerance=4e-3, exhaustive=24, sharpest=1 / 4)
_WORSE = 0.01  # a fresh solve that costs this share more than the trial found another optimum
_MOST_TIGHTENINGS = 4  # of the aim, to get another plan than the one that was not confirmed
_HOPELESS = 0.9  # a risk above this is not searched for a lower one
_BELOW_REACHED = 0.9  # a lower one is searched for at this share of the risk reached


@dataclass(frozen=True, eq=False)
class Choice:
    problem: Problem  # in which the decisions have their values
    trial: Trial
    terms: Terms
    candidates: int
    proven: bool


def needs_global_search(problem: Problem) -> bool:
    return any(x.is_open for x in problem.decisions.values()) or any(
        control.levels for control in problem.controls.values()
    )


def find_choice(
    problem: Problem, progress: Progress = silent, *, brief: bool = False, stop: Stop | None = None
) -> tuple[Findings, Problem, Model]:
    """Also the problem with the decisions' values, and its model. `brief` is as in `find_plan`."""
    stop, watch = stop or Stop.after(problem.solver.time_limit), Stopwatch()
    choice = choose(problem, Terms(problem.solver, stop), progress)
    watch.lap("search")
    findings, first_stream = None, 0
    if kinds_of_control(choice.trial.model) == (False, True) and not stop.reached:
        findings, model = _by_the_planner(choice, progress, brief)
        if findings.outcome.status is not Status.OPTIMAL and choice.trial.is_feasible:
            findings, first_stream = None, MOST_VERIFICATIONS
            choice = choose(problem, replace(choice.terms, rough=False), progress, choice)
    if findings is None:
        choice, findings = _verified(choice, progress, brief, first_stream)
        model = choice.trial.model
        watch.seconds |= {"build": 0.0, "solve": 0.0}
        watch.lap("verify")
    decisions = {name: spec.current for name, spec in choice.problem.decisions.items()}
    search = _extent(choice, findings.outcome)
    findings.add(Outcome(decisions=decisions or None, search=search, seconds=watch.seconds))
    return findings, choice.problem, model


def choose(
    problem: Problem, terms: Terms, progress: Progress = silent, near: Choice | None = None
) -> Choice:
    """With `near`, the decisions are only adjusted from there."""
    specs = {name: spec for name, spec in problem.decisions.items() if spec.is_open}
    asked, failures = terms, list[InputError]()

    def decided(point: np.ndarray) -> Problem:
        return problem.decided(dict(zip(specs, point.tolist(), strict=True)))

    def searched(terms: Terms, options: BoxOptions) -> BoxSearch:
        def objective(point: np.ndarray, start: Trial | None) -> Trial | None:
            trying = ", ".join(f"{k} = {number(x, 4)}" for k, x in zip(specs, point, strict=True))
            progress(f"Trying {trying}" if specs else "Searching the schedules")
            try:
                return best_plan(build_model(decided(point)), terms, start)
            except InputError as failure:
                failures.append(failure)
                return None

        return BoxSearch(objective, list(specs.values()), options, terms.stop)

    model = checked_model(problem)
    free = [control for control in model.controls if control.low < control.high]
    has_levels, has_others = any(c.levels for c in free), any(not c.levels for c in free)
    is_uncertain = bool(model.inputs.dimension and not terms.scenario)
    options = (
        _SIMULATED if not (has_levels or has_others) else _SAMPLED if is_uncertain else _SOLVED
    )
    box = searched(terms, options)
    boxes = [box]
    if box.is_exhaustive and not (has_others and specs and not near):
        point = box.best()
    elif near:
        point = np.array([near.problem.decisions[name].current for name in specs])
        point = box.descent(point, options.first_tolerance, options.tolerance)
    else:
        rough = searched(replace(terms, rough=True), options)
        point = rough.best()
        boxes.append(rough)
        if (has_others and not has_levels) or not (is_uncertain or has_levels):
            box, terms = rough, replace(terms, rough=True)
        elif is_uncertain and rough.trial(point):
            point = box.descent(point, options.first_tolerance / 2, options.tolerance)
    trial = box.trial(point) or boxes[-1].trial(point)
    if trial is None:
        raise failures[0]
    is_unchecked = trial.is_feasible and not (terms.nonnegative or terms.stop.reached)
    if is_unchecked and with_implied_limits(trial.model, trial.plan) is not trial.model:
        return choose(problem, replace(asked, nonnegative=True), progress, near)
    tried = [x for part in boxes for x in part.trials.values() if x]
    proven = box.is_exhaustive and not terms.stop.reached and all(x.proven for x in tried)
    return Choice(decided(point), trial, terms, sum(x.simulated for x in tried), proven)


def checked_model(problem: Problem) -> Model:
    """At the decisions' present values."""
    model = build_model(problem)
    check_objective(problem, model)
    check_size(model)
    return model


def _by_the_planner(choice: Choice, progress: Progress, brief: bool) -> tuple[Findings, Model]:
    trial, stop = choice.trial, choice.terms.stop
    findings, candidate = find_plan(choice.problem, progress, brief=brief, stop=stop)
    is_worse = candidate.solution.cost > trial.cost + _WORSE * abs(trial.cost)
    if trial.is_feasible and (is_worse or not candidate.converged):
        columns = plan_table(trial.model, trial.plan)
        warm = WarmStart(columns.pop("time"), columns)
        again = find_plan(choice.problem, progress, warm, brief=brief, stop=stop)
        if again[1].solution.rank() < candidate.solution.rank():
            findings, candidate = again
    return findings, replace(candidate.search.model, grid=candidate.search.steps)


def _verified(
    choice: Choice, progress: Progress, brief: bool, first_stream: int
) -> tuple[Choice, Findings]:
    """As `confirmation.py` does for a plan: where a promise is not confirmed, aim lower."""
    settings, stop = choice.terms.settings, choice.terms.stop

    def again(**changes: int | Mapping[str, float]) -> Choice:
        terms = replace(choice.terms, rough=False, **changes)  # type: ignore[arg-type]
        return choose(choice.problem, terms, progress, choice)

    trial = choice.trial
    if trial.is_feasible and overshoots(trial.model, trial.plan, Accuracy(trial.model, settings)):
        choice = choice if stop.reached else again(checks_per_step=finest_parts(trial.model))
    for attempt in range(1, MOST_VERIFICATIONS + 1):
        trial, accuracy = choice.trial, Accuracy(choice.trial.model, settings)
        assessment, findings = verify(
            trial.model, trial.plan, accuracy, attempt=first_stream + attempt - 1, progress=progress
        )
        factors = lower_aims(assessment) if trial.is_feasible else {}
        if not factors or attempt == MOST_VERIFICATIONS or stop.reached:
            break
        aims = dict(choice.terms.risk_factors)
        for _ in range(_MOST_TIGHTENINGS):
            aims = aims | {name: aims.get(name, 1) * x for name, x in factors.items()}
            safer = again(risk_factors=aims)
            if not _is_same(safer.trial, trial):
                break
        # The same plan must not get another try.
        if not safer.trial.is_feasible or _is_same(safer.trial, trial):
            break
        choice = replace(safer, proven=False, candidates=choice.candidates + safer.candidates)

    if not trial.is_feasible and findings.outcome.verdict is not Verdict.KEPT and not stop.reached:
        # The least violation of a quantile is the least risk only at that risk's level.
        risks = {x.limit.name: (x.result().risk, x.limit.risk) for x in assessment.breaches}
        aims = {name: a / b for name, (a, b) in risks.items() if b < a < _HOPELESS}
        if aims:
            lower = _least_risk(choice, aims, progress)
            other = verify(
                lower.trial.model, lower.trial.plan, accuracy, attempt=MOST_VERIFICATIONS
            )
            if _risk_ratio(other[0]) < _risk_ratio(assessment):
                (assessment, findings), trial = other, replace(lower.trial, margins=trial.margins)
                choice = replace(choice, problem=lower.problem, trial=trial)

    label, model, plan = choice.problem.time.label, trial.model, trial.plan
    findings.warnings[:0] = model.warnings
    findings.add(_status(choice, assessment, findings.outcome, accuracy))
    findings.warnings += formula_warnings(findings.outcome.constraints, label)
    if trial.is_feasible:
        findings.warnings += [x.warning(label(x.time)) for x in overshoots(model, plan, accuracy)]
    numerics = Numerics(
        method="global search",
        iterations=choice.candidates,
        verifications=attempt,
        checks_per_step=choice.terms.checks_per_step,
    )
    findings.add(Outcome(numerics=numerics))
    findings.tables["plan"] = plan_table(model, plan)
    if not brief:
        if model.controls and trial.is_feasible:
            idle = resting_plan(model)
            findings.add(Outcome(alternatives=judged(model, {NO_ACTION: idle}, accuracy, 0)))
            table = {"alternative": NO_ACTION} | plan_table(model, idle)
            findings.tables["alternatives"] = stacked([table])
        progress("Simulating the trajectories")
        findings.add(
            trajectories(model, plan, accuracy, label, assessment.statistics, verifying=True)
        )
    return choice, findings


def _least_risk(choice: Choice, aims: dict[str, float], progress: Progress) -> Choice:
    """The closest to risks a little below those reached, which is about the least risk."""
    terms = replace(
        choice.terms, risk_factors={name: _BELOW_REACHED * x for name, x in aims.items()}
    )
    return choose(choice.problem, terms, progress, choice)


def _risk_ratio(assessment: Assessment) -> float:
    return max(x.result().risk / x.limit.risk for x in assessment.breaches)


def _is_same(a: Trial, b: Trial) -> bool:
    return np.array_equal(a.plan, b.plan) and np.array_equal(
        a.model.constant_values, b.model.constant_values
    )


def _status(
    choice: Choice, assessment: Assessment, outcome: Outcome, accuracy: Accuracy
) -> Outcome:
    trial, stop, label = choice.trial, choice.terms.stop, choice.problem.time.label
    if stop.reached:
        return stopped_early(stop, outcome, "choice")
    failing = [name for name, x in outcome.constraints.items() if x.verdict is not Verdict.KEPT]
    if trial.is_feasible or not failing:
        return optimal_unless_doubted(outcome, label, "Raise solver.points, or lower time.step.")
    closest, reached = shortfalls(assessment, failing, slack(accuracy), label)
    levels = list(dict.fromkeys(c.name.variable for c in trial.model.controls if c.levels))
    opening = f"{listed([repr(str(name)) for name in failing])} cannot be met"
    opening += f" with the levels of {listed(levels)}." if levels else "."
    advice = (
        "Add a stronger level, shorten `hold` or `period`"
        if levels
        else "Widen the decisions' bounds"
    )
    return infeasible(outcome, f"{opening} {reached} {advice}, or loosen the limit.", closest)


def _extent(choice: Choice, outcome: Outcome) -> GlobalSearch:
    count, is_optimal = f"{choice.candidates:,}", outcome.status is Status.OPTIMAL
    proven = choice.proven and (is_optimal or outcome.status is Status.INFEASIBLE)
    if not proven:
        message = f"The best of {count} choices tried. It is not proven that none is better."
    elif not is_optimal:
        message = f"Proven: all {count} choices were simulated, and none keeps the limits."
    else:
        message = "Proven best: no other choice is better and keeps the limits"
        if choice.trial.model.chance_constraints:
            message += " at a risk that can be confirmed"
        message += f". {count} were simulated."
    return GlobalSearch(proven, choice.candidates, message)
