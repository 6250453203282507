"""Common random numbers for reports: their noise is a function of each epidemic's seed.

So an epidemic that is simulated again, under another rule or with other steps, keeps its noise.

The seed and the report's number are hashed (Steele, Lea and Flood, doi:10.1145/2660193.2660195)
to a level u, one of 65,536 evenly spaced, and the report is the noise's quantile at u. A negative
binomial count takes a second level for its gamma factor, which leaves a Poisson quantile. For a
mean m below 10 that is found by adding up probabilities. Above, with w the normal quantile of u, it
is the whole part of (Giles, doi:10.1145/2699466)

    m + w m^(1/2) + (1/3 + w^2/6) - (w/36 + w^3/72) m^(-1/2) + (-8/405 + 7 w^2/810 + w^4/270) / m.

A search by gradients needs reports that are smooth in m, and takes the first terms, unrounded.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine import Pointwise
from epiplan.observation.noise import NOISES, NegativeBinomial, Poisson

_LEVELS = (np.arange(2**16) + 0.5) / 2**16
# The mean from which the series serves, and the largest count that the levels reach below it.
_LARGE_MEAN = 10.0
_MOST_TERMS = 28
_GOLDEN = 0x9E3779B97F4A7C15
_MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_DIFFERENCE = 1e-6  # the relative step for a slope


class CommonRandomNumbers:
    """The noise of one report in each epidemic. `stream` numbers it among all the reports."""

    def __init__(self, noise: str, spread: float | None, seeds: np.ndarray, stream: int) -> None:
        self._family, self._spread = NOISES[noise], np.nan if spread is None else spread
        pieces = _hashed(seeds, stream).view(np.uint16)
        self._place = pieces[1::4]
        self._score = _scores().take(self._place)
        self._is_poisson = isinstance(self._family, Poisson | NegativeBinomial)
        self._factor: np.ndarray | float = 1.0
        if isinstance(self._family, NegativeBinomial):
            self._factor = _gamma_factors(spread).take(pieces[2::4])

    @functools.cached_property
    def _level(self) -> np.ndarray:
        return (self._place + 0.5) * (1 / _LEVELS.size)

    def report(self, expected: np.ndarray) -> np.ndarray:
        """Return each epidemic's report, from its expected value."""
        if not self._is_poisson:
            return self._family.quantile(self._level, expected, self._spread)
        known = np.array([expected * self._factor, self._level, self._score])
        return _poisson_quantile()(known, np.empty(0))[0]

    def smooth_report(self, expected: np.ndarray) -> np.ndarray:
        """Return nearly the same reports, unrounded, so that they have a slope."""
        if not self._family.is_count:
            return self.report(expected)
        mean, w = np.maximum(expected * self._factor, 0), self._score
        if not self._is_poisson:
            return np.maximum(mean + w * np.sqrt(self._family.variance(mean, self._spread)), 0)
        softened = mean + 0.25  # a root has no slope at 0
        return np.maximum(mean * (1 + w / np.sqrt(softened) + (w * w - 1) / (6 * softened)), 0)

    def slope(self, expected: np.ndarray, report: np.ndarray) -> np.ndarray:
        """Return the derivative of the smooth `report` by its expected value."""
        step = _DIFFERENCE * np.abs(expected) + 1e-300
        return (self.smooth_report(expected + step) - report) / step


def _hashed(seeds: np.ndarray, stream: int) -> np.ndarray:
    bits = np.ascontiguousarray(seeds, float).view(np.uint64)
    x = bits + np.uint64((stream + 1) * _GOLDEN % 2**64)
    for shift, multiplier in _MIXERS:
        x ^= x >> np.uint64(shift)
        x *= np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


@functools.cache
def _scores() -> np.ndarray:
    return special.ndtri(_LEVELS)


@functools.lru_cache(maxsize=8)
def _gamma_factors(dispersion: float) -> np.ndarray:
    return special.gammaincinv(dispersion, _LEVELS) / dispersion


@functools.cache
def _poisson_quantile() -> Pointwise:
    known = ca.SX.sym("known", 3)
    mean, level, w = ca.fmax(known[0], 0), known[1], known[2]
    term = below = ca.exp(-ca.fmin(mean, _LARGE_MEAN))
    small = ca.SX(0)
    for count in range(1, _MOST_TERMS + 1):
        small += below < level
        term *= mean * (1 / count)
        below = below + term
    root, square = ca.sqrt(mean), w * w
    last = (-8 / 405 + square * (7 / 810 + square / 270)) / root
    large = mean + w * root + (2 + square) / 6 + (last - w * (2 + square) / 72) / root
    count = ca.if_else(mean < _LARGE_MEAN, small, ca.fmax(ca.floor(large), 0))
    return Pointwise(known, ca.SX(0, 1), count)
