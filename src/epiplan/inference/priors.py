"""This module gives the unknowns' priors as one density over continuous points.

Points are shaped (unknowns, samples). A point holds an unknown's own value if its prior has a
bounded density. For any other (counts, data, joint draws, a noise level) it holds a normal score,
from which the value follows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import special

from epiplan.uncertainty import Distribution, Empirical

# The quantiles of many draws are joined by lines at this many scores, 0.2 apart. More would follow
# the draws' own noise, and make the density rough.
_KNOTS = 41
# Values are tabulated at these scores. Lines between them miss exp(score) by two in a million.
_TABULATED = np.linspace(-8, 8, 4097)
_FARTHEST_SCORE = 30.0  # The chance of a farther score, 5e-198, is still a float above 0.


class Priors:
    """Priors hold the joint prior of the parameters and the noise levels.

    `direct` marks the unknowns whose points are their values. `low` and `high` bound the points.
    """

    def __init__(
        self,
        marginals: Mapping[str, Distribution],
        draws: Mapping[str, np.ndarray],
        noise: Mapping[str, Distribution],
    ) -> None:
        """Take the unknowns in the order given. Joint draws keep their rank correlations."""
        self.names = (*marginals, *draws, *noise)
        self.size = len(self.names)
        self.laws = (*marginals.values(), *map(Empirical, draws.values()), *noise.values())
        self.direct = np.zeros(self.size, bool)
        self.direct[: len(marginals)] = [_has_bounded_density(law) for law in marginals.values()]
        supports = np.array([law.support for law in self.laws], float).reshape(-1, 2)
        self.low, self.high = np.where(self.direct, supports.T, [[-np.inf], [np.inf]])
        self._joint = slice(len(marginals), len(marginals) + len(draws))
        self._mixing = _mixing(np.array(list(draws.values()))) if draws else np.empty((0, 0))
        self._from_score = {int(k): _from_score(self.laws[k]) for k in np.flatnonzero(~self.direct)}

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Turn independent standard normal scores into points that follow the prior."""
        points = scores.copy()
        for k in np.flatnonzero(self.direct):
            points[k] = self.laws[k].from_scores(scores[k])
        return points

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the unknowns' own values at some points."""
        values = points.copy()
        values[self._joint] = self._mixing @ points[self._joint]
        for k, convert in self._from_score.items():
            values[k] = convert(values[k].clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
        return values

    def interpolated(self, scores: np.ndarray) -> np.ndarray:
        """Look up `values(from_scores(scores))` in a table, since a filter asks at every step."""
        values, rises = self._tables
        places = scores.copy()  # the steps below work in place, to spare the allocations
        places[self._joint] = self._mixing @ scores[self._joint]
        places -= _TABULATED[0]
        places /= _TABULATED[1] - _TABULATED[0]
        places.clip(0, _TABULATED.size - 1, out=places)
        places += _TABULATED.size * np.arange(self.size)[:, None]
        below = places.astype(np.intp)
        places -= below
        places *= rises.take(below, mode="clip")
        places += values.take(below, mode="clip")
        return places

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each unknown's values at the tabulated scores, and the rises to the next ones."""
        rows = [self._from_score.get(k, x.from_scores)(_TABULATED) for k, x in enumerate(self.laws)]
        values = np.reshape(rows, (self.size, _TABULATED.size)).astype(float)
        rises = np.diff(values, append=values[:, -1:])
        rises[[law.discrete for law in self.laws]] = 0
        return values, rises

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Return the derivatives of the values by the points, shaped (values, points, samples)."""
        slopes = np.repeat(np.eye(self.size)[..., None], points.shape[1], axis=2)
        for k in self._from_score:
            step = np.zeros((self.size, 1))
            step[k] = 0.5 if self.laws[k].discrete else 1e-5  # a slope must span several jumps
            slopes[:, k] = (self.values(points + step) - self.values(points - step)) / (2 * step[k])
        return slopes

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return each unknown's log prior density, up to a constant."""
        densities = -0.5 * points**2
        for k in np.flatnonzero(self.direct):
            densities[k] = self.laws[k].logpdf(points[k])
        return densities


def _has_bounded_density(law: Distribution) -> bool:
    """Return whether a distribution has a density that does not soar toward a bound."""
    if law.discrete or law.std == 0:
        return False
    if not np.isfinite(law.support).all():
        return True
    near, nearer = (law.logpdf(law.ppf([q, 1 - q])) for q in (1e-2, 1e-4))
    return bool((nearer < near + 0.5).all())


def _from_score(law: Distribution) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that turns normal scores into values of a distribution."""
    if isinstance(law, Empirical) and law.atoms is not None and law.atoms[0].size > _KNOTS:
        # Many samples stand for a continuous quantity.
        scores = np.linspace(-4, 4, _KNOTS)
        values = law.from_scores(scores)
        return lambda wanted: np.interp(wanted, scores, values)
    return law.from_scores


def _mixing(draws: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the draws' Gaussian copula."""
    ranks = draws.argsort(axis=1).argsort(axis=1)
    scores = special.ndtri((ranks + 0.5) / draws.shape[1])
    correlation = np.atleast_2d(np.corrcoef(scores))
    return np.linalg.cholesky(correlation + 1e-9 * np.eye(len(draws)))
