"""A continuous distribution F kept between two bounds.

Its distribution function is (F(x) - F(low)) / (F(high) - F(low)).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.distribution import Distribution, mean_and_std

_REACH = 14  # normal scores, for the moments; the probability beyond is 1e-44


@dataclass(frozen=True, repr=False)
class Truncated(Distribution):
    base: Distribution
    low: float
    high: float

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The base law's probabilities below, and above, each bound."""
        bounds = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            return self.base._cdf(bounds), self.base._sf(bounds)

    @cached_property
    def mass(self) -> float:
        below, above = self._ends
        return float(below[1] - below[0] if below[0] < 0.5 else above[0] - above[1])

    @cached_property
    def _moments(self) -> tuple[float, float]:
        return mean_and_std(*self._discretised(_REACH))

    @cached_property
    def _standard_moments(self) -> tuple[float, float]:
        values, weights = self._discretised(_REACH)
        return mean_and_std(self.base.standardise(values), weights)

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def std(self) -> float:
        return self._moments[1]

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _cdf(self, x: Array) -> Array:
        below, above = self._ends
        inside = self.base._cdf(x) - below[0] if below[0] < 0.5 else above[0] - self.base._sf(x)
        return inside / self.mass

    def _between(self, lower_share: Array, upper_share: Array) -> Array:
        # Counting from the nearer tail keeps the digits of a far one.
        below = np.asarray(self._ends[0][0] + lower_share * self.mass)
        above = np.asarray(self._ends[1][1] + upper_share * self.mass)
        lower, values = below < above, np.empty(below.shape)
        values[lower], values[~lower] = self.base._ppf(below[lower]), self.base._isf(above[~lower])
        return values

    def _ppf(self, q: Array) -> Array:
        return self._between(q, 1 - q)

    def _isf(self, q: Array) -> Array:
        return self._between(1 - q, q)

    def _logpdf(self, x: Array) -> Array:
        return self.base._logpdf(x) - np.log(self.mass)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        if self.mass < 0.5:
            return super().sample(n, rng)
        values = self.base.sample(n, rng)
        outside = np.flatnonzero((values < self.low) | (values > self.high))
        if outside.size:
            values[outside] = self.sample(outside.size, rng)
        return values

    def standardise(self, x: Array) -> Array:
        mean, std = self._standard_moments
        return (self.base.standardise(x) - mean) / std

    def restore(self, z: Array) -> Array:
        mean, std = self._standard_moments
        return self.base.restore(mean + std * z)
