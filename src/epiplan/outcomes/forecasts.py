"""What a forecast says, and how a backtest's forecasts did."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval
from epiplan.outcomes.reproduction import EffectiveReproduction
from epiplan.problem import DataSpec, Problem


@dataclass(frozen=True, kw_only=True)
class NextReport:
    """The forecast of one report that is still to come."""

    horizon: int
    time: float  # by which the series' own table would name it
    value: float  # the median
    interval: Interval


@dataclass(frozen=True, kw_only=True)
class Score:
    """Means over some forecasts. A relative score is a ratio of means: below 1 beats no change."""

    forecasts: int
    wis: float
    relative_wis: float | None
    relative_wis_log: float | None
    coverage_50: float
    coverage_95: float


@dataclass(frozen=True, kw_only=True)
class SeriesScores:
    """The scores of one series' forecasts, in all and at each horizon."""

    overall: Score
    by_horizon: Mapping[str, Score]


@dataclass(frozen=True, kw_only=True)
class Forecasts:
    """The origins and the reports of a forecast, or the scores of a backtest."""

    ahead: float
    origins: tuple[float, ...]
    failed: Mapping[str, str] | None = None  # why, by the origin's label
    doubtful: Mapping[str, str] | None = None  # why an origin's fit cannot be trusted, by its label
    # Each control's level in force at the origin, which is taken to go on until its window closes.
    assumed: Mapping[str, float] | None = None
    reports: Mapping[str, tuple[NextReport, ...]] | None = None  # of a single forecast
    scores: Mapping[str, SeriesScores] | None = None  # of a backtest


@dataclass(frozen=True, kw_only=True)
class Misses:
    """The shares of reports that lay beyond a forecast's 5% and 95% points. Each should be 0.05."""

    above: float
    below: float


@dataclass(frozen=True, kw_only=True)
class SeriesRecord:
    """How one series' earlier forecasts fared, over all its groups, and what was corrected."""

    origins: int
    forecasts: int  # that have been scored, one to eight periods ahead
    model: Misses  # of the model's own forecasts
    corrected: Misses  # of the same forecasts, each corrected by the record before it
    weight: float  # of the statistical forecaster today
    # Today's factors on the median and on the 95% point, in a typical group, at four periods ahead.
    median: float
    high: float
    at: float  # that time
    until: float  # the time to which the paths are corrected


@dataclass(frozen=True, kw_only=True)
class TrackRecord:
    """Whether a fit's chances have been tested against earlier reports, and with what result."""

    tested: bool
    message: str
    series: Mapping[str, SeriesRecord] | None = None


@dataclass(frozen=True, kw_only=True)
class Region:
    """Where one of many regions stands."""

    R: EffectiveReproduction | None = None
    borrowed: str | None = None  # why it could not be fitted, and so follows the others
    doubts: tuple[str, ...] | None = None  # why its own fit cannot be trusted


def period_end(spec: DataSpec, problem: Problem) -> float:
    """Return the time from a row's date to the last day of its period."""
    if spec.kind != "new" or spec.rows.label != "start":
        return 0.0
    day = 1 / problem.time.unit_days if problem.time.start_date else 0.0
    return max(spec.rows.usual - day, 0.0)
