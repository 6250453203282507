"""CasADi expressions as a list of operations, which Python can walk quickly."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import casadi as ca

_ZERO, _ONE = range(2)  # the first nodes of every graph
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}


@dataclass(frozen=True, eq=False)
class Graph:
    """A Graph holds expressions as nodes, numbered so that each comes after its operands.

    An operation is one of CasADi's, or else the name of one of LLVM's comparisons. That makes the
    node a selection, with operands (a, b, the value if a compares so with b, the value if not).
    """

    operations: list[int | str]
    operands: list[Sequence[int]]
    inputs: dict[int, Sequence[int]]  # by node, its vector of symbols and its place there
    literals: dict[int, float]
    outputs: list[list[int]]  # for each result, the node of each element

    @classmethod
    def of(cls, symbols: Sequence[ca.SX], results: Sequence[ca.SX]) -> Graph:
        """Return the graph of the results, as functions of these vectors of symbols."""
        function = ca.Function("f", list(symbols), [ca.densify(ca.vec(r)) for r in results])
        outputs = [[0] * result.numel() for result in results]
        graph = cls([ca.OP_CONST] * 2, [(), ()], {}, {_ZERO: 0.0, _ONE: 1.0}, outputs)
        in_register: dict[int, int] = {}
        for k in range(function.n_instructions()):
            operation, sources = function.instruction_id(k), function.instruction_input(k)
            target, node = function.instruction_output(k), len(graph.operations)
            if operation == ca.OP_OUTPUT:
                graph.outputs[target[0]][target[1]] = in_register[sources[0]]
                continue
            if operation == ca.OP_INPUT:
                graph.inputs[node], sources = sources, ()
            elif operation == ca.OP_CONST:
                graph.literals[node] = function.instruction_constant(k)
            kind, operands = graph._as_selection(operation, [in_register[x] for x in sources])
            graph.operations.append(kind)
            graph.operands.append(operands)
            in_register[target[0]] = node
        return graph

    def _as_selection(self, operation: int, operands: list[int]) -> tuple[int | str, list[int]]:
        """Return a new node's operation and operands, as one selection if they amount to one."""
        if operation in _COMPARISONS:
            return _COMPARISONS[operation], [*operands, _ONE, _ZERO]
        if operation in (ca.OP_NOT, ca.OP_IF_ELSE_ZERO):
            comparison, tested = self.operations[operands[0]], self.operands[operands[0]]
            if not (isinstance(comparison, str) and set(tested[2:]) == {_ZERO, _ONE}):
                comparison, tested = "une", [operands[0], _ZERO, _ONE, _ZERO]
            chosen = [_ZERO, _ONE] if operation == ca.OP_NOT else [operands[1], _ZERO]
            return comparison, [*tested[:2], *(chosen if tested[2] == _ONE else chosen[::-1])]
        if operation == ca.OP_ADD and isinstance(comparison := self.operations[operands[0]], str):
            first, second = (self.operands[operand] for operand in operands)
            if comparison == self.operations[operands[1]] and first[:2] == second[:2]:
                for yes, no in ((first, second), (second, first)):
                    if yes[3] == no[2] == _ZERO:
                        return comparison, [*yes[:3], no[3]]
        return operation, operands

    def uses(self) -> Counter[int]:
        """Return how often each node is an operand or a result."""
        return Counter(chain(*self.operands, *self.outputs))
