"""This module has the discrete distributions, which describe data and counts."""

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
    """An Empirical distribution gives each of some `values` a probability, in `weights`.

    `logpdf` is a kernel estimate within the range of the values, so that they can serve as a prior.
    """

    values: Array
    weights: Array
    atoms: tuple[Array, Array]
    _has_quick_ppf = True

    def __init__(
        self, values: ArrayLike, weights: ArrayLike | None = None, *, text: str | None = None
    ) -> None:
        data = finite_vector(values, "the values")
        shares = np.ones(data.size) if weights is None else finite_vector(weights, "the weights")
        if shares.size != data.size:
            raise InputError(f"there are {data.size} values but {shares.size} weights")
        if shares.min() < 0 or shares.sum() == 0:
            raise InputError("the weights must not be negative, nor all 0")
        self._set(values=data, weights=read_only(shares / shares.sum()), text=text)
        possible = self.weights > 0
        distinct, position = np.unique(data[possible], return_inverse=True)
        chances = np.bincount(position, self.weights[possible])
        self._set(atoms=(read_only(distinct), read_only(chances / chances.sum())))
        mean, std = mean_and_std(*self.atoms)
        self._set(mean=mean, std=std, support=(float(distinct[0]), float(distinct[-1])))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.weights, other.weights)
        )

    def __hash__(self) -> int:
        return hash(self.values.size)

    @cached_property
    def _cumulative(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.atoms[1])[:-1], [1.0]])

    def _cdf(self, x: Array) -> Array:
        return self._cumulative[np.searchsorted(self.atoms[0], x, side="right")]

    def _ppf(self, q: Array) -> Array:
        return self.atoms[0][np.searchsorted(self._cumulative[1:-1], q)]

    def _logpdf(self, x: Array) -> Array:
        values, weights = self.atoms
        if values.size == 1:
            return np.zeros(x.shape)
        width = 1.06 * self.std * (self.weights @ self.weights) ** 0.2  # Silverman's rule
        low, high = self.support
        # Each kernel is cut off at the ends of the range, and scaled to keep its weight.
        inside = special.ndtr((high - values) / width) - special.ndtr((low - values) / width)
        heights = weights / (inside * width * math.sqrt(math.tau))
        logs = [special.logsumexp(-(((v - values) / width) ** 2) / 2, b=heights) for v in x.flat]
        return np.reshape(logs, x.shape)

    def recurrence(self, n: int) -> Recurrence:
        values, weights = self.atoms
        return lanczos(self.standardise(values), weights, n)


class Sampled(Empirical):
    """A Sampled distribution's values are a sample of a wider population, and not all of it."""


class Counts(Empirical):
    """Counts tabulate a discrete family, such as Poisson's, wherever it is not negligible."""

    def _logpdf(self, x: Array) -> Array:
        values, weights = self.atoms
        position = np.searchsorted(values[:-1], x)
        return np.where(values[position] == x, np.log(weights[position]), -np.inf)
