"""A parameter that follows a table, or a list of changes, over time."""

from __future__ import annotations

from typing import Literal

import numpy as np

from epiplan import tables
from epiplan.problem.context import Context, table_options
from epiplan.problem.entry import Entry
from epiplan.problem.reading import Reading, amount, source_of
from epiplan.problem.rows import Rows, absent_value, read_table, rows_of, with_absent
from epiplan.problem.time import TimeSpan

Between = Literal["step", "linear"]


def tabled_values(
    entry: Entry, context: Context, between: Between
) -> tuple[np.ndarray, np.ndarray]:
    """The times from which the values hold, or through which the line runs, and the values."""
    time, series = context.time, read_table(entry, context)
    rows = rows_of(entry, context, series, "start")
    if entry["absent"].given:
        rows = with_absent(entry["absent"], time, rows, absent_value(entry))
    kept = ~np.isnan(rows.values)
    times, values = rows.dates[kept], rows.values[kept]
    # A last row lasts as long as the one before it.
    first, last = times[0], times[-1] + np.diff(times[-2:]).sum() * (between == "step")
    meaning = "holds from its own time until the next row's"
    if rows.label and not np.isnan(rows.usual):
        begins, ends = (x[kept] for x in _spans(rows, time, series.dated))
        times = begins if between == "step" else (begins + ends) / 2
        first, last = begins[0], ends[-1]
        meaning = f"holds for the period of which its time is the {rows.label}"
    if between == "linear":
        meaning = (
            f"is a point of a line, at {'the middle of its period' if rows.label else 'its time'}"
        )
    check_reach(entry, time, first, last)
    lines = [
        f"{values.size:,} rows of {source_of(series)}. Each value {meaning}.",
        f"They cover {time.label(first)} to {time.label(last)}. The first is {amount(values[0])}, "
        f"the last {amount(values[-1])}, and their total {amount(values.sum())}.",
        *([f"{rows.added:,} absent rows are read as {entry['absent'].value}."] * bool(rows.added)),
        *series.notes,
    ]
    context.readings.append(Reading(entry.path, tuple(lines), times, values))
    return times, values


def _spans(rows: Rows, time: TimeSpan, dated: bool) -> tuple[np.ndarray, np.ndarray]:
    """When each row's period begins and ends. Uneven rows have no gaps, only longer periods."""
    periods, steps = rows.periods(time, "missing"), np.diff(rows.dates)
    begins, ends = periods.begins, periods.ends
    if not rows.is_regular and rows.label == "start":
        ends = rows.dates + np.r_[steps, steps[-1]]
    elif not rows.is_regular:
        begins = rows.dates - np.r_[steps[0], steps]
    # A period that is named by its last day runs through that day.
    if dated and rows.label == "end" and rows.usual * time.unit_days >= 1:
        return begins + 1 / time.unit_days, ends + 1 / time.unit_days
    return begins, ends


def check_reach(entry: Entry, time: TimeSpan, first: float, last: float) -> None:
    if not entry["hold"].flag() and (
        first > time.start + time.slack or last < time.end - time.slack
    ):
        until = f"to {time.label(last)}" if np.isfinite(last) else "on"
        raise entry.error(
            f"the series runs from {time.label(first)} {until}, but [time] from "
            f"{time.label(time.start)} to {time.label(time.end)}. Extend it, or add hold = true to "
            "keep its first value before it and its last value after."
        )


def warn_if_series(entry: Entry, context: Context) -> None:
    """For a column that is about to be read as samples of one number."""
    if entry["as"].given or isinstance(entry["file"].value, list):
        return
    sheet = table_options(entry)["sheet"]
    name = context.files.read(entry["file"], tables.regular_time_column, sheet=sheet)
    if name and name.casefold() != str(entry["column"].value).casefold():
        context.warn(
            entry,
            f"the column is read as samples of one constant, but {name!r} steps through time. If "
            f'this is a time series, add time = "{name}"; if not, as = "distribution".',
        )
