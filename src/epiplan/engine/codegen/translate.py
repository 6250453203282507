"""CasADi expressions as LLVM instructions."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import reduce

import casadi as ca

from epiplan.engine.codegen.builder import LANES, VECTOR, Builder, Operand, literal
from epiplan.engine.codegen.elementary import choose, exp, log
from epiplan.engine.codegen.graph import Graph
from epiplan.engine.codegen.product import times_vector
from epiplan.engine.codegen.reroll import MINUS, Factors, Matrix, Sum, find_products

_ZERO = literal(0.0)
_ONE = literal(1.0)
_SHARED_DIVISOR = 4  # so many divisions by one value, as derivatives make, share its reciprocal
_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul"}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_INTRINSICS = {
    ca.OP_EXP: "exp",
    ca.OP_LOG: "log",
    ca.OP_SQRT: "sqrt",
    ca.OP_SIN: "sin",
    ca.OP_COS: "cos",
    ca.OP_TANH: "tanh",
    ca.OP_FABS: "fabs",
    ca.OP_POW: "pow",
    ca.OP_CONSTPOW: "pow",
    ca.OP_FLOOR: "floor",
    ca.OP_CEIL: "ceil",
    ca.OP_COPYSIGN: "copysign",
}


def emit(
    code: Builder,
    bindings: Sequence[tuple[ca.SX, Sequence[Operand]]],
    results: Sequence[ca.SX],
    into: str | None = None,
) -> list[list[Operand]]:
    """Return the values of `results`, with each vector of symbols bound to values.

    Each element of the first is stored `into` memory as soon as it is known, to free its register.
    """
    graph = Graph.of([symbols for symbols, _ in bindings], results)
    values = {node: bindings[which][1][place] for node, (which, place) in graph.inputs.items()}
    values |= {node: literal(number) for node, number in graph.literals.items()}
    values[MINUS] = literal(-1.0)
    sums = find_products(graph, _matrix_entries(values))
    products: dict[Matrix, list[Operand]] = {}
    places = defaultdict[int, list[int]](list)
    for place, node in enumerate(graph.outputs[0]):
        places[node].append(place)
    needed = _needed(graph, sums)
    divisors = {n: graph.operands[n][1] for n in needed if graph.operations[n] == ca.OP_DIV}
    divisions = Counter(divisors.values())
    for node in needed:
        if node in sums:
            values[node] = _add_up(code, sums[node], values, products)
        elif node in divisors and divisions[divisors[node]] >= _SHARED_DIVISOR:
            reciprocal = code.binary("fdiv", _ONE, values[divisors[node]])
            values[node] = code.binary("fmul", values[graph.operands[node][0]], reciprocal)
        elif node not in values:
            operands = [values[operand] for operand in graph.operands[node]]
            values[node] = _operate(code, graph.operations[node], operands)
        if into:
            for place in places[node]:
                code.write(values[node], into, place)
    return [[values[node] for node in nodes] for nodes in graph.outputs]


def _matrix_entries(values: dict[int, Operand]) -> set[int]:
    """Return the numbers that all lanes share, in the array that holds the most of them."""
    arrays = {n: v.name for n, v in values.items() if v.offset is not None and not v.vector}
    largest = [name for name, _ in Counter(arrays.values()).most_common(1)]
    return {node for node, name in arrays.items() if name in largest}


def _needed(graph: Graph, sums: dict[int, Sum]) -> list[int]:
    needed = {node for nodes in graph.outputs for node in nodes}
    for node in reversed(range(len(graph.operations))):
        if node in needed:
            needed.update(sums[node].operands if node in sums else graph.operands[node])
    return sorted(needed)


def _add_up(
    code: Builder, whole: Sum, values: dict[int, Operand], products: dict[Matrix, list[Operand]]
) -> Operand:
    def multiplied(factors: Factors, *more: Operand) -> Operand:
        found = [values[f] if f >= 0 else code.binary("fdiv", _ONE, values[~f]) for f in factors]
        # What changes least comes first, so that its product leaves the loops.
        ordered = sorted([*found, *more], key=lambda value: value.depth) or [_ONE]
        return reduce(lambda a, b: code.binary("fmul", a, b), ordered)

    terms = [multiplied(factors) for factors in whole.rest]
    for part in whole.parts:
        if (matrix := part.matrix) not in products:
            rows = [[values[node] for node in row] for row in matrix.rows]
            products[matrix] = times_vector(code, rows, [multiplied(z) for z in matrix.columns])
        terms.append(multiplied(part.scale, products[matrix][part.row]))
    return reduce(lambda a, b: code.binary("fadd", a, b), terms)


def _intrinsic(code: Builder, name: str, operands: Sequence[Operand]) -> Operand:
    vector = any(value.vector for value in operands)
    if vector and name in ("exp", "log"):
        return (exp if name == "exp" else log)(code, operands[0])
    kind, suffix = (VECTOR, f"v{LANES}f64") if vector else ("double", "f64")
    function = f"{kind} @llvm.{name}.{suffix}"
    code.declarations.add(f"declare {function}({', '.join([kind] * len(operands))})")
    arguments = ", ".join(f"{kind} {{{index}}}" for index in range(len(operands)))
    return code.apply(f"call {function}({arguments})", on=operands)


def _operate(code: Builder, operation: int, operands: Sequence[Operand]) -> Operand:
    a, b = operands[0], operands[-1]
    if operation in _ARITHMETIC:
        return code.binary(_ARITHMETIC[operation], a, b)
    if operation in _INTRINSICS:
        return _intrinsic(code, _INTRINSICS[operation], operands)
    if operation in _COMPARISONS:
        return choose(code, _COMPARISONS[operation], a, b, _ONE, _ZERO)
    match operation:
        case ca.OP_DIV if b.depth < a.depth:
            # The reciprocal leaves the loop, and a product is ten times cheaper than a division.
            return code.binary("fmul", a, code.binary("fdiv", _ONE, b))
        case ca.OP_DIV:
            return code.binary("fdiv", a, b)
        case ca.OP_INV:
            return code.binary("fdiv", _ONE, a)
        case ca.OP_NEG:
            return code.apply("fneg contract {T} {0}", on=operands)
        case ca.OP_SQ:
            return code.binary("fmul", a, a)
        case ca.OP_TWICE:
            return code.binary("fadd", a, a)
        case ca.OP_FMIN | ca.OP_FMAX:
            # A comparison with NaN fails, which passes on b. Unlike in C, a NaN in a stays too.
            chosen = choose(code, "olt" if operation == ca.OP_FMIN else "ogt", a, b, a, b)
            return choose(code, "uno", a, a, a, chosen)
        case ca.OP_IF_ELSE_ZERO:
            return choose(code, "une", a, _ZERO, b, _ZERO)
        case ca.OP_NOT:
            return choose(code, "oeq", a, _ZERO, _ONE, _ZERO)
        case ca.OP_AND:
            second = choose(code, "une", b, _ZERO, _ONE, _ZERO)
            return choose(code, "une", a, _ZERO, second, _ZERO)
        case ca.OP_OR:
            second = choose(code, "une", b, _ZERO, _ONE, _ZERO)
            return choose(code, "une", a, _ZERO, _ONE, second)
        case ca.OP_SIGN:
            negative = choose(code, "olt", a, _ZERO, literal(-1.0), _ZERO)
            return choose(code, "ogt", a, _ZERO, _ONE, negative)
        case ca.OP_LOG1P:
            return _intrinsic(code, "log", [code.binary("fadd", _ONE, a)])
        case ca.OP_EXPM1:
            return code.binary("fsub", _intrinsic(code, "exp", operands), _ONE)
        case ca.OP_ASSIGN:
            return a
    raise NotImplementedError(f"CasADi operation {operation} has no translation")
