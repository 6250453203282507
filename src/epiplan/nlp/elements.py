"""This module assembles a sparse NLP from many copies of a few small element functions.

f and each row of g are sums of elements that read a few unknowns each, so derivatives are taken of
the elements alone and added up (partial separability: Nocedal and Wright, *Numerical Optimization*,
section 7.4).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import casadi as ca
import numpy as np

from epiplan.engine.numeric import call

Pattern = tuple[np.ndarray, np.ndarray]


class Summand(Protocol):
    """A Summand has terms that are added into the NLP's values, of which the first is f."""

    rows: np.ndarray
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # This has each symmetric pair once.

    def values(self, point: np.ndarray, /) -> np.ndarray:
        """Return the terms, one for each of `rows`."""

    def jacobian(self, point: np.ndarray, /) -> np.ndarray:
        """Return the terms' first derivatives, in the order of `jacobian_pattern`."""

    def hessian(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray:
        """Return the second derivatives of the weighted terms, as in `hessian_pattern`."""


class Repeated:
    """This evaluates `results(unknowns, data)` for each row of `places`, `values` and `rows`.

    A place of -1 is no unknown and reads as zero; a row of -1 is dropped.
    """

    def __init__(
        self,
        symbols: tuple[ca.SX, ca.SX, ca.SX],
        places: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        unknowns, data, results = symbols
        self._places, self._data, self._rows = places, np.ascontiguousarray(values), rows
        self.rows = rows.ravel()
        weights = ca.SX.sym("weight", results.numel())
        jacobian = ca.jacobian(results, unknowns)
        hessian = ca.triu(ca.hessian(ca.dot(weights, results), unknowns)[0])
        self._values, self._jacobian, self._hessian = (
            ca.Function("element", [unknowns, data, *extra], [result]).map(len(places))
            for result, extra in ((ca.densify(results), []), (jacobian, []), (hessian, [weights]))
        )
        i, j = jacobian.sparsity().get_triplet()
        self.jacobian_pattern = rows[:, i].ravel(), places[:, j].ravel()
        i, j = hessian.sparsity().get_triplet()
        self.hessian_pattern = places[:, i].ravel(), places[:, j].ravel()

    def _read(self, point: np.ndarray) -> np.ndarray:
        return np.append(point, 0)[self._places]

    def values(self, point: np.ndarray) -> np.ndarray:
        return call(self._values, self._read(point), self._data)[0]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return call(self._jacobian, self._read(point), self._data)[0]

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return call(
            self._hessian, self._read(point), self._data, np.append(weights, 0)[self._rows]
        )[0]


class _SparseSum:
    """This sparse matrix adds up the entries in one position, and drops those outside it."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        flat, self._place = np.unique((columns * shape[0] + rows)[self._kept], return_inverse=True)
        starts = np.searchsorted(flat, np.arange(shape[1] + 1) * shape[0])
        self.pattern = ca.Sparsity(*shape, starts.tolist(), (flat % max(shape[0], 1)).tolist())

    def __call__(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._place, entries[self._kept], self.pattern.nnz())


class Assembled:
    """This sparse NLP is the sum of some elements. It implements `SparseNlp`."""

    def __init__(
        self,
        elements: Sequence[Summand],
        lower: np.ndarray,
        upper: np.ndarray,
        equality: np.ndarray,
    ) -> None:
        self._elements, self.lower, self.upper, self.equality = elements, lower, upper, equality
        size = lower.size
        self._rows = np.concatenate([element.rows for element in elements])
        rows, columns = np.hstack([element.jacobian_pattern for element in elements]).astype(int)
        self._of_cost = np.flatnonzero((rows == 0) & (columns >= 0))
        self._cost_columns = columns[self._of_cost]
        self._jacobian = _SparseSum(rows - 1, columns, (equality.size, size))
        pairs = np.hstack([element.hessian_pattern for element in elements]).astype(int)
        self._hessian = _SparseSum(pairs.min(axis=0), pairs.max(axis=0), (size, size))
        self.jacobian_pattern, self.hessian_pattern = self._jacobian.pattern, self._hessian.pattern
        self._known: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _entries(self, kind: str, point: np.ndarray) -> np.ndarray:
        if kind not in self._known or not np.array_equal(self._known[kind][0], point):
            with np.errstate(all="ignore"):
                parts = [getattr(element, kind)(point) for element in self._elements]
            self._known[kind] = point, np.concatenate(parts)
        return self._known[kind][1]

    def values(self, point: np.ndarray) -> np.ndarray:
        terms = self._entries("values", point)
        return np.bincount(self._rows + 1, terms, self.equality.size + 2)[1:]

    def gradient(self, point: np.ndarray) -> np.ndarray:
        entries = self._entries("jacobian", point)[self._of_cost]
        return np.bincount(self._cost_columns, entries, point.size)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self._jacobian(self._entries("jacobian", point))

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._hessian(
                np.concatenate([e.hessian(point, weights) for e in self._elements])
            )
