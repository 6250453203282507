"""This module lays out the times at which outputs are read, limits hold and controls may change."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiplan.model.model import Control, Window
from epiplan.problem import TimeSpan

_WHOLE = 1e-9  # of a step: a span that is over a whole number of steps by less gets no further one
_MERGED = 1e-10  # of the horizon: closer times become one grid time


def regular_times(start: float, end: float, step: float) -> np.ndarray:
    """Return each step from `start` short of `end`, as decimals that a person would write."""
    count = int(np.ceil((end - start) / step - _WHOLE))
    if count <= 1:
        return np.array([start], float)
    times = start + step * np.arange(count)
    times[1:] = np.round(times[1:], 12 - int(np.floor(np.log10(max(abs(start), abs(end))))))
    return times


def make_grid(time: TimeSpan, controls: Sequence[Control], windows: Sequence[Window]) -> np.ndarray:
    """Return every `time.step`, and each time at which a period or a window starts or ends."""
    horizon = (time.start, time.end)
    schedules = {(control.during or horizon, control.period) for control in controls}
    # Of two times that differ only by rounding, the one from the earlier list is kept.
    lists = [
        np.array([*windows, *(window for window, _ in schedules)], dtype=float).ravel(),
        regular_times(*horizon, time.step),
        *(regular_times(*window, period) for window, period in schedules if period),
    ]
    tolerance = _MERGED * (time.end - time.start)
    grid = np.array(horizon, dtype=float)
    for times in lists:
        after = np.clip(np.searchsorted(grid, times), 1, len(grid) - 1)
        distance = np.minimum(abs(times - grid[after - 1]), abs(times - grid[after]))
        grid = np.union1d(grid, times[distance > tolerance])
    return grid
