"""Helpers for CasADi: quick calls on numpy arrays, and sparse algebra that stays small."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from epiplan.engine.codegen.reroll import SMALLEST_MATRIX
from epiplan.model.symbols import column

# So many rows are differentiated together. CasADi sweeps the graph of them all for each one, while
# fewer would take more calls.
_ROWS_AT_ONCE = 4
# CasADi's map copies the shared numbers for each sample. Past this many, a plain loop is quicker.
_MOST_SHARED = 2000


def jacobian(expression: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Jacobian in time linear in its non-zeros. CasADi's own is cubic if it is dense."""
    starts = [*range(0, max(expression.numel(), 1), _ROWS_AT_ONCE), expression.numel()]
    return ca.vertcat(*(ca.jacobian(rows, symbols) for rows in ca.vertsplit(expression, starts)))


def for_each(function: ca.Function, count: int) -> Callable[..., list[np.ndarray]]:
    """Return a `call` that takes `count` rows of the first argument, and one of the second."""
    if function.nnz_in(1) <= _MOST_SHARED:
        return partial(call, function.map("each", "serial", count, [1], []))

    def looped(rows: np.ndarray, shared: np.ndarray) -> list[np.ndarray]:
        found = [call(function, row, shared) for row in rows]
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    return looped


def call(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Call a function on arrays, which hold each matrix's non-zeros column by column."""
    buffer, evaluate = function.buffer()
    inputs = [np.ascontiguousarray(argument, float).ravel() for argument in arguments]
    outputs = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
    for index, values in enumerate(inputs):
        if values.size != function.nnz_in(index):
            raise ValueError(f"argument {index} of {function.name()} has the wrong size")
        if values.size:
            buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        if values.size:
            buffer.set_res(index, values.data)
    evaluate()
    return outputs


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
