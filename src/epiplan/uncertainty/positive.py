"""Rules with positive weights for many inputs, and for joint draws."""

from __future__ import annotations

import numpy as np

from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.basis import Basis
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.rule import Rule, product


def recombine(features: Array, weights: Array) -> Array:
    """Non-negative weights with the same `features @ weights`, on at most one point per row."""
    from scipy.optimize import nnls

    root = np.sqrt(weights)
    return root * nnls(features * root, features @ weights, maxiter=30 * weights.size)[0]


def positive_rule(inputs: Inputs, degree: int) -> Rule:
    """Positive weights, exact up to a total degree, on at most one node per polynomial."""
    nodes, weights = np.empty((0, 1)), np.ones(1)
    marginals, draws = {}, dict(sorted(inputs.draws.items()))

    def thin(nodes: Array, weights: Array) -> tuple[Array, Array]:
        basis = Basis(Inputs(marginals, draws), degree)
        if weights.size > basis.size:
            weights = recombine(basis.evaluate(nodes), weights)
        return nodes[:, weights > 0], weights[weights > 0]

    if draws:
        nodes, counts = np.unique(list(draws.values()), axis=1, return_counts=True)
        nodes, weights = thin(nodes, counts / counts.sum())
    for name, law in sorted(inputs.marginals.items()):
        new = len(marginals)
        marginals[name] = law
        others = [row for row in range(len(nodes) + 1) if row != new]
        nodes, weights = thin(
            *product([(others, nodes, weights), ([new], *law.gauss(degree // 2 + 1))])
        )
    order = np.argsort(inputs.marginal_rows + inputs.draw_rows)
    return Rule(nodes[order], weights, f"positive rule of degree {degree}", degree=degree)
