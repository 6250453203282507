"""This module turns events at known times into steps of parameters and jumps of species."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.expressions.tree import MIRRORED
from epiplan.sbml import algebra as al
from epiplan.sbml.algebra import Unsupported
from epiplan.sbml.symbols import Identifiers


@dataclass(frozen=True, eq=False)
class Firing:
    """A firing is one event of the model, at the time when it takes effect."""

    label: str
    time: float
    reads_at: float  # the assigned values are worked out at this time
    assignments: dict[str, Node]
    timed_by: frozenset[str]  # these parameters went into `time`


def firing_of(event: Any, label: str, symbols: Identifiers) -> Firing | None:
    """Return when and how an event fires, or None if it never does."""
    trigger = symbols.formula(event.getTrigger())
    delay = symbols.formula(event.getDelay()) if event.isSetDelay() else al.ZERO
    if not symbols.is_constant(delay) or (wait := symbols.value(delay)) < 0:
        raise Unsupported(f"its delay, {ex.to_text(delay)}, is not a fixed length of time")
    start, end = _window(trigger, symbols)
    assignments = {x.getVariable(): symbols.formula(x) for x in event.getListOfEventAssignments()}
    for target in assignments:
        symbols.of(target)  # this refuses one that is not defined
        if target in symbols.diluted:
            raise Unsupported(f"it makes {target} jump, whose volume changes")
        if target in symbols.assigned or target in symbols.reactions:
            raise Unsupported(f"it sets {target}, which a rule also sets")
    # A trigger fires when it turns true, so not if it was true before the start.
    is_true_at_zero = symbols.value(symbols.at_start(trigger))
    if start > end or (is_true_at_zero and event.getTrigger().getInitialValue()):
        return None
    if start + wait > end and not event.getTrigger().getPersistent():
        return None
    reads_at = start if event.getUseValuesFromTriggerTime() else start + wait
    timed_by = frozenset((al.names_in(trigger) | al.names_in(delay)) - {"t", "pi"})
    return Firing(label, start + wait, reads_at, assignments, timed_by)


def _window(trigger: Node, symbols: Identifiers) -> tuple[float, float]:
    """Return when the trigger turns true and false. Each of its conditions must be on the time."""
    is_joint = isinstance(trigger, ex.Chain) and set(trigger.operators) == {"*"}
    start, end = 0.0, math.inf
    for condition in trigger.children if is_joint else [trigger]:
        if symbols.is_constant(condition):
            end = end if symbols.value(condition) else -math.inf
            continue
        varying = [side for side in condition.children if not symbols.is_constant(side)]
        if not isinstance(condition, ex.Comparison) or varying != [al.TIME]:
            raise Unsupported(f"it is triggered by {ex.to_text(trigger)}, not at a fixed time")
        (left, right), (relation,) = condition.operands, condition.operators
        if right == al.TIME:
            relation, right = MIRRORED[relation], left
        moment = symbols.value(right)
        if not relation.startswith("<"):
            start = max(start, moment)
        if not relation.startswith(">"):
            end = min(end, math.nextafter(moment, -math.inf) if relation == "<" else moment)
    return start, end


class Timeline:
    """A Timeline applies the events in turn. `recorded(name, time)` gives a species' past value.

    `steps` holds each parameter's new values with their times. `jumps` holds the values that each
    firing gives to species, in terms of the state just before it.
    """

    def __init__(self, symbols: Identifiers, recorded: Callable[[str, float], Node]) -> None:
        self.symbols, self.recorded = symbols, recorded
        self.steps: dict[str, list[tuple[float, Node]]] = {}
        self.jumps: dict[Firing, dict[str, Node]] = {}
        self.fired: list[Firing] = []

    def fire(self, firing: Firing) -> None:
        """Apply a firing's assignments. Firings must come in order of time."""
        for other in self.fired:
            if other.time == firing.time and (
                self._touches(other, firing) or self._touches(firing, other)
            ):
                raise Unsupported(f"it fires together with {other.label}, and their order matters")
        for target, node in firing.assignments.items():
            jumps = target in self.symbols.moving
            value = self._at(node, firing.reads_at, is_now=jumps and firing.reads_at == firing.time)
            if not jumps:
                self.steps.setdefault(target, []).append((firing.time, self.symbols.checked(value)))
            elif "total" in (x.function for x in ex.walk(value) if isinstance(x, ex.Call)):
                raise Unsupported(f"it sets {target} from a species' value before its delay")
            else:
                self.jumps.setdefault(firing, {})[target] = self.symbols.checked(value)
        self.fired.append(firing)

    def _touches(self, firing: Firing, other: Firing) -> bool:
        """Return whether a firing reads or sets anything that the other sets."""
        used = {x for node in firing.assignments.values() for x in self._inputs(node)}
        return bool(other.assignments.keys() & (used | firing.assignments.keys()))

    def _inputs(self, node: Node) -> set[str]:
        """Return the identifiers that an expression reads, also through assignment rules."""
        symbols = self.symbols
        found = {symbols.identifiers.get(name, name) for name in al.names_in(node)}
        rules = (symbols.formula(symbols.assigned[x]) for x in found & symbols.assigned.keys())
        return found.union(*map(self._inputs, rules))

    def _at(self, node: Node, time: float, *, is_now: bool) -> Node:
        """Return an expression's value at `time`. With `is_now`, a compartment keeps its name."""
        symbols = self.symbols

        def meaning(name: str) -> Node:
            if name == "t":
                return al.number(time)
            if symbols.is_constant(al.name(name)):
                return al.name(name)
            identifier = symbols.identifiers[name]
            if identifier in symbols.assigned:
                return self._at(symbols.formula(symbols.assigned[identifier]), time, is_now=is_now)
            if is_now and identifier in symbols.moving - symbols.diluted:
                return al.name(name)
            if identifier in symbols.moving & symbols.timed:
                raise Unsupported(f"it copies {name}, which an event also makes jump")
            if identifier not in symbols.timed:
                return self.recorded(name, time)
            earlier = [value for at, value in self.steps.get(identifier, ()) if at < time]
            if is_now and earlier and not symbols.is_constant(earlier[-1]):
                raise Unsupported(f"it reads {name}, which is a copy of a species' value")
            return earlier[-1] if earlier else symbols.initial(identifier)

        return al.substitute(node, meaning)
