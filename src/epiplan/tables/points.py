"""A table's cells as points in time, with its dates down the rows or across the columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Column, fold, is_total, listing, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.dating import Dating, dating_of
from epiplan.tables.numbers import placeholders
from epiplan.tables.source import AnySource
from epiplan.tables.table import Table, Where, rows_holding, rows_text
from epiplan.tables.times import parse_times

_TIME_NAMES = ("date", "time", "datum", "data", "fecha", "jour", "day", "t")
_MONTHS_DIFFER = 0.12  # by up to this share of their length
_TOTAL_TOLERANCE = 0.15  # a total may hold cases that none of its parts has
_MOSTLY_EVEN = 0.8  # the share of the steps that must be alike, since a few rows may be absent


@dataclass(frozen=True)
class Request:
    """The keys that choose a series."""

    time: list[str]
    columns: list[str]  # none for a line list, each of whose rows counts 1
    where: Where = None
    date_format: str | None = None
    summed: bool = False
    as_of: str | None = None
    recode: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Points:
    times: np.ndarray
    values: np.ndarray  # NaN where missing
    rows: np.ndarray
    known: np.ndarray | None = None  # when each was

    def take(self, keep: np.ndarray) -> Points:
        known = None if self.known is None else self.known[keep]
        return Points(self.times[keep], self.values[keep], self.rows[keep], known)


def read_points(table: Table, request: Request) -> tuple[Points, Dating]:
    named = [*request.columns, *request.time]
    if table.has_dates_across and not (request.columns and all(map(table.matches, named))):
        return _across(table, request)
    return _down(table, replace(request, time=request.time or _time_columns(table, request)))


def regular_time_column(source: AnySource, sheet: str | int | None = None) -> str | None:
    """The name of a column whose rows step evenly through time, as those of a series do."""
    try:
        table = Table(source, sheet)
        names = _time_columns(table, Request([], []), (*_TIME_NAMES, "week", "month"))
        parts = list(table.load(map(table.find, names)).values())
        times = parse_times(table, parts)
    except InputError:
        return None
    times, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    steps = np.diff(times).astype(float)
    is_even = (
        steps.size > 1
        and np.mean(np.abs(steps / np.median(steps) - 1) < _MONTHS_DIFFER) > _MOSTLY_EVEN
    )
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
    raise InputError(
        f"{table.name}: name the column of times with `time`. There are {listing(table.header)}."
    )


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
    times = _times(table, parts, keep, request.date_format)
    parts = [part.take(keep) for part in parts]
    amounts = [_amounts(table, columns[at].take(keep), request) for at in value_at]
    values = np.sum(amounts, axis=0) if amounts else np.ones(times.size)
    timed = ~np.isnan(times)
    _name_timeless(table, parts[0], ~timed & ~np.isnan(values), values, bool(value_at))
    known = _known(table, columns[known_at[0]], keep, timed, request) if known_at else None
    dating = dating_of([x.take(timed) for x in parts], request.date_format, times.dtype.kind == "M")
    for at in worded:
        timed &= ~_totals(table, columns[at].take(keep), np.where(timed, values, np.nan))
    return Points(times, values, parts[0].rows, known).take(timed), dating


def _times(table: Table, parts: list[Column], keep: np.ndarray, pattern: str | None) -> np.ndarray:
    try:  # the other regions' rows can settle the order of day and month
        times = parse_times(table, parts, pattern)[keep]
    except InputError:
        if keep.all():
            raise
        times = parse_times(table, [part.take(keep) for part in parts], pattern)
    if np.isnan(times).all():
        raise InputError(f"{table.name}: the chosen rows have no time in {parts[0].name!r}.")
    has_hours = re.search("%[HI]", pattern or "")
    return times.astype("datetime64[D]") if times.dtype.kind == "M" and not has_hours else times


def _known(
    table: Table, column: Column, keep: np.ndarray, needed: np.ndarray, request: Request
) -> np.ndarray:
    try:
        known = _times(table, [column], keep, request.date_format)
    except InputError:  # date_format may be for the other column alone
        known = _times(table, [column], keep, None)
    if (blank := needed & np.isnan(known)).any():
        raise InputError(
            f"{table.name}, {rows_text(column.rows[keep][blank])}: column {column.name!r} does not "
            "say when this was known. Fill it in, or remove the row."
        )
    return known


def _amounts(table: Table, column: Column, request: Request) -> np.ndarray:
    """The column's numbers, with NaN for a code that stands in for one."""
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
    if (request.summed or len(request.columns) > 1) and negative.any():
        table.note(
            f"{rows_text(np.unique(column.rows[negative]))}: negative values, such as "
            f"{values[negative][0]:.12g}, are added into the sum. If they are codes and not "
            "corrections, say what they stand for with `recode`."
        )
    return values


def _name_timeless(
    table: Table, time: Column, lost: np.ndarray, values: np.ndarray, has_values: bool
) -> None:
    """A blank may mean "as above", so only a total, or a time said to be unknown, is left out."""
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
        table.note(f"{rows_text(time.rows[totals])}: left out, as a total.")
    if undated:
        table.note(
            f"{rows_text(time.rows[undated])}: left out, as the time is unknown. That is "
            f"{values[undated].sum():,.12g}, beside {np.nansum(values[~lost]):,.12g} in the rest."
        )


def _totals(table: Table, labels: Column, values: np.ndarray) -> np.ndarray:
    """The rows that are labelled as the total of the others, and are."""
    marked = np.array([is_total(cell) for cell in labels.distinct])[labels.codes]
    total, parts = np.nansum(values[marked]), np.nansum(values[~marked])
    if not total or not parts:
        return np.zeros(marked.size, bool)
    start = f"{rows_text(labels.rows[marked])}: column {labels.name!r} calls this a total"
    if abs(parts / total - 1) <= _TOTAL_TOLERANCE:
        table.note(f"{start}, so it is left out of the sum. To use it instead, give `where`.")
        return marked
    table.note(f"{start}, but it is added to the rest. If that counts twice, give `where`.")
    return np.zeros(marked.size, bool)


def _across(table: Table, request: Request) -> tuple[Points, Dating]:
    across = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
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
    header_rows = np.full(len(across), table.header_row)
    heads = Column.of(table.name, "", (table.header_cells[at] for at in across), header_rows)
    times = _times(table, [heads], np.ones(len(across), bool), request.date_format)
    rows = columns[across[0]].rows[keep]
    cells = (columns[at].distinct[code] for at in across for code in columns[at].codes[keep])
    body = Column.of(table.name, "", cells, np.tile(rows, len(across)))
    values = _amounts(table, body, request).reshape(len(across), -1)
    parts = np.ones(rows.size, bool)
    for label in labels if request.summed else ():
        parts &= ~_totals(table, label.take(keep), np.nansum(values, axis=0) * parts)
    known = None
    if request.as_of:
        known = _known(table, columns[table.find(request.as_of)], keep, parts, request)
        known = np.tile(known, len(across))
    points = Points(np.repeat(times, rows.size), values.ravel(), body.rows, known)
    return points.take(np.tile(parts, len(across))), dating_of([heads], request.date_format, True)


def _rows_named(
    table: Table, labels: list[Column], names: list[str], keep: np.ndarray, filtered: bool
) -> np.ndarray:
    """With dates across, `column` is a row's label, or a mere name if `where` chose the rows."""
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
        f"{table.name} has its dates across the columns, and no row labelled {names[0]!r}."
        f"{did_you_mean(names[0], map(text_of, known))} Choose the rows with `where`, by "
        f"{listing(label.name for label in labels)}."
    )
