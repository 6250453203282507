"""Comparisons of quantities that take only a few values, such as `(stage == 2)`.

Let x take the values x_0 < ... < x_n, and let c_k be the comparison, 1 or 0, at x_k. It becomes

    c(x) = c_0 + sum over k of (c_k - c_{k-1}) clip((x - x_{k-1}) / (x_k - x_{k-1}), 0, 1),

which is exact at every value that x takes, and a straight line between two of them. The lines
matter because cubature nodes and means lie between a discrete input's values, where `x == 2` would
always be 0. With several such quantities, the same is done for each in turn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

# The comparison is evaluated once for each combination of values, while the model is built.
MAX_CASES = 1_000


def interpolated(comparison: ca.SX, domains: Sequence[tuple[ca.SX, np.ndarray]]) -> ca.SX | None:
    """Return c(x) for a scalar comparison, or None if there are over `MAX_CASES` combinations.

    `domains` pairs each symbol with its possible values, in rising order.
    """
    if math.prod(points.size for _, points in domains) > MAX_CASES:
        return None
    return _between(comparison, domains)


def _between(comparison: ca.SX, domains: Sequence[tuple[ca.SX, np.ndarray]]) -> ca.SX:
    if not domains:
        return comparison
    (symbol, points), *others = domains
    cases = [_between(ca.substitute(comparison, symbol, ca.SX(x)), others) for x in points.tolist()]
    result = cases[0]
    for k in range(1, points.size):
        if not (rise := cases[k] - cases[k - 1]).is_zero():
            share = (symbol - points[k - 1]) / (points[k] - points[k - 1])
            # Not min and max, whose corners the search would round off.
            result += rise * ((share >= 0) * (share < 1) * share + (share >= 1))
    return result
