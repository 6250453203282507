"""This module makes the tensor rule, and chooses a rule and the finer ones that check it.

The tensor product of Gauss rules is

    E f(X) ~ sum over (i, j, ...) of w_i w_j ... f(x_i, x_j, ...).

With n points for each of d inputs it has n^d nodes, and is exact up to degree 2n - 1 in each.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import whole_number
from epiplan.uncertainty.balanced import balanced_rule
from epiplan.uncertainty.basis import count_terms
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import MAX_DEGREE, affordable_terms, all_draws, positive_rule
from epiplan.uncertainty.rule import CERTAIN, Rule, check_size, product
from epiplan.uncertainty.smolyak import smolyak_rule

# Each node is a simulated epidemic at every step of a search, so these sizes trade speed for
# accuracy. `test_defaults_are_small_positive_and_converge` holds the accuracy that they give.
_FEW_OUTCOMES = 64  # if there are no more possible cases than this, the rule takes them all
_SMALL_RULE = 350  # a default rule of Gauss points, or of rows of draws, has at most this many
_BALANCED_SIZE = 512  # more inputs than that allows get this many quasi-random points
_GAUSS_POINTS = {1: 8, 2: 5}  # one input gets 8 points and two get 5 each; more get 4, or else 3
MAX_POINTS = 1000  # Gauss points come from an eigenproblem, whose time grows as the cube of this


def choose_rule(
    inputs: Inputs,
    points: int | None = None,
    level: int | Mapping[str, int] | None = None,
    refinement: int = 0,
) -> Rule:
    """Return the tensor rule for `points`, the Smolyak rule for `level`, or a small positive rule.

    Each `refinement` gives a larger and finer rule, until one is exact or too large (InputError).
    """
    refinement = whole_number(refinement, "the refinement", 0)
    if points is not None and level is not None:
        raise InputError("`points` asks for a tensor rule and `level` for a sparse one; keep one")
    if inputs.dimension == 0:
        return CERTAIN
    if inputs.correlated:
        return _for_draws(inputs, points, level, refinement)
    if level is not None:
        return smolyak_rule(inputs, level, refinement)
    if points is not None:
        return _refined_tensor(inputs, whole_number(points, "points", 1), refinement)
    if (outcomes := tensor_size(inputs, math.inf)) <= _FEW_OUTCOMES:
        rule = tensor_rule(inputs, int(outcomes))
        return replace(rule, description=f"rule of all {rule.size} possible cases", notes=())
    for count in (_GAUSS_POINTS.get(inputs.dimension, 4), 3):
        if tensor_size(inputs, count) <= _SMALL_RULE:
            return replace(_refined_tensor(inputs, count, refinement), notes=())
    return balanced_rule(inputs, _BALANCED_SIZE * 2**refinement)


def _refined_tensor(inputs: Inputs, points: int, refinement: int) -> Rule:
    """Return a tensor rule in which each refinement has about doubled the number of nodes."""
    for _ in range(refinement):
        wanted = min(1.9 * min(tensor_size(inputs, points), 1e18), tensor_size(inputs, math.inf))
        points += 1
        while tensor_size(inputs, points) < wanted and points < 10**6:  # far larger are refused
            points += 1
    return tensor_rule(inputs, points)


def _for_draws(
    inputs: Inputs, points: int | None, level: int | Mapping[str, int] | None, refinement: int
) -> Rule:
    """Return the rule for inputs with joint draws.

    Each refinement about doubles the nodes. It goes through positive rules of rising degree, then
    quasi-random ones (for which `degree` is 0 here), and at last takes all the draws.
    """
    terms = {k: count_terms(inputs, k) for k in range(4, MAX_DEGREE + 1)}
    terms = {k: count for k, count in terms.items() if count <= affordable_terms(inputs)}
    if points is None and level is None:
        degree = max((k for k in terms if k <= 7 and terms[k] <= _SMALL_RULE), default=0)
        size = terms.get(degree, _BALANCED_SIZE)
    else:
        rule = smolyak_rule(inputs, level or 0) if points is None else tensor_rule(inputs, points)
        if refinement == 0 or rule.exact:
            return rule
        degree, size = rule.degree, rule.size
    for _ in range(refinement):
        if degree:
            degree = min((k for k in terms if k > degree and terms[k] >= 1.8 * size), default=0)
            # Node for node a quasi-random rule is coarser, so it has to start well ahead.
            size = terms.get(degree, max(4 * _BALANCED_SIZE, 4 * size))
        else:
            size *= 2
    if not inputs.distributions:
        everything = all_draws(inputs)
        if everything.size <= max(_FEW_OUTCOMES, 2 * size):
            return everything
    return positive_rule(inputs, degree) if degree else balanced_rule(inputs, size)


def tensor_size(inputs: Inputs, points: float) -> float:
    """Return the size of the marginals' tensor rule. A discrete one may have fewer `points`."""
    return math.prod(
        points if law.atoms is None else min(points, law.atoms[0].size)
        for law in inputs.distributions
    )


def tensor_rule(inputs: Inputs, points: int) -> Rule:
    """Return the rule of all combinations of Gauss points. Joint draws count as one input."""
    points = whole_number(points, "points", 1)
    if inputs.dimension == 0:
        return CERTAIN
    what = f"a tensor rule with {points} points for each of {inputs.dimension} inputs"
    remedy = "Lower `points`, set `level` for a sparse rule instead, or leave both out."
    size = int(tensor_size(inputs, points))
    check_size(size, what, remedy)
    if points > MAX_POINTS:
        raise InputError(f"points must be at most {MAX_POINTS}, not {points}")
    factors, notes = [], []
    exact, degree = size == tensor_size(inputs, math.inf), 2 * points - 1
    for row in inputs.marginal_rows:
        nodes, weights = inputs.distributions[row].gauss(points)
        factors.append((nodes, weights))
        if nodes.size < points:
            notes.append(
                f"{inputs.names[row]} takes only {nodes.size} distinct values, so it has that "
                f"many points instead of {points}."
            )
    description = f"tensor rule, {points} point{'s' if points > 1 else ''} per input"
    if inputs.correlated:
        joint = positive_rule(inputs.only_draws(), degree)
        check_size(size * joint.size, what, remedy)
        factors.append((joint.nodes, joint.weights))
        exact, degree = exact and joint.exact, joint.degree
        notes += joint.notes
        description = (
            f"{description}, times a {joint.description}" if size > 1 else joint.description
        )
    nodes, weights = product(factors)
    order = np.argsort(inputs.marginal_rows + sorted(inputs.draw_rows))
    return Rule(nodes[order], weights, description, tuple(notes), exact, degree)
