"""This module reads [past], which says what happened before time.start and still matters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import DRAWN
from epiplan.problem.schema import (
    NUMBER,
    NUMBERS,
    TIME,
    Keys,
    by_name,
    key,
    list_of,
    simple,
    table,
    unchecked,
)

# A number, or the name of the column of [draws] that gives it.
Amount = float | str


def pending_column(signal: str, period: int) -> str:
    """Return the column of [draws] for a signal's true value in a period, counted from 1."""
    return f"{signal} in period {period}"


def _amount(entry: Entry, column: str) -> Amount:
    return column if entry.value == DRAWN else entry.number()


_AMOUNT = {"anyOf": [NUMBER, {"const": DRAWN}]}


@dataclass(frozen=True, kw_only=True, eq=False)
class PastLevels(Keys):
    """These are a control's levels, each from its time on. Before the first, it rested."""

    times: np.ndarray = key(list_of(TIME), "When each level began.", needed=True)
    values: np.ndarray = key(NUMBERS, "The level from each of `times` on.", needed=True)

    def checked(self, context: Context) -> Self:
        """Require one value for each time, and make arrays of both."""
        if len(self.times) != len(self.values) or (np.diff(self.times) <= 0).any():
            raise self.error("give one value for each time, with the times in order")
        return replace(self, times=np.array(self.times), values=np.array(self.values))

    def before(self, time: float, rest: float) -> tuple[float, float]:
        """Return the level just before `time`, and when it began. Rest began at minus infinity."""
        level, since = rest, -np.inf
        for begins, value in zip(self.times.tolist(), self.values.tolist(), strict=True):
            if begins < time and value != level:
                level, since = value, begins
        return level, since


@dataclass(frozen=True, kw_only=True)
class PastReports(Keys):
    """These are a signal's periods so far, counted from time.origin."""

    reports: tuple[float, ...] = key(list_of(NUMBER, empty=True), "The reports so far.", ())
    pending: tuple[Amount, ...] = key(
        unchecked("list", {"type": "array", "items": _AMOUNT}),
        "The true values of the later periods, whose reports are still to come. For a count, the "
        "last may be what has accrued in the period that is under way.",
        (),
    )

    def checked(self, context: Context) -> Self:
        """Name the column of [draws] for each pending value that is drawn."""
        items = enumerate(self.entry["pending"].items() if self.pending else [], len(self.reports))
        pending = tuple(_amount(item, pending_column(self.name, k + 1)) for k, item in items)
        return replace(self, pending=pending)


@dataclass(frozen=True, kw_only=True, eq=False)
class Past(Keys):
    """Each key names one scalar, such as `u`, `u[old]` or `total(infection)[old]`."""

    controls: Mapping[str, PastLevels] = key(
        by_name(table(PastLevels)), "By control, the levels that it took.", {}
    )
    reached: Mapping[str, Amount] = key(
        by_name(simple("number", lambda entry: _amount(entry, str(entry.keys[-1])), _AMOUNT)),
        'By total or peak, the value that it has reached, or `"from draws"`.',
        {},
    )
    signals: Mapping[str, PastReports] = key(
        by_name(table(PastReports)), "By signal, what has been reported.", {}
    )

    @property
    def drawn(self) -> list[str]:
        """Return the columns that [draws] must have."""
        pending = (x for signal in self.signals.values() for x in signal.pending)
        return [x for x in (*self.reached.values(), *pending) if isinstance(x, str)]
