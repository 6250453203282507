"""This module reads a parameter that follows a table over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from epiplan import tables
from epiplan.problem.context import Context
from epiplan.problem.reading import Reading, amount, source_of
from epiplan.problem.rhythm import Rows
from epiplan.problem.rows import (
    WrittenSeriesKeys,
    absent_value,
    note_blanks,
    read_table,
    rows_of,
    with_absent,
)
from epiplan.problem.samples import SampleKeys
from epiplan.problem.schema import FLAG, choice, key
from epiplan.problem.time import TimeSpan


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeSeriesKeys(WrittenSeriesKeys):
    """These are the keys of a parameter that changes over time."""

    between: Literal["step", "linear"] = key(
        choice("step", "linear"),
        "Whether each value holds until the next time, or straight lines join them.",
        "step",
    )
    hold: bool = key(
        FLAG, "Keeps the first value before the series, and the last value after it.", False
    )


def tabled_values(keys: TimeSeriesKeys, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Return the times from which the values hold, or that a line joins, and the values."""
    entry, between = keys.entry, keys.between
    time, series = context.time, note_blanks(keys, context, read_table(keys, context))
    rows = rows_of(keys, context, series, "start")
    if keys.absent:
        rows = with_absent(entry["absent"], time, rows, absent_value(keys))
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
    check_reach(keys, time, first, last)
    lines = [
        f"{values.size:,} rows of {source_of(series)}. Each value {meaning}.",
        f"They cover {time.label(first)} to {time.label(last)}. The first is {amount(values[0])}, "
        f"the last {amount(values[-1])}, and their total {amount(values.sum())}.",
        *([f"{rows.added:,} absent rows are read as {keys.absent}."] if rows.added else []),
        *series.notes,
        *series.remarks,
    ]
    context.readings.append(Reading(entry.path, tuple(lines), times, values))
    return times, values


def _spans(rows: Rows, time: TimeSpan, dated: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return when each row's period begins and ends. Uneven rows have no gaps."""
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


def check_reach(keys: TimeSeriesKeys, time: TimeSpan, first: float, last: float) -> None:
    """Refuse a series that does not cover [time], unless it may `hold` its end values."""
    if not keys.hold and (first > time.start + time.slack or last < time.end - time.slack):
        until = f"to {time.label(last)}" if np.isfinite(last) else "on"
        raise keys.error(
            f"the series runs from {time.label(first)} {until}, but [time] from "
            f"{time.label(time.start)} to {time.label(time.end)}. Extend it, or add hold = true to "
            "keep its first value before it and its last value after."
        )


def refuse_series(keys: SampleKeys, context: Context) -> None:
    """Refuse to take a column as samples of one number if its rows look like a time series."""
    entry = keys.entry
    if keys.form or isinstance(entry["file"].value, list):
        return
    name = context.files.read(entry["file"], tables.regular_time_column, **keys.layout)
    if name and name.casefold() != keys.column.casefold():
        raise entry.error(
            f"the column could be samples of one constant, but {name!r} steps through time. If "
            f'this is a time series, add time = "{name}"; if not, as = "distribution".'
        )
