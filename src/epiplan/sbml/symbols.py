"""This module finds what each SBML identifier stands for, and its name in the problem file."""

from __future__ import annotations

from collections import Counter
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.sbml import algebra as al
from epiplan.sbml.algebra import Unsupported
from epiplan.sbml.mathml import Vocabulary, translate

BUILT_IN = ("t", "pi")


class Identifiers:
    """This resolves identifiers. As in SBML, a species stands for its concentration or amount."""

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
        self.timed = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.reacting = {
            part.getSpecies()
            for reaction in self.reactions.values()
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if (species := self.species.get(part.getSpecies())) is not None
            and not (species.getBoundaryCondition() or species.getConstant())
        }
        # A free species that nothing changes is still a compartment, and so among the outputs.
        self.reacting |= {
            identifier
            for identifier, species in self.species.items()
            if not (
                species.getBoundaryCondition() or species.getConstant() or self.changes(identifier)
            )
        }
        identifiers = [*self.variables, *self.reactions]
        self._taken = {*identifiers, *BUILT_IN, "and", "or"}
        self.names = {
            x: x if ex.is_name(x) and x not in BUILT_IN else self.fresh(x) for x in identifiers
        }
        self.identifiers = {name: x for x, name in self.names.items()}
        self.local_names: dict[tuple[str, str], str] = {}
        self.local_values: dict[str, float] = {}
        self._name_local_parameters()

    def fresh(self, stem: str) -> str:
        """Return an unused name that begins with `stem`, and reserve it."""
        while stem in self._taken:
            stem += "_"
        self._taken.add(stem)
        return stem

    def _name_local_parameters(self) -> None:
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
            self.local_names[reaction, own] = name
            self.local_values[name] = (
                parameter.getValue() if parameter.isSetValue() else float("nan")
            )

    def changes(self, identifier: str) -> bool:
        """Return whether a rule, an event or a reaction changes a variable."""
        return any(identifier in x for x in (self.assigned, self.rated, self.timed, self.reacting))

    def is_unit_volume(self, identifier: str) -> bool:
        """Return whether this is a fixed volume of 1, which would only clutter the formulas."""
        volume = self.volumes.get(identifier)
        if volume is None or self.changes(identifier) or identifier in self.initialised:
            return False
        return not volume.isSetSize() or volume.getSize() == 1

    def volume_of(self, identifier: str) -> Node:
        """Return the divisor that turns a species' amount into the value of its symbol."""
        species = self.species[identifier]
        return al.ONE if species.getHasOnlySubstanceUnits() else self.of(species.getCompartment())

    def is_diluted(self, identifier: str) -> bool:
        """Return whether this is a concentration that changes with its compartment's volume."""
        species = self.species.get(identifier)
        if species is None or species.getHasOnlySubstanceUnits():
            return False
        ruled = identifier in self.assigned or identifier in self.rated
        return not ruled and self.changes(species.getCompartment())

    def of(self, identifier: str) -> Node:
        """Return the expression that an identifier stands for."""
        if identifier in self.reactions:
            return self.rate(identifier)
        if identifier not in self.variables:
            raise Unsupported(f"{identifier!r} is no species, parameter, compartment or reaction")
        return al.ONE if self.is_unit_volume(identifier) else al.name(self.names[identifier])

    def formula(self, part: Any, reaction: str = "") -> Node:
        """Return an SBML element's formula, which may use the local parameters of `reaction`."""

        def meaning(identifier: str) -> Node:
            local = self.local_names.get((reaction, identifier))
            return al.name(local) if local else self.of(identifier)

        scope = Vocabulary(meaning, self.functions, self.rate_of)
        return translate(None if part is None else part.getMath(), scope)

    def rate(self, reaction: str) -> Node:
        """Return a reaction's kinetic law."""
        return self.formula(self.reactions[reaction].getKineticLaw(), reaction)

    def net_stoichiometry(self, reaction: Any) -> tuple[dict[str, Node], dict[str, Node]]:
        """Return what is used up and what is made, net: S + I -> 2 I only turns S into I."""
        fixed: dict[str, float] = {}
        sides: tuple[dict[str, Node], dict[str, Node]] = ({}, {})
        for made, parts in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
            for part in parts:
                species = part.getSpecies()
                self.of(species)
                if species not in self.reacting:
                    continue
                if part.isSetStoichiometryMath():
                    count = self.checked(self.formula(part.getStoichiometryMath()))
                    sides[made][species] = al.add([sides[made].get(species, al.ZERO), count])
                else:
                    number = part.getStoichiometry() / part.getDenominator()
                    fixed[species] = fixed.get(species, 0) + (number if made else -number)
        for species, number in fixed.items():
            if number:
                side = sides[number > 0]
                side[species] = al.add([side.get(species, al.ZERO), al.number(abs(number))])
        return sides

    def change(self, species: str, count: Node, rate: Node) -> Node:
        """Return how fast a reaction changes a species' symbol, or its amount if diluted."""
        factor = self.species[species].getConversionFactor() or self.model.getConversionFactor()
        amount = al.multiply([count, self.of(factor) if factor else al.ONE, rate])
        return amount if self.is_diluted(species) else al.divide(amount, self.volume_of(species))

    def rate_of(self, variable: Node) -> Node:
        """Return SBML's rateOf, which is the right-hand side of the variable's equation."""
        if self.is_constant(variable):
            return al.ZERO
        identifier = self.identifiers.get(variable.name) if isinstance(variable, ex.Name) else None
        if identifier is None or identifier in self.assigned or self.is_diluted(identifier):
            raise Unsupported(
                f"rateOf({ex.to_text(variable)}) can be carried over only for a variable with a "
                "rate rule, or a species in a fixed volume"
            )
        if identifier in self.rated:
            return self.formula(self.rated[identifier])
        terms = []
        for name, reaction in self.reactions.items():
            for made, side in enumerate(self.net_stoichiometry(reaction)):
                if identifier in side:
                    change = self.change(identifier, side[identifier], self.rate(name))
                    terms.append(change if made else al.negative(change))
        return al.add(terms)

    def is_constant(self, node: Node) -> bool:
        """Return whether an expression keeps its value for all time."""
        for name in al.names_in(node):
            if name == "t":
                return False
            identifier = self.identifiers.get(name, "")
            if identifier in self.assigned:
                if not self.is_constant(self.formula(self.assigned[identifier])):
                    return False
            elif self.changes(identifier) or self.is_diluted(identifier):
                return False
        return True

    def initial(self, identifier: str) -> Node:
        """Return a variable's value at time 0, in terms of constants."""
        if given := self.assigned.get(identifier) or self.initialised.get(identifier):
            return self.at_start(self.formula(given))
        element = self.variables[identifier]
        if identifier in self.volumes and element.isSetSize():
            return al.number(element.getSize())
        if identifier in self.species:
            size = self.at_start(self.of(element.getCompartment()))
            is_amount = element.getHasOnlySubstanceUnits()
            if element.isSetInitialAmount():
                return al.divide(
                    al.number(element.getInitialAmount()), al.ONE if is_amount else size
                )
            if element.isSetInitialConcentration():
                value = al.number(element.getInitialConcentration())
                return al.multiply([value, size if is_amount else al.ONE])
        elif identifier not in self.volumes and element.isSetValue():
            return al.number(element.getValue())
        raise Unsupported(f"{identifier} has no initial value")

    def is_state(self, identifier: str) -> bool:
        """Return whether this becomes a compartment of the problem, under its own name."""
        moves = identifier in self.reacting or identifier in self.rated
        return moves and not self.is_diluted(identifier)

    def at_start(self, node: Node, keep_states: bool = False) -> Node:
        """Return an expression at time 0. With `keep_states`, compartments keep their names."""

        def meaning(name: str) -> Node:
            if name == "t":
                return al.ZERO
            if self.is_constant(al.name(name)):
                return al.name(name)
            identifier = self.identifiers[name]
            kept = keep_states and self.is_state(identifier)
            return al.name(name) if kept else self.initial(identifier)

        return al.substitute(node, meaning)

    def value(self, node: Node) -> float:
        """Return the number that a constant expression comes to."""

        def meaning(name: str) -> Node:
            if name == "pi":
                return al.name(name)
            if name in self.local_values:
                return al.number(self.local_values[name])
            return al.number(self.value(self.initial(self.identifiers[name])))

        return al.evaluate(al.substitute(node, meaning))

    def checked(self, node: Node) -> Node:
        """Return `node`, unless it switches at a time that is not known beforehand."""
        for part in ex.walk(node):
            if isinstance(part, ex.Comparison) and not self.is_constant(part):
                sides = [side for side in part.operands if not self.is_constant(side)]
                if sides != [al.TIME] or part.operators == ("==",):
                    raise Unsupported(
                        f"it switches on {ex.to_text(part)}, and only a switch at a fixed time, "
                        "such as time >= 30, can be carried over"
                    )
        return node
