"""This module finds which compartments are infected, and which terms are new infections.

Nothing is read from names. The signs of the rates' slopes show who depletes whom by contact and
what feeds what. A compartment's groups are always classed together.

With flows, new infections are the flows from uninfected into infected compartments, so shedding and
births of infected are transitions. With equations, they are the terms that need a susceptible.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.analysis.structure import Structure, reached
from epiplan.engine import column, depends
from epiplan.model import Model, Transfer


class Undefined(Exception):
    """The model has no reproduction number, and the message says why."""


@dataclass(frozen=True, eq=False)
class Infection:
    """This says which kinds of compartment are infected or can be, and at what rates."""

    structure: Structure
    infected: np.ndarray  # This mask and the next have an entry for each kind of compartment.
    susceptible: np.ndarray
    new: ca.SX  # This is the rate of new infections into each infected compartment.

    @property
    def movements(self) -> np.ndarray:
        """Return whether people move from the column's kind to the row's."""
        structure, infected, susceptible = self.structure, self.infected, self.susceptible
        edges = structure.gains(infected | susceptible)
        edges |= structure.gains(np.zeros_like(infected)) & np.outer(infected, susceptible)
        edges &= np.outer(~structure.explained, ~structure.explained)
        for source, target in map(structure.ends, structure.model.transfers):
            if source is not None and target is not None and source != target:
                edges[target, source] = True
        return np.asarray(edges)


def find_infection(model: Model) -> Infection:
    """Return the infection in a model, or raise `Undefined` with the reason for none.

    The slopes are read near the initial state. Where transmission saturates, more infected may
    there mean fewer infections, so each state that one kind nearly fills is tried next.
    """
    structure = Structure(model)
    try:
        return _infection(structure)
    except Undefined:
        for kind in np.argsort(-structure.sizes).tolist():
            with suppress(Undefined):
                return _infection(structure.dominated_by(kind))
        raise


def infecting_flows(structure: Structure, infected: np.ndarray) -> list[Transfer]:
    """Return the flows that lead from an uninfected kind of compartment into an infected one."""
    sick, well = np.flatnonzero(infected).tolist(), np.flatnonzero(~infected).tolist()
    flows = ((flow, *structure.ends(flow)) for flow in structure.model.transfers)
    return [flow for flow, source, target in flows if source in well and target in sick]


def _infection(structure: Structure) -> Infection:
    """Return the infection that the slopes show in the structure's own state."""
    exposed = structure.depleted_by_contact()
    infected = _infected(structure, exposed)
    new = _new_infections(structure, infected, exposed)
    # Drop what never leads to a new infection, such as the recovered.
    spreading = _spreading(structure, infected, new)
    kept = reached(structure.gains(infected).T, spreading, infected)
    if (kept != infected).any():
        infected, new = kept, _new_infections(structure, kept, exposed)
        _spreading(structure, infected, new)
    return Infection(structure, infected, exposed & ~infected, new)


def _spreading(structure: Structure, infected: np.ndarray, new: ca.SX) -> np.ndarray:
    """Return the infected kinds that cause new infections, or raise `Undefined` if none does."""
    spreading = structure.kinds_of(structure.slopes_of(ca.sum1(new), infected)) & infected
    if not spreading.any():
        raise Undefined(
            "no flow from an uninfected to an infected compartment is proportional to the infected"
        )
    return np.asarray(spreading)


def _infected(structure: Structure, exposed: np.ndarray) -> np.ndarray:
    """Return the kinds that deplete the susceptible, and all that keeps feeding them."""
    infected, infectious, susceptible = np.zeros((3, structure.count), bool)
    while True:
        losses = structure.gains(infected, -1) & ~infected & ~susceptible
        waiting = exposed & ~infected & ~susceptible & losses.any(axis=1)
        if not waiting.any():
            break
        kind = structure.largest(waiting)
        susceptible[kind] = True
        infectious |= losses[kind]
        infected |= losses[kind]
        # Imported cases make the susceptible feed the infected too. Unlike the latent, they do
        # not come after an infection.
        contact, moving = structure.gains(np.zeros_like(exposed)), structure.gains(exposed)
        entries = (contact & ~moving)[:, infectious].any(axis=1) & contact[:, susceptible].any(1)
        eligible = (~exposed | reached(moving, entries, ~susceptible)) & ~susceptible
        while (feeders := structure.gains(infected)[infected].any(0) & ~infected & eligible).any():
            # A product of two kinds needs only one of them to be infected.
            infected |= feeders & ~exposed if (feeders & ~exposed).any() else feeders
    if not infected.any():
        raise Undefined("no compartment is depleted by contact with another, as in beta * S * I")
    return reached(structure.gains(infected), infectious, infected)


def _new_infections(structure: Structure, infected: np.ndarray, exposed: np.ndarray) -> ca.SX:
    """Return the rate of new infections into each infected compartment."""
    model, rows = structure.model, structure.members(infected).tolist()
    if structure.explained[infected].all():
        new = {structure.compartments[row].name: ca.SX(0) for row in rows}
        for flow in infecting_flows(structure, infected):
            assert flow.target
            new[flow.target] = new[flow.target] + model.flows[flow.name]
        return column(list(new.values()))
    # In equations, new infections are what disappears with the susceptible.
    susceptible = structure.symbols[structure.members(exposed & ~infected).tolist()]
    rates = structure.rates[rows]
    transitions = ca.substitute(rates, susceptible, ca.SX.zeros(susceptible.numel()))
    unclear = structure.kinds_of(depends(transitions, [structure.symbols])) & ~infected
    if unclear.any():
        raise Undefined(
            f"the equations of the infected use {structure.names[unclear.argmax()]} in a term that "
            "may or may not be new infections; write them as [flows]"
        )
    return rates - transitions
