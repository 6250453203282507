"""This module recognises running totals, and mends those that fall."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import rows_text
from epiplan.tables.series import TableSeries
from epiplan.tables.times import time_text

_NAMED_TOTAL = re.compile(
    r"(?<![a-z])[ack]{1,3}umul|(?<![a-z])cum(?![a-z]{2})|to.?date|running", re.I
)
_FEWEST_STEPS = 7  # fewer steps cannot tell a running total from the start of an epidemic
_MOST_FALLS = 0.05  # a running total may be corrected downward at this share of its steps
_MOST_FALLEN = 0.02  # those corrections may add up to this share of its whole rise
# These were chosen on simulated epidemics and on weekly admissions by US state. Of those, they took
# none of 17,372 stretches of 8 or 14 weeks for a total, and found 364 of 951 running totals.
_SMOOTH = 0.03  # totals scatter by less than this share of the variance of Poisson noise
_ROUGH = 0.2  # their steps scatter by more than this share of it
_FEW = 5  # steps smaller than this may be only rounding
_GROWN = 5  # a total that has begun near 0 grows to this many times its first value
_HALFWAY = 0.6  # by this share of the rows a total has made half its rise, and growth has not
_LEVEL = 0.1  # a total that has levelled off makes under this share of its rise in its last third
_DRIFT = 0.25  # a count usually changes by this share from one row to the next
_DECISIVE = 7  # this log-likelihood ratio is about a thousand to one
_LONGEST_DIP = 3  # up to this many rows that are far too low are skipped; more make a lasting fall
# A lasting fall by half means that counting began again. Small totals can halve by a correction, so
# the fall must also pass both of these.
_SMALL_FALL = 50  # this is a count
_SMALL_SHARE = 0.1  # this is a share of the highest total
_MOST_NOTES = 5  # further falls are only counted, so that the warnings stay readable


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
    evidence = _log_likelihood(steps) - _log_likelihood(values[1:])
    is_steady = halfway <= _HALFWAY and evidence > _DECISIVE
    return bool(has_grown and (is_steady or has_levelled))


def _log_likelihood(counts: np.ndarray) -> float:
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

    An outlier is skipped: 380, 400, 0, 410 becomes 380, 400, 410. Only a fall that later rows
    confirm corrects the earlier ones: 380, 400, 322, 330 becomes 322, 322, 322, 330.
    """
    if (np.diff(series.values) >= 0).all():
        return series
    outliers = _outliers(series.values)
    times, values, rows = (x[~outliers] for x in (series.times, series.values, series.rows))
    notes = []
    if outliers.any():
        at = int(outliers.argmax())
        notes.append(
            f"{series.name}, {rows_text(series.rows[outliers])}: skipped, being out of line in a "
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
    skipped = np.r_[series.skipped.astype(series.times.dtype), series.times[outliers]]
    return replace(
        series,
        times=times,
        values=np.minimum.accumulate(values[::-1])[::-1],
        rows=rows,
        notes=(*series.notes, *notes),
        skipped=np.sort(skipped),
        skipped_rows=np.r_[series.skipped_rows, series.rows[outliers]][np.argsort(skipped)],
    )


def _outliers(values: np.ndarray) -> np.ndarray:
    """Mark placeholder zeros, lone spikes, short dips, and a last row that falls."""
    outliers = (values <= 0) & (np.maximum.accumulate(values) > 0)
    rest, good = np.flatnonzero(~outliers).tolist(), list[int]()
    for position, at in enumerate(rest):
        if outliers[at]:
            continue
        if good and values[at] < (total := values[good[-1]]):
            ahead = rest[position : position + _LONGEST_DIP + 1]
            # The total stays below its last good value for `low` rows.
            low = next((k for k, x in enumerate(ahead) if values[x] >= total), len(ahead))
            is_deep = low <= _LONGEST_DIP and (values[ahead[:low]] < total / 2).all()
            before_first = 0 if low > _LONGEST_DIP else np.inf
            earlier = values[good[-2]] if len(good) > 1 else before_first
            if values[at] >= earlier:  # the row before is a spike, or it was revised a little
                if total - values[at] > values[at] - earlier:
                    outliers[good.pop()] = True
            elif low == 1 or is_deep:
                outliers[ahead[:low]] = True
                continue
        good.append(at)
    return outliers
