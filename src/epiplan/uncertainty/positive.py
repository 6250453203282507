"""This module thins a large exact rule, or the joint draws, to a small one with positive weights.

For m polynomials p and weights w >= 0 on any number of nodes x, Carathéodory's theorem gives
weights v >= 0 on at most m of those nodes with

    sum_i v_i p(x_i) = sum_i w_i p(x_i).

Non-negative least squares finds them. Many nodes are thinned in groups, as in Litterer and Lyons,
"High order recombination and an application to cubature on Wiener space".
"""

from __future__ import annotations

import math

import numpy as np

from epiplan.uncertainty.arrays import Array, whole_number
from epiplan.uncertainty.basis import Basis, count_terms
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.rule import CERTAIN, Rule, product

# One column of draws could afford any degree, so this caps it, at that of 11 Gauss points.
MAX_DEGREE = 21
_MOST_MOMENTS = 750  # matching m moments takes m^3 operations, and this many take about a second
_MOST_OPERATIONS = 1.2e9  # over n draws it takes m^2 n more, and this many take about a second
_GROUPS_PER_MOMENT = 4  # so each pass of recombination keeps at most a quarter of the nodes
_NIL_WEIGHT = 1e-14  # a smaller weight is rounding, and its node is not worth a simulation


def affordable_terms(inputs: Inputs) -> int:
    """Return how many moments can be matched in a second or two."""
    return min(_MOST_MOMENTS, int(math.sqrt(_MOST_OPERATIONS / max(inputs.draw_count, 1))))


def all_draws(inputs: Inputs) -> Rule:
    """Return the rule of every distinct draw, for inputs that have only draws."""
    rows = inputs.draw_rows
    nodes, position = np.unique(inputs.joint[rows], axis=1, return_inverse=True)
    weights = np.bincount(position.ravel(), inputs.draw_weights).astype(float)
    description = f"rule of all {weights.size:,} distinct draws"
    return Rule(nodes[np.argsort(rows)], weights, description, exact=True, degree=MAX_DEGREE)


def positive_rule(inputs: Inputs, degree: int) -> Rule:
    """Return a rule of positive weights that is exact up to a total degree.

    It has at most one node for each polynomial. The nodes combine the marginals' Gauss points with
    whole rows of the draws, so they are possible values and keep the correlation. A degree that
    would be slow is lowered, with a note.
    """
    asked = whole_number(degree, "the degree", 1)
    if inputs.dimension == 0:
        return CERTAIN
    degree = min(asked, MAX_DEGREE)
    nodes, weights = inputs.mean[:, None], np.ones(1)
    if inputs.correlated:
        draws = all_draws(inputs.only_draws())
        if not inputs.distributions and draws.size <= count_terms(inputs, degree):
            return draws
        nodes, weights = np.repeat(nodes, draws.size, axis=1), draws.weights
        nodes[len(inputs.distributions) :] = draws.nodes
    while degree > 1 and count_terms(inputs, degree) > affordable_terms(inputs):
        degree -= 1
    basis, waiting = Basis(inputs, degree), list(inputs.marginal_rows)
    # The marginals are taken in one at a time, so the full tensor product is never built.
    while True:
        terms = ~basis.indices[:, waiting].any(axis=1)
        if weights.size > terms.sum():
            weights = _recombine(basis.evaluate(nodes)[terms], weights)
            nodes, weights = nodes[:, weights > 0], weights[weights > 0]
        if not waiting:
            break
        row = waiting.pop(0)
        points = inputs.distributions[row].gauss(degree // 2 + 1)
        stacked, weights = product([(nodes, weights), points])
        nodes = stacked[:-1]
        nodes[row] = stacked[-1]
    note = f"Matching all moments up to degree {asked} would be slow; the rule matches {degree}."
    notes = (note,) if degree < asked else ()
    description = f"positive rule of degree {degree}"
    return Rule(nodes, weights / weights.sum(), description, notes, degree=degree)


def _recombine(features: Array, weights: Array) -> Array:
    """Return weights >= 0 that keep `features @ weights`, and are 0 at all but a few points.

    `features` is shaped (polynomials, points), and at most one point is kept for each polynomial.
    """
    from scipy.optimize import nnls

    weights, alive = weights.copy(), np.flatnonzero(weights)
    while True:
        groups = min(alive.size, _GROUPS_PER_MOMENT * len(features))
        starts = np.arange(groups) * alive.size // groups
        sums = np.add.reduceat(features[:, alive] * weights[alive], starts, axis=1)
        norms = np.linalg.norm(sums, axis=0)
        factors = nnls(sums / norms, sums.sum(axis=1), maxiter=50 * groups)[0] / norms
        factors[factors * norms < _NIL_WEIGHT] = 0
        weights[alive] *= np.repeat(factors, np.diff(starts, append=alive.size))
        if groups == alive.size:
            return weights
        alive = np.flatnonzero(weights)
