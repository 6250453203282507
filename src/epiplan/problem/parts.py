"""This module reads [controls], [objective], [constraints], [outcomes] and [labels]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from epiplan.expressions import Call, Comparison, Expression, Logic
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, read_by
from epiplan.problem.quantities import QUANTITY, Quantity, read_quantity
from epiplan.problem.schema import (
    CONSTANTS,
    DURATION,
    EXPRESSION,
    MOVING_WINDOW,
    POSITIVE,
    TEXT,
    Keys,
    Kind,
    bounded,
    by_name,
    choice,
    key,
    list_of,
    table,
)
from epiplan.problem.table_keys import BY
from epiplan.spelling import suggestion

# The sections whose keys are not names of the user's own.
FIXED_SECTIONS = ("time", "objective", "dynamics", "draws", "fit", "past", "solver")

During = tuple[Quantity, Quantity]


def _read_setting(entry: Entry, context: Context) -> Quantity:
    """Read one of a control's numbers. A list is taken to run along the control's own `by`."""
    by = context.root["controls"][str(entry.keys[1])]["by"]
    return read_quantity(entry, context, read_by(by, context.groups))


_SETTING = Kind("value", _read_setting, QUANTITY)


@dataclass(frozen=True, kw_only=True, eq=False)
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
    during: During | None = key(
        MOVING_WINDOW, "`[from, to]`, cut to the horizon. Outside it the control is at `rest`."
    )
    max_change: Quantity = key(_SETTING, "The largest change from one period to the next.")
    effect: float = key(
        bounded(None, "a share of 0 or more"),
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


@dataclass(frozen=True, kw_only=True)
class ObjectiveSpec(Keys):
    """This says what is to be made as small, or as large, as possible."""

    cost: Expression | None = key(
        EXPRESSION,
        "What to make small, taken at the end time. With no statistic, its mean is meant.",
        name="minimize",
    )
    benefit: Expression | None = key(EXPRESSION, "What to make large instead.", name="maximize")
    over: str = key(
        choice("mean", "worst", "regret"),
        "How [scenarios](scenarios.md) count: by their weights, by the worst, or by the largest "
        "excess over a scenario's own best.",
        "mean",
    )

    @property
    def maximize(self) -> bool:
        """Return whether larger is better."""
        return self.benefit is not None

    @property
    def expression(self) -> Expression:
        """Return the expression, in whichever direction it is optimised."""
        source = self.cost or self.benefit
        assert source is not None
        return source

    def checked(self, context: Context) -> Self:
        """Refuse both directions at once."""
        if self.cost and self.benefit:
            raise self.error("give `minimize` or `maximize`, not both")
        if not (self.cost or self.benefit):
            raise self.error("give `minimize` or `maximize`")
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstraintSpec(Keys):
    """A constraint is a limit that a plan must keep."""

    require: Expression = key(EXPRESSION, "The inequality.", needed=True)
    during: During | None = key(
        MOVING_WINDOW, "`[from, to]`; by default the whole horizon.", reads=CONSTANTS
    )
    method: str = key(
        choice("auto", "fourth-moment", "edgeworth", "cantelli", "gaussian"),
        "How a chance constraint is met. `auto` is corrected by simulation, and the others are "
        "published formulas.",
        "auto",
    )


def _read_objective(entry: Entry, context: Context) -> ObjectiveSpec | None:
    return None if entry.value in (None, {}) else ObjectiveSpec.read(entry, context)


OBJECTIVE = Kind("table", _read_objective, ObjectiveSpec)


@dataclass(frozen=True, kw_only=True, eq=False)
class OutcomeSpec(Keys):
    """An outcome is a quantity or a chance that every command reports."""

    of: Expression = key(
        EXPRESSION, "A value in each epidemic, or a condition, which gives its chance.", needed=True
    )
    within: float | None = key(
        POSITIVE,
        "It covers only this long from the start, or from the last report of a fit. By default "
        "it is taken at the end, and covers all the time before.",
    )

    @property
    def is_condition(self) -> bool:
        """Return whether it holds or fails, and so has a chance."""
        return isinstance(self.of.root, Comparison | Logic)

    @property
    def is_time(self) -> bool:
        """Return whether it says when something happens."""
        return isinstance(self.of.root, Call) and self.of.root.function == "peak_time"

    @property
    def text(self) -> str:
        """Return the expression that a model needs in order to measure it."""
        return f"P({self.of.text})" if self.is_condition else self.of.text


def _read_outcomes(entry: Entry, context: Context) -> dict[str, OutcomeSpec]:
    for name in entry.entries():
        if name == "objective" or "[" in name or not name.strip():
            raise entry[name].error("choose a name with no brackets, other than `objective`")
    return _OUTCOMES.read(entry, context)


_OUTCOMES = by_name(table(OutcomeSpec, short="of"))
OUTCOMES = Kind("table", _read_outcomes, _OUTCOMES)


@dataclass(frozen=True, kw_only=True)
class Label(Keys):
    """A label holds the words in which a reader is shown one of the problem's names."""

    name: str = key(TEXT, 'What it is called, such as `"patients in hospital"`.', "")
    unit: str = key(TEXT, 'Its unit, such as `"people"`. `"%"` shows 0.3 as 30%.', "")


def labelled_names(sections: Mapping[str, Any]) -> list[str]:
    """Return the names that may have a label, given the sections as written."""
    tables = (x for name, x in sections.items() if name not in (*FIXED_SECTIONS, "labels"))
    return ["objective", *(name for x in tables if isinstance(x, Mapping) for name in x)]


def _read_labels(entry: Entry, context: Context) -> dict[str, Label]:
    known = [*labelled_names(context.root.value), *context.sections["parameters"]]
    for name in entry.entries():
        if name not in known:
            raise entry[name].error(f"the problem has no name {name!r}. {suggestion(name, known)}")
    return _LABELS.read(entry, context)


_LABELS = by_name(table(Label, short="name"))
LABELS = Kind("table", _read_labels, _LABELS)
