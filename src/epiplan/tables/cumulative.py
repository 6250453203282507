"""Running totals: recognising them, and mending those that fall."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.series import Series
from epiplan.tables.table import rows_text
from epiplan.tables.times import time_text

_FEWEST_STEPS, _FEWEST_RISES = 7, 4  # that tell a running total from the start of an epidemic
_MOST_FALLS, _MOST_FALLEN = 0.05, 0.02  # as shares of the steps, and of the whole rise
_LONGEST_SLIP = 3  # rows that are far too low, though not 0
# A lasting fall by half is a new count, unless it is smaller than this, or than this share of all.
_SMALL_FALL, _SMALL_SHARE = 50, 0.1
_MOST_NOTES = 5


def looks_cumulative(values: np.ndarray) -> bool:
    """Whether the values rise throughout, but for small corrections."""
    steps = np.diff(np.asarray(values, dtype=float))
    if len(steps) < _FEWEST_STEPS or (steps > 0).sum() < _FEWEST_RISES:
        return False
    falls = steps < 0
    return bool(falls.mean() <= _MOST_FALLS and -steps[falls].sum() <= _MOST_FALLEN * steps.sum())


def repair_cumulative(series: Series) -> Series:
    """Totals that never fall, with notes that name the rows.

    A slip loses its own row: 380, 400, 0, 410 becomes 380, 400, 410. Only a fall that later rows
    confirm corrects the earlier ones: 380, 400, 322, 330 becomes 322, 322, 322, 330.
    """
    if (np.diff(series.values) >= 0).all():
        return series
    slips = _slips(series.values)
    times, values, rows = (x[~slips] for x in (series.times, series.values, series.rows))
    notes = []
    if slips.any():
        at = int(slips.argmax())
        notes.append(
            f"{series.name}, {rows_text(series.rows[slips])}: skipped, being out of line in a "
            f"running total ({series.values[at]:.12g} at {time_text(series.times[at])})."
        )
    falls = (np.flatnonzero(np.diff(values) < 0) + 1).tolist()
    for count, at in enumerate(falls):
        before, after = values[at - 1 : at + 1]
        fall = (
            f"{series.name}, row {rows[at]} ({time_text(times[at])}): the cumulative count falls "
            f"from {before:.12g} to {after:.12g}"
        )
        if before - after > max(after, _SMALL_FALL, _SMALL_SHARE * values.max()):
            raise InputError(
                f"{fall}, and stays low, as if counting began again. Fit one stretch with "
                '`where` or `skip`, or use new counts, with kind = "new".'
            )
        if count < _MOST_NOTES:
            notes.append(f"{fall}. Earlier, higher counts are lowered to it.")
    if len(falls) > _MOST_NOTES:
        notes.append(f"{series.name}: the count falls {len(falls) - _MOST_NOTES} more time(s).")
    return replace(
        series,
        times=times,
        values=np.minimum.accumulate(values[::-1])[::-1],
        rows=rows,
        notes=(*series.notes, *notes),
        skipped=np.sort(np.r_[series.skipped.astype(series.times.dtype), series.times[slips]]),
    )


def _slips(values: np.ndarray) -> np.ndarray:
    """Placeholder zeros, lone spikes, short dips, and a last row that falls."""
    slips = (values <= 0) & (np.maximum.accumulate(values) > 0)
    rest, good = np.flatnonzero(~slips).tolist(), list[int]()
    for position, at in enumerate(rest):
        if slips[at]:
            continue
        if good and values[at] < (total := values[good[-1]]):
            ahead = rest[position : position + _LONGEST_SLIP + 1]
            low = next((k for k, x in enumerate(ahead) if values[x] >= total), len(ahead))
            is_deep = low <= _LONGEST_SLIP and (values[ahead[:low]] < total / 2).all()
            earlier = values[good[-2]] if len(good) > 1 else 0 if low > _LONGEST_SLIP else np.inf
            if values[at] >= earlier:  # only the row before is too high: far too high, or revised
                if total - values[at] > values[at] - earlier:
                    slips[good.pop()] = True
            elif low == 1 or is_deep:
                slips[ahead[:low]] = True
                continue
        good.append(at)
    return slips
