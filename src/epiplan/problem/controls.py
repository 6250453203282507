"""This module reads [controls], and the [feedback] laws and [options] that set their levels."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from epiplan import tables
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, Element
from epiplan.problem.kinds import (
    BY,
    DURATION,
    EXPRESSION,
    MOVING_WINDOW,
    NUMBER,
    NUMBER_OR_DATE,
    WINDOW,
)
from epiplan.problem.quantities import QUANTITY, Quantity, TimeSeries, read_quantity
from epiplan.problem.schema import Keys, bounded, by_name, key, list_of, table
from epiplan.spelling import suggestion

# Results use these names for the plan itself, and for the alternatives that epiplan adds.
_TAKEN = (
    *("this plan", "no action", "best constant", "mean parameters"),
    *("fixed plan", "perfect information", "base alone"),
)
FOLLOWED = "followed"  # A fit gives this name to the levels that were in force.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")


def _read_setting(entry: Entry, context: Context) -> Quantity:
    """Read one of a control's numbers. A list is taken to run along the control's own `by`."""
    by = context.root["controls"][str(entry.keys[1])]["by"]
    return read_quantity(entry, context, BY.read(by, context))


_SETTING = QUANTITY.read_by(_read_setting)


class ControlSpec(Keys):
    """A control is a measure whose level over time is chosen."""

    low: Quantity = key(_SETTING, "The lowest level. It is required without `levels`.", name="min")
    high: Quantity = key(
        _SETTING, "The highest level. It is required without `levels`.", name="max"
    )
    levels: tuple[Quantity, ...] = key(
        list_of(_SETTING, "a list, as in [0, 0.6]"),
        "[The only values allowed](decisions.md#measures-that-are-on-or-off), such as `[0, 0.6]`.",
        (),
    )
    hold: Quantity = key(_SETTING, "With `levels`, the least time for which each is kept.")
    rest: Quantity = key(
        _SETTING, 'The value that means "no action". By default 0, or the allowed value nearest 0.'
    )
    period: Quantity = key(
        _SETTING,
        "The control is constant for this long, counted from the start of `during`. By default "
        "it is `time.step`.",
    )
    during: tuple[Quantity, Quantity] | None = key(
        MOVING_WINDOW, "`[from, to]`, cut to the horizon. Outside it the control is at `rest`."
    )
    max_change: Quantity = key(_SETTING, "The largest change from one period to the next.")
    effect: float = key(
        bounded("a share of 0 or more"),
        "The flows feel this share of the control's distance from `rest`. Its cost is unchanged.",
        1.0,
    )
    delay: float = key(
        DURATION, "The flows feel a change gradually, and on average this much later.", 0.0
    )
    axes: Axes = key(
        BY, "Gives a control for each [group](problem-file.md#groups) of these.", (), name="by"
    )

    def checked(self, context: Context) -> Self:
        """Require either both bounds or `levels`."""
        for bound in (self.entry["min"], self.entry["max"]):
            if self.levels and bound.given:
                raise bound.error("`levels` already gives the values allowed; remove this bound")
            if not self.levels and not bound.given:
                raise bound.expected("both bounds, as in { min = 0, max = 1 }, or `levels`")
        if self.hold is not None and not self.levels:
            raise self.error(
                "this needs `levels`. To change a control less often, use `period`.", "hold"
            )
        return replace(self, axes=tuple(sorted(self.axes)))


def _refuse_tables(entry: Entry, context: Context) -> None:
    if isinstance(entry.value, dict | list):
        raise entry.error("give the series or list a name in [parameters], and use it here")


_WINDOW = WINDOW.read_by(lambda x, context: context.time.clip(WINDOW.read(x, context), x.place))
_FORMULA = EXPRESSION.after(_refuse_tables)


class PenaltyWindows(Keys):
    """The penalty is fitted at each observed time of `during`, to the data around that time."""

    before: float = key(DURATION, "How far back each window reaches.", needed=True)
    after: float = key(DURATION, "How far ahead each window reaches.", needed=True)
    during: tuple[float, float] | None = key(_WINDOW, "The times at which the penalty is fitted.")

    def checked(self, context: Context) -> Self:
        """Refuse a window of no length."""
        if not self.before + self.after:
            raise self.error("the window has no length; try { before = 3, after = 4 }")
        return self


class FeedbackSpec(Keys):
    """A feedback law sets a control from the state of the epidemic."""

    perception: Expression = key(
        EXPRESSION,
        'What the law pushes down: one value, such as `"I^2 / 2"` or `"sum(I)"`.',
        needed=True,
    )
    penalty: Expression = key(
        _FORMULA, "The cost of acting, above 0. It may use a time series.", needed=True
    )
    during: tuple[float, float] | None = key(
        _WINDOW, "`[from, to]`. Outside it, or outside the control's own window, the control rests."
    )
    scenario: dict[str, float] | None = key(
        by_name(NUMBER),
        "The law sees the one epidemic with these inputs, as in `{ reporting = 1 }`; the others "
        "take their means. Without it, the law sees the mean over all epidemics.",
    )
    relaxation: Expression | None = key(
        _FORMULA, "The share of the law that is waived, from 0 to 1. It may vary by group and date."
    )
    weights: Expression | None = key(
        _FORMULA,
        "For a control by group, each group's share of the cost. By default it is the group's "
        "share of the initial population; `1` counts the groups equally.",
    )
    calibrate: PenaltyWindows | None = key(
        table(PenaltyWindows),
        "`{ before = 3, after = 4 }` has `epiplan fit` "
        "[estimate the penalty](feedback.md#fitting-the-penalty).",
    )

    @property
    def control(self) -> str:
        """Return the control that the law sets."""
        return self.name

    def checked(self, context: Context) -> Self:
        """Require a positive penalty."""
        if not isinstance(self.entry["penalty"].value, str):
            self.entry["penalty"].positive()
        return self


@dataclass(frozen=True, eq=False)
class OptionSpec:
    """An option gives levels for some controls, and values for some decisions."""

    # A column of a plan's table may give one group's control, such as `v[old]`.
    controls: Mapping[str, Quantity]
    decisions: Mapping[str, float]


def _read_option(entry: Entry, context: Context) -> OptionSpec:
    controls, decisions = context.sections["controls"], context.sections["decisions"]
    if not (name := entry.key).strip() or name.casefold() in _TAKEN:
        raise entry.error(f"results use the name {name!r} for a plan of their own; choose another")
    given: dict[str, Quantity] = {}
    decided = {}
    for name, part in entry.entries().items():
        if name in decisions:
            decided[name] = NUMBER_OR_DATE.read(part, context)
        elif name in controls and (file := _plan_file(part)):
            given |= _columns(file, context, controls, only=name)
        elif name in controls:
            given[name] = QUANTITY.read(part, context)
        elif name == "file":
            given = _columns(part, context, controls) | given
        else:
            hint = suggestion(name, [*controls, *decisions])
            raise entry.error(f"{name!r} is not a control or a decision. {hint}")
    return OptionSpec(given, decided)


OPTION = by_name(QUANTITY).read_by(_read_option)


def read_plan(entry: Entry, context: Context, **layout: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the times of a table like plan.csv, and its levels by column."""
    options = {"prefer_dates": context.time.start_date is not None, **layout}
    times, dated, columns = context.files.read(entry, tables.read_plan, **options)
    if dated and context.time.start_date is None:
        raise entry.error("the plan has dates, but [time] has none. Add a `time` column.")
    return context.time.to_times(times), columns


def _plan_file(entry: Entry) -> Entry | None:
    """Return the entry of a file that is named alone, and so is read like plan.csv."""
    if isinstance(entry.value, dict) and entry.value.keys() == {"file"}:
        return entry["file"]
    is_path = isinstance(entry.value, str) and entry.value.lower().endswith(_TABLE_SUFFIXES)
    return entry if is_path else None


def _columns(
    entry: Entry, context: Context, controls: Collection[str], only: str | None = None
) -> dict[str, Quantity]:
    """Return the columns of a plan's table as time series, or those of the control `only`."""
    span = context.time
    times, columns = read_plan(entry, context)
    if times[0] > span.start + span.slack:
        raise entry.error(
            f"the plan must give the controls from the start, time {span.label(span.start)}. "
            "Add a first row for it."
        )
    found: dict[str, Quantity] = {}
    for name, values in columns.items():
        control = Element.of(name).variable
        if only is None and control not in controls:
            raise entry.error(f"the column {name!r} is not a control. {suggestion(name, controls)}")
        if only in (None, control):
            found[name] = TimeSeries(times, np.asarray(values, float), "step")
    if not found:
        raise entry.error(f"the table has no column for {only or 'any control'}. Add one.")
    return found
