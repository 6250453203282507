"""Coordinates for the unknowns. A ridge that curves in one set is often straight in another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True, eq=False)
class Chart:
    """The logarithm above `low` for the rows `logged`, and log odds for the rows `odds`."""

    low: np.ndarray  # columns, like `high`
    high: np.ndarray
    logged: np.ndarray
    odds: np.ndarray

    @classmethod
    def of(cls, kind: str, low: np.ndarray, high: np.ndarray) -> Chart:
        """`plain`; `log` wherever values are positive; `free` of all bounds; or `boxed`."""
        floor, both, none = np.isfinite(low), np.isfinite(high - low), np.zeros(low.size, bool)
        logged, odds = {
            "plain": (none, none),
            "log": (low >= 0, none),
            "free": (floor & ~both, both),
            "boxed": (floor & ~both, none),
        }[kind]
        low = np.zeros(low.size) if kind == "log" else low
        return cls(low[:, None], high[:, None], np.flatnonzero(logged), np.flatnonzero(odds))

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        found, odds = points.copy(), self.odds
        found[self.logged] = np.log((points[self.logged] - self.low[self.logged]).clip(1e-300))
        share = (points[odds] - self.low[odds]) / (self.high[odds] - self.low[odds])
        found[odds] = special.logit(share.clip(1e-300, 1 - 1e-16))
        return found

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        found, odds = coordinates.copy(), self.odds
        found[self.logged] = self.low[self.logged] + np.exp(coordinates[self.logged].clip(max=700))
        if odds.size:
            width = self.high[odds] - self.low[odds]
            found[odds] = self.low[odds] + width * special.expit(coordinates[odds])
        return found

    def log_stretch(self, coordinates: np.ndarray) -> np.ndarray:
        """The logarithm of each point's derivative by its coordinate, up to a constant."""
        found = np.zeros(coordinates.shape)
        found[self.logged] = coordinates[self.logged]
        if self.odds.size:
            size = np.abs(coordinates[self.odds])
            found[self.odds] = -size - 2 * np.log1p(np.exp(-size))
        return found
