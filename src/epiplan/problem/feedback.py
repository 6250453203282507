"""This module reads the [feedback.CONTROL] sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.schema import (
    DURATION,
    EXPRESSION,
    NUMBER,
    WINDOW,
    Keys,
    Kind,
    by_name,
    key,
    simple,
    table,
)


def _read_window(entry: Entry, context: Context) -> tuple[float, float]:
    return context.time.clip(WINDOW.read(entry, context), entry.place)


def _read_formula(entry: Entry) -> Expression:
    if isinstance(entry.value, dict | list):
        raise entry.error("give the series or list a name in [parameters], and use it here")
    return entry.expression()


_WINDOW = Kind(WINDOW.name, _read_window, WINDOW)
_FORMULA = simple(EXPRESSION.name, _read_formula, EXPRESSION)


@dataclass(frozen=True, kw_only=True)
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


@dataclass(frozen=True, kw_only=True)
class FeedbackSpec(Keys):
    """This law sets a control from the state of the epidemic."""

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
