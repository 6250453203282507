"""This module sets the forecasts from each origin beside the reports that were known by then."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.inference.posterior import Posterior
from epiplan.inference.scores import LEVELS
from epiplan.inference.tracking.clouds import NormalLikelihood, regression
from epiplan.observation.series import Observations
from epiplan.observation.weekdays import WEEK
from epiplan.problem.vintages import vintages

HORIZONS = 8  # periods ahead, over which forecasts are scored and corrected, as the manual says
MEMORY = 60  # periods: the record reaches back to the same season of the year before
FEWEST_ORIGINS = 12  # with fewer, one turn of the epidemic makes up the whole record
_ON_RHYTHM = 0.01  # of the interval between rows, within which two times are the same row's
_SMALL = 0.005  # Measurements are scaled like counts whose mean is 1 / this, or 200 a row.


def period_of(series: Observations) -> float:
    """Return the length of a period: the whole number of rows, one or more, nearest to a week."""
    usual, week = series.spec.rows.usual, WEEK / series.time.unit_days
    return week if np.isnan(usual) else max(round(week / usual), 1) * usual


def span_of(posterior: Posterior, ahead: float) -> float:
    """Return how far past an origin to forecast, for the record and for reports within `ahead`."""
    period = max(map(period_of, posterior.series))
    return max(HORIZONS * period, ahead + period)


def can_be_scored(series: Observations) -> bool:
    """Tell whether a series' forecasts can be compared from one origin to the next."""
    return series.trials is None and series.spec.rows.is_regular and series.values.min() >= 0


def record_origins(posterior: Posterior, wanted: Sequence[float] = ()) -> list[float]:
    """Return the origins of the record behind today's forecast, or behind the `wanted` ones.

    There is one in each period, except where no new vintage came. A record that would be too short,
    or whose paths could not be corrected, has none.
    """
    model, series = posterior.model, list(filter(can_be_scored, posterior.series))
    if not (series and posterior.spec.correct and model.drifts) or model.chance:
        return list(wanted)
    period = max(map(period_of, series))
    first, last = (wanted[0], wanted[-1]) if wanted else (posterior.today, posterior.today)
    times = first + period * np.arange(-MEMORY, (last - first) // period + 1)
    times = times[times >= min(x.ends[0] for x in series)]
    if (known := vintages(posterior.problem)).size:
        newest = np.searchsorted(known, times + posterior.problem.time.slack)
        times = times[(newest == 0) | (np.diff(newest, prepend=0) > 0) | (times == first)]
    return sorted({*wanted, *(times.tolist() if times.size > FEWEST_ORIGINS else ())})


@dataclass(frozen=True, eq=False)
class Issued:
    """This holds the model's forecast of one series from one origin, and the rows known then."""

    ends: np.ndarray  # of the known rows
    values: np.ndarray  # each raised to what it was expected to come to
    unit: float  # 1 for counts, and for measurements a size that is as negligible as one count
    later: np.ndarray  # the ends of the rows that were forecast
    quantiles: np.ndarray  # shaped (later, LEVELS)
    likelihood: NormalLikelihood  # that the region's data gave to the unknowns that regions share
    slopes: np.ndarray  # of each later row's logarithm on those, shaped (later, unknowns)

    @classmethod
    def of(
        cls, series: Observations, later: np.ndarray, reports: np.ndarray, scores: np.ndarray
    ) -> Issued:
        """Summarise draws of the rows that end at `later`, shaped (rows, draws).

        `scores` are shaped (unknowns, particles), and the first particles are those of the draws.
        """
        usual, is_count = series.spec.rows.usual, (series.values % 1 == 0).all()
        unit = 1.0 if is_count else _SMALL * float(np.abs(series.values).mean())
        is_usual = ~(np.abs(series.ends - series.begins - usual) > _ON_RHYTHM * usual)
        rows = ~np.isnan(reports).all(axis=1)
        sound = np.isfinite(reports[rows]).all(axis=0)
        reports, some = reports[rows][:, sound], scores[:, : sound.size][:, sound]
        slopes = regression(np.log1p(reports.clip(0) / unit), some)[0]
        return cls(
            series.ends[is_usual],
            (series.values / series.complete)[is_usual],
            unit,
            later[rows],
            np.quantile(reports, LEVELS, axis=1).T,
            NormalLikelihood.of(scores),
            slopes,
        )

    def pooled(self, mean: np.ndarray) -> np.ndarray:
        """Return the quantiles as they would be if the shared unknowns had this mean."""
        factors = np.exp(self.slopes @ (mean - self.likelihood.mean))[:, None]
        return np.asarray((self.quantiles + self.unit) * factors - self.unit).clip(0)


@dataclass(frozen=True, eq=False)
class PastForecasts:
    """This is the record of one [data] section, in multiples of `unit`. What is unknown is NaN.

    Every origin counts its horizons from the latest row that any group had by then.
    """

    origins: np.ndarray
    latest: np.ndarray  # by origin, the end of that row
    period: float
    unit: float
    quantiles: np.ndarray  # shaped (origins, groups, HORIZONS, LEVELS)
    _ends: np.ndarray  # of all the rows
    _values: np.ndarray  # as known at each origin, shaped (origins, groups, rows)

    @classmethod
    def of(
        cls, series: Observations, groups: Sequence[Mapping[float, Issued]]
    ) -> PastForecasts | None:
        """Gather each group's forecasts by origin. `series` is that of any group."""
        origins = sorted({origin for own in groups for origin in own})
        issued = [{k: own[x] for k, own in enumerate(groups) if x in own} for x in origins]
        if not issued or not all(x.ends.size for at in issued for x in at.values()):
            return None
        usual, period = series.spec.rows.usual, period_of(series)
        latest = np.array([max(x.ends[-1] for x in at.values()) for at in issued])
        first = min(x.ends[0] for at in issued for x in at.values())
        before, after = (latest[0] - first) / usual, (latest[-1] - latest[0]) / usual
        ends = latest[0] + usual * np.arange(-round(before), round(after) + 1)
        unit = max(x.unit for x in issued[0].values())
        values = np.full((len(origins), len(groups), ends.size), np.nan)
        quantiles = np.full((len(origins), len(groups), HORIZONS, LEVELS.size), np.nan)
        for origin, at in enumerate(issued):
            mean = pooled_mean(list(at.values()))
            targets = latest[origin] + period * np.arange(1, HORIZONS + 1)
            for k, x in at.items():
                values[origin, k] = _at(ends, x.ends, x.values / unit, usual)
                quantiles[origin, k] = _at(targets, x.later, x.pooled(mean) / unit, usual)
        return cls(np.array(origins), latest, period, unit, quantiles, ends, values)

    @property
    def targets(self) -> np.ndarray:
        """Return the ends of the rows that were forecast, shaped (origins, HORIZONS)."""
        return self.latest[:, None] + self.period * np.arange(1, HORIZONS + 1)

    def known(self, origin: int, ends: np.ndarray) -> np.ndarray:
        """Return the rows with these ends as known at an origin, shaped (groups, *ends.shape)."""
        usual = self._ends[1] - self._ends[0] if self._ends.size > 1 else self.period
        found = _at(ends.ravel(), self._ends, self._values[origin].T, usual)
        return found.T.reshape(found.shape[1], *ends.shape)

    def history(self, origin: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a time for each period up to an origin, and its rows, shaped (groups, times)."""
        count = round((self.latest[origin] - self._ends[0]) / self.period)
        times = self.latest[origin] - self.period * np.arange(count, -1, -1)
        return times, self.known(origin, times)

    def outcomes(self, origin: int, earlier: slice) -> np.ndarray:
        """Return what had come of earlier forecasts by an origin, shaped like their medians."""
        return self.known(origin, self.targets[earlier]).transpose(1, 0, 2)


def pooled_mean(issued: Sequence[Issued]) -> np.ndarray:
    """Return the mean of the shared unknowns' scores, given all these regions' data."""
    if len(issued) == 1:
        return issued[0].likelihood.mean
    return NormalLikelihood.product([x.likelihood for x in issued], issued[0].slopes.shape[1]).mean


def _at(wanted: np.ndarray, times: np.ndarray, values: np.ndarray, usual: float) -> np.ndarray:
    """Return the values at the wanted times, along the first axis, with NaN for no such time."""
    places = np.searchsorted(times, wanted - _ON_RHYTHM * usual)
    is_there = np.abs(np.r_[times, np.inf][places] - wanted) <= _ON_RHYTHM * usual
    blank = np.full((1, *values.shape[1:]), np.nan)
    return np.concatenate([values, blank])[np.where(is_there, places, -1)]
