"""Call CasADi functions on numpy arrays without converting through its matrix type."""

from __future__ import annotations

import casadi as ca
import numpy as np


def call(function: ca.Function, *arguments: np.ndarray) -> list[np.ndarray]:
    """Arguments and results are each matrix's non-zeros, column by column."""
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
