"""Coordinates in which a cloud of particles is nearly normal, so that linear moves suit it.

An amount x that is nowhere negative stays so, and becomes log(x + floor) if that is less skewed.
Moves in logarithms do not keep sums, so the total of each pool of amounts is one more coordinate,
and the pool is then scaled to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_FLOOR = 1e-12  # of an amount's mean over the particles
_JUDGED = 512  # particles that measure the skewness
_WIDE = 0.4  # a standard deviation over the mean, beyond which a normal amount would be negative
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A map from particles to coordinates that suit one cloud, and back."""

    positive: np.ndarray  # rows
    logged: np.ndarray
    floors: np.ndarray
    pools: tuple[np.ndarray, ...]

    @classmethod
    def of(
        cls, particles: np.ndarray, amounts: slice, pools: Sequence[np.ndarray], unit: float = 0.0
    ) -> Coordinates:
        """Choose coordinates for a cloud. `unit` is the least amount above 0, as for people."""
        is_positive = np.zeros(len(particles), bool)
        is_positive[amounts] = particles[amounts].min(axis=1) >= 0
        positive = np.flatnonzero(is_positive)
        some = particles[positive, :_JUDGED]
        means = some.mean(axis=1, keepdims=True)
        floors = np.maximum(_FLOOR * means, max(unit, _TINY))
        shares = some / (means + floors)
        logs = np.log(some + floors)
        suits = (shares.std(axis=1) > _WIDE) | (np.abs(_skewness(logs)) < _skewness(shares))
        kept = tuple(pool for pool in pools if is_positive[pool].all())
        return cls(positive, positive[suits], floors[suits], kept)

    def forward(self, particles: np.ndarray) -> np.ndarray:
        """Return the particles' coordinates, followed by the total of each pool."""
        found = np.vstack([particles, *(particles[pool].sum(axis=0) for pool in self.pools)])
        found[self.logged] = np.log(np.maximum(particles[self.logged], 0) + self.floors)
        return found

    def inverse(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the particles that have these coordinates, which it overwrites."""
        particles, totals = np.split(coordinates, [len(coordinates) - len(self.pools)])
        particles[self.logged] = np.exp(particles[self.logged]) - self.floors
        particles[self.positive] = np.maximum(particles[self.positive], 0)
        for pool, total in zip(self.pools, totals, strict=True):
            particles[pool] *= np.maximum(total, 0) / (particles[pool].sum(axis=0) + _TINY)
        return particles


def _skewness(rows: np.ndarray) -> np.ndarray:
    deviations = rows - rows.mean(axis=1, keepdims=True)
    squares = deviations * deviations
    return np.asarray((squares * deviations).mean(axis=1) / (squares.mean(axis=1) ** 1.5 + _TINY))
