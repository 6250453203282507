"""This module reads each form that a parameter or an initial value can take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import getitem
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from epiplan import uncertainty
from epiplan.expressions import Expression, listed
from epiplan.problem.by_group import GroupedKeys, read_along
from epiplan.problem.context import Context, Reading, amount, source_of
from epiplan.problem.entry import Entry, as_moment
from epiplan.problem.groups import Axes, Grouping
from epiplan.problem.kinds import BY, EXPRESSION, FLAG, NUMBER, NUMBERS, TIME
from epiplan.problem.plain import Labelled
from epiplan.problem.rhythm import Rows
from epiplan.problem.rows import (
    SeriesKeys,
    WrittenSeriesKeys,
    absent_value,
    note_blanks,
    read_table,
    rows_of,
    with_absent,
)
from epiplan.problem.samples import FORM, SampleKeys
from epiplan.problem.schema import Keys, Kind, choice, key, unchecked, whole
from epiplan.problem.time import TimeSpan
from epiplan.spelling import folded

MAX_TERMS = 50  # The manual states this limit on the terms of a random process.
DRAWN = "from draws"  # This is written in place of a value that a column of [draws] gives.
_VALUE = "a number, an expression in quotes or a distribution"

# Its forms are added at the end of this module, since they contain quantities in turn.
QUANTITY = Kind("value", lambda entry, context: read_quantity(entry, context), {"anyOf": []})


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A time series has one value for each of `times`, which are in the problem's unit."""

    times: np.ndarray
    values: np.ndarray | tuple[Quantity, ...]  # They are an array if all are plain numbers.
    between: Literal["step", "linear"]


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


class RandomProcess(Keys):
    """A random process is a parameter that wanders in time."""

    kernel: Literal["exponential", "gaussian", "random-walk"] = key(
        choice("exponential", "gaussian", "random-walk"),
        "The correlation at lag $s$ is $e^{-s/T}$ or $e^{-s^2/(2T^2)}$. A random walk starts at "
        "`mean` and spreads by `std` in each $T$.",
        "exponential",
        name="process",
    )
    mean: Quantity = key(QUANTITY, "The parameter's own mean, also with `log`.", needed=True)
    std: Quantity = key(QUANTITY, "Its standard deviation, also with `log`.", needed=True)
    correlation_time: Quantity = key(
        QUANTITY, "$T$, which is 1 by default for a walk. It may be uncertain, unless `gaussian`."
    )
    terms: int | None = key(
        whole(1, MAX_TERMS),
        "How many of its slow changes get inputs of their own. It is chosen for you by default.",
    )
    log: bool = key(
        FLAG, "The logarithm is the Gaussian process, so that the parameter stays positive.", False
    )
    deviation: float | None = key(
        NUMBER,
        "How many `std` it lies from its mean at first. By default that is unknown, or 0 for a "
        "walk.",
    )
    since: float | None = key(
        TIME, "When it began, if that was before the start. `fitted.toml` sets it."
    )
    by: Axes = key(BY, "The groupings. Each group has a process of its own.", ())

    def checked(self, context: Context) -> Self:
        """Require a correlation time, except of a random walk."""
        if self.since is not None and self.since > context.time.start:
            raise self.entry["since"].expected("a time no later than time.start")
        if self.entry["correlation_time"].given:
            return self
        if self.kernel != "random-walk":
            raise self.entry["correlation_time"].expected(_VALUE)
        return replace(self, correlation_time=1.0)


class DiscreteKeys(Keys):
    """These are the keys of a distribution over a few values."""

    values: tuple[float, ...] = key(NUMBERS, "The possible values.", needed=True)
    weights: tuple[float, ...] | None = key(NUMBERS, "Their weights, which are equal by default.")


class MomentsKeys(Keys):
    """This is the key of a distribution that is known only by its moments."""

    moments: tuple[float, ...] = key(NUMBERS, "The raw moments, from the first on.", needed=True)


class ListsKeys(Keys):
    """These are the keys of nested lists that say which groupings they lie along."""

    values: Any = key(unchecked("list", {"type": "array"}), "One level of lists for each of `by`.")
    by: Axes = key(BY, "The groupings, from the outermost list in.", needed=True)


class EachKeys(Keys):
    """These are the keys of a value of which each group has its own."""

    each: Any = key(
        unchecked("value", QUANTITY),
        "A distribution or a process. A name in it that is by group stands for that group's value.",
        needed=True,
    )
    by: Axes = key(BY, "The groupings.", needed=True)


@dataclass(frozen=True, eq=False)
class ByGroups:
    """A `ByGroups` gives nested lists the grouping of each level, as several groupings need.

    With `is_own`, a name in an item that is itself by group stands for that group's value.
    """

    by: Axes
    values: Quantity
    is_own: bool = False


# A tuple has an entry for each group. None is a parameter that only [draws] gives.
Quantity: TypeAlias = (
    "float | np.ndarray | Expression | uncertainty.Distribution | tuple[Quantity, ...] "
    "| ByGroups | TimeSeries | RandomProcess | None"
)


def read_quantity(entry: Entry, context: Context, by: Axes = ()) -> Quantity:
    """Read a value of any form. A list runs along the axes `by`, if it is nested that deep."""
    value = entry.value
    if isinstance(value, int | float):
        return entry.number()
    if isinstance(value, str):
        return None if value == DRAWN else entry.expression()
    if isinstance(value, list):
        return _grouped(entry, context, by)
    if isinstance(value, dict):
        return _table(entry, context)
    if entry.keys[0] == "parameters" and as_moment(value):
        return TIME.read(entry, context)
    with entry.blamed():
        distribution = uncertainty.as_distribution(value) if entry.given else None
    if distribution is None:
        raise entry.expected(_VALUE)
    return distribution


def _grouped(entry: Entry, context: Context, by: Axes) -> Quantity:
    """Read a list, and find from its labels or its lengths which groupings it lies along."""
    if not context.axes:
        raise entry.error(
            "a list gives one value for each group, but there is no [groups] section. For a "
            'range, write "Uniform(low, high)"; for change over time, { times, values }.'
        )
    if len(context.axes) == 1:  # The list is a vector or a matrix.
        return _list(entry, context, context.axes * 2)
    if named := _named_by_labels(entry.value, context.axes):
        # Say so in the sections too, since they are saved without the labels.
        by, parent = named, reduce(getitem, entry.keys[:-1], context.root.value)
        parent[entry.keys[-1]] = {"values": entry.value, "by": [axis.name for axis in by]}
    elif len(lengths := _lengths(entry.value)) != len(by):
        with entry.blamed():
            by = tuple(map(context.sections["groups"].fitting, lengths))
    return ByGroups(by, _list(entry, context, by))


def _are_groups(values: Labelled, axis: Grouping) -> bool:
    return sorted(map(folded, values.labels)) == sorted(map(folded, axis.labels))


def _named_by_labels(value: Any, axes: Axes) -> Axes:
    """Return the grouping of each level of a Series, or none unless its labels name them all."""
    found: list[Grouping] = []
    while isinstance(value, Labelled):
        fitting = [axis for axis in axes if _are_groups(value, axis)]
        if len(fitting) != 1:
            return ()
        found, value = [*found, fitting[0]], value[0]
    return () if isinstance(value, list) else tuple(found)


def _put_in_order(entry: Entry, axis: Grouping) -> None:
    """Sort a Series into the order of the groups, in place, so that it is also saved that way."""
    values = entry.value
    if _are_groups(values, axis):
        places = {folded(label): k for k, label in enumerate(values.labels)}
        values[:] = [values[places[folded(label)]] for label in axis.labels]
        values.labels = axis.labels
    elif not values.may_be_row_numbers:
        raise entry.error(
            f"the Series is labelled {listed(values.labels, most=6)}, but the groups by "
            f"{axis.name} are {listed(axis.labels, most=6)}. Give it those labels, or use "
            ".tolist() to take its values in order."
        )


def _lengths(value: Any) -> list[int]:
    """Return the length of a list, and of the deepest lists within it."""
    if not isinstance(value, list):
        return []
    return [len(value), *max(map(_lengths, value), key=len, default=[])]


def _list(entry: Entry, context: Context, by: Axes) -> Quantity:
    """Read nested lists along `by`, as an array if they hold only numbers and else as tuples."""
    if not by:
        raise entry.error("lists nest too deeply here: a matrix has each grouping at most twice")
    if isinstance(entry.value, Labelled):
        _put_in_order(entry, by[0])
    size = len(by[0].labels)
    if len(entry.items()) != size:
        which = f" by {by[0].name}" if len(context.axes) > 1 else ""
        raise entry.error(
            f"the list has {len(entry.value)} entries, but there are {size} groups{which}"
        )
    items = tuple(
        _list(x, context, by[1:]) if isinstance(x.value, list) else read_quantity(x, context)
        for x in entry.items()
    )
    shapes = {np.shape(x) if isinstance(x, float | np.ndarray) else None for x in items}
    has_tables = any(isinstance(x, dict) for x in entry.value)
    return np.array(items) if len(shapes) == 1 and None not in shapes and not has_tables else items


def _along(entry: Entry, context: Context) -> Quantity:
    """Read a table that says which groupings its values lie along."""
    if "file" in entry.value:
        keys = GroupedKeys.read(entry, context)
        return ByGroups(keys.by, read_along(keys, context, keys.by))
    by, values = ListsKeys.read(entry, context, near="file").by, entry["values"]
    if len(_lengths(values.value)) != len(by):
        raise values.expected(f"lists {len(by)} deep, one level for each name in `by`")
    return ByGroups(by, _list(values, context, by))


def _each(entry: Entry, context: Context) -> ByGroups:
    """Read a value of which each group has a copy. A process needs no `each` around it."""
    if "each" in entry.value:
        by, item = EachKeys.read(entry, context).by, entry["each"]
    else:
        by = BY.read(entry["by"], context)
        item = replace(entry, value={k: x for k, x in entry.value.items() if k != "by"})
    if len({*by}) < len(by):
        raise entry["by"].expected("each grouping once")
    if isinstance(item.value, list):
        return ByGroups(by, _list(item, context, by), is_own=True)
    copies = read_quantity(item, context)
    for axis in reversed(by):
        copies = (copies,) * len(axis.labels)
    return ByGroups(by, copies, is_own=True)


def _table(entry: Entry, context: Context) -> Quantity:
    """Read a value that is written as a table, whose keys say which form it has."""
    keys = entry.value.keys()
    if "each" in keys or ("by" in keys and keys & {"process", "correlation_time"}):
        return _each(entry, context)
    if "by" in keys:
        return _along(entry, context)
    if keys & {"process", "correlation_time"}:
        return RandomProcess.read(entry, context)
    if keys & {"times", "time", "between", "hold", "date_format"}:
        return _tabled_series(entry, context) if "file" in keys else _written_series(entry, context)
    if "moments" in keys:
        moments = list(MomentsKeys.read(entry, context).moments)
        with entry.blamed():
            return uncertainty.from_moments(moments)
    if "values" in keys:
        discrete = DiscreteKeys.read(entry, context, near="times")
        with entry.blamed():
            return uncertainty.Empirical(discrete.values, discrete.weights)
    if "file" not in keys:
        entry.table("file", "times", "values", "moments", "process")
        raise entry.expected("a table with `file`, `times`, `values`, `moments` or `process`")
    axes, form = context.axes, "vector" if "column" in keys else "matrix"
    if entry["as"].given:
        form = FORM.read(entry["as"], context)
    elif not axes:
        form = "distribution"
    if form == "distribution" and "column" in keys:
        return SampleKeys.read(entry, context, near="time").distribution(context)
    if not axes or form == "distribution":
        raise entry.error(
            "name a `column` for a distribution, or `time` and `column` for a time series. A "
            "vector or a matrix needs a [groups] section."
        )
    if len(axes) > 1:
        first, second = axes[0].name, axes[1].name
        raise entry.error(
            f'say which groupings the table is by: by = "{first}" for a vector, ["{first}", '
            f'"{first}"] for a matrix, or ["{first}", "{second}"] for a row for each pair. For '
            'samples of one number, add as = "distribution".'
        )
    by = axes if form == "vector" else axes * 2
    return read_along(GroupedKeys.read(entry, context), context, by)


def _written_series(entry: Entry, context: Context) -> TimeSeries:
    """Read a time series that is written out, whose values may have any form."""
    keys = TimeSeriesKeys.read(entry, context, without=SeriesKeys.declared())
    times, between = keys.checked_times("the first time being the start"), keys.between
    values = tuple(read_quantity(item, context) for item in entry["values"].items())
    # Steps that are written out are changes, so the last one holds to the end.
    _check_reach(keys, context.time, times[0], np.inf if between == "step" else times[-1])
    are_numbers = all(isinstance(value, float) for value in values)
    return TimeSeries(times, np.array(values) if are_numbers else values, between)


def _tabled_series(entry: Entry, context: Context) -> TimeSeries:
    """Read a time series from a table, and note how it was read."""
    keys = TimeSeriesKeys.read(entry, context, without=("times", "values"))
    between = keys.between
    time, series = context.time, note_blanks(keys, context, read_table(keys, context))
    rows = rows_of(keys, context, series, "start")
    if keys.absent:
        rows = with_absent(entry["absent"], time, rows, absent_value(keys))
    kept = ~np.isnan(rows.values)
    times, values = rows.dates[kept], rows.values[kept]
    first, last = times[0], times[-1]
    if between == "step":  # A last row lasts as long as the one before it.
        last += np.diff(times[-2:]).sum()
    meaning = "holds from its own time until the next row's"
    if rows.label and not np.isnan(rows.usual):
        begins, ends = (x[kept] for x in _spans(rows, time, series.dated))
        times = begins if between == "step" else (begins + ends) / 2
        first, last = begins[0], ends[-1]
        meaning = f"holds for the period of which its time is the {rows.label}"
    if between == "linear":
        when = "the middle of its period" if rows.label else "its time"
        meaning = f"is a point of a line, at {when}"
    _check_reach(keys, time, first, last)
    lines = [
        f"{values.size:,} rows of {source_of(series)}. Each value {meaning}.",
        f"They cover {time.label(first)} to {time.label(last)}. The first is {amount(values[0])}, "
        f"the last {amount(values[-1])}, and their total {amount(values.sum())}.",
        *([f"{rows.added:,} absent rows are read as {keys.absent}."] if rows.added else []),
        *series.notes,
        *series.remarks,
    ]
    context.readings.append(Reading(entry.path, tuple(lines), times, values))
    return TimeSeries(times, values, between)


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


def _check_reach(keys: TimeSeriesKeys, time: TimeSpan, first: float, last: float) -> None:
    """Refuse a series that does not cover [time], unless it may `hold` its end values."""
    if not keys.hold and (first > time.start + time.slack or last < time.end - time.slack):
        until = f"to {time.label(last)}" if np.isfinite(last) else "on"
        raise keys.error(
            f"the series runs from {time.label(first)} {until}, but [time] from "
            f"{time.label(time.start)} to {time.label(time.end)}. Extend it, or add hold = true to "
            "keep its first value before it and its last value after."
        )


QUANTITY.json["anyOf"] += [
    EXPRESSION,
    {"type": "array", "items": QUANTITY},
    *(TimeSeriesKeys, RandomProcess, DiscreteKeys, MomentsKeys, SampleKeys, GroupedKeys, ListsKeys),
    EachKeys,
]
