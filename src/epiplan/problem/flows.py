"""This module reads how people move: [flows] and their waits, [events] and [dynamics]."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from epiplan.expressions import Expression, parse
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Axes, Element, picked
from epiplan.problem.kinds import FLAG, MOMENT, TEXT
from epiplan.problem.quantities import QUANTITY, Quantity
from epiplan.problem.schema import CONSTANTS, Keys, Kind, bounded, by_name, key, list_of
from epiplan.spelling import suggestion

# An end of a flow is a compartment, perhaps with groups in brackets. It may be left empty.
_END = r"""\s*(?:([^\s\[\]:>→-]+)\s*(?:\[([^\]]*)\]\s*)?)?"""
_ROUTE = re.compile(f"{_END}(?:->|→){_END}:")
# No expression has a name just before an operand, so `after` stays free as a name. Quoted
# text is matched only so that it is passed over.
_AFTER = re.compile(r"""(['"]).*?\1|(\*\s*)?\b(?P<after>after)\s+(?!and\b|or\b)(?=[\w(.])""")


@dataclass(frozen=True)
class FlowSpec:
    """A flow moves people from one compartment to another.

    Each end is a compartment such as `S` or `S[young]`, or None for the outside. `axes` are the
    groupings of which the ends name no group. `wait` is a distribution or a fixed delay. With one,
    `amount` is the share of those who end the wait that go this way.
    """

    source: Element | None
    target: Element | None
    amount: Expression
    axes: Axes
    wait: Expression | None = field(default=None, metadata={"reads": (*CONSTANTS, "controls")})


def _read_flow(entry: Entry, context: Context) -> FlowSpec:
    """Read `S -> I: amount` or `E -> I: share after wait`. Errors point into the whole text."""
    text, route = entry.value, _ROUTE.match(entry.text())
    if route is None or not (route[1] or route[3]):
        raise entry.expected('"S -> I: amount", "-> S: births" or "I ->: deaths"')
    source, source_axes = _end(entry, context, route[1], route[2])
    target, target_axes = _end(entry, context, route[3], route[4])
    if source == target:
        raise entry.error(f"the flow leads from {source} to itself; change one end")
    if source and target and source_axes != target_axes:
        raise entry.error(
            'name a group at both ends, as in S["young"] -> S["old"], or at neither. Both must be '
            "of the same groupings."
        )
    axes, start = source_axes if source else target_axes, route.end()
    after = next((x for x in _AFTER.finditer(text, start) if x["after"]), None)
    if after is None:
        return FlowSpec(source, target, parse(text, entry.place, start), axes)
    if source is None:
        raise entry.error('people wait in a compartment, so name one, as in "E -> I: after ..."')
    amount = text[start : after.start()]
    share = parse(route[0] + (amount if amount.strip() else "1"), entry.place, start)
    return FlowSpec(source, target, share, axes, parse(text, entry.place, after.end()))


def _end(
    entry: Entry, context: Context, name: str | None, groups: str
) -> tuple[Element | None, Axes]:
    """Return one end of a flow, and the axes that it leaves open."""
    axes = context.axes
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


def _check_stages(entry: Entry, context: Context) -> None:
    """Refuse stages of a compartment without a wait, and an equation for one that has a wait."""
    flows, equations = context.sections["flows"].values(), context.root["equations"]
    waiting = {flow.source.variable for flow in flows if flow.wait and flow.source}
    for name in waiting & equations.entries().keys():
        raise equations[name].error(
            f"people wait in {name}, and an equation does not say how long those whom it moves "
            "have waited. Write its terms in [flows]."
        )
    for name in entry.entries().keys() - waiting:
        raise entry[name].error(f"no flow leaves {name} after a wait; remove this")


STAGES = by_name(list_of(QUANTITY, "a share for each stage")).after(_check_stages)


class Dynamics(Keys):
    """These are the keys of the [dynamics] section."""

    stochastic: bool = key(FLAG, "Flows are random events in whole people.", False)
    leap: float = key(
        bounded("a share from 0, for no leaps, to 0.2", 0.2),
        "The largest share of a compartment that is expected to move in one leap. 0 simulates "
        "every event.",
        0.02,  # This gets a standard deviation to about 1%, and a mean far more closely.
    )
    factors: Mapping[str, float] | None = key(
        by_name(bounded("a factor of 0 or more")),
        "Multiplies flows or parameters, as in `{ infection = 1.1 }`, however they are written.",
    )

    def checked(self, context: Context) -> Self:
        """Refuse a factor for an unknown name, and what a stochastic model cannot have."""
        root, known = context.root, [*context.sections["flows"], *context.sections["parameters"]]
        for name in (self.factors or {}).keys() - known:
            message = f"{name!r} is not a flow or a parameter. {suggestion(name, known)}"
            raise self.error(message, "factors")
        if not self.stochastic:
            return self
        if root["equations"].entries():
            raise root["equations"].error(
                "a stochastic model moves whole people, and an equation does not say who goes "
                'where. Write each term in [flows], as in infection = "S -> I: beta * S * I / N".'
            )
        if not root["flows"].entries():
            raise self.error("there are no [flows], so nothing can happen by chance", "stochastic")
        if root["feedback"].entries():
            raise root["feedback"].error(
                "a feedback law is derived from differential equations. In a stochastic model use "
                "[policy], or remove dynamics.stochastic."
            )
        return self
