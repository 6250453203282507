"""Sparse symbolic algebra that the kernels unroll."""

from __future__ import annotations

import casadi as ca
import numpy as np

from epiplan.engine.codegen.reroll import SMALLEST_MATRIX
from epiplan.engine.ode.system import column


def solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Solve a linear system by Gaussian elimination without pivoting.

    The matrix is I - hJ. For a compartmental model it is dominant by columns, and elsewhere the
    error control shrinks h until it is.
    """
    size = matrix.size1()
    rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[i][j] = entry
    values = list(ca.densify(right).elements())
    inverses = []
    for k in range(size):
        inverses.append(1 / rows[k].pop(k))
        for i in range(k + 1, size):
            if k in rows[i]:
                factor = rows[i].pop(k) * inverses[k]
                values[i] = values[i] - factor * values[k]
                for j, entry in rows[k].items():
                    rows[i][j] = rows[i].get(j, 0) - factor * entry
    for k in reversed(range(size)):
        for j, entry in rows[k].items():
            values[k] = values[k] - entry * values[j]
        values[k] = values[k] * inverses[k]
    return column(values)


def jacobian_product(function: ca.SX, variables: ca.SX, direction: ca.SX) -> ca.SX:
    """Return the Jacobian times a direction, by the matrix unless that is too large.

    A sum over groups that every group reads makes the matrix dense, but not the function, and
    a product with a matrix of contacts is a loop only while it keeps that form.
    """
    pattern = ca.jacobian_sparsity(function, variables)
    long_rows = (np.bincount(np.array(pattern.row(), int)) >= SMALLEST_MATRIX).sum()
    if long_rows >= SMALLEST_MATRIX or pattern.nnz() > ca.n_nodes(function):
        return ca.jtimes(function, variables, direction)
    return ca.mtimes(ca.jacobian(function, variables), direction)


def half_hessian_product(
    function: ca.SX, variables: ca.SX, direction: ca.SX
) -> tuple[list[int], ca.SX]:
    """Return the few rows of a K for which the Hessian is K + K', and K times a vector.

    Each product of two variables needs a row for only one of them: S alone covers S * (a I + b A).
    Entries that join two of those rows are shared between them.
    """
    gradient = ca.gradient(function, variables)
    pending = np.array(ca.DM(ca.jacobian_sparsity(gradient, variables), 1).full(), bool)
    pending |= pending.T
    cover, shares = [], np.ones(variables.numel())
    while pending.any():
        squares = pending.diagonal()
        chosen = int(squares.argmax() if squares.any() else pending.sum(axis=1).argmax())
        cover.append(chosen)
        pending[chosen] = pending[:, chosen] = False
    if not cover:
        return cover, ca.SX(0, 1)
    shares[cover] = 0.5
    return cover, jacobian_product(gradient[cover], variables, ca.DM(shares) * direction)
