"""One strategy, judged in every scenario.

Each scenario is verified as a problem of its own, and each limit is reported from the scenario in
which it stands worst. A limit is confirmed only if it is confirmed in all, so the chance of a false
confirmation does not grow with their number (an intersection-union test).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epiplan.analysis.replay import prepare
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
from epiplan.verification.comparison import judged
from epiplan.verification.verify import verify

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
    return [
        (x.name, x.low, x.high, x.period, x.during, x.max_change, x.rest, x.levels, x.hold)
        for x in model.controls
    ]


def _named(scenario: Scenario, warnings: Sequence[str], known: Sequence[str]) -> list[str]:
    return [f"Scenario '{scenario.name}': {text}" for text in warnings if text not in known]


def followed(scenario: Scenario, model: Model, plan: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return a scenario's model and plan, under the strategy of another model and its plan.

    A plan is shaped (steps, controls). The limits are checked at the times of both models.
    """
    columns = plan_table(model, plan)
    times = columns.pop("time")
    own, plan, _ = prepare(scenario.problem, (times, columns, "plan") if columns else None)
    after = np.searchsorted(own.grid, model.grid).clip(1, own.grid.size - 1)
    apart = np.minimum(own.grid[after] - model.grid, model.grid - own.grid[after - 1])
    grid = np.union1d(own.grid, model.grid[apart > scenario.problem.time.slack])
    return replace(own, grid=grid), plan[np.searchsorted(own.grid, grid[:-1], "right") - 1]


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
    for scenario in others:
        with scenario.blamed():
            own, steps = followed(scenario, model, plan)
            own_accuracy = Accuracy(own, problem.solver)
            # A finer rule that suits the base may be far too large for another set of inputs.
            asked = options | ({} if own.inputs.names == model.inputs.names else {"refinement": 0})
            if not scenario.plan_for:
                asked["samples"] = own_accuracy.side_samples
            told = partial(_tell, progress, scenario.name)
            assessment, verified = verify(own, steps, own_accuracy, progress=told, **asked)
        # Only the measurements are kept, so that memory does not hold every simulator.
        assessments[scenario.name] = replace(assessment, simulators=())
        found[scenario.name] = verified
        known = [*model.warnings, *findings.warnings]
        findings.warnings += _named(scenario, [*own.warnings, *verified.warnings], known)

    outcomes = [found[x.name].outcome for x in problem.planned_for]
    limits = _worst_limits(problem, [x.constraints for x in outcomes])
    worst = {name: str(x.scenario) for name, x in limits.items()}
    each = {
        x.name: ScenarioOutcome(
            found[x.name].outcome.objective,
            found[x.name].outcome.constraints,
            weight=x.weight,
            plan_for=x.plan_for,
            best=x.best,
        )
        for x in problem.worlds
    }
    for name in ("risk", "limits"):
        tables = {k: x.tables[name] for k, x in found.items() if name in x.tables}
        rows = {k: [worst.get(y) == k for y in x["constraint"]] for k, x in tables.items()}
        if parts := [{key: y[rows[k]] for key, y in x.items()} for k, x in tables.items()]:
            findings.tables[name] = stacked(parts)
    findings.add(
        Outcome(
            objective=_objective(problem, [x.objective for x in outcomes]),
            constraints=limits,
            verdict=max((x.verdict or Verdict.KEPT for x in outcomes), key=list(Verdict).index),
            audit=next((x.audit for x in outcomes if x.audit and x.audit.doubt), None),
            scenarios=each,
        )
    )
    tracks = [y for k, x in assessments.items() for y in x.tracks if worst.get(y.limit.name) == k]
    counts = [y for k, x in assessments.items() for y in x.breaches if worst.get(y.limit.name) == k]
    return replace(base, tracks=tuple(tracks), breaches=tuple(counts)), findings


def _tell(progress: Progress, name: str, message: str) -> None:
    progress(f"{message} (scenario '{name}')")


def judged_everywhere(
    problem: Problem, model: Model, plan: np.ndarray, in_base: Alternative | None
) -> Alternative | None:
    """Return a rival's verdict in all the scenarios, given its model, plan and verdict in `base`.

    It has none if some model breaks down under it.
    """
    verdicts = [in_base]
    for scenario in problem.planned_for[1:] if in_base else ():
        try:
            own, steps = followed(scenario, model, plan)
        except InputError:
            return None
        verdicts.append(judged(own, {"": steps}, Accuracy(own, problem.solver), 0).get(""))
    found = [x for x in verdicts if x]
    return combined(problem, found) if len(found) == len(verdicts) else None


def combined(problem: Problem, verdicts: Sequence[Alternative]) -> Alternative:
    """Return one verdict from those in the scenarios that are planned for."""
    if not problem.scenarios:
        return verdicts[0]
    objectives = [x.objective for x in verdicts]
    each = {
        k.name: x for k, x in zip(problem.planned_for, objectives, strict=True) if x is not None
    }
    limits = _worst_limits(problem, [x.constraints for x in verdicts])
    return Alternative(_objective(problem, objectives), limits, each or None)


def _objective(problem: Problem, objectives: Sequence[float | None]) -> float | None:
    return problem.combined([x for x in objectives if x is not None]) if problem.objective else None


def _worst_limits(problem: Problem, reports: Sequence[Mapping[str, Report]]) -> dict[str, Report]:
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
