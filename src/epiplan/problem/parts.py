"""Controls, flows, the objective and the constraints, as written."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

from epiplan.expressions import Expression, parse, suggestion
from epiplan.problem.context import Context
from epiplan.problem.element import Element
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import Quantity, read_quantity
from epiplan.problem.time import as_moment, window_ends

CHANCE_METHODS = ("auto", "fourth-moment", "edgeworth", "cantelli", "gaussian")
_END = r"""\s*(?:([^\s\[\]:>→-]+)\s*(?:\[([^\]]*)\]\s*)?)?"""
_ROUTE = re.compile(f"{_END}(?:->|→){_END}:")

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
    rank: int  # 1 for a control by group, 2 for one by pair of groups
    levels: tuple[Quantity, ...] = ()  # the only values allowed, in place of `low` and `high`
    hold: Quantity = None  # the least time for which each level is kept


@dataclass(frozen=True)
class FlowSpec:
    source: Element | None  # `S`, or `S[young]`; None is the outside
    target: Element | None
    amount: Expression

    @property
    def single_group(self) -> bool:
        return any(end and end.groups for end in (self.source, self.target))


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
        read_quantity(entry[key], context) if entry[key].given else None
        for key in ("min", "max", "rest", "period", "max_change", "hold")
    )
    levels = tuple(read_quantity(item, context) for item in items)
    during = _during(entry["during"], context)
    rank = _rank(entry["by"], context)
    return ControlSpec(name, low, high, rest, period, during, max_change, rank, levels, hold)


def _rank(entry: Entry, context: Context) -> int:
    if not entry.given:
        return 0
    if context.groups is None:
        raise entry.error("there is no [groups] section; add one, or remove `by`")
    items = entry.items() if isinstance(entry.value, list) else [entry]
    if len(items) > 2:
        raise entry.expected("the grouping's name, or a list that has it twice")
    for item in items:
        item.choice((context.groups.name,))
    return len(items)


def _during(entry: Entry, context: Context) -> During | None:
    if not entry.given:
        return None
    first, last = (
        end.expression()
        if isinstance(end.value, str)
        and as_moment(end.value) is None
        # A mistyped date must not pass for arithmetic.
        and not re.fullmatch(r"\s*\d+([-/.]\d+){2}\s*", end.value)
        else context.time.read(end)
        for end in window_ends(entry)
    )
    return first, last


def read_flow(entry: Entry, context: Context, compartments: Collection[str]) -> FlowSpec:
    route = _ROUTE.match(entry.text())
    if route is None or not (route[1] or route[3]):
        raise entry.expected('"S -> I: amount", "-> S: births" or "I ->: deaths"')
    ends: list[Element | None] = []
    for name, group in (route.group(1, 2), route.group(3, 4)):
        if name and name not in compartments:
            raise entry.error(
                f"{name!r} is not in [compartments]. {suggestion(name, compartments)}"
            )
        if group is not None:
            if context.groups is None:
                raise entry.error(
                    f"{name}[{group}] names a group, but there is no [groups] section"
                )
            label = group.strip().strip("\"'")
            if label not in context.groups.labels:
                hint = suggestion(label, context.groups.labels)
                raise entry.error(f"there is no group {label!r}. {hint}")
        ends.append(Element(name, () if group is None else (label,)) if name else None)
    source, target = ends
    if source == target:
        raise entry.error(f"the flow leads from {source} to itself; change one end")
    if len({len(end.groups) for end in ends if end}) > 1:
        raise entry.error('name a group at both ends, as in S["young"] -> S["old"], or at neither')
    return FlowSpec(source, target, parse(entry.value, entry.place, route.end()))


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
