"""What a forecast says, and how a backtest's forecasts did."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval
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


def period_end(spec: DataSpec, problem: Problem) -> float:
    """Return the time from a row's date to the last day of its period."""
    if spec.kind != "new" or spec.rows.label != "start":
        return 0.0
    day = 1 / problem.time.unit_days if problem.time.start_date else 0.0
    return max(spec.rows.usual - day, 0.0)
