"""This module says what every distribution of one variable offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from epiplan.uncertainty.arrays import Array, whole_number
from epiplan.uncertainty.rule import Recurrence, gauss_rule, lanczos

# `quantiles` interpolates between these normal scores, which cover the probabilities from 2^-33 to
# 1 - 2^-33. The tests hold its error under 1e-7 standard deviations.
_TABLE_SCORES = np.linspace(-6.5, 6.5, 2049)
# A density with no recurrence of its own is integrated by the trapezoid rule, with this many points
# to a unit of the normal score. More points cost time, and allow Gauss rules of more nodes.
_POINTS_PER_SCORE = 48
_FARTHEST_SCORE = 36  # a little beyond this, the normal density underflows


@dataclass(frozen=True, repr=False)
class Distribution(ABC):
    """A Distribution describes one random number.

    Its polynomials and Gauss rules are in the standard variable `standardise(x)`. That is
    (x - mean) / std, except for heavy tails, where polynomials in x would not converge.

    Attributes:
        text: `make_distribution` reads this spelling back. Data have none.
        mean: This is the mean.
        std: This is the standard deviation.
        support: These are the lowest and the highest possible value, which may be infinite.
        atoms: These are the possible values and their probabilities, if they are finitely many.
    """

    text: str | None = field(default=None, kw_only=True, compare=False)
    mean: float = field(init=False, compare=False)
    std: float = field(init=False, compare=False)
    support: tuple[float, float] = field(init=False, compare=False)
    atoms: tuple[Array, Array] | None = field(default=None, init=False, compare=False)
    _has_quick_ppf = False  # a closed form is quicker than the table that `quantiles` would use

    def __repr__(self) -> str:
        return self.text or f"<distribution with mean {self.mean:g} and std {self.std:g}>"

    def _set(self, **attributes: object) -> None:
        """Set attributes of a frozen distribution, while it is being made."""
        vars(self).update(attributes)

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _ppf(self, q: Array) -> Array: ...

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    def _sf(self, x: Array) -> Array:
        return 1 - self._cdf(x)

    def _isf(self, q: Array) -> Array:
        return self._ppf(1 - q)

    @property
    def discrete(self) -> bool:
        """Return whether it takes only separate values."""
        return self.atoms is not None

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of being at or below each value."""
        x = np.asarray(x, dtype=float)
        low, high = self.support
        with np.errstate(divide="ignore"):
            return np.where(x < low, 0.0, self._cdf(np.clip(x, low, high)))[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the value that is not exceeded with each probability."""
        return np.clip(self._ppf(np.asarray(q, dtype=float)), *self.support)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of the density, or of the probability, at each value."""
        x = np.asarray(x, dtype=float)
        low, high = self.support
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((x < low) | (x > high), -np.inf, self._logpdf(x))[()]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Return n independent random values."""
        return self.quantiles(rng.random(n))

    def quantiles(self, q: Array) -> Array:
        """Return `ppf` of very many probabilities, by interpolation over the normal score."""
        if self._has_quick_ppf or q.size <= 2 * _TABLE_SCORES.size:
            return self.ppf(q)
        scores = special.ndtri(q)
        values = _interpolated(self._table, scores)
        beyond = np.abs(scores) > _TABLE_SCORES[-1]
        values[beyond] = self.ppf(q[beyond])
        return np.clip(values, *self.support)

    @cached_property
    def _table(self) -> Array:
        return self.from_scores(_TABLE_SCORES)

    def from_scores(self, scores: Array) -> Array:
        """Return the values whose quantile levels are those of these standard normal scores."""
        tail, upper = special.ndtr(-np.abs(scores)), scores > 0
        values = np.empty(scores.shape)
        values[upper], values[~upper] = self._isf(tail[upper]), self._ppf(tail[~upper])
        return np.clip(values, *self.support)

    def standardise(self, x: Array) -> Array:
        """Return the standard variable at these values."""
        return (x - self.mean) / (self.std or 1.0)

    def restore(self, z: Array) -> Array:
        """Return the values at which the standard variable is z."""
        return self.mean + self.std * z

    def _discretised(self, reach: float) -> tuple[Array, Array]:
        """Return values and weights that stand for the density, out to the normal score `reach`."""
        scores = np.linspace(-reach, reach, 2 * int(_POINTS_PER_SCORE * reach) + 1)
        values, weights = self.from_scores(scores), np.exp(-(scores**2) / 2)
        usable = np.isfinite(values)
        return values[usable], weights[usable] / weights[usable].sum()

    def recurrence(self, n: int) -> Recurrence:
        """Return n terms of the standard variable's recurrence, or fewer if its values run out."""
        # The n Gauss points of a normal variable lie within 2 sqrt(n), so this leaves a margin.
        values, weights = self._discretised(min(8 + 3 * np.sqrt(n), _FARTHEST_SCORE))
        return lanczos(self.standardise(values), weights, n)

    def gauss(self, n: int) -> tuple[Array, Array]:
        """Return n nodes and weights, exact up to degree 2n - 1 in the standard variable."""
        n = whole_number(n, "the number of points", 1)
        if self.atoms is not None and n >= self.atoms[0].size:
            return self.atoms
        nodes, weights = gauss_rule(self.recurrence(n))
        return np.clip(self.restore(nodes), *self.support), weights


def _interpolated(table: Array, scores: Array) -> Array:
    """Return the table's value at each score, by Newton's cubic through its four nearest rows."""
    place = np.interp(scores, _TABLE_SCORES[[0, -1]], [0, table.size - 1])
    first = np.clip(np.nan_to_num(place).astype(int) - 1, 0, table.size - 4)
    s = place - first
    y, d1, d2, d3 = (np.diff(table, order)[first] for order in range(4))
    return y + s * (d1 + (s - 1) / 2 * (d2 + (s - 2) / 3 * d3))


def mean_and_std(values: Array, weights: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation under weights that sum to 1."""
    mean = float(weights @ values)
    return mean, float(np.sqrt(weights @ (values - mean) ** 2))
