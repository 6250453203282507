"""This module declares the keys of a [data.NAME] section. `data_rows.py` reads its rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from epiplan import expressions as ex
from epiplan import tables, uncertainty
from epiplan.errors import InputError
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, Element
from epiplan.problem.kinds import (
    BY,
    EXPRESSION,
    FLAG,
    NUMBER,
    NUMBERS,
    POSITIVE,
    TEXT,
    TIME,
    WINDOW,
)
from epiplan.problem.quantities import QUANTITY, read_quantity
from epiplan.problem.rhythm import Gaps, Rows
from epiplan.problem.rows import TABLE_KEYS, WrittenSeriesKeys
from epiplan.problem.schema import choice, derived, key, lists_of, unchecked

# This gives each family of noise in observation/noise.py the key of its one parameter.
NOISE_KEYS = {
    "negative-binomial": "dispersion",
    "poisson": None,
    "normal": "sigma",
    "log-normal": "sigma",
    "binomial": "trials",
    "beta-binomial": "dispersion",
    "relative": "weight",
}
OUT_OF_TESTS = ("binomial", "beta-binomial")
# These families take no pattern by weekday, no incomplete rows and no detection limit.
_RESTRICTED = (*OUT_OF_TESTS, "relative")
_LARGEST_COUNT_LIMIT = 100  # The chance of a count under a limit is a sum with that many terms.
# The next three decide only when a user is asked to look again. Each leaves room for honest values.
_PER_CENT = 3  # No row reads this many times its final count, so a larger share is in per cent.
_MOSTLY_IN = 0.9  # Shares that end below this, and below their highest, are not cumulative.
_NEGLIGIBLE = 1e-3  # So small a chance of a negative time is put down to a distribution's tail.
_EXAMPLE = 'a distribution of a time, such as "Gamma(mean=5, std=3)", or one number'


def _read_lag(entry: Entry, context: Context) -> uncertainty.Distribution | None:
    """Return the distribution of a time that cannot be negative, if the entry is given."""
    if not entry.given:
        return None
    if isinstance(entry.value, list):
        raise entry.expected(_EXAMPLE)
    if isinstance(entry.value, dict) and "file" in entry.value:
        entry = replace(entry, value={"as": "distribution", **entry.value})
    lag = read_quantity(entry, context)
    if isinstance(lag, float):
        lag = uncertainty.Empirical([lag])
    elif isinstance(lag, ex.Expression) and isinstance(call := lag.root, ex.Call):
        positional = [_literal(entry, node) for node in call.operands]
        named = {key: _literal(entry, node) for key, node in call.keywords}
        with entry.blamed():
            lag = uncertainty.make_distribution(call.function, positional, named)
    if not isinstance(lag, uncertainty.Distribution):
        raise entry.expected(_EXAMPLE)
    if lag.ppf(_NEGLIGIBLE) < 0:
        raise entry.error("this time can be negative. Add low=0, or use Gamma or LogNormal.")
    return lag


def _literal(entry: Entry, node: ex.Node) -> Any:
    """Return an argument of a distribution, which must be a number or a list of numbers."""
    if isinstance(node, ex.Items):
        return [_literal(entry, item) for item in node.operands]
    if not isinstance(node, ex.Number):
        raise entry.error(
            "write this distribution's arguments as plain numbers. To estimate a delay, give the "
            "model a compartment for those who are waiting."
        )
    return node.value


def read_incomplete(
    entry: Entry, context: Context, series: tables.TableSeries
) -> uncertainty.Distribution | np.ndarray | tables.Vintages | None:
    """Read `incomplete` as a distribution, as the shares from the last row back, or as vintages."""
    if entry.value == "estimate":
        if series.vintages is None:
            raise entry.error(
                "estimating this takes earlier vintages. Name their column in `as_of`."
            )
        return series.vintages
    if not isinstance(entry.value, list):
        return _read_lag(entry, context)
    shares = np.array([item.positive() for item in entry.items()])
    if shares.max() > _PER_CENT:
        raise entry.error("these seem to be in per cent. Write shares, such as 0.8 for 80%.")
    if shares[-1] < min(shares.max(), _MOSTLY_IN):
        totals = (shares.cumsum() / max(shares.sum(), 1)).round(3).tolist()
        raise entry.error(
            "these are the shares that are in, from the last row back, so they should rise toward "
            f"1. If they are the chance of each delay, add them up: {totals}."
        )
    return shares


class DataSpec(WrittenSeriesKeys):
    """A `DataSpec` holds a series of observations, and says how it relates to the model.

    Some keys change their meaning once the rows are read, as the comments above them say.
    """

    observes: ex.Expression = key(
        EXPRESSION, 'What the rows measure. With groups, `sum(I)` or `I["old"]`.', needed=True
    )
    kind: Literal["level", "new", "cumulative"] = key(
        choice("level", "new", "cumulative"),
        "Whether a row is a level, a new count or a running total.",
        "level",
    )
    noise: str = key(
        choice(*NOISE_KEYS),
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
    # Once read, this says whether the column looks like a running total.
    cumulative: bool | None = key(
        FLAG, "`false` confirms that a column which rises as a running total does is not one."
    )
    delay: uncertainty.Distribution | None = key(
        QUANTITY.read_by(_read_lag),
        "The time from an event to the date under which it is reported.",
    )
    # Once read, this is a distribution, the shares that are in from the last row back, or vintages.
    incomplete: uncertainty.Distribution | np.ndarray | tables.Vintages | None = key(
        unchecked("value", QUANTITY),
        "How long a row's count takes to [come in](surveillance.md#incomplete-rows).",
    )
    weekday: bool = key(FLAG, "Estimates a day-of-week pattern.", False)
    # Once read, this is the time at which the rows were known.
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
        lists_of(WINDOW, "a list of spans, as in [[from, to]]", empty=True),
        "Spans whose rows are not to be trusted, ends included: `[[2024-05-01, 2024-10-31]]`.",
        (),
    )
    # Once read, this is the number of tests for each of `rows`.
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
    group: str | None = derived()  # With `by`, this is the label of this series' group.
    total_rows: DataSpec | None = derived()  # This is the series of `total`, if the table has one.
    series: tables.TableSeries = derived()  # This is the table as read, in the problem's time.
    rows: Rows = derived()  # These are its rows once the blank and absent ones are settled.
    trials_table: tables.TableSeries | None = derived()  # This has the tests, if a table does.

    @cached_property
    def name(self) -> Element:
        """Return the series' name, such as `cases`, or `cases[Ohio]` for one group."""
        return Element(self.entry.key, filter(None, [self.group]))

    @property
    def times(self) -> np.ndarray:
        """Return the times of the rows that have a value."""
        return self.series.times

    @property
    def values(self) -> np.ndarray:
        """Return the values at `times`."""
        return self.series.values

    @property
    def is_written_out(self) -> bool:
        """Return whether the series is given as `times` and `values`, in place of a table."""
        return self.file is None and (bool(self.written_times) or self.written_values is not None)

    @property
    def is_kind_given(self) -> bool:
        """Return whether the user said what `kind` of series this is."""
        return self.entry["kind"].given

    @property
    def spread(self) -> float | None:
        """Return the level of the noise, `dispersion` or `sigma`, if it is known."""
        name = NOISE_KEYS[self.noise]
        return getattr(self, name) if name in ("sigma", "dispersion") else None

    @property
    def only_grows(self) -> bool:
        """Return whether a revision can only raise a row's count."""
        if not isinstance(self.incomplete, tables.Vintages):
            return not isinstance(self.incomplete, np.ndarray) or bool((self.incomplete <= 1).all())
        order = np.argsort(self.incomplete.times, kind="stable")
        steps, rises = np.diff(self.incomplete.times[order]), np.diff(self.incomplete.values[order])
        return self.revisions == "additions" and not (rises[steps == 0] < 0).any()

    def series_in(self, context: Context, **options: object) -> tables.TableSeries:
        """Return the series as the table has it: with `by`, that of this group."""
        if self.group is None:
            return super().series_in(context, **options)
        by = self.by[0].name, [*self.by[0].labels, *filter(None, [self.total])]
        found = self.load(context, tables.read_series, by=by, **options)[self.group]
        if isinstance(found, InputError):
            raise self.error(str(found), "file")
        return found

    def checked(self, context: Context) -> Self:
        """Refuse keys that do not go together, and settle the noise. No row is read yet."""
        entry = self.entry
        self._check_groups()
        self.allow(entry, without=TABLE_KEYS if self.is_written_out else ("times", "values"))
        noise = "binomial" if entry["trials"].given and not entry["noise"].given else self.noise
        for name in dict.fromkeys(filter(None, NOISE_KEYS.values())):
            takers = [family for family, own in NOISE_KEYS.items() if own == name]
            takers = list(OUT_OF_TESTS) if name == "trials" else takers
            if entry[name].given and noise not in takers:
                owners = " or ".join(f'"{family}"' for family in takers)
                context.warn(entry[name], f"this is unused: it applies only to noise = {owners}.")
        self._check_kind(noise)
        self._check_limit(noise)
        return replace(self, noise=noise)

    def _check_groups(self) -> None:
        if self.by and (len(self.by) > 1 or self.file is None):
            raise self.entry["by"].expected("one grouping, which is also a column of the `file`")
        if self.total is None:
            return
        if not self.by:
            raise self.error("this is the sum over groups, so it needs `by`", "total")
        if not self.total.strip():
            raise self.entry["total"].expected('a label for the sum, such as "all"')
        if self.total in self.by[0].labels or self.trials is not None:
            raise self.error(
                f"{self.total!r} must not be a group as well, and `trials` cannot be summed. In "
                f'[groups], leave it out with except = ["{self.total}"].',
                "total",
            )

    def _check_kind(self, noise: str) -> None:
        for name in ("gaps", "incomplete"):
            if self.entry[name].given and self.kind != "new":
                raise self.error('this applies only to kind = "new"; remove it', name)
        if self.kind == "cumulative" and noise in OUT_OF_TESTS:
            raise self.error(f'{noise} noise needs kind = "level" or "new", not a total', "noise")
        for name in ("weekday", "incomplete"):
            if self.entry[name].value not in (None, False) and noise in _RESTRICTED:
                raise self.error(f"this does not go with {noise} noise; remove one of them", name)

    def _check_limit(self, noise: str) -> None:
        limit, entry = self.detection_limit or 0, self.entry["detection_limit"]
        if limit < 0:
            raise entry.error("this cannot be negative")
        if limit and (self.kind == "cumulative" or noise in _RESTRICTED):
            raise entry.error("this does not go with a running total, `trials` or relative noise")
        if limit > _LARGEST_COUNT_LIMIT and noise in ("poisson", "negative-binomial"):
            raise entry.error(
                f"for counts this can be at most {_LARGEST_COUNT_LIMIT}. For measurements, add "
                'noise = "log-normal".'
            )
