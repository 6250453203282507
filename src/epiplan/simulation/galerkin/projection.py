"""This module projects values and expressions onto the polynomials of a chaos expansion.

An expression is first multiplied out into terms. A term with at most two states is projected by a
table of products of polynomials, which is worked out once. Any other term is projected by
quadrature at run time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
from scipy import sparse

from epiplan.engine import System, column
from epiplan.errors import InputError
from epiplan.uncertainty import Basis, Rule, smolyak_rule, tensor_rule

# With more inputs than this, a tensor rule has too many nodes, so a sparse rule serves.
_MOST_TENSOR_INPUTS = 4
# The Gram matrix of an exact rule is the identity. An eigenvalue below this loses a polynomial.
_SINGULAR = 1e-3
# These flags say what a subexpression reads, besides constants. The clock includes the controls.
_CLOCK = 1
_INPUT = 2
_STATE = 4
# Both of these bound the size of the code. A product of sums is multiplied out to at most so many
# terms, and the quadrature gets more than the fewest nodes only while it has at most so many.
_MOST_TERMS = 64
_FEW_NODES = 40
_ROUNDING = 1e-12  # An entry of a table under this share of the largest is 0 but for rounding.

# This is a sum of products. Each key has the hashes of the factors that differ by sample, and its
# value is the factor that does not.
_Terms = dict[tuple[int, ...], ca.SX]


@dataclass(frozen=True, eq=False)
class Projection:
    """A Projection converts between chaos coefficients and values at a rule's nodes.

    The Galerkin rate of `x' = f(x, inputs)` is `coefficients(f(values(c), rule.nodes))`.
    """

    basis: Basis
    rule: Rule
    polynomials: np.ndarray  # This is shaped (terms, nodes).
    operator: np.ndarray  # This is shaped (nodes, terms).

    @classmethod
    def of(cls, basis: Basis, exactness: int = 0) -> Projection:
        """Return one whose rule is exact to degree `exactness`, and for products of two terms."""
        inputs, points = basis.inputs, max(exactness // 2, basis.degree) + 1
        if inputs.correlated or inputs.dimension <= _MOST_TENSOR_INPUTS:
            rule = tensor_rule(inputs, points)
        else:
            rule = smolyak_rule(inputs, points - 1)
        polynomials = basis.evaluate(rule.nodes)
        weighted = polynomials * rule.weights
        gram = weighted @ polynomials.T
        if np.linalg.eigvalsh(gram)[0] < _SINGULAR:
            raise InputError(
                f"solver.degree: the {rule.description} cannot tell apart the polynomials of "
                f"degree {basis.degree}. Lower the degree."
            )
        # The rule's own inner product keeps `coefficients` the inverse of `values`.
        return cls(basis, rule, polynomials, np.linalg.solve(gram, weighted).T)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients, shaped (..., terms), into values, shaped (..., nodes)."""
        return coefficients @ self.polynomials

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Turn values at the nodes into coefficients, of which the first is the mean."""
        return values @ self.operator


class Projector:
    """A Projector restates a system's expressions as expressions of the states' coefficients.

    It tells `spend` how many operations each step will add, and that may refuse them.
    """

    def __init__(self, system: System, basis: Basis, spend: Callable[[int], None]) -> None:
        self.system, self.basis, self._spend = system, basis, spend
        degree, dimension = basis.degree, basis.inputs.dimension
        # A table integrates three polynomials times a function of the inputs, which gets the rest.
        self._exact = Projection.of(basis, 3 * degree + (4 if dimension <= 3 else 1))
        # If the nodes stay few, the quadrature has enough of them to project a cubic exactly.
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
        self._projected = cache(self._project_product)

    def project(self, expressions: ca.SX) -> ca.SX:
        """Return the coefficients of each expression in turn, as one column."""
        results = []
        for expression in expressions.elements():
            terms = self._expanded(expression).items()
            zero = ca.SX(self.basis.size, 1)
            results.append(sum((shared * self._projected(key) for key, shared in terms), zero))
        return column(results)

    def at_nodes(self, expression: ca.SX) -> ca.SX:
        """Return a scalar expression at each node of the quadrature."""
        system, nodes = self.system, self.quadrature.rule.nodes
        self._spend(nodes.shape[1] * ca.n_nodes(expression))
        shared = column([system.controls, system.clock, system.pace, system.constants])
        function = ca.Function("node", [system.point, system.inputs, shared], [expression])
        return function.map(nodes.shape[1])(self._nodal, ca.DM(nodes), shared).T

    def _expanded(self, root: ca.SX) -> _Terms:
        """Return an expression's terms. Sums can be long, so this does not recurse."""
        pending = [root]
        while pending:
            node = pending[-1]
            waiting = [x for x in _operands(node) if x.element_hash() not in self._terms]
            if waiting:
                pending += waiting
            elif (key := pending.pop().element_hash()) not in self._terms:
                self._terms[key] = self._multiplied_out(node)
        return self._terms[root.element_hash()]

    def _multiplied_out(self, node: ca.SX) -> _Terms:
        """Return the terms of a node whose operands' terms are known."""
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
                return self._product(a, self._expanded(1 / node.dep(1))) or whole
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
        """Return whether a product has at most two states, and otherwise only inputs."""
        others = [key for key in factors if self._reads[key] != _INPUT]
        return len(others) <= 2 and all(key in self._own for key in others)

    def _project_product(self, factors: tuple[int, ...]) -> ca.SX:
        """Return the coefficients of a product of factors."""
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
        """Return an expression of the inputs at the nodes of the rule behind the tables."""
        system, nodes = self.system, self._exact.rule.nodes
        function = ca.Function("input", [system.inputs, system.constants], [expression])
        return np.asarray(function(nodes, system.constant_values).full()[0])


def _operands(node: ca.SX) -> list[ca.SX]:
    return [node.dep(k) for k in range(node.n_dep())]


def _sum(a: _Terms, b: _Terms, sign: int) -> _Terms:
    return a | {factors: a.get(factors, 0) + sign * shared for factors, shared in b.items()}


def _matrix(table: np.ndarray) -> ca.DM:
    """Return the table as a sparse matrix, since orthogonality makes most entries zero."""
    kept = sparse.csc_array(np.where(np.abs(table) <= _ROUNDING * np.abs(table).max(), 0, table))
    pattern = ca.Sparsity(*table.shape, kept.indptr.tolist(), kept.indices.tolist())
    return ca.DM(pattern, kept.data.tolist()) if kept.nnz else ca.DM(*table.shape)
