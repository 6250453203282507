"""The [data.NAME] sections."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from epiplan import tables
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.lags import estimated_shares, read_lag
from epiplan.problem.rows import (
    ROW_KEYS,
    TABLE_KEYS,
    Gaps,
    Rows,
    absent_value,
    number_or_nan,
    read_table,
    rows_of,
    typed_times,
    with_absent,
)
from epiplan.problem.time import as_moment
from epiplan.uncertainty import Distribution

Kind: TypeAlias = Literal["level", "new", "cumulative"]

# Each noise, the default first, and the key of its one parameter. See observation/noise.py.
_NOISE_KEYS = {
    "negative-binomial": "dispersion",
    "poisson": None,
    "normal": "sigma",
    "log-normal": "sigma",
    "binomial": "trials",
    "relative": "weight",
}
_KEYS = ("observes", "kind", "noise", "weight", "dispersion", "sigma", "trials", "gaps", *ROW_KEYS)
_REPORTING_KEYS = ("as_of", "skip", "weekday", "delay", "incomplete")


@dataclass(frozen=True, eq=False)
class DataSpec:
    name: str
    observes: Expression
    kind: Kind
    is_kind_given: bool
    noise: str
    weight: float
    spread: float | None  # `dispersion` or `sigma`, if it is known
    series: tables.Series  # as read, in the problem's time
    rows: Rows
    gaps: Gaps
    as_of: float | None  # when these rows were known
    skip: tuple[tuple[float, float], ...]
    weekday: bool
    delay: Distribution | None
    incomplete: Distribution | np.ndarray | None  # or the share that is in, from the last row back
    trials: np.ndarray | None  # for each of `rows`
    trials_table: tables.Series | None

    @property
    def times(self) -> np.ndarray:
        return self.series.times

    @property
    def values(self) -> np.ndarray:
        return self.series.values

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those whose names the problem checks."""
        return (self.observes,)


def read_data(name: str, entry: Entry, context: Context) -> DataSpec:
    entry.table(*TABLE_KEYS, "times", "values", *_KEYS, *_REPORTING_KEYS)
    is_typed = not entry["file"].given and (entry["times"].given or entry["values"].given)
    entry.table(*(("times", "values") if is_typed else TABLE_KEYS), *_KEYS, *_REPORTING_KEYS)
    kind, noise = entry["kind"].choice(("level", "new", "cumulative")), _noise(entry, context)
    _check_kind(entry, kind, noise)
    vintage_column = _column_of_vintages(entry, is_typed)
    if is_typed:
        series = _typed(entry, context)
    else:
        series = read_table(entry, context, as_of=vintage_column, line_list=kind == "new")
    rows = rows_of(entry, context, series, None if kind == "level" else "end")
    as_of = _as_of(entry, context, series)
    if entry["absent"].given or series.is_line_list:
        until = as_of if series.is_line_list and as_of is not None else -np.inf
        rows = with_absent(entry["absent"], context.time, rows, absent_value(entry), until)
    skip = _spans(entry["skip"], context)
    trials_table = None
    if noise == "binomial" and isinstance(entry["trials"].value, str) and not is_typed:
        trials_table = read_table(
            entry, context, column=entry["trials"].value, as_of=vintage_column
        )
    spread = (
        entry[key].positive() if (key := _NOISE_KEYS[noise]) in ("sigma", "dispersion") else None
    )
    return DataSpec(
        name=name,
        observes=entry["observes"].expression(),
        kind=kind,
        is_kind_given=entry["kind"].given,
        noise=noise,
        weight=entry["weight"].positive(1.0),
        spread=spread,
        series=series,
        rows=rows,
        gaps=entry["gaps"].choice(("missing", "included")) if entry["gaps"].given else None,
        as_of=as_of,
        skip=skip,
        weekday=entry["weekday"].flag(),
        delay=read_lag(entry["delay"], context),
        incomplete=_incomplete(entry, context, series, rows, skip),
        trials=_trials(entry, context, rows, trials_table) if noise == "binomial" else None,
        trials_table=trials_table,
    )


def _noise(entry: Entry, context: Context) -> str:
    default = "binomial" if entry["trials"].given else next(iter(_NOISE_KEYS))
    noise: str = entry["noise"].choice(tuple(_NOISE_KEYS)) if entry["noise"].given else default
    for key in dict.fromkeys(filter(None, _NOISE_KEYS.values())):
        if entry[key].given and key != _NOISE_KEYS[noise]:
            owners = " or ".join(f'"{name}"' for name, own in _NOISE_KEYS.items() if own == key)
            context.warn(entry[key], f"this is unused: it applies only to noise = {owners}.")
    return noise


def _check_kind(entry: Entry, kind: Kind, noise: str) -> None:
    for key in ("gaps", "incomplete"):
        if entry[key].given and kind != "new":
            raise entry[key].error('this applies only to kind = "new"; remove it')
    if kind == "cumulative" and entry["absent"].value == "zero":
        raise entry["absent"].error("a running total does not fall to 0 for a day; remove this")
    if kind == "cumulative" and noise == "binomial":
        raise entry["noise"].error('binomial noise needs kind = "level" or "new", not a total')
    for key in ("weekday", "incomplete"):
        if entry[key].value not in (None, False) and noise in ("binomial", "relative"):
            raise entry[key].error(f"this does not go with {noise} noise; remove one of them")


def _typed(entry: Entry, context: Context) -> tables.Series:
    times = typed_times(entry, context, "with nan for one that is missing")
    values = np.array([number_or_nan(item) for item in entry["values"].items()])
    kept = ~np.isnan(values)
    if not kept.any():
        raise entry["values"].error("every value is missing")
    rows = np.flatnonzero(kept) + 1
    return tables.Series(times[kept], values[kept], False, rows, (), times[~kept], "values")


def _column_of_vintages(entry: Entry, is_typed: bool) -> str | None:
    """`as_of` is a column's name, or else one time for all the rows."""
    value = entry["as_of"].value
    return value if isinstance(value, str) and not as_moment(value) and not is_typed else None


def _as_of(entry: Entry, context: Context, series: tables.Series) -> float | None:
    if series.vintages:
        return float(series.vintages.known[-1])
    if not entry["as_of"].given:
        return None
    time, known = context.time, context.time.read(entry["as_of"])
    if series.times[-1] > known + time.slack:
        raise entry["as_of"].error(
            f"the rows are said to be known on {time.label(known)}, but they run to "
            f"{time.label(series.times[-1])}. Correct this, or choose rows with fit.during."
        )
    return known


def _spans(entry: Entry, context: Context) -> tuple[tuple[float, float], ...]:
    if not entry.given or entry.value == []:
        return ()
    items = entry.items("a list of spans, as in [[from, to]]")
    items = items if isinstance(items[0].value, list) else [entry]
    return tuple(filter(None, map(context.time.read_window, items)))


def _incomplete(
    section: Entry,
    context: Context,
    series: tables.Series,
    rows: Rows,
    skip: tuple[tuple[float, float], ...],
) -> Distribution | np.ndarray | None:
    entry = section["incomplete"]
    if entry.value == "estimate":
        if series.vintages is None:
            raise entry.error(
                "estimating this takes earlier vintages. Name their column in `as_of`."
            )
        return estimated_shares(series, rows.usual, skip, context.time, section["weekday"].flag())
    if isinstance(entry.value, list):
        return np.array([item.positive() for item in entry.items()])
    return read_lag(entry, context)


def _trials(entry: Entry, context: Context, rows: Rows, table: tables.Series | None) -> np.ndarray:
    given, time = entry["trials"], context.time
    if table is None and isinstance(given.value, list) and entry["times"].given:
        times, counts = typed_times(entry, context, ""), [*map(number_or_nan, given.items())]
        if len(counts) != len(times):
            raise given.error(f"there are {len(times)} times and {len(counts)} numbers of trials")
        table = replace(_typed(entry, context), times=times, values=np.array(counts))
    if table is not None:
        at = np.searchsorted(table.times, rows.dates - time.slack).clip(max=table.times.size - 1)
        trials = np.where(
            np.abs(table.times[at] - rows.dates) <= time.slack, table.values[at], np.nan
        )
    elif isinstance(given.value, int | float):
        trials = np.full(rows.dates.size, given.positive())
    else:
        raise given.expected("the column of tests, or their number, for binomial noise")
    if (over := rows.values > trials).any():
        first = int(over.argmax())
        raise given.error(
            f"at {time.label(rows.dates[first])} there are {rows.values[first]:g} positives out of "
            f"{trials[first]:g} tests. `column` counts the positives, and `trials` all the tests."
        )
    return trials
