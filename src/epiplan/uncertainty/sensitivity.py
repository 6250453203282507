"""Sobol indices from a polynomial chaos expansion with coefficients c.

    first-order_i = Var(E[Y | X_i]) / Var(Y) = (sum of c_a^2 over terms in X_i alone) / Var(Y)
    total_i = E[Var(Y | all but X_i)] / Var(Y) = (sum of c_a^2 over terms with X_i) / Var(Y)

Sudret, "Global sensitivity analysis using polynomial chaos expansions".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.basis import Basis
from epiplan.uncertainty.chaos import Expansion
from epiplan.uncertainty.inputs import Inputs

# Integrators keep a conserved total to about this, so a smaller spread has no cause to find.
NIL_SPREAD = 1e-10
_NIL_INDEX = 1e-14
Groups = Mapping[str, Sequence[str | int]] | Sequence[Sequence[str | int]]


def sobol_indices(
    expansion: Expansion, groups: Groups | None = None, scale: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """First-order and total indices, shaped (..., inputs or groups); NaN where nothing varies.

    A group lists inputs, by name or row, that count as one. For a part of the joint draws the
    first-order index is Var(E[Y | X]) / Var(Y) and the total is NaN: see `sobol_notes`.
    A spread is judged against the mean, or against `scale` if that is larger.
    """
    basis, inputs = expansion.basis, expansion.basis.inputs
    members = _members(inputs, groups)
    variance = expansion.variance
    varies = np.sqrt(variance) > NIL_SPREAD * np.maximum(np.abs(expansion.mean), scale)
    squares = expansion.coefficients[..., 1:] ** 2
    involved = (basis.indices[1:] > 0).astype(float)
    touched = involved @ members.T > 0
    first, total = squares @ (touched & (involved @ ~members.T == 0)), squares @ touched
    for column, member in enumerate(members):
        drawn = member[len(inputs.distributions) :]
        if drawn.any() and not drawn.all():
            first[..., column] = _explained_variance(expansion, member)
            total[..., column] = np.nan
    divisor = np.where(varies, variance, np.nan)[..., None]
    first, total = np.minimum(first / divisor, 1), np.minimum(total / divisor, 1)
    return np.where(first < _NIL_INDEX, 0.0, first), np.where(total < _NIL_INDEX, 0.0, total)


def sobol_notes(inputs: Inputs) -> tuple[str, ...]:
    """What a reader of the indices has to be told."""
    if len(inputs.joint) < 2:
        return ()
    return (
        f"{', '.join(inputs.draw_names)} are drawn jointly. Their first-order Sobol index is "
        "Var(E[Y|X])/Var(Y), which includes what each tells about the others, so the indices can "
        "sum to more than 1. No total index is given for them, as it would assume independence.",
    )


def _members(inputs: Inputs, groups: Groups | None) -> np.ndarray:
    if groups is None:
        return np.eye(inputs.dimension, dtype=bool)
    lists = list(groups.values() if isinstance(groups, Mapping) else groups)
    members = np.zeros((len(lists), inputs.dimension), dtype=bool)
    for member, group in zip(members, lists, strict=True):
        member[[inputs.names.index(i) if isinstance(i, str) else i for i in group]] = True
    return members


def _explained_variance(expansion: Expansion, member: np.ndarray) -> Array:
    """The variance of the expansion's projection on the polynomials of some inputs alone."""
    basis, inputs = expansion.basis, expansion.basis.inputs
    count = len(inputs.distributions)
    chosen = inputs.only_draws([name for name, x in zip(inputs.names, member, strict=True) if x])
    own = Basis(chosen, basis.degree).evaluate(chosen.joint)
    overlap = (basis.draw_factors() * inputs.draw_weights) @ own.T
    overlap[0] = 0  # the mean
    patterns, pattern_of = np.unique(basis.indices[:, :count], axis=0, return_inverse=True)
    explained = np.zeros(expansion.mean.shape)
    for k, pattern in enumerate(patterns):
        if not pattern[~member[:count]].any():
            terms = pattern_of.ravel() == k
            explained += ((expansion.coefficients[..., terms] @ overlap[terms]) ** 2).sum(axis=-1)
    return explained
