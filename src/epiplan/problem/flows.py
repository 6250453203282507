"""Flows, their waiting times, and events, as written."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from epiplan.expressions import Expression, parse
from epiplan.problem.context import Context
from epiplan.problem.element import Element
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, picked
from epiplan.problem.parts import read_moment
from epiplan.problem.quantities import Quantity, read_quantity
from epiplan.spelling import suggestion

_END = r"""\s*(?:([^\s\[\]:>→-]+)\s*(?:\[([^\]]*)\]\s*)?)?"""
_ROUTE = re.compile(f"{_END}(?:->|→){_END}:")
# No expression has a name just before an operand, so `after` stays free as a name.
_AFTER = re.compile(r"""(['"]).*?\1|(\*\s*)?\b(after)\s+(?!and\b|or\b)(?=[\w(.])""")


@dataclass(frozen=True)
class FlowSpec:
    source: Element | None  # `S`, or `S[young]`; None is the outside
    target: Element | None
    amount: Expression  # with a wait, the share of those who end it that goes this way
    axes: Axes  # the groupings of which the ends name no group
    wait: Expression | None = None  # a distribution, or a fixed delay


@dataclass(frozen=True, eq=False)
class EventSpec:
    at: tuple[Quantity, ...]
    every: Quantity
    until: Quantity  # the last time at which it may repeat
    done: Quantity  # up to this time it has already happened
    moves: tuple[FlowSpec, ...]

    @property
    def repeats(self) -> bool:
        return len(self.at) > 1 or self.every is not None


def read_flow(entry: Entry, context: Context, compartments: Collection[str]) -> FlowSpec:
    route = _ROUTE.match(entry.text())
    if route is None or not (route[1] or route[3]):
        raise entry.expected('"S -> I: amount", "-> S: births" or "I ->: deaths"')
    (source, axes), (target, others) = (
        _end(entry, context, compartments, *route.group(k, k + 1)) for k in (1, 3)
    )
    if source == target:
        raise entry.error(f"the flow leads from {source} to itself; change one end")
    if source and target and axes != others:
        raise entry.error(
            'name a group at both ends, as in S["young"] -> S["old"], or at neither. Both must be '
            "of the same groupings."
        )
    axes, (head, amount, after, wait) = axes if source else others, split_route(entry.value)
    if not after:
        return FlowSpec(source, target, parse(entry.value, entry.place, len(head)), axes)
    if source is None:
        raise entry.error('people wait in a compartment, so name one, as in "E -> I: after ..."')
    share = parse(head + (amount if amount.strip() else "1"), entry.place, len(head))
    start = len(entry.value) - len(wait)
    return FlowSpec(source, target, share, axes, parse(entry.value, entry.place, start))


def split_route(text: str) -> tuple[str, str, str, str]:
    """A flow's text in parts: its ends, its amount, and `after` and the wait if it has one."""
    route = _ROUTE.match(text)
    assert route is not None
    head, rest = text[: route.end()], text[route.end() :]
    after = next((x for x in _AFTER.finditer(rest) if x[3]), None)
    if after is None:
        return head, rest, "", ""
    return head, rest[: after.start()], after[0], rest[after.end() :]


def _end(
    entry: Entry, context: Context, compartments: Collection[str], name: str | None, groups: str
) -> tuple[Element | None, Axes]:
    """One end of a flow, and the axes that it leaves open."""
    axes = context.groups.axes if context.groups else ()
    if name and name not in compartments:
        raise entry.error(f"{name!r} is not in [compartments]. {suggestion(name, compartments)}")
    if not name or groups is None:
        return Element(name) if name else None, axes
    if not axes:
        raise entry.error(f"{name}[{groups}] names a group, but there is no [groups] section")
    with entry.blamed():
        chosen = picked(axes, [label.strip().strip("\"'") for label in groups.split(",")])
    end = Element(name, (axes[k].labels[chosen[k]] for k in sorted(chosen)))
    return end, tuple(axis for k, axis in enumerate(axes) if k not in chosen)


def read_event(entry: Entry, context: Context, compartments: Collection[str]) -> EventSpec:
    entry.table("at", "every", "until", "done", "move")
    if not entry["at"].given:
        raise entry["at"].expected("a time, a list of times or a decision")
    if entry["until"].given and not entry["every"].given:
        raise entry["until"].error("this ends the repeats; add `every`, or remove it")
    if not entry["move"].given:
        raise entry["move"].expected('who goes where, as in "S -> R: 0.3 * S"')
    at, moves = (
        entry[key].items() if isinstance(entry[key].value, list) else [entry[key]]
        for key in ("at", "move")
    )
    flows = tuple(read_flow(move, context, compartments) for move in moves)
    if any(flow.wait for flow in flows):
        raise entry["move"].error("an event moves people at once. Put the wait in [flows].")
    until, done = (
        read_moment(entry[key], context) if entry[key].given else None for key in ("until", "done")
    )
    every = read_quantity(entry["every"], context) if entry["every"].given else None
    return EventSpec(tuple(read_moment(x, context) for x in at), every, until, done, flows)


def read_stages(
    root: Entry, context: Context, flows: Mapping[str, FlowSpec]
) -> dict[str, tuple[Quantity, ...]]:
    """How the people who are waiting at the start are spread over the hidden stages."""
    waiting = {flow.source.variable for flow in flows.values() if flow.wait and flow.source}
    for name in waiting & root["equations"].entries().keys():
        raise root["equations"][name].error(
            f"people wait in {name}, and an equation does not say how long those whom it moves "
            "have waited. Write its terms in [flows]."
        )
    stages = root["stages"].entries()
    for name in stages.keys() - waiting:
        raise stages[name].error(f"no flow leaves {name} after a wait; remove this")
    return {
        name: tuple(read_quantity(x, context) for x in entry.items("a share for each stage"))
        for name, entry in stages.items()
    }
