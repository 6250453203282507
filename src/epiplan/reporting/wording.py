"""Times and plans in plain words."""

from __future__ import annotations

import datetime as dt
import math
from collections import defaultdict
from itertools import groupby, pairwise

import numpy as np

from epiplan.expressions import listed
from epiplan.model import build_model
from epiplan.outcomes.constraints import ConstraintResult, PlainResult
from epiplan.outcomes.fits import Estimate, Today, Tracking
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import BasicReproduction
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Verdict
from epiplan.problem import Problem, TimeSpan

_MOST_CLAUSES, _MOST_STRETCHES = 5, 8
# As shares of a control's largest move from rest: no change, and a turn and a bend worth telling.
_FLAT, _TURN, _BEND = 0.002, 0.15, 0.3
# A level is held if it lasts this share of the horizon.
_HELD = 0.03
# That move counts as at least this share of the rest, as three digits do not show finer ones.
_LEAST_MOVE = 0.25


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


def plan_phrases(record: Record) -> dict[str, str]:
    """For each control, what to do and when: `0 until day 10, then 0.36, falling to 0 by ...`."""
    plan = record._tables.get("plan")
    if plan is None:
        return {}
    times, rests = plan["time"].to_numpy(float), rests_of(record.problem)
    return {
        name: course(record.problem.time, times, plan[name].to_numpy(float), rests[name])
        for name in plan.columns
        if name not in ("time", "date")
    }


def course(span: TimeSpan, times: np.ndarray, values: np.ndarray, rest: float = 0.0) -> str:
    """In words, a quantity that holds each of `values` from the matching time."""
    size = max(float(np.abs(values - rest).max()), _LEAST_MOVE * abs(rest))
    if not math.isfinite(size):
        return "undefined"
    values = np.where(np.abs(values - rest) < _FLAT * size, rest, values)
    if np.ptp(values) <= _FLAT * size:
        return f"{number(float(np.median(values)))} throughout"
    edges = np.append(times, span.end)
    # An on/off plan is told by the stretches in which it is on, as long as those are few.
    switches = np.flatnonzero(np.diff(values, prepend=rest, append=rest))
    is_on_off = np.unique(values[values != rest]).size == 1
    if is_on_off and _MOST_CLAUSES <= switches.size <= 2 * _MOST_STRETCHES:
        spells = [f"{when(span, a)} to {when(span, b)}" for a, b in edges[switches].reshape(-1, 2)]
        return f"{number(values[switches[0]])} from {listed(spells)}; otherwise {number(rest)}"
    for bend in (_BEND, np.inf):
        clauses = _clauses(span, edges, values, size, bend)
        if len(clauses) <= _MOST_CLAUSES:
            return ", ".join(clauses)
    average = float(np.average(values, weights=np.diff(edges)))
    is_lowered = rest - values.min() > values.max() - rest
    action = -values if is_lowered else values
    peak = times[(action >= action.max() - _FLAT * size).argmax()]
    return (
        f"between {number(values.min())} and {number(values.max())}, {number(average)} on "
        f"average, and {'lowest' if is_lowered else 'highest'} {on(span, peak)}"
    )


def _clauses(
    span: TimeSpan, edges: np.ndarray, values: np.ndarray, size: float, bend: float
) -> list[str]:
    clauses: list[str] = []
    for first, last, held in _stretches(edges, values, size):
        then = "then " if clauses else ""
        if held:
            until = f"until {when(span, edges[last])}" if last < values.size else "to the end"
            clauses.append(f"{then}{number(float(np.median(values[first:last])))} {until}")
            continue
        # A slope that runs into the next level is told as reaching it.
        if last < values.size:
            drop, slope = abs(values[last] - values[last - 1]), np.abs(np.diff(values[first:last]))
            last += bool(drop < _TURN * size or drop <= slope.max())
        path, moments, verb = values[first:last], edges[first:last], ""
        if not clauses or abs(path[0] - values[first - 1]) >= _TURN * size:
            clauses.append(f"then {number(path[0])}" if clauses else f"{number(path[0])} at first")
            then = ""
        for a, b in pairwise(_bends(moments, path, _turns(path, _TURN * size), bend * size)):
            before, verb = verb, "rising" if path[b] > path[a] else "falling"
            # A level that lasts a whole period is reached when the period starts.
            reached = a + int((np.abs(path[a : b + 1] - path[b]) <= 0.1 * _FLAT * size).argmax())
            late = edges[-1] - moments[reached] <= _HELD * (edges[-1] - edges[0])
            by = (
                "the end" if late and first + b == values.size - 1 else when(span, moments[reached])
            )
            clauses.append(
                f"{then}{'and' if verb == before else verb} to {number(path[b])} by {by}"
            )
            then = ""
    return clauses


def _bends(moments: np.ndarray, path: np.ndarray, turns: list[int], least: float) -> list[int]:
    """The turns, and a point between two wherever a straight line would miss by `least`."""
    points = set(turns)
    for a, b in pairwise(turns):
        misses = np.abs(path - np.interp(moments, moments[[a, b]], path[[a, b]]))[a : b + 1]
        points |= {a + int(misses.argmax())} if misses.max() > least else set()
    return sorted(points)


def _stretches(edges: np.ndarray, values: np.ndarray, size: float) -> list[tuple[int, int, bool]]:
    """The first and past-the-last index of each stretch, and whether it holds one level."""
    starts = [0]
    for index in range(1, values.size):
        if abs(values[index] - values[starts[-1]]) > _FLAT * size:
            starts.append(index)
    runs = list(pairwise([*starts, values.size]))
    if len(runs) <= _MOST_CLAUSES:
        return [(first, last, True) for first, last in runs]
    durations = np.diff(edges[[*starts, values.size]])
    shortest = max(_HELD * (edges[-1] - edges[0]), 1.5 * durations.min())

    def is_held(run: tuple[int, int]) -> bool:
        level, duration = values[run[0] : run[1]], edges[run[1]] - edges[run[0]]
        at_extreme = min(level.min() - values.min(), values.max() - level.max()) <= _FLAT * size
        # The top of a smooth curve is nearly flat too, but only nearly.
        steady = np.median(np.abs(level - np.median(level))) < 0.05 * _FLAT * size
        return bool(steady and duration >= shortest * (1 if at_extreme else 3))

    stretches = []
    for held, members in groupby(runs, is_held):
        group = list(members)
        if held or len(group) == 1:
            stretches += [(first, last, True) for first, last in group]
        else:
            stretches.append((group[0][0], group[-1][1], False))
    return stretches


def _turns(path: np.ndarray, prominence: float) -> list[int]:
    """Both ends, and the highs and lows between that stand out by `prominence`."""
    turns, direction, extreme = [0], 0.0, 0
    for index, value in enumerate(path):
        move = value - path[extreme]
        if direction * move > 0:
            extreme = index
        elif abs(move) >= prominence:
            turns += [extreme] if direction else []
            direction, extreme = np.sign(move), index
    return [*turns, path.size - 1]
