"""This module reads a series as it was known at each time, from any layout of revised data."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import fold, listing
from epiplan.tables.dates import is_date
from epiplan.tables.points import Points, Request, heading_times, one_per_time, read_points
from epiplan.tables.table import Table, rows_text
from epiplan.tables.times import Dating, time_text

_COUNTS = re.compile(r"n|(n|num|number|new)?.?(of.)?(count|case|freq(uency)?|total|value)s?")
_ROUNDING = 1e-9  # times that differ by less are the same
# Totals look like additions if half of the revised times end below this share of an earlier value.
_FALLEN = 0.9
# The last report dates are slips if they hold under this share of the rows (or one), and follow a
# pause this many times as long as any other.
_FEW = 0.01
_LONG_PAUSE = 3


@dataclass(frozen=True, eq=False)
class Vintages:
    """This holds every total ever given for a time, in the order in which they became known."""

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
        return self._take(slice(np.searchsorted(self.known, when, side="right")))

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

    def _take(self, keep: np.ndarray | slice) -> Vintages:
        return Vintages(self.known[keep], self.times[keep], self.values[keep])


def read_wide(table: Table, request: Request) -> tuple[Points, Dating]:
    """Return the cells of a triangle whose columns are vintages' dates, or else delays."""
    dated = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
    chosen = [table.find(name) for name in request.columns] or dated
    if len(chosen) < 2:
        raise InputError(
            f"{table.name}: `revisions` needs the column of vintages in `as_of`, or columns that "
            "are headed by the vintages' dates, or a list in `column` with one for each delay."
        )
    read = [read_points(table, replace(request, columns=[table.header[at]])) for at in chosen]
    times, rows, values = read[0][0].times, read[0][0].rows, np.array([x.values for x, _ in read])
    filled = ~np.isnan(values)
    if {*chosen} <= {*dated}:
        known = heading_times(table, chosen, request.date_format)[0][:, None].repeat(times.size, 1)
        is_later = known.dtype.kind == times.dtype.kind and known < times
    else:
        known, latest = _delayed(table, times, filled)
        is_later = known > latest
    if not np.nan_to_num(values[is_later]).any():  # zeros may stand for what has not yet come
        filled &= np.logical_not(is_later)
    at = np.nonzero(filled)[1]
    return Points(times[at], values[filled], rows[at], known[filled]), read[0][1]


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
    table: Table, points: Points, revisions: str | None, summed: bool, counted: bool
) -> tuple[Vintages, Points]:
    """Return the vintages, and the points of the newest.

    `revisions` is "totals" or "additions", or None for totals that are refused if they look like
    additions. Rows may share a time and a vintage if they are `summed`, or `counted` as cases.
    """
    _check_order(table, points)
    is_added = counted or revisions == "additions"
    if is_added:
        points = _without_slips(table, replace(points, values=np.nan_to_num(points.values)))
    assert points.known is not None
    order = np.lexsort((points.known, points.times))
    known, times = points.known[order], points.times[order]
    points = points.take(order)
    is_new_time = np.r_[True, times[1:] != times[:-1]]
    # A cell is a time in one vintage. `firsts` and `lasts` are each time's first and last cells.
    starts = np.flatnonzero(is_new_time | np.r_[True, known[1:] != known[:-1]])
    sizes, time_of = np.diff(np.r_[starts, times.size]), np.cumsum(is_new_time) - 1
    values, firsts = np.add.reduceat(points.values, starts), np.flatnonzero(is_new_time[starts])
    lasts = np.r_[firsts[1:], starts.size] - 1
    if not counted:  # this refuses rows that are repeated, or that nothing says to add up
        fullest = np.lexsort((np.nan_to_num(values), sizes))[-1]
        one_per_time(table, points.take(starts[fullest] + np.arange(sizes[fullest])), summed)
    if is_added:
        totals = values.cumsum()
        values = totals - (totals - values)[firsts][time_of[starts]]
        newest = Points(times[is_new_time], values[lasts], points.rows[is_new_time])
    else:
        if revisions is None:
            _check_totals(table, values, sizes, firsts, lasts)
        newest = points.take(known == known[starts[lasts]][time_of])
    order = np.argsort(known[starts], kind="stable")
    return Vintages(known[starts], times[starts], values)._take(order), newest


def check_line_list(table: Table, counts: Points) -> None:
    """Refuse a table of counts whose `column` was forgotten, since each row would be one case."""
    start = f"{table.name}: with no `column`, each row is one case, but"
    for at, name in enumerate(table.header):
        if _COUNTS.fullmatch(fold(name)) and not table.holds_words(at):
            cells = table.load([at])[at]
            if 1 < len(cells.distinct) < cells.rows.size:  # and so is no case's own number
                raise InputError(
                    f'{start} {name!r} seems to count cases. Add column = "{name}", and with '
                    '`as_of` also revisions = "additions". If it counts something else, rename it.'
                )
    if counts.values.size > 1 and not np.ptp(counts.values):
        raise InputError(
            f"{start} every time has {counts.values[0]:g} row(s). Name the `column` to read: "
            f"{listing(table.header)}."
        )


def _check_order(table: Table, points: Points) -> None:
    known, times = points.known, points.times
    assert known is not None
    if (known.dtype.kind == "M") != (times.dtype.kind == "M"):
        raise InputError(f"{table.name}: `as_of` and `time` must both be dates, or both numbers.")
    if (early := times > known).any():
        at = int(early.argmax())
        raise InputError(
            f"{table.name}, {rows_text(points.rows[early])}: the vintage of "
            f"{time_text(known[at])} has a row for {time_text(times[at])}, which had not yet "
            "come. Check that `as_of` and `time` name the right columns, or remove the row."
        )


def _without_slips(table: Table, points: Points) -> Points:
    """Bring back a lone late report, which would make all the days before it look complete."""
    assert points.known is not None
    dates = np.unique(points.known)
    if (pauses := np.diff(dates)).size < _LONG_PAUSE:
        return points
    last, delays = dates[pauses.argmax()], points.known - points.times
    late = points.known > last
    if (
        late.sum() > max(_FEW * late.size, 1)
        or pauses.max() <= _LONG_PAUSE * np.sort(pauses)[-2]
        or delays[late].min() <= delays[~late].max()
        or points.times[late].max() > last
    ):
        return points
    table.note(
        f"{rows_text(points.rows[late])}: reported on {time_text(points.known[late].min())}, long "
        f"after all the others, which is taken for a slip. It counts from {time_text(last)}."
    )
    return replace(points, known=np.minimum(points.known, last))


def _check_totals(
    table: Table, values: np.ndarray, sizes: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
) -> None:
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
