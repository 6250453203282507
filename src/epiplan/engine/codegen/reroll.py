"""Find the products of a matrix and a vector in unrolled expressions, so that they can be loops.

An expression such as (b * C + v * D) @ x, or its derivative, reaches us as long sums of scalars.
Each is multiplied out and regrouped as

    sum_i = sum over parts of  r_i * sum_j M_ij z_j,

where M_ij is a shared number in memory, r_i is the product of the factors that recur along the sum,
and z_j is the product of the others. Parts with the same z are the rows of one matrix. The code is
then as long as the vectors, not as the matrix.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import chain

import casadi as ca

from epiplan.engine.codegen.graph import Graph

# A matrix with fewer rows or columns than this runs as fast unrolled.
SMALLEST_MATRIX = 10
# A term is not multiplied out into more products than this, nor further down than this, since the
# search grows exponentially. What it misses stays unrolled, which is only slower.
_MOST_PRODUCTS = 8
_DEEPEST = 8
_SUMS = (ca.OP_ADD, ca.OP_SUB)

# Factors are nodes to multiply. Among them ~node is the node's reciprocal, and MINUS is -1.
Factors = tuple[int, ...]
MINUS = 1 << 62


@dataclass(eq=False)
class Matrix:
    """A Matrix holds the rows M_ij that multiply one vector z."""

    columns: tuple[Factors, ...]  # z
    rows: list[list[int]] = field(default_factory=list)  # the nodes of M


@dataclass(frozen=True)
class Part:
    """A Part stands for r_i times one row of a matrix times that matrix's vector."""

    scale: Factors  # r
    matrix: Matrix
    row: int


@dataclass(frozen=True)
class Sum:
    """A Sum stands for one long sum, regrouped into products with matrices."""

    parts: list[Part]
    rest: list[Factors]  # the products that fit no matrix

    @property
    def operands(self) -> set[int]:
        """Return the nodes that must be computed before this sum."""
        products = [*self.rest, *(part.scale for part in self.parts)]
        products += [z for part in self.parts for z in part.matrix.columns]
        return {max(f, ~f) for f in chain.from_iterable(products) if f != MINUS}


def find_products(graph: Graph, entries: Container[int]) -> dict[int, Sum]:
    """Return the sums that hold a row of a matrix of `entries`, by their nodes."""
    if len(graph.operations) < 2 * SMALLEST_MATRIX**2:
        return {}
    finder = _Finder(graph, entries)
    split = {node: finder.split(terms) for node, terms in finder.long_sums.items()}
    heights = Counter(tuple(row) for rows, _ in split.values() for row in rows.values())
    matrices = {z: Matrix(z) for z, n in heights.items() if min(n, len(z)) >= SMALLEST_MATRIX}
    found = {}
    for node, (rows, rest) in split.items():
        parts = []
        for (scale, _), row in rows.items():
            if matrix := matrices.get(tuple(row)):
                parts.append(Part(scale, matrix, len(matrix.rows)))
                matrix.rows.append(list(row.values()))
            else:
                rest += [(*scale, entry, *z) for z, entry in row.items()]
        if parts:
            found[node] = Sum(parts, rest)
    return found


# This maps r, with a count that tells its repeats apart, to a row. A row maps z_j to M_ij.
_Rows = dict[tuple[Factors, int], dict[Factors, int]]


class _Finder:
    def __init__(self, graph: Graph, entries: Container[int]) -> None:
        self.graph, self.entries, self.uses = graph, entries, graph.uses()
        self.long_sums: dict[int, list[tuple[int, bool]]] = {}
        absorbed: set[int] = set()
        for node in reversed(range(len(graph.operations))):
            if graph.operations[node] in _SUMS and node not in absorbed:
                terms = self._terms(node, absorbed)
                if len(terms) >= SMALLEST_MATRIX:
                    self.long_sums[node] = terms

    def _terms(self, root: int, absorbed: set[int]) -> list[tuple[int, bool]]:
        """Return each term, and whether it is subtracted. A shared partial sum stays whole."""
        terms, pending = [], [(root, False)]
        while pending:
            node, minus = pending.pop()
            operation = self.graph.operations[node]
            if operation in _SUMS and (node == root or self.uses[node] == 1):
                absorbed.add(node)
                a, b = self.graph.operands[node]
                pending += [(b, minus ^ (operation == ca.OP_SUB)), (a, minus)]
            else:
                terms.append((node, minus))
        return terms

    def _products(self, node: int, depth: int = _DEEPEST) -> list[Factors]:
        """Return the node multiplied out, down to the values that many others share."""
        operation, operands = self.graph.operations[node], self.graph.operands[node]
        whole: list[Factors] = [(node,)]
        if not (operands and depth) or self.uses[node] >= SMALLEST_MATRIX or node in self.long_sums:
            return whole
        left = self._products(operands[0], depth - 1)
        if operation in (ca.OP_MUL, ca.OP_SQ):
            right = self._products(operands[-1], depth - 1)
            found = [a + b for a in left for b in right]
        elif operation in _SUMS:
            sign = (MINUS,) if operation == ca.OP_SUB else ()
            found = left + [b + sign for b in self._products(operands[1], depth - 1)]
        elif operation == ca.OP_DIV:
            found = [(*a, ~operands[1]) for a in left]
        elif operation == ca.OP_NEG:
            found = [(*a, MINUS) for a in left]
        else:
            return whole
        return found if len(found) <= _MOST_PRODUCTS else whole

    def split(self, terms: list[tuple[int, bool]]) -> tuple[_Rows, list[Factors]]:
        """Return the rows of matrices among a sum's terms, and the products that are left."""
        products = [
            (*p, MINUS) if minus else p for node, minus in terms for p in self._products(node)
        ]
        counts = Counter(chain.from_iterable(products))
        recurring = {factor for factor, count in counts.items() if count >= SMALLEST_MATRIX}
        rows: _Rows = {}
        rest = []
        for product in products:
            others, scale = list(product), tuple(sorted(recurring.intersection(product)))
            for factor in scale:
                others.remove(factor)
            numbers = [factor for factor in others if factor in self.entries]
            if not numbers:
                rest.append(product)
                continue
            entry = min(numbers, key=self.uses.__getitem__)
            others.remove(entry)
            z, repeat = tuple(sorted(others)), 0
            while z in rows.setdefault((scale, repeat), {}):
                repeat += 1
            rows[scale, repeat][z] = entry
        return {key: dict(sorted(row.items())) for key, row in rows.items()}, rest
