"""This module reads a table as points in time, with its times down the rows or across the top."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Column, fold, is_number, is_total, listing, rows_text, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import NUMBERED_TIME, Table, Where, numbered_times, rows_holding
from epiplan.tables.times import Dating, parse_times

_TIME_NAMES = ("date", "time", "datum", "data", "fecha", "jour", "day", "t")
_MONTHS_DIFFER = 0.12  # a month of 28 days is 10% shorter than one of 31
_MOSTLY_EVEN = 0.8  # this share of the steps must be alike, since a few rows may be absent
_CODE = re.compile(r"-(9+[789]|8{2,}|7{2,}|6{3,})(\.9+)?|9{4,}")
_FAR = 10  # a code lies this many times as far from 0 as any real value of its sign
_MOST_CODES = 2  # more distinct negative values than this are corrections, and not codes


@dataclass(frozen=True)
class Selection:
    """A Selection holds the keys of the problem file that choose a series from a table."""

    time: list[str]
    columns: list[str]
    where: Where = None
    date_format: str | None = None
    combine: str | None = None
    absent: str | None = None
    recode: Mapping[str, float] | None = None
    as_of: str | None = None
    revisions: str | None = None


@dataclass(frozen=True, eq=False)
class Points:
    """Each of these points is a value at a time, from a numbered row of the file."""

    times: np.ndarray
    values: np.ndarray  # a missing value is NaN
    rows: np.ndarray
    dating: Dating
    known: np.ndarray | None = None  # this is when each was published
    labels: Sequence[Column] = ()  # these whole columns of words may name the parts of a sum

    def take(self, keep: np.ndarray) -> Points:
        """Return the points that a mask, or an array of positions, picks."""
        times, values, rows = self.times[keep], self.values[keep], self.rows[keep]
        known = None if self.known is None else self.known[keep]
        return replace(self, times=times, values=values, rows=rows, known=known)


def read_points(table: Table, selection: Selection) -> Points:
    """Return a point for each chosen cell. With no column of values, each row counts 1."""
    across = times_across(table, selection)
    time = [] if across else selection.time or _time_columns(table, selection.as_of)
    time_at = [table.find(name) for name in time]
    value_at = across or [table.find(name) for name in selection.columns]
    if len(set(value_at)) < len(value_at):
        raise InputError(
            f"{table.name}: `column` names a column twice: {listing(selection.columns)}."
        )
    known_at = [table.find(selection.as_of)] if selection.as_of else []
    used = [*time_at, *value_at, *known_at]
    others = sorted(set(range(len(table.header))) - set(used))
    label_at = [at for at in others if selection.combine and value_at and table.holds_words(at)]
    for at in others if across else ():
        if across[0] < at < across[-1] and re.match(r"\d", table.header[at]):
            raise InputError(
                f"{table.name}, row {table.header_row}: {table.header[at]!r} is not a date, "
                "though the columns around it are. Correct it."
            )
    keep = table.select([*used, *(others if across else label_at)], selection.where)
    if across:
        if selection.columns:
            keep = _rows_named(table, selection, table.columns(others), keep)
        points = _across(table, selection, across, keep)
    else:
        points = _down(table, selection, table.columns(time_at), table.columns(value_at), keep)
    points = replace(points, labels=table.columns(label_at))
    for vintage in table.columns(known_at):
        own = np.searchsorted(vintage.rows, points.rows)
        try:
            known, _ = _times(table, [vintage], own, selection.date_format)
        except InputError:  # date_format may be for the other column alone
            known, _ = _times(table, [vintage], own, None)
        complaint = "does not say when this was known. Fill it in, or remove the row."
        vintage.take(own).refuse(np.isnan(known), complaint)
        points = replace(points, known=known)
    return points


def times_across(table: Table, selection: Selection) -> list[int]:
    """Return the positions of the columns that are headed by times, if the series runs across."""
    if selection.columns and all(map(table.matches, [*selection.columns, *selection.time])):
        return []
    dated = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
    if len(dated) > 1:
        return dated
    # Beside a column of times, numbered headings are ages or delays.
    names = (*_TIME_NAMES, "week", *map(fold, selection.time))
    for name, cell in zip(table.header, table.sample[0] if table.sample else (), strict=False):
        if is_date(cell) or (is_number(cell) and fold(name) in names):
            return []
    return numbered_times(table.header_cells)


def regular_time_column(source: AnySource, **layout: Unpack[Layout]) -> str | None:
    """Return the name of a column that steps evenly through time, as that of a series does."""
    try:
        table = Table(source, **layout)
        names = _time_columns(table, None, (*_TIME_NAMES, "week", "month"))
        times, _ = parse_times(table, table.columns(map(table.find, names)))
    except InputError:
        return None
    times, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    if (steps := np.diff(times).astype(float)).size < 2:
        return None
    is_even = np.mean(np.abs(steps / np.median(steps) - 1) < _MONTHS_DIFFER) > _MOSTLY_EVEN
    return names[0] if is_even and not np.ptp(counts) else None


def _time_columns(table: Table, as_of: str | None, usual: Sequence[str] = _TIME_NAMES) -> list[str]:
    """Return the one column of dates, or the one with a `usual` name, or the year and the week."""
    first = table.sample[0] if table.sample else ()
    dated = [name for name, cell in zip(table.header, first, strict=False) if is_date(cell)]
    dated = [name for name in dated if fold(name) != fold(as_of or "")]
    named = [name for name in table.header if fold(name) in usual]
    for found in (dated, named):
        if len(found) == 1:
            return found
    if not dated and table.matches("year") and table.matches("week"):
        return ["year", "week"]
    raise table.error("has no obvious column of times. Name it with `time`.")


def _down(
    table: Table, selection: Selection, time: list[Column], columns: list[Column], keep: np.ndarray
) -> Points:
    """Return a point for each row that `keep` marks, with the sum of the `columns`.

    A total is left out, and so is a row whose time is said to be unknown. A blank time is refused,
    because it may mean "as above".
    """
    times, dating = _times(table, time, keep, selection.date_format)
    clock = time[0].take(keep)
    amounts = [_amounts(table, column.take(keep), selection) for column in columns]
    values = np.sum(amounts, axis=0) if amounts else np.ones(times.size)
    lost = np.isnan(times) & ~np.isnan(values)
    totals = lost & clock.marked(is_total)
    if amounts:
        totals[-1] |= lost[-1] and np.isclose(2 * values[-1], np.nansum(values))
        if (blank := lost & ~totals & ~clock.marked(text_of)).any():
            raise InputError(
                f"{table.name}, row {clock.rows[blank][0]} has a value but no time in column "
                f'{clock.name!r}. Fill it in, write "unknown", or remove the row.'
            )
    if totals.any():
        table.remark(f"{rows_text(clock.rows[totals])}: left out, as a total.")
    if (undated := lost & ~totals).any():
        table.note(
            f"{rows_text(clock.rows[undated])}: left out, as the time is unknown. That is "
            f"{values[undated].sum():,.12g}, beside {np.nansum(values[~lost]):,.12g} in the rest."
        )
    return Points(times, values, clock.rows, dating).take(~np.isnan(times))


def _times(
    table: Table, parts: list[Column], keep: np.ndarray, pattern: str | None
) -> tuple[np.ndarray, Dating]:
    """Return the times of the rows that `keep` picks. Dates lose their hour, unless it is asked."""
    try:  # the other regions' rows can settle the order of day and month
        times, dating = parse_times(table, parts, pattern)
        times = times[keep]
    except InputError:
        times, dating = parse_times(table, [part.take(keep) for part in parts], pattern)
    if np.isnan(times).all():
        raise InputError(f"{table.name}: the chosen rows have no time in {parts[0].name!r}.")
    is_daily = times.dtype.kind == "M" and not re.search("%[HI]", pattern or "")
    return times.astype("datetime64[D]") if is_daily else times, dating


def _amounts(table: Table, column: Column, selection: Selection) -> np.ndarray:
    """Return the column's numbers after `recode`, with NaN for a code that stands in for one."""
    recode = {fold(cell): value for cell, value in (selection.recode or {}).items()}
    cells = [recode.get(fold(x), x) for x in column.distinct] if recode else column.distinct
    is_recoded = np.array([a is not b for a, b in zip(cells, column.distinct, strict=True)])
    values = table.numbers(replace(column, distinct=cells))
    as_written = np.where(is_recoded[column.codes], np.nan, values)
    for code in _missing_value_codes(as_written):
        hit = as_written == code
        values[hit] = np.nan
        table.note(
            f"{rows_text(np.unique(column.rows[hit]))}: {code:.12g} is taken as a code for a "
            "suppressed or missing value. To read it as a number, say which, as in recode = "
            f'{{ "{code:.12g}" = 1 }}.'
        )
    negative = (values < 0) & (as_written < 0)
    is_summed = selection.combine or len(selection.columns) > 1
    if is_summed and 0 < np.unique(values[negative]).size <= _MOST_CODES:
        first = f"{values[negative][0]:.12g}"
        column.refuse(
            negative,
            f'is negative, and would lower the sum. Add recode = {{ "{first}" = {first} }} if it '
            "is a correction. If it is a code, give the number that it stands for, or nan.",
        )
    return values


def _missing_value_codes(values: np.ndarray) -> list[float]:
    """Return the values such as -99 or 99999 that lie far from the rest."""
    distinct = np.unique(values[np.isfinite(values)])
    likely = [x for x in distinct.tolist() if _CODE.fullmatch(f"{x:.12g}")]
    others = np.setdiff1d(distinct, likely)
    low, high = _FAR * others.min(initial=0), _FAR * others.max(initial=0)
    return [x for x in likely if others.size and not low <= x <= high]


def heading_times(table: Table, at: list[int], pattern: str | None) -> tuple[np.ndarray, Dating]:
    """Return the times that head the columns at these positions, and what they say of periods."""
    header_rows = np.full(len(at), table.header_row)
    heads = Column.of(table.name, "", (table.header_cells[k] for k in at), header_rows)
    if not any(map(is_date, heads.distinct)):  # "Week 3" reads as 3 in a column called week
        numbered = [x for cell in heads.distinct if (x := NUMBERED_TIME.fullmatch(fold(cell)))]
        heads = replace(heads, name=numbered[0][1] or "", distinct=[x[2] for x in numbered])
    return _times(table, [heads], np.arange(len(at)), pattern)


def _across(table: Table, selection: Selection, across: list[int], keep: np.ndarray) -> Points:
    """Return a point for each cell of the columns at `across`, in the rows that `keep` marks."""
    times, dating = heading_times(table, across, selection.date_format)
    columns = table.columns(across)
    rows = columns[0].rows[keep]
    cells = (column.distinct[code] for column in columns for code in column.codes[keep])
    body = Column.of(table.name, "", cells, np.tile(rows, len(across)))
    return Points(np.repeat(times, rows.size), _amounts(table, body, selection), body.rows, dating)


def _rows_named(
    table: Table, selection: Selection, labels: list[Column], keep: np.ndarray
) -> np.ndarray:
    """Narrow `keep` to the rows that `column` labels. That may be a mere name beside `where`."""
    names = selection.columns
    for label in labels:
        if fold(names[0]) in map(fold, label.distinct):
            if not (named := keep & rows_holding(label, names)).any():
                raise InputError(f"{table.name}: `where` keeps no row labelled {listing(names)}.")
            return named
    if selection.where or len(keep) == 1:
        return keep
    known = [text_of(cell) for label in labels for cell in label.distinct]
    raise InputError(
        f"{table.name} has its times across the columns, and no row labelled {names[0]!r}."
        f"{did_you_mean(names[0], known)} Choose the rows with `where`, by "
        f"{listing(label.name for label in labels)}."
    )
