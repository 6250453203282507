"""This module delays reports, by array operations that know no model.

Let X(t) be the observed quantity: a level, or the running total of a flow. It is linear between
the times at which it is known, and constant before the first. If each event is reported after a
delay D, a report of the period (b, e] has the expected value

    E[X(e - D)] - E[X(b - D)]        (a level has the first term alone)

which is a weighted sum of X at those times. If a count takes a time with distribution function F
to come in, then at time T the share that is in, of events spread evenly over (b, e], is

    the mean of F(T - s) over s in (b, e]

(Lawless 1994, "Adjustments for reporting delays and the prediction of occurred but not reported
events", doi:10.2307/3315820).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from epiplan.uncertainty import Distribution

# A continuous delay is cut into this many cells. More would make `weights` slower, and these give a
# delayed exponential growth to the 0.1% that its test asks for.
_CELLS = 256
_TAIL = 1e-4  # This share of the delay, at each end, is moved into the outermost cell.
_POINTS = 56  # A period is read at a multiple of 7 points, so that a week's days weigh the same.
_ROUNDING = 1e-6  # A lag that ends within this share of an interval from a time ends on that time.


def atoms(delay: Distribution | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the delay as a discrete distribution: its values in order, and their chances."""
    if delay is None:
        return np.zeros(1), np.ones(1)
    if delay.atoms is not None and delay.atoms[0].size <= _CELLS:
        return delay.atoms[0].clip(0), delay.atoms[1]
    # Even cells are too coarse where most of the mass is, and equally likely ones in the tail.
    even = np.linspace(max(delay.ppf(_TAIL), 0), delay.ppf(1 - _TAIL), _CELLS // 2)
    edges = np.union1d(even, delay.ppf(np.linspace(_TAIL, 1 - _TAIL, _CELLS // 2)).clip(0))
    return (edges[1:] + edges[:-1]) / 2, np.diff(np.r_[0, delay.cdf(edges[1:-1]), 1])


def weights(
    times: np.ndarray, begins: np.ndarray, ends: np.ndarray, delay: Distribution | None = None
) -> sparse.csr_array:
    """Return the matrix, shaped (reports, times), that takes X at `times` to expected reports.

    Report k covers `begins[k]` to `ends[k]`. If it is a level, `begins[k]` is NaN.
    """
    lags, chances = atoms(delay)
    opened = np.flatnonzero(~np.isnan(begins))
    rows = np.r_[np.arange(ends.size), opened]
    signs = np.r_[np.ones(ends.size), -np.ones(opened.size)]
    places = np.interp(np.r_[ends, begins[opened]][:, None] - lags, times, np.arange(times.size))
    places = np.where(np.abs(places - places.round()) < _ROUNDING, places.round(), places)
    below, amounts = places.astype(int), signs[:, None] * chances
    share = places - below
    # Each delayed time is shared between the two times around it.
    entries = np.r_[amounts * (1 - share), amounts * share].ravel()
    cells = np.tile(rows.repeat(lags.size), 2), np.r_[below, below + (share > 0)].ravel()
    matrix = sparse.csr_array((entries, cells), shape=(ends.size, times.size))
    matrix.eliminate_zeros()
    return matrix


def shares_in(begins: np.ndarray, ends: np.ndarray, now: float, lag: Distribution) -> np.ndarray:
    """Return the share of each period's count that has come in by `now`, after a random `lag`."""
    events = begins[:, None] + (ends - begins)[:, None] * (np.arange(_POINTS) + 0.5) / _POINTS
    return np.mean(lag.cdf(now - events) * (events <= now), axis=1)
