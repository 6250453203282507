"""Faster ways to call CasADi: on numpy arrays, and for large Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

# Rows differentiated together. CasADi sweeps the graph of them all for each one.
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
