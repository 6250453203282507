"""A time series from a table with dates down the rows or across the columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import Column, fold, is_total, listing, suggestion, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource
from epiplan.tables.table import Table, Where, as_names, rows_holding, rows_text
from epiplan.tables.times import parse_times, time_text

_TIME_NAMES = ("date", "time", "datum", "data", "fecha", "jour", "day", "t")
_Points = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, values (NaN if missing), rows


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


def read_series(
    source: AnySource,
    *,
    time: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    where: Where = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    combine: str | None = None,
    decimal: str | None = None,
) -> Series:
    """One series: `column` (or the sum of several) against `time`, in the rows `where` keeps."""
    if combine not in (None, "sum"):
        raise InputError(f'`combine` can only be "sum", not {combine!r}.')
    time_names, names = as_names(time), as_names(column)
    table = Table(source, sheet, [*time_names, *names, *(where or ())], decimal)
    across = [at for at, cell in enumerate(table.header_cells) if is_date(cell)]
    if len(across) > 1 and not (names and all(map(table.matches, [*names, *time_names]))):
        times, values, rows = _across(table, across, names, where, date_format)
    else:
        time_names = time_names or _time_columns(table)
        times, values, rows = _down(table, time_names, names, where, date_format)
    dated = times.dtype.kind == "M"
    if dated and not re.search("%[HI]", date_format or ""):
        times = times.astype("datetime64[D]")
    order = np.argsort(times, kind="stable")
    times, values, rows = _one_per_time(table, (times[order], values[order], rows[order]), combine)
    missing = np.isnan(values)
    label = f" of {listing(names)}" if names else ""
    if missing.all():
        raise InputError(f"{table.name}: every value{label} is missing in the chosen rows.")
    if count := int(missing.sum()):
        table.note(
            f"{rows_text(np.unique(rows[missing]))}: skipped {count} missing "
            f"value{'s' if count > 1 else ''}{label}."
        )
    kept = ~missing
    notes = tuple(table.notes)
    return Series(times[kept], values[kept], dated, rows[kept], notes, times[missing], table.name)


def _time_columns(table: Table) -> list[str]:
    first = table.sample[0] if table.sample else ()
    dated = [name for name, cell in zip(table.header, first, strict=False) if is_date(cell)]
    named = [name for name in table.header if fold(name) in _TIME_NAMES]
    for found in (dated, named):
        if len(found) == 1:
            return found
    if not dated and table.matches("year") and table.matches("week"):
        return ["year", "week"]
    raise InputError(
        f"{table.name}: name the column of times with `time`. There are {listing(table.header)}."
    )


def _down(
    table: Table, time_names: list[str], names: list[str], where: Where, date_format: str | None
) -> _Points:
    if not names:
        raise InputError(f"{table.name}: name the `column` to read: {listing(table.header)}.")
    time_at, value_at = [table.find(n) for n in time_names], [table.find(n) for n in names]
    if len(set(value_at)) < len(value_at):
        raise InputError(f"{table.name}: `column` names a column twice: {listing(names)}.")
    columns, keep = table.select([*time_at, *value_at], where)
    parts = [columns[at] for at in time_at]
    try:  # the other regions' rows can settle the order of day and month
        times = parse_times(table, parts, date_format)[keep]
    except InputError:
        if keep.all():
            raise
        times = parse_times(table, [part.take(keep) for part in parts], date_format)
    values = np.sum([table.numbers(columns[at].take(keep)) for at in value_at], axis=0)
    rows = parts[0].rows[keep]
    timeless = np.isnan(times)
    if (lost := np.flatnonzero(timeless & ~np.isnan(values))).size:
        _check_totals(table, parts[0].take(keep), lost, values)
    return times[~timeless], values[~timeless], rows[~timeless]


def _check_totals(table: Table, time: Column, lost: np.ndarray, values: np.ndarray) -> None:
    """A value with no time may be left out only if it is a total."""
    for index in lost:
        code = time.codes[index]
        sums = index == len(values) - 1 and np.isclose(2 * values[index], np.nansum(values))
        if not sums and not is_total(time.distinct[code]):
            raise InputError(
                f"{table.name}, row {time.rows[index]} has a value but no time in column "
                f"{time.name!r}. Fill it in, or remove the row."
            )
    table.note(f"{rows_text(time.rows[lost])}: left out, as a total.")


def _across(
    table: Table, across: list[int], names: list[str], where: Where, date_format: str | None
) -> _Points:
    for at in range(across[0], across[-1]):
        if at not in across and re.match(r"\d", table.header[at]):
            raise InputError(
                f"{table.name}, row {table.header_row}: {table.header[at]!r} is not a date, "
                "though the columns around it are. Correct it."
            )
    labels = sorted(set(range(len(table.header))) - set(across))
    columns, keep = table.select([*labels, *across], where)
    if names:
        keep = keep & _rows_named(table, [columns[at] for at in labels], names, keep, bool(where))
    header_rows = np.full(len(across), table.header_row)
    heads = Column.of(table.name, "", (table.header_cells[at] for at in across), header_rows)
    times = parse_times(table, [heads], date_format)
    rows = columns[across[0]].rows[keep]
    cells = (columns[at].distinct[code] for at in across for code in columns[at].codes[keep])
    body = Column.of(table.name, "", cells, np.tile(rows, len(across)))
    return np.repeat(times, len(rows)), table.numbers(body), body.rows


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
        f"{suggestion(names[0], known)} Choose the rows with `where`, by "
        f"{listing(label.name for label in labels)}."
    )


def _one_per_time(table: Table, points: _Points, combine: str | None) -> _Points:
    times, values, rows = points
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]][: len(times)])
    if len(starts) == len(times):
        return points
    sizes = np.diff(np.r_[starts, len(times)])
    if combine is None:
        first = starts[np.argmax(sizes > 1)]
        raise _several_rows(table, times[first], rows[times == times[first]])
    sums, largest = np.add.reduceat(values, starts), np.maximum.reduceat(values, starts)
    telling = np.add.reduceat(values > 0, starts) > 2
    doubled = telling & np.isclose(sums, 2 * largest, rtol=1e-9)
    if doubled.sum() >= max(3, 0.9 * telling.sum()):
        group = np.flatnonzero(doubled)[-1]
        row = rows[starts[group] + np.argmax(values[starts[group] :][: sizes[group]])]
        raise InputError(
            f"{table.name}, row {row} is the total of the other rows for its time, so the sum "
            "would count everything twice. Choose the total, or its parts, with `where`."
        )
    if sizes.min() < sizes.max():
        fewest = starts[sizes.argmin()]
        table.note(
            f"row {rows[fewest]}: the sum for {time_text(times[fewest])} has {sizes.min()} "
            f"row(s), while others have up to {sizes.max()}."
        )
    return times[starts], sums, rows[starts]


def _several_rows(table: Table, time: np.generic, rows: np.ndarray) -> InputError:
    pair = []
    for row, cells in table.body():
        if row in rows[:2]:
            pair.append([text_of(cell) for cell in cells])
        if row >= rows[1]:
            break
    start = f"{table.name}, {rows_text(rows)}: several rows for {time_text(time)}."
    if len(pair) < 2 or pair[0] == pair[1]:
        return InputError(
            f'{start} Remove the repeat, choose rows with `where`, or add combine = "sum".'
        )
    differing = [(n, a) for n, a, b in zip(table.header, *pair, strict=False) if a != b]
    worded = [(n, a) for n, a in differing if re.search(r"[^\W\d]", a) and not is_date(a)]
    name, value = (worded or [("column", "value")])[0]
    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name}"'
    return InputError(
        f"{start} They differ in {listing((n for n, _ in differing), 4)}. Choose one, as in "
        f'where = {{ {key} = "{value}" }}, or add them up with combine = "sum".'
    )
