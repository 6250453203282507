"""This module reads the rows of a [data.NAME] section, and cuts them to those known at a time."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epiplan import tables
from epiplan.errors import InputError
from epiplan.problem.context import Context
from epiplan.problem.data import OUT_OF_TESTS, DataSpec, read_incomplete
from epiplan.problem.entry import Entry, as_moment
from epiplan.problem.kinds import COLUMNS
from epiplan.problem.rhythm import Rows
from epiplan.problem.rows import (
    absent_value,
    as_counts,
    note_blanks,
    read_table,
    rows_of,
    with_absent,
)


def read_data(entry: Entry, context: Context) -> list[DataSpec]:
    """Read a [data.NAME] section as one series or, with `by`, as one for each group.

    A group whose rows cannot be read is named and left out, so that it does not lose the others.
    """
    spec = DataSpec.read(entry, context)
    if not spec.by:
        return [_with_series(spec, context)]
    if spec.total is not None:
        with suppress(InputError):  # The table need not have the total.
            summed = _with_series(replace(spec, group=spec.total), replace(context, warnings=[]))
            spec = replace(spec, total_rows=summed)
    found, faults = [], dict[str, InputError]()
    for label in spec.by[0].labels:
        try:
            found.append(_with_series(replace(spec, group=label), context))
        except InputError as fault:
            faults[label] = fault
    if not found:
        raise next(iter(faults.values()))
    for label, why in faults.items():
        context.warn(entry, f"the rows of {label} are not used. {why}")
    return found


def _with_series(spec: DataSpec, context: Context) -> DataSpec:
    """Read the series, and the keys whose meaning depends on it."""
    tests, as_of = None, spec.entry["as_of"].value
    if spec.is_written_out:
        series = _written_out(spec)
    else:
        is_column = isinstance(as_of, str) and not as_moment(as_of)
        history = {"as_of": as_of if is_column else None, "revisions": spec.revisions}
        series = read_table(spec, context, line_list=spec.kind == "new", **history)
        _check_triangle(spec, series)
        if spec.noise in OUT_OF_TESTS:
            tests = _table_of_tests(spec, context, history)
    spec = replace(
        spec,
        cumulative=_seems_total(spec, series),
        series=series,
        as_of=_when_known(spec.entry["as_of"], context, series),
        revisions="additions" if series.is_line_list else spec.revisions,
        incomplete=read_incomplete(spec.entry["incomplete"], context, series),
        trials_table=tests,
    )
    return with_rows(spec, context, spec.until)


def with_rows(spec: DataSpec, context: Context, when: float | None) -> DataSpec:
    """Return the series with the rows that were known at a time, or with all if that is None."""
    if when is not None:
        spec = _cut(spec, context, when)
    entry, kind, series, tests = spec.entry, spec.kind, spec.series, spec.trials_table
    rows = _rows(spec, context)
    # A running total with no row has not fallen to 0, though a part of its sum may be 0.
    if (spec.absent and kind != "cumulative") or (spec.revisions, kind) == ("additions", "new"):
        until = spec.as_of if series.is_line_list and spec.as_of is not None else -np.inf
        rows = with_absent(entry["absent"], context.time, rows, absent_value(spec), until)
    elif kind == "new":
        keep_zeros = spec.weekday or series.vintages is not None
        rows = as_counts(entry, context.time, rows, spec.gaps, keep_zeros)
    return replace(
        spec,
        series=series if spec.is_written_out else note_blanks(spec, context, series, rows),
        rows=rows,
        trials=_trials(spec, context, rows) if spec.noise in OUT_OF_TESTS else None,
        trials_table=tests and note_blanks(spec, context, tests, rows),
    )


def _rows(spec: DataSpec, context: Context) -> Rows:
    return rows_of(spec, context, spec.series, None if spec.kind == "level" else "end")


def _cut(spec: DataSpec, context: Context, when: float) -> DataSpec:
    """Drop the vintages after a time or, if there are none, the rows whose periods end after it."""
    time, rows = context.time, _rows(spec, context)
    last, as_of, incomplete = when + time.slack, spec.as_of, spec.incomplete
    if not spec.series.vintages:
        ended = rows.periods(time, spec.gaps).ends <= last
        last = rows.dates[ended].max(initial=-np.inf) + time.slack
        if as_of is None or as_of > when:  # These rows have been completed since.
            as_of, incomplete = when, None
    series = spec.series.until(last)
    if not series.values.size:
        raise spec.error(f"no row was known by {time.label(when)}. Choose a later time.")
    if series.vintages:
        as_of = float(series.vintages.known[-1])
        incomplete = series.vintages if isinstance(incomplete, tables.Vintages) else incomplete
    tests = spec.trials_table and spec.trials_table.until(last)
    return replace(
        spec,
        series=series,
        label=rows.label,
        as_of=as_of,
        incomplete=incomplete,
        trials_table=tests,
    )


def _seems_total(spec: DataSpec, series: tables.TableSeries) -> bool:
    """Return whether the column looks like a running total, and refuse one as new counts."""
    if spec.cumulative:
        raise spec.error('remove this, and write kind = "cumulative"', "cumulative")
    if spec.cumulative is False:
        return False
    seems = tables.looks_cumulative(series.values, series.column, is_level=spec.kind == "level")
    if seems and spec.kind == "new":
        raise spec.error(
            'the column only rises, as a running total does. If so, set kind = "cumulative". If '
            "these are new counts, add cumulative = false."
        )
    return seems


def _check_triangle(spec: DataSpec, series: tables.TableSeries) -> None:
    """Refuse stated shares beside summed columns that end in blanks, as a triangle's do."""
    is_summed = isinstance(spec.column, list) and len(spec.column) > 1 and not series.vintages
    if is_summed and spec.entry["incomplete"].given and (series.skipped > series.times[-1]).any():
        raise spec.error(
            "the last rows have blanks in some of the columns, so it is unclear which rows this is "
            'for. If the columns are the delays of a triangle, add revisions = "additions". If '
            "not, remove those rows.",
            "incomplete",
        )


def _written_out(spec: DataSpec) -> tables.TableSeries:
    """Return the series that `times` and `values` give."""
    times = spec.checked_times("with nan for one that is missing")
    values = np.array([item.number_or_nan() for item in spec.entry["values"].items()])
    kept = ~np.isnan(values)
    if not kept.any():
        raise spec.error("every value is missing", "values")
    rows, blanks = np.flatnonzero(kept) + 1, np.flatnonzero(~kept) + 1
    return tables.TableSeries(
        times[kept], values[kept], False, rows, (), times[~kept], "values", skipped_rows=blanks
    )


def _when_known(entry: Entry, context: Context, series: tables.TableSeries) -> float | None:
    """Return when the series was known: at its last vintage, or at the time that `as_of` gives."""
    if series.vintages:
        return float(series.vintages.known[-1])
    if not entry.given:
        return None
    time, known = context.time, context.time.read(entry)
    if series.times[-1] > known + time.slack:
        raise entry.error(
            f"the rows are said to be known on {time.label(known)}, but they run to "
            f"{time.label(series.times[-1])}. Correct this, or choose rows with fit.during."
        )
    return known


def _table_of_tests(
    spec: DataSpec, context: Context, history: dict[str, str | None]
) -> tables.TableSeries | None:
    """Return the tests, if they are another column or other rows of the positives' table."""
    given = spec.entry["trials"]
    if isinstance(given.value, str):
        return read_table(spec, context, column=given.value, **history)
    if not isinstance(given.value, dict):
        return None
    given.table("where", "column")
    where = (spec.where or {}) | {name: x.value for name, x in given["where"].entries().items()}
    column = COLUMNS.read(given["column"], context) if given["column"].given else spec.column
    if (where, column) == (spec.where or {}, spec.column):
        raise given.error("this chooses the positives again. Give another `where` or `column`.")
    line_list = spec.kind == "new"
    return read_table(spec, context, column=column, where=where, line_list=line_list, **history)


def _trials(spec: DataSpec, context: Context, rows: Rows) -> np.ndarray:
    """Return the number of tests for each of `rows`, or NaN where there is none."""
    given, slack = spec.entry["trials"], context.time.slack
    if spec.trials_table is not None:
        times, counts = spec.trials_table.times, spec.trials_table.values
    elif isinstance(given.value, list) and spec.written_times:
        times = np.array(spec.written_times)
        counts = np.array([item.number_or_nan() for item in given.items()])
        if len(counts) != len(times):
            raise given.error(f"there are {len(times)} times and {len(counts)} numbers of trials")
    elif isinstance(given.value, int | float):
        return np.full(rows.dates.size, given.positive())
    else:
        raise given.expected("the column of tests, or their number, for binomial noise")
    at = np.searchsorted(times, rows.dates - slack).clip(max=times.size - 1)
    return np.where(np.abs(times[at] - rows.dates) <= slack, counts[at], np.nan)
