"""This module simulates past the end with the controls at rest, and says which limits break.

A plan pays for nothing that happens after its horizon, so the cheapest one lets go in its last
weeks. The look ahead is as long as the horizon itself, which is the time that the user gave an
epidemic to unfold.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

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

_SAMPLES = 4096  # This is enough to tell a risk of 6.5% from one of 5%.
_STREAM = 103  # No other use of the seed has this number.
# A plan that ends on its bound may pass it by this share without that being a rebound.
_SLACK = 0.01
_COLUMNS = ("time", "constraint", "value", "bound")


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
    slack, late, rows = max(_SLACK, accuracy.tolerance), {}, list[tuple[object, ...]]()
    for track in found.tracks:
        late[track.limit.name] = _late_excess(track, slack)
        rows.append((track.times, track.limit.name, track.left, track.right))
    for x in found.breaches:
        late[x.limit.name] = _late_risk(x)
        rows.append((x.times, x.limit.name, x.by_time / x.count, x.limit.risk))
    broken = {name: breach for name, breach in late.items() if breach}
    look = Rebound(begin, until, found.samples, tuple(late), broken)
    table = stacked([dict(zip(_COLUMNS, row, strict=True)) for row in rows])
    warnings = [_warning(span, until, broken, bool(problem.controls))] if broken else []
    return Findings(outcome=Outcome(rebound=look), tables={"rebound": table}, warnings=warnings)


def _late_excess(track: Track, slack: float) -> LateBreach | None:
    """Return when and how far a plain limit breaks after the end, if it does."""
    over = track.exceeds(slack) & np.isfinite(track.excess)  # A model may be undefined there.
    if not over.any():
        return None
    worst = int(np.where(over, track.excess, -np.inf).argmax())
    first, highest = track.times[[over.argmax(), worst]].tolist()
    return LateBreach(first, highest, float(track.left[worst]), float(track.right[worst]), False)


def _late_risk(breaches: Breaches) -> LateBreach | None:
    """Return when and how far a chance limit breaks after the end, if it does."""
    result, allowed = breaches.result(), breaches.limit.risk
    risks = breaches.by_time / breaches.count
    # A risk that does not rise was already judged, on far more samples.
    over = risks > max(allowed, risks[0])
    if not (over.any() and result.verdict is Verdict.BROKEN and result.risk_interval[0] > allowed):
        return None
    first = float(breaches.times[over.argmax()])
    return LateBreach(first, result.worst_time, result.risk, allowed, is_risk=True)


def _warning(
    span: TimeSpan, until: float, broken: Mapping[str, LateBreach], controlled: bool
) -> str:
    """Return the warning that describes the first limit to break, and names the others."""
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
