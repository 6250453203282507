"""A statistical forecaster, which knows no model and is trained on all the groups together.

A group's reports are divided by its own mean, and y is the fourth root of that, whose scatter
changes little with the size of an epidemic. With n the same for the groups' sum, the change in y
over each horizon is a ridge regression on

    the recent changes in n, and how far the group's own changes differed from those,
    how far y lies from n, and n from its mean, and
    the sine and the cosine of the time of the year.

The errors' size is regressed on the level, on the chance in counting and on the latest change in n.
The forecast is the regression plus the quantiles of the errors, at that size.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from epiplan.inference.record.track_record import HORIZONS
from epiplan.inference.scores import LEVELS

LAGS = 4
# The ridge penalties on the changes, on n's level and on the season, where each period of data has
# the weight 1. They and the two counts were chosen with `benchmarks/regions.py`.
_PENALTIES = (0.03, 0.5, 3.0)
_NOISY = 20  # a count this small has its changes half trusted
_FEWEST_PERIODS = 6


def relative_rates(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's mean, shaped (groups, 1), and the sum's rate beside its mean, by time.

    `counts` is shaped (groups, times). A group with no row at some time is left out there.
    """
    is_known, amounts = np.isfinite(counts), np.nan_to_num(counts + 1)
    with np.errstate(invalid="ignore"):
        means = amounts.sum(axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True)
        return means, amounts.sum(axis=0) / np.where(is_known, means, 0).sum(axis=0)


def lagged(values: np.ndarray) -> np.ndarray:
    """Return the values 0 to LAGS periods back, along a new last axis. A gap shows no change."""
    found = [values]
    for _ in range(LAGS):
        earlier = np.full(values.shape, np.nan)
        earlier[..., len(found) :] = values[..., : max(values.shape[-1] - len(found), 0)]
        found.append(np.where(np.isnan(earlier), found[-1], earlier))
    return np.stack(found, axis=-1)


def trend_quantiles(counts: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the next reports' quantiles, shaped (groups, HORIZONS, LEVELS), with NaN for none.

    `counts` is shaped (groups, periods), and `years` has each period's time in years.
    """
    from scipy.optimize import nnls

    means, rates = relative_rates(counts)
    own, whole = ((counts + 1) / means) ** 0.25, rates**0.25
    scale = np.nanmean(whole)
    y, n = own[..., None] / scale, np.broadcast_to(whole / scale, own.shape)[..., None]
    changes = -np.diff(lagged(n[..., 0]))
    apart, size = -np.diff(lagged(y[..., 0])) - changes, counts[..., None]
    angle = np.broadcast_to(2 * np.pi * years[:, None], n.shape)
    blocks = (
        [changes[..., :2], changes[..., 2:].sum(axis=-1, keepdims=True), apart, y - n],
        [apart[..., :3] * _NOISY / (size + _NOISY)],
        [n - 1],
        [np.cos(angle), np.sin(angle)],
    )
    parts = [np.concatenate(block, axis=-1) for block in blocks]
    penalties = np.repeat([_PENALTIES[0], *_PENALTIES], [x.shape[-1] for x in parts])
    features = np.concatenate(parts, axis=-1)
    spreads = np.concatenate([0 * y + 1, y**2, y / np.sqrt(size + 1), abs(changes[..., :1])], -1)
    weights = (counts + 1) / (counts + 1 + _NOISY / 2) / np.isfinite(means).sum()

    found = np.full((len(counts), HORIZONS, LEVELS.size), np.nan)
    for ahead in range(1, HORIZONS + 1):
        rises = y[:, ahead:, 0] - y[:, :-ahead, 0]
        if (known := np.isfinite(rises)).any(axis=0).sum() < _FEWEST_PERIODS:
            break
        design, spread = features[:, :-ahead][known], spreads[:, :-ahead][known]
        weighted = design.T * weights[:, :-ahead][known]
        normal = weighted @ design + np.diag(penalties)
        slopes = linalg.solve(normal, weighted @ rises[known], assume_a="pos")
        errors = rises[known] - design @ slopes
        sizes = nnls(spread, np.abs(errors))[0] + np.finfo(float).eps
        shape = np.quantile(errors / (spread @ sizes), LEVELS)
        roots = (
            y[:, -1] + (features[:, -1] @ slopes)[:, None] + np.outer(spreads[:, -1] @ sizes, shape)
        )
        found[:, ahead - 1] = ((roots.clip(0) * scale) ** 4 * means - 1).clip(0)
    return found
