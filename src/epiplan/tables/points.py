"""This module reads a table as points in time, with its times down the rows or across the top."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Column, fold, is_number, is_total, listing, placeholders, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.sums import check_repeats, parts_only, several_rows
from epiplan.tables.table import (
    NUMBERED_TIME,
    Table,
    Where,
    numbered_times,
    rows_holding,
    rows_text,
)
from epiplan.tables.times import Dating, parse_times, time_text

_TIME_NAMES = ("date", "time", "datum", "data", "fecha", "jour", "day", "t")
_MONTHS_DIFFER = 0.12  # by up to this share of their length
_MOST_CODES = 2  # more distinct negative values than this are corrections, and not codes
_MOSTLY_EVEN = 0.8  # the share of the steps that must be alike, since a few rows may be absent


@dataclass(frozen=True)
class Request:
    """These are the keys that choose a series."""

    time: list[str]
    columns: list[str]  # none for a line list, each of whose rows counts 1
    where: Where = None
    date_format: str | None = None
    summed: bool = False
    as_of: str | None = None
    recode: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Points:
    """Each point is a value at a time, from a numbered row of the file."""

    times: np.ndarray
    values: np.ndarray  # NaN where missing
    rows: np.ndarray
    known: np.ndarray | None = None  # when each was published

    def take(self, keep: np.ndarray) -> Points:
        """Return the points that a mask, or an array of positions, picks."""
        known = None if self.known is None else self.known[keep]
        return Points(self.times[keep], self.values[keep], self.rows[keep], known)


def read_points(table: Table, request: Request) -> tuple[Points, Dating]:
    """Return a point for each chosen row, and what the column of times says of periods."""
    if across := times_across(table, request):
        return _across(table, request, across)
    request = replace(request, time=request.time or _time_columns(table, request))
    return _down(table, request)


def times_across(table: Table, request: Request) -> list[int]:
    """Return the positions of the columns that are each headed by a time, if the table is so."""
    if request.columns and all(map(table.matches, [*request.columns, *request.time])):
        return []
    dated = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
    if len(dated) > 1:
        return dated
    # Beside a column of times, numbered headings are ages or delays.
    names = (*_TIME_NAMES, "week", *map(fold, request.time))
    for name, cell in zip(table.header, table.sample[0] if table.sample else (), strict=False):
        if is_date(cell) or (is_number(cell) and fold(name) in names):
            return []
    return numbered_times(table.header_cells)


def one_per_time(
    table: Table, points: Points, summed: bool, counted: bool = False, absent: str | None = None
) -> Points:
    """Return the points in order of time, with those that share a time added up.

    `counted` rows are those of a line list. `absent` is "zero" or "missing": it says what a sum
    is where it lacks a part that it has at other times.
    """
    points = points.take(np.argsort(points.times, kind="stable"))
    times, starts, sizes = np.unique(points.times, return_index=True, return_counts=True)
    if sizes.max(initial=1) == 1:
        return points
    sums, rows = np.add.reduceat(points.values, starts), points.rows[starts]
    if counted:
        return Points(times, sums, rows)
    most = np.lexsort((np.nan_to_num(sums), sizes))[-1] if summed else np.argmax(sizes > 1)
    together = points.take(points.times == times[most])
    if not summed:
        raise several_rows(table, time_text(times[most]), together.rows)
    check_repeats(table, together.rows, together.values)
    if absent is None and np.ptp(sizes):
        least = sizes.argmin()
        raise InputError(
            f"{table.name}, row {rows[least]}: the sum for {time_text(times[least])} has "
            f"{sizes[least]} row(s), and that for {time_text(times[most])} has {sizes[most]}. Add "
            'absent = "zero" if a part with no row had none, or absent = "missing" if it did not '
            "report. If a row is there twice, remove it."
        )
    if absent == "missing":
        sums[sizes < sizes.max()] = np.nan
    return Points(times, sums, rows)


def regular_time_column(source: AnySource, **layout: Unpack[Layout]) -> str | None:
    """Return the name of a column that steps evenly through time, as that of a series does."""
    try:
        table = Table(source, **layout)
        names = _time_columns(table, Request([], []), (*_TIME_NAMES, "week", "month"))
        times, _ = parse_times(table, list(table.load(map(table.find, names)).values()))
    except InputError:
        return None
    times, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    if (steps := np.diff(times).astype(float)).size < 2:
        return None
    is_even = np.mean(np.abs(steps / np.median(steps) - 1) < _MONTHS_DIFFER) > _MOSTLY_EVEN
    return names[0] if is_even and not np.ptp(counts) else None


def _time_columns(table: Table, request: Request, usual: Sequence[str] = _TIME_NAMES) -> list[str]:
    first = table.sample[0] if table.sample else ()
    dated = [name for name, cell in zip(table.header, first, strict=False) if is_date(cell)]
    dated = [name for name in dated if fold(name) != fold(request.as_of or "")]
    named = [name for name in table.header if fold(name) in usual]
    for found in (dated, named):
        if len(found) == 1:
            return found
    if not dated and table.matches("year") and table.matches("week"):
        return ["year", "week"]
    raise table.error("has no obvious column of times. Name it with `time`.")


def _down(table: Table, request: Request) -> tuple[Points, Dating]:
    time_at, value_at = ([table.find(n) for n in x] for x in (request.time, request.columns))
    if len(set(value_at)) < len(value_at):
        raise InputError(
            f"{table.name}: `column` names a column twice: {listing(request.columns)}."
        )
    known_at = [table.find(request.as_of)] if request.as_of else []
    used = [*time_at, *value_at, *known_at]
    others = [at for at in range(len(table.header)) if at not in used]
    worded = list(filter(table.holds_words, others)) if request.summed and value_at else []
    columns, keep = table.select([*used, *worded], request.where)
    parts = [columns[at] for at in time_at]
    times, dating = _times(table, parts, keep, request.date_format)
    clock = parts[0].take(keep)
    amounts = [_amounts(table, columns[at].take(keep), request) for at in value_at]
    values = np.sum(amounts, axis=0) if amounts else np.ones(times.size)
    timed = ~np.isnan(times)
    _name_timeless(table, clock, ~timed & ~np.isnan(values), values, bool(value_at))
    known = _known(table, columns[known_at[0]], keep, timed, request) if known_at else None
    points = Points(times, values, clock.rows, known).take(timed)
    labels = [columns[at].take(keep).take(timed) for at in worded]
    return _without_totals(table, points, labels, request) if value_at else points, dating


def _without_totals(table: Table, points: Points, labels: list[Column], request: Request) -> Points:
    if not request.summed:
        return points
    occasions = np.unique(points.times, return_inverse=True)[1]
    if points.known is not None:
        occasions = occasions + occasions.size * np.unique(points.known, return_inverse=True)[1]
    keep = parts_only(table, labels, occasions, points.values, points.rows, request.where)
    return points.take(keep)


def _times(
    table: Table, parts: list[Column], keep: np.ndarray, pattern: str | None
) -> tuple[np.ndarray, Dating]:
    try:  # the other regions' rows can settle the order of day and month
        times, dating = parse_times(table, parts, pattern)
        times = times[keep]
    except InputError:
        if keep.all():
            raise
        times, dating = parse_times(table, [part.take(keep) for part in parts], pattern)
    if np.isnan(times).all():
        raise InputError(f"{table.name}: the chosen rows have no time in {parts[0].name!r}.")
    is_daily = times.dtype.kind == "M" and not re.search("%[HI]", pattern or "")
    return times.astype("datetime64[D]") if is_daily else times, dating


def _known(
    table: Table, column: Column, keep: np.ndarray, needed: np.ndarray, request: Request
) -> np.ndarray:
    try:
        known, _ = _times(table, [column], keep, request.date_format)
    except InputError:  # date_format may be for the other column alone
        known, _ = _times(table, [column], keep, None)
    complaint = "does not say when this was known. Fill it in, or remove the row."
    column.take(keep).refuse(needed & np.isnan(known), complaint)
    return known


def _amounts(table: Table, column: Column, request: Request) -> np.ndarray:
    """Return the column's numbers, with NaN for a code that stands in for one."""
    recode = {fold(cell): value for cell, value in (request.recode or {}).items()}
    cells = [recode.get(fold(x), x) for x in column.distinct] if recode else column.distinct
    is_recoded = np.array([a is not b for a, b in zip(cells, column.distinct, strict=True)])
    values = table.numbers(replace(column, distinct=cells))
    as_written = np.where(is_recoded[column.codes], np.nan, values)
    for code in placeholders(as_written):
        hit = as_written == code
        values[hit] = np.nan
        table.note(
            f"{rows_text(np.unique(column.rows[hit]))}: {code:.12g} is taken as a code for a "
            "suppressed or missing value. To read it as a number, say which, as in recode = "
            f'{{ "{code:.12g}" = 1 }}.'
        )
    negative = (values < 0) & ~is_recoded[column.codes]
    is_summed = request.summed or len(request.columns) > 1
    if is_summed and 0 < np.unique(values[negative]).size <= _MOST_CODES:
        first = f"{values[negative][0]:.12g}"
        column.refuse(
            negative,
            f'is negative, and would lower the sum. Add recode = {{ "{first}" = {first} }} if it '
            "is a correction. If it is a code, give the number that it stands for, or nan.",
        )
    return values


def _name_timeless(
    table: Table, time: Column, lost: np.ndarray, values: np.ndarray, has_values: bool
) -> None:
    """Leave out a total or a time said to be unknown. Refuse a blank, which may mean "above"."""
    totals, undated = [], []
    for index in np.flatnonzero(lost):
        cell = time.distinct[time.codes[index]]
        sums = index == len(values) - 1 and np.isclose(2 * values[index], np.nansum(values))
        if is_total(cell) or (sums and has_values):
            totals.append(index)
        elif text_of(cell) or not has_values:
            undated.append(index)
        else:
            raise InputError(
                f"{table.name}, row {time.rows[index]} has a value but no time in column "
                f'{time.name!r}. Fill it in, write "unknown", or remove the row.'
            )
    if totals:
        table.remark(f"{rows_text(time.rows[totals])}: left out, as a total.")
    if undated:
        table.note(
            f"{rows_text(time.rows[undated])}: left out, as the time is unknown. That is "
            f"{values[undated].sum():,.12g}, beside {np.nansum(values[~lost]):,.12g} in the rest."
        )


def heading_times(table: Table, at: list[int], pattern: str | None) -> tuple[np.ndarray, Dating]:
    """Return the times that head the columns at these positions."""
    header_rows = np.full(len(at), table.header_row)
    heads = Column.of(table.name, "", (table.header_cells[k] for k in at), header_rows)
    if not any(map(is_date, heads.distinct)):  # "Week 3" reads as 3 in a column called week
        numbered = [x for cell in heads.distinct if (x := NUMBERED_TIME.fullmatch(fold(cell)))]
        heads = replace(heads, name=numbered[0][1] or "", distinct=[x[2] for x in numbered])
    return _times(table, [heads], np.ones(len(at), bool), pattern)


def _across(table: Table, request: Request, across: list[int]) -> tuple[Points, Dating]:
    for at in range(across[0], across[-1]):
        if at not in across and re.match(r"\d", table.header[at]):
            raise InputError(
                f"{table.name}, row {table.header_row}: {table.header[at]!r} is not a date, "
                "though the columns around it are. Correct it."
            )
    label_at = sorted(set(range(len(table.header))) - set(across))
    columns, keep = table.select([*label_at, *across], request.where)
    labels = [columns[at] for at in label_at]
    if request.columns:
        keep = keep & _rows_named(table, labels, request.columns, keep, bool(request.where))
    times, dating = heading_times(table, across, request.date_format)
    rows = columns[across[0]].rows[keep]
    cells = (columns[at].distinct[code] for at in across for code in columns[at].codes[keep])
    body = Column.of(table.name, "", cells, np.tile(rows, len(across)))
    kept = np.tile(np.flatnonzero(keep), len(across))  # the table's row of each point
    known = None
    if request.as_of:
        vintage = columns[table.find(request.as_of)]
        known = np.tile(_known(table, vintage, keep, keep[keep], request), len(across))
    points = Points(np.repeat(times, rows.size), _amounts(table, body, request), body.rows, known)
    labels = [columns[at].take(kept) for at in label_at if request.summed and table.holds_words(at)]
    return _without_totals(table, points, labels, request), dating


def _rows_named(
    table: Table, labels: list[Column], names: list[str], keep: np.ndarray, filtered: bool
) -> np.ndarray:
    """Return the rows that `column` labels. It is a mere name if `where` chose the rows."""
    for label in labels:
        if fold(names[0]) in map(fold, label.distinct):
            named = rows_holding(label, names)
            if not (named & keep).any():
                raise InputError(f"{table.name}: `where` keeps no row labelled {listing(names)}.")
            return named
    if filtered or len(keep) == 1:
        return keep
    known = [cell for label in labels for cell in label.distinct]
    raise InputError(
        f"{table.name} has its times across the columns, and no row labelled {names[0]!r}."
        f"{did_you_mean(names[0], map(text_of, known))} Choose the rows with `where`, by "
        f"{listing(label.name for label in labels)}."
    )
