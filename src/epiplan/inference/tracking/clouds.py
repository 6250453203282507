"""This module has the linear algebra of a cloud of particles, which is shaped (rows, particles).

Linear moves suit a cloud that is nearly normal, and `Coordinates` make it so. An amount x that is
nowhere negative stays so, and becomes log(x + floor) if that is less skewed. Moves in logarithms do
not keep sums, so the total of each pool of amounts is one more coordinate, and the pool is then
scaled to it.

In normal scores the prior of the fixed unknowns is Normal(0, I). If a cloud of them is
Normal(m, C), its data are worth a likelihood with the precision C^-1 - I and the pull C^-1 m. The
precisions and the pulls of independent data add up, which is how regions inform each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

ROUNDING = 1e-10  # a spread below this share of the mean counts as none, as does such a variance
_FLOOR = 1e-12  # of an amount's mean, which gives an amount of 0 a logarithm
_JUDGED = 512  # particles, which give a skewness to about sqrt(6 / 512) = 0.1
_WIDE = 0.4  # a normal amount whose std is this share of its mean is negative once in 160 times
_TINY = np.finfo(float).tiny


class Coordinates:
    """Coordinates map particles to a space in which one cloud is nearly normal, and back."""

    def __init__(self, floors: np.ndarray, pools: Sequence[np.ndarray]) -> None:
        """Take each row's floor, which is 0 for an amount that is not logged, and NaN for the rest.

        Each of the `pools` lists the rows of some amounts whose total must be kept.
        """
        self.floors, is_amount = floors, floors >= 0
        self._logged = np.flatnonzero(floors > 0)
        self._least = np.where(is_amount, 0, -np.inf)[:, None]
        self._pools = [pool for pool in pools if is_amount[pool].all()]

    @classmethod
    def of(
        cls, particles: np.ndarray, amounts: slice, pools: Sequence[np.ndarray], unit: float
    ) -> Coordinates:
        """Choose coordinates for a cloud. `unit` is the least amount above 0, as for people."""
        some = particles[amounts, :_JUDGED].clip(0)
        means = some.mean(axis=1, keepdims=True)
        least = np.maximum(_FLOOR * means, max(unit, _TINY))
        shares, logs = some / (means + least), np.log(some + least)
        is_logged = (shares.std(axis=1) > _WIDE) | (np.abs(_skewness(logs)) < _skewness(shares))
        floors = np.full(len(particles), np.nan)
        is_amount = particles[amounts].min(axis=1) >= 0
        floors[amounts] = np.where(is_amount, np.where(is_logged, least[:, 0], 0), np.nan)
        return cls(floors, pools)

    def forward(self, particles: np.ndarray, *further: np.ndarray) -> np.ndarray:
        """Return the particles' coordinates, then each pool's total, then any `further` rows."""
        totals = (particles[pool].sum(axis=0, keepdims=True) for pool in self._pools)
        points = np.concatenate([particles, *totals, *further])
        amounts = np.maximum(particles[self._logged], 0)
        amounts += self.floors[self._logged, None]
        points[self._logged] = np.log(amounts, out=amounts)
        return points

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Return the particles that have these coordinates, which it overwrites."""
        particles, totals = points[: self.floors.size], points[self.floors.size :]
        particles[self._logged] = np.exp(particles[self._logged]) - self.floors[self._logged, None]
        np.maximum(particles, self._least, out=particles)
        for pool, total in zip(self._pools, totals, strict=False):
            particles[pool] *= np.maximum(total, 0) / (particles[pool].sum(axis=0) + _TINY)
        return particles


def _skewness(rows: np.ndarray) -> np.ndarray:
    deviations = rows - rows.mean(axis=1, keepdims=True)
    squares = deviations * deviations
    return np.asarray((squares * deviations).mean(axis=1) / (squares.mean(axis=1) ** 1.5 + _TINY))


class Moments:
    """Moments hold a cloud's `mean`, `spread` and `correlation`, and its `deviations`.

    The mean and the spread are columns. A constant row has 0 for its spread and for the `inverse`
    of that.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.mean = points.mean(axis=1, keepdims=True)
        self.deviations = points - self.mean
        covariance = self.deviations @ self.deviations.T / points.shape[1]
        spread = np.sqrt(covariance.diagonal())[:, None]
        varies = spread > ROUNDING * np.abs(self.mean)
        self.spread = np.where(varies, spread, 0)
        self.inverse = 1 / np.where(varies, spread, np.inf)
        self.correlation = self.inverse * covariance * self.inverse.T


def regression(
    x: np.ndarray, y: np.ndarray, ridge: float = ROUNDING
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the rows of x on those of y. Return the slopes, and residuals whose mean is 0.

    The slopes are shaped (rows of x, rows of y). The `ridge` is added to the correlations of y.
    """
    moments, centred = Moments(y), x - x.mean(axis=1, keepdims=True)
    covariance = moments.inverse * (moments.deviations @ centred.T) / y.shape[1]
    scaled = np.linalg.solve(moments.correlation + ridge * np.eye(len(y)), covariance)
    slopes = (moments.inverse * scaled).T
    return slopes, centred - slopes @ moments.deviations


@lru_cache(maxsize=8)
def even_scores(count: int) -> np.ndarray:
    """Return the normal scores of `count` sorted draws. The array is shared, so do not alter it."""
    return np.asarray(special.ndtri((np.arange(count) + 0.5) / count))


def sound_draws(draws: np.ndarray) -> np.ndarray | slice:
    """Return an index of the last axis that puts a sound draw in the place of each broken one."""
    is_sound = np.isfinite(draws).all(axis=tuple(range(draws.ndim - 1)))
    copies = np.resize(np.flatnonzero(is_sound), is_sound.size)
    return slice(None) if is_sound.all() else np.where(is_sound, np.arange(is_sound.size), copies)


@dataclass(frozen=True, eq=False)
class NormalLikelihood:
    """This is the likelihood exp(pull' x - x' precision x / 2) of some normal scores x."""

    precision: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray) -> NormalLikelihood:
        """Return the likelihood that led to these draws, shaped (unknowns, draws)."""
        mean = scores.mean(axis=1)
        centred = scores - mean[:, None]
        precision = np.linalg.pinv(centred @ centred.T / scores.shape[1], hermitian=True)
        return cls(precision - np.eye(mean.size), precision @ mean)

    @classmethod
    def product(cls, factors: Sequence[NormalLikelihood], size: int) -> NormalLikelihood:
        """Return the product. A negative precision comes from chance alone, and counts as none."""
        precision = sum((x.precision for x in factors), np.zeros((size, size)))
        values, axes = np.linalg.eigh(precision)
        return cls(axes * values.clip(0) @ axes.T, sum((x.pull for x in factors), np.zeros(size)))

    @property
    def mean(self) -> np.ndarray:
        """Return the posterior's mean."""
        return np.linalg.solve(self.precision + np.eye(self.pull.size), self.pull)

    def distance(self, scores: np.ndarray) -> float:
        """Return how many of the posterior's standard deviations a point lies from its mean."""
        apart = scores - self.mean
        return float(np.sqrt(apart @ (apart + self.precision @ apart)))

    def log(self, scores: np.ndarray) -> np.ndarray:
        """Return the log likelihood of each column of scores."""
        return np.sum(scores * (self.pull[:, None] - self.precision @ scores / 2), axis=0)

    def draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return draws of the posterior, shaped (unknowns, count)."""
        covariance = np.linalg.inv(self.precision + np.eye(self.pull.size))
        normal = generator.standard_normal((self.pull.size, count))
        return np.asarray(self.mean[:, None] + np.linalg.cholesky(covariance) @ normal)
