"""Sparse symbolic algebra that the kernels unroll."""

from __future__ import annotations

from collections import Counter

import casadi as ca

from epiplan.engine.system import column


def solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Gaussian elimination without pivoting.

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


def half_hessian(function: ca.SX, variables: ca.SX) -> tuple[list[int], ca.SX]:
    """Few rows of a matrix K such that the Hessian is K + K'.

    Each product of two variables needs a row for only one of them: S alone covers S * (a I + b A).
    """
    hessian = ca.triu(ca.hessian(function, variables)[0])
    entries = dict(
        zip(zip(*hessian.sparsity().get_triplet(), strict=True), hessian.nonzeros(), strict=True)
    )
    cover: list[int] = []
    rows = []
    while entries:
        squares = [i for i, j in entries if i == j]
        counts = Counter(index for pair in entries for index in pair)
        chosen = squares[0] if squares else counts.most_common(1)[0][0]
        row = ca.SX(1, variables.numel())
        for i, j in [pair for pair in entries if chosen in pair]:
            entry = entries.pop((i, j))
            row[i + j - chosen] = entry / 2 if i == j else entry
        cover.append(chosen)
        rows.append(row)
    return cover, ca.vertcat(ca.SX(0, variables.numel()), *rows)
