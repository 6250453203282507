"""This module holds cubature rules, and makes Gauss rules from three-term recurrences.

A recurrence is a pair of arrays (a, b) with b[0] = 1. The orthonormal polynomials satisfy
sqrt(b[k+1]) p[k+1](z) = (z - a[k]) p[k](z) - sqrt(b[k]) p[k-1](z).
See Gautschi, "Orthogonal polynomials: computation and approximation".
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, read_only

MAX_NODES = 200_000  # each is a simulated epidemic, so this caps the time and memory of a run
Recurrence = tuple[Array, Array]
_BREAKDOWN = 1e-22  # a squared norm this small is rounding: the points allow no higher degree


@dataclass(frozen=True, eq=False)
class Rule:
    """A cubature Rule estimates the mean of a function f as `f(nodes) @ weights`.

    `nodes` is shaped (inputs, size), and `notes` say where the rule differs from what was asked.
    `degree` is the total degree of the polynomials that it integrates exactly, so `project` suits
    a basis of half that. `exact` means that the nodes are all the possible values.
    """

    nodes: Array
    weights: Array
    description: str
    notes: tuple[str, ...] = ()
    exact: bool = False
    degree: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", read_only(self.nodes))
        object.__setattr__(self, "weights", read_only(self.weights))

    @property
    def size(self) -> int:
        """Return the number of nodes."""
        return self.weights.size


CERTAIN = Rule(np.empty((0, 1)), np.ones(1), "one node, as nothing is uncertain", exact=True)


def check_size(size: int, what: str, remedy: str) -> None:
    """Refuse a rule of too many nodes, naming `what` needs them and the `remedy`."""
    if size > MAX_NODES:
        count = f"{size:,}" if size < 10**15 else f"about 1e{len(str(size)) - 1}"
        raise InputError(f"{what} needs {count} nodes, and the limit is {MAX_NODES:,}. {remedy}")


def product(factors: Iterable[tuple[np.ndarray, Array]]) -> tuple[Array, Array]:
    """Return the nodes and weights of every combination of independent rules.

    Each factor gives its nodes and its weights. The result has the factors' rows, in their order.
    """
    nodes, weights = np.empty((0, 1)), np.ones(1)
    for own_nodes, own_weights in factors:
        earlier = nodes.repeat(own_weights.size, axis=1)
        nodes = np.vstack([earlier, np.tile(own_nodes, weights.size)])
        weights = np.outer(weights, own_weights).ravel()
    return nodes, weights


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
