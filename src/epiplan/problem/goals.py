"""This module reads [objective], [constraints] and [outcomes], and the [labels] that word them."""

from __future__ import annotations

from typing import Self

from epiplan.expressions import Call, Comparison, Expression, Logic
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.kinds import EXPRESSION, MOVING_WINDOW, POSITIVE, TEXT
from epiplan.problem.quantities import Quantity
from epiplan.problem.schema import CONSTANTS, Keys, by_name, choice, key, table


class ObjectiveSpec(Keys):
    """An objective says what is to be made as small, or as large, as possible."""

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
        """Require just one of the two directions."""
        if self.cost and self.benefit:
            raise self.error("give `minimize` or `maximize`, not both")
        if not (self.cost or self.benefit):
            raise self.error("give `minimize` or `maximize`")
        return self


class ConstraintSpec(Keys):
    """A constraint is a limit that a plan must keep."""

    require: Expression = key(EXPRESSION, "The inequality.", needed=True)
    during: tuple[Quantity, Quantity] | None = key(
        MOVING_WINDOW, "`[from, to]`; by default the whole horizon.", reads=CONSTANTS
    )
    method: str = key(
        choice("auto", "fourth-moment", "edgeworth", "cantelli", "gaussian"),
        "How a chance constraint is met. `auto` is corrected by simulation, and the others are "
        "published formulas.",
        "auto",
    )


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


def _check_outcome_names(entry: Entry, context: Context) -> None:
    for name, item in entry.entries().items():
        if name == "objective" or "[" in name or not name.strip():
            raise item.error("choose a name with no brackets, other than `objective`")


OUTCOMES = by_name(table(OutcomeSpec, short="of")).after(_check_outcome_names)


class LabelSpec(Keys):
    """A label holds the words in which a reader is shown one of the problem's names."""

    name: str = key(TEXT, 'What it is called, such as `"patients in hospital"`.', "")
    unit: str = key(TEXT, 'Its unit, such as `"people"`. `"%"` shows 0.3 as 30%.', "")
