"""CasADi expressions as LLVM instructions."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from epiplan.engine.codegen.builder import LANES, VECTOR, Builder, Value, literal

_ZERO, _ONE = literal(0.0), literal(1.0)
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
    code: Builder, bindings: Sequence[tuple[ca.SX, Sequence[Value]]], results: Sequence[ca.SX]
) -> list[list[Value]]:
    """The values of `results`, with each vector of symbols bound to values."""
    function = ca.Function(
        "f", [symbols for symbols, _ in bindings], [ca.densify(ca.vec(r)) for r in results]
    )
    outputs = [[_ZERO] * result.numel() for result in results]
    work: dict[int, Value] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            outputs[target[0]][target[1]] = work[sources[0]]
        elif operation == ca.OP_INPUT:
            work[target[0]] = bindings[sources[0]][1][sources[1]]
        elif operation == ca.OP_CONST:
            work[target[0]] = literal(function.instruction_constant(k))
        else:
            work[target[0]] = _operate(code, operation, [work[source] for source in sources])
    return outputs


def _choose(code: Builder, comparison: str, a: Value, b: Value, yes: Value, no: Value) -> Value:
    return code.apply(
        f"fcmp {comparison} {{T}} {{0}}, {{1}}",
        "select {B} {4}, {T} {2}, {T} {3}",
        on=(a, b, yes, no),
    )


def _intrinsic(code: Builder, name: str, operands: Sequence[Value]) -> Value:
    vector = any(value.vector for value in operands)
    kind, suffix = (VECTOR, f"v{LANES}f64") if vector else ("double", "f64")
    function = f"{kind} @llvm.{name}.{suffix}"
    code.declarations.add(f"declare {function}({', '.join([kind] * len(operands))})")
    arguments = ", ".join(f"{kind} {{{index}}}" for index in range(len(operands)))
    return code.apply(f"call {function}({arguments})", on=operands)


def _operate(code: Builder, operation: int, operands: Sequence[Value]) -> Value:
    a, b = operands[0], operands[-1]
    if operation in _ARITHMETIC:
        return code.binary(_ARITHMETIC[operation], a, b)
    if operation in _INTRINSICS:
        return _intrinsic(code, _INTRINSICS[operation], operands)
    if operation in _COMPARISONS:
        return _choose(code, _COMPARISONS[operation], a, b, _ONE, _ZERO)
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
            chosen = _choose(code, "olt" if operation == ca.OP_FMIN else "ogt", a, b, a, b)
            return _choose(code, "uno", a, a, a, chosen)
        case ca.OP_IF_ELSE_ZERO:
            return _choose(code, "une", a, _ZERO, b, _ZERO)
        case ca.OP_NOT:
            return _choose(code, "oeq", a, _ZERO, _ONE, _ZERO)
        case ca.OP_AND:
            second = _choose(code, "une", b, _ZERO, _ONE, _ZERO)
            return _choose(code, "une", a, _ZERO, second, _ZERO)
        case ca.OP_OR:
            second = _choose(code, "une", b, _ZERO, _ONE, _ZERO)
            return _choose(code, "une", a, _ZERO, _ONE, second)
        case ca.OP_SIGN:
            negative = _choose(code, "olt", a, _ZERO, literal(-1.0), _ZERO)
            return _choose(code, "ogt", a, _ZERO, _ONE, negative)
        case ca.OP_LOG1P:
            return _intrinsic(code, "log", [code.binary("fadd", _ONE, a)])
        case ca.OP_EXPM1:
            return code.binary("fsub", _intrinsic(code, "exp", operands), _ONE)
        case ca.OP_ASSIGN:
            return a
    raise NotImplementedError(f"CasADi operation {operation} has no translation")
