"""This module has the named continuous distributions, and their truncation.

They use scipy.special alone, because scipy.stats is slow to import and to call. The constructors in
`spellings` check their arguments.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.distribution import Distribution, mean_and_std
from epiplan.uncertainty.rule import Recurrence, hermite, lanczos

_REACH = 14  # moments are integrated out to this normal score, beyond which the chance is 1e-44
_LEAST_MASS = 1e-12  # bounds that hold less probability than this are taken for a mistake


@dataclass(frozen=True, repr=False)
class NormalLaw(Distribution):
    """This is the normal distribution of mean `centre` and standard deviation `spread`."""

    centre: float
    spread: float
    _has_quick_ppf = True

    def __post_init__(self) -> None:
        self._set(mean=self.centre, std=self.spread, support=(-math.inf, math.inf))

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

    def recurrence(self, n: int) -> Recurrence:
        return hermite(n)


@dataclass(frozen=True, repr=False)
class LogNormalLaw(NormalLaw):
    """The logarithm of this variable is normal, with mean `centre` and std `spread`.

    Its polynomials are in the logarithm. Those in x itself are not complete (Ernst et al., "On the
    convergence of generalized polynomial chaos expansions"), so their Gauss rules settle on wrong
    answers.
    """

    def __post_init__(self) -> None:
        mean = math.exp(self.centre + self.spread**2 / 2)
        std = mean * math.sqrt(math.expm1(self.spread**2))
        self._set(mean=mean, std=std, support=(0.0, math.inf))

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

    def __post_init__(self) -> None:
        std = math.sqrt(self.shape) * self.scale
        self._set(mean=self.shape * self.scale, std=std, support=(0.0, math.inf))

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
        # These are Laguerre's polynomials, in the standard variable.
        k = np.arange(n, dtype=float)
        b = k * (k + self.shape - 1) / self.shape
        b[0] = 1
        return 2 * k / math.sqrt(self.shape), b


@dataclass(frozen=True, repr=False)
class BoundedLaw(Distribution):
    """This is a distribution on [0, 1], stretched over [low, high]."""

    low: float
    high: float

    @property
    def _width(self) -> float:
        return self.high - self.low

    def _fraction(self, x: Any) -> Any:
        """Return how far each value lies along the way from `low` to `high`."""
        return (x - self.low) / self._width


@dataclass(frozen=True, repr=False)
class BetaLaw(BoundedLaw):
    """This is the beta distribution of shapes `a` and `b`, stretched over [low, high]."""

    a: float
    b: float

    def __post_init__(self) -> None:
        total = self.a + self.b
        mean = self.low + self._width * self.a / total
        std = self._width * math.sqrt(self.a * self.b / (total + 1)) / total
        self._set(mean=mean, std=std, support=(self.low, self.high))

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
        # These are Jacobi's polynomials on [0, 1], from the terms of their continued fraction.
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
    _has_quick_ppf = True

    def _ppf(self, q: Array) -> Array:
        return self.low + self._width * q

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._ppf(rng.random(n))


@dataclass(frozen=True, repr=False)
class TriangularLaw(BoundedLaw):
    """This density rises straight from `low` to `mode`, and falls straight to `high`."""

    mode: float
    _has_quick_ppf = True

    def __post_init__(self) -> None:
        c = self._fraction(self.mode)
        mean = (self.low + self.mode + self.high) / 3
        std = self._width * math.sqrt((1 - c + c**2) / 18)
        self._set(mean=mean, std=std, support=(self.low, self.high))

    def _cdf(self, x: Array) -> Array:
        y, c = self._fraction(x), self._fraction(self.mode)
        return np.where(y < c, y**2 / (c or 1), 1 - (1 - y) ** 2 / (1 - c or 1))

    def _ppf(self, q: Array) -> Array:
        c = self._fraction(self.mode)
        y = np.where(q < c, np.sqrt(q * c), 1 - np.sqrt((1 - q) * (1 - c)))
        return self.low + self._width * y

    def _logpdf(self, x: Array) -> Array:
        y, c = self._fraction(x), self._fraction(self.mode)
        height = np.where(y == c, 1.0, np.where(y < c, y / c, (1 - y) / (1 - c)))
        return np.log(2 * height / self._width)

    def recurrence(self, n: int) -> Recurrence:
        # Gauss-Legendre on each straight side integrates the needed moments exactly.
        y, w = UniformLaw(0.0, 1.0).gauss(n + 1)
        c = self._fraction(self.mode)
        values = self.low + self._width * np.concatenate([c * y, 1 - (1 - c) * y])
        return lanczos(self.standardise(values), np.concatenate([c * y * w, (1 - c) * y * w]), n)


@dataclass(frozen=True, repr=False)
class Truncated(Distribution):
    """This is the continuous distribution `base`, given that it lies between `low` and `high`.

    `mass` is the probability of that.
    """

    base: Distribution
    low: float
    high: float
    mass: float = field(init=False, compare=False)
    # These are the base distribution's probabilities below `low` and above `high`.
    _tails: tuple[float, float] = field(init=False, compare=False)
    _standard_moments: tuple[float, float] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        with np.errstate(divide="ignore"):
            mass = float(self._mass_up_to(np.array(self.high))) if self.low < self.high else 0.0
            check_mass(self.text, mass)
            tails = self.base._cdf(np.array(self.low)), self.base._sf(np.array(self.high))
        self._set(mass=mass, _tails=tails, support=(self.low, self.high))
        values, weights = self._discretised(_REACH)
        mean, std = mean_and_std(values, weights)
        standard = mean_and_std(self.base.standardise(values), weights)
        self._set(mean=mean, std=std, _standard_moments=standard)

    def _mass_up_to(self, x: Array) -> Array:
        """Return the base distribution's probability between `low` and x."""
        low = np.array(self.low)
        # Counting from the nearer tail keeps the digits of a far one.
        if (below := self.base._cdf(low)) < 0.5:
            return self.base._cdf(x) - below
        return self.base._sf(low) - self.base._sf(x)

    def _cdf(self, x: Array) -> Array:
        return self._mass_up_to(x) / self.mass

    def _between(self, lower_share: Array, upper_share: Array) -> Array:
        """Return the values that have these shares of the mass below and above them."""
        below = np.asarray(self._tails[0] + lower_share * self.mass)
        above = np.asarray(self._tails[1] + upper_share * self.mass)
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
        if self.mass < 0.5:  # rejection would throw away most of the draws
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


def check_mass(text: str | None, mass: float) -> None:
    """Refuse the distribution that is spelt `text` if its bounds hold too little probability."""
    if not mass > _LEAST_MASS:
        raise InputError(f"{text} has next to no probability between low and high; widen them")
