"""This module scores quantile forecasts, and makes the baseline that they are compared with.

The weighted interval score is twice the mean pinball loss over the levels a,

    WIS = 2 mean_a max(a (y - q_a), (a - 1) (y - q_a)),

(Bracher, Ray, Gneiting and Reich, "Evaluating epidemic forecasts in an interval format",
doi:10.1371/journal.pcbi.1008618). It is in the units of y, and lower is better.

The baseline is a random walk from the last report. Its steps are the series' own past changes, each
as likely up as down, so its median is the last report.
"""

from __future__ import annotations

import numpy as np

# The forecast hubs ask for these quantiles.
LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
_WALKS = 10_000  # With their mirror images, these leave 200 beyond the baseline's 1% quantile.


def weighted_interval_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the score of each forecast. `quantiles` has LEVELS along its last axis."""
    error = np.asarray(observed)[..., None] - quantiles
    return 2 * np.maximum(LEVELS * error, (LEVELS - 1) * error).mean(axis=-1)


def covers(quantiles: np.ndarray, observed: np.ndarray, share: float) -> np.ndarray:
    """Return whether the central interval of this share, with its ends, holds what was observed."""
    low, high = (np.abs(LEVELS - (1 + sign * share) / 2).argmin() for sign in (-1, 1))
    return (quantiles[..., low] <= observed) & (observed <= quantiles[..., high])


def no_change(last: float, changes: np.ndarray, horizons: int) -> np.ndarray:
    """Return the baseline's quantiles, shaped (horizons, LEVELS)."""
    steps = np.random.default_rng(0).choice(changes if changes.size else [0.0], (horizons, _WALKS))
    signs = np.random.default_rng(1).choice([-1, 1], steps.shape)
    walks = np.cumsum(steps * signs, axis=0)
    return last + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T
