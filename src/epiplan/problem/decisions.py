"""The [decisions] section: single numbers that `optimize` chooses."""

from __future__ import annotations

import math
from dataclasses import dataclass

from epiplan.problem.entry import Entry
from epiplan.problem.time import TimeSpan, as_moment, read_origin


@dataclass(frozen=True)
class DecisionSpec:
    """One that is written as a bare number is settled: its bounds are that number."""

    low: float
    high: float
    integer: bool = False
    value: float | None = None  # what `simulate` uses; `optimize` chooses anew
    is_date: bool = False  # its bounds were written as dates

    @property
    def is_open(self) -> bool:
        return self.low < self.high

    @property
    def current(self) -> float:
        """What the model is built with: the value, or else the middle of the range."""
        middle = (self.low + self.high) / 2
        if self.value is not None:
            return self.value
        return float(math.ceil(middle)) if self.integer else middle

    @property
    def chosen(self) -> int | float:
        """`current`, as it is written."""
        return int(self.current) if self.integer else self.current


def read_decisions(root: Entry) -> dict[str, DecisionSpec]:
    entries = root["decisions"].named()
    span = read_origin(root["time"]) if entries else TimeSpan(0, 0)
    return {name: _read(entry, span) for name, entry in entries.items()}


def _read(entry: Entry, span: TimeSpan) -> DecisionSpec:
    def number(part: Entry) -> float:
        return span.read(part) if as_moment(part.value) else part.number()

    if not isinstance(entry.value, dict):
        value = number(entry)
        return DecisionSpec(value, value, False, value, as_moment(entry.value) is not None)
    entry.table("min", "max", "integer", "value")
    for key in ("min", "max"):
        if not entry[key].given:
            raise entry[key].expected("both bounds, as in { min = 0, max = 100 }")
    low, high, integer = number(entry["min"]), number(entry["max"]), entry["integer"].flag()
    if low > high:
        raise entry.error(f"the min, {low:g}, is above the max, {high:g}")
    if integer:
        if math.ceil(low) > high:
            raise entry.error(f"no whole number lies from {low:g} to {high:g}; widen the bounds")
        low, high = float(math.ceil(low)), float(math.floor(high))
    given = number(entry["value"]) if entry["value"].given else None
    is_date = as_moment(entry["min"].value) is not None
    return DecisionSpec(
        low, high, integer, low if given is None and low == high else given, is_date
    )
