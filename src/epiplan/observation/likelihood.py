"""The likelihood of the rows that a fit uses, with the size of their noise as an unknown.

`expected` is shaped (observations, samples), and `level` holds each sample's noise level: sigma,
or 1 / sqrt(dispersion), so that 0 is the least noise in either case.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from epiplan.observation.lags import share_variances
from epiplan.observation.noise import NOISES
from epiplan.observation.predictor import TOLERANCE
from epiplan.observation.series import Observations
from epiplan.uncertainty import Distribution, make_distribution

_LARGEST_DISPERSION = 1e8  # beyond it, rounding swamps the difference from Poisson noise


class Likelihood(ABC):
    """That of some `rows` of the observations. With a `prior`, the noise's level is an unknown."""

    name = ""
    prior: Distribution | None = None
    level = 0.0

    def __init__(self, series: Sequence[Observations], rows: np.ndarray) -> None:
        self.rows = rows
        self.values = np.concatenate([x.values for x in series])[:, None]

    @abstractmethod
    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        """For each sample, up to a constant."""

    @abstractmethod
    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's derivative by `expected`, and a positive stand-in for curvature."""

    @abstractmethod
    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray: ...

    def reported(self, level: np.ndarray) -> np.ndarray:
        """The level as users know it."""
        return level


class Independent(Likelihood):
    """One series, whose rows scatter independently by a family of `noise.py`."""

    def __init__(self, series: Observations, rows: np.ndarray) -> None:
        super().__init__([series], rows)
        self.noise, given = NOISES[series.spec.noise], series.spec.spread
        self.series, self._doubts = series, share_variances(series.complete)
        self.name, self._least = f"{series.name}.{self.noise.key}", 0.0
        if given is not None:
            self.level = given**-0.5 if self.noise.key == "dispersion" else given
        elif self.noise.key == "dispersion":
            self.prior = make_distribution("Normal", [0.0, 1.0], {"low": 0.0})
        elif series.spec.noise == "log-normal":
            self.prior = make_distribution("Normal", [0.0, 1.0], {"low": 0.0})
            self._least = TOLERANCE
        elif series.spec.noise == "normal":
            size = float(np.sqrt(np.mean(self.values**2)))
            self.prior = make_distribution("LogNormal", [], {"median": size / 10, "sigma": 3.0})
            self._least = TOLERANCE * size  # exact data must not expose the integrator's error

    def reported(self, level: np.ndarray) -> np.ndarray:
        if self.noise.key == "dispersion":
            return 1 / (level**2 + 1 / _LARGEST_DISPERSION)
        return np.hypot(level, self._least)

    def parameter(self, level: np.ndarray, row: int | None = None) -> np.ndarray:
        """That of the noise's family, in every row or in one, which may be still to come."""
        series, size = self.series, self.values.size
        rows = np.arange(size)[:, None] if row is None else np.array(min(row, size))
        if series.trials is not None:
            return np.append(series.trials, series.usual_trials)[rows]
        doubts, usual = np.append(self._doubts, 0)[rows], self.reported(level)
        if not doubts.any():
            return usual
        if self.noise.key == "dispersion":
            return 1 / (1 / usual + doubts)
        scale = np.append(series.values, 0)[rows] if series.spec.noise == "normal" else 1
        return np.sqrt(usual**2 + doubts * scale**2)

    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        return self.noise.log_likelihood(self.values, expected, self.parameter(level))

    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.noise.scoring(self.values, expected, self.parameter(level))

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return self.noise.sample(generator, expected, self.parameter(level))


class Relative(Likelihood):
    """Several series under one loss, the weighted sum of their relative L2 errors.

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
        squares = np.add.reduceat((self.values - expected) ** 2, self._firsts)
        return np.sqrt(squares + (TOLERANCE * self._sizes) ** 2)


def likelihoods_of(series: Sequence[Observations]) -> list[Likelihood]:
    """Their `rows` count through all the series in turn."""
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
