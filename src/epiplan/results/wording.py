"""Numbers, times and plans in plain words."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from epiplan.analysis.verdict import Verdict
from epiplan.problem import TimeSpan
from epiplan.results.record import Record

_MOST_CLAUSES = 5
# As shares of a control's largest value: no change, and a turn and a bend worth telling.
_FLAT, _TURN, _BEND = 0.002, 0.15, 0.3
# A level is held if it lasts this share of the horizon.
_HELD = 0.03


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "undefined"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if 1000 <= abs(rounded) < 1e10:
        return f"{rounded:,.0f}"
    if 1 <= abs(rounded) < 1000:
        return f"{rounded:.15g}"
    mantissa, _, exponent = f"{rounded:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def percent(share: float | None, digits: int = 3) -> str:
    """Never rounded up to certainty."""
    if share is None:
        return "undefined"
    text = number(100 * share, digits)
    return f"over 99.{'9' * max(digits - 2, 1)}%" if text == "100" and share < 1 else f"{text}%"


def verdict(report: Mapping[str, Any]) -> str:
    """What follows a limit's name in a sentence."""
    found = Verdict.of(report)
    return "holds" if found is Verdict.KEPT else f"is {found}"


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


def plan_phrases(record: Record) -> dict[str, str]:
    """For each control, what to do and when: `0 until day 10, then 0.36, falling to 0 by ...`."""
    plan = record._tables.get("plan")
    if plan is None:
        return {}
    times = plan["time"].to_numpy(float)
    return {
        name: course(record.problem.time, times, plan[name].to_numpy(float))
        for name in plan.columns
        if name not in ("time", "date")
    }


def course(span: TimeSpan, times: np.ndarray, values: np.ndarray) -> str:
    """In words, a quantity that holds each of `values` from the matching time."""
    size = float(np.abs(values).max())
    if not math.isfinite(size):
        return "undefined"
    values = np.where(np.abs(values) < _FLAT * size, 0, values)
    if np.ptp(values) <= _FLAT * size:
        return f"{number(float(np.median(values)))} throughout"
    edges = np.append(times, span.end)
    for bend in (_BEND, np.inf):
        clauses = _clauses(span, edges, values, size, bend)
        if len(clauses) <= _MOST_CLAUSES:
            return ", ".join(clauses)
    average = float(np.average(values, weights=np.diff(edges)))
    peak = times[(values >= values.max() - _FLAT * size).argmax()]
    return (
        f"between {number(values.min())} and {number(values.max())}, {number(average)} on "
        f"average, and highest {on(span, peak)}"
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
