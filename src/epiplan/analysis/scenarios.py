"""This module judges one strategy in every scenario.

Each scenario is verified as a problem of its own, and each limit is reported from the scenario in
which it stands worst. A limit is confirmed only if it is confirmed in all, so the chance of a false
confirmation does not grow with their number (an intersection-union test).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from epiplan.analysis.replay import Course, with_times
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.outcomes.constraints import Risk, Sides
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent, stacked
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative, ScenarioOutcome
from epiplan.outcomes.verdict import Verdict
from epiplan.problem import Problem, Scenario
from epiplan.problem.scenarios import other
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.assessment import Assessment
from epiplan.verification.verify import judge_rival, verify

Report = TypeVar("Report", bound=Sides | Risk)


def check_scenarios(problem: Problem) -> list[str]:
    """Refuse a faulty scenario now, so that no long search is wasted. Return their warnings."""
    if not problem.scenarios:
        return []
    base, *others = (build_model(x.problem) for x in problem.worlds)
    warnings = []
    for scenario, model in zip(problem.worlds[1:], others, strict=True):
        if _choices(model) != _choices(base):
            raise problem.scenarios[scenario.name].error(other("controls"))
        warnings += _named(scenario, model.warnings, base.warnings)
    return warnings


def _choices(model: Model) -> list[tuple[object, ...]]:
    """Return what the controls allow, which must be the same in every scenario."""
    return [
        (x.name, x.low, x.high, x.period, x.during, x.max_change, x.rest, x.levels, x.hold)
        for x in model.controls
    ]


def _named(scenario: Scenario, warnings: Sequence[str], known: Sequence[str]) -> list[str]:
    """Return the warnings that are not yet known, each with the scenario's name."""
    return [f"Scenario '{scenario.name}': {text}" for text in warnings if text not in known]


def followed(scenario: Scenario, model: Model, plan: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return a scenario's model and plan, under the strategy of another model and its plan.

    A plan is shaped (steps, controls). The limits are checked at the times of both models.
    """
    return with_times(*Course.of(scenario.problem, plan_table(model, plan)).prepared(), model.grid)


def verify_everywhere(
    problem: Problem,
    model: Model,
    plan: np.ndarray,
    accuracy: Accuracy,
    *,
    progress: Progress = silent,
    **options: Any,
) -> tuple[Assessment, Findings]:
    """Verify a strategy as `verify` does, in each of the problem's scenarios.

    `model` and `plan` are those of `base`. So is the assessment, except that it holds each limit's
    measurements from its worst scenario.
    """
    base, findings = verify(model, plan, accuracy, progress=progress, **options)
    if not problem.scenarios:
        return base, findings
    first, *others = problem.worlds
    assessments, found = {first.name: base}, {first.name: findings}

    def tell(message: str) -> None:
        progress(f"{message} (scenario '{scenario.name}')")

    for scenario in others:
        with scenario.blamed():
            own, steps = followed(scenario, model, plan)
            own_accuracy = Accuracy(own, problem.solver)
            # A finer rule that suits the base may be far too large for another set of inputs.
            asked = options | ({} if own.inputs.names == model.inputs.names else {"refinement": 0})
            if not scenario.plan_for:
                asked["samples"] = own_accuracy.side_samples
            assessment, verified = verify(own, steps, own_accuracy, progress=tell, **asked)
        # Only the measurements are kept, so that memory does not hold every simulator.
        assessments[scenario.name] = replace(assessment, simulators=())
        found[scenario.name] = verified
        known = [*model.warnings, *findings.warnings]
        findings.warnings += _named(scenario, [*own.warnings, *verified.warnings], known)

    outcome = _joint_outcome(problem, [x.outcome for x in found.values()])
    worst = {name: x.scenario for name, x in outcome.constraints.items()}
    for name in ("risk", "limits"):
        tables = {k: x.tables[name] for k, x in found.items() if name in x.tables}
        rows = {k: [worst.get(y) == k for y in x["constraint"]] for k, x in tables.items()}
        if parts := [{key: y[rows[k]] for key, y in x.items()} for k, x in tables.items()]:
            findings.tables[name] = stacked(parts)
    findings.add(outcome)
    tracks = [y for k, x in assessments.items() for y in x.tracks if worst.get(y.limit.name) == k]
    counts = [y for k, x in assessments.items() for y in x.breaches if worst.get(y.limit.name) == k]
    return replace(base, tracks=tuple(tracks), breaches=tuple(counts)), findings


def _joint_outcome(problem: Problem, outcomes: Sequence[Outcome]) -> Outcome:
    """Return the outcome over all the scenarios, given that of each in the problem's order."""
    pairs = list(zip(problem.worlds, outcomes, strict=True))
    planned = [outcome for scenario, outcome in pairs if scenario.plan_for]
    return Outcome(
        objective=_objective(problem, [x.objective for x in planned]),
        constraints=_worst_limits(problem, [x.constraints for x in planned]),
        verdict=max((x.verdict or Verdict.KEPT for x in planned), key=list(Verdict).index),
        audit=next((x.audit for x in planned if x.audit and x.audit.doubt), None),
        scenarios={
            x.name: ScenarioOutcome(
                own.objective, own.constraints, weight=x.weight, plan_for=x.plan_for, best=x.best
            )
            for x, own in pairs
        },
    )


def judged_in_each(
    problem: Problem,
    model: Model,
    plan: np.ndarray,
    judge: Callable[[Model, np.ndarray], Alternative],
) -> Alternative:
    """Return one verdict from those that `judge` gives in the scenarios that are planned for.

    `model` and `plan` are those of `base`.
    """
    verdicts = [judge(model, plan)]
    if not problem.scenarios:
        return verdicts[0]
    for scenario in problem.planned_for[1:]:
        with scenario.blamed():
            verdicts.append(judge(*followed(scenario, model, plan)))
    objectives = {k.name: x.objective for k, x in zip(problem.planned_for, verdicts, strict=True)}
    return Alternative(
        _objective(problem, list(objectives.values())),
        _worst_limits(problem, [x.constraints for x in verdicts]),
        {name: x for name, x in objectives.items() if x is not None} or None,
    )


def rival_verdict(
    problem: Problem, model: Model, plan: np.ndarray, refinement: int
) -> Alternative | None:
    """Return a rival plan's verdict in all the scenarios, or None if a model breaks down under it.

    `refinement` numbers the cubature rule for `base`, whose model and plan are given.
    """

    def judge(own: Model, steps: np.ndarray) -> Alternative:
        accuracy = Accuracy(own, problem.solver)
        return judge_rival(own, steps, accuracy, refinement if own is model else 0)

    try:
        return judged_in_each(problem, model, plan, judge)
    except InputError:
        return None


def _objective(problem: Problem, objectives: Sequence[float | None]) -> float | None:
    """Return the objective by `over`, given its value in each scenario that is planned for."""
    return problem.combined([x for x in objectives if x is not None]) if problem.objective else None


def _worst_limits(problem: Problem, reports: Sequence[Mapping[str, Report]]) -> dict[str, Report]:
    """Return each limit's report from the scenario in which it stands worst."""
    found: dict[str, list[Report]] = {}
    for scenario, own in zip(problem.planned_for, reports, strict=True):
        for name, report in own.items():
            found.setdefault(name, []).append(replace(report, scenario=scenario.name))
    return {name: max(each, key=severity) for name, each in found.items()}


def severity(report: Sides | Risk) -> tuple[int, float]:
    """Return a key that is larger where one and the same limit stands worse."""
    rank = list(Verdict).index(report.verdict)
    if isinstance(report, Risk):
        return rank, report.risk
    gap = float(np.nan_to_num(abs(report.value - report.bound), nan=np.inf))
    return rank, (-gap if report.holds else gap) / (abs(report.bound) or 1)
