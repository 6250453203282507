"""This module measures how a strategy fares if the world is a little worse than the problem says.

Each standard stress is a scenario that changes only general keys, so it can be planned for like any
other. Their sizes are a convention, the same for every model, and no estimate of what is likely.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epiplan.analysis.infection import Undefined, find_infection, infecting_flows
from epiplan.analysis.scenarios import followed
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative, StressOutcome
from epiplan.outcomes.record import STRESSED
from epiplan.outcomes.words import Words
from epiplan.policies.controller import controller_of
from epiplan.policies.rule import Series
from epiplan.problem import Problem
from epiplan.problem.plain import plain
from epiplan.problem.scenarios import BASE
from epiplan.problem.time import DAYS_IN
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty import Rule
from epiplan.verification.assessment import assess
from epiplan.verification.verify import slack

# docs/scenarios.md states these sizes. The first three multiply the problem's own values.
_EFFECT = 0.8
_TRANSMISSION = 1.1
_COUNTED = 0.8
_DAYS_SLOWER = 7
_LONGEST = 3650  # Over more days than this, a week is nothing, and it makes the equations stiff.
_MOMENT_SAMPLES = 4096  # They give a mean to under 2% of its spread.
_STREAM = 104  # No other use of the seed has this number.
_REPORTS = "reports "


class Stress(NamedTuple):
    """A Stress has a scenario's name, a condition that follows "if" in a sentence, and a `set`."""

    name: str
    condition: str
    settings: dict[str, Any]


def stress_test(
    asked: Problem, problem: Problem, model: Model, plan: np.ndarray, known: Findings
) -> Findings:
    """Return how a strategy fares under each stress, and stressed.toml.

    `problem`, `model` and `plan` are the strategy as it was verified, and `known` is what has been
    found of it. `asked` is the problem before the search. The stresses change its `base`.
    """
    if not (problem.objective or problem.constraints):
        return Findings()
    base, found = problem.worlds[0].problem, dict[str, StressOutcome]()
    written = plain(asked.sections.get("scenarios", {}))
    weight = asked.scenarios[BASE].weight if asked.scenarios else 1.0
    for name, condition, settings in standard_stresses(base, model, plan):
        verdict: Alternative | None = None
        same = [k for k, x in asked.scenarios.items() if x.settings == settings and not x.file]
        if same and known.outcome.scenarios:
            verdict = known.outcome.scenarios[same[0]]
        else:
            with suppress(InputError):  # The model may break down under it, or not take it.
                stressed = base.set({"scenarios": {name: {"set": settings}}}).worlds[1]
                verdict = _judged(*followed(stressed, model, plan), problem)
                written.setdefault(name, {"set": settings, "weight": weight})
        if verdict:
            found[name] = StressOutcome(verdict.objective, verdict.constraints, condition=condition)
    if not found:
        return Findings()
    policy = known.outcome.policy and replace(
        known.outcome.policy,
        if_reports={
            x.condition.removeprefix(_REPORTS): Alternative(x.objective, x.constraints)
            for x in found.values()
            if x.condition.startswith(_REPORTS)
        },
    )
    files = asked.set({"scenarios": written}).export(STRESSED)
    return Findings(outcome=Outcome(stress=found, policy=policy), files=files)


def standard_stresses(problem: Problem, model: Model, plan: np.ndarray) -> Iterator[Stress]:
    """Yield the stresses that apply to a problem without scenarios, under this model and plan."""
    time, words, controls = problem.time, Words(problem), problem.controls
    if problem.policy or problem.feedback or (plan != resting_plan(model)).any():
        weaker = {f"controls.{k}.effect": _neat(_EFFECT * x.effect) for k, x in controls.items()}
        yield Stress("weaker measures", f"measures are {percent(1 - _EFFECT)} weaker", weaker)
        days = DAYS_IN.get(words.time_unit.lower(), np.inf)
        if (time.end - time.start) * days <= _LONGEST:
            week = _DAYS_SLOWER / days
            slower = {f"controls.{k}.delay": _neat(x.delay + week) for k, x in controls.items()}
            yield Stress("slower measures", "measures take a week longer to act", slower)
    factors = problem.dynamics.factors or {}
    if higher := {
        f"dynamics.factors.{name}": _neat(_TRANSMISSION * factors.get(name, 1))
        for name in _transmitting(problem)
    }:
        condition = f"transmission is {percent(_TRANSMISSION - 1)} higher"
        yield Stress("faster spread", condition, higher)
    steered = controller_of(model).controls if model.policy else ()
    if any(read.series is not Series.LEVELS for x in steered for read in x.rule.reads):
        # A shorter delay may change nothing, because a rule acts only as each period begins.
        signals, periods = problem.signals, [np.diff([*x.times, x.until])[0] for x in steered]
        lag = float(max(min(periods), *(x.every for x in signals.values())))
        # A signal that was made from a series of data must first be written out.
        made = signals.keys() - problem.sections.get("signals", {}).keys()
        tables = {f"signals.{k}": signals[k].written(time) for k in sorted(made)}
        later = tables | {f"signals.{k}.delay": _neat(x.delay + lag) for k, x in signals.items()}
        yield Stress("later reports", f"{_REPORTS}come {words.length(_neat(lag))} later", later)
        fewer = tables | {
            f"signals.{k}.share": _neat(_COUNTED * x.share) for k, x in signals.items()
        }
        yield Stress("fewer reports", f"{_REPORTS}count {percent(1 - _COUNTED)} fewer", fewer)


def _neat(value: float) -> float:
    """Round a value to six digits, so that stressed.toml is easy to read."""
    return float(f"{value:.6g}")


def _transmitting(problem: Problem) -> list[str]:
    """Return the flows that are new infections or, in equations, a parameter that scales those."""
    try:
        infection = find_infection(build_model(problem))
    except Undefined:
        return []
    structure, infected = infection.structure, infection.infected
    if structure.explained[infected].all():
        return list(dict.fromkeys(x.name.variable for x in infecting_flows(structure, infected)))
    rates = structure.rates[structure.members(infected).tolist()]

    def at_start(x: ca.SX) -> np.ndarray:
        return structure.evaluate(ca.substitute(x, structure.symbols, ca.SX(structure.point)))

    new = at_start(infection.new)
    for name, x in structure.model.parameters.items():
        if x.is_symbolic() and np.allclose(at_start(ca.jacobian(rates, x) * x), new, atol=0):
            return [name]
    return []


def _judged(model: Model, plan: np.ndarray, problem: Problem) -> Alternative:
    """Judge a strategy in one stressed model, on fewer samples than verified it."""
    accuracy = Accuracy(model, problem.solver)
    rule = accuracy.rule()
    if accuracy.samples_moments and rule.size > _MOMENT_SAMPLES:
        weights = np.full(_MOMENT_SAMPLES, 1 / _MOMENT_SAMPLES)
        rule = Rule(rule.nodes[:, :_MOMENT_SAMPLES], weights, "a sample")
    found = assess(model, plan, rule, accuracy.side_samples, accuracy.generator(_STREAM))
    return found.alternative(slack(accuracy))
