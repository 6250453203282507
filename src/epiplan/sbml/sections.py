"""This module sorts an SBML model's parts into the sections of a problem file.

A species' amount follows dn/dt = c sum_r s_r v_r, for the reactions' rates v, its net
stoichiometries s and its conversion factor c. Its concentration is n over its compartment's volume.
See Hucka et al., "The Systems Biology Markup Language: language specification for Level 3".
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from epiplan.expressions import Node
from epiplan.sbml import algebra as al
from epiplan.sbml.algebra import Unsupported
from epiplan.sbml.events import Timeline, firing_of
from epiplan.sbml.symbols import Identifiers

Steps = list[tuple[float, Node]]


class Flow(NamedTuple):
    """A Flow moves an amount between two compartments. An empty name is the outside."""

    source: str
    target: str
    amount: Node


class Sections:
    """Sections hold a model's parts, under the headings of a problem file.

    `refusals` lists the parts that have no place there, and `remarks` are comments for the file.
    """

    def __init__(self, model: Any) -> None:
        self.symbols = symbols = Identifiers(model)
        self.parameters: dict[str, Node | Steps] = {}
        self.compartments: dict[str, Node] = {}
        self.flows: dict[str, Flow] = {}
        self.events: dict[str, tuple[float, list[Flow]]] = {}  # each has a time, and moves
        self.equations: dict[str, Node] = {}
        self.derived: dict[str, Node] = {}
        self.remarks: list[str] = []
        self.refusals: list[str] = []
        self._amounts: dict[str, str] = {}  # this names each diluted species' amount
        self._switches: dict[float, str] = {}  # this names the parameter that turns on at a time
        self._refuse_other_parts(model)
        for identifier, element in symbols.variables.items():
            with self._part(f"{element.getElementName()} {identifier!r}"):
                self._add_variable(identifier)
        for identifier, reaction in symbols.reactions.items():
            with self._part(f"reaction {identifier!r}"):
                self._add_reaction(identifier, reaction)
        self._add_events(model)
        if not self.refusals and not self.flows and not self.equations:
            self.refusals.append("the model: no reaction or rate rule changes anything")

    @contextmanager
    def _part(self, label: str) -> Iterator[None]:
        """List what is unsupported within this block as a refusal of the part `label`."""
        try:
            yield
        except Unsupported as reason:
            self.refusals.append(f"{label}: {reason}")

    def _refuse_other_parts(self, model: Any) -> None:
        """Refuse algebraic rules, constraints, and rules that have no variable of their own."""
        symbols = self.symbols
        for at, rule in enumerate(model.getListOfRules(), 1):
            if rule.isAlgebraic():
                self.refusals.append(
                    f"algebraic rule {at}, 0 = {rule.getFormula()}: solve it for one variable, "
                    "as an assignment rule"
                )
        for at, constraint in enumerate(model.getListOfConstraints(), 1):
            label = constraint.getId() or at
            self.refusals.append(f"constraint {label!r}: add it after the import")
        targets = symbols.assigned | symbols.rated | symbols.initialised
        for target in sorted(targets.keys() - symbols.variables.keys()):
            self.refusals.append(
                f"the rule or assignment for {target!r}: it is no species, parameter or compartment"
            )
        for target in sorted(symbols.reacting & {*symbols.assigned, *symbols.rated}):
            self.refusals.append(f"species {target!r}: both a rule and reactions change it")

    def _add_variable(self, identifier: str) -> None:
        """Add a variable as a parameter, a derived quantity or a compartment."""
        symbols, name = self.symbols, self.symbols.names[identifier]
        if identifier in symbols.unit_volumes:
            return
        if identifier in symbols.assigned:
            formula = symbols.checked(symbols.formula(symbols.assigned[identifier]))
            if symbols.is_constant(formula):
                self.parameters[name] = formula
            else:
                symbols.at_start(formula)  # a circle of rules raises RecursionError here
                self.derived[name] = formula
            return
        initial = symbols.initial(identifier)
        if identifier in symbols.rated:
            self.equations[name] = symbols.checked(symbols.formula(symbols.rated[identifier]))
        if identifier in symbols.diluted:
            volume, amount = symbols.volume_of(identifier), symbols.fresh(f"{name}_amount")
            self.derived[name] = al.divide(al.name(amount), volume)
            self._amounts[identifier] = name = amount
            initial = al.multiply([initial, symbols.at_start(volume)])
        elif identifier in symbols.initialised and identifier in symbols.moving:
            given = symbols.formula(symbols.initialised[identifier])
            initial = symbols.at_start(given, keep_states=True)  # S = N - I follows an edit to I
        if identifier in symbols.moving:
            self.compartments[name] = initial
        else:
            self.parameters[name] = initial

    def _add_reaction(self, identifier: str, reaction: Any) -> None:
        """Add a reaction as a flow if it is one, and otherwise as terms of the equations."""
        symbols, name = self.symbols, self.symbols.names[identifier]
        if reaction.isSetFast() and reaction.getFast():
            raise Unsupported("it is marked as fast, which asks for an equilibrium")
        rate = symbols.checked(symbols.rate(identifier))
        net = symbols.net_stoichiometry(reaction)
        amounts = {symbols.change(x, n, rate) for side in net.values() for x, n in side.items()}
        # A flow takes one amount from at most one species, and gives it to at most one other.
        if (
            len(amounts) == 1
            and max(map(len, net.values())) == 1
            and net[-1].keys() != net[1].keys()
        ):
            source, target = ("".join(map(self._state, net[sign])) for sign in (-1, 1))
            self.flows[name] = Flow(source, target, amounts.pop())
            return
        self.derived[name] = rate
        for sign, side in net.items():
            for species, count in side.items():
                state, change = self._state(species), symbols.change(species, count, al.name(name))
                term = change if sign > 0 else al.negative(change)
                self.equations[state] = al.add([self.equations.get(state, al.ZERO), term])

    def _state(self, species: str) -> str:
        """Return the name of the compartment that holds a species."""
        return self._amounts.get(species, self.symbols.names[species])

    def _add_events(self, model: Any) -> None:
        """Add each event as steps of the parameters that it sets, and moves of the species."""
        symbols, firings = self.symbols, []
        for at, event in enumerate(model.getListOfEvents(), 1):
            label = f"event {event.getId() or event.getName() or at!r}"
            with self._part(label):
                if firing := firing_of(event, label, symbols):
                    firings.append(firing)
                else:
                    self.remarks.append(f"The {label} never fires with the file's values.")
        timeline = Timeline(symbols, self._recorded)
        for firing in sorted(firings, key=lambda firing: firing.time):
            with self._part(firing.label):
                timeline.fire(firing)
            if firing.timed_by:
                self.remarks.append(
                    f"The time of {firing.label}, {firing.time:g}, was worked out from "
                    f"{', '.join(sorted(firing.timed_by))}. To move it, edit the times below."
                )
        for firing, values in timeline.jumps.items():
            moves = [_reset(symbols.names[target], value) for target, value in values.items()]
            self.events[symbols.fresh(f"event_{len(self.events) + 1}")] = firing.time, moves
        for identifier, changes in timeline.steps.items():
            name = symbols.names[identifier]
            if isinstance(initial := self.parameters.get(name), Node):
                with self._part(f"the event that sets {identifier!r}"):
                    self._add_steps(name, list(dict([(0.0, initial), *changes]).items()))

    def _add_steps(self, name: str, steps: Steps) -> None:
        """Make a parameter a series of steps, or a derived quantity if a step copies a species."""
        if not any(al.names_in(value) & self.compartments.keys() for _, value in steps):
            self.parameters[name] = steps
            return
        if name in self._used_by_dynamics():
            raise Unsupported("it copies a species' value, and that copy then drives the model")
        begun = [al.ONE, *(self._after(time) for time, _ in steps[1:]), al.ZERO]
        del self.parameters[name]
        self.derived[name] = al.add(
            al.multiply([al.subtract(begun[at], begun[at + 1]), value])
            for at, (_, value) in enumerate(steps)
        )

    def _used_by_dynamics(self) -> set[str]:
        """Return the names that the flows and equations use, also through derived quantities."""
        pending = [*(flow.amount for flow in self.flows.values()), *self.equations.values()]
        used: set[str] = set()
        while pending:
            new = al.names_in(pending.pop()) - used
            used |= new
            pending += [self.derived[name] for name in new if name in self.derived]
        return used

    def _after(self, time: float) -> Node:
        """Return a parameter that turns from 0 to 1 at `time`."""
        if time <= 0:
            return al.ONE
        if time not in self._switches:
            stem = f"after_{time:f}".rstrip("0").rstrip(".").replace(".", "_")
            self._switches[time] = self.symbols.fresh(stem)
            self.parameters[self._switches[time]] = [(0.0, al.ZERO), (time, al.ONE)]
        return al.name(self._switches[time])

    def _recorded(self, name: str, time: float) -> Node:
        """Return a compartment's value at `time`, as its present value less its change since."""
        if name not in self.compartments:
            raise Unsupported(f"it copies {name}, whose volume changes")
        rates = [self.equations.get(name, al.ZERO)]
        rates += [al.name(x) for x, flow in self.flows.items() if flow.target == name]
        rates += [al.negative(al.name(x)) for x, flow in self.flows.items() if flow.source == name]
        since = al.call("total", al.multiply([self._after(time), al.add(rates)]))
        return al.subtract(al.name(name), since)


def _reset(name: str, value: Node) -> Flow:
    """Return the move that brings a compartment to a value."""
    if value == al.ZERO:
        return Flow(name, "", al.name(name))
    return Flow("", name, al.subtract(value, al.name(name)))
