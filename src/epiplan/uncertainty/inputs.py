"""All the uncertain inputs of a problem together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_vector, read_only
from epiplan.uncertainty.distribution import Distribution


@dataclass(frozen=True, init=False, eq=False)
class Inputs:
    """Independent marginals, then joint draws (a posterior) that are resampled by row.

    Arrays of values have a row per name. All work is done in the order of the sorted names, so
    that no result depends on the order in which the inputs were listed.
    """

    names: tuple[str, ...]
    distributions: tuple[Distribution, ...]
    joint: Array  # the draws, shaped (columns, draw_count)

    def __init__(
        self, marginals: Mapping[str, Distribution], draws: Mapping[str, ArrayLike] | None = None
    ) -> None:
        draws = {} if draws is None else draws
        columns = [finite_vector(draws[name], f"the draws of {name}") for name in draws]
        if len({column.size for column in columns}) > 1:
            raise InputError("joint draws need the same number of rows in every column")
        if twice := sorted(set(marginals) & set(draws)):
            raise InputError(f"{twice[0]} has both a distribution and draws; keep one of them")
        object.__setattr__(self, "names", (*marginals, *draws))
        object.__setattr__(self, "distributions", tuple(marginals.values()))
        object.__setattr__(self, "joint", read_only(columns if columns else np.empty((0, 0))))

    @property
    def marginals(self) -> dict[str, Distribution]:
        return dict(zip(self.names, self.distributions, strict=False))

    @property
    def draws(self) -> dict[str, Array]:
        return dict(zip(self.names[len(self.distributions) :], self.joint, strict=True))

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def draw_count(self) -> int:
        return self.joint.shape[1]

    @property
    def correlated(self) -> bool:
        """Whether there are joint draws."""
        return self.draw_count > 0

    @property
    def mean(self) -> Array:
        return np.array([law.mean for law in self.distributions] + [c.mean() for c in self.joint])

    @property
    def marginal_rows(self) -> list[int]:
        """The rows of the marginals, sorted by name."""
        return sorted(range(len(self.distributions)), key=self.names.__getitem__)

    @property
    def draw_rows(self) -> list[int]:
        """The rows of the draws, sorted by name."""
        return sorted(range(len(self.distributions), self.dimension), key=self.names.__getitem__)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        values = np.empty((self.dimension, n))
        for row in self.marginal_rows:
            values[row] = self.distributions[row].sample(n, rng)
        if self.correlated:
            values[len(self.distributions) :] = self.joint[:, rng.integers(self.draw_count, size=n)]
        return values

    def quasi_random(self, n: int, seed: int) -> Array:
        """Scrambled Sobol points; they are best balanced when n is a power of 2."""
        values = np.empty((self.dimension, n))
        if values.size == 0:
            return values
        uniform = sobol_points(len(self.distributions) + self.correlated, n, seed)
        for row, shares in zip(self.marginal_rows, uniform, strict=False):
            values[row] = self.distributions[row].quantiles(shares)
        if self.correlated:
            chosen = (uniform[-1] * self.draw_count).astype(int)
            values[len(self.distributions) :] = self.joint[:, chosen]
        return values


def sobol_points(dimension: int, n: int, seed: int) -> Array:
    """Points strictly inside the unit cube, shaped (dimension, n)."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, bits=30, rng=seed).random_base2((int(n) - 1).bit_length())
    return np.ascontiguousarray(points[:n].T) + 2.0**-31
