"""This module shapes Metropolis proposals by a fixed pool of points, so chains stay independent.

A ridge that curves on one scale may be straight on another, so each proposal works in the
coordinates of a transform. An unknown x becomes y = x, y = log(x - low) or
y = logit((x - low) / (high - low)). A density in x times the Jacobian dx/dy is the density in y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

# A proposal takes points shaped (unknowns, chains). It returns new ones to try, and the logarithm
# of the Hastings correction for each.
Proposal: TypeAlias = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]

_TINY = 1e-300  # This keeps a logarithm finite.
_LARGEST_LOG = 700  # This keeps an exponential finite.
_LEAST_VARIANCE = 1e-14  # This keeps a correlation matrix's eigenvalues above their rounding error.
# A random walk mixes best with steps of this many deviations over the root of the dimension.
_OPTIMAL_STEP = 2.38
# The rest trade the chains' speed against the cost of a proposal. They cannot bias the draws.
_STRAYS = 12  # Fewer far points than this do not start a component.
_FREEDOM = 7.0  # The t distributions have this many degrees of freedom, plus the dimension.
_EM_ROUNDS = 8  # A mixture is fitted in this many rounds.
_MOST_COMPONENTS = 32  # It has at most this many components.
_FLATTENING = 0.6  # Their weights are raised to this power, as a chain sticks where one is too low.


@dataclass(frozen=True, eq=False)
class Transform:
    """This takes logarithms above `low` in the rows `logged`, and log odds in the rows `odds`."""

    low: np.ndarray  # The bounds are shaped (unknowns, 1).
    high: np.ndarray
    logged: np.ndarray
    odds: np.ndarray

    @classmethod
    def of(
        cls, kind: Literal["plain", "log", "free", "boxed"], low: np.ndarray, high: np.ndarray
    ) -> Transform:
        """Return a transform for unknowns with these bounds.

        `plain` changes nothing, and `log` takes the logarithm of each unknown that is positive.
        `free` removes every bound. `boxed` removes a lone lower bound, and leaves an interval as it
        is.
        """
        floor, both, none = np.isfinite(low), np.isfinite(high - low), np.zeros(low.size, bool)
        logged, odds = {
            "plain": (none, none),
            "log": (low >= 0, none),
            "free": (floor & ~both, both),
            "boxed": (floor & ~both, none),
        }[kind]
        low = np.zeros(low.size) if kind == "log" else low
        return cls(low[:, None], high[:, None], np.flatnonzero(logged), np.flatnonzero(odds))

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of some points."""
        found, odds = points.copy(), self.odds
        found[self.logged] = np.log((points[self.logged] - self.low[self.logged]).clip(_TINY))
        share = (points[odds] - self.low[odds]) / (self.high[odds] - self.low[odds])
        found[odds] = special.logit(share.clip(_TINY, np.nextafter(1, 0)))
        return found

    def inverse(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the points that have these coordinates."""
        found, odds = coordinates.copy(), self.odds
        logs = coordinates[self.logged].clip(max=_LARGEST_LOG)
        found[self.logged] = self.low[self.logged] + np.exp(logs)
        if odds.size:
            width = self.high[odds] - self.low[odds]
            found[odds] = self.low[odds] + width * special.expit(coordinates[odds])
        return found

    def log_jacobian(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the log of each point's derivative by its coordinate, up to a constant."""
        found = np.zeros(coordinates.shape)
        found[self.logged] = coordinates[self.logged]
        if self.odds.size:
            size = np.abs(coordinates[self.odds])
            found[self.odds] = -size - 2 * np.log1p(np.exp(-size))
        return found


@dataclass(frozen=True, eq=False)
class DifferentialEvolution:
    """This steps along the difference of two pool points (ter Braak and Vrugt 2008)."""

    transform: Transform
    pool: np.ndarray  # Its points are in the transform's coordinates.
    scale: float

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose a step from each point, as a `Proposal` does."""
        size, count = points.shape
        first, second = generator.integers(self.pool.shape[1], size=(2, count))
        length = self.scale * _OPTIMAL_STEP / np.sqrt(2 * size) * generator.uniform(0.5, 1.3, count)
        here = self.transform.forward(points)
        there = here + length * (self.pool[:, first] - self.pool[:, second])
        log_jacobian = self.transform.log_jacobian(there) - self.transform.log_jacobian(here)
        return self.transform.inverse(there), log_jacobian.sum(axis=0)


class Mixture:
    """This proposes a fresh point from a mixture of t distributions, wherever the chain is."""

    def __init__(
        self, transform: Transform, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
    ) -> None:
        """Take a row of `means` and a matrix for each component, in the transform's coordinates."""
        self.transform, self.weights = transform, weights / weights.sum()
        self.means = means[..., None]
        unit = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(_TINY))[..., None]
        variances, axes = np.linalg.eigh(covariances / unit / unit.transpose(0, 2, 1))
        lengths = np.sqrt(variances.clip(_LEAST_VARIANCE))[:, None]
        self.factors = unit * axes * lengths
        self.inverses = (axes / lengths / unit).transpose(0, 2, 1)
        volumes = np.log(lengths).sum(axis=(1, 2)) + np.log(unit).sum(axis=(1, 2))
        self.log_normalisers = (np.log(self.weights) - volumes)[:, None]

    @classmethod
    def fitted(
        cls, transform: Transform, points: np.ndarray, components: int | None = None
    ) -> Mixture:
        """Fit a mixture by expectation-maximisation, from centres that are spread far apart."""
        pool = transform.forward(points)
        size, count = pool.shape
        if components is None:  # each gets enough points for a covariance
            components = int(np.clip(count // max(100, size**2, 25 * size), 2, _MOST_COMPONENTS))
        standard = (pool - pool.mean(axis=1, keepdims=True)) / (pool.std(1, keepdims=True) + _TINY)
        shares = (_clusters(standard, components) == np.arange(components)[:, None]).astype(float)
        for _ in range(_EM_ROUNDS if components > 1 else 1):
            shares = shares[shares.sum(axis=1) >= min(2 * size + 4, count / components - 1)]
            weights = shares.sum(axis=1)
            means = shares @ pool.T / weights[:, None]
            apart = pool - means[..., None]
            scatter = (apart * shares[:, None]) @ apart.transpose(0, 2, 1)
            # A small component borrows its shape from the rest.
            shared = size * scatter.sum(axis=0) / count
            covariances = (scatter + shared) / (weights + size)[:, None, None]
            mixture = cls(transform, weights, means, covariances)
            parts = mixture.log_normalisers - 0.5 * mixture._distances(pool)
            shares = np.exp(parts - parts.max(axis=0))
            shares /= shares.sum(axis=0)
        return cls(transform, weights**_FLATTENING, means, covariances)

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Propose a fresh point for each chain, as a `Proposal` does."""
        count = points.shape[1]
        there = self._sample(count, generator)
        densities = self._log_density(np.hstack([self.transform.forward(points), there]))
        return self.transform.inverse(there), densities[:count] - densities[count:]

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` points, and their log density up to a constant."""
        there = self._sample(count, generator)
        return self.transform.inverse(there), self._log_density(there)

    def _log_density(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the log density of the points with these coordinates, up to a constant."""
        size = len(coordinates)
        freedom = _FREEDOM + size
        falls = (freedom + size) / 2 * np.log1p(self._distances(coordinates) / freedom)
        parts = self.log_normalisers - falls
        top, log_jacobian = parts.max(axis=0), self.transform.log_jacobian(coordinates)
        return top + np.log(np.exp(parts - top).sum(axis=0)) - log_jacobian.sum(axis=0)

    def _sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        size = self.means.shape[1]
        chosen = np.searchsorted(self.weights.cumsum()[:-1], generator.random(count))
        freedom = _FREEDOM + size
        steps = generator.standard_normal((count, size, 1))
        steps *= np.sqrt(freedom / generator.chisquare(freedom, (count, 1, 1)))
        return (self.means[chosen] + self.factors[chosen] @ steps)[..., 0].T

    def _distances(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distances, shaped (components, points)."""
        return ((self.inverses @ (coordinates - self.means)) ** 2).sum(axis=1)


def _clusters(points: np.ndarray, count: int) -> np.ndarray:
    """Return each point's nearest centre. Each new centre is far from the earlier ones."""
    nearest, distances = np.zeros(points.shape[1], int), np.full(points.shape[1], np.inf)
    centre = (points**2).sum(axis=0).argmin()
    for label in range(count):
        to_centre = ((points - points[:, [centre]]) ** 2).sum(axis=0)
        nearest[to_centre < distances] = label
        distances = np.minimum(distances, to_centre)
        centre = np.argpartition(distances, -_STRAYS)[-_STRAYS]
    return nearest
