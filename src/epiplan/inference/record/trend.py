"""This module is a statistical forecaster. It knows no model, and learns from all the groups.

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

from epiplan.inference.record.track_record import HORIZONS
from epiplan.inference.scores import LEVELS

_LAGS = 4  # periods over which changes are read. More would add slopes for short series to learn
# These numbers were chosen with `benchmarks/regions.py`. Beside the ridge penalties, each period of
# data has the weight 1.
_CHANGE_PENALTY = 0.03  # on the changes, and on how far y lies from n
_LEVEL_PENALTY = 0.5  # on how far n lies from its mean
_SEASON_PENALTY = 3.0  # on the sine and the cosine
_NOISY = 20  # a count this small has its changes half trusted
_FEWEST_PERIODS = 6  # over which a horizon's changes must have been seen


def relative_rates(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's mean, shaped (groups, 1), and the sum's rate beside its mean, by time.

    `counts` is shaped (groups, times). A group with no row at some time is left out there.
    """
    is_known, amounts = np.isfinite(counts), np.nan_to_num(counts + 1)
    with np.errstate(invalid="ignore"):
        means = amounts.sum(axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True)
        return means, amounts.sum(axis=0) / np.where(is_known, means, 0).sum(axis=0)


def lagged(values: np.ndarray) -> np.ndarray:
    """Return the values 0 to 4 periods back, along a new last axis. A gap shows no change."""
    found = [values]
    for _ in range(_LAGS):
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
    y, n = own / scale, np.broadcast_to(whole / scale, own.shape)
    # The changes are shaped (_LAGS, groups, periods), with the latest first.
    changes, own_changes = (np.moveaxis(-np.diff(lagged(x)), -1, 0) for x in (n, y))
    apart, angle = own_changes - changes, np.broadcast_to(2 * np.pi * years, n.shape)
    growths = [*changes[:2], changes[2:].sum(axis=0), *apart, y - n]
    growths += [*apart[:3] * _NOISY / (counts + _NOISY)]
    features = np.stack([*growths, n - 1, np.cos(angle), np.sin(angle)], axis=-1)
    penalties = np.diag([_CHANGE_PENALTY] * len(growths) + [_LEVEL_PENALTY] + [_SEASON_PENALTY] * 2)
    spreads = np.stack([np.ones_like(y), y**2, y / np.sqrt(counts + 1), abs(changes[0])], axis=-1)
    weights = (counts + 1) / (counts + 1 + _NOISY / 2) / np.isfinite(means).sum()

    roots = np.full((len(counts), HORIZONS, LEVELS.size), np.nan)
    for ahead in range(1, HORIZONS + 1):
        rises = y[:, ahead:] - y[:, :-ahead]
        if (known := np.isfinite(rises)).any(axis=0).sum() < _FEWEST_PERIODS:
            break
        design, spread = features[:, :-ahead][known], spreads[:, :-ahead][known]
        weighted = design.T * weights[:, :-ahead][known]
        slopes = np.linalg.solve(weighted @ design + penalties, weighted @ rises[known])
        errors = rises[known] - design @ slopes
        sizes = nnls(spread, np.abs(errors))[0] + np.finfo(float).eps
        shape = np.quantile(errors / (spread @ sizes), LEVELS)
        centres = y[:, -1] + features[:, -1] @ slopes
        roots[:, ahead - 1] = centres[:, None] + np.outer(spreads[:, -1] @ sizes, shape)
    return np.asarray((roots.clip(0) * scale) ** 4 * means[..., None] - 1).clip(0)
