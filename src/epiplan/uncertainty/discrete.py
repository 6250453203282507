"""This module has the distributions on separate values, which are data and counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_vector, read_only
from epiplan.uncertainty.distribution import Distribution, mean_and_std
from epiplan.uncertainty.rule import Recurrence, lanczos


@dataclass(frozen=True, repr=False, init=False, eq=False)
class Empirical(Distribution):
    """This is the distribution of data. `values` are as given, and `weights` sum to 1.

    `logpdf` is a kernel estimate within the range of the data, so that they can serve as a prior.
    """

    values: Array
    weights: Array

    def __init__(
        self, values: ArrayLike, weights: ArrayLike | None = None, *, text: str | None = None
    ) -> None:
        data = finite_vector(values, "the values")
        shares = np.ones(data.size) if weights is None else finite_vector(weights, "the weights")
        if shares.size != data.size:
            raise InputError(f"there are {data.size} values but {shares.size} weights")
        if shares.min() < 0 or shares.sum() == 0:
            raise InputError("the weights must not be negative, nor all 0")
        object.__setattr__(self, "values", data)
        object.__setattr__(self, "weights", read_only(shares / shares.sum()))
        object.__setattr__(self, "text", text)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.weights, other.weights)
        )

    def __hash__(self) -> int:
        return hash(self.values.size)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        possible = self.weights > 0
        values, position = np.unique(self.values[possible], return_inverse=True)
        weights = np.bincount(position, self.weights[possible])
        return read_only(values), read_only(weights / weights.sum())

    @cached_property
    def _cumulative(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self._distinct[1])[:-1], [1.0]])

    @cached_property
    def _moments(self) -> tuple[float, float]:
        return mean_and_std(*self._distinct)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def atoms(self) -> tuple[Array, Array] | None:
        return self._distinct

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def std(self) -> float:
        return self._moments[1]

    @property
    def support(self) -> tuple[float, float]:
        return float(self._distinct[0][0]), float(self._distinct[0][-1])

    def _cdf(self, x: Array) -> Array:
        return self._cumulative[np.searchsorted(self._distinct[0], x, side="right")]

    def _ppf(self, q: Array) -> Array:
        return self._distinct[0][np.searchsorted(self._cumulative[1:-1], q)]

    def _logpdf(self, x: Array) -> Array:
        values, weights = self._distinct
        if values.size == 1:
            return np.zeros(x.shape)
        width = 1.06 * self.std * (self.weights @ self.weights) ** 0.2  # Silverman's rule
        low, high = self.support
        inside = special.ndtr((high - values) / width) - special.ndtr((low - values) / width)
        heights = weights / (inside * width * math.sqrt(math.tau))
        logs = [special.logsumexp(-(((v - values) / width) ** 2) / 2, b=heights) for v in x.flat]
        return np.reshape(logs, x.shape)

    def recurrence(self, n: int) -> Recurrence:
        values, weights = self._distinct
        return lanczos(self.standardise(values), weights, n)


class Sampled(Empirical):
    """These values are a sample of a wider population, and not all of it."""


class Counts(Empirical):
    """This is a discrete law, tabulated wherever its probability is not negligible."""

    def _logpdf(self, x: Array) -> Array:
        values, weights = self._distinct
        position = np.searchsorted(values[:-1], x)
        return np.where(values[position] == x, np.log(weights[position]), -np.inf)
