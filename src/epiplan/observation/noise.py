"""This module says how a report y scatters about its expected value m.

Each family has at most one parameter s, named by its key in a problem file:

    noise              s            y                                    variance
    poisson                         Poisson(m)                           m
    negative-binomial  dispersion   Poisson(m g), g ~ Gamma(s, 1 / s)    m + m^2 / s
    normal             sigma        m + s z, z ~ Normal(0, 1)            s^2
    log-normal         sigma        m exp(s z), whose median is m        m^2 e^(s^2) (e^(s^2) - 1)
    binomial           trials       Binomial(s, m / s)                   m (1 - m / s)
    beta-binomial      dispersion   Binomial(n, u), u ~ Beta             below
    none                            m                                    0

With n tests and p = m / n, the beta-binomial's u has mean p and concentration s / (p (1 - p)). So
its log odds scatter by about 1 / sqrt(s), and for rare positives it is the negative binomial.

A family scores reports and samples them. For the search for a best fit it also gives the score
d log p / dm, and a positive curvature: the Fisher information of m, which is 1 / variance in the
exponential families (McCullagh and Nelder, Generalized Linear Models, ch. 2).

All arguments broadcast against each other, and nothing here knows of a model. To add a family,
subclass `Noise`, list it in `NOISES`, and name it in `problem/data.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

Array: TypeAlias = np.ndarray
Parameter: TypeAlias = Array | float

_LEAST_EXPECTED = 1e-6  # This makes a case where none is expected very unlikely, not impossible.
_MOST_EXPECTED = 1e15  # A float still holds a count of this size exactly.
_MOST_CONCENTRATION = 1e9  # Beyond this, rounding swamps the difference from binomial noise.
_LEAST_MEDIAN = 1e-300  # This keeps a logarithm finite, in however small a unit the reports are.
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)  # This normalises the normal density.
# Differences by m take steps of this share of m. Their error, about its square, can only slow the
# search for a best fit.
RELATIVE_STEP = 1e-3


class Noise(ABC):
    """A noise is a family of distributions of a report. `parameter` is its s, if it has one."""

    key: str | None = None  # This is the key of s in a problem file.
    is_count = False

    @abstractmethod
    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        """Return log p(y | m, s) for each report."""

    @abstractmethod
    def variance(self, expected: Array, parameter: Parameter) -> Array:
        """Return the variance of a report."""

    def log_cdf(self, limit: float, expected: Array, parameter: Parameter) -> Array:
        """Return log P(Y <= limit). For counts it is a sum, which stays finite far in the tail."""
        counts = np.arange(np.floor(limit) + 1)
        return np.logaddexp.reduce([self.log_density(y, expected, parameter) for y in counts])

    @abstractmethod
    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        """Draw a report for each expected value."""

    def log_likelihood(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        """Add up `log_density` over a column of reports, for each column of `expected`."""
        return self.log_density(reports, expected, parameter).sum(axis=0)

    def scoring(self, reports: Array, expected: Array, parameter: Parameter) -> tuple[Array, Array]:
        """Return the score and the curvature, each shaped like `expected`."""
        precision = 1 / self.variance(expected, parameter)
        return (reports - expected) * precision, precision


class _Count(Noise):
    """A report is a count with no upper bound."""

    is_count = True

    def scoring(self, reports: Array, expected: Array, parameter: Parameter) -> tuple[Array, Array]:
        mean = _positive(expected)
        precision = (expected > _LEAST_EXPECTED) / self.variance(mean, parameter)
        # Far below a count, the Fisher information alone would ask for a wild step.
        caution = np.maximum(1, (reports + mean) / (2 * mean))
        return (reports - mean) * precision, precision * caution


class PoissonNoise(_Count):
    """A report counts independent events."""

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        mean = _positive(expected)
        return reports * np.log(mean) - mean - special.gammaln(reports + 1)

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        return expected

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        return _poisson(rng, expected)


class NegativeBinomialNoise(_Count):
    """A report counts events whose rate itself scatters from row to row."""

    key = "dispersion"

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        return self._kernel(reports, expected, parameter) + self._log_ways(reports, parameter)

    def log_likelihood(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        if np.ndim(parameter) > 1:
            return super().log_likelihood(reports, expected, parameter)
        # The gamma function is most of the cost, and equal counts share it.
        distinct, repeats = np.unique(reports, return_counts=True)
        ways = repeats @ self._log_ways(distinct[:, None], parameter)
        return self._kernel(reports, expected, parameter).sum(axis=0) + ways

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        return expected + expected**2 / parameter

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        factor = rng.gamma(parameter, 1 / parameter, np.broadcast(expected, parameter).shape)
        return _poisson(rng, expected * factor)

    @staticmethod
    def _kernel(reports: Array, expected: Array, size: Parameter) -> Array:
        """Return the terms of the log density that depend on the expected value."""
        ratio = _positive(expected) / size
        return reports * np.log(ratio) - (reports + size) * np.log1p(ratio)

    @staticmethod
    def _log_ways(reports: Array, size: Parameter) -> Array:
        """Return the terms of the log density that do not depend on the expected value."""
        orders = special.gammaln(reports + 1)
        return special.gammaln(reports + size) - special.gammaln(size) - orders


class BinomialNoise(Noise):
    """A report counts the positives among independent tests."""

    key = "trials"
    is_count = True

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        share, ways = _share(expected, parameter), _log_choose(parameter, reports)
        return ways + reports * np.log(share) + (parameter - reports) * np.log1p(-share)

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        share = _share(expected, parameter)
        return parameter * share * (1 - share)

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        share = np.clip(expected / parameter, 0, 1)
        drawn = rng.binomial(np.round(parameter).astype(np.int64), np.nan_to_num(share))
        return np.where(np.isnan(share), np.nan, drawn)


class BetaBinomialNoise(Noise):
    """A report counts positives whose chance scatters. `parameter` stacks n and s on axis 0."""

    key = "dispersion"
    is_count = True

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        trials, a, b = self._shapes(expected, parameter)
        ways = _log_choose(trials, reports)
        return ways + special.betaln(reports + a, trials - reports + b) - special.betaln(a, b)

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        trials, a, b = self._shapes(expected, parameter)
        return trials * a * b * (a + b + trials) / ((a + b) ** 2 * (a + b + 1))

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        trials, a, b = self._shapes(expected, parameter)
        return BinomialNoise().sample(rng, trials * rng.beta(a, b), trials)

    def scoring(self, reports: Array, expected: Array, parameter: Parameter) -> tuple[Array, Array]:
        step = RELATIVE_STEP * _positive(expected)
        score, _ = differences(lambda x: self.log_density(reports, expected + x, parameter), step)
        return score, 1 / self.variance(expected, parameter)

    @staticmethod
    def _shapes(expected: Array, parameter: Parameter) -> tuple[Array, ...]:
        """Return the number of tests, and the two shapes of the beta distribution."""
        trials, dispersion = np.asarray(parameter)
        share = _share(expected, trials)
        concentration = 1 / (share * (1 - share) / dispersion + 1 / _MOST_CONCENTRATION)
        return trials, share * concentration, (1 - share) * concentration


class NormalNoise(Noise):
    """A report is a measurement whose error has one size."""

    key = "sigma"

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        constant = np.log(parameter) + _LOG_ROOT_TWO_PI
        return -0.5 * ((reports - expected) / parameter) ** 2 - constant

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        return rng.normal(expected, parameter)

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        return np.zeros_like(expected) + parameter**2

    def log_cdf(self, limit: float, expected: Array, parameter: Parameter) -> Array:
        return special.log_ndtr((limit - expected) / parameter)


class LogNormalNoise(Noise):
    """A report is a measurement whose error is in proportion to it."""

    key = "sigma"

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        logs, centre = np.log(reports), np.log(np.maximum(expected, _LEAST_MEDIAN))
        return NormalNoise().log_density(logs, centre, parameter) - logs

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        return np.maximum(expected, 0) * rng.lognormal(np.zeros_like(expected), parameter)

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        return expected**2 * np.exp(parameter**2) * np.expm1(parameter**2)

    def log_cdf(self, limit: float, expected: Array, parameter: Parameter) -> Array:
        centre = np.log(np.maximum(expected, _LEAST_MEDIAN))
        return NormalNoise().log_cdf(np.log(limit), centre, parameter)

    def scoring(self, reports: Array, expected: Array, parameter: Parameter) -> tuple[Array, Array]:
        median = np.maximum(expected, np.sqrt(_LEAST_MEDIAN))
        precision = (expected > 0) / (median * parameter) ** 2
        return np.log(reports / median) * median * precision, precision


class NoNoise(Noise):
    """The report is its expected value."""

    def log_density(self, reports: Array, expected: Array, parameter: Parameter) -> Array:
        return np.where(reports == expected, 0.0, -np.inf)

    def sample(self, rng: np.random.Generator, expected: Array, parameter: Parameter) -> Array:
        return expected

    def variance(self, expected: Array, parameter: Parameter) -> Array:
        return np.zeros_like(expected)


NOISES: dict[str, Noise] = {
    "negative-binomial": NegativeBinomialNoise(),
    "poisson": PoissonNoise(),
    "normal": NormalNoise(),
    "log-normal": LogNormalNoise(),
    "binomial": BinomialNoise(),
    "beta-binomial": BetaBinomialNoise(),
    "none": NoNoise(),
}


def differences(function: Callable[[Parameter], Array], step: Parameter) -> tuple[Array, Array]:
    """Return the slope of `function` at 0 and the size of its curvature, by central differences."""
    below, here, above = (function(x) for x in (-step, 0, step))
    return (above - below) / (2 * step), np.abs(above - 2 * here + below) / step**2


def _share(expected: Array, trials: Parameter) -> Array:
    """Return the chance that one test is positive, kept just inside 0 and 1."""
    return np.clip(expected, _LEAST_EXPECTED, trials - _LEAST_EXPECTED) / trials


def _log_choose(trials: Parameter, positives: Array) -> Array:
    """Return the logarithm of the binomial coefficient."""
    return -np.log1p(trials) - special.betaln(positives + 1, trials - positives + 1)


def _positive(expected: Array) -> Array:
    return np.maximum(expected, _LEAST_EXPECTED)


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    """Draw Poisson counts, with NaN for an epidemic that broke down."""
    countable = np.nan_to_num(np.clip(mean, 0, _MOST_EXPECTED))
    return np.where(np.isnan(mean), np.nan, rng.poisson(countable))
