"""This module holds all the uncertain inputs of a problem together."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_vector, read_only
from epiplan.uncertainty.distribution import Distribution
from epiplan.uncertainty.sobol_sequence import sobol_points

# A draw with less of the total weight is beyond any sample's reach, and only harms conditioning.
_NEGLIGIBLE_WEIGHT = 1e-14
# Weighted draws are resampled to at least this many rows, which moves a probability by about 1e-3.
_LEAST_RESAMPLE = 4000


class Inputs:
    """Inputs hold independent distributions, and then joint draws that are resampled by row.

    Arrays of values have a row for each name. All work is done in the order of the sorted names, so
    that no result depends on the order in which the inputs were listed.

    Args:
        marginals: This gives the distribution of each independent input, by name.
        draws: This gives a column of values for each of the inputs that are drawn jointly.
        weights: These are the draws' importance weights, on any scale. By default they are equal.
        effective: The rows are worth this many independent draws, if their sampler measured that.
            It is infinite if the rows are all that can happen.

    Attributes:
        names: These are the names of the marginals, and then `draw_names`.
        dimension: This is the number of inputs.
        joint: This holds the draws, shaped (columns, draw_count).
        draw_weights: These are the draws' probabilities.
        correlated: This says whether there are joint draws.
        weighted: This says whether some draws are likelier than others.
        marginal_rows: These are the rows of the marginals, sorted by name.
        draw_rows: These are the rows of the draws, sorted by name.
    """

    def __init__(
        self,
        marginals: Mapping[str, Distribution],
        draws: Mapping[str, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        effective: float | None = None,
    ) -> None:
        draws = {} if draws is None else draws
        columns = [finite_vector(draws[name], f"the draws of {name}") for name in draws]
        if len({column.size for column in columns}) > 1:
            raise InputError("joint draws need the same number of rows in every column")
        if twice := sorted(set(marginals) & set(draws)):
            raise InputError(f"{twice[0]} has both a distribution and draws; keep one of them")
        joint = np.array(columns) if columns else np.empty((0, 0))
        shares = np.ones(joint.shape[1])
        if columns and weights is not None:
            shares = finite_vector(weights, "the weights")
            if shares.size != joint.shape[1] or shares.min() < 0 or shares.max() == 0:
                raise InputError("give each draw a weight; none may be negative, nor all 0")
            shares = shares / shares.max()
        kept = shares > _NEGLIGIBLE_WEIGHT * shares.sum()
        self.names, self.draw_names = (*marginals, *draws), tuple(draws)
        self.distributions = tuple(marginals.values())
        self.joint = read_only(joint[:, kept])
        self.draw_weights = read_only(shares[kept] / shares[kept].sum())
        self.effective = effective
        self.dimension, self.draw_count = len(self.names), self.joint.shape[1]
        self.correlated = self.draw_count > 0
        self.weighted = self.correlated and bool(np.ptp(self.draw_weights) > 0)
        rows = sorted(range(self.dimension), key=self.names.__getitem__)
        self.marginal_rows = [row for row in rows if row < len(marginals)]
        self.draw_rows = [row for row in rows if row >= len(marginals)]

    @property
    def marginals(self) -> dict[str, Distribution]:
        """Return the distribution of each independent input, by name."""
        return dict(zip(self.names, self.distributions, strict=False))

    @property
    def draws(self) -> dict[str, Array]:
        """Return equally likely rows by name. Weighted draws are resampled systematically."""
        joint = self.joint
        if self.weighted:
            count = max(self.draw_count, _LEAST_RESAMPLE)
            joint = joint[:, self._draws_at((np.arange(count) + 0.5) / count)]
        return dict(zip(self.draw_names, joint, strict=True))

    @property
    def effective_draws(self) -> float:
        """Return the number of independent, equally likely draws that the rows are worth."""
        own = effective_size(self.draw_weights) if self.weighted else self.draw_count
        return min(own, self.effective or own)

    @property
    def draws_are_a_sample(self) -> bool:
        """Return whether the draws stand for a wider distribution, as a single row does not."""
        return self.draw_count > 1 and self.effective != np.inf

    def only_draws(self, names: Collection[str] | None = None) -> Inputs:
        """Return the joint draws alone with their weights, or just some of their columns."""
        columns = zip(self.draw_names, self.joint, strict=True)
        chosen = {name: column for name, column in columns if names is None or name in names}
        part = Inputs({}, chosen, effective=self.effective)
        # The weights are kept to the last digit, which normalising them again would not do.
        part.draw_weights, part.weighted = self.draw_weights, self.weighted
        return part

    @property
    def mean(self) -> Array:
        """Return the mean of each input."""
        return np.r_[[law.mean for law in self.distributions], self.joint @ self.draw_weights]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` random samples, shaped (inputs, n)."""
        values = np.empty((self.dimension, n))
        for row in self.marginal_rows:
            values[row] = self.distributions[row].sample(n, rng)
        if self.correlated:
            chosen = rng.choice(self.draw_count, n, p=self.draw_weights if self.weighted else None)
            values[len(self.distributions) :] = self.joint[:, chosen]
        return values

    def quasi_random(self, n: int, seed: int) -> Array:
        """Return scrambled Sobol points, shaped (inputs, n). A power of 2 balances them best."""
        values = np.empty((self.dimension, n))
        if values.size == 0:
            return values
        uniform = sobol_points(len(self.distributions) + self.correlated, n, seed)
        for row, shares in zip(self.marginal_rows, uniform, strict=False):
            values[row] = self.distributions[row].quantiles(shares)
        if self.correlated:
            values[len(self.distributions) :] = self.joint[:, self._draws_at(uniform[-1])]
        return values

    def _draws_at(self, probabilities: Array) -> np.ndarray:
        """Return the row at which the cumulative weight passes each probability."""
        return np.searchsorted(np.cumsum(self.draw_weights)[:-1], probabilities, side="right")


def effective_size(weights: Array) -> float:
    """Return how many equally likely draws the weights are worth: Kish's (sum w)^2 / sum w^2."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))
