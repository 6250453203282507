"""Polynomial chaos: outputs as sums of orthonormal polynomials of the inputs.

    Y ~ sum_a c_a p_a(X),    c_a = E[Y p_a(X)],    E[Y] = c_0,    Var(Y) = sum_{a > 0} c_a^2.

`project` takes the expectations with a cubature rule, and `regress` fits c by least squares. See
Xiu, "Numerical methods for stochastic computations: a spectral method approach".
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, read_only
from epiplan.uncertainty.basis import Basis
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import affordable_terms, count_terms
from epiplan.uncertainty.rule import Rule

# Below this, some polynomial is all but invisible at the nodes.
_LEAST_EIGENVALUE = 1e-3
_HIGHEST_DEGREE = 8
# With fewer effective draws to each term, chance patterns among them would pass for effects.
_DRAWS_PER_TERM = 5
_EXACT = 1e-12  # a Gram matrix this near the identity differs from it only by rounding
_SINGULAR = 1e-10  # of the largest singular value: a smaller one leaves a term undetermined


@dataclass(frozen=True, eq=False)
class Expansion:
    """`coefficients` is shaped (..., basis.size), with any number of outputs in front."""

    basis: Basis
    coefficients: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", read_only(self.coefficients))

    @property
    def mean(self) -> Array:
        return self.coefficients[..., 0]

    @property
    def variance(self) -> Array:
        return (self.coefficients[..., 1:] ** 2).sum(axis=-1)

    def evaluate(self, nodes: Array) -> Array:
        """The outputs at the nodes, shaped (..., n)."""
        return self.coefficients @ self.basis.evaluate(nodes)


def project(basis: Basis, rule: Rule, values: ArrayLike) -> Expansion:
    """Coefficients by projection, from values at the rule's nodes shaped (..., rule.size).

    Where the rule is not exact for products of the terms, plain integrals would confuse the
    terms with each other, so the projection is taken in the rule's own inner product.
    """
    polynomials = basis.evaluate(rule.nodes)
    weighted = polynomials * rule.weights
    gram = weighted @ polynomials.T
    if np.abs(gram - np.eye(basis.size)).max() < _EXACT:
        return _expand(basis, weighted.T, values)
    if np.linalg.eigvalsh(gram)[0] < _LEAST_EIGENVALUE:
        lower = min(expansion_degree(basis.inputs, rule), basis.degree - 1)
        raise InputError(
            f"the {rule.description} is too coarse for an expansion of degree {basis.degree}. "
            f"Lower `degree` to {lower}, or raise `points` or `level`"
        )
    return _expand(basis, np.linalg.solve(gram, weighted).astype(float).T, values)


def expansion_degree(inputs: Inputs, rule: Rule) -> int:
    """The highest degree, up to 8, that `project` can get from this rule quickly and soundly."""
    most = _HIGHEST_DEGREE
    while most > 1 and (
        count_terms(inputs, most) > 2 * affordable_terms(inputs)
        or 0 < inputs.effective_draws < _DRAWS_PER_TERM * math.comb(len(inputs.joint) + most, most)
    ):
        most -= 1

    def resolves(degree: int) -> bool:
        polynomials = Basis(inputs, degree).evaluate(rule.nodes)
        gram = (polynomials * rule.weights) @ polynomials.T
        return bool(np.linalg.eigvalsh(gram)[0] >= _LEAST_EIGENVALUE)

    degree = most if rule.exact else min(rule.degree // 2, most)
    # A rule for draws matches only the polynomials that they tell apart, not all their products.
    while inputs.correlated and degree > 0 and not resolves(degree):
        degree -= 1
    room = min(rule.size / 2, affordable_terms(inputs))
    while degree < most and count_terms(inputs, degree) < count_terms(inputs, degree + 1) <= room:
        if not resolves(degree + 1):
            break
        degree += 1
    return degree


def regress(
    basis: Basis, nodes: Array, values: ArrayLike, weights: ArrayLike | None = None
) -> Expansion:
    """Coefficients by least squares, from values shaped (..., n). Weights count by their size."""
    design = basis.evaluate(nodes)
    root = np.ones(design.shape[1]) if weights is None else np.sqrt(np.abs(np.asarray(weights)))
    left, singular, right = np.linalg.svd((design * root).T, full_matrices=False)
    if singular.size < basis.size or singular[-1] < _SINGULAR * singular[0]:
        raise InputError(
            f"{design.shape[1]} nodes cannot determine the {basis.size} terms of an expansion of "
            f"degree {basis.degree}. Lower `degree`, or use more nodes"
        )
    return _expand(basis, (root[:, None] * left / singular) @ right, values)


def _expand(basis: Basis, operator: Array, values: ArrayLike) -> Expansion:
    outputs = np.asarray(values, dtype=float)
    flat = outputs.reshape(-1, outputs.shape[-1])
    # With a typical value taken out, a constant has no other terms, not even from rounding.
    typical = flat[:, np.abs(operator[:, 0]).argmax()]
    coefficients = (flat - typical[:, None]) @ operator
    coefficients[:, 0] += typical
    return Expansion(basis, coefficients.reshape(*outputs.shape[:-1], basis.size))
