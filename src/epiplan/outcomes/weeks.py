"""This module records what `update` adds to a week. A date is text, even if it is a number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class Week:
    """A Week gives the date of an update, and how far that looks."""

    date: str
    until: str  # The plan and the outcomes end on this date.
    rule_from: str | None = None  # The standing rule was searched for in this week.


@dataclass(frozen=True)
class Shift:
    """A Shift holds a number as it was in the previous update, and as it is now."""

    before: float
    now: float


@dataclass(frozen=True)
class NewReport:
    """This holds a report that has come since the previous update, and its forecast then."""

    value: float
    forecast: float | None = None  # This is the median.
    interval: Interval | None = None


@dataclass(frozen=True, kw_only=True)
class Changes:
    """This says what differs from the previous update, and lists the four possible causes."""

    since: str
    advice: Mapping[str, Shift]
    outcomes: Mapping[str, Shift]  # These are their means, or their chances.
    forecast: Mapping[str, Mapping[str, Shift]]  # These are medians, by series and then date.

    reports: Mapping[str, Mapping[str, NewReport]]  # These are by series and then date.
    revisions: Mapping[str, Mapping[str, Shift]]  # So are these. A row that is gone is NaN.
    edits: Mapping[str, tuple[str, str]]  # Each edited key has its text before and now.
    did: Mapping[str, float]  # Each control has had this mean level since then.
