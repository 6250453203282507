"""The tensor product of Gauss rules.

    E f(X) ~ sum over (i, j, ...) of w_i w_j ... f(x_i, x_j, ...)

With n points for each of d inputs it has n^d nodes, and is exact up to degree 2n - 1 in each.
"""

from __future__ import annotations

import math

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import whole_number
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import positive_rule
from epiplan.uncertainty.rule import CERTAIN, Rule, check_size, product

MAX_POINTS = 1000


def tensor_size(inputs: Inputs, points: float) -> float:
    """The number of combinations of the marginals' points."""
    return math.prod(
        points if law.atoms is None else min(points, law.atoms[0].size)
        for law in inputs.distributions
    )


def tensor_rule(inputs: Inputs, points: int) -> Rule:
    """Every combination of each input's Gauss points. Joint draws count as one input."""
    points = whole_number(points, "points", 1)
    if inputs.dimension == 0:
        return CERTAIN
    what = f"a tensor rule with {points} points for each of {inputs.dimension} inputs"
    remedy = "Lower `points`, set `level` for a sparse rule instead, or leave both out."
    size = int(tensor_size(inputs, points))
    check_size(size, what, remedy)
    if points > MAX_POINTS:
        raise InputError(f"points must be at most {MAX_POINTS}, not {points}")
    factors, notes, exact, degree = [], [], True, 2 * points - 1
    for row in inputs.marginal_rows:
        law = inputs.distributions[row]
        nodes, weights = law.gauss(points)
        factors.append(([row], nodes, weights))
        exact &= law.atoms is not None and law.atoms[0].size <= points
        if nodes.size < points:
            notes.append(
                f"{inputs.names[row]} takes only {nodes.size} distinct values, so it has that "
                f"many points instead of {points}."
            )
    description = f"tensor rule, {points} point{'s' * (points > 1)} per input"
    if inputs.correlated:
        joint = positive_rule(inputs.only_draws(), degree)
        check_size(size * joint.size, what, remedy)
        factors.append((sorted(inputs.draw_rows), joint.nodes, joint.weights))
        exact, degree = exact and joint.exact, joint.degree
        notes += joint.notes
        description = (
            f"{description}, times a {joint.description}" if size > 1 else joint.description
        )
    return Rule(*product(factors), description, tuple(notes), exact, degree)
