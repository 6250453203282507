"""This module shapes Metropolis proposals by a fixed pool of points, so chains stay independent.

Each returns the proposed points and the logarithm of the Hastings correction.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epiplan.inference.sampling.transforms import TINY, Transform

_STRAYS = 12  # points too few to deserve a component
_FREEDOM = 7.0  # of the t distributions, whose tails must outlast the posterior's
_OPTIMAL_STEP = 2.38  # of a random walk, in standard deviations over the root of the dimension
_EM_ROUNDS = 8
_MOST_COMPONENTS = 32
_LEAST_VARIANCE = 1e-14  # of a component along any axis, relative to its own size
_FLATTENING = 0.6  # a power of the weights: a chain sticks where the proposal is too thin


class Proposal(Protocol):
    """A proposal takes points shaped (unknowns, chains), and gives new ones to try."""

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class DifferentialEvolution:
    """This steps along the difference of two pool points (ter Braak and Vrugt 2008)."""

    transform: Transform
    pool: np.ndarray  # in the transform's coordinates
    scale: float

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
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
        """`means` is shaped (components, unknowns)."""
        self.transform, self.weights, self.means = (
            transform,
            weights / weights.sum(),
            means[..., None],
        )
        unit = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(TINY))[..., None]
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
        if components is None:  # as many as have enough points for a covariance
            components = int(np.clip(count // max(100, size**2, 25 * size), 2, _MOST_COMPONENTS))
        standard = (pool - pool.mean(axis=1, keepdims=True)) / (pool.std(1, keepdims=True) + TINY)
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
        count = points.shape[1]
        there = self._sample(count, generator)
        densities = self._log_density(np.hstack([self.transform.forward(points), there]))
        return self.transform.inverse(there), densities[:count] - densities[count:]

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` points, and their log density up to a constant."""
        there = self._sample(count, generator)
        return self.transform.inverse(there), self._log_density(there)

    def _log_density(self, coordinates: np.ndarray) -> np.ndarray:
        log_jacobian = self.transform.log_jacobian(coordinates).sum(axis=0)
        return _log_sum(self._parts(coordinates)) - log_jacobian

    def _sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        size = self.means.shape[1]
        chosen = np.searchsorted(self.weights.cumsum()[:-1], generator.random(count))
        freedom = _FREEDOM + size
        steps = generator.standard_normal((count, size, 1))
        steps *= np.sqrt(freedom / generator.chisquare(freedom, (count, 1, 1)))
        return (self.means[chosen] + self.factors[chosen] @ steps)[..., 0].T

    def _parts(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the log density of each component, with its weight."""
        size = len(coordinates)
        freedom = _FREEDOM + size
        return self.log_normalisers - (freedom + size) / 2 * np.log1p(
            self._distances(coordinates) / freedom
        )

    def _distances(self, coordinates: np.ndarray) -> np.ndarray:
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


def _log_sum(parts: np.ndarray) -> np.ndarray:
    top = parts.max(axis=0)
    return top + np.log(np.exp(parts - top).sum(axis=0))
