"""What regions tell each other about the unknowns that they share.

In normal scores the prior is Normal(0, I). If a region's own posterior is Normal(m, C), its data
are worth a likelihood with the precision C^-1 - I and the pull C^-1 m. The regions' data are
independent given the shared unknowns, so their precisions and their pulls add up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class NormalLikelihood:
    """The likelihood exp(pull' x - x' precision x / 2) of some normal scores x."""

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
        """The posterior's mean."""
        return np.linalg.solve(self.precision + np.eye(self.pull.size), self.pull)

    def draws(self, normal: np.ndarray) -> np.ndarray:
        """Turn standard normal numbers, shaped (unknowns, draws), into draws of the posterior."""
        covariance = np.linalg.inv(self.precision + np.eye(self.pull.size))
        return np.asarray(self.mean[:, None] + np.linalg.cholesky(covariance) @ normal)


def slopes_on(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress each row of `values` on the `scores`, and return slopes shaped (rows, unknowns).

    Both arguments have a column for each draw.
    """
    design = np.vstack([scores, np.ones(scores.shape[1])])
    return np.linalg.lstsq(design.T, values.T)[0][:-1].T
