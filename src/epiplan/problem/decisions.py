"""This module reads [time] and [decisions] together, because the end may be a decision."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import replace
from typing import Any, Self

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry, as_moment
from epiplan.problem.kinds import FLAG, NUMBER_OR_DATE, POSITIVE, TEXT, TIME
from epiplan.problem.schema import Keys, Kind, bounded, choice, key, table, unchecked
from epiplan.problem.time import DAYS_IN, MAX_GRID_POINTS, TimeSpan
from epiplan.spelling import suggestion

_BOUNDS = "both bounds, as in { min = 0, max = 100 }"


class DecisionSpec(Keys):
    """A decision is one number that `optimize` chooses. A bare number is both its bounds."""

    low: float = key(NUMBER_OR_DATE, "The lowest value.", name="min", needed=_BOUNDS)
    high: float = key(NUMBER_OR_DATE, "The highest value.", name="max", needed=_BOUNDS)
    integer: bool = key(FLAG, "Only whole numbers are allowed.", False)
    value: float | None = key(
        NUMBER_OR_DATE, "What `simulate` and `fit` use. `optimize` chooses anew."
    )
    is_date: bool = False  # If so, its bounds were written as dates.

    @property
    def is_open(self) -> bool:
        """Return whether there is anything to choose."""
        return self.low < self.high

    @property
    def current(self) -> float:
        """Return the number that the model uses: the value, or else the middle of the range."""
        if self.value is not None:
            return self.value
        middle = (self.low + self.high) / 2
        return float(math.ceil(middle)) if self.integer else middle

    @property
    def chosen(self) -> int | float:
        """Return the current value, as an integer if the decision is a whole number."""
        return int(self.current) if self.integer else self.current

    def checked(self, context: Context) -> Self:
        """Narrow the bounds of a whole number, and settle a decision whose bounds meet."""
        low, high = self.low, self.high
        if low > high:
            raise self.error(f"the min, {low:g}, is above the max, {high:g}")
        if self.integer:
            if math.ceil(low) > high:
                raise self.error(f"no whole number lies from {low:g} to {high:g}; widen the bounds")
            low, high = float(math.ceil(low)), float(math.floor(high))
        value = low if self.value is None and low == high else self.value
        is_date = as_moment(self.entry["min"].value) is not None
        return replace(self, low=low, high=high, value=value, is_date=is_date)


def _read_decision(entry: Entry, context: Context) -> DecisionSpec:
    if isinstance(entry.value, dict):
        return DecisionSpec.read(entry, context)
    value, is_date = NUMBER_OR_DATE.read(entry, context), as_moment(entry.value) is not None
    return DecisionSpec(entry=entry, low=value, high=value, value=value, is_date=is_date)


class TimeKeys(Keys):
    """These are the keys of the [time] section. A problem keeps them as a `TimeSpan`."""

    start: Any = key(unchecked("time", TIME), "The first time: a number or a date.", 0)
    end: Any = key(
        unchecked("time", TIME),
        "The last time, in the same form. It may name a [decision](problem-file.md#decisions).",
        needed="the last time, as in [time] end = 180",
    )
    step: float = key(
        POSITIVE, "The spacing of outputs and constraints. It is not the integrator's step.", 1.0
    )
    unit: str = key(
        TEXT, "With dates: `hour`, `day`, `week`, `month` (30.4375 days) or `year` (365.25).", "day"
    )
    after: float = key(
        bounded("a length of time, 0 or more, as in after = 60"),
        "How long past `end` the limits must hold too.",
        0.0,
    )
    origin: Any = key(
        unchecked("time", TIME),
        "When the problem first began, if before `start`. With dates it is time 0. `fitted.toml` "
        "sets it.",
    )
    begin: str = key(
        choice("given", "equilibrium"),
        "Each epidemic starts from `[compartments]` as given, or [where it settles]"
        "(outcomes.md#starting-from-an-endemic-level) from there with the controls at rest.",
        "given",
    )


def _read_time(entry: Entry, context: Context) -> TimeSpan:
    """Read [time]. The origin fixes the calendar, with which the start and the end are read."""
    keys = TimeKeys.read(entry, context)
    settles = keys.begin == "equilibrium"
    span = TimeSpan(0.0, 0.0, keys.step, keys.unit, after=keys.after, at_equilibrium=settles)
    origin = entry["origin"] if entry["origin"].given else entry["start"]
    if (first := as_moment(origin.value)) is None:
        span = replace(span, start=origin.number() if origin.given else 0.0)
    elif span.plain_unit in DAYS_IN:
        span = replace(span, start_date=first.date() if first.time() == dt.time() else first)
    else:
        raise entry["unit"].expected(f"one of {', '.join(DAYS_IN)}, since there are dates")
    if entry["origin"].given:
        if (start := span.read(entry["start"])) < span.start:
            raise origin.expected("a time no later than time.start")
        span = replace(span, start=start, elapsed=start - span.start)
    context.sections["time"] = span  # This is enough to read a decision's dates.
    span = replace(span, end=_end(entry, context))
    if span.end <= span.start:
        raise entry["end"].error(f"the end must come after the start, {span.label(span.start)}")
    if (steps := (span.last - span.start) / span.step) > MAX_GRID_POINTS:
        raise entry.error(
            f"the grid would have {steps:.3g} steps and the limit is "
            f"{MAX_GRID_POINTS:,}. Raise `step`: it spaces the outputs, and does not set accuracy."
        )
    return span


def _end(entry: Entry, context: Context) -> float:
    """Return the last time. If `end` names a decision, that is the decision's current value."""
    end, decisions = entry["end"], context.root["decisions"].named()
    if isinstance(end.value, str) and end.value.strip() in decisions:
        return _read_decision(decisions[end.value.strip()], context).current
    if decisions and isinstance(end.value, str) and end.value[:1].isalpha():
        raise end.error(f"{end.value!r} is not a decision. {suggestion(end.value, decisions)}")
    if (context.time.start_date is None) != (as_moment(end.value) is None):
        raise entry.error("give start and end both as dates, or both as numbers")
    return NUMBER_OR_DATE.read(end, context)


DECISION = Kind("table", _read_decision, {"anyOf": [NUMBER_OR_DATE, DecisionSpec]})
HORIZON = table(TimeKeys).read_by(_read_time)
