"""This module reads a series as `Rows` in the problem's time, and settles what its gaps mean.

Data, parameters that change over time, and reports for advice are all read here.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epiplan import tables
from epiplan.problem import rhythm
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.kinds import COLUMNS, FLAG, NUMBER, TEXT, TIME, TableKeys
from epiplan.problem.rhythm import Gaps, Rows
from epiplan.problem.schema import by_name, choice, key, list_of, simple, unchecked
from epiplan.problem.time import DAYS_IN, MAX_GRID_POINTS, TimeSpan

# Among counts above this, a 0 is taken for a report that was not made. A Poisson count with this
# mean is 0 with a chance of 5e-5.
_NO_ZEROS = 10
# Odds of over two to one for catching up are a reason to ask the user. Less would ask by chance.
_LEANING = np.log(2)
_WHICH_GAPS = (
    'Add gaps = "included" if such a row holds all the counts since the one before, or gaps = '
    '"missing" if those between are lost.'
)
_ON_STEP = 1e-6  # A row within this share of a step from the grid is off it only by rounding.


class SeriesKeys(TableKeys):
    """These are the keys of a table that holds a series over time."""

    column: str | list[str] | None = key(COLUMNS, "The column of values, or several to add up.")
    time: str | list[str] | None = key(
        COLUMNS,
        'The column of times, `["year", "week"]` or `["year", "month", "day"]`. It can be left out '
        "if only one column fits.",
    )
    combine: str | None = key(
        choice("sum"), "Adds up the rows that share a time. Without it, such rows are an error."
    )
    date_format: str | None = key(
        TEXT,
        'A `strptime` pattern such as `"%d/%m/%Y"`; `"iso"` or `"mmwr"` for numbered weeks; or '
        '`"excel"` for a spreadsheet\'s day numbers.',
    )
    recode: dict[str, float] | None = key(
        by_name(simple("number", Entry.number_or_nan, NUMBER)),
        'The number that a cell stands for, as in `{ "<5" = 2, "-99" = 0 }`; `nan` is missing.',
    )
    unit: str | None = key(
        choice(*DAYS_IN), "The unit of numbered times, if it is not the problem's."
    )
    label: tables.PeriodEnd | None = key(
        choice("start", "end"),
        "Which end of its [period](tables.md#what-a-row-covers) a row's time names.",
    )
    absent: str | None = key(
        choice("zero", "missing"),
        "What it means when a time, or a part of a sum, has no row.",
    )

    def series_in(self, context: Context, **options: object) -> tables.TableSeries:
        """Return the series as the table has it. The options are those of `read_series`."""
        return self.load(context, tables.read_series, **options)


# A series that is written out does not have these keys.
TABLE_KEYS = tuple(name for name in SeriesKeys.declared() if name not in ("label", "absent"))


class WrittenSeriesKeys(SeriesKeys):
    """These are the keys of a series that may be written out, in place of a table."""

    written_times: tuple[float, ...] = key(
        list_of(TIME), "The times, if the series is written out, with no `file`.", (), name="times"
    )
    written_values: Any = key(
        unchecked("list", {"type": "array"}), "One value for each of `times`.", name="values"
    )

    def checked_times(self, advice: str) -> np.ndarray:
        """Return the `times`, which must rise. `advice` ends the error if `values` do not match."""
        times = np.array(self.written_times)
        if not times.size:
            raise self.entry["times"].expected("a list")
        if (count := len(self.entry["values"].items())) != len(times):
            raise self.error(
                f"there are {len(times)} times and {count} values; give one value for each "
                f"time, {advice}"
            )
        if (np.diff(times) <= 0).any():
            raise self.error("each time must come after the one before", "times")
        return times


class ReportKeys(SeriesKeys):
    """These keys say how a signal's reports are laid out."""

    gaps: Gaps = key(choice("missing", "included"), "Whether a row holds a gap's counts.")
    cumulative: bool | None = key(FLAG, "Whether new counts are given as a running total.")


def read_table(keys: SeriesKeys, context: Context, **options: object) -> tables.TableSeries:
    """Return the series that the table keys choose, with its times in the problem's time."""
    chosen = {x: getattr(keys, x) for x in ("time", "column", "date_format", "combine", "absent")}
    series = keys.series_in(context, recode=keys.recode or None, **chosen | options)
    if _are_day_numbers(keys, context.time, series):
        return read_table(keys, context, **options | {"date_format": "excel"})
    if series.dated and context.time.start_date is None:
        raise keys.error(
            "the table has dates, but [time] has none. Give its start and end as dates."
        )
    for note in series.notes:
        context.warn(keys.entry, note)
    scale = _unit_scale(keys, context, series)

    def converted(times: np.ndarray) -> np.ndarray:
        return scale * context.time.to_times(times)

    if vintages := series.vintages:
        vintages = tables.Vintages(
            converted(vintages.known), converted(vintages.times), vintages.values
        )
    return replace(
        series, times=converted(series.times), skipped=converted(series.skipped), vintages=vintages
    )


def _are_day_numbers(keys: SeriesKeys, time: TimeSpan, series: tables.TableSeries) -> bool:
    """Return whether numbered times that lie beyond a dated horizon are a spreadsheet's dates."""
    if series.dated or keys.unit or time.start_date is None:
        return False
    low, high = tables.EXCEL_DAYS
    return bool(max(low, time.end) < series.times[0] and series.times[-1] < high)


def rows_of(
    keys: SeriesKeys, context: Context, series: tables.TableSeries, default: tables.PeriodEnd | None
) -> Rows:
    """Return all the rows of a series in order, the blank ones too.

    Unless the table or `keys` say otherwise, a date names the `default` end of its row's period.
    A default of None means that a row is for an instant.
    """
    points = series.points
    numbers = np.where(np.isnan(points.values), 0, points.rows)
    length = series.dating.days and series.dating.days / context.time.unit_days
    rows = Rows(points.times, points.values, numbers, None, length)
    return replace(rows, label=_label(keys, context, series, rows, default))


def note_blanks(
    keys: SeriesKeys, context: Context, series: tables.TableSeries, rows: Rows | None = None
) -> tables.TableSeries:
    """Warn of a table's missing values, other than those that a later one of `rows` makes up for.

    Return the series with that warning among its notes.
    """
    is_lost = np.isin(series.skipped, series.skipped if rows is None else rows.dates)
    if not is_lost.all():
        remark = f"{series.name}: {(~is_lost).sum():,} blank value(s) are counted in a later row."
        series = replace(series, remarks=(*series.remarks, remark))
        is_lost &= series.skipped < series.times[-1]  # A row to come may hold the last blanks.
    if rows is not None:  # Blanks before both the series and the model begin are no loss.
        is_lost &= series.skipped > min(series.times[0], context.time.start)
    if not (count := int(is_lost.sum())):
        return series
    note = (
        f"{series.name}, {tables.rows_text(np.unique(series.skipped_rows[is_lost]))}: skipped "
        f"{count} missing value{'s' if count > 1 else ''}"
        f"{series.column and f' of {series.column!r}'}."
    )
    context.warn(keys.entry, note)
    return replace(series, notes=(*series.notes, note))


def as_counts(entry: Entry, time: TimeSpan, rows: Rows, gaps: Gaps, keep_zeros: bool) -> Rows:
    """Return new counts without the blank and zero rows whose counts a later row holds.

    If `gaps` is None, the sizes of the counts decide which those are, and an error asks for `gaps`
    where they cannot. With `keep_zeros`, a count of 0 is always taken as true.
    """
    if gaps == "included":
        is_blank = np.isnan(rows.values)
        is_awaited = np.logical_and.accumulate(is_blank[::-1])[::-1]  # No filled row follows these.
        rows = rows.take(~is_blank | is_awaited)
    elif gaps is None:
        rows = _caught_up(entry, time, rows, np.isnan(rows.values), 0)
    if gaps != "missing" and not keep_zeros:
        rows = _caught_up(entry, time, rows, rows.values == 0, _NO_ZEROS)
    steps, usual = np.diff(rows.dates), rows.intervals()
    if gaps == "included" or usual is None or not usual.size:
        return rows
    # Rows that come less often than others may each cover a longer period, or leave gaps.
    shortest = float(usual.min())
    values = rows.values[:-1] if rows.label == "start" else rows.values[1:]
    evidence = rhythm.catching_up(steps, values, shortest)
    is_slower = (usual > rhythm.GAP * shortest) & (np.abs(steps - usual) < rhythm.ALIKE * usual)
    if not (in_doubt := is_slower & (evidence < rhythm.DECISIVE)).any():
        return rows
    if gaps == "missing":
        return replace(rows, length=shortest)
    at = int(in_doubt.argmax())
    raise entry.error(
        f"the rows are {shortest:g} apart, but from {time.label(rows.dates[at])} they are "
        f"{steps[at]:g} apart. {_WHICH_GAPS}"
    )


def _caught_up(entry: Entry, time: TimeSpan, rows: Rows, empty: np.ndarray, least: float) -> Rows:
    """Drop the `empty` rows that the next row clearly makes up for.

    Neighbours that count under `least` are no evidence. If `least` is 0, as it is for blank rows,
    a pattern that recurs and is in doubt raises an error.
    """
    filled, usual = np.flatnonzero(~empty), rows.intervals()
    if usual is None or filled.size < 2 or not empty.any():
        return rows
    steps, skipped = np.diff(rows.dates[filled]), np.diff(filled) - 1
    evidence = rhythm.catching_up(steps, rows.values[filled[1:]], usual[filled[1:] - 1], least)
    holds = (evidence >= rhythm.DECISIVE) & (skipped > 0) & (rows.label != "start")
    recurs = np.bincount(skipped)[skipped] >= rhythm.FEWEST
    if not least and (in_doubt := ~holds & recurs & (skipped > 0) & (evidence > _LEANING)).any():
        date = time.label(rows.dates[filled[1:][in_doubt][0]])
        raise entry.error(f"rows that follow blank ones are high, as at {date}. {_WHICH_GAPS}")
    values, keep = rows.values.copy(), np.ones(empty.size, bool)
    keep[filled[0] : filled[-1]] = ~(empty[filled[0] : filled[-1]] & holds.repeat(skipped + 1))
    if 0 < empty.size - 1 - filled[-1] <= skipped[holds].max(initial=0):
        values[filled[-1] + 1 :] = np.nan  # The row that makes up for these is still to come.
    return replace(rows, values=values).take(keep)


def with_absent(
    entry: Entry, time: TimeSpan, rows: Rows, value: float, until: float = -np.inf
) -> Rows:
    """Return the rows with `value` at each time that has none, up to the last or to `until`."""
    dates, day = rows.dates, 1 / time.unit_days if time.start_date else 1.0
    if dates.size < 2:
        return rows
    months = rhythm.months_through(time, dates)
    days = (dates - dates[0]) / day
    step = rows.length or np.diff(dates).min()
    if not rows.length and np.allclose(days, days.round()):
        step = day * float(np.gcd.reduce(days.round().astype(int)))
    count = (max(dates[-1], until) - dates[0]) / step
    if count > MAX_GRID_POINTS:
        raise entry.error(
            f"from {time.label(dates[0])} to {time.label(dates[-1])}, that would make over "
            f"{MAX_GRID_POINTS:,} rows. Look for a wrong time in the table."
        )
    grid = dates[0] + step * np.arange(int(count + _ON_STEP) + 1) if months is None else months
    places = np.searchsorted(grid, dates - _ON_STEP * step).clip(max=grid.size - 1)
    if (off := np.abs(grid[places] - dates) > _ON_STEP * step).any():
        raise entry.error(
            f"the row at {time.label(dates[off][0])} is not a whole number of steps of {step:g} "
            "from the first, so it is unclear which rows are absent. Write them out."
        )
    values, numbers = np.full(grid.size, value), np.zeros(grid.size, int)
    values[places], numbers[places] = rows.values, rows.numbers
    return replace(rows, dates=grid, values=values, numbers=numbers, added=grid.size - dates.size)


def absent_value(keys: SeriesKeys) -> float:
    """Return the value of a time that has no row."""
    return np.nan if keys.absent == "missing" else 0.0


def _label(
    keys: SeriesKeys,
    context: Context,
    series: tables.TableSeries,
    rows: Rows,
    default: tables.PeriodEnd | None,
) -> tables.PeriodEnd | None:
    """Return which end of its period a row's date names, or None if nothing says so."""
    given, dating, time = keys.label, series.dating, context.time
    if dating.is_certain and (default or given):
        return dating.label  # The cells name whole periods, so there is no end to choose.
    if given or not default or not series.dated or not rows.usual * time.unit_days > 1:
        return given
    if default == "end" and not dating.label and rhythm.are_firsts(time, rows.dates):
        raise keys.error(
            'each row is dated the first of a month. Add label = "start" if it is for the month '
            'that begins then, or label = "end" if it is for the month before.'
        )
    # A parameter's rows start at their times anyway, and need not be periods.
    return None if dating.label == default == "start" else dating.label


def _unit_scale(keys: SeriesKeys, context: Context, series: tables.TableSeries) -> float:
    """Return the length of one step of a table's numbered times, in the problem's unit."""
    entry, time = keys.entry, context.time
    ours, theirs = time.plain_unit, series.dating.unit
    if keys.unit:
        if series.dated or ours not in DAYS_IN:
            raise entry["unit"].error(
                "this converts numbered times to the unit of [time]. It needs numbers, not dates, "
                f"and one of these units there: {', '.join(DAYS_IN)}."
            )
        return DAYS_IN[keys.unit] / DAYS_IN[ours]
    if theirs in (None, ours) or ours not in DAYS_IN or series.times.size < 2:
        return 1.0
    ratio = DAYS_IN[theirs] / DAYS_IN[ours]
    if ratio > 1 and np.diff(series.times).min() >= (1 - rhythm.ALIKE) * ratio:
        return 1.0  # Weeks that are numbered 7, 14, 21 are already in days.
    rates = (
        "" if time.start_date else f' If your rates are per {theirs}, set time.unit = "{theirs}".'
    )
    raise entry.error(
        f"column {series.dating.heading!r} seems to count {theirs}s, but the unit of [time] is the "
        f'{ours}. Add unit = "{theirs}" here to convert them, or unit = "{ours}" if they are '
        f"{ours}s.{rates}"
    )
