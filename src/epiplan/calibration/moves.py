"""Metropolis proposals shaped by a fixed pool of earlier points, so that chains stay independent.

Each returns the proposed points and the logarithm of the Hastings correction.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epiplan.calibration.charts import Chart

_FREEDOM = 7.0  # of the t distributions, whose tails must outlast the posterior's


class Move(Protocol):
    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Difference:
    """A step along the difference of two pool points (ter Braak and Vrugt 2008)."""

    chart: Chart
    pool: np.ndarray  # in the chart's coordinates
    reach: float

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        size, count = points.shape
        first, second = generator.integers(self.pool.shape[1], size=(2, count))
        length = self.reach * 2.38 / np.sqrt(2 * size) * generator.uniform(0.5, 1.3, count)
        here = self.chart.coordinates(points)
        there = here + length * (self.pool[:, first] - self.pool[:, second])
        stretch = self.chart.log_stretch(there) - self.chart.log_stretch(here)
        return self.chart.points(there), stretch.sum(axis=0)


class Mixture:
    """A fresh point from a mixture of t distributions, wherever the chain is."""

    def __init__(
        self, chart: Chart, weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
    ) -> None:
        """`means` is shaped (components, unknowns)."""
        self.chart, self.weights, self.means = chart, weights / weights.sum(), means[..., None]
        unit = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(1e-300))[..., None]
        variances, axes = np.linalg.eigh(covariances / unit / unit.transpose(0, 2, 1))
        lengths = np.sqrt(variances.clip(1e-14))[:, None]
        self.factors = unit * axes * lengths
        self.inverses = (axes / lengths / unit).transpose(0, 2, 1)
        volumes = np.log(lengths).sum(axis=(1, 2)) + np.log(unit).sum(axis=(1, 2))
        self.heights = (np.log(self.weights) - volumes)[:, None]

    @classmethod
    def fitted(cls, chart: Chart, points: np.ndarray, components: int) -> Mixture:
        """By a few rounds of expectation-maximisation, from slices across the longest axis."""
        pool = chart.coordinates(points)
        size, count = pool.shape
        standard = (pool - pool.mean(axis=1, keepdims=True)) / (pool.std(1, keepdims=True) + 1e-300)
        along = np.linalg.eigh(standard @ standard.T)[1][:, -1] @ standard
        slices = along.argsort().argsort() * components // count
        shares = (slices == np.arange(components)[:, None]).astype(float)
        for _ in range(8 if components > 1 else 1):
            shares = shares[shares.sum(axis=1) >= min(4 * size + 8, count / components - 1)]
            weights = shares.sum(axis=1)
            means = shares @ pool.T / weights[:, None]
            apart = pool - means[..., None]
            scatter = (apart * shares[:, None]) @ apart.transpose(0, 2, 1)
            # A small component borrows its shape from the rest.
            shared = size * scatter.sum(axis=0) / count
            mixture = cls(
                chart, weights, means, (scatter + shared) / (weights + size)[:, None, None]
            )
            parts = mixture.heights - 0.5 * mixture._distances(pool)
            shares = np.exp(parts - parts.max(axis=0))
            shares /= shares.sum(axis=0)
        return mixture

    def __call__(
        self, points: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        size, count = points.shape
        chosen = np.searchsorted(self.weights.cumsum()[:-1], generator.random(count))
        freedom = _FREEDOM + size
        steps = generator.standard_normal((count, size, 1))
        steps *= np.sqrt(freedom / generator.chisquare(freedom, (count, 1, 1)))
        there = (self.means[chosen] + self.factors[chosen] @ steps)[..., 0].T
        both = np.hstack([self.chart.coordinates(points), there])
        parts = self.heights - (freedom + size) / 2 * np.log1p(self._distances(both) / freedom)
        densities = np.logaddexp.reduce(parts) - self.chart.log_stretch(both).sum(axis=0)
        return self.chart.points(there), densities[:count] - densities[count:]

    def _distances(self, coordinates: np.ndarray) -> np.ndarray:
        return ((self.inverses @ (coordinates - self.means)) ** 2).sum(axis=1)
