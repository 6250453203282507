"""This module turns SBML's mathematics into expressions. A condition becomes one worth 1 or 0."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import libsbml

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.sbml import algebra as al
from epiplan.sbml.algebra import ONE, SPAN, ZERO, Unsupported

_TWO = al.number(2)
_CONSTANTS = {
    libsbml.AST_NAME_TIME: al.TIME,
    libsbml.AST_CONSTANT_PI: al.name("pi"),
    libsbml.AST_CONSTANT_E: al.call("exp", ONE),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: al.number(6.02214179e23),  # SBML fixes this value
}
_RELATIONS = {
    libsbml.AST_RELATIONAL_LT: "<",
    libsbml.AST_RELATIONAL_LEQ: "<=",
    libsbml.AST_RELATIONAL_GT: ">",
    libsbml.AST_RELATIONAL_GEQ: ">=",
    libsbml.AST_RELATIONAL_EQ: "==",
}


def _extreme(function: str, first: Node, *rest: Node) -> Node:
    """Return a call of min or max, which SBML also allows of one value."""
    return al.call(function, first, *rest) if rest else first


def _hyperbolic(sign: str, x: Node) -> Node:
    """Return cosh(x) for the sign "+", and sinh(x) for "-"."""
    exponentials = al.call("exp", x), al.call("exp", al.negative(x))
    return al.divide(ex.Chain(SPAN, exponentials, (sign,)), _TWO)


def _piecewise(*parts: Node) -> Node:
    """Return a sum for the parts (value, condition, value, condition, ..., value otherwise)."""
    if len(parts) < 2:
        return parts[0] if parts else ZERO
    value, condition, *rest = parts
    pieces = (condition, value), (al.subtract(ONE, condition), _piecewise(*rest))
    return al.add(al.multiply([holds, _finite_unless(holds, piece)]) for holds, piece in pieces)


def _finite_unless(holds: Node, node: Node) -> Node:
    """Return `node` where the condition holds, and a finite value elsewhere: 0 * NaN is not 0.

    Elsewhere each root, logarithm, power and division is of 1, and each exponential of 0.
    """

    def masked(x: Node, otherwise: Node = ONE) -> Node:
        if isinstance(x, ex.Number):
            return x
        return al.add([al.multiply([holds, x]), al.multiply([al.subtract(ONE, holds), otherwise])])

    if not isinstance(node, ex.Call | ex.Chain | ex.Power | ex.Negation):
        return node
    operands = [_finite_unless(holds, x) for x in node.operands]
    match node:
        case ex.Call(function="sqrt" | "log"):
            operands[0] = masked(operands[0])
        case ex.Call(function="exp"):
            operands[0] = masked(operands[0], ZERO)
        case ex.Power(operands=(_, exponent)):
            if not (isinstance(exponent, ex.Number) and exponent.value.is_integer()):
                operands[0] = masked(operands[0])
        case ex.Chain():
            signed = zip(("*", *node.operators), operands, strict=True)
            operands = [masked(x) if sign == "/" else x for sign, x in signed]
    return replace(node, operands=tuple(operands))


_FUNCTIONS: dict[int, Callable[..., Node]] = {
    libsbml.AST_PLUS: lambda *terms: al.add(terms),
    libsbml.AST_MINUS: lambda a, b=None: al.negative(a) if b is None else al.subtract(a, b),
    libsbml.AST_TIMES: lambda *factors: al.multiply(factors),
    libsbml.AST_DIVIDE: al.divide,
    libsbml.AST_POWER: al.power,
    libsbml.AST_FUNCTION_POWER: al.power,
    libsbml.AST_FUNCTION_ROOT: lambda n, x: (
        al.call("sqrt", x) if n == _TWO else al.power(x, al.divide(ONE, n))
    ),
    libsbml.AST_FUNCTION_LOG: lambda base, x: al.divide(al.call("log", x), al.call("log", base)),
    libsbml.AST_FUNCTION_LN: partial(al.call, "log"),
    libsbml.AST_FUNCTION_EXP: partial(al.call, "exp"),
    libsbml.AST_FUNCTION_ABS: partial(al.call, "abs"),
    libsbml.AST_FUNCTION_SIN: partial(al.call, "sin"),
    libsbml.AST_FUNCTION_COS: partial(al.call, "cos"),
    libsbml.AST_FUNCTION_TANH: partial(al.call, "tanh"),
    libsbml.AST_FUNCTION_TAN: lambda x: al.divide(al.call("sin", x), al.call("cos", x)),
    libsbml.AST_FUNCTION_SINH: partial(_hyperbolic, "-"),
    libsbml.AST_FUNCTION_COSH: partial(_hyperbolic, "+"),
    libsbml.AST_FUNCTION_MIN: partial(_extreme, "min"),
    libsbml.AST_FUNCTION_MAX: partial(_extreme, "max"),
    libsbml.AST_FUNCTION_PIECEWISE: _piecewise,
    libsbml.AST_LOGICAL_AND: lambda *conditions: al.multiply(conditions),
    libsbml.AST_LOGICAL_OR: partial(_extreme, "max"),
    libsbml.AST_LOGICAL_NOT: lambda condition: al.subtract(ONE, condition),
    libsbml.AST_RELATIONAL_NEQ: lambda a, b: al.subtract(ONE, ex.Comparison(SPAN, (a, b), ("==",))),
}


@dataclass(frozen=True)
class Vocabulary:
    """A Vocabulary holds the identifiers and functions that a formula can refer to."""

    meaning: Callable[[str], Node]  # this gives the expression for an identifier
    functions: Mapping[str, Any]  # these are the model's function definitions
    rate_of: Callable[[Node], Node]  # this gives a variable's derivative by time


def translate(math: Any, scope: Vocabulary) -> Node:
    """Return libsbml's tree as an expression, with function definitions written out."""
    if math is None:
        raise Unsupported("it has no formula")
    kind = math.getType()
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if math.isNumber():
        # The product of a mantissa and a power of ten is off in its last digit.
        return al.number(float(f"{math.getValue():.15g}"))
    if kind == libsbml.AST_NAME:
        return scope.meaning(math.getName())
    children = (math.getChild(at) for at in range(math.getNumChildren()))
    operands = [translate(child, scope) for child in children]
    if kind == libsbml.AST_FUNCTION:
        return _apply(math.getName(), operands, scope)
    if kind == libsbml.AST_FUNCTION_RATE_OF and len(operands) == 1:
        return scope.rate_of(operands[0])
    if kind in _RELATIONS:
        sign = (_RELATIONS[kind],)
        return al.multiply(ex.Comparison(SPAN, pair, sign) for pair in pairwise(operands))
    if kind not in _FUNCTIONS:
        called = "delay" if kind == libsbml.AST_FUNCTION_DELAY else math.getName()
        raise Unsupported(f"epiplan has no function {called}()")
    try:
        return _FUNCTIONS[kind](*operands)
    except TypeError:
        raise Unsupported(
            f"{math.getName() or math.getCharacter()} has the wrong number of arguments"
        ) from None


def _apply(function: str, operands: list[Node], scope: Vocabulary) -> Node:
    """Return the body of one of the model's functions, with the operands put in."""
    definition = scope.functions.get(function)
    if definition is None or definition.getNumArguments() != len(operands):
        raise Unsupported(f"no function {function} of {len(operands)} argument(s) is defined")
    # Level 2 has no rateOf. Tools declare it, and the like, as a function with a note and no value.
    body = definition.getBody()
    is_stub = body is not None and body.isNaN()
    is_rate = "wiki/Derivative" in definition.getAnnotationString()
    if len(operands) == 1 and (is_rate or (is_stub and function == "rateOf")):
        return scope.rate_of(operands[0])
    if is_stub:
        raise Unsupported(f"the function {function} has no formula: its body is NaN")
    arguments = {definition.getArgument(at).getName(): x for at, x in enumerate(operands)}

    def meaning(identifier: str) -> Node:
        if identifier not in arguments:
            raise Unsupported(f"the function {function} uses {identifier}, not an argument of it")
        return arguments[identifier]

    return translate(body, replace(scope, meaning=meaning))
