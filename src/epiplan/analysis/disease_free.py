"""This module finds the state at which R0 is taken: the population before anyone was infected.

The infected and the recovered return to the susceptible. People whom the model counts in its
population size, but in no compartment, join them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.analysis.infection import Infection, Undefined
from epiplan.analysis.structure import Structure, reached
from epiplan.engine import column
from epiplan.expressions import listed
from epiplan.model import symbols_of
from epiplan.model.symbols import symbols_in
from epiplan.problem import Element

# These shares are judgements, which tests/analysis/test_reproduction_state.py exercises.
# Misplacing this share of a population moves R0 by about as much, which is too little to matter.
_FEW = 0.02
# The compartments hold at least this share of any number that is their population's size.
_LEAST_SHARE = 0.02
# A population is said to change in size if it does so by this share at one of so many times.
_GROWTH = 0.25
_TIMES = 50
# A population that settles at this many times its initial size, or that part of it, is another one.
_RESIZED = 2
_UNBALANCED = 0.01  # Gains and losses balance if they differ by this share of the largest slope.


@dataclass(frozen=True, eq=False)
class Resized:
    """This describes a population whose size changes through births and deaths."""

    name: str
    doubled: ca.SX  # This is the disease-free state with twice as many in that population.
    is_far: bool  # Its initial size is far from its usual one.


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """This holds the state at which R0 is taken, and the words that describe it."""

    state: ca.SX  # This reads only constants and inputs.
    description: str
    resized: list[Resized]


@dataclass(frozen=True, eq=False)
class _Population:
    """This marks the kinds of compartment between which people, or vectors, move."""

    kinds: np.ndarray
    homes: np.ndarray  # The infected and the recovered return to these kinds.


def disease_free(infection: Infection) -> DiseaseFree:
    """Return the initial state as it was before anyone was infected, or raise `Undefined`."""
    structure, infected = infection.structure, infection.infected
    edges = infection.movements
    # Each column of `moves` marks the kind to which that kind's people go, if they are kept.
    moves, populations = np.diag(~infected).astype(float), []
    waiting, everything = infection.susceptible.copy(), np.ones(structure.count, bool)
    while waiting.any():
        kinds = reached(edges | edges.T, structure.only(int(waiting.argmax())), everything)
        waiting &= ~kinds
        if not (kinds & infected).any():
            continue
        homes = _homes(infection, edges, kinds)
        moved = reached(edges, infected & kinds, ~homes)
        populations.append(_Population(kinds, homes))
        if structure.explained[kinds].all() or _are_people(infection, kinds, moved):
            for home, returning in _origins(structure, edges, homes, moved):
                moves[:, returning] = structure.only(home)[:, None]
        elif structure.sizes[moved & ~infected].sum() > _FEW * structure.sizes[homes].sum():
            name = structure.names[structure.largest(moved & ~infected)]
            raise Undefined(
                f"the equations do not show whether {name} holds people who were once "
                "susceptible; write them as [flows]"
            )
    clearing = ca.sparsify(ca.DM(np.kron(moves, np.eye(structure.groups))))
    state = ca.densify(ca.mtimes(clearing, structure.start))
    changes = _changes(structure, moves, populations)
    for population, whole, name in list(_shortfalls(infection, state, populations)):
        rows = structure.members(population.homes).tolist()
        state[rows] = state[rows] + whole - _total(structure, state, population.kinds)
        changes.append(f"{structure.named(population.homes)[0]} raised until they add up to {name}")
    totals = [structure.evaluate(_total(structure, state, x.kinds)).sum() for x in populations]
    size = f" ({listed([f'{x:,.7g}' for x in totals], most=8)} in all)" if totals else ""
    description = f"the initial compartments{size}, with " + "; ".join(changes)
    return DiseaseFree(state, description, list(_resized(structure, state, populations)))


def _resized(
    structure: Structure, state: ca.SX, populations: list[_Population]
) -> Iterator[Resized]:
    """Yield each population that births and deaths would take away from its size in `state`."""
    grid, now = structure.model.grid, structure.evaluate(state)
    times, horizon = np.linspace(grid[0], grid[-1], _TIMES), grid[-1] - grid[0]
    for population in populations:
        twice = 1.0 + np.repeat(population.kinds, structure.groups)
        size = now[twice > 1].sum()
        net = ca.sum1(_total(structure, structure.rates, population.kinds))
        growth, crowded = (structure.over_time(net, x, times) for x in (now, now * twice))
        # Growth goes on until deaths catch up with it, or to the end.
        reach = size / horizon + (growth - crowded).clip(0)
        if (np.abs(growth) > _GROWTH * reach).any():
            usual = size * (reach + growth).mean()
            is_near = usual / _RESIZED < size * reach.mean() < usual * _RESIZED
            name = listed(structure.named(population.homes), most=8)
            yield Resized(name, state * ca.DM(twice), not is_near)


def _homes(infection: Infection, edges: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return the kinds that can be infected, less those who can be infected again."""
    structure, infected = infection.structure, infection.infected
    exposed = infection.susceptible & kinds
    if exposed.sum() == 1:
        return np.asarray(exposed)
    slopes = structure.slopes_of(infection.new, np.zeros_like(infected))
    force = slopes.sum(axis=0).reshape(structure.count, -1).mean(axis=1)
    unprotected = exposed.copy()
    for kind in np.flatnonzero(exposed & (structure.sizes > 0)).tolist():
        weaker = exposed & (force < (1 - _FEW) * force[kind]) & ~structure.only(kind)
        unprotected &= ~(weaker & reached(edges, structure.only(kind), kinds))
    main = structure.largest(unprotected)
    after = reached(edges, infected & kinds, ~structure.only(main))
    recovered = edges[:, infected].any(axis=1)
    # Another age or place may be written as compartments of its own, beside the main one.
    beside = (edges[main] | edges[:, main]) & ~edges[edges[:, main] & infected].any(axis=0)
    homes = exposed & (~after | (beside & ~recovered))
    unclear = exposed & ~homes & ~recovered
    if structure.sizes[unclear].sum() > _FEW * structure.sizes[kinds].sum():
        raise Undefined(
            f"{structure.names[structure.largest(unclear)]} may hold people who were once infected "
            f"or people who never were; start them all in {structure.names[main]} to see R0"
        )
    return np.asarray(homes)


def _origins(
    structure: Structure, edges: np.ndarray, homes: np.ndarray, moved: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each home with the moved kinds that lie the fewest steps after it."""
    # Of two that are as near, the unvaccinated come before the vaccinated, and then the larger.
    order = sorted(
        np.flatnonzero(homes).tolist(),
        key=lambda kind: (edges[kind, homes].any(), -structure.sizes[kind]),
    )
    fronts, left = {home: structure.only(home) for home in order}, moved.copy()
    for _ in range(structure.count):
        for home in order:
            fronts[home] = edges[:, fronts[home]].any(axis=1) & left
            left &= ~fronts[home]
            yield home, fronts[home]


def _are_people(infection: Infection, kinds: np.ndarray, moved: np.ndarray) -> bool:
    """Return whether gains match losses, as they do not for a counter or a reservoir."""
    structure, infected = infection.structure, infection.infected
    columns = structure.members(infected)
    slopes = structure.slopes(infected)[:, columns]
    counted = structure.members(moved & (infected | (structure.sizes > 0)))
    lost = -np.minimum(slopes[structure.members(infection.susceptible & kinds)], 0).sum(axis=0)
    own = np.isin(columns, structure.members(kinds))
    new = structure.slopes_of(infection.new, infected)[own][:, columns].sum(axis=0)
    # Births hide a little of what the susceptible lose, and crowding adds to it.
    room = _UNBALANCED * np.abs(slopes[structure.members(kinds)]).max(axis=0)
    return bool((slopes[counted].sum(axis=0) - lost <= room).all() and lost.sum() <= 2 * new.sum())


def _changes(structure: Structure, moves: np.ndarray, populations: list[_Population]) -> list[str]:
    """Return phrases that say what `moves`, which runs from column to row, does to each kind."""
    stays, changes = moves.diagonal() > 0, []
    for home in np.flatnonzero(moves[:, ~stays].any(axis=1)):
        names = listed(structure.named((moves[home] > 0) & ~stays), most=8)
        changes.append(f"{names} moved to {structure.names[home]}")
    if emptied := structure.named(moves.sum(axis=0) == 0):
        changes.append(f"{listed(emptied, most=8)} emptied")
    homes = np.any([x.homes & (x.homes.sum() == 1) for x in populations], axis=0)
    if kept := structure.named(stays & ~homes & (structure.sizes > 0) & (moves.sum(axis=1) == 1)):
        changes.append(f"{listed(kept, most=8)} unchanged")
    return changes


def _total(structure: Structure, state: ca.SX, kinds: np.ndarray) -> ca.SX:
    """Return the sum of these kinds in each group."""
    return ca.sum2(ca.reshape(state[structure.members(kinds).tolist()], structure.groups, -1))


def _shortfalls(
    infection: Infection, state: ca.SX, populations: list[_Population]
) -> Iterator[tuple[_Population, ca.SX, str]]:
    """Yield each population that starts as only a share of the N in beta * S * I / N.

    With it come that N and its name.
    """
    structure = infection.structure
    sets = [*(x.kinds for x in populations), np.ones(structure.count, bool)]
    *totals, everyone = (structure.evaluate(_total(structure, state, kinds)) for kinds in sets)
    sums = [*totals, sum(totals), everyone]
    counts = np.hstack([*sums, [np.sum(x) for x in sums]])

    def is_short(total: np.ndarray, size: np.ndarray) -> bool:
        held = total if size.size == total.size else total.sum()
        within = (held >= _LEAST_SHARE * size) & (held <= (1 + _FEW) * size)
        is_counted = (np.abs(size[:, None] - counts) <= _FEW * size[:, None]).any(axis=1).all()
        return bool(within.all() and not is_counted)

    divisors = _divisors(infection)
    for population, total in zip(populations, totals, strict=True):
        start = _total(structure, structure.start, population.homes)
        products = _nodes(start)
        for name, size in divisors if population.homes.sum() == 1 else ():
            is_share = size.is_valid_input() and ca.depends_on(start, size)
            if size.numel() != total.size or not (
                is_share or any(_is_factor(size[0], x) for x in products)
            ):
                continue
            number = structure.evaluate(size)
            if is_short(total, number) and sum(is_short(x, number) for x in totals) == 1:
                yield population, size, name
                break


def _nodes(expression: ca.SX, operations: tuple[int, ...] = (ca.OP_MUL,)) -> list[ca.SX]:
    """Return the subexpressions that are made by one of these operations."""
    function = ca.Function("nodes", [column(ca.symvar(expression))], [expression])
    chosen = [
        k for k in range(function.n_instructions()) if function.instruction_id(k) in operations
    ]
    return list(function.instructions_sx()[chosen].elements()) if chosen else []


def _is_factor(factor: ca.SX, product: ca.SX) -> bool:
    """Return whether a product has this factor, other than as a plain number."""
    return not factor.is_constant() and any(ca.is_equal(factor, product.dep(k)) for k in (0, 1))


def _divisors(infection: Infection) -> list[tuple[str, ca.SX]]:
    """Return the fixed numbers that divide new infections, with their names."""
    model = infection.structure.model
    pending = [x.dep(x.n_dep() - 1) for x in _nodes(infection.new, (ca.OP_DIV, ca.OP_INV))]
    nodes: dict[int, ca.SX] = {}
    while pending:
        node = pending.pop()
        if nodes.setdefault(node.element_hash(), node) is node and node.is_op(ca.OP_MUL):
            pending += [node.dep(0), node.dep(1)]
    varying = [model.time, *symbols_of(model.states, model.controls, model.forcings)]
    varies = symbols_in(column(varying))
    fixed = {key: x for key, x in nodes.items() if not symbols_in(x) & varies}
    named: dict[str, list[ca.SX]] = {}
    for name, parameter in model.parameters.items():
        named.setdefault(Element.of(name).variable, []).append(parameter)

    def divides(x: ca.SX) -> bool:
        # CasADi folds the numbers of a product, so that 5 * N with N = 2 * half has no node N.
        is_folded = x.is_op(ca.OP_MUL) or x.is_op(ca.OP_TWICE)
        return x.element_hash() in fixed or (is_folded and symbols_in(x) <= fixed.keys())

    named = {name: parts for name, parts in named.items() if all(map(divides, parts))}
    taken = {x.element_hash() for parts in named.values() for x in parts}
    others = [x for key, x in fixed.items() if key not in taken and not x.is_op(ca.OP_MUL)]
    found = [(name, column(parts)) for name, parts in named.items()]
    return found + [("the population", x) for x in others]
