"""Expressions of states and inputs, restated as expressions of chaos coefficients.

An expression is first multiplied out into terms. A term with at most two states is projected by
a table of products of polynomials, worked out once; any other term by quadrature at run time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy import sparse

from epiplan.engine import System, column
from epiplan.engine.numeric import call
from epiplan.simulation.galerkin.basis import Projection
from epiplan.uncertainty import Basis

# What a subexpression reads, besides constants.
_CLOCK = 1
_INPUT = 2
_STATE = 4
_MOST_TERMS = 64
_FEW_NODES = 40
_ROUNDING = 1e-12

# A sum of products: the factors that differ by sample, as hashes, and the factor that does not.
_Terms = dict[tuple[int, ...], ca.SX]


class GalerkinProjection:
    """Projects expressions. `spend` is told the arithmetic of each step, and may refuse it."""

    def __init__(self, system: System, basis: Basis, spend: Callable[[int], None]) -> None:
        self.system, self.basis, self._spend = system, basis, spend
        degree, dimension = basis.degree, basis.inputs.dimension
        self._exact = Projection.of(basis, 3 * degree + (4 if dimension <= 3 else 1))
        # Where the nodes stay few, enough of them to project a cubic exactly.
        affordable = (n for n in range(2 * degree + 1, degree, -1) if n**dimension <= _FEW_NODES)
        self.quadrature = Projection.of(basis, 2 * next(affordable, degree + 1) - 1)

        symbols = system.states.elements()
        smooth = len(symbols) - system.peaks.numel()
        self.coefficients = [ca.SX.sym(name, basis.size) for name in system.names[:smooth]]
        # A running maximum has no equation to project, so each node keeps its own.
        self.peaks = [ca.SX.sym(name, self.quadrature.rule.size) for name in system.names[smooth:]]
        self._own = {s.element_hash(): c for s, c in zip(symbols, self.coefficients, strict=False)}
        polynomials = _matrix(self.quadrature.polynomials.T)
        nodal = [polynomials @ own for own in self.coefficients] + self.peaks
        self.held = [ca.SX.sym("held", self.quadrature.rule.size) for _ in system.held.elements()]
        self._nodal = ca.densify(ca.horzcat(*nodal, *self.held).T)

        kinds = [(system.states, _STATE), (system.inputs, _INPUT)]
        kinds += [(system.controls, _CLOCK), (system.clock, _CLOCK)]
        self._reads = {s.element_hash(): kind for part, kind in kinds for s in part.elements()}
        self._nodes: dict[int, ca.SX] = {}
        # Sorting by hash would give another order of arithmetic in each run.
        self._order: dict[int, int] = {}
        self._terms: dict[int, _Terms] = {}
        self._projected: dict[tuple[int, ...], ca.SX] = {}

    def project(self, expressions: ca.SX) -> ca.SX:
        """Return the coefficients of each expression in turn."""
        results = []
        for expression in expressions.elements():
            for node in self._unseen(expression):
                self._terms[node.element_hash()] = self._multiplied_out(node)
            total = ca.SX(self.basis.size, 1)
            for factors, shared in self._terms[expression.element_hash()].items():
                if factors not in self._projected:
                    self._projected[factors] = self._project_product(factors)
                total += shared * self._projected[factors]
            results.append(total)
        return column(results)

    def at_nodes(self, expression: ca.SX) -> ca.SX:
        """Return a scalar expression at each node of the quadrature."""
        system, nodes = self.system, self.quadrature.rule.nodes
        self._spend(nodes.shape[1] * ca.n_nodes(expression))
        shared = column([system.controls, system.clock, system.pace, system.constants])
        function = ca.Function("node", [system.point, system.inputs, shared], [expression])
        return function.map(nodes.shape[1])(self._nodal, ca.DM(nodes), shared).T

    def _unseen(self, root: ca.SX) -> Iterator[ca.SX]:
        """Yield operands before their results, with no recursion, as sums can be long."""
        pending = [root]
        while pending:
            node = pending[-1]
            waiting = [x for x in _operands(node) if x.element_hash() not in self._terms]
            if waiting:
                pending += waiting
            elif pending.pop().element_hash() not in self._terms:
                yield node

    def _multiplied_out(self, node: ca.SX) -> _Terms:
        key, operands = node.element_hash(), [x.element_hash() for x in _operands(node)]
        self._nodes[key], self._order[key] = node, len(self._order)
        reads = self._reads.setdefault(key, 0)
        for operand in operands:
            reads = self._reads[key] = reads | self._reads[operand]
        if reads in (0, _CLOCK):
            return {(): node}
        whole: _Terms = {(key,): ca.SX(1)}
        if reads == _INPUT or not operands:
            return whole
        a, b = self._terms[operands[0]], self._terms[operands[-1]]
        match node.op():
            case ca.OP_ADD | ca.OP_TWICE:
                return _sum(a, b, 1)
            case ca.OP_SUB:
                return _sum(a, b, -1)
            case ca.OP_NEG:
                return _sum({}, a, -1)
            case ca.OP_MUL | ca.OP_SQ:
                return self._product(a, b) or whole
            case ca.OP_DIV if not self._reads[operands[1]] & _STATE:
                inverse = 1 / node.dep(1)
                for part in self._unseen(inverse):
                    self._terms[part.element_hash()] = self._multiplied_out(part)
                return self._product(a, self._terms[inverse.element_hash()]) or whole
        return whole

    def _product(self, a: _Terms, b: _Terms) -> _Terms | None:
        """Return the product multiplied out, or None where that would not pay."""
        scaling = set(a) == {()} or set(b) == {()}
        if not scaling and len(a) * len(b) > _MOST_TERMS:
            return None
        product: _Terms = {}
        for left, x in a.items():
            for right, y in b.items():
                factors = tuple(sorted(left + right, key=self._order.__getitem__))
                if not (scaling or self._is_tabulated(factors)):
                    return None
                product[factors] = product.get(factors, 0) + x * y
        return product

    def _is_tabulated(self, factors: tuple[int, ...]) -> bool:
        others = [key for key in factors if self._reads[key] != _INPUT]
        return len(others) <= 2 and all(key in self._own for key in others)

    def _project_product(self, factors: tuple[int, ...]) -> ca.SX:
        if not self._is_tabulated(factors):
            (key,) = factors
            self._spend(4 * self.quadrature.operator.size)
            return _matrix(self.quadrature.operator.T) @ self.at_nodes(self._nodes[key])
        exact, size = self._exact, self.basis.size
        weighted = exact.operator.T.copy()
        for key in factors:
            if key not in self._own:
                weighted *= self._sampled(self._nodes[key])
        states = [self._own[key] for key in factors if key in self._own]
        if not states:
            table, products = weighted.sum(axis=1, keepdims=True), ca.SX(1)
        elif len(states) == 1:
            table, products = weighted @ exact.polynomials.T, states[0]
        else:
            i, j = np.triu_indices(size)
            pairs = [
                weighted @ (exact.polynomials[k:] * exact.polynomials[k]).T for k in range(size)
            ]
            table, (x, y) = np.hstack(pairs) * np.where(i == j, 0.5, 1), states
            products = x[i.tolist()] * y[j.tolist()] + x[j.tolist()] * y[i.tolist()]
        matrix = _matrix(table)
        self._spend(2 * matrix.nnz() + 3 * products.numel())
        return matrix @ products

    def _sampled(self, expression: ca.SX) -> np.ndarray:
        system, nodes = self.system, self._exact.rule.nodes
        function = ca.Function("input", [system.inputs, system.constants], [expression])
        mapped = function.map(nodes.shape[1], [False, True], [False])
        return call(mapped, nodes.T, system.constant_values)[0]


def _operands(node: ca.SX) -> list[ca.SX]:
    return [node.dep(k) for k in range(node.n_dep())]


def _sum(a: _Terms, b: _Terms, sign: int) -> _Terms:
    return a | {factors: a.get(factors, 0) + sign * shared for factors, shared in b.items()}


def _matrix(table: np.ndarray) -> ca.DM:
    """Return the table as a sparse matrix, since orthogonality makes most entries zero."""
    kept = sparse.csc_array(np.where(np.abs(table) <= _ROUNDING * np.abs(table).max(), 0, table))
    pattern = ca.Sparsity(*table.shape, kept.indptr.tolist(), kept.indices.tolist())
    return ca.DM(pattern, kept.data.tolist()) if kept.nnz else ca.DM(*table.shape)
