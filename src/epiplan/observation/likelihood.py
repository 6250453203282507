"""This module gives the likelihood of a fit's rows, with the size of their noise as an unknown.

`expected` is shaped (observations, samples), and `level` holds each sample's noise level: sigma,
or 1 / sqrt(dispersion), so that 0 is the least noise in either case.

A value at or under the detection limit L has the likelihood P(Y <= L). A *suspect* row, which
departs by d from what its neighbours imply, has that of a mixture,

    p(y | m) + e / (2 d),

where e is the chance of a fault of reporting, whose size is spread evenly up to d either way. Where
the model can explain the row, the first term is the larger. Where it cannot, the row bears neither
on m nor on the noise's level.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from epiplan.observation.noise import NOISES, RELATIVE_STEP, differences
from epiplan.observation.predictor import TOLERANCE
from epiplan.observation.revisions import counting_unit
from epiplan.observation.series import Observations
from epiplan.uncertainty import Distribution, LogNormal, Normal

_LARGEST_DISPERSION = 1e8  # Beyond this, rounding swamps the difference from Poisson noise.
_FAULT_CHANCE = 0.01  # With this e, a fault is likelier than normal noise beyond 3.4 deviations.
_WINDOW = 5  # The running median of five rows is the shortest that sees past two bad ones.
_LEAST_DEPARTURE = np.log(2)  # A suspect row is at least twice or half what its neighbours imply.
# It also departs twice as far as this share of the rows do, so zeros every weekend are no faults.
_ORDINARY_SHARE = 0.9


class Likelihood(ABC):
    """A likelihood scores the observations whose indices are `rows`.

    If it has a `prior`, the noise's level is the unknown called `name`. Otherwise it is `level`.
    """

    name = ""
    prior: Distribution | None = None
    level = 0.0

    def __init__(self, series: Sequence[Observations], rows: np.ndarray) -> None:
        self.rows = rows
        self.values = np.concatenate([x.values for x in series])[:, None]

    @abstractmethod
    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return each sample's log likelihood, up to a constant."""

    @abstractmethod
    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood's derivative by `expected`, and a positive curvature."""

    @abstractmethod
    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Draw data as each sample would produce them, shaped like `expected`."""

    def outliers(self, expected: np.ndarray, level: np.ndarray) -> list[int]:
        """Return the rows, counted from the series' first, that the samples take for faults."""
        return []

    def reported(self, level: np.ndarray) -> np.ndarray:
        """Return the level as users know it: sigma, or the dispersion."""
        return level


class Independent(Likelihood):
    """This scores one series, whose rows scatter independently by a family of `noise.py`."""

    def __init__(self, series: Observations, rows: np.ndarray) -> None:
        super().__init__([series], rows)
        self.series, spec = series, series.spec
        self.noise, self._doubts = NOISES[spec.noise], series.doubts
        self.name, self._least = f"{series.name}.{self.noise.key}", 0.0
        if spec.noise == "poisson":
            if self._doubts.any():  # a Poisson count of a doubtful share is negative binomial
                self.noise = NOISES["negative-binomial"]
        elif spec.spread is not None:
            self.level = spec.spread**-0.5 if self.noise.key == "dispersion" else spec.spread
        elif self.noise.key == "dispersion" or spec.noise == "log-normal":
            # The level is about the relative scatter of a row, which is seldom far above 100%.
            self.prior, self._least = Normal(0, 1, low=0), TOLERANCE
        elif spec.noise == "normal":
            # Sigma has the data's unit, so its prior spans five decades around their size.
            size = float(np.sqrt(np.mean(self.values**2)))
            self.prior = LogNormal(median=size / 10, sigma=3)
            self._least = TOLERANCE * size  # exact data must not expose the integrator's error
        self._limit = spec.detection_limit or -np.inf
        self._censored = series.values <= self._limit
        self._suspects = np.flatnonzero(series.departures)
        self._log_faults = np.full(rows.size, -np.inf)
        widths = np.where(self._censored, 1, 2 * series.departures)[self._suspects]
        self._log_faults[self._suspects] = np.log(_FAULT_CHANCE / widths)

    def reported(self, level: np.ndarray) -> np.ndarray:
        if self.noise.key == "dispersion":
            return 1 / (level**2 + 1 / _LARGEST_DISPERSION)
        return np.hypot(level, self._least)

    def parameter(self, level: np.ndarray, row: int | np.ndarray | None = None) -> np.ndarray:
        """Return the noise family's parameter in one `row` or a column of rows, by default all.

        A row past the last is one that is still to come. A row that may not be complete gets more
        noise.
        """
        series, size, usual = self.series, self.values.size, self.reported(level)
        rows = np.arange(size)[:, None] if row is None else np.minimum(row, size)
        if series.trials is not None:
            trials = np.append(series.trials, series.usual_trials)[rows]
            is_beta = series.spec.noise == "beta-binomial"
            return np.array(np.broadcast_arrays(trials, usual)) if is_beta else trials
        doubts = np.append(self._doubts, 0)[rows]
        if not doubts.any():
            return usual
        if self.noise.key == "dispersion":
            return 1 / (1 / usual + doubts)
        scale = np.append(series.values, 0)[rows] if series.spec.noise == "normal" else 1
        return np.sqrt(usual**2 + doubts * scale**2)

    def row_log_likelihood(self, row: int, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the log likelihood of one row, from its expected value in each sample."""
        sound = self._log_density(row, expected, level)
        return np.logaddexp(sound, self._log_faults[row]) if row in self._suspects else sound

    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        is_special = self._censored | np.isfinite(self._log_faults)
        if not is_special.any():  # this saves a copy of `expected` in the sampler's inner loop
            return self.noise.log_likelihood(self.values, expected, self.parameter(level))
        plain = np.flatnonzero(~is_special)
        parameter = self.parameter(level, plain[:, None])
        total = self.noise.log_likelihood(self.values[plain], expected[plain], parameter)
        for row in np.flatnonzero(is_special).tolist():
            total += self.row_log_likelihood(row, expected[row], level)
        return total

    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score, curvature = self.noise.scoring(self.values, expected, self.parameter(level))
        if (rows := np.flatnonzero(self._censored)).size:
            means, parameter = expected[rows], self.parameter(level, rows[:, None])
            step = RELATIVE_STEP * (np.abs(means) + RELATIVE_STEP * self._limit)
            score[rows], curvature[rows] = differences(
                lambda x: self.noise.log_cdf(self._limit, means + x, parameter), step
            )
        for row in self._suspects.tolist():
            trust = self._trust(row, expected[row], level)
            score[row], curvature[row] = trust * score[row], trust * curvature[row]
        return score, curvature

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        drawn = self.noise.sample(generator, expected, self.parameter(level))
        return np.maximum(drawn, self._limit)

    def outliers(self, expected: np.ndarray, level: np.ndarray) -> list[int]:
        rows = self._suspects.tolist()
        return [row for row in rows if self._trust(row, expected[row], level).mean() < 0.5]

    def _log_density(self, row: int, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the log likelihood of one row, if it is no fault."""
        parameter = self.parameter(level, row)
        if self._censored[row]:
            return self.noise.log_cdf(self._limit, expected, parameter)
        return self.noise.log_density(self.values[row, 0], expected, parameter)

    def _trust(self, row: int, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the chance, in each sample, that a suspect row is sound."""
        return special.expit(self._log_density(row, expected, level) - self._log_faults[row])


class Relative(Likelihood):
    """This scores several series by one loss, the weighted sum of their relative L2 errors.

    The loss to the power of minus the number of observations serves as the likelihood. For one
    series that is exact if its errors are normal, with one unknown size.
    """

    def __init__(self, series: Sequence[Observations], rows: np.ndarray) -> None:
        super().__init__(series, rows)
        self._counts = np.array([x.values.size for x in series])
        self._firsts = np.cumsum(self._counts) - self._counts
        self._sizes = np.array([[np.linalg.norm(x.as_reported(x.values))] for x in series])
        self._weights = np.array([[x.spec.weight] for x in series]) / self._sizes

    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        return -self.values.size * np.log((self._weights * self._norms(expected)).sum(axis=0))

    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        norms = self._norms(expected)
        by_series = self.values.size * self._weights / norms / (self._weights * norms).sum(axis=0)
        precision = np.repeat(by_series, self._counts, axis=0)
        return (self.values - expected) * precision, precision

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        counts = self._counts[:, None]
        squares = generator.chisquare(counts, (counts.size, expected.shape[1]))
        sigma = self._norms(expected) / np.sqrt(squares)
        return generator.normal(expected, np.repeat(sigma, self._counts, axis=0))

    def _norms(self, expected: np.ndarray) -> np.ndarray:
        """Return the L2 errors, shaped (series, samples), with the integrator's as their floor."""
        squares = np.add.reduceat((self.values - expected) ** 2, self._firsts)
        return np.sqrt(squares + (TOLERANCE * self._sizes) ** 2)


def likelihoods_of(series: Sequence[Observations]) -> list[Likelihood]:
    """Return the likelihoods of all the series, whose `rows` count through them in turn."""
    owner = np.repeat(np.arange(len(series)), [x.values.size for x in series])
    found: list[Likelihood] = [
        Independent(x, np.flatnonzero(owner == k))
        for k, x in enumerate(series)
        if x.spec.noise != "relative"
    ]
    if relative := [k for k, x in enumerate(series) if x.spec.noise == "relative"]:
        rows = np.flatnonzero(np.isin(owner, relative))
        found.append(Relative([series[k] for k in relative], rows))
    return found


def departures(values: np.ndarray, exposure: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """Return how far each suspect row is from what its neighbours imply, and 0 for the others.

    `values / exposure` should be smooth, and `doubts` are the relative variances of the exposures.
    The logarithms of that ratio are smoothed by a running median, with Tukey's rule at the ends. A
    median follows a trend or a step exactly. So a surge stops being suspect as soon as a second row
    confirms it, and a model can never dismiss a stretch of data that it does not fit.
    """
    if values.size < _WINDOW:
        return np.zeros(values.size)
    unit = counting_unit(values)
    counts = values.clip(0) / unit + 1
    logs = np.log(counts / exposure)
    smooth = np.median(sliding_window_view(np.pad(logs, 2, "edge"), _WINDOW), axis=1)
    for end, inward in ((0, 1), (-1, -1)):
        near, far = end + inward, end + 2 * inward
        smooth[near] = np.median(logs[[end, near, far]])
        smooth[end] = np.median([logs[end], smooth[near], 3 * smooth[near] - 2 * smooth[far]])
    implied = np.exp(smooth) * exposure
    chance = np.sqrt(1 / np.maximum(counts, implied) + doubts)
    excess = np.abs(logs - smooth) - 2 * chance
    least = max(_LEAST_DEPARTURE, 2 * np.quantile(excess, _ORDINARY_SHARE, method="lower"))
    return np.where(excess > least, np.abs(counts - implied) * unit, 0)
