"""Simulate on past the end with the controls at rest, and say which limits then break.

A plan pays for nothing that happens after its horizon, so the cheapest one lets go in its last
weeks. The look ahead is as long as the horizon itself, which is the time that the user gave an
epidemic to unfold.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import ChanceConstraint, Constraint, Model
from epiplan.model.horizon import extended, goes_on, with_only
from epiplan.outcomes.constraints import ConstraintResult
from epiplan.outcomes.findings import Findings, stacked
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import LateBreach, Rebound, SkippedRebound
from epiplan.outcomes.verdict import Verdict
from epiplan.problem import Element, Problem, TimeSpan
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.verification.assessment import Track, assess
from epiplan.verification.risk import Breaches

_SAMPLES = 4096  # enough to tell a risk of 6.5% from one of 5%
_STREAM = 103
# A plan that ends on its bound may pass it by this share without that being a rebound.
_SLACK = 0.01


@dataclass(frozen=True, eq=False)
class _Path:
    name: str
    times: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    rebound: LateBreach | None


def rebound(
    problem: Problem, model: Model, plan: np.ndarray, constraints: Mapping[str, ConstraintResult]
) -> Findings:
    """Follow past the end each limit that held, according to the verified `constraints`."""
    span, begin = problem.time, float(model.grid[-1])
    until = begin + span.end - span.start
    every: list[Constraint | ChanceConstraint] = [*model.constraints, *model.chance_constraints]
    followed = [
        replace(limit, during=(begin, until))
        for limit in every
        if goes_on(model, limit)
        and limit.name in constraints
        and constraints[limit.name].verdict is not Verdict.BROKEN
    ]
    if not followed:
        return Findings()
    longer = with_only(extended(model, until, span.step), followed)
    rested = np.vstack([plan, resting_plan(longer)[len(plan) :]])
    accuracy = Accuracy(longer, problem.solver)
    try:
        found = assess(longer, rested, accuracy.rule(), _SAMPLES, accuracy.generator(_STREAM))
    except InputError as error:
        return Findings(outcome=Outcome(rebound=SkippedRebound(str(error), begin, until)))
    slack = max(_SLACK, accuracy.tolerance)
    paths = [_of_track(track, slack) for track in found.tracks]
    paths += map(_of_breaches, found.breaches)
    broken = {path.name: path.rebound for path in paths if path.rebound}
    look = Rebound(begin, until, found.samples, tuple(path.name for path in paths), broken)
    table = stacked(
        [
            {"time": x.times, "constraint": x.name, "value": x.values, "bound": x.bounds}
            for x in paths
        ]
    )
    warnings = [_warning(span, until, broken, bool(problem.controls))] if broken else []
    return Findings(outcome=Outcome(rebound=look), tables={"rebound": table}, warnings=warnings)


def _of_track(track: Track, slack: float) -> _Path:
    over = track.exceeds(slack)
    over &= np.isfinite(track.excess)  # a model need not be defined after its end
    found = None
    if over.any():
        worst = int(np.where(over, track.excess, -np.inf).argmax())
        first, last = (float(track.times[endpoint]) for endpoint in (over.argmax(), worst))
        value, bound = float(track.left[worst]), float(track.right[worst])
        found = LateBreach(first, last, value, bound, is_risk=False)
    return _Path(track.limit.name, track.times, track.left, track.right, found)


def _of_breaches(breaches: Breaches) -> _Path:
    result, allowed = breaches.result(), breaches.limit.risk
    risks, found = breaches.by_time / breaches.count, None
    # A risk that does not rise was already judged, on far more samples.
    over = risks > max(allowed, risks[0])
    if over.any() and result.verdict is Verdict.BROKEN and result.risk_interval[0] > allowed:
        first = float(breaches.times[over.argmax()])
        found = LateBreach(first, result.worst_time, result.risk, allowed, is_risk=True)
    return _Path(breaches.limit.name, breaches.times, risks, np.full(risks.size, allowed), found)


def _warning(
    span: TimeSpan, until: float, broken: Mapping[str, LateBreach], controlled: bool
) -> str:
    name, *others = sorted(broken, key=lambda name: broken[name].first_time)
    first = broken[name]
    if first.is_risk:
        size = (
            f"its risk reaches {percent(first.value)}, against the {percent(first.bound)} allowed,"
        )
    else:
        size = f"it reaches {number(first.value, 4)} against {number(first.bound, 4)}"
    own, *variables = (Element.of(x).variable for x in (name, *others))
    names = [x for x in dict.fromkeys(variables) if x != own]
    also = f" Broken too: {listed([repr(x) for x in names], most=3)}." if names else ""
    at_rest = "with the controls at rest, " if controlled else ""
    return (
        f"Rebound after the end: {at_rest}'{name}' breaks at "
        f"time {span.label(first.first_time)}, and {size} at time {span.label(first.worst_time)}."
        f"{also} To require the limits for that time too, set after = {until - span.end:g} in "
        "[time]. If no plan can keep them so long, move the end later."
    )
