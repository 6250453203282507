"""A cubature rule, and the limit on its size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, read_only

MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Rule:
    """The mean of f is about `f(nodes) @ weights`; `nodes` is shaped (inputs, size).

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


def product(factors: Sequence[tuple[Sequence[int], Array, Array]]) -> tuple[Array, Array]:
    """Return every combination of independent rules, each given as (its rows, nodes, weights)."""
    weights = np.ones(1)
    for _, _, factor_weights in factors:
        weights = np.outer(weights, factor_weights).ravel()
    nodes = np.empty((sum(len(rows) for rows, _, _ in factors), weights.size))
    stride = weights.size
    for rows, values, factor_weights in factors:
        stride //= factor_weights.size
        position = np.arange(weights.size) // stride % factor_weights.size
        nodes[list(rows)] = np.atleast_2d(values)[:, position]
    return nodes, weights
