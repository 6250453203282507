"""Between chaos coefficients and values at quadrature nodes: the two halves of a Galerkin step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.uncertainty import Basis, Inputs, Rule, smolyak_rule, tensor_rule

_MOST_TENSOR_INPUTS = 4
_DEFAULT_TERMS = 10
# The Gram matrix of an exact rule is the identity. An eigenvalue below this loses a polynomial.
_SINGULAR = 1e-3


def default_degree(inputs: Inputs) -> int:
    """Return the default degree, which is 4 for one input, 3 for two, and 2 for more."""
    fitting = (p for p in (4, 3) if math.comb(inputs.dimension + p, p) <= _DEFAULT_TERMS)
    return next(fitting, 2)


@dataclass(frozen=True, eq=False)
class Projection:
    """The Galerkin rate of `x' = f(x, inputs)` is `coefficients(f(values(c), rule.nodes))`."""

    basis: Basis
    rule: Rule
    polynomials: np.ndarray  # (terms, nodes)
    operator: np.ndarray  # (nodes, terms)

    @classmethod
    def of(cls, basis: Basis, exactness: int = 0) -> Projection:
        """Return one whose rule is exact to degree `exactness`, and for products of two terms."""
        inputs, points = basis.inputs, max(exactness // 2, basis.degree) + 1
        if inputs.correlated or inputs.dimension <= _MOST_TENSOR_INPUTS:
            rule = tensor_rule(inputs, points)
        else:
            rule = smolyak_rule(inputs, points - 1)
        polynomials = basis.evaluate(rule.nodes)
        weighted = polynomials * rule.weights
        gram = weighted @ polynomials.T
        if np.linalg.eigvalsh(gram)[0] < _SINGULAR:
            raise InputError(
                f"solver.degree: the {rule.description} cannot tell apart the polynomials of "
                f"degree {basis.degree}. Lower the degree."
            )
        # The rule's own inner product keeps `coefficients` the inverse of `values`.
        return cls(basis, rule, polynomials, np.linalg.solve(gram, weighted).T)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients, shaped (..., terms), into values, shaped (..., nodes)."""
        return coefficients @ self.polynomials

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Turn values at the nodes into coefficients, of which the first is the mean."""
        return values @ self.operator
