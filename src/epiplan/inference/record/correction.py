"""This module corrects each forecast by the record that was known at its origin.

Three steps follow each other, and each is judged by its own earlier forecasts.

1. Bias. A group's model sees only its own reports. Its errors are regressed on the growth of all
   the groups together, less the growth that the models foresee.
2. The mixture. The quantiles are averaged with those of `trend.py`, on the scale of fourth roots.
   If its past scores are s times the model's, it has the weight 1 / (1 + s^3).
3. Calibration. Each past report has a normal score z in its forecast, which would be standard
   normal if the forecasts were right. Each quantile moves toward where those scores really fell.
   Recent scores count most. Those of the same season a year before can only widen the upper
   tail, because one calm season says little of the next. After a pause in the record, nothing
   recent vouches for the model, so the upper tail is widened until something does.

Each step is shrunk toward no change while its record is short, and narrowing needs more evidence
than widening. The numbers were chosen with `benchmarks/regions.py`; docs/trust.md says on what.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplan.inference.record.track_record import FEWEST_ORIGINS, HORIZONS, MEMORY, PastForecasts
from epiplan.inference.record.trend import lagged, relative_rates, trend_quantiles
from epiplan.inference.scores import LEVELS, weighted_interval_score
from epiplan.inference.tracking.clouds import even_scores
from epiplan.outcomes.forecasts import Misses, SeriesRecord

SCORES = special.ndtri(LEVELS)
_LOW, _MEDIAN, _HIGH = (LEVELS.tolist().index(x) for x in (0.05, 0.5, 0.95))
# Each level has a share that rises from 0 at the median to 1 at the 5% and 95% points.
_IN_TAIL = np.minimum(np.abs(SCORES) / SCORES[_HIGH], 1)
_PERIODS = np.arange(1, HORIZONS + 1)
# An earlier forecast counts half as much after each of these half-lives, which are in periods.
_BIAS_LIFE = 52  # in the regression of the bias
_WEIGHT_LIFE = 26  # in the weight of the statistical forecaster
_STALE_LIFE = 4  # in judging whether the record has paused
# Few groups need a longer record, so this one is multiplied by 1 + 3 / sqrt(groups).
_CALIBRATION_LIFE = 6 / 1.4
# This much evidence, in periods of one group, earns half of a change.
_BIAS_EVIDENCE = 10  # for removing the bias
_WEIGHT_EVIDENCE = 8  # for mixing in the statistical forecaster
_WIDENING_EVIDENCE = 4  # for moving a quantile outward
_NARROWING_EVIDENCE = np.where(SCORES < 0, 20, 70)  # by level, since risks lie in the upper tail
_LEAST_EVIDENCE = 0.1  # with less, no level would move by more than a few hundredths of its miss
_LEAST_WEIGHT = 1e-4  # of a period: a score that counts for less is not worth sorting
_STALE_WIDENING = 0.4  # of the upper scores, when no recent forecast has been scored
_SEASON = 0.1  # years: the standard deviation of the window around the same time last year
_NEAR = 1.5  # periods: the standard deviation of the window over horizons, whose scores are pooled
_PRIOR_CORRELATION = 0.3  # is assumed between the groups' errors, until the record shows otherwise
_CORRELATION_EVIDENCE = 3  # periods, for which that assumption counts
_LEAST_SPREAD = 0.03  # is added to a forecast's relative spread, lest a sure one rule the bias
_OUTLYING = 3.0  # standard deviations, at which an error is cut when means are taken
_FARTHEST = 8.0  # standard deviations, beyond which a normal chance is within rounding of 1
_TOLD = 3  # the summary gives the correction of this horizon, which is four periods ahead


@dataclass(frozen=True, eq=False)
class Correction:
    """A correction moves one series' forecast by factors on its quantiles, at each period ahead."""

    latest: float  # the end of the row from which the periods count
    period: float
    unit: float
    shifts: np.ndarray  # in log(1 + x / unit), shaped (HORIZONS, LEVELS)

    @property
    def until(self) -> float:
        """Return the last time that the record covers."""
        return self.latest + HORIZONS * self.period

    def applied(self, draws: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return corrected draws of the rows with these ends, shaped (rows, draws) and sorted.

        The correction grows from nothing over the first period, and stays level after the last.
        """
        periods, scores = (ends - self.latest) / self.period, even_scores(draws.shape[1])
        by_row = [np.interp(periods, np.r_[0, _PERIODS], np.r_[0, x]) for x in self.shifts.T]
        shifts = [np.interp(scores, SCORES, x) for x in np.transpose(by_row)]
        moved = (np.sort(draws).clip(0) + self.unit) * np.exp(shifts) - self.unit
        return np.sort(moved.clip(0))


def quantiles_at(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return values at normal scores, from `quantiles` at LEVELS along the last axis.

    They lie on lines between the quantiles, and beyond those on the line from the median.
    """
    upper = np.searchsorted(SCORES, scores).clip(1, SCORES.size - 1)
    lower = np.where(scores > SCORES[-1], _MEDIAN, upper - 1)
    upper = np.where(scores < SCORES[0], _MEDIAN, upper)
    share = (scores - SCORES[lower]) / (SCORES[upper] - SCORES[lower])
    return np.asarray(quantiles[..., lower] * (1 - share) + quantiles[..., upper] * share)


def _scores_of(quantiles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Invert `quantiles_at`, for one value in each forecast."""
    quantiles = quantiles + 1e-6 * SCORES  # so that they rise strictly
    place = (quantiles < values[..., None]).sum(axis=-1, keepdims=True)
    upper = np.where(place == 0, _MEDIAN, place.clip(max=SCORES.size - 1))
    lower = np.where(place == SCORES.size, _MEDIAN, (place - 1).clip(0))
    low, high = (np.take_along_axis(quantiles, x, axis=-1) for x in (lower, upper))
    share = (values[..., None] - low) / (high - low)
    return np.asarray(SCORES[lower] * (1 - share) + SCORES[upper] * share)[..., 0]


def _root(counts: np.ndarray) -> np.ndarray:
    """Return counts on the scale of fourth roots, on which their scatter is about even."""
    return np.asarray((counts + 1) ** 0.25)


def _unroot(roots: np.ndarray) -> np.ndarray:
    return np.asarray(roots.clip(1) ** 4 - 1)


class CorrectedRecord:
    """This holds a section's forecasts from every origin, as they are after the correction.

    `year` is the length of a year. The statistical forecaster knows nothing of measures that were
    taken, so `with_trend` is false if there were any.
    """

    def __init__(self, past: PastForecasts, year: float, *, with_trend: bool) -> None:
        self.past, self.year, model = past, year, past.quantiles
        count = len(model)
        # These are the quantiles after each of the three steps.
        self._unbiased, self._mixed, self.quantiles = model.copy(), model.copy(), model.copy()
        self._trend, self._unforeseen = np.full(model.shape, np.nan), np.zeros(count)
        self._chances = np.random.default_rng(0).random(model.shape[:3])
        self.is_corrected, self.weights = np.zeros(count, bool), np.zeros(count)
        self.correlations = np.full((count, HORIZONS), _PRIOR_CORRELATION)
        with np.errstate(all="ignore"):
            for now in range(count):
                times, history = past.history(now)
                self._unforeseen[now] = _unforeseen_growth(history, model[now, :, 0, _MEDIAN])
                if with_trend:
                    self._trend[now] = trend_quantiles(history, times / year)
                self._correct(now)

    def correction(self, origin: int, group: int) -> Correction | None:
        """Return the correction of a group's forecast, if the record is long enough to give one."""
        past = self.past
        shifts = np.log1p(self.quantiles[origin, group]) - np.log1p(past.quantiles[origin, group])
        if not self.is_corrected[origin] or np.isnan(shifts).any():
            return None
        return Correction(float(past.latest[origin]), past.period, past.unit, shifts)

    def summary(self) -> SeriesRecord | None:
        """Return how the forecasts before the last fared, and how the last was corrected."""
        past, now = self.past, len(self.quantiles) - 1
        factors = (self.quantiles[now, :, _TOLD] + 1) / (past.quantiles[now, :, _TOLD] + 1)
        if not self.is_corrected[now] or np.isnan(factors).all():
            return None
        recent = self._remembered(now)
        came = past.outcomes(now, recent).round()
        scored = np.isfinite(came + past.quantiles[recent, ..., _MEDIAN])

        def misses(quantiles: np.ndarray) -> Misses:
            low, high = (quantiles[recent, ..., k][scored].round() for k in (_LOW, _HIGH))
            return Misses(above=np.mean(came[scored] > high), below=np.mean(came[scored] < low))

        median, high = np.nanmedian(factors[:, [_MEDIAN, _HIGH]], axis=0).tolist()
        return SeriesRecord(
            origins=int(scored.any(axis=(1, 2)).sum()),
            forecasts=int(scored.sum()),
            model=misses(past.quantiles),
            corrected=misses(self.quantiles),
            weight=float(self.weights[now]),
            median=median,
            high=high,
            at=float(past.targets[now, _TOLD]),
            until=float(past.targets[now, -1]),
        )

    def _remembered(self, now: int) -> slice:
        """Return the earlier origins that bear on this one."""
        oldest = self.past.origins[now] - (MEMORY + 0.5) * self.past.period
        return slice(np.searchsorted(self.past.origins, oldest), now)

    def _correct(self, now: int) -> None:
        """Take one origin's forecasts through the three steps, if its record is long enough."""
        earlier, past = self._remembered(now), self.past
        came, ages = past.outcomes(now, earlier), past.origins[now] - past.origins[earlier]
        groups = max(np.isfinite(past.quantiles[now, :, 0, _MEDIAN]).sum(), 1)

        def fading(life: float) -> np.ndarray:
            return np.asarray(0.5 ** (ages / past.period / life))[:, None, None] / groups

        scores = self._scores(earlier, came)
        self.correlations[now] = _correlations(scores)
        if np.isfinite(scores[..., 0]).any(axis=1).sum() < FEWEST_ORIGINS:
            return
        self.is_corrected[now] = True
        self._unbiased[now] = self._without_bias(now, earlier, came, fading(_BIAS_LIFE))
        self.weights[now] = weight = self._weight(earlier, came, fading(_WEIGHT_LIFE))
        own, trend = _root(self._unbiased[now]), _root(self._trend[now])
        mixed = np.where(np.isnan(trend), own, own + weight * (trend - own))
        self._mixed[now] = _unroot(mixed)

        recent = fading(_CALIBRATION_LIFE * (1 + 3 / np.sqrt(groups)))
        season = np.exp(-(((ages / self.year - 1) / _SEASON) ** 2) / 2)[:, None, None] / groups
        for ahead in range(HORIZONS):
            moved, last_year = (_calibrated(scores, x, ahead, groups) for x in (recent, season))
            moved = SCORES if moved is None else moved
            if last_year is not None:  # the upper tail goes half of the way to last year's
                moved = moved + np.where(SCORES > 0, last_year - moved, 0).clip(0) * _IN_TAIL**2 / 2
            stale = _staleness(ages / past.period, scores, ahead)
            moved = np.sort(moved + _STALE_WIDENING * stale * SCORES.clip(0))
            self.quantiles[now, :, ahead] = _unroot(quantiles_at(mixed[:, ahead], moved))

    def _scores(self, earlier: slice, came: np.ndarray) -> np.ndarray:
        """Return each report's normal score, drawn within the span that a count stands for."""
        roots = _root(self._mixed[earlier])
        below, above = (special.ndtr(_scores_of(roots, _root(came + x))) for x in (-0.5, 0.5))
        below = np.where(came < 0.5, 0, below)
        chances = below + self._chances[earlier] * (above - below)
        return np.asarray(special.ndtri(chances).clip(-_FARTHEST, _FARTHEST))

    def _without_bias(
        self, now: int, earlier: slice, came: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the quantiles, moved by the regression of past errors on unforeseen growth."""
        logs = np.log1p(self.past.quantiles[earlier])
        spreads = (logs[..., _HIGH] - logs[..., _LOW]) / (2 * SCORES[_HIGH]) + _LEAST_SPREAD
        errors = ((np.log1p(came) - logs[..., _MEDIAN]) / spreads).clip(-_OUTLYING, _OUTLYING)
        causes = np.where(np.isnan(errors), 0, self._unforeseen[earlier, None, None] / spreads)
        slopes = np.nansum(weights * causes * errors, axis=(0, 1))
        slopes /= (weights * causes**2).sum(axis=(0, 1)) + _BIAS_EVIDENCE
        factors = np.exp(slopes * self._unforeseen[now])[:, None]
        return np.asarray((self.past.quantiles[now] + 1) * factors - 1).clip(0)

    def _weight(self, earlier: slice, came: np.ndarray, weights: np.ndarray) -> float:
        """Return the weight that the statistical forecaster's record has earned it."""
        model, trend = (
            weighted_interval_score(_root(x[earlier]), _root(came)) / np.sqrt(_PERIODS)
            for x in (self._unbiased, self._trend)
        )
        weights = weights * np.isfinite(model + trend)
        if not (evidence := weights[..., 0].sum()):
            return 0.0
        ratio = np.nansum(weights * trend) / np.nansum(weights * model)
        return float(np.nan_to_num(evidence / (evidence + _WEIGHT_EVIDENCE) / (1 + ratio**3)))


def _unforeseen_growth(history: np.ndarray, medians: np.ndarray) -> float:
    """Return the latest growth of all the groups, less that which their next medians imply."""
    rates = np.log(lagged(relative_rates(history)[1])[-1])
    growths = np.log1p(medians) - np.log1p(history[:, -1])
    weights = np.sqrt(medians + 1) * np.isfinite(growths)
    foreseen = np.nansum(weights * growths) / np.nansum(weights)
    return float(np.nan_to_num(rates[0] - rates[1] - foreseen))


def _calibrated(
    scores: np.ndarray, weights: np.ndarray, ahead: int, groups: int
) -> np.ndarray | None:
    """Return the score at which each level should be read, or None if no report bears on it.

    `scores` are shaped (origins, groups, HORIZONS), and an origin's `weights` add up to at most 1.
    """
    near = np.exp(-(((np.arange(HORIZONS) - ahead) / _NEAR) ** 2) / 2)
    weights = weights * near / near.sum() * np.isfinite(scores)
    # The errors of forecasts that overlap are much the same.
    if (periods := weights.sum() / (1 + ahead / 2)) < _LEAST_EVIDENCE:
        return None
    used = weights > _LEAST_WEIGHT / groups
    moves = np.quantile(scores[used], LEVELS, weights=weights[used], method="inverted_cdf") - SCORES
    moves -= moves[_MEDIAN] * (1 - _IN_TAIL) / 2  # a median that chases its errors overshoots
    # Groups err together, so they are weak evidence for widening. But it takes many reports to show
    # that a tail is empty.
    widening = periods * np.sqrt(groups)
    narrowing = periods * groups * np.minimum(np.minimum(LEVELS, 1 - LEVELS) / LEVELS[_LOW], 1)
    shares = np.where(
        moves * SCORES > 0,
        widening / (widening + _WIDENING_EVIDENCE),
        narrowing / (narrowing + _NARROWING_EVIDENCE),
    )
    return np.asarray(SCORES + shares * moves)


def _staleness(ages: np.ndarray, scores: np.ndarray, ahead: int) -> float:
    """Return the share of the latest periods' evidence that is lacking, as after a pause."""
    ahead = min(ahead, _TOLD)  # a pause ends sooner than the longest forecasts are scored
    fading = 0.5 ** (1 / _STALE_LIFE)
    held = fading**ages @ np.isfinite(scores[..., ahead]).any(axis=1)
    return max(1 - held * (1 - fading) / fading ** (ahead + 1), 0)


def _correlations(scores: np.ndarray) -> np.ndarray:
    """Return, by horizon, the mean correlation of two groups' errors from the same origin."""
    errors = np.nan_to_num(scores).clip(-_OUTLYING, _OUTLYING)
    counts, squares = np.isfinite(scores).sum(axis=1), (errors**2).sum(axis=1)
    # Each origin gives the mean product of two groups' errors, and the mean square of one's.
    together = np.where(counts > 1, (errors.sum(axis=1) ** 2 - squares) / (counts**2 - counts), 0)
    apart = np.where(counts > 1, squares / counts, 0)
    found = together.sum(axis=0) + _CORRELATION_EVIDENCE * _PRIOR_CORRELATION
    return np.asarray(found / (apart.sum(axis=0) + _CORRELATION_EVIDENCE)).clip(0, 1)
