"""Running totals: recognising them, and mending those that fall."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.tables.series import Series
from epiplan.tables.times import time_text


def looks_cumulative(values: np.ndarray) -> bool:
    """Whether eight or more values rise throughout, but for corrections under 2% of the rise."""
    steps = np.diff(np.asarray(values, dtype=float))
    if len(steps) < 7 or (steps > 0).sum() < 4:
        return False
    return bool((steps < 0).mean() <= 0.05 and -steps[steps < 0].sum() <= 0.02 * steps.sum())


def repair_cumulative(series: Series) -> Series:
    """Totals that never fall: a later report corrects the earlier ones, which are lowered to it.

    380, 400, 322, 330 becomes 322, 322, 322, 330. A lone dip, after which the total is back at
    once, is a slip instead: 380, 400, 0, 410 loses its third value. Notes name the rows.
    """
    values = series.values
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    if not falls.size:
        return series
    slips = np.zeros(len(values), dtype=bool)
    slips[1:-1] = (values[1:-1] < values[:-2]) & (values[2:] >= values[:-2])
    # A fall after a lone spike is the spike's fault.
    slips[2:-1] &= values[2:-1] < values[:-3]
    notes = [
        f"{series.name}, row {series.rows[at]} ({time_text(series.times[at])}): the cumulative "
        f"count falls from {values[at - 1]:.12g} to {values[at]:.12g}. "
        + ("The row is skipped." if slips[at] else "Earlier, higher counts are lowered to it.")
        for at in falls[:5]
    ]
    if len(falls) > 5:
        notes.append(f"{series.name}: the count falls {len(falls) - 5} more time(s).")
    return replace(
        series,
        times=series.times[~slips],
        values=np.minimum.accumulate(values[~slips][::-1])[::-1],
        rows=series.rows[~slips],
        notes=(*series.notes, *notes),
        skipped=np.sort(np.r_[series.skipped.astype(series.times.dtype), series.times[slips]]),
    )
