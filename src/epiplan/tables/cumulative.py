"""This module recognises running totals, and mends those that fall."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.series import TableSeries
from epiplan.tables.table import rows_text
from epiplan.tables.times import time_text

_NAMED_TOTAL = re.compile(
    r"(?<![a-z])[ack]{1,3}umul|(?<![a-z])cum(?![a-z]{2})|to.?date|running", re.I
)
_FEWEST_STEPS = 7  # that tell a running total from the start of an epidemic
_MOST_FALLS = 0.05  # a running total's corrections, as a share of its steps
_MOST_FALLEN = 0.02  # and as a share of its whole rise
# These were chosen on simulated epidemics and on weekly admissions by US state. Of those, they took
# none of 17,372 stretches of 8 or 14 weeks for a total, and found 364 of 951 running totals.
_SMOOTH = 0.03  # of Poisson noise's variance: the totals scatter less than this
_ROUGH = 0.2  # and their steps more than this
_FEW = 5  # steps smaller than this may be only rounding
_GROWN = 5  # times its first value: a total that has begun near 0
_HALFWAY = 0.6  # of the rows: by then a total has made half its rise, and a growing count has not
_LEVEL = 0.1  # of the rise: a total that has levelled off makes less in its last third
_DRIFT = 0.25  # the usual relative change in a count from one row to the next
_DECISIVE = 7  # a log-likelihood ratio of about a thousand to one
_LONGEST_SLIP = 3  # rows that are far too low, though not 0
# A lasting fall by half is a new count, unless it is smaller than this, or than this share of all.
_SMALL_FALL = 50
_SMALL_SHARE = 0.1
_MOST_NOTES = 5


def looks_cumulative(values: np.ndarray, heading: str = "", *, is_level: bool = False) -> bool:
    """Tell whether a column is a running total, and not counts in a growing epidemic.

    Both rise throughout, so it takes one more sign. The heading says so; or the steps scatter as
    counts do and the values do not; or the values rise from near 0, and either level off or
    rise too steadily for counts. A level, such as a census, adds up its own changes and so is
    smooth and steady too. It is suspect only by its heading, or if it levels off and never falls.
    """
    steps = np.diff(values)
    falls, rise = steps[steps < 0], steps.sum()
    if rise <= 0 or falls.size > _MOST_FALLS * steps.size or -falls.sum() > _MOST_FALLEN * rise:
        return False
    if _NAMED_TOTAL.search(heading) or steps.size < _FEWEST_STEPS:
        return bool(_NAMED_TOTAL.search(heading))
    has_grown = values[-1] >= _GROWN * max(values[0], _FEW)
    has_levelled = steps[-max(3, steps.size // 3) :].sum() < _LEVEL * rise
    if is_level:
        return bool(has_grown and has_levelled)
    if _scatter(values) < _SMOOTH and _scatter(steps) > _ROUGH and np.median(steps) >= _FEW:
        return True
    halfway = np.argmax(values >= values[0] + rise / 2) / steps.size
    is_steady = halfway <= _HALFWAY and _fit(steps) - _fit(values[1:]) > _DECISIVE
    return bool(has_grown and (is_steady or has_levelled))


def _fit(counts: np.ndarray) -> float:
    """Return the log-likelihood of counts as a random walk that is seen through Poisson noise."""
    level = (np.abs(counts[1:]) + np.abs(counts[:-1]) + 1) / 2
    variances = 2 * level + (_DRIFT * level) ** 2
    return float(-np.sum(np.diff(counts) ** 2 / variances + np.log(variances)) / 2)


def _scatter(counts: np.ndarray) -> float:
    """Return the median squared second difference of the logarithms, over its Poisson variance."""
    counts = counts.clip(0) + 0.5
    variances = np.convolve(1 / counts, [1, 4, 1], "valid")
    return float(np.median(np.diff(np.log(counts), 2) ** 2 / variances))


def repair_cumulative(series: TableSeries) -> TableSeries:
    """Return totals that never fall, with notes that name the rows.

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
    """Mark placeholder zeros, lone spikes, short dips, and a last row that falls."""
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
