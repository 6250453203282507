"""This module reads a series as it was known at each time, from any layout of revised data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import rows_text
from epiplan.tables.dates import is_date
from epiplan.tables.points import Points, Selection, heading_times, read_points
from epiplan.tables.sums import one_per_time, without_totals
from epiplan.tables.table import Table
from epiplan.tables.times import time_text

_ROUNDING = 1e-9  # times that differ by less are the same
# Totals look like additions if half of the revised times end below this share of an earlier value.
# It leaves room for the small downward corrections that real totals have.
_FALLEN = 0.9
# The last report dates are taken for mistyped if both of these hold. Looser limits would catch more
# mistakes, but also the reports that follow a real outage.
_FEW = 0.01  # they hold one row, or under this share of the rows
_LONG_PAUSE = 3  # they follow a pause that is this many times as long as any other


@dataclass(frozen=True, eq=False)
class Vintages:
    """Vintages hold every total that was ever given for a time, in the order of publication.

    The three arrays have an entry for each total. `known` is when it was published.
    """

    known: np.ndarray
    times: np.ndarray
    values: np.ndarray

    def at(self, when: float | np.generic) -> tuple[np.ndarray, np.ndarray]:
        """Return the times, and the latest value of each that was known by `when`."""
        then = self.until(when)
        times, latest = np.unique(then.times[::-1], return_index=True)
        return times, then.values[::-1][latest]

    def until(self, when: float | np.generic) -> Vintages:
        """Return the vintages that had been published by `when`."""
        end = np.searchsorted(self.known, when, side="right")
        return Vintages(self.known[:end], self.times[:end], self.values[:end])

    def triangle(self, times: np.ndarray, absent: float = np.nan) -> tuple[np.ndarray, np.ndarray]:
        """Return each vintage's time, and what it showed for `times`, shaped (vintages, times).

        A time that had come, but had no row yet, reads as `absent`. Later times read as NaN.
        """
        known, vintage = np.unique(self.known, return_inverse=True)
        column = np.searchsorted(times, self.times - _ROUNDING).clip(max=times.size - 1)
        wanted = np.flatnonzero(np.abs(times[column] - self.times) <= _ROUNDING)
        latest = np.full((known.size, times.size), -1)
        latest[vintage[wanted], column[wanted]] = wanted
        values = np.r_[self.values, absent][np.maximum.accumulate(latest)]
        return known, np.where(times <= known[:, None] + _ROUNDING, values, np.nan)


def read_triangle(table: Table, selection: Selection) -> Points:
    """Return the cells of a reporting triangle, whose columns are vintages' dates or delays."""
    dated = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
    chosen = [table.find(name) for name in selection.columns] or dated
    if len(chosen) < 2:
        raise InputError(
            f"{table.name}: `revisions` needs the column of vintages in `as_of`, or columns that "
            "are headed by the vintages' dates, or a list in `column` with one for each delay."
        )
    table.columns(chosen)  # one pass over the file reads them all
    columns = [read_points(table, replace(selection, columns=[table.header[at]])) for at in chosen]
    if selection.combine:
        # A Total has to match its parts in each column, or the others would hide a blank part.
        remarks = list(table.remarks)
        for column in columns:
            without_totals(table, column, selection.where)
        table.remarks = remarks  # the totals are left out later, and are remarked on then
    times, values = columns[0].times, np.array([column.values for column in columns])
    filled = ~np.isnan(values)
    if {*chosen} <= {*dated}:
        published, _ = heading_times(table, chosen, selection.date_format)
        known = published[:, None].repeat(times.size, 1)
        is_later = known.dtype.kind == times.dtype.kind and known < times
    else:
        known, latest = _delayed(table, times, filled)
        is_later = known > latest
    if not np.nan_to_num(values[is_later]).any():  # zeros may stand for what has not yet come
        filled &= np.logical_not(is_later)
    points = columns[0].take(np.nonzero(filled)[1])
    return replace(points, values=values[filled], known=known[filled])


def _delayed(table: Table, times: np.ndarray, filled: np.ndarray) -> tuple[np.ndarray, np.generic]:
    """Return when each cell is due, shaped (delays, times), and the date of the whole triangle.

    The delays are evenly spaced from 0 on. The blanks show how far apart they are, and without
    blanks they are one row apart.
    """
    lasts = np.array([times[x].max() for x in filled if x.any()], times.dtype)
    steps = -np.diff(lasts) if (lasts[1:] < lasts[:-1]).any() else np.diff(np.unique(times))
    if not lasts.size or not steps.size:
        raise InputError(f"{table.name}: a triangle needs values for two times or more.")
    steps = np.sort(steps[steps.astype(float) > 0])
    return times + steps[steps.size // 2] * np.arange(len(filled))[:, None], lasts.max()


def read_vintages(
    table: Table, points: Points, selection: Selection, are_cases: bool
) -> tuple[Vintages, Points]:
    """Return the vintages, and the points of the newest.

    Without `revisions`, the values are taken for totals, and are refused if they look like
    additions. The cases of a line list are always additions.
    """
    known, times = points.known, points.times
    assert known is not None
    if (known.dtype.kind == "M") != (times.dtype.kind == "M"):
        raise InputError(f"{table.name}: `as_of` and `time` must both be dates, or both numbers.")
    if (early := times > known).any():
        raise InputError(
            f"{table.name}, {rows_text(points.rows[early])}: the vintage of "
            f"{time_text(known[early][0])} has a row for {time_text(times[early][0])}, which had "
            "not yet come. Check that `as_of` and `time` name the right columns, or remove the row."
        )
    if is_added := are_cases or selection.revisions == "additions":
        points = replace(points, values=np.nan_to_num(points.values))
        known = _without_stray_dates(table, points, known)
    order = np.lexsort((known, times))
    points, known, times = points.take(order), known[order], times[order]
    is_new_time = np.r_[True, times[1:] != times[:-1]]
    # A cell is a time in one vintage, and `starts` are the cells' first points. `firsts` and
    # `lasts` are each time's first and last cells.
    starts = np.flatnonzero(is_new_time | np.r_[True, known[1:] != known[:-1]])
    sizes, time_of = np.diff(np.r_[starts, times.size]), np.cumsum(is_new_time) - 1
    values, firsts = np.add.reduceat(points.values, starts), np.flatnonzero(is_new_time[starts])
    lasts = np.r_[firsts[1:], starts.size] - 1
    if not are_cases:  # this refuses rows that are repeated, or that nothing says to add up
        fullest = np.lexsort((np.nan_to_num(values), sizes))[-1]
        one_per_time(table, points.take(starts[fullest] + np.arange(sizes[fullest])), selection)
    if is_added:
        totals = values.cumsum()
        values = totals - (totals - values)[firsts][time_of[starts]]
        newest = replace(points.take(is_new_time), values=values[lasts])
    else:
        if selection.revisions is None:
            _check_totals(table, values, sizes, firsts, lasts)
        newest = points.take(known == known[starts[lasts]][time_of])
    order = np.argsort(known[starts], kind="stable")
    return Vintages(known[starts[order]], times[starts[order]], values[order]), newest


def _without_stray_dates(table: Table, points: Points, known: np.ndarray) -> np.ndarray:
    """Return the report dates, with a lone and very late one brought back to the one before it.

    Such a date would make all the days before it look complete.
    """
    dates = np.unique(known)
    if (pauses := np.diff(dates)).size < 3:  # fewer do not show what a usual pause is
        return known
    last, delays = dates[pauses.argmax()], known - points.times
    late = known > last
    if (
        late.sum() > max(_FEW * late.size, 1)
        or pauses.max() <= _LONG_PAUSE * np.sort(pauses)[-2]
        or delays[late].min() <= delays[~late].max()
        or points.times[late].max() > last
    ):
        return known
    table.note(
        f"{rows_text(points.rows[late])}: reported on {time_text(known[late].min())}, long "
        f"after all the others, which is taken for a slip. It counts from {time_text(last)}."
    )
    return np.minimum(known, last)


def _check_totals(
    table: Table, values: np.ndarray, sizes: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
) -> None:
    """Refuse totals that look like additions, or whose newest vintage lacks some of its parts.

    `values` and `sizes` are each cell's sum and its number of rows, as in `read_vintages`.
    """
    highest = np.fmax.reduceat(values, firsts)
    revised = (lasts > firsts) & (highest > 0)
    advice = 'If each row is the whole count so far, add revisions = "totals".'
    # Totals settle, so that a time's last two values are mostly the same.
    fallen = (values[lasts] < _FALLEN * highest) & (values[lasts] != values[lasts - 1])
    has_halved = np.nansum(values[lasts]) < np.nansum(highest) / 2
    if has_halved or fallen[revised].sum() > max(revised.sum() / 2, 2):
        raise InputError(
            f"{table.name}: later values are mostly lower than earlier ones for the same time. If "
            f'each row is what its vintage added, add revisions = "additions". {advice}'
        )
    if short := int((sizes[lasts] < np.maximum.reduceat(sizes, firsts)).sum()):
        raise InputError(
            f"{table.name}: for {short} time(s), the newest sum has fewer rows than an earlier "
            f"one. A vintage must give every part of the times that it has. {advice}"
        )
