"""This module rewrites the comparisons that a solver can follow, although they are 1 or 0.

A comparison with a known time, such as `(t >= 30)`, becomes a forcing that steps at that time.

Other comparisons, such as `(stage == 2)`, read a quantity x that takes only the values
x_0 < ... < x_n. Let c_k be the comparison, 1 or 0, at x_k. It becomes

    c(x) = c_0 + sum over k of (c_k - c_{k-1}) clip((x - x_{k-1}) / (x_k - x_{k-1}), 0, 1),

which is exact at every value that x takes, and a straight line between two of them. The lines
matter because cubature nodes and means lie between a discrete input's values, where `x == 2` would
always be 0. With several such quantities, the same is done for each in turn.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from epiplan.expressions.tree import MIRRORED
from epiplan.model.symbols import Symbols
from epiplan.model.values import Value

RELATIONS = {"<=": ca.le, ">=": ca.ge, "<": ca.lt, ">": ca.gt, "==": ca.eq}
# Building a model evaluates a comparison at each combination of values, so this bounds its time.
MAX_CASES = 1_000


def switch(symbols: Symbols, gap: ca.SX, relation: str) -> Value | None:
    """Return the comparison of `gap` with 0 as a forcing, or None unless `gap` is a * t + b."""
    time = symbols.time
    if relation == "==" or not gap.is_scalar() or not ca.depends_on(gap, time):
        return None
    gap = symbols.with_numbers(gap)
    slope, offset = ca.jacobian(gap, time), ca.substitute(gap, time, ca.SX(0))
    if ca.symvar(ca.vertcat(slope, offset)) or not gap.is_smooth():
        return None
    slope, offset = float(ca.evalf(slope)), float(ca.evalf(offset))
    if not slope or not math.isfinite(moment := -offset / slope):
        return None
    relation = relation if slope > 0 else MIRRORED[relation]
    levels = np.array([0.0, 1.0] if ">" in relation else [1.0, 0.0])
    times = np.array([moment - max(1.0, abs(moment)), moment])
    # Its name leaves out the moment, so that one kernel serves every moment.
    return symbols.forcing("switch", times, levels, "step")


def by_cases(symbols: Symbols, draws: Mapping[str, np.ndarray], comparison: ca.SX) -> ca.SX | None:
    """Return c(x) for a scalar comparison, or None unless all that it reads takes few values."""
    comparison = symbols.with_numbers(comparison)
    steps = {x.symbol.element_hash() for x in symbols.forcings if x.between == "step"}
    domains = []
    for symbol in ca.symvar(comparison):
        if symbol.element_hash() not in steps:  # Those change only at known times anyway.
            if (points := _possible_values(symbols, draws, symbol.element_hash())) is None:
                return None
            domains.append((symbol, points))
    if math.prod(points.size for _, points in domains) > MAX_CASES:
        return None
    return _between(comparison, domains)


def _possible_values(
    symbols: Symbols, draws: Mapping[str, np.ndarray], key: int
) -> np.ndarray | None:
    """Return the values of a control with levels or of a discrete input, in rising order."""
    name = next((k for k, x in symbols.inputs.items() if x.element_hash() == key), "")
    if name in symbols.marginals:
        atoms = symbols.marginals[name].atoms
        return None if atoms is None else atoms[0]
    return np.unique(draws[name]) if name in draws else symbols.levels.get(key)


def _between(comparison: ca.SX, domains: Sequence[tuple[ca.SX, np.ndarray]]) -> ca.SX:
    """Return the comparison interpolated between the values that each symbol takes."""
    if not domains:
        return comparison
    (symbol, points), *others = domains
    cases = [_between(ca.substitute(comparison, symbol, ca.SX(x)), others) for x in points.tolist()]
    result = cases[0]
    for k in range(1, points.size):
        if not (rise := cases[k] - cases[k - 1]).is_zero():
            share = (symbol - points[k - 1]) / (points[k] - points[k - 1])
            # This clips without min and max, whose corners the search would round off.
            result += rise * ((share >= 0) * (share < 1) * share + (share >= 1))
    return result
