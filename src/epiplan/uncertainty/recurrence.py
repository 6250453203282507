"""Three-term recurrences: the one link from a distribution to its polynomials and Gauss rules.

A recurrence is a pair of arrays (a, b) with b[0] = 1. The orthonormal polynomials satisfy
sqrt(b[k+1]) p[k+1](z) = (z - a[k]) p[k](z) - sqrt(b[k]) p[k-1](z).
See Gautschi, "Orthogonal polynomials: computation and approximation".
"""

from __future__ import annotations

import numpy as np

from epiplan.uncertainty.arrays import Array

Recurrence = tuple[Array, Array]
_BREAKDOWN = 1e-22  # a squared norm this small is rounding: the points allow no higher degree


def hermite(n: int) -> Recurrence:
    """Return n terms of the standard normal distribution's recurrence."""
    return np.zeros(n), np.maximum(np.arange(n, dtype=float), 1.0)


def lanczos(points: Array, weights: Array, n: int) -> Recurrence:
    """Return the recurrence of weighted, standardised points: n terms, or as many as they allow."""
    n = min(n, points.size)
    vectors = np.zeros((n, points.size))
    vectors[0] = np.sqrt(weights / weights.sum())
    a, b = np.zeros(n), np.ones(n)
    for k in range(n):
        following = points * vectors[k]
        a[k] = following @ vectors[k]
        if k + 1 == n:
            break
        for _ in range(2):  # a second pass restores the orthogonality lost to rounding
            following -= (vectors[: k + 1] @ following) @ vectors[: k + 1]
        b[k + 1] = following @ following
        if b[k + 1] < _BREAKDOWN:
            return a[: k + 1], b[: k + 1]
        vectors[k + 1] = following / np.sqrt(b[k + 1])
    return a, b


def gauss_rule(recurrence: Recurrence) -> tuple[Array, Array]:
    """Return the nodes and weights (Golub and Welsch, "Calculation of Gauss quadrature rules")."""
    a, b = recurrence
    nodes, vectors = np.linalg.eigh(np.diag(a) + np.diag(np.sqrt(b[1:]), -1))
    weights = vectors[0] ** 2
    return nodes, weights / weights.sum()


def polynomials(recurrence: Recurrence, points: Array) -> Array:
    """Return the orthonormal polynomials at the points, shaped (degrees, points)."""
    a, root = recurrence[0], np.sqrt(recurrence[1])
    rows = np.ones((a.size, points.size))
    for k in range(a.size - 1):
        previous = root[k] * rows[k - 1] if k else 0.0
        rows[k + 1] = ((points - a[k]) * rows[k] - previous) / root[k + 1]
    return rows
