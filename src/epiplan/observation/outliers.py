"""This module marks the rows that stand far from their neighbours, and may be faults of reporting.

The logarithms of the rows' rates are smoothed by a running median of five, with Tukey's rule at
the ends. A median follows a trend or a step exactly. So a surge stops being suspect as soon as a
second row confirms it, and a model can never dismiss a stretch of data that it does not fit. Being
suspect only lets the likelihood doubt a row: see `likelihood.py`.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epiplan.observation.revisions import counting_unit

_WINDOW = 5
_LEAST_DEPARTURE = np.log(2)  # a row is suspect only if it is twice or half what it should be,
_RARE = 0.9  # and departs twice as far as this share of the rows do: weekly zeros are no faults


def departures(values: np.ndarray, exposure: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """Return how far each suspect row is from what its neighbours imply, and 0 for the others.

    `values / exposure` should be smooth. `doubts` are the relative variances of the exposures.
    """
    if values.size < _WINDOW:
        return np.zeros(values.size)
    unit = counting_unit(values)
    counts = values.clip(0) / unit + 1
    logs = np.log(counts / exposure)
    smooth = np.median(sliding_window_view(np.pad(logs, 2, "edge"), _WINDOW), axis=1)
    for end, inward in ((0, 1), (-1, -1)):
        near, far = end + inward, end + 2 * inward
        smooth[near] = np.median(logs[[end, near, far]])
        smooth[end] = np.median([logs[end], smooth[near], 3 * smooth[near] - 2 * smooth[far]])
    implied = np.exp(smooth) * exposure
    chance = np.sqrt(1 / np.maximum(counts, implied) + doubts)
    excess = np.abs(logs - smooth) - 2 * chance
    least = max(_LEAST_DEPARTURE, 2 * np.quantile(excess, _RARE, method="lower"))
    return np.where(excess > least, np.abs(counts - implied) * unit, 0)
