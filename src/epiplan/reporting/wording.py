"""Times, estimates and verdicts in plain words."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict

from epiplan.model import build_model
from epiplan.outcomes.constraints import ConstraintResult, PlainResult
from epiplan.outcomes.fits import Estimate, Today, Tracking
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import BasicReproduction
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Verdict
from epiplan.problem import Problem, TimeSpan


def verdict(result: ConstraintResult) -> str:
    """What follows a limit's name in a sentence."""
    return "holds" if result.verdict is Verdict.KEPT else f"is {result.verdict}"


def sides(result: PlainResult) -> tuple[str, str]:
    """The value and the bound, with enough digits to tell them apart if the limit is broken."""
    value, bound = result.value, result.bound
    apart = (d for d in range(4, 10) if number(value, d) != number(bound, d))
    digits = 4 if result.holds else next(apart, 4)
    return number(value, digits), number(bound, digits)


def tracked_sentences(tracking: Tracking | None) -> list[str]:
    if tracking is None:
        return []
    found = dict(tracking.parameters)
    if tracking.R:
        found["the effective reproduction number"] = tracking.R
    return [f"At the last observation, {name} is {estimate(x)}." for name, x in found.items()]


def estimate(entry: Estimate | BasicReproduction | Today, least_digits: int = 3) -> str:
    """With enough digits to tell its interval's ends apart, or else without the interval."""
    low, high = entry.interval
    if number(low, 6) == number(high, 6):
        return number(entry.value, least_digits)
    digits = next(d for d in range(least_digits, 7) if number(low, d) != number(high, d))
    value, first, last = (number(x, digits) for x in (entry.value, low, high))
    return f"{value} (95% interval {first} to {last})"


def when(span: TimeSpan, time: float) -> str:
    """`24 Mar 2020`, or `day 42` if the problem has no dates."""
    date = span.to_date(time)
    if date is None:
        return f"{span.unit.removesuffix('s')} {time:.6g}"
    timed = isinstance(date, dt.datetime) and span.step * span.unit_length < dt.timedelta(days=1)
    return f"{date.day} {date:%b %Y}" + (f" {date:%H:%M}" if timed else "")


def on(span: TimeSpan, time: float) -> str:
    """`on 24 Mar 2020`, `on day 42` or `at week 2.5`."""
    daily = span.start_date is not None or span.unit.removesuffix("s") == "day"
    return f"{'on' if daily else 'at'} {when(span, time)}"


def rests_of(problem: Problem) -> defaultdict[str, float]:
    """For each column of a plan, the value that means no action."""
    is_given = any(spec.rest is not None for spec in problem.controls.values())
    controls = build_model(problem).controls if is_given else ()
    return defaultdict(float, {control.name: control.rest for control in controls})


def calming(record: Record) -> list[str]:
    """A sentence, if a plan that chattered was replaced by a calm one."""
    found, objective = record._outcome.calming, record.problem.objective
    if not found:
        return []
    change = "lowers the objective" if objective and objective.maximize else "raises the cost"
    price = f"which {change} by {number(found.extra_cost, 2)} ({percent(found.share, 2)})"
    return [
        f"The plan was calmed from {found.reversals_before:,} quick reversals to "
        f"{found.reversals or 'none'}, {price if found.extra_cost else 'at no cost'}."
    ]
