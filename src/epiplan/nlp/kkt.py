"""One Cholesky factorisation gives Newton's step on the perturbed KKT conditions of an NLP.

Stack the rows and the bounds as c(x) = (g, lower - x, x - upper), with Jacobian A, multipliers z,
and a slack s > 0 for each inequality. For a barrier parameter mu, the conditions are

    grad f + A' z = 0,    c + s = 0,    s z = mu.

With W the Lagrangian's Hessian and D = diag(z / s), eliminating ds and dz from Newton's equations
leaves (Nocedal and Wright, *Numerical Optimization*, section 19.3)

    (W + A' D A + shift I) dx = -grad f - A' (z + D c + mu / s),
    ds = -c - s - A dx,    dz = D (c + A dx) + mu / s.

An equality has no slack and no mu / s, and a large constant in D. The shift is the least of a
geometric series that makes the matrix positive definite, so that dx descends.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from epiplan.nlp.problem import Nlp

_EQUALITY_WEIGHT = 1e9  # A step leaves |dz| / this in an equality, far below any tolerance.
# The diagonal grows by this share, so that a semidefinite matrix can be factorised.
_ROUNDING = 1e-14
# The shifts begin far below the entries of a scaled Hessian, and end far above them. Each costs a
# factorisation, and one that is too large shortens the step by at most the growth.
_LEAST_SHIFT = 1e-8
_SHIFT_GROWTH = 4
_MOST_SHIFT = 1e30


def constraints(problem: Nlp, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return c(x), from the NLP's values at x."""
    return np.concatenate([values[1:], problem.lower - x, x - problem.upper])


def inequalities(problem: Nlp) -> np.ndarray:
    """Return which of the constraints have slacks."""
    return np.append(~problem.equality, np.ones(2 * problem.lower.size, bool))


def transposed_product(jacobian: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return A' z, from g's Jacobian."""
    rows, size = jacobian.shape
    return z[:rows] @ jacobian + z[-size:] - z[rows:-size]


def factorise(
    hessian: np.ndarray, jacobian: np.ndarray, weights: np.ndarray, last_shift: float
) -> tuple[np.ndarray | None, float]:
    """Return the reduced matrix's Cholesky factor, or None, and its shift. W is overwritten."""
    matrix, rows, shift = hessian.T, len(jacobian), 0.0
    if rows:
        weighed = jacobian * np.sqrt(weights[:rows, None])
        matrix = blas.dsyrk(1.0, weighed.T, 1.0, matrix, lower=True, overwrite_c=True)
    diagonal = matrix.diagonal() * (1 + _ROUNDING) + sum(np.split(weights[rows:], 2))
    is_finite = np.isfinite(matrix).all()
    while is_finite and shift < _MOST_SHIFT:
        np.fill_diagonal(matrix, diagonal + shift)
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=False)
        if not failed:
            return factor, shift
        shift = shift * _SHIFT_GROWTH or max(last_shift / _SHIFT_GROWTH, _LEAST_SHIFT)
    return None, shift


def weights_of(s: np.ndarray, z: np.ndarray, inequality: np.ndarray) -> np.ndarray:
    """Return the diagonal of D."""
    return np.where(inequality, z / s, _EQUALITY_WEIGHT)


@dataclass(frozen=True, eq=False)
class NewtonSystem:
    """This holds the factorised equations at one primal-dual point."""

    gradient: np.ndarray
    jacobian: np.ndarray
    s: np.ndarray
    z: np.ndarray
    inequality: np.ndarray
    weights: np.ndarray
    factor: np.ndarray

    def direction(self, targets: np.ndarray | float, c: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return dx, ds and dz toward s z = targets, for constraints whose values are c."""
        known = self.weights * c + np.where(self.inequality, targets / self.s, 0)
        right = -self.gradient - transposed_product(self.jacobian, self.z + known)
        dx = lapack.dpotrs(self.factor, right, lower=True)[0]
        dc = np.concatenate([self.jacobian @ dx, -dx, dx])
        return dx, np.where(self.inequality, -c - self.s - dc, 0), known + self.weights * dc

    def lengths(self, ds: np.ndarray, dz: np.ndarray, fraction: float) -> tuple[float, float]:
        """Return the longest primal and dual steps that go this fraction of the way to zero."""
        primal, dual = float((-ds / self.s).max()), float((-dz / self.z)[self.inequality].max())
        return fraction / max(primal, fraction), fraction / max(dual, fraction)
