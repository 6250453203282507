"""Polynomial chaos writes outputs as sums of orthonormal polynomials of the inputs.

    Y ~ sum_a c_a p_a(X),    c_a = E[Y p_a(X)],    E[Y] = c_0,    Var(Y) = sum_{a > 0} c_a^2.

`project` takes the expectations with a cubature rule, and `regress` fits c by least squares. See
Xiu, "Numerical methods for stochastic computations: a spectral method approach".

The coefficients give Sobol indices (Sudret, "Global sensitivity analysis using polynomial chaos
expansions"):

    first-order_i = Var(E[Y | X_i]) / Var(Y) = (sum of c_a^2 over terms in X_i alone) / Var(Y)
    total_i = E[Var(Y | all but X_i)] / Var(Y) = (sum of c_a^2 over terms with X_i) / Var(Y)
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, read_only
from epiplan.uncertainty.basis import Basis, count_terms
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import affordable_terms
from epiplan.uncertainty.rule import Rule

# If the Gram matrix has an eigenvalue below this, some polynomial is all but 0 at every node.
_LEAST_EIGENVALUE = 1e-3
_HIGHEST_DEGREE = 8  # the default degree is capped, since a higher one costs more terms
# With fewer effective draws to each term, chance patterns among them would pass for effects.
_DRAWS_PER_TERM = 5
_EXACT = 1e-12  # a Gram matrix this near the identity differs from it only by rounding
_SINGULAR = 1e-10  # a singular value under this share of the largest leaves a term undetermined
# Integrators keep a conserved total to about this, so a smaller spread has no cause to find.
NIL_SPREAD = 1e-10
_NIL_INDEX = 1e-14  # a smaller index is rounding, and is shown as 0
InputSets = Mapping[str, Sequence[str | int]] | Sequence[Sequence[str | int]]


@dataclass(frozen=True, eq=False)
class Expansion:
    """An Expansion writes outputs in a basis. Its `coefficients` are shaped (..., basis.size)."""

    basis: Basis
    coefficients: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", read_only(self.coefficients))

    @property
    def mean(self) -> Array:
        """Return each output's mean."""
        return self.coefficients[..., 0]

    @property
    def variance(self) -> Array:
        """Return each output's variance."""
        return (self.coefficients[..., 1:] ** 2).sum(axis=-1)

    def evaluate(self, nodes: Array) -> Array:
        """Return the outputs at nodes shaped (inputs, n). The result is shaped (..., n)."""
        return self.coefficients @ self.basis.evaluate(nodes)


def project(basis: Basis, rule: Rule, values: ArrayLike) -> Expansion:
    """Return the expansion by projection of values at the rule's nodes, shaped (..., rule.size).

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
    """Return the highest degree, up to 8, that `project` gets soundly and quickly from a rule."""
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
    # A rule often resolves more than it integrates exactly, given two nodes for each term.
    room = min(rule.size / 2, affordable_terms(inputs))
    while degree < most and count_terms(inputs, degree) < count_terms(inputs, degree + 1) <= room:
        if not resolves(degree + 1):
            break
        degree += 1
    return degree


def regress(
    basis: Basis, nodes: Array, values: ArrayLike, weights: ArrayLike | None = None
) -> Expansion:
    """Return the least-squares expansion of values shaped (..., n). Weights count by their size."""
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
    """Return the expansion whose coefficients are `values @ operator`."""
    outputs = np.asarray(values, dtype=float)
    flat = outputs.reshape(-1, outputs.shape[-1])
    # With a typical value taken out, a constant has no other terms, not even from rounding.
    typical = flat[:, np.abs(operator[:, 0]).argmax()]
    coefficients = (flat - typical[:, None]) @ operator
    coefficients[:, 0] += typical
    return Expansion(basis, coefficients.reshape(*outputs.shape[:-1], basis.size))


def sobol_indices(
    expansion: Expansion, groups: InputSets | None = None, scale: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """Return the first-order and the total indices, each shaped (..., inputs or groups).

    A group lists inputs, by name or row, that count as one. For a part of the joint draws the
    first-order index is Var(E[Y | X]) / Var(Y) and the total is NaN: see `sobol_notes`. Both are
    NaN where the spread is nil beside the mean, or beside `scale` if that is larger.
    """
    basis, inputs = expansion.basis, expansion.basis.inputs
    members = _members(inputs, groups)
    variance = expansion.variance
    varies = np.sqrt(variance) > NIL_SPREAD * np.maximum(np.abs(expansion.mean), scale)
    squares = expansion.coefficients[..., 1:] ** 2
    involved = (basis.indices[1:] > 0).astype(float)
    touched = involved @ members.T > 0
    alone = touched & (involved @ ~members.T == 0)
    first, total = squares @ alone, squares @ touched
    for column, member in enumerate(members):
        drawn = member[len(inputs.distributions) :]
        if drawn.any() and not drawn.all():
            first[..., column] = _explained_variance(expansion, member)
            total[..., column] = np.nan
    divisor = np.where(varies, variance, np.nan)[..., None]
    first, total = np.minimum(first / divisor, 1), np.minimum(total / divisor, 1)
    return np.where(first < _NIL_INDEX, 0.0, first), np.where(total < _NIL_INDEX, 0.0, total)


def sobol_notes(inputs: Inputs) -> tuple[str, ...]:
    """Return the note that explains the indices of joint draws, if there are several columns."""
    if len(inputs.joint) < 2:
        return ()
    return (
        f"{', '.join(inputs.draw_names)} are drawn jointly. Their first-order Sobol index is "
        "Var(E[Y|X])/Var(Y), which includes what each tells about the others, so the indices can "
        "sum to more than 1. No total index is given for them, as it would assume independence.",
    )


def _members(inputs: Inputs, groups: InputSets | None) -> np.ndarray:
    """Return a mask of the inputs in each group, shaped (groups, inputs)."""
    if groups is None:
        return np.eye(inputs.dimension, dtype=bool)
    lists = list(groups.values() if isinstance(groups, Mapping) else groups)
    members = np.zeros((len(lists), inputs.dimension), dtype=bool)
    for member, group in zip(members, lists, strict=True):
        member[[inputs.names.index(i) if isinstance(i, str) else i for i in group]] = True
    return members


def _explained_variance(expansion: Expansion, member: np.ndarray) -> Array:
    """Return Var(E[Y | X]) for the inputs X that `member` marks, by projecting on them."""
    basis, inputs = expansion.basis, expansion.basis.inputs
    count = len(inputs.distributions)
    chosen = inputs.only_draws([name for name, x in zip(inputs.names, member, strict=True) if x])
    own = Basis(chosen, basis.degree).evaluate(chosen.joint)
    overlap = (basis.draw_factors() * inputs.draw_weights) @ own.T
    overlap[0] = 0  # the constant term is the mean, and adds no variance
    # Terms with different degrees in the marginals are orthogonal, so their variances add up.
    patterns, pattern_of = np.unique(basis.indices[:, :count], axis=0, return_inverse=True)
    explained = np.zeros(expansion.mean.shape)
    for k, pattern in enumerate(patterns):
        if not pattern[~member[:count]].any():
            terms = pattern_of.ravel() == k
            explained += ((expansion.coefficients[..., terms] @ overlap[terms]) ** 2).sum(axis=-1)
    return explained
