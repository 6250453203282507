"""This module has the named continuous laws and their truncation. `spellings` checks arguments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.distribution import Distribution, mean_and_std
from epiplan.uncertainty.rule import Recurrence, hermite, lanczos

_REACH = 14  # normal scores, for the moments; the probability beyond is 1e-44


@dataclass(frozen=True, repr=False)
class NormalLaw(Distribution):
    """This is the normal distribution of mean `centre` and standard deviation `spread`."""

    centre: float
    spread: float

    @property
    def mean(self) -> float:
        return self.centre

    @property
    def std(self) -> float:
        return self.spread

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(self.standardise(x))

    def _sf(self, x: Array) -> Array:
        return special.ndtr(-self.standardise(x))

    def _ppf(self, q: Array) -> Array:
        return self.restore(special.ndtri(q))

    def _isf(self, q: Array) -> Array:
        return self.restore(-special.ndtri(q))

    def _logpdf(self, x: Array) -> Array:
        return -(self.standardise(x) ** 2) / 2 - math.log(self.spread * math.sqrt(math.tau))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.restore(rng.standard_normal(n))

    def quantiles(self, q: Array) -> Array:
        return self._ppf(q)

    def recurrence(self, n: int) -> Recurrence:
        return hermite(n)


@dataclass(frozen=True, repr=False)
class LogNormalLaw(NormalLaw):
    """The logarithm is normal, of mean `centre` and std `spread`. Polynomials are in that.

    Polynomials in x itself are not complete for this law (Ernst et al., "On the convergence of
    generalized polynomial chaos expansions"), so their Gauss rules settle on wrong answers.
    """

    @property
    def mean(self) -> float:
        return math.exp(self.centre + self.spread**2 / 2)

    @property
    def std(self) -> float:
        return self.mean * math.sqrt(math.expm1(self.spread**2))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _logpdf(self, x: Array) -> Array:
        return np.where(x > 0, super()._logpdf(x) - np.log(x), -np.inf)

    def standardise(self, x: Array) -> Array:
        return (np.log(x) - self.centre) / self.spread

    def restore(self, z: Array) -> Array:
        return np.exp(self.centre + self.spread * z)


@dataclass(frozen=True, repr=False)
class GammaLaw(Distribution):
    """This is the gamma distribution, whose mean is `shape` times `scale`."""

    shape: float
    scale: float

    @property
    def mean(self) -> float:
        return self.shape * self.scale

    @property
    def std(self) -> float:
        return math.sqrt(self.shape) * self.scale

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _cdf(self, x: Array) -> Array:
        return special.gammainc(self.shape, x / self.scale)

    def _sf(self, x: Array) -> Array:
        return special.gammaincc(self.shape, x / self.scale)

    def _ppf(self, q: Array) -> Array:
        return self.scale * special.gammaincinv(self.shape, q)

    def _isf(self, q: Array) -> Array:
        return self.scale * special.gammainccinv(self.shape, q)

    def _logpdf(self, x: Array) -> Array:
        constant = special.gammaln(self.shape) + math.log(self.scale)
        return special.xlogy(self.shape - 1, x / self.scale) - x / self.scale - constant

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.shape, self.scale, n)

    def recurrence(self, n: int) -> Recurrence:
        k = np.arange(n, dtype=float)
        b = k * (k + self.shape - 1) / self.shape
        b[0] = 1
        return 2 * k / math.sqrt(self.shape), b


@dataclass(frozen=True, repr=False)
class BoundedLaw(Distribution):
    """This is a law on [0, 1], stretched over [low, high]."""

    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def _width(self) -> float:
        return self.high - self.low

    def _fraction(self, x: Array) -> Array:
        return (x - self.low) / self._width


@dataclass(frozen=True, repr=False)
class BetaLaw(BoundedLaw):
    """This is the beta distribution of shapes `a` and `b`, stretched over [low, high]."""

    a: float
    b: float

    @property
    def mean(self) -> float:
        return self.low + self._width * self.a / (self.a + self.b)

    @property
    def std(self) -> float:
        total = self.a + self.b
        return self._width * math.sqrt(self.a * self.b / (total + 1)) / total

    def _cdf(self, x: Array) -> Array:
        return special.betainc(self.a, self.b, self._fraction(x))

    def _ppf(self, q: Array) -> Array:
        return self.low + self._width * special.betaincinv(self.a, self.b, q)

    def _isf(self, q: Array) -> Array:
        return self.low + self._width * special.betainccinv(self.a, self.b, q)

    def _logpdf(self, x: Array) -> Array:
        y = self._fraction(x)
        constant = special.betaln(self.a, self.b) + math.log(self._width)
        return special.xlogy(self.a - 1, y) + special.xlog1py(self.b - 1, -y) - constant

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.low + self._width * rng.beta(self.a, self.b, n)

    def recurrence(self, n: int) -> Recurrence:
        # Jacobi polynomials on [0, 1], from the terms of their continued fraction.
        p, q, k = self.a, self.b, np.arange(1.0, n)
        s = p + q + 2 * k
        odd = np.concatenate([[p / (p + q)], (p + k) * (p + q + k - 1) / ((s - 1) * s)])
        even = k * (q + k - 1) / ((s - 2) * (s - 1))
        std = self.std / self._width
        a = np.concatenate([[0.0], (odd[1:] + even - odd[0]) / std])
        return a, np.concatenate([[1.0], odd[:-1] * even / std**2])


@dataclass(frozen=True, repr=False)
class UniformLaw(BetaLaw):
    """This is the uniform distribution on [low, high]."""

    a: float = 1.0
    b: float = 1.0

    def _ppf(self, q: Array) -> Array:
        return self.low + self._width * q

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._ppf(rng.random(n))

    def quantiles(self, q: Array) -> Array:
        return self._ppf(q)


@dataclass(frozen=True, repr=False)
class TriangularLaw(BoundedLaw):
    """This density rises straight from `low` to `mode`, and falls straight to `high`."""

    mode: float

    @property
    def _peak(self) -> float:
        return (self.mode - self.low) / self._width

    @property
    def mean(self) -> float:
        return (self.low + self.mode + self.high) / 3

    @property
    def std(self) -> float:
        return self._width * math.sqrt((1 - self._peak + self._peak**2) / 18)

    def _cdf(self, x: Array) -> Array:
        y, c = self._fraction(x), self._peak
        return np.where(y < c, y**2 / (c or 1), 1 - (1 - y) ** 2 / (1 - c or 1))

    def _ppf(self, q: Array) -> Array:
        c = self._peak
        y = np.where(q < c, np.sqrt(q * c), 1 - np.sqrt((1 - q) * (1 - c)))
        return self.low + self._width * y

    def _logpdf(self, x: Array) -> Array:
        y, c = self._fraction(x), self._peak
        height = np.where(y == c, 1.0, np.where(y < c, y / c, (1 - y) / (1 - c)))
        return np.log(2 * height / self._width)

    def quantiles(self, q: Array) -> Array:
        return self._ppf(q)

    def recurrence(self, n: int) -> Recurrence:
        # Gauss-Legendre on each straight side integrates the needed moments exactly.
        y, w = UniformLaw(0.0, 1.0).gauss(n + 1)
        c = self._peak
        values = self.low + self._width * np.concatenate([c * y, 1 - (1 - c) * y])
        return lanczos(self.standardise(values), np.concatenate([c * y * w, (1 - c) * y * w]), n)


@dataclass(frozen=True, repr=False)
class Truncated(Distribution):
    """This keeps a continuous law F between bounds, so its cdf is (F(x) - F(low)) / `mass`."""

    base: Distribution
    low: float
    high: float

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """Return the base law's probabilities below, and above, each bound."""
        bounds = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            return self.base._cdf(bounds), self.base._sf(bounds)

    @cached_property
    def mass(self) -> float:
        """Return the base law's probability between the bounds."""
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
