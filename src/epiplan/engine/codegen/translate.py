"""Translate CasADi expressions into LLVM instructions.

Two rewritings shorten the code. CasADi states `if_else(a < b, x, y)` in five operations on zeros
and ones, which become one comparison and one selection. The factors of a product are grouped by
the loop in which they change, so in `beta * S * I / N` the factor `beta / N` leaves the time loop.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import partial, reduce

import casadi as ca

from epiplan.engine.codegen.builder import ONE, ZERO, Builder, Operand, literal
from epiplan.engine.codegen.elementary import exp, log
from epiplan.engine.codegen.graph import Graph
from epiplan.engine.codegen.product import times_vector
from epiplan.engine.codegen.reroll import MINUS, Factors, Matrix, Sum, find_products

# A binding gives a value to each of a vector of symbols.
Binding = tuple[ca.SX, Sequence[Operand]]

# A division takes about four times as long as a product. So many by one value, as derivatives
# make, share its reciprocal.
_SHARED_DIVISOR = 4
_PRODUCTS = (ca.OP_MUL, ca.OP_DIV)
# LLVM has these functions under the same names as CasADi.
_NAMES = ("exp", "log", "sqrt", "sin", "cos", "tanh", "fabs", "pow", "floor", "ceil", "copysign")
_INTRINSICS = {getattr(ca, f"OP_{x.upper()}"): x for x in _NAMES} | {ca.OP_CONSTPOW: "pow"}


def emit(
    code: Builder, bindings: Sequence[Binding], results: Sequence[ca.SX], into: str | None = None
) -> list[list[Operand]]:
    """Write the code for some vectors of results, and return their values.

    Each element of the first is stored `into` memory as soon as it is known, to free its register.
    """
    graph = Graph.of([symbols for symbols, _ in bindings], results)
    values = {node: bindings[which][1][place] for node, (which, place) in graph.inputs.items()}
    values |= {node: literal(number) for node, number in graph.literals.items()}
    values[MINUS] = literal(-1.0)
    sums = find_products(graph, _matrix_entries(values))
    matrix_products: dict[Matrix, list[Operand]] = {}
    places = defaultdict[int, list[int]](list)
    for place, node in enumerate(graph.outputs[0] if into else ()):
        places[node].append(place)
    readers = _readers(graph, sums)
    divisions = Counter(graph.operands[n][1] for n in readers if graph.operations[n] == ca.OP_DIV)
    unfinished: dict[int, list[Operand]] = {}  # the factors of products that only a product reads

    def factors(node: int) -> list[Operand]:
        return unfinished[node] if node in unfinished else [values[node]]

    for node in sorted(readers):
        operation, operands = graph.operations[node], graph.operands[node]
        if node in sums:
            values[node] = _add_up(code, sums[node], values, matrix_products)
        elif operation in _PRODUCTS:
            left, right = factors(operands[0]), factors(operands[1])
            if operation == ca.OP_DIV:
                left, right = _divided(code, left, _product(code, right), divisions[operands[1]])
            if len(readers[node]) == 1 and readers[node][0] in _PRODUCTS:
                unfinished[node] = _grouped(code, left + right)
            else:
                values[node] = _product(code, left + right)
        elif node not in values:
            values[node] = _operate(code, operation, [values[operand] for operand in operands])
        for place in places.get(node, ()):
            code.write(values[node], str(into), place)
    return [[values[node] for node in nodes] for nodes in graph.outputs]


def _matrix_entries(values: dict[int, Operand]) -> set[int]:
    """Return the numbers that all lanes share, in the array that holds the most of them."""
    arrays = {n: v.name for n, v in values.items() if v.offset is not None and not v.vector}
    largest = [name for name, _ in Counter(arrays.values()).most_common(1)]
    return {node for node, name in arrays.items() if name in largest}


def _readers(graph: Graph, sums: dict[int, Sum]) -> dict[int, list[int | str]]:
    """Return the nodes that the results need, each with the operations that read it."""
    readers = defaultdict[int, list[int | str]](list)
    for nodes in graph.outputs:
        for node in nodes:
            readers[node].append(ca.OP_OUTPUT)
    for node in reversed(range(len(graph.operations))):
        if node in readers:
            for operand in sums[node].operands if node in sums else graph.operands[node]:
                readers[operand].append(graph.operations[node])
    return readers


def _grouped(code: Builder, factors: Iterable[Operand]) -> list[Operand]:
    """Multiply the factors that change in the same loop. Return the results, outermost first."""
    groups: dict[int, Operand] = {}
    for factor in factors:
        other = groups.get(factor.depth)
        groups[factor.depth] = code.binary("fmul", other, factor) if other else factor
    return [groups[depth] for depth in sorted(groups)]


def _product(code: Builder, factors: Iterable[Operand]) -> Operand:
    return reduce(partial(code.binary, "fmul"), _grouped(code, factors) or [ONE])


def _divided(
    code: Builder, factors: list[Operand], divisor: Operand, divisions: int
) -> tuple[list[Operand], list[Operand]]:
    """Return a quotient as two lists of factors. A reciprocal is used if it will be used again."""
    if divisor.depth < factors[-1].depth or divisions >= _SHARED_DIVISOR:
        return factors, [code.binary("fdiv", ONE, divisor)]
    return [code.binary("fdiv", _product(code, factors), divisor)], []


def _add_up(
    code: Builder, whole: Sum, values: dict[int, Operand], products: dict[Matrix, list[Operand]]
) -> Operand:
    """Return a sum that holds rows of matrices. Each matrix's product is kept in `products`."""

    def multiplied(factors: Factors, *more: Operand) -> Operand:
        found = [values[f] if f >= 0 else code.binary("fdiv", ONE, values[~f]) for f in factors]
        return _product(code, [*found, *more])

    terms = [multiplied(factors) for factors in whole.rest]
    for part in whole.parts:
        if (matrix := part.matrix) not in products:
            rows = [[values[node] for node in row] for row in matrix.rows]
            products[matrix] = times_vector(code, rows, [multiplied(z) for z in matrix.columns])
        terms.append(multiplied(part.scale, products[matrix][part.row]))
    return reduce(partial(code.binary, "fadd"), terms)


def _intrinsic(code: Builder, name: str, operands: Sequence[Operand]) -> Operand:
    vector = any(value.vector for value in operands)
    if vector and name in ("exp", "log"):
        return (exp if name == "exp" else log)(code, operands[0])
    kind, suffix = (code.doubles, f"v{code.lanes}f64") if vector else ("double", "f64")
    function = f"{kind} @llvm.{name}.{suffix}"
    code.declarations.add(f"declare {function}({', '.join([kind] * len(operands))})")
    arguments = ", ".join(f"{kind} {{{index}}}" for index in range(len(operands)))
    return code.apply(f"call {function}({arguments})", on=operands)


def _operate(code: Builder, operation: int | str, operands: Sequence[Operand]) -> Operand:
    if isinstance(operation, str):
        return code.choose(operation, *operands)
    if operation in _INTRINSICS:
        return _intrinsic(code, _INTRINSICS[operation], operands)
    a, b = operands[0], operands[-1]
    match operation:
        case ca.OP_ADD | ca.OP_TWICE:
            return code.binary("fadd", a, b)
        case ca.OP_SUB:
            return code.binary("fsub", a, b)
        case ca.OP_SQ:
            return code.binary("fmul", a, a)
        case ca.OP_INV:
            return code.binary("fdiv", ONE, a)
        case ca.OP_NEG:
            return code.apply("fneg contract {T} {0}", on=operands)
        case ca.OP_FMIN | ca.OP_FMAX:
            # A comparison with NaN fails, which passes on b. Unlike in C, a NaN in a stays too.
            chosen = code.choose("olt" if operation == ca.OP_FMIN else "ogt", a, b, a, b)
            return code.choose("uno", a, a, a, chosen)
        case ca.OP_AND:
            return code.choose("une", a, ZERO, code.choose("une", b, ZERO, ONE, ZERO), ZERO)
        case ca.OP_OR:
            return code.choose("une", a, ZERO, ONE, code.choose("une", b, ZERO, ONE, ZERO))
        case ca.OP_SIGN:
            return code.choose("ogt", a, ZERO, ONE, code.choose("olt", a, ZERO, literal(-1), ZERO))
        case ca.OP_LOG1P:
            return _intrinsic(code, "log", [code.binary("fadd", ONE, a)])
        case ca.OP_EXPM1:
            return code.binary("fsub", _intrinsic(code, "exp", operands), ONE)
        case ca.OP_ASSIGN:
            return a
    raise NotImplementedError(f"CasADi operation {operation} has no translation")
