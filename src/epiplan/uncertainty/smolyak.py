"""This module makes Smolyak's sparse combination of Gauss rules.

With Q_k an input's rule of k + 1 points and D_k = Q_k - Q_{k-1}, the rule of level l is

    sum over k_1 + ... + k_d <= l of D_{k_1} x ... x D_{k_d}.

See Gerstner and Griebel, "Numerical integration using sparse grids".
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, whole_number
from epiplan.uncertainty.distribution import Distribution
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import positive_rule
from epiplan.uncertainty.rule import CERTAIN, MAX_NODES, Rule, product

MAX_LEVEL = 100  # this is far above any useful level, and keeps the nodes' labels within 16 bits
# A grid is a product of one-input rules. It lists (axis, level) for the inputs above level 0.
Grid = tuple[tuple[int, int], ...]


class _GaussRules:
    """These are one input's Gauss rules of 1, 2, ... points, up to a level.

    `values` holds their distinct nodes. Each of the `rules` gives positions in that and weights,
    and `new_points` counts the nodes of each rule that no earlier rule has.
    """

    def __init__(self, law: Distribution, level: int) -> None:
        count = law.recurrence(level + 1)[0].size
        nodes, weights = zip(*(law.gauss(k + 1) for k in range(count)), strict=True)
        values, ends = np.concatenate(nodes), np.cumsum([x.size for x in nodes])
        # Symmetric distributions share their middle node between rules, up to rounding.
        rounded = np.round(law.standardise(values), 9)
        _, first, labels = np.unique(rounded, return_index=True, return_inverse=True)
        self.values = values[first]
        self.rules = list(zip(np.split(labels, ends[:-1]), weights, strict=True))
        self.new_points = np.histogram(first, [0, *ends])[0].tolist()


def smolyak_rule(inputs: Inputs, level: int | Mapping[str, int], refinement: int = 0) -> Rule:
    """Return the sparse rule whose level l is exact up to total degree 2l + 1.

    Some weights are negative. With a level per input (1 for those left out), it combines the grids
    of k[i] + 1 points that have sum(k[i] / level[i]) <= 1. `refinement` is added to every level.
    """
    levels = [own + refinement for own in _levels(inputs, level)]
    if not levels:
        return CERTAIN
    if inputs.correlated:
        rule = positive_rule(inputs, 2 * max(levels) + 1)
        note = "A Smolyak rule needs independent inputs, so the draws get a positive rule instead."
        return replace(rule, notes=(note, *rule.notes))
    rows = inputs.marginal_rows
    axes = [_GaussRules(inputs.distributions[row], levels[row]) for row in rows]
    # In whole numbers, a step along an axis costs budget / level, and level 0 allows no step.
    budget = math.lcm(*filter(None, levels))
    costs = [budget // levels[row] if levels[row] else budget + 1 for row in rows]
    tops = [len(axis.rules) - 1 for axis in axes]
    grids, size = [], 0
    for grid in _grids(costs, tops, budget):
        grids.append(grid)
        size += math.prod(axes[axis].new_points[k] for axis, k in grid)
        if size > MAX_NODES:
            raise InputError(
                f"a Smolyak rule of level {max(levels)} for {inputs.dimension} inputs needs more "
                f"than the limit of {MAX_NODES:,} nodes. Lower `level`, or leave it out."
            )
    labels, weights = _combine(grids, axes)
    nodes = np.empty(labels.shape)
    nodes[rows] = [axis.values[own] for axis, own in zip(axes, labels, strict=True)]
    notes = tuple(
        f"{inputs.names[row]} takes only {top + 1} distinct values, so its level is {top}."
        for row, top in zip(rows, tops, strict=True)
        if top < levels[row]
    )
    span = str(levels[0]) if len(set(levels)) == 1 else f"{min(levels)} to {max(levels)}"
    atoms = [law.atoms for law in inputs.distributions]
    exact = len(grids) == math.prod(math.inf if own is None else own[0].size for own in atoms)
    return Rule(nodes, weights, f"Smolyak rule, level {span}", notes, exact, 2 * min(levels) + 1)


def _levels(inputs: Inputs, level: int | Mapping[str, int]) -> list[int]:
    """Return each input's level, once it is checked."""
    if isinstance(level, Mapping):
        if unknown := [name for name in level if name not in inputs.names]:
            raise InputError(
                f"level names {unknown[0]!r}, which is not an uncertain input. "
                f"Those are: {', '.join(inputs.names) or 'none'}"
            )
        levels = [whole_number(level.get(n, 1), f"the level of {n}", 0) for n in inputs.names]
    else:
        levels = [whole_number(level, "level", 0)] * inputs.dimension
    if max(levels, default=0) > MAX_LEVEL:
        raise InputError(f"level must be at most {MAX_LEVEL}, not {max(levels)}")
    return levels


def _grids(
    costs: Sequence[int], tops: Sequence[int], budget: int, start: int = 0
) -> Iterator[Grid]:
    """Yield the grids of the axes from `start` on, whose levels cost no more than the budget."""
    yield ()
    for axis in range(start, len(costs)):
        for k in range(1, min(tops[axis], budget // costs[axis]) + 1):
            for rest in _grids(costs, tops, budget - k * costs[axis], axis + 1):
                yield ((axis, k), *rest)


def _combine(grids: Sequence[Grid], axes: Sequence[_GaussRules]) -> tuple[np.ndarray, Array]:
    """Return the distinct nodes, as positions among each axis's values, and their weights.

    Multiplying out a grid's differences D_k gives products of plain rules. Most of those cancel.
    """
    multiples: dict[Grid, int] = defaultdict(int)
    for grid in grids:
        for lowered in itertools.product((0, 1), repeat=len(grid)):
            lower = tuple((a, k - s) for (a, k), s in zip(grid, lowered, strict=True) if k > s)
            multiples[lower] += (-1) ** sum(lowered)
    centre = np.array([axis.rules[0][0] for axis in axes], dtype=np.int16)
    all_labels, all_weights = [], []
    for grid, multiple in multiples.items():
        if multiple:
            own, weights = product(axes[axis].rules[k] for axis, k in grid)
            labels = np.repeat(centre, weights.size, axis=1)
            labels[[axis for axis, _ in grid]] = own
            all_labels.append(labels)
            all_weights.append(multiple * weights)
    labels, position = np.unique(np.hstack(all_labels), axis=1, return_inverse=True)
    return labels, np.bincount(position.ravel(), np.concatenate(all_weights)).astype(float)
