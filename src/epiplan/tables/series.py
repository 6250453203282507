"""A time series from a table, and its vintages: the series as it was known at each time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import listing
from epiplan.tables.points import Points, Request, one_per_time, read_points
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import Table, Where, as_names, rows_text
from epiplan.tables.times import Dating, time_text


@dataclass(frozen=True, eq=False)
class Series:
    """Values in order of time: float64 times, or datetime64 when `dated`.

    `rows` are the rows of the file `name`. `skipped` are the times whose value is missing.
    """

    times: np.ndarray
    values: np.ndarray
    dated: bool
    rows: np.ndarray
    notes: tuple[str, ...] = ()
    skipped: np.ndarray = field(default_factory=lambda: np.empty(0))
    name: str = "the table"
    dating: Dating = field(default_factory=Dating)
    column: str = ""
    is_line_list: bool = False
    vintages: Vintages | None = None  # of which this is the newest
    remarks: tuple[str, ...] = ()  # how it was read; `notes` are warnings


@dataclass(frozen=True, eq=False)
class Vintages:
    """Every value ever given for a time, with when it became known, in order of that."""

    known: np.ndarray
    times: np.ndarray
    values: np.ndarray

    def at(self, when: float | np.generic) -> tuple[np.ndarray, np.ndarray]:
        """The times, and the latest value of each that was known by `when`."""
        count = np.searchsorted(self.known, when, side="right")
        times, latest = np.unique(self.times[:count][::-1], return_index=True)
        return times, self.values[:count][::-1][latest]

    def until(self, when: float) -> Vintages:
        """Return the vintages that had been published by `when`."""
        count = np.searchsorted(self.known, when, side="right")
        return Vintages(self.known[:count], self.times[:count], self.values[:count])

    def triangle(self, times: np.ndarray, absent: float = np.nan) -> tuple[np.ndarray, np.ndarray]:
        """Return each vintage's time, and what it showed for `times`, shaped (vintages, times).

        A time that had come, but had no row yet, reads as `absent`. Later times read as NaN.
        """
        known, vintage = np.unique(self.known, return_inverse=True)
        column = np.searchsorted(times, self.times).clip(max=times.size - 1)
        wanted = np.flatnonzero(times[column] == self.times)
        latest = np.full((known.size, times.size), -1)
        latest[vintage[wanted], column[wanted]] = wanted
        values = np.r_[self.values, absent][np.maximum.accumulate(latest)]
        return known, np.where(times <= known[:, None], values, np.nan)


def read_series(
    source: AnySource,
    *,
    time: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    where: Where = None,
    date_format: str | None = None,
    combine: str | None = None,
    absent: str | None = None,
    recode: Mapping[str, float] | None = None,
    as_of: str | None = None,
    line_list: bool = False,
    **layout: Unpack[Layout],
) -> Series:
    """One series: `column` (or the sum of several) against `time`, in the rows `where` keeps.

    With `line_list` and no `column`, the rows of each time are counted.
    """
    if combine not in (None, "sum"):
        raise InputError(f'`combine` can only be "sum", not {combine!r}.')
    names = as_names(column)
    request = Request(as_names(time), names, where, date_format, bool(combine), as_of, recode)
    table = Table(source, [*request.time, *names, *(where or ())], **layout)
    counted = not names and not table.has_dates_across
    if counted and not line_list:
        raise InputError(f"{table.name}: name the `column` to read: {listing(table.header)}.")
    points, dating = read_points(table, request)
    vintages = None
    if points.known is not None:
        vintages, points = _vintages(table, points, request.summed, counted)
    points = one_per_time(table, points, request.summed, counted, absent)
    if counted:
        _check_line_list(table, points)
    missing = np.isnan(points.values)
    label = f" of {listing(names)}" if names else ""
    if missing.all():
        parts = " A sum is missing if any part is." if combine or len(names) > 1 else ""
        causes = "".join(f" {note}" for note in table.notes)
        raise InputError(
            f"{table.name}: every value{label} is missing in the chosen rows.{parts}{causes}"
        )
    if count := int(missing.sum()):
        table.note(
            f"{rows_text(np.unique(points.rows[missing]))}: skipped {count} missing "
            f"value{'s' if count > 1 else ''}{label}."
        )
    kept = points.take(~missing)
    return Series(
        kept.times,
        kept.values,
        kept.times.dtype.kind == "M",
        kept.rows,
        tuple(table.notes),
        points.times[missing],
        table.name,
        dating,
        " + ".join(names),
        counted,
        vintages,
        tuple(table.remarks),
    )


def _check_line_list(table: Table, counts: Points) -> None:
    """A table of counts whose `column` was forgotten has as many rows at every time."""
    if counts.values.size > 1 and not np.ptp(counts.values):
        raise InputError(
            f"{table.name}: with no `column`, each row is one case, but every time has "
            f"{counts.values[0]:g} row(s). Name the `column` to read: {listing(table.header)}."
        )


def _vintages(table: Table, points: Points, summed: bool, counted: bool) -> tuple[Vintages, Points]:
    """Also the rows that make the newest vintage: a later row for a time replaces an earlier."""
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
    order = np.lexsort((known, times))
    points, known, times = points.take(order), known[order], times[order]
    is_new_time = np.r_[True, times[1:] != times[:-1]]
    starts = np.flatnonzero(is_new_time | np.r_[True, known[1:] != known[:-1]])
    sizes, time_of = np.diff(np.r_[starts, times.size]), np.cumsum(is_new_time) - 1
    values, firsts = np.add.reduceat(points.values, starts), np.flatnonzero(is_new_time[starts])
    lasts = np.r_[firsts[1:], starts.size] - 1
    if counted:  # each case stays, once it is known
        totals = values.cumsum()
        values = totals - (totals - values)[firsts][time_of[starts]]
    else:
        if sizes.max() > 1 and not summed:
            one_per_time(table, points.take(starts[sizes.argmax()] + np.arange(2)), summed)
        _check_revisions(table, values, sizes, firsts, lasts)
        points = points.take(known == known[starts[lasts]][time_of])
    order = np.argsort(known[starts], kind="stable")
    return Vintages(known[starts][order], times[starts][order], values[order]), points


def _check_revisions(
    table: Table, values: np.ndarray, sizes: np.ndarray, firsts: np.ndarray, lasts: np.ndarray
) -> None:
    advice = "Each vintage must give the whole count for the times that it has"
    if np.nansum(values[lasts]) < np.nansum(np.fmax.reduceat(values, firsts)) / 2:
        raise InputError(
            f"{table.name}: the newest values are under half of earlier ones for the same times, "
            f"as if they were additions. {advice}: add them up over `as_of` first."
        )
    if short := int((sizes[lasts] < np.maximum.reduceat(sizes, firsts)).sum()):
        table.note(f"{short} time(s): the newest sum has fewer rows than an earlier. {advice}.")
