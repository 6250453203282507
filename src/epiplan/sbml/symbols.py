"""This module finds what each SBML identifier stands for, and its name in the problem file."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.sbml import algebra as al
from epiplan.sbml.algebra import Unsupported
from epiplan.sbml.mathml import Vocabulary, translate

BUILT_IN = ("t", "pi")


class Identifiers:
    """Identifiers say what each part of a model is, and give its formulas as expressions.

    As in SBML, a species' identifier stands for its concentration, or else for its amount.

    Attributes:
        variables: These are the species, the parameters and the volumes, by identifier. A
            reaction's local parameter has the identifier `reaction.parameter`.
        assigned: These are the assignment rules, by their variable.
        rated: These are the rate rules, by their variable.
        initialised: These are the initial assignments, by their variable.
        timed: Events set these variables.
        reacting: Reactions may change these species.
        moving: These variables follow a differential equation.
        changing: Rules, events or reactions change these variables.
        diluted: These species are concentrations that change with their volume.
        unit_volumes: These volumes are fixed at 1, and would only clutter the formulas.
        names: This gives each identifier's name in the problem file, and `identifiers` the reverse.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.volumes = {x.getId(): x for x in model.getListOfCompartments()}
        self.reactions = {x.getId(): x for x in model.getListOfReactions()}
        parameters = {x.getId(): x for x in model.getListOfParameters()}
        self.variables = self.species | parameters | self.volumes
        self.assigned = {x.getVariable(): x for x in model.getListOfRules() if x.isAssignment()}
        self.rated = {x.getVariable(): x for x in model.getListOfRules() if x.isRate()}
        self.initialised = {x.getSymbol(): x for x in model.getListOfInitialAssignments()}
        events = model.getListOfEvents()
        self.timed = {x.getVariable() for each in events for x in each.getListOfEventAssignments()}
        ruled = {*self.assigned, *self.rated}
        involved = {
            part.getSpecies()
            for reaction in self.reactions.values()
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        free = {
            k for k, x in self.species.items() if not (x.getBoundaryCondition() or x.getConstant())
        }
        # A free species that nothing changes is still a compartment, and so among the outputs.
        self.reacting = (free & involved) | (free - ruled - self.timed)
        self.moving = self.reacting | self.rated.keys()
        self.changing = self.reacting | ruled | self.timed
        concentrations = {k for k, x in self.species.items() if not x.getHasOnlySubstanceUnits()}
        self.diluted = {
            x for x in concentrations - ruled if self.species[x].getCompartment() in self.changing
        }
        ones = {k for k, x in self.volumes.items() if not x.isSetSize() or x.getSize() == 1}
        self.unit_volumes = ones - self.changing - self.initialised.keys()
        identifiers = [*self.variables, *self.reactions]
        self._taken = {*identifiers, *BUILT_IN, "and", "or"}
        self.names = {
            x: x if ex.is_name(x) and x not in BUILT_IN else self.fresh(x) for x in identifiers
        }
        self._add_local_parameters()
        self.identifiers = {name: x for x, name in self.names.items()}

    def fresh(self, stem: str) -> str:
        """Return an unused name that begins with `stem`, and reserve it."""
        while stem in self._taken:
            stem += "_"
        self._taken.add(stem)
        return stem

    def _add_local_parameters(self) -> None:
        """Make each a variable. Its name ends in its reaction's, if it would not be unique."""
        found = [
            (identifier, law.getParameter(at))
            for identifier, reaction in self.reactions.items()
            if (law := reaction.getKineticLaw()) is not None
            for at in range(law.getNumParameters())
        ]
        uses = Counter(parameter.getId() for _, parameter in found)
        for reaction, parameter in found:
            own = parameter.getId()
            name = self.fresh(f"{own}_{reaction}" if uses[own] > 1 or own in self._taken else own)
            self.variables[f"{reaction}.{own}"], self.names[f"{reaction}.{own}"] = parameter, name

    def volume_of(self, identifier: str) -> Node:
        """Return the divisor that turns a species' amount into the value of its symbol."""
        species = self.species[identifier]
        return al.ONE if species.getHasOnlySubstanceUnits() else self.of(species.getCompartment())

    def of(self, identifier: str) -> Node:
        """Return the expression that an identifier stands for."""
        if identifier in self.reactions:
            return self.rate(identifier)
        if identifier not in self.variables:
            raise Unsupported(f"{identifier!r} is no species, parameter, compartment or reaction")
        return al.ONE if identifier in self.unit_volumes else al.name(self.names[identifier])

    def formula(self, part: Any, reaction: str = "") -> Node:
        """Return an SBML element's formula, which may use the local parameters of `reaction`."""

        def meaning(identifier: str) -> Node:
            local = f"{reaction}.{identifier}"
            return self.of(local if local in self.variables else identifier)

        scope = Vocabulary(meaning, self.functions, self.rate_of)
        return translate(None if part is None else part.getMath(), scope)

    def rate(self, reaction: str) -> Node:
        """Return a reaction's kinetic law."""
        return self.formula(self.reactions[reaction].getKineticLaw(), reaction)

    def net_stoichiometry(self, reaction: Any) -> dict[int, dict[str, Node]]:
        """Return how much of each species is used up (under -1) and made (under 1).

        The amounts are net, so S + I -> 2 I only turns one S into one I.
        """
        sides: dict[int, dict[str, Node]] = {-1: {}, 1: {}}
        fixed: dict[str, float] = defaultdict(float)

        def add(sign: int, species: str, count: Node) -> None:
            sides[sign][species] = al.add([sides[sign].get(species, al.ZERO), count])

        for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for part in parts:
                self.of(species := part.getSpecies())  # this refuses one that is not defined
                if species in self.reacting and part.isSetStoichiometryMath():
                    add(sign, species, self.checked(self.formula(part.getStoichiometryMath())))
                elif species in self.reacting:
                    fixed[species] += sign * part.getStoichiometry() / part.getDenominator()
        for species, number in fixed.items():
            if number:
                add(1 if number > 0 else -1, species, al.number(abs(number)))
        return sides

    def change(self, species: str, count: Node, rate: Node) -> Node:
        """Return how fast a reaction changes a species' value, or its amount if it is diluted."""
        factor = self.species[species].getConversionFactor() or self.model.getConversionFactor()
        amount = al.multiply([count, self.of(factor) if factor else al.ONE, rate])
        return amount if species in self.diluted else al.divide(amount, self.volume_of(species))

    def rate_of(self, variable: Node) -> Node:
        """Return SBML's rateOf, which is the right-hand side of the variable's equation."""
        if self.is_constant(variable):
            return al.ZERO
        identifier = self.identifiers.get(variable.name) if isinstance(variable, ex.Name) else None
        if identifier is None or identifier in self.assigned or identifier in self.diluted:
            raise Unsupported(
                f"rateOf({ex.to_text(variable)}) can be carried over only for a variable with a "
                "rate rule, or a species in a fixed volume"
            )
        if identifier in self.rated:
            return self.formula(self.rated[identifier])
        terms = []
        for name, reaction in self.reactions.items():
            for sign, side in self.net_stoichiometry(reaction).items():
                if identifier in side:
                    change = self.change(identifier, side[identifier], self.rate(name))
                    terms.append(change if sign > 0 else al.negative(change))
        return al.add(terms)

    def is_constant(self, node: Node) -> bool:
        """Return whether an expression keeps its value for all time."""
        for name in al.names_in(node):
            identifier = self.identifiers.get(name, "")
            if identifier in self.assigned:
                if not self.is_constant(self.formula(self.assigned[identifier])):
                    return False
            elif name == "t" or identifier in self.changing or identifier in self.diluted:
                return False
        return True

    def initial(self, identifier: str) -> Node:
        """Return a variable's value at time 0, in terms of constants."""
        if given := self.assigned.get(identifier) or self.initialised.get(identifier):
            return self.at_start(self.formula(given))
        element = self.variables[identifier]
        if identifier in self.species:
            size = self.at_start(self.of(element.getCompartment()))
            is_amount = element.getHasOnlySubstanceUnits()
            if element.isSetInitialAmount():
                value = al.number(element.getInitialAmount())
                return value if is_amount else al.divide(value, size)
            if element.isSetInitialConcentration():
                value = al.number(element.getInitialConcentration())
                return al.multiply([value, size]) if is_amount else value
        elif identifier in self.volumes:
            if element.isSetSize():
                return al.number(element.getSize())
        elif element.isSetValue():
            return al.number(element.getValue())
        raise Unsupported(f"{identifier} has no initial value")

    def at_start(self, node: Node, keep_states: bool = False) -> Node:
        """Return an expression at time 0. With `keep_states`, compartments keep their names."""

        def meaning(name: str) -> Node:
            if name == "t":
                return al.ZERO
            if self.is_constant(al.name(name)):
                return al.name(name)
            identifier = self.identifiers[name]
            kept = keep_states and identifier in self.moving - self.diluted
            return al.name(name) if kept else self.initial(identifier)

        return al.substitute(node, meaning)

    def value(self, node: Node) -> float:
        """Return the number that a constant expression comes to."""
        return al.evaluate(node, lambda name: self.value(self.initial(self.identifiers[name])))

    def checked(self, node: Node) -> Node:
        """Return `node`, but refuse it if it switches at a time that is not known beforehand."""
        for part in ex.walk(node):
            if isinstance(part, ex.Comparison) and not self.is_constant(part):
                sides = [side for side in part.operands if not self.is_constant(side)]
                if sides != [al.TIME] or part.operators == ("==",):
                    raise Unsupported(
                        f"it switches on {ex.to_text(part)}, and only a switch at a fixed time, "
                        "such as time >= 30, can be carried over"
                    )
        return node
