"""Find which compartments are infected, and which terms of their rates are new infections.

Nothing is read from names. The signs of the rates' slopes show who depletes whom by contact and
what feeds what. A compartment's groups are always classed together.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.analysis.numeric import call
from epiplan.engine import column, depends
from epiplan.model import Model, Transfer
from epiplan.problem import without_group


class Undefined(Exception):
    """Why a model has no reproduction number."""


@dataclass(frozen=True, eq=False)
class Infection:
    infected: np.ndarray  # positions in `Model.states`
    new: ca.SX  # the new infections among their rates
    # Takes the initial state to the disease-free one.
    clearing: np.ndarray
    wholly_susceptible: bool


def find_infection(model: Model) -> Infection:
    probe = _Probe(model)
    exposed = probe.depleted_by_contact()
    infected = _infected(probe, exposed)
    new = _new_infections(probe, infected, exposed)
    # Drop what never leads to a new infection, such as the recovered.
    spreading = probe.kinds_of(np.asarray(probe.slopes_of(new, infected).any(axis=0))) & infected
    if not spreading.any():
        raise Undefined("no new infections are proportional to the infected")
    kept = _reached(probe.gains(infected).T, spreading, infected)
    if (kept != infected).any():
        infected, new = kept, _new_infections(probe, kept, exposed)
    clearing, whole = _clearing(probe, infected, exposed & ~infected)
    return Infection(probe.members(infected), new, clearing, whole)


class _Probe:
    """The rates near the initial state. Masks and graphs are over kinds of compartment."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.compartments = [state for state in model.states if state.is_compartment]
        self.names = list(dict.fromkeys(without_group(state.name) for state in self.compartments))
        self.count = len(self.names)
        self.groups = len(self.compartments) // self.count
        self.symbols = column([state.symbol for state in self.compartments])
        self.rates = column([state.rate for state in self.compartments])
        known = [(c.symbol, c.rest + 0.013 * (c.high - c.rest)) for c in model.controls]
        for signal in model.signals:
            mean, rest = float(np.mean(signal.values)), signal.rest
            known.append((signal.symbol, mean if rest is None else rest + 0.013 * (mean - rest)))
        known += [(state.symbol, 0.0) for state in model.states if not state.is_compartment]
        known.append((model.time, 0.618 * model.grid[0] + 0.382 * model.grid[-1]))
        self.others = column([model.constants, model.input_symbols, *(s for s, _ in known)])
        self.values = np.hstack([model.constant_values, model.inputs.mean, [v for _, v in known]])
        initial = column([state.initial for state in self.compartments])
        self.initial = self.evaluate(initial, np.zeros(len(self.compartments)))
        self.sizes = self.initial.reshape(self.count, -1).sum(axis=1)
        noise = np.random.default_rng(0).uniform(1e-3, 2e-3, self.initial.size)
        self.point = self.initial + noise * (self.initial.mean() or 1.0)
        self._jacobian = self._slopes_function(self.rates)

    def members(self, kinds: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.repeat(kinds, self.groups))

    def kinds_of(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(states.reshape(self.count, -1).any(axis=1))

    def only(self, kind: int) -> np.ndarray:
        return np.asarray(np.arange(self.count) == kind)

    def largest(self, kinds: np.ndarray) -> int:
        return int(np.where(kinds, self.sizes, -1).argmax())

    def evaluate(self, expression: ca.SX, state: np.ndarray) -> np.ndarray:
        function = ca.Function("probe", [self.symbols, self.others], [expression])
        return call(function, state, self.values)[0]

    def slopes_of(self, expression: ca.SX, empty: np.ndarray) -> np.ndarray:
        return self.slopes(empty, self._slopes_function(expression))

    def slopes(self, empty: np.ndarray, function: ca.Function | None = None) -> np.ndarray:
        """The Jacobian where the `empty` kinds hold nobody."""
        function = self._jacobian if function is None else function
        point = np.where(np.repeat(empty, self.groups), 0, self.point)
        found = np.zeros(function.size_out(0))
        rows, columns = function.sparsity_out(0).get_triplet()
        found[rows, columns] = call(function, point, self.values)[0]
        return np.where(np.isfinite(found), found, 0)

    def gains(self, empty: np.ndarray, sign: int = 1) -> np.ndarray:
        """Whether the row's rate rises (or falls, with sign -1) with another kind, the column."""
        slopes = sign * self.slopes(empty)
        clear = slopes > 1e-13 * np.abs(slopes).max()
        blocks = clear.reshape(self.count, self.groups, self.count, self.groups)
        return np.asarray(blocks.any(axis=(1, 3)) & ~np.eye(self.count, dtype=bool))

    def depleted_by_contact(self) -> np.ndarray:
        """The kinds that another kind empties, but only while they have someone in them."""
        depleted = np.asarray(self.gains(np.zeros(self.count, bool), -1).any(axis=1))
        for kind in np.flatnonzero(depleted).tolist():
            depleted[kind] = not self.gains(self.only(kind), -1)[kind].any()
        return depleted

    def ends(self, transfer: Transfer) -> tuple[int | None, int | None]:
        source, target = (
            self.names.index(without_group(end)) if end else None
            for end in (transfer.source, transfer.target)
        )
        return source, target

    def flows_explain(self, kinds: np.ndarray) -> bool:
        """Whether the rates of these kinds come from [flows] alone."""
        amounts = self.evaluate(column(list(self.model.flows.values())), self.point)
        rates = self.evaluate(self.rates, self.point)
        left = {state.name: rate for state, rate in zip(self.compartments, rates, strict=True)}
        for transfer, amount in zip(self.model.transfers, amounts, strict=True):
            for end, sign in ((transfer.source, 1), (transfer.target, -1)):
                if end:
                    left[end] += sign * amount
        unexplained = np.abs(list(left.values()))[self.members(kinds)]
        return bool((unexplained <= 1e-13 * np.abs(amounts).sum()).all())

    def _slopes_function(self, expression: ca.SX) -> ca.Function:
        jacobian = ca.jacobian(expression, self.symbols)
        return ca.Function("slopes", [self.symbols, self.others], [jacobian])


def _reached(edges: np.ndarray, start: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Where `start` leads along edges, which run from column to row."""
    while True:
        grown = start | (edges[:, start].any(axis=1) & within)
        if (grown == start).all():
            return start
        start = grown


def _infected(probe: _Probe, exposed: np.ndarray) -> np.ndarray:
    """Those who deplete the susceptible, and all that keeps feeding them."""
    infected, infectious, susceptible = np.zeros((3, probe.count), bool)
    while True:
        losses = probe.gains(infected, -1) & ~infected & ~susceptible
        waiting = exposed & ~infected & ~susceptible & losses.any(axis=1)
        if not waiting.any():
            break
        kind = probe.largest(waiting)
        susceptible[kind] = True
        infectious |= losses[kind]
        infected |= losses[kind]
        while (feeders := probe.gains(infected)[infected].any(0) & ~infected & ~susceptible).any():
            # A product of two kinds needs only one of them to be infected.
            infected |= feeders & ~exposed if (feeders & ~exposed).any() else feeders
    if not infected.any():
        raise Undefined("no compartment is depleted by contact with another, as in beta * S * I")
    return _reached(probe.gains(infected), infectious, infected)


def _new_infections(probe: _Probe, infected: np.ndarray, exposed: np.ndarray) -> ca.SX:
    model, rows = probe.model, probe.members(infected).tolist()
    if probe.flows_explain(infected):
        new = {probe.compartments[row].name: ca.SX(0) for row in rows}
        for transfer in model.transfers:
            source, _ = probe.ends(transfer)
            if transfer.target in new and source is not None and not infected[source]:
                new[transfer.target] = new[transfer.target] + model.flows[transfer.name]
        return column(list(new.values()))
    # In equations, new infections are what disappears with the susceptible.
    susceptible = probe.symbols[probe.members(exposed & ~infected).tolist()]
    rates = probe.rates[rows]
    transitions = ca.substitute(rates, susceptible, ca.SX.zeros(susceptible.numel()))
    unclear = probe.kinds_of(depends(transitions, [probe.symbols])) & ~infected
    if unclear.any():
        raise Undefined(
            f"the equations of the infected use {probe.names[unclear.argmax()]} in a term that "
            "may or may not be new infections; write them as [flows]"
        )
    return rates - transitions


def _clearing(
    probe: _Probe, infected: np.ndarray, susceptible: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the infected and the recovered to the susceptible, if it is clear who they are."""
    everything = np.ones(probe.count, bool)
    moves = np.diag(~infected).astype(float)
    by_flows = probe.flows_explain(everything)
    edges = np.zeros((probe.count, probe.count), bool) if by_flows else probe.gains(infected)
    for source, target in map(probe.ends, probe.model.transfers):
        if source is not None and target is not None:
            edges[target, source] = True
    whole, waiting = True, infected.copy()
    while waiting.any():
        population = everything
        if by_flows:
            population = _reached(edges | edges.T, probe.only(int(waiting.argmax())), everything)
        waiting &= ~population
        if not (population & susceptible).any():
            continue  # a reservoir, which holds no people
        home = probe.largest(population & susceptible)
        moved = _reached(edges, infected & population, ~probe.only(home))
        whole = by_flows or _are_one_population(probe, infected, susceptible, moved, home)
        if whole:
            moves[:, moved] = probe.only(home)[:, None]
    return np.kron(moves, np.eye(probe.groups)), whole


def _are_one_population(
    probe: _Probe, infected: np.ndarray, susceptible: np.ndarray, moved: np.ndarray, home: int
) -> bool:
    """False with a second species, or a counter or a reservoir, which gains what nobody loses."""
    if (susceptible & ~moved).sum() > 1:
        return False
    slopes = probe.slopes(infected)[:, probe.members(infected)]
    counted = probe.members(moved & (infected | (probe.sizes > 0)))
    lost = np.minimum(slopes[probe.members(susceptible | probe.only(home))], 0).sum(axis=0)
    created = np.where(np.isin(np.arange(len(slopes)), counted)[:, None], slopes, 0).sum(0) + lost
    # Births hide a little of what the susceptible lose.
    return bool((created <= 0.01 * np.abs(slopes).max(axis=0)).all())
