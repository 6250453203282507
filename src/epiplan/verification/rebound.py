"""Simulate on past the end with the controls at rest, and say which limits then break.

A plan pays for nothing that happens after its horizon, so the cheapest one lets go in its last
weeks. The look ahead is as long as the horizon itself, which is the time that the user gave an
epidemic to unfold.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import ChanceConstraint, Constraint, Model
from epiplan.model.horizon import extended, goes_on, with_only
from epiplan.outcomes.findings import Findings, stacked
from epiplan.problem import Element, Problem, TimeSpan
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.verification.assessment import Track, assess
from epiplan.verification.risk import Breaches

# Enough to tell a risk of 6.5% from one of 5%.
_SAMPLES, _STREAM = 4096, 103
# A plan that ends on its bound may pass it by this share without that being a rebound.
_SLACK = 0.01


@dataclass(frozen=True)
class Rebound:
    """How a limit breaks. For a chance limit, the value is the risk and the bound that allowed."""

    first_time: float
    worst_time: float
    value: float
    bound: float
    is_risk: bool


@dataclass(frozen=True, eq=False)
class _Course:
    name: str
    times: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    rebound: Rebound | None


def rebound(
    problem: Problem, model: Model, plan: np.ndarray, constraints: Mapping[str, Mapping[str, Any]]
) -> Findings:
    """`constraints` are the verified reports. Only the limits that held are followed."""
    span, begin = problem.time, float(model.grid[-1])
    until = begin + span.end - span.start
    every: list[Constraint | ChanceConstraint] = [*model.constraints, *model.chance_constraints]
    followed = [
        replace(limit, during=(begin, until))
        for limit in every
        if goes_on(model, limit) and constraints.get(limit.name, {}).get("holds")
    ]
    if not followed:
        return Findings()
    longer = with_only(extended(model, until, span.step), followed)
    rested = np.vstack([plan, resting_plan(longer)[len(plan) :]])
    accuracy, summary = Accuracy(longer, problem.solver), {"from": begin, "until": until}
    try:
        found = assess(longer, rested, accuracy.rule(), _SAMPLES, accuracy.generator(_STREAM))
    except InputError as error:
        return Findings({"rebound": summary | {"skipped": str(error)}})
    slack = max(_SLACK, accuracy.tolerance)
    courses = [_of_track(track, slack) for track in found.tracks]
    courses += map(_of_breaches, found.breaches)
    broken = {course.name: course.rebound for course in courses if course.rebound}
    reports = {
        "samples": found.samples,
        "checked": [course.name for course in courses],
        "broken": {name: asdict(record) for name, record in broken.items()},
    }
    table = stacked(
        [
            {"time": x.times, "constraint": x.name, "value": x.values, "bound": x.bounds}
            for x in courses
        ]
    )
    warnings = [_warning(span, until, broken, bool(problem.controls))] if broken else []
    return Findings({"rebound": summary | reports}, {"rebound": table}, warnings)


def _of_track(track: Track, slack: float) -> _Course:
    over = track.excess > slack * track.size + 3 * track.noise
    over &= np.isfinite(track.excess)  # a model need not be defined after its end
    found = None
    if over.any():
        worst = int(np.where(over, track.excess, -np.inf).argmax())
        first, last = (float(track.times[endpoint]) for endpoint in (over.argmax(), worst))
        value, bound = float(track.left[worst]), float(track.right[worst])
        found = Rebound(first, last, value, bound, is_risk=False)
    return _Course(track.limit.name, track.times, track.left, track.right, found)


def _of_breaches(breaches: Breaches) -> _Course:
    report, allowed = breaches.report(), breaches.limit.risk
    risks, found = breaches.by_time / breaches.count, None
    # A risk that does not rise was already judged, on far more samples.
    over = risks > max(allowed, risks[0])
    if over.any() and not report["holds"] and report["risk_interval"][0] > allowed:
        first = float(breaches.times[over.argmax()])
        found = Rebound(first, report["worst_time"], report["risk"], allowed, is_risk=True)
    return _Course(breaches.limit.name, breaches.times, risks, np.full(risks.size, allowed), found)


def _warning(span: TimeSpan, until: float, broken: Mapping[str, Rebound], controlled: bool) -> str:
    name, *others = sorted(broken, key=lambda name: broken[name].first_time)
    first = broken[name]
    if first.is_risk:
        share = f"{100 * first.value:.3g}%" if first.value < 0.999 else "nearly 100%"
        size = f"its risk reaches {share}, against the {100 * first.bound:.3g}% allowed,"
    else:
        size = f"it reaches {_number(first.value)} against {_number(first.bound)}"
    own, *variables = (Element.of(x).variable for x in (name, *others))
    names = [x for x in dict.fromkeys(variables) if x != own]
    also = f" Broken too: {listed([repr(x) for x in names], most=3)}." if names else ""
    return (
        f"Rebound after the end: {'with the controls at rest, ' * controlled}'{name}' breaks at "
        f"time {span.label(first.first_time)}, and {size} at time {span.label(first.worst_time)}."
        f"{also} To require the limits for that time too, set after = {until - span.end:g} in "
        "[time]. If no plan can keep them so long, move the end later."
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
