"""How observations scatter about what the model expects.

`expected` is shaped (observations, samples), and `level` holds each sample's noise level.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from epiplan.observation.observations import Observations
from epiplan.observation.predictor import TOLERANCE
from epiplan.uncertainty import Distribution, make_distribution

# So that a case where the model expects none is very unlikely, not impossible.
_LEAST_COUNT = 1e-6
_LARGEST_DISPERSION = 1e8


class Noise(ABC):
    """The noise of some `rows` of the observations. With a `prior`, its level is an unknown."""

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


class Poisson(Noise):
    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        mean = np.maximum(expected, _LEAST_COUNT)
        return self.values[:, 0] @ np.log(mean / self.values.clip(1)) - (mean - self.values).sum(0)

    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.maximum(expected, _LEAST_COUNT)
        precision = (expected > _LEAST_COUNT) / self._variance(mean, level)
        # Far below a count, the Fisher information alone would ask for a wild step.
        caution = np.maximum(1, (self.values + mean) / (2 * mean))
        return (self.values - mean) * precision, precision * caution

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.poisson(expected.clip(0, 1e18)).astype(float)

    def _variance(self, mean: np.ndarray, level: np.ndarray) -> np.ndarray:
        return mean


class NegativeBinomial(Poisson):
    """The variance is mean + mean^2 / dispersion, and the level is 1 / sqrt(dispersion)."""

    def __init__(self, series: Sequence[Observations], rows: np.ndarray) -> None:
        super().__init__(series, rows)
        self.name = f"{series[0].name}.dispersion"
        self._distinct, self._repeats = np.unique(self.values, return_counts=True)
        if series[0].spec.spread is None:
            self.prior = make_distribution("Normal", [0.0, 1.0], {"low": 0.0})
        else:
            self.level = series[0].spec.spread ** -0.5

    def reported(self, level: np.ndarray) -> np.ndarray:
        return 1 / (level**2 + 1 / _LARGEST_DISPERSION)

    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        size, counts = self.reported(level), self.values[:, 0]
        ratio = np.maximum(expected, _LEAST_COUNT) / size
        crowding = np.log1p(ratio)
        ways = special.gammaln(self._distinct[:, None] + size) - special.gammaln(size)
        return self._repeats @ ways + counts @ (np.log(ratio) - crowding) - size * crowding.sum(0)

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        size = self.reported(level)
        luck = generator.gamma(size, 1 / size, expected.shape)
        return super().simulate(expected * luck, level, generator)

    def _variance(self, mean: np.ndarray, level: np.ndarray) -> np.ndarray:
        return mean + mean**2 / self.reported(level)


class Normal(Noise):
    def __init__(self, series: Sequence[Observations], rows: np.ndarray) -> None:
        super().__init__(series, rows)
        self.name, self._least = f"{series[0].name}.sigma", 0.0
        if series[0].spec.spread is None:
            size = float(np.sqrt(np.mean(self.values**2)))
            self.prior = make_distribution("LogNormal", [], {"median": size / 10, "sigma": 3.0})
            self._least = TOLERANCE * size  # exact data must not expose the integrator's error
        else:
            self.level = series[0].spec.spread

    def reported(self, level: np.ndarray) -> np.ndarray:
        return np.hypot(level, self._least)

    def log_likelihood(self, expected: np.ndarray, level: np.ndarray) -> np.ndarray:
        sigma = self.reported(level)
        squares = ((self.values - expected) ** 2).sum(axis=0)
        return -0.5 * squares / sigma**2 - self.values.size * np.log(sigma)

    def scoring(self, expected: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.broadcast_to(self.reported(level) ** -2, expected.shape)
        return (self.values - expected) * precision, precision

    def simulate(
        self, expected: np.ndarray, level: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return generator.normal(expected, self.reported(level))


class Relative(Noise):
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


def noises_of(series: Sequence[Observations]) -> list[Noise]:
    """Their `rows` count through all the series in turn."""
    kinds = {"negative-binomial": NegativeBinomial, "poisson": Poisson, "normal": Normal}
    owner = np.repeat(np.arange(len(series)), [x.values.size for x in series])
    noises: list[Noise] = [
        kinds[x.spec.noise]([x], np.flatnonzero(owner == k))
        for k, x in enumerate(series)
        if x.spec.noise in kinds
    ]
    if relative := [k for k, x in enumerate(series) if x.spec.noise == "relative"]:
        rows = np.flatnonzero(np.isin(owner, relative))
        noises.append(Relative([series[k] for k in relative], rows))
    return noises
