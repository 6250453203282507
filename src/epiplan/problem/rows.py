"""What each row of a series means: its time, the period that it covers, and whether it is there.

This is decided here alone, for data and for parameters that change over time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from epiplan import tables
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.schema import (
    NUMBER,
    TEXT,
    TIME,
    by_name,
    choice,
    key,
    list_of,
    simple,
    unchecked,
)
from epiplan.problem.table_keys import COLUMNS, TableKeys
from epiplan.problem.time import DAYS_IN, MAX_GRID_POINTS, TimeSpan

Gaps: TypeAlias = Literal["missing", "included"] | None

_ALIKE = 0.12  # steps that differ by less than this share are one interval, as months are
_MOSTLY = 2 / 3  # of the steps are alike in a regular series
_GAP = 1.5  # usual intervals
_MONTH = (28, 31)  # days
_ON_STEP = 1e-6  # of a step: a row this near to a whole number of steps is on it


def number_or_nan(entry: Entry) -> float:
    """Return a number, where `nan` stands for a missing one."""
    return np.nan if isinstance(entry.value, float) and np.isnan(entry.value) else entry.number()


@dataclass(frozen=True, kw_only=True, eq=False)
class SeriesKeys(TableKeys):
    """The keys of a table that holds a series over time."""

    column: str | list[str] | None = key(COLUMNS, "The column of values, or several to add up.")
    time: str | list[str] | None = key(
        COLUMNS,
        'The column of times, `["year", "week"]` or `["year", "month", "day"]`. It can be left out '
        "if only one column fits.",
    )
    combine: str | None = key(
        TEXT, '`"sum"` adds up the rows that share a time. Without it, such rows are an error.'
    )
    date_format: str | None = key(
        TEXT, 'A `strptime` pattern such as `"%d/%m/%Y"`; `"iso"` or `"mmwr"` for numbered weeks.'
    )
    recode: dict[str, float] | None = key(
        by_name(simple("number", number_or_nan, NUMBER)),
        'The number that a cell stands for, as in `{ "<5" = 2, "-99" = 0 }`; `nan` is missing.',
    )
    unit: str | None = key(
        choice(*DAYS_IN), "The unit of numbered times, if it is not the problem's."
    )
    label: tables.Label | None = key(
        choice("start", "end"),
        "Which end of its [period](tables.md#what-a-row-covers) a row's time names.",
    )
    absent: str | None = key(
        choice("zero", "missing"), "What a time with no row means, between the first and the last."
    )


# The keys that a series does not have when it is written out.
TABLE_KEYS = tuple(name for name in SeriesKeys.declared() if name not in ("label", "absent"))


@dataclass(frozen=True, kw_only=True, eq=False)
class WrittenSeriesKeys(SeriesKeys):
    """The keys of a series that may be written out in the problem, in place of a table."""

    written_times: tuple[float, ...] = key(
        list_of(TIME), "The times, if the series is written out, with no `file`.", (), name="times"
    )
    written_values: Any = key(
        unchecked("list", {"type": "array"}), "One value for each of `times`.", name="values"
    )


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row in order, the blank ones too, in the problem's time."""

    dates: np.ndarray  # as written
    values: np.ndarray  # NaN if blank
    numbers: np.ndarray  # in the file; 0 for one that is not there, or blank
    label: tables.Label | None  # which end of its period a date names, if anything says so
    length: float | None  # of each period, if that is known
    added: int = 0  # by `absent`

    @property
    def usual(self) -> float:
        """The interval of most rows."""
        steps = np.sort(np.diff(self.dates))
        return self.length or (float(steps[(steps.size - 1) // 2]) if steps.size else np.nan)

    @property
    def is_regular(self) -> bool:
        alike = np.abs(np.diff(self.dates) - self.usual) < _ALIKE * self.usual
        return self.length is not None or bool(alike.sum() >= _MOSTLY * alike.size)

    def take(self, keep: np.ndarray) -> Rows:
        dates, values, numbers = self.dates[keep], self.values[keep], self.numbers[keep]
        return replace(self, dates=dates, values=values, numbers=numbers)

    def periods(self, time: TimeSpan, gaps: Gaps) -> Periods:
        """A period runs from the end of the one before, or for the usual interval after a gap."""
        usual = self.usual if self.is_regular or gaps == "missing" else np.nan
        dates, steps = self.dates, np.diff(self.dates)
        after_gap = np.r_[False, steps > _GAP * usual]
        if self.label == "start":
            last = _outer_length(time, dates[-1], usual, 1)
            ends = dates + np.r_[np.where(after_gap[1:], usual, steps), last]
            own_begins = dates
        else:
            ends, own_begins = dates, dates - usual
            own_begins[0] = dates[0] - _outer_length(time, dates[0], usual, -1)
        begins = np.r_[own_begins[0], ends[:-1]]
        if gaps == "missing":
            begins = np.where(after_gap, own_begins, begins)
        return Periods(begins, ends, after_gap & (gaps is None))


@dataclass(frozen=True, eq=False)
class Periods:
    begins: np.ndarray  # NaN if unknown, as are `ends`
    ends: np.ndarray
    in_doubt: np.ndarray  # rows after a gap, which may or may not hold what it lacks


def typed_times(keys: WrittenSeriesKeys, advice: str) -> np.ndarray:
    """The `times` of a series that is written out, one for each of its `values`."""
    entry, times = keys.entry, np.array(keys.written_times)
    if not times.size:
        raise entry["times"].expected("a list")
    if (count := len(entry["values"].items())) != len(times):
        raise entry.error(
            f"there are {len(times)} times and {count} values; give one value for each "
            f"time, {advice}"
        )
    if (np.diff(times) <= 0).any():
        raise entry["times"].error("each time must come after the one before")
    return times


def read_table(keys: SeriesKeys, context: Context, **options: object) -> tables.Series:
    """The series that the table keys choose, with its times in the problem's time."""
    chosen = {
        "time": keys.time,
        "column": keys.column,
        "date_format": keys.date_format,
        "combine": keys.combine,
        "recode": keys.recode or None,
    }
    entry, series = keys.entry, keys.load(context, tables.read_series, **chosen | options)
    if series.dated and context.time.start_date is None:
        raise entry.error(
            "the table has dates, but [time] has none. Give its start and end as dates."
        )
    for note in series.notes:
        context.warn(entry, note)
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


def rows_of(
    keys: SeriesKeys, context: Context, series: tables.Series, default: tables.Label | None
) -> Rows:
    """`default` is the end of its period that a date names if nothing says; None for an instant."""
    dates = np.r_[series.times, series.skipped]
    order, blanks = np.argsort(dates), series.skipped.size
    values = np.r_[series.values, np.full(blanks, np.nan)]
    numbers = np.r_[series.rows, np.zeros(blanks, int)]
    length = series.dating.days and series.dating.days / context.time.unit_days
    rows = Rows(dates[order], values[order], numbers[order], None, length)
    return replace(rows, label=_label(keys, context, series, rows, default))


def with_absent(
    entry: Entry, time: TimeSpan, rows: Rows, value: float, until: float = -np.inf
) -> Rows:
    """The rows, with `value` at each time from the first that has none: to the last, or `until`."""
    dates, day = rows.dates, 1 / time.unit_days if time.start_date else 1.0
    if dates.size < 2:
        return rows
    months = _months_through(time, dates)
    ticks = (dates - dates[0]) / day
    is_whole = np.allclose(ticks, ticks.round())
    step = (
        day * float(np.gcd.reduce(ticks.round().astype(int))) if is_whole else np.diff(dates).min()
    )
    step = rows.length or step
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
    series: tables.Series,
    rows: Rows,
    default: tables.Label | None,
) -> tables.Label | None:
    entry, given, dating, time = keys.entry, keys.label, series.dating, context.time
    if dating.is_certain and (default or given):
        return dating.label  # the cells name whole periods, so there is no end to choose
    if given or not default or not series.dated or not rows.usual * time.unit_days > 1:
        return given
    if dating.label not in (None, default):
        context.warn(
            entry,
            f"going by its name, column {dating.heading!r} gives the {dating.label} of each row's "
            f'period. Confirm that with label = "{dating.label}", or set label = "{default}".',
        )
    elif default == "end" and not dating.label and _are_firsts(time, rows.dates):
        context.warn(
            entry,
            "each row is dated the first of a month, and is read as the month that ends then. If "
            'it is the month that begins then, add label = "start"; if not, label = "end".',
        )
    # A parameter's rows start at their times anyway, and need not be periods.
    return None if dating.label == default == "start" else dating.label


def _unit_scale(keys: SeriesKeys, context: Context, series: tables.Series) -> float:
    """The length of one step of a table's numbered times, in the problem's unit."""
    entry, time, theirs = keys.entry, context.time, series.dating.unit
    ours = time.unit.lower().removesuffix("s")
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
    if ratio > 1 and np.diff(series.times).min() >= (1 - _ALIKE) * ratio:
        return 1.0  # weeks that are numbered 7, 14, 21
    doubt = (
        f"column {series.dating.heading!r} seems to count {theirs}s, but the unit of [time] is the "
        f'{ours}. Add unit = "{theirs}" here to convert them, or unit = "{ours}" if they are '
        f"{ours}s."
    )
    if time.start_date or ours != "day":
        raise entry.error(doubt)
    # A problem that names no unit may have all its rates in the table's.
    context.warn(entry, f'{doubt} If your rates are per {theirs}, set time.unit = "{theirs}".')
    return 1.0


def _days(time: TimeSpan, dates: np.ndarray) -> np.ndarray:
    return np.array([time.to_date(date) for date in dates], "datetime64[D]")


def _are_firsts(time: TimeSpan, dates: np.ndarray) -> bool:
    if time.start_date is None or dates.size < 2:
        return False
    days = _days(time, dates)
    return bool((days == days.astype("datetime64[M]")).all())


def _months_through(time: TimeSpan, dates: np.ndarray) -> np.ndarray | None:
    """Every month from the first date to the last, if they are all first days or all last days."""
    for shift in (0, 1) if time.start_date else ():
        if _are_firsts(time, dates + shift / time.unit_days):
            first, last = (_days(time, dates[[0, -1]]) + shift).astype("datetime64[M]")
            return time.to_times(np.arange(first, last + 1).astype("datetime64[D]") - shift)
    return None


def _outer_length(time: TimeSpan, date: float, usual: float, direction: int) -> float:
    """That of the period before the first date or after the last: a calendar month, or `usual`."""
    if time.start_date is None or not _MONTH[0] < usual * time.unit_days <= _MONTH[1]:
        return usual
    # A first day lies in the month that it opens, and follows the one that it closes.
    month = (_days(time, np.array([date]))[0] - (direction < 0)).astype("datetime64[M]")
    days = (month + 1).astype("datetime64[D]") - month.astype("datetime64[D]")
    return float(days.astype(int)) / time.unit_days
