"""Controls, the objective and the constraints, as written."""

from __future__ import annotations

import re
from dataclasses import dataclass

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, read_by
from epiplan.problem.quantities import Quantity, read_quantity
from epiplan.problem.time import as_moment, window_ends

CHANCE_METHODS = ("auto", "fourth-moment", "edgeworth", "cantelli", "gaussian")

During = tuple[Quantity, Quantity]


@dataclass(frozen=True, eq=False)
class ControlSpec:
    name: str
    low: Quantity
    high: Quantity
    rest: Quantity
    period: Quantity
    during: During | None
    max_change: Quantity
    axes: Axes  # it has a value for each group along these
    levels: tuple[Quantity, ...] = ()  # the only values allowed, in place of `low` and `high`
    hold: Quantity = None  # the least time for which each level is kept


@dataclass(frozen=True)
class ObjectiveSpec:
    expression: Expression
    maximize: bool


@dataclass(frozen=True, eq=False)
class ConstraintSpec:
    name: str
    require: Expression
    method: str
    during: During | None


def read_control(name: str, entry: Entry, context: Context) -> ControlSpec:
    entry.table("min", "max", "rest", "period", "during", "max_change", "by", "levels", "hold")
    by = read_by(entry["by"], context.groups)
    items = entry["levels"].items("a list, as in [0, 0.6]") if entry["levels"].given else []
    for key in ("min", "max"):
        if items and entry[key].given:
            raise entry[key].error("`levels` already gives the values allowed; remove this bound")
        if not items and not entry[key].given:
            raise entry[key].expected("both bounds, as in { min = 0, max = 1 }, or `levels`")
    if entry["hold"].given and not items:
        raise entry["hold"].error(
            "this needs `levels`. To change a control less often, use `period`."
        )
    low, high, rest, period, max_change, hold = (
        read_quantity(entry[key], context, by) if entry[key].given else None
        for key in ("min", "max", "rest", "period", "max_change", "hold")
    )
    levels = tuple(read_quantity(item, context, by) for item in items)
    during = _during(entry["during"], context)
    return ControlSpec(
        name, low, high, rest, period, during, max_change, tuple(sorted(by)), levels, hold
    )


def read_moment(entry: Entry, context: Context) -> Quantity:
    """A time, a date or an expression."""
    is_text = isinstance(entry.value, str) and as_moment(entry.value) is None
    # A mistyped date must not pass for arithmetic.
    if is_text and not re.fullmatch(r"\s*\d+([-/.]\d+){2}\s*", entry.value):
        return entry.expression()
    return context.time.read(entry)


def _during(entry: Entry, context: Context) -> During | None:
    if not entry.given:
        return None
    first, last = (read_moment(end, context) for end in window_ends(entry))
    return first, last


def read_objective(entry: Entry) -> ObjectiveSpec | None:
    if not entry.table("minimize", "maximize").value:
        return None
    if len(entry.value) > 1:
        raise entry.error("give `minimize` or `maximize`, not both")
    (sense,) = entry.value
    return ObjectiveSpec(entry[sense].expression(), sense == "maximize")


def read_constraint(name: str, entry: Entry, context: Context) -> ConstraintSpec:
    if not isinstance(entry.value, dict):
        return ConstraintSpec(name, entry.expression(), "auto", None)
    entry.table("require", "method", "during")
    return ConstraintSpec(
        name,
        entry["require"].expression(),
        entry["method"].choice(CHANCE_METHODS),
        _during(entry["during"], context),
    )
