"""Outputs as sums of orthonormal polynomials of the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, read_only
from epiplan.uncertainty.basis import Basis
from epiplan.uncertainty.rule import Rule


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
    """Coefficients as integrals by the rule, from values at its nodes shaped (..., rule.size).

    A rule too coarse for the basis would confuse its terms with each other, and is refused.
    """
    polynomials = basis.evaluate(rule.nodes)
    weighted = polynomials * rule.weights
    if np.abs(weighted @ polynomials.T - np.eye(basis.size)).max() > 1e-6:
        raise InputError(
            f"the {rule.description} is too coarse for an expansion of degree {basis.degree}. "
            f"Lower `degree` to {min(rule.degree // 2, basis.degree - 1)}, or raise `points` or `level`"
        )
    return _expand(basis, weighted.T, values)


def regress(
    basis: Basis, nodes: Array, values: ArrayLike, weights: ArrayLike | None = None
) -> Expansion:
    """Coefficients by least squares, from values shaped (..., n). Weights count by their size."""
    design = basis.evaluate(nodes)
    root = np.ones(design.shape[1]) if weights is None else np.sqrt(np.abs(np.asarray(weights)))
    left, singular, right = np.linalg.svd((design * root).T, full_matrices=False)
    if singular.size < basis.size or singular[-1] < 1e-10 * singular[0]:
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
