"""The [data.NAME] sections."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from epiplan import tables
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.lags import estimated_shares, read_lag
from epiplan.problem.quantities import QUANTITY
from epiplan.problem.rows import (
    TABLE_KEYS,
    Gaps,
    Rows,
    WrittenSeriesKeys,
    absent_value,
    as_counts,
    number_or_nan,
    read_table,
    rows_of,
    typed_times,
    with_absent,
)
from epiplan.problem.schema import (
    EXPRESSION,
    FLAG,
    NUMBER,
    NUMBERS,
    POSITIVE,
    TEXT,
    TIME,
    WINDOW,
    Kind,
    choice,
    derived,
    expressions_in,
    key,
    list_of,
    unchecked,
)
from epiplan.problem.time import as_moment
from epiplan.uncertainty import Distribution

# Each noise, the default first, and the key of its one parameter. See observation/noise.py.
_NOISE_KEYS = {
    "negative-binomial": "dispersion",
    "poisson": None,
    "normal": "sigma",
    "log-normal": "sigma",
    "binomial": "trials",
    "relative": "weight",
}


def _read_spans(entry: Entry, context: Context) -> tuple[tuple[float, float], ...]:
    if entry.value == []:
        return ()
    items = entry.items("a list of spans, as in [[from, to]]")
    items = items if isinstance(items[0].value, list) else [entry]
    return tuple(WINDOW.read(item, context) for item in items)


@dataclass(frozen=True, kw_only=True, eq=False)
class DataSpec(WrittenSeriesKeys):
    """A series of observations, and how it relates to the model."""

    observes: Expression = key(
        EXPRESSION, 'What the rows measure. With groups, `sum(I)` or `I["old"]`.', needed=True
    )
    kind: Literal["level", "new", "cumulative"] = key(
        choice("level", "new", "cumulative"),
        "What a row gives. It is asked for if the rows look like counts of a flow.",
        "level",
    )
    noise: str = key(
        choice(*_NOISE_KEYS),
        "How the rows scatter around the model. With `trials`, the default is `binomial`.",
        "negative-binomial",
    )
    dispersion: float | None = key(
        POSITIVE, "The level of negative-binomial noise, if it is known. Otherwise it is estimated."
    )
    sigma: float | None = key(POSITIVE, "The level of normal or log-normal noise, likewise.")
    weight: float = key(POSITIVE, "The series' weight under `relative` noise.", 1.0)
    gaps: Gaps = key(
        choice("missing", "included"),
        "For `new`: whether the counts of absent or blank rows are missing, or are included in "
        "the next row.",
    )
    # Once read, whether the column looks like a running total.
    cumulative: bool | None = key(
        FLAG, "`false` confirms that a column which rises as a running total does is not one."
    )
    delay: Distribution | None = key(
        Kind("value", read_lag, QUANTITY),
        "The time from an event to the date under which it is reported.",
    )
    # Once read, a distribution, or the share that is in from the last row back.
    incomplete: Distribution | np.ndarray | None = key(
        unchecked("value", QUANTITY),
        "The time until a row's count is in, so that the last rows are read as too low.",
    )
    weekday: bool = key(FLAG, "Estimates a day-of-week pattern.", False)
    # Once read, the time at which the rows were known.
    as_of: float | None = key(
        unchecked("column or time", TIME),
        "The column that says when each row was known; or one date, on which they all were.",
    )
    skip: tuple[tuple[float, float], ...] = key(
        Kind("list", _read_spans, {"anyOf": [WINDOW, list_of(WINDOW)]}),
        "Spans whose rows are not to be trusted, ends included: `[[2024-05-01, 2024-10-31]]`.",
        (),
    )
    # Once read, the number of tests for each of `rows`.
    trials: np.ndarray | None = key(
        unchecked("column or number", TEXT, NUMBER, NUMBERS),
        "The column of tests, or their number, for positives out of tests.",
    )
    series: tables.Series = derived()  # as read, in the problem's time
    rows: Rows = derived()
    trials_table: tables.Series | None = derived()

    @property
    def times(self) -> np.ndarray:
        """The times of the rows that have a value."""
        return self.series.times

    @property
    def values(self) -> np.ndarray:
        """The values at `times`."""
        return self.series.values

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The expressions whose names the problem checks."""
        return tuple(expressions_in(self))

    @property
    def is_kind_given(self) -> bool:
        """Whether the user said what `kind` of series this is."""
        return self.entry["kind"].given

    @property
    def spread(self) -> float | None:
        """The level of the noise, `dispersion` or `sigma`, if it is known."""
        name = _NOISE_KEYS[self.noise]
        return getattr(self, name) if name in ("sigma", "dispersion") else None

    def checked(self, context: Context) -> Self:
        """Read the rows, and the keys whose meaning depends on them."""
        entry, kind = self.entry, self.kind
        is_typed = not entry["file"].given and (entry["times"].given or entry["values"].given)
        refused = TABLE_KEYS if is_typed else ("times", "values")
        entry.table(*(name for name in self.declared() if name not in refused))
        noise = _noise(self, context)
        _check_kind(entry, kind, noise)
        vintage_column = _column_of_vintages(entry, is_typed)
        if is_typed:
            series = _typed(self)
        else:
            series = read_table(self, context, as_of=vintage_column, line_list=kind == "new")
        rows = rows_of(self, context, series, None if kind == "level" else "end")
        as_of = _as_of(entry, context, series)
        # A running total with no row has not fallen to 0, though a part of its sum may be 0.
        if (self.absent and kind != "cumulative") or series.is_line_list:
            until = as_of if series.is_line_list and as_of is not None else -np.inf
            rows = with_absent(entry["absent"], context.time, rows, absent_value(self), until)
        elif kind == "new":
            keep_zeros = self.weekday or series.vintages is not None
            rows = as_counts(entry, context.time, rows, self.gaps, keep_zeros)
        trials_table, tests = None, entry["trials"].value
        if noise == "binomial" and isinstance(tests, str) and not is_typed:
            trials_table = read_table(self, context, column=tests, as_of=vintage_column)
        return replace(
            self,
            noise=noise,
            cumulative=_seems_total(self, series, is_typed),
            series=series,
            rows=rows,
            as_of=as_of,
            incomplete=_incomplete(self, context, series, rows),
            trials=_trials(self, context, rows, trials_table) if noise == "binomial" else None,
            trials_table=trials_table,
        )


def _seems_total(spec: DataSpec, series: tables.Series, is_typed: bool) -> bool:
    """Tell whether the column looks like a running total, and refuse one as new counts."""
    if spec.cumulative:
        raise spec.error('remove this, and write kind = "cumulative"', "cumulative")
    # A backtest writes out the rows known at each origin, and the whole table was judged before.
    if spec.cumulative is False or (is_typed and spec.entry["as_of"].given):
        return False
    seems = tables.looks_cumulative(series.values, series.column)
    if seems and spec.kind == "new":
        raise spec.error(
            'the column only rises, as a running total does. If so, set kind = "cumulative". If '
            "these are new counts, add cumulative = false."
        )
    return seems


def _noise(spec: DataSpec, context: Context) -> str:
    entry = spec.entry
    noise = "binomial" if entry["trials"].given and not entry["noise"].given else spec.noise
    for name in dict.fromkeys(filter(None, _NOISE_KEYS.values())):
        if entry[name].given and name != _NOISE_KEYS[noise]:
            owners = " or ".join(
                f'"{family}"' for family, own in _NOISE_KEYS.items() if own == name
            )
            context.warn(entry[name], f"this is unused: it applies only to noise = {owners}.")
    return noise


def _check_kind(entry: Entry, kind: str, noise: str) -> None:
    for name in ("gaps", "incomplete"):
        if entry[name].given and kind != "new":
            raise entry[name].error('this applies only to kind = "new"; remove it')
    if kind == "cumulative" and noise == "binomial":
        raise entry["noise"].error('binomial noise needs kind = "level" or "new", not a total')
    for name in ("weekday", "incomplete"):
        if entry[name].value not in (None, False) and noise in ("binomial", "relative"):
            raise entry[name].error(f"this does not go with {noise} noise; remove one of them")


def _typed(spec: DataSpec) -> tables.Series:
    entry, times = spec.entry, typed_times(spec, "with nan for one that is missing")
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
    time, known = context.time, TIME.read(entry["as_of"], context)
    if series.times[-1] > known + time.slack:
        raise entry["as_of"].error(
            f"the rows are said to be known on {time.label(known)}, but they run to "
            f"{time.label(series.times[-1])}. Correct this, or choose rows with fit.during."
        )
    return known


def _incomplete(
    spec: DataSpec, context: Context, series: tables.Series, rows: Rows
) -> Distribution | np.ndarray | None:
    entry = spec.entry["incomplete"]
    if entry.value == "estimate":
        if series.vintages is None:
            raise entry.error(
                "estimating this takes earlier vintages. Name their column in `as_of`."
            )
        return estimated_shares(series, rows.usual, spec.skip, context.time, spec.weekday)
    if isinstance(entry.value, list):
        return np.array([item.positive() for item in entry.items()])
    return read_lag(entry, context)


def _trials(
    spec: DataSpec, context: Context, rows: Rows, table: tables.Series | None
) -> np.ndarray:
    given, time = spec.entry["trials"], context.time
    if table is None and isinstance(given.value, list) and spec.written_times:
        times, counts = spec.written_times, [*map(number_or_nan, given.items())]
        if len(counts) != len(times):
            raise given.error(f"there are {len(times)} times and {len(counts)} numbers of trials")
        table = replace(_typed(spec), times=np.array(times), values=np.array(counts))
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
