"""This module reads the [data.NAME] sections."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from epiplan import tables
from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, Element
from epiplan.problem.lags import read_incomplete, read_lag
from epiplan.problem.quantities import QUANTITY
from epiplan.problem.rhythm import Gaps, Rows
from epiplan.problem.rows import (
    TABLE_KEYS,
    WrittenSeriesKeys,
    absent_value,
    as_counts,
    note_blanks,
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
    key,
    list_of,
    unchecked,
)
from epiplan.problem.table_keys import BY, COLUMNS
from epiplan.problem.time import as_moment
from epiplan.uncertainty import Distribution

# Each noise, the default first, and the key of its one parameter. See observation/noise.py.
_NOISE_KEYS = {
    "negative-binomial": "dispersion",
    "poisson": None,
    "normal": "sigma",
    "log-normal": "sigma",
    "binomial": "trials",
    "beta-binomial": "dispersion",
    "relative": "weight",
}
_OUT_OF_TESTS = ("binomial", "beta-binomial")
_LARGEST_COUNT_LIMIT = 100  # the chance of a count under a limit is a sum with that many terms


def _read_spans(entry: Entry, context: Context) -> tuple[tuple[float, float], ...]:
    if entry.value == []:
        return ()
    items = entry.items("a list of spans, as in [[from, to]]")
    items = items if isinstance(items[0].value, list) else [entry]
    return tuple(WINDOW.read(item, context) for item in items)


@dataclass(frozen=True, kw_only=True, eq=False)
class DataSpec(WrittenSeriesKeys):
    """This holds a series of observations, and says how it relates to the model."""

    observes: Expression = key(
        EXPRESSION, 'What the rows measure. With groups, `sum(I)` or `I["old"]`.', needed=True
    )
    kind: Literal["level", "new", "cumulative"] = key(
        choice("level", "new", "cumulative"),
        "Whether a row is a level, a new count or a running total.",
        "level",
    )
    noise: str = key(
        choice(*_NOISE_KEYS),
        "How the rows scatter around the model. With `trials`, the default is `binomial`.",
        "negative-binomial",
    )
    dispersion: float | None = key(
        POSITIVE,
        "The $k$ of negative-binomial or beta-binomial noise. It is estimated if left out.",
    )
    sigma: float | None = key(
        POSITIVE, "The size of normal or log-normal noise. It is estimated if left out."
    )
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
    # Once read, a distribution, the share that is in from the last row back, or vintages.
    incomplete: Distribution | np.ndarray | tables.Vintages | None = key(
        unchecked("value", QUANTITY),
        "How long a row's count takes to [come in](surveillance.md#incomplete-rows).",
    )
    weekday: bool = key(FLAG, "Estimates a day-of-week pattern.", False)
    # Once read, the time at which the rows were known.
    as_of: float | None = key(
        unchecked("column or time", TIME),
        "The column that says when each row was known, or one date for all the rows.",
    )
    until: float | None = key(
        TIME, "Uses only the rows that were known by this time. `--as-of` sets it in every series."
    )
    revisions: str | None = key(
        choice("totals", "additions"),
        "Whether each [vintage](surveillance.md#vintages) gives whole counts, as by default, or "
        "only what it added.",
    )
    robust: bool = key(FLAG, "`false` fits every row, even a lone one that looks wrong.", True)
    detection_limit: float | None = key(
        NUMBER, "The lowest value that can be measured. 0 says that there is no limit."
    )
    skip: tuple[tuple[float, float], ...] = key(
        Kind("list", _read_spans, {"anyOf": [WINDOW, list_of(WINDOW)]}),
        "Spans whose rows are not to be trusted, ends included: `[[2024-05-01, 2024-10-31]]`.",
        (),
    )
    # Once read, the number of tests for each of `rows`.
    trials: np.ndarray | None = key(
        unchecked("column or number", TEXT, NUMBER, NUMBERS, {"type": "object"}),
        "The column or the number of tests, for [positives out of "
        "tests](surveillance.md#positives-out-of-tests).",
    )
    by: Axes = key(
        BY, "A grouping. Each group has a series, in the rows with its label in that column.", ()
    )
    total: str | None = key(
        TEXT,
        "With `by`: the label under which the groups' sum is forecast. Rows that have it are "
        "scored, and not fitted.",
    )
    group: str | None = derived()  # with `by`, the label of this series
    total_rows: DataSpec | None = derived()  # the series of `total`, if the table has one
    # With `by`, every group's series by the options that read them, so that each is read once.
    shared: dict[str, Any] = derived()
    series: tables.TableSeries = derived()  # as read, in the problem's time
    rows: Rows = derived()
    trials_table: tables.TableSeries | None = derived()

    @cached_property
    def name(self) -> Element:
        """Return the series' name, such as `cases`, or `cases[Ohio]` for one group."""
        return Element(str(self.entry.keys[-1]), filter(None, [self.group]))

    @property
    def times(self) -> np.ndarray:
        """Return the times of the rows that have a value."""
        return self.series.times

    @property
    def values(self) -> np.ndarray:
        """Return the values at `times`."""
        return self.series.values

    @property
    def is_kind_given(self) -> bool:
        """Return whether the user said what `kind` of series this is."""
        return self.entry["kind"].given

    @property
    def spread(self) -> float | None:
        """Return the level of the noise, `dispersion` or `sigma`, if it is known."""
        name = _NOISE_KEYS[self.noise]
        return getattr(self, name) if name in ("sigma", "dispersion") else None

    @property
    def only_grows(self) -> bool:
        """Return whether a row cannot end below what it reads."""
        if not isinstance(self.incomplete, tables.Vintages):
            return not isinstance(self.incomplete, np.ndarray) or bool((self.incomplete <= 1).all())
        order = np.argsort(self.incomplete.times, kind="stable")
        steps, rises = np.diff(self.incomplete.times[order]), np.diff(self.incomplete.values[order])
        return self.revisions == "additions" and not (rises[steps == 0] < 0).any()

    def series_in(self, context: Context, **options: object) -> tables.TableSeries:
        """Return the series as the table has it: with `by`, that of this group."""
        if self.group is None:
            return super().series_in(context, **options)
        if (asked := repr(options)) not in self.shared:
            by = self.by[0].name, [*self.by[0].labels, *filter(None, [self.total])]
            self.shared[asked] = self.load(context, tables.read_series, by=by, **options)
        if isinstance(found := self.shared[asked][self.group], InputError):
            raise self.error(str(found), "file")
        return found

    def checked(self, context: Context) -> Self:
        """Read the rows, and the keys whose meaning depends on them."""
        entry, kind = self.entry, self.kind
        is_typed = not entry["file"].given and (entry["times"].given or entry["values"].given)
        refused = TABLE_KEYS if is_typed else ("times", "values")
        entry.table(*(name for name in self.declared() if name not in refused))
        noise = _noise(self, context)
        _check_kind(entry, kind, noise)
        _check_limit(self, noise)
        history = {"as_of": _column_of_vintages(entry, is_typed), "revisions": self.revisions}
        if is_typed:
            series = _typed(self)
        else:
            series = read_table(self, context, line_list=kind == "new", **history)
            _check_triangle(self, series)
        tests = None
        if noise in _OUT_OF_TESTS and not is_typed:
            tests = _table_of_tests(self, context, history)
        return replace(
            self,
            noise=noise,
            cumulative=_seems_total(self, series),
            series=series,
            as_of=_as_of(entry, context, series),
            revisions="additions" if series.is_line_list else self.revisions,
            incomplete=read_incomplete(entry["incomplete"], context, series),
            trials_table=tests,
        ).known_at(self.until, context)

    def known_at(self, when: float | None, context: Context) -> Self:
        """Return the series with the rows that were known at a time, or with all of them."""
        spec, time = self if when is None else self._cut(when, context), context.time
        entry, kind, series, tests = spec.entry, spec.kind, spec.series, spec.trials_table
        rows = rows_of(spec, context, series, None if kind == "level" else "end")
        # A running total with no row has not fallen to 0, though a part of its sum may be 0.
        if (spec.absent and kind != "cumulative") or (spec.revisions, kind) == ("additions", "new"):
            until = spec.as_of if series.is_line_list and spec.as_of is not None else -np.inf
            rows = with_absent(entry["absent"], time, rows, absent_value(spec), until)
        elif kind == "new":
            keep_zeros = spec.weekday or series.vintages is not None
            rows = as_counts(entry, time, rows, spec.gaps, keep_zeros)
        return replace(
            spec,
            series=note_blanks(spec, context, series, rows) if entry["file"].given else series,
            rows=rows,
            trials=_trials(spec, context, rows, tests) if spec.noise in _OUT_OF_TESTS else None,
            trials_table=tests and note_blanks(spec, context, tests, rows),
        )

    def _cut(self, when: float, context: Context) -> Self:
        """Drop the later vintages or, if there are none, the rows whose periods end later."""
        time, tests, incomplete = context.time, self.trials_table, self.incomplete
        rows = rows_of(self, context, self.series, None if self.kind == "level" else "end")
        last, as_of = when + time.slack, self.as_of
        if not self.series.vintages:
            ended = rows.periods(time, self.gaps).ends <= last
            last = rows.dates[ended].max(initial=-np.inf) + time.slack
            if as_of is None or as_of > when:  # these rows have been completed since
                as_of, incomplete = when, None
        series = self.series.until(last)
        if not series.values.size:
            raise self.error(f"no row was known by {time.label(when)}. Choose a later time.")
        if series.vintages:
            as_of = float(series.vintages.known[-1])
            incomplete = series.vintages if isinstance(incomplete, tables.Vintages) else incomplete
        return replace(
            self,
            series=series,
            label=rows.label,
            as_of=as_of,
            incomplete=incomplete,
            trials_table=tests and tests.until(last),
        )


def read_data(entry: Entry, context: Context) -> list[DataSpec]:
    """Read a [data.NAME] section as one series or, with `by`, as one for each group.

    A group whose rows cannot be read is named and left out, so that it does not lose the others.
    """
    spec = DataSpec.key_by_key(entry.table(*DataSpec.declared()), context)
    if not spec.by:
        if spec.total is not None:
            raise spec.error("this is the sum over groups, so it needs `by`", "total")
        return [spec.checked(context)]
    if len(spec.by) > 1 or not entry["file"].given:
        raise entry["by"].expected("one grouping, which is also a column of the `file`")
    if spec.total is not None and (spec.total in spec.by[0].labels or spec.trials is not None):
        raise spec.error(
            f"{spec.total!r} must not be a group as well, and `trials` cannot be summed. In "
            f'[groups], leave it out with except = ["{spec.total}"].',
            "total",
        )
    spec, found, faults = replace(spec, shared={}), [], dict[str, InputError]()
    if spec.total is not None:
        with suppress(InputError):  # the table need not have the total
            summed = replace(spec, group=spec.total).checked(replace(context, warnings=[]))
            spec = replace(spec, total_rows=summed)
    for label in spec.by[0].labels:
        try:
            found.append(replace(spec, group=label).checked(context))
        except InputError as fault:
            faults[label] = fault
    if not found:
        raise next(iter(faults.values()))
    for label, why in faults.items():
        context.warn(entry, f"the rows of {label} are not used. {why}")
    return found


def _seems_total(spec: DataSpec, series: tables.TableSeries) -> bool:
    """Tell whether the column looks like a running total, and refuse one as new counts."""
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


def _noise(spec: DataSpec, context: Context) -> str:
    entry = spec.entry
    noise = "binomial" if entry["trials"].given and not entry["noise"].given else spec.noise
    for name in dict.fromkeys(filter(None, _NOISE_KEYS.values())):
        is_used = name == _NOISE_KEYS[noise] or (name == "trials" and noise in _OUT_OF_TESTS)
        if entry[name].given and not is_used:
            owners = " or ".join(
                f'"{family}"' for family, own in _NOISE_KEYS.items() if own == name
            )
            context.warn(entry[name], f"this is unused: it applies only to noise = {owners}.")
    return noise


def _check_kind(entry: Entry, kind: str, noise: str) -> None:
    for name in ("gaps", "incomplete"):
        if entry[name].given and kind != "new":
            raise entry[name].error('this applies only to kind = "new"; remove it')
    if kind == "cumulative" and noise in _OUT_OF_TESTS:
        raise entry["noise"].error(f'{noise} noise needs kind = "level" or "new", not a total')
    for name in ("weekday", "incomplete"):
        if entry[name].value not in (None, False) and noise in (*_OUT_OF_TESTS, "relative"):
            raise entry[name].error(f"this does not go with {noise} noise; remove one of them")


def _check_limit(spec: DataSpec, noise: str) -> None:
    limit, name = spec.detection_limit or 0, "detection_limit"
    if limit < 0:
        raise spec.error("this cannot be negative", name)
    if limit and (spec.kind == "cumulative" or noise in (*_OUT_OF_TESTS, "relative")):
        raise spec.error("this does not go with a running total, `trials` or relative noise", name)
    if limit > _LARGEST_COUNT_LIMIT and noise in ("poisson", "negative-binomial"):
        raise spec.error(
            f"for counts this can be at most {_LARGEST_COUNT_LIMIT}. For measurements, add noise = "
            '"log-normal".',
            name,
        )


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


def _typed(spec: DataSpec) -> tables.TableSeries:
    entry, times = spec.entry, typed_times(spec, "with nan for one that is missing")
    values = np.array([number_or_nan(item) for item in entry["values"].items()])
    kept = ~np.isnan(values)
    if not kept.any():
        raise entry["values"].error("every value is missing")
    rows, blanks = np.flatnonzero(kept) + 1, np.flatnonzero(~kept) + 1
    return tables.TableSeries(
        times[kept], values[kept], False, rows, (), times[~kept], "values", skipped_rows=blanks
    )


def _column_of_vintages(entry: Entry, is_typed: bool) -> str | None:
    """Return `as_of` if it is a column's name, and not one time for all the rows."""
    value = entry["as_of"].value
    return value if isinstance(value, str) and not as_moment(value) and not is_typed else None


def _as_of(entry: Entry, context: Context, series: tables.TableSeries) -> float | None:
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


def _trials(
    spec: DataSpec, context: Context, rows: Rows, table: tables.TableSeries | None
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
    return trials
