"""What a parameter or an initial value can be."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from epiplan import uncertainty
from epiplan.expressions import Expression
from epiplan.problem.by_group import read_along, read_matrix, read_vector
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, read_by
from epiplan.problem.rows import ROW_KEYS, TABLE_KEYS, typed_times
from epiplan.problem.samples import read_sample
from epiplan.problem.time_series import check_reach, tabled_values, warn_if_series

MAX_TERMS = 50
DRAWN = "from draws"  # stands in place of a value that a column of [draws] gives


@dataclass(frozen=True, eq=False)
class TimeSeries:
    times: np.ndarray
    values: np.ndarray | tuple[Quantity, ...]  # an array if all are plain numbers
    between: Literal["step", "linear"]


@dataclass(frozen=True, eq=False)
class RandomProcess:
    kernel: Literal["exponential", "gaussian", "random-walk"]
    mean: Quantity
    std: Quantity
    correlation_time: Quantity
    terms: int | None
    log: bool
    since: float | None = None  # when it began, if before the start
    deviation: float | None = None  # from the mean when it began, in units of std


@dataclass(frozen=True, eq=False)
class ByGroups:
    """Nested lists, with the grouping of each level. With one grouping they need no wrapper."""

    by: Axes
    values: Quantity


# A tuple has an entry for each group. None is a parameter that only [draws] gives.
Quantity: TypeAlias = (
    "float | np.ndarray | Expression | uncertainty.Distribution | tuple[Quantity, ...] "
    "| ByGroups | TimeSeries | RandomProcess | None"
)


def expressions_in(quantity: Quantity) -> Iterator[Expression]:
    if isinstance(quantity, Expression):
        yield quantity
    elif isinstance(quantity, tuple):
        for item in quantity:
            yield from expressions_in(item)
    elif isinstance(quantity, TimeSeries | ByGroups):
        yield from expressions_in(quantity.values)
    elif isinstance(quantity, RandomProcess):
        yield from expressions_in((quantity.mean, quantity.std, quantity.correlation_time))


def read_quantity(entry: Entry, context: Context, by: Axes = ()) -> Quantity:
    """`by` are the axes that a list is taken to have, if it is nested that deep."""
    value = entry.value
    if isinstance(value, int | float):
        return entry.number()
    if isinstance(value, str):
        return None if value == DRAWN else entry.expression()
    if isinstance(value, list):
        return _grouped(entry, context, by)
    if isinstance(value, dict):
        return _table(entry, context)
    with entry.blamed():
        distribution = uncertainty.as_distribution(value) if entry.given else None
    if distribution is None:
        raise entry.expected("a number, an expression in quotes or a distribution")
    return distribution


def _grouped(entry: Entry, context: Context, by: Axes) -> Quantity:
    if context.groups is None:
        raise entry.error(
            "a list gives one value for each group, but there is no [groups] section. For a "
            'range, write "Uniform(low, high)"; for change over time, { times, values }.'
        )
    if len(context.groups.axes) == 1:
        return _list(entry, context, context.groups.axes * 2)
    if len(lengths := _lengths(entry.value)) != len(by):
        with entry.blamed():
            by = tuple(map(context.groups.fitting, lengths))
    return ByGroups(by, _list(entry, context, by))


def _lengths(value: Any) -> list[int]:
    """Of a list, and of the deepest lists within it."""
    if not isinstance(value, list):
        return []
    return [len(value), *max(map(_lengths, value), key=len, default=[])]


def _list(entry: Entry, context: Context, by: Axes) -> Quantity:
    if not by:
        raise entry.error("lists nest too deeply here: a matrix has each grouping at most twice")
    size = len(by[0].labels)
    if len(entry.items()) != size:
        which = f" by {by[0].name}" if context.groups and len(context.groups.axes) > 1 else ""
        raise entry.error(
            f"the list has {len(entry.value)} entries, but there are {size} groups{which}"
        )
    items = tuple(
        _list(x, context, by[1:]) if isinstance(x.value, list) else read_quantity(x, context)
        for x in entry.items()
    )
    is_regular = (
        len({np.shape(x) if isinstance(x, float | np.ndarray) else None for x in items}) == 1
    )
    is_listed = all(not isinstance(x.value, dict) for x in entry.items())
    if is_regular and is_listed and isinstance(items[0], float | np.ndarray):
        return np.array(items)
    return items


def _along(entry: Entry, context: Context) -> Quantity:
    """A table that says which groupings its values lie along."""
    by = read_by(entry["by"], context.groups)
    if "file" in entry.value:
        return ByGroups(by, read_along(entry, context, by))
    values = entry.table("values", "by", "file")["values"]
    if len(_lengths(values.value)) != len(by):
        raise values.expected(f"lists {len(by)} deep, one level for each name in `by`")
    return ByGroups(by, _list(values, context, by))


def _table(entry: Entry, context: Context) -> Quantity:
    keys = entry.value.keys()
    if "by" in keys:
        return _along(entry, context)
    if keys & {"process", "correlation_time"}:
        return _process(entry, context)
    if keys & {"times", "time", "between", "hold", "date_format"}:
        return _series(entry, context)
    if "moments" in keys:
        moments = [item.number() for item in entry.table("moments")["moments"].items()]
        with entry.blamed():
            return uncertainty.from_moments(moments)
    if "values" in keys:
        entry.table("values", "weights", "times")
        values = [item.number() for item in entry["values"].items()]
        weights = [x.number() for x in entry["weights"].items()] if "weights" in keys else None
        with entry.blamed():
            return uncertainty.Empirical(values, weights)
    if "file" not in keys:
        entry.table("file", "times", "values", "moments", "process")
        raise entry.expected("a table with `file`, `times`, `values`, `moments` or `process`")
    groups = context.groups
    form = "distribution" if groups is None else "vector" if "column" in keys else "matrix"
    if entry["as"].given:
        form = entry["as"].choice(("distribution", "vector", "matrix"))
    if form == "distribution" and "column" in keys:
        warn_if_series(entry, context)
        return read_sample(entry, context)
    if groups is None or form == "distribution":
        raise entry.error(
            "name a `column` for a distribution, or `time` and `column` for a time series. A "
            "vector or a matrix needs a [groups] section."
        )
    if len(groups.axes) > 1:
        first, second = (axis.name for axis in groups.axes[:2])
        raise entry.error(
            f'say which groupings the table is by: by = "{first}" for a vector, ["{first}", '
            f'"{first}"] for a matrix, or ["{first}", "{second}"] for a row for each pair. For '
            'samples of one number, add as = "distribution".'
        )
    return (read_vector if form == "vector" else read_matrix)(entry, context, groups.labels)


def _process(entry: Entry, context: Context) -> RandomProcess:
    entry.table("process", "mean", "std", "correlation_time", "terms", "log", "since", "deviation")
    kernel, time = (
        entry["process"].choice(("exponential", "gaussian", "random-walk")),
        entry["correlation_time"],
    )
    since = context.time.read(entry["since"]) if entry["since"].given else None
    if since is not None and since > context.time.start:
        raise entry["since"].expected("a time no later than time.start")
    return RandomProcess(
        kernel=kernel,
        mean=read_quantity(entry["mean"], context),
        std=read_quantity(entry["std"], context),
        correlation_time=read_quantity(time, context)
        if time.given or kernel != "random-walk"
        else 1.0,
        terms=entry["terms"].whole(1, MAX_TERMS),
        log=entry["log"].flag(),
        since=since,
        deviation=entry["deviation"].number() if entry["deviation"].given else None,
    )


def _series(entry: Entry, context: Context) -> TimeSeries:
    from_file = "file" in entry.value
    entry.table(
        *((*TABLE_KEYS, *ROW_KEYS) if from_file else ("times", "values")), "between", "hold"
    )
    between = entry["between"].choice(("step", "linear"))
    if from_file:
        return TimeSeries(*tabled_values(entry, context, between), between)
    times = typed_times(entry, context, "the first time being the start")
    values = tuple(read_quantity(item, context) for item in entry["values"].items())
    # Typed steps are changes, so the last lasts.
    check_reach(entry, context.time, times[0], np.inf if between == "step" else times[-1])
    are_numbers = all(isinstance(value, float) for value in values)
    return TimeSeries(times, np.array(values) if are_numbers else values, between)
