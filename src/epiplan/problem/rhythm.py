"""This module finds how often a series' rows come, and whether a row holds the counts of a gap.

Agencies change from daily to weekly reports, and leave weekends blank for Monday to catch up. A row
that follows a gap k times the usual interval then holds k times the usual count. If the gap's
counts are lost, it holds the usual count. With r the row's ratio to its neighbours, and log r
normal with variance v, the log-likelihood ratio for catching up is

    ((log r)^2 - (log r - log k)^2) / (2 v).

It is added up over the gaps of one length, since those have one cause.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

ALIKE = 0.12  # steps that differ by less than this share are one interval, as months are
GAP = 1.5  # a step of more intervals than this has a row missing
FEWEST = 3  # alike steps in succession make a rhythm
DECISIVE = np.log(100)
_MOSTLY = 2 / 3  # of the steps keep the rhythm in a regular series
_SCATTER = 0.4  # of log r beside Poisson noise: a Monday may be 1.5 times the days around it


def usual_step(steps: np.ndarray) -> float:
    """Return the lower median of the steps between rows, or NaN if there is none."""
    return float(np.sort(steps)[(steps.size - 1) // 2]) if steps.size else np.nan


def intervals(steps: np.ndarray) -> np.ndarray | None:
    """Return the interval that is in force at each step, or None if the rows keep no rhythm."""
    changes = np.flatnonzero(np.abs(np.diff(steps)) >= ALIKE * steps[1:]) + 1
    runs = [(a, b) for a, b in pairwise([0, *changes, steps.size]) if b - a >= FEWEST]
    found = np.full(steps.size, usual_step(steps))
    for count, (first, last) in enumerate(runs):
        found[first if count else 0 :] = usual_step(steps[first:last])
    kept = np.abs(steps - found) < ALIKE * found
    return found if kept.sum() >= _MOSTLY * kept.size else None


def catching_up(
    steps: np.ndarray, values: np.ndarray, usual: np.ndarray | float, least: float = 0.0
) -> np.ndarray:
    """Return, for each step, the log-likelihood ratio that steps so long hold all their counts.

    `values[i]` is the count at the end of `steps[i]`, and `usual` the interval there. A step that
    is no gap gets 0. Neighbours that count under `least` are no evidence.
    """
    spans = steps / usual
    is_gap, is_known = spans > GAP, ~np.isnan(values)
    ordinary = ~is_gap & is_known
    if not is_gap.any() or not ordinary.any():
        return np.zeros(steps.size)
    are_counts = not (values[is_known] % 1).any()
    counts, times = values.clip(0) + (0.5 if are_counts else np.finfo(float).tiny), steps.cumsum()
    around = np.interp(times, times[ordinary], np.log(counts[ordinary]))
    log_span = np.log(spans.clip(1))
    log_ratio = (np.log(counts) - around).clip(0, log_span)
    variance = _SCATTER**2 + (1 / counts + np.exp(-around) if are_counts else 0)
    evidence = (log_ratio**2 - (log_ratio - log_span) ** 2) / (2 * variance)
    # Within a run of long steps the neighbours are far away, and the epidemic has moved on.
    differs = np.abs(np.diff(spans)) >= ALIKE * spans[1:]
    tells = (np.r_[False, differs] | np.r_[differs, False]) & (np.exp(around) >= least)
    lengths = np.unique(spans.round(), return_inverse=True)[1]
    sums = np.bincount(lengths, np.where(tells & is_gap & is_known, evidence, 0))
    return np.where(is_gap, sums[lengths], 0)
