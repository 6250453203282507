"""The [past] section: what happened before time.start, and still bears on what comes after."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import DRAWN

# A number, or the name of the column of [draws] that gives it.
Amount = float | str


@dataclass(frozen=True, eq=False)
class PastLevels:
    """The levels that a control took, each from its time on. Before the first, it rested."""

    times: np.ndarray
    values: np.ndarray

    def before(self, time: float, rest: float) -> tuple[float, float]:
        """Return the level just before `time`, and when it began. Rest began at minus infinity."""
        level, since = rest, -np.inf
        for begins, value in zip(self.times.tolist(), self.values.tolist(), strict=True):
            if begins < time and value != level:
                level, since = value, begins
        return level, since


@dataclass(frozen=True)
class PastReports:
    """A signal's periods so far, counted from time.origin."""

    reports: tuple[float, ...] = ()
    # The true values of the later periods, whose reports are still to come. For a count, the last
    # may be what has accrued so far in the period that is under way.
    pending: tuple[Amount, ...] = ()


@dataclass(frozen=True, eq=False)
class Past:
    """Each key names one scalar, such as `u`, `u[old]` or `total(infection)[old]`."""

    controls: Mapping[str, PastLevels] = field(default_factory=dict)
    reached: Mapping[str, Amount] = field(default_factory=dict)  # by each total and peak
    signals: Mapping[str, PastReports] = field(default_factory=dict)

    @property
    def drawn(self) -> list[str]:
        """The columns that [draws] must have."""
        pending = (x for signal in self.signals.values() for x in signal.pending)
        return [x for x in (*self.reached.values(), *pending) if isinstance(x, str)]


def pending_column(signal: str, period: int) -> str:
    """Return the column of [draws] for a signal's true value in a period, counted from 1."""
    return f"{signal} in period {period}"


def read_past(entry: Entry, context: Context) -> Past:
    """Read the section, which is empty in a problem that starts from its beginning."""
    entry.table("controls", "reached", "signals")
    return Past(
        {name: _levels(x, context) for name, x in entry["controls"].entries().items()},
        {name: _amount(x, name) for name, x in entry["reached"].entries().items()},
        {name: _reports(x, name) for name, x in entry["signals"].entries().items()},
    )


def _amount(entry: Entry, column: str) -> Amount:
    return column if entry.value == DRAWN else entry.number()


def _levels(entry: Entry, context: Context) -> PastLevels:
    entry.table("times", "values")
    times = np.array([context.time.read(item) for item in entry["times"].items()])
    values = np.array([item.number() for item in entry["values"].items()])
    if times.size != values.size or (np.diff(times) <= 0).any():
        raise entry.error("give one value for each time, with the times in order")
    return PastLevels(times, values)


def _reports(entry: Entry, name: str) -> PastReports:
    entry.table("reports", "pending")
    known, pending = (entry[k].items() if entry[k].value else [] for k in ("reports", "pending"))
    return PastReports(
        tuple(item.number() for item in known),
        tuple(_amount(x, pending_column(name, k)) for k, x in enumerate(pending, len(known) + 1)),
    )
