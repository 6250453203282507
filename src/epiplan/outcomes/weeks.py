"""What `update` adds to a week's summary. A date is text, or a number as text without dates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class Week:
    """When a week stands, and how far it looks."""

    date: str
    until: str  # the end of the plan and of the outcomes
    rule_from: str | None = None  # the week in which the standing rule was searched for


@dataclass(frozen=True)
class Shift:
    """A number as it was in the previous update, and as it is now."""

    before: float
    now: float


@dataclass(frozen=True)
class NewReport:
    """A report that has come since the previous update, with that update's forecast of it."""

    value: float
    forecast: float | None = None  # the median
    interval: Interval | None = None


@dataclass(frozen=True, kw_only=True)
class Changes:
    """What differs from the previous update, and the four things that can have caused that."""

    since: str
    advice: Mapping[str, Shift]
    outcomes: Mapping[str, Shift]  # their means, or their chances
    forecast: Mapping[str, Mapping[str, Shift]]  # medians, by series and then by date

    reports: Mapping[str, Mapping[str, NewReport]]  # by series and then by date
    revisions: Mapping[str, Mapping[str, Shift]]  # likewise. A row that is gone is NaN
    edits: Mapping[str, tuple[str, str]]  # by key of the problem, its text before and now
    did: Mapping[str, float]  # each control's mean level since then
