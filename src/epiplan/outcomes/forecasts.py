"""This module records what a forecast says, how earlier ones fared, and what a week changed.

The date of a week is text, even if it is a number.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval
from epiplan.outcomes.reproduction import EffectiveReproduction
from epiplan.problem import DataSpec, Problem


@dataclass(frozen=True, kw_only=True)
class NextReport:
    """A NextReport holds the forecast of one report that is still to come."""

    horizon: int
    time: float  # The series' own table would name the report by this time.
    value: float  # This is the median.
    interval: Interval


@dataclass(frozen=True, kw_only=True)
class Score:
    """A Score holds means over some forecasts. A relative score below 1 beats the baseline."""

    forecasts: int
    wis: float
    relative_wis: float | None
    relative_wis_log: float | None
    coverage_50: float
    coverage_95: float


@dataclass(frozen=True, kw_only=True)
class SeriesScores:
    """This holds the scores of one series' forecasts, in all and at each horizon."""

    overall: Score
    by_horizon: Mapping[str, Score]


@dataclass(frozen=True, kw_only=True)
class Forecasts:
    """This holds the origins and the reports of a forecast, or the scores of a backtest."""

    ahead: float
    origins: tuple[float, ...]
    failed: Mapping[str, str] | None = None  # This says why, by the origin's label.
    doubtful: Mapping[str, str] | None = None  # This says why an origin's fit cannot be trusted.
    # Each control is taken to keep this level, which it had at the origin, until its window closes.
    assumed: Mapping[str, float] | None = None
    reports: Mapping[str, tuple[NextReport, ...]] | None = None  # A single forecast has these.
    scores: Mapping[str, SeriesScores] | None = None  # A backtest has these.


@dataclass(frozen=True, kw_only=True)
class Misses:
    """These shares of the reports lay beyond the 95% and the 5% point. Each should be 0.05."""

    above: float
    below: float


@dataclass(frozen=True, kw_only=True)
class SeriesRecord:
    """This says how one series' earlier forecasts fared in all groups, and what was corrected."""

    origins: int
    forecasts: int  # This many have been scored, one to eight periods ahead.
    model: Misses  # These are the misses of the model's own forecasts.
    corrected: Misses  # These are their misses once each is corrected by the record before it.
    weight: float  # The statistical forecaster has this weight today.
    # Today's correction multiplies a typical group's median and 95% point by these factors.
    median: float
    high: float
    at: float  # The factors apply at this time, which is four periods ahead.
    until: float  # The paths are corrected up to this time.


@dataclass(frozen=True, kw_only=True)
class TrackRecord:
    """This says whether a fit's chances were tested against earlier reports, and how they fared."""

    tested: bool
    message: str
    series: Mapping[str, SeriesRecord] | None = None


@dataclass(frozen=True, kw_only=True)
class Region:
    """A Region says where one of many regions stands."""

    R: EffectiveReproduction | None = None
    borrowed: str | None = None  # This says why it could not be fitted, and follows the others.
    doubts: tuple[str, ...] | None = None  # These say why its own fit cannot be trusted.


def period_end(spec: DataSpec, problem: Problem) -> float:
    """Return the time from a row's date to the last day of its period."""
    if spec.kind != "new" or spec.rows.label != "start":
        return 0.0
    day = 1 / problem.time.unit_days if problem.time.start_date else 0.0
    return max(spec.rows.usual - day, 0.0)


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
