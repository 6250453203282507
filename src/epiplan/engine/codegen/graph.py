"""CasADi expressions as a list of operations, which Python can walk quickly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca


@dataclass(frozen=True, eq=False)
class Graph:
    """Holds expressions as nodes, numbered so that each comes after its operands."""

    operations: list[int]
    operands: list[Sequence[int]]
    inputs: dict[int, Sequence[int]]  # by node, its vector of symbols and its place there
    literals: dict[int, float]
    outputs: list[list[int]]  # for each result, the node of each element

    @classmethod
    def of(cls, symbols: Sequence[ca.SX], results: Sequence[ca.SX]) -> Graph:
        """Return the graph of the results, as functions of these vectors of symbols."""
        function = ca.Function("f", list(symbols), [ca.densify(ca.vec(r)) for r in results])
        graph = cls([], [], {}, {}, [[0] * result.numel() for result in results])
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
            graph.operations.append(operation)
            graph.operands.append([in_register[source] for source in sources])
            in_register[target[0]] = node
        return graph

    def uses(self) -> list[int]:
        """Return how often each node is an operand or a result."""
        counts = [0] * len(self.operations)
        for nodes in (*self.operands, *self.outputs):
            for node in nodes:
                counts[node] += 1
        return counts
