"""This module transforms the unknowns. A ridge that curves on one scale may be straight on another.

Each unknown x becomes y = x, y = log(x - low) or y = logit((x - low) / (high - low)). A density in
x is one in y when it is multiplied by the Jacobian dx/dy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

TINY = 1e-300  # keeps a logarithm finite
_LARGEST_LOG = 700  # keeps an exponential finite


@dataclass(frozen=True, eq=False)
class Transform:
    """This takes logarithms above `low` in the rows `logged`, and log odds in the rows `odds`."""

    low: np.ndarray  # columns, like `high`
    high: np.ndarray
    logged: np.ndarray
    odds: np.ndarray

    @classmethod
    def of(
        cls, kind: Literal["plain", "log", "free", "boxed"], low: np.ndarray, high: np.ndarray
    ) -> Transform:
        """Return a transform: `plain`, `log` where positive, `free` of all bounds, or `boxed`."""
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
        found[self.logged] = np.log((points[self.logged] - self.low[self.logged]).clip(TINY))
        share = (points[odds] - self.low[odds]) / (self.high[odds] - self.low[odds])
        found[odds] = special.logit(share.clip(TINY, np.nextafter(1, 0)))
        return found

    def inverse(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the points that have these coordinates."""
        found, odds = coordinates.copy(), self.odds
        found[self.logged] = self.low[self.logged] + np.exp(
            coordinates[self.logged].clip(max=_LARGEST_LOG)
        )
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
