"""This module reads flows, their waiting times, and events."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Self

from epiplan.expressions import Expression, parse
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, Element, picked
from epiplan.problem.quantities import QUANTITY, Quantity
from epiplan.problem.schema import CONSTANTS, MOMENT, TEXT, Keys, Kind, by_name, key, list_of

_END = r"""\s*(?:([^\s\[\]:>→-]+)\s*(?:\[([^\]]*)\]\s*)?)?"""
_ROUTE = re.compile(f"{_END}(?:->|→){_END}:")
# No expression has a name just before an operand, so `after` stays free as a name.
_AFTER = re.compile(r"""(['"]).*?\1|(\*\s*)?\b(after)\s+(?!and\b|or\b)(?=[\w(.])""")


@dataclass(frozen=True)
class FlowSpec:
    """A flow moves people from one compartment to another."""

    source: Element | None  # `S`, or `S[young]`; None is the outside
    target: Element | None
    amount: Expression  # with a wait, the share of those who end it that goes this way
    axes: Axes  # the groupings of which the ends name no group
    # A distribution, or a fixed delay.
    wait: Expression | None = field(default=None, metadata={"reads": (*CONSTANTS, "controls")})


def _read_flow(entry: Entry, context: Context) -> FlowSpec:
    route = _ROUTE.match(entry.text())
    if route is None or not (route[1] or route[3]):
        raise entry.expected('"S -> I: amount", "-> S: births" or "I ->: deaths"')
    (source, axes), (target, others) = (
        _end(entry, context, *route.group(k, k + 1)) for k in (1, 3)
    )
    if source == target:
        raise entry.error(f"the flow leads from {source} to itself; change one end")
    if source and target and axes != others:
        raise entry.error(
            'name a group at both ends, as in S["young"] -> S["old"], or at neither. Both must be '
            "of the same groupings."
        )
    axes, (head, amount, after, wait) = axes if source else others, _split_route(entry.value)
    if not after:
        return FlowSpec(source, target, parse(entry.value, entry.place, len(head)), axes)
    if source is None:
        raise entry.error('people wait in a compartment, so name one, as in "E -> I: after ..."')
    share = parse(head + (amount if amount.strip() else "1"), entry.place, len(head))
    start = len(entry.value) - len(wait)
    return FlowSpec(source, target, share, axes, parse(entry.value, entry.place, start))


def _split_route(text: str) -> tuple[str, str, str, str]:
    """Split a flow's text into its ends, its amount, and `after` and the wait if it has one."""
    route = _ROUTE.match(text)
    assert route is not None
    head, rest = text[: route.end()], text[route.end() :]
    after = next((x for x in _AFTER.finditer(rest) if x[3]), None)
    if after is None:
        return head, rest, "", ""
    return head, rest[: after.start()], after[0], rest[after.end() :]


def _end(
    entry: Entry, context: Context, name: str | None, groups: str
) -> tuple[Element | None, Axes]:
    """Return one end of a flow, and the axes that it leaves open."""
    axes = context.groups.axes if context.groups else ()
    if name:
        context.require(name, "compartments", entry)
    if not name or groups is None:
        return Element(name) if name else None, axes
    if not axes:
        raise entry.error(f"{name}[{groups}] names a group, but there is no [groups] section")
    with entry.blamed():
        chosen = picked(axes, [label.strip().strip("\"'") for label in groups.split(",")])
    end = Element(name, (axes[k].labels[chosen[k]] for k in sorted(chosen)))
    return end, tuple(axis for k, axis in enumerate(axes) if k not in chosen)


FLOW = Kind("flow", _read_flow, TEXT)


@dataclass(frozen=True, kw_only=True, eq=False)
class EventSpec(Keys):
    """An event moves people at once, at set times."""

    at: tuple[Quantity, ...] = key(
        list_of(MOMENT, or_one=True),
        "When it happens. An expression may use constants and decisions.",
        needed="a time, a list of times or a decision",
        reads=CONSTANTS,
    )
    every: Quantity = key(QUANTITY, "The time after which it repeats.", reads=CONSTANTS)
    until: Quantity = key(
        MOMENT, "The last time at which it may repeat; by default the end.", reads=CONSTANTS
    )
    moves: tuple[FlowSpec, ...] = key(
        list_of(FLOW, or_one=True),
        "Written as a flow, but the amount is a number of people. A list moves all at once.",
        name="move",
        needed='who goes where, as in "S -> R: 0.3 * S"',
    )
    done: Quantity = key(
        MOMENT, "Up to this time it has already happened. `fitted.toml` sets it.", reads=CONSTANTS
    )

    @property
    def repeats(self) -> bool:
        """Return whether it may happen more than once."""
        return len(self.at) > 1 or self.every is not None

    def checked(self, context: Context) -> Self:
        """Refuse an end without repeats, and a wait."""
        if self.until is not None and self.every is None:
            raise self.error("this ends the repeats; add `every`, or remove it", "until")
        if any(flow.wait for flow in self.moves):
            raise self.error("an event moves people at once. Put the wait in [flows].", "move")
        return self


def _read_stages(entry: Entry, context: Context) -> dict[str, tuple[Quantity, ...]]:
    flows, equations = context.sections["flows"].values(), context.root["equations"]
    waiting = {flow.source.variable for flow in flows if flow.wait and flow.source}
    for name in waiting & equations.entries().keys():
        raise equations[name].error(
            f"people wait in {name}, and an equation does not say how long those whom it moves "
            "have waited. Write its terms in [flows]."
        )
    for name in entry.entries().keys() - waiting:
        raise entry[name].error(f"no flow leaves {name} after a wait; remove this")
    return _SHARES.read(entry, context)


_SHARES = by_name(list_of(QUANTITY, "a share for each stage"))
STAGES = Kind("table", _read_stages, _SHARES)
