"""This module builds expression trees, and keeps them short enough to read."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Node

SPAN = (0, 0)  # these trees come from no text
ZERO, ONE, TIME = ex.Number(SPAN, 0.0), ex.Number(SPAN, 1.0), ex.Name(SPAN, "t")

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq,
    "min": min, "max": max, "abs": abs,
}  # fmt: skip


class Unsupported(Exception):
    """The model has something that a problem file cannot say. Whoever catches this says where."""


def number(value: float) -> Node:
    """Return the node of a finite number."""
    if not math.isfinite(value):
        raise Unsupported("a value is missing or is not finite")
    return negative(ex.Number(SPAN, float(-value))) if value < 0 else ex.Number(SPAN, float(value))


def name(text: str) -> Node:
    """Return the node of a name."""
    return ex.Name(SPAN, text)


def call(function: str, *operands: Node) -> Node:
    """Return the node of a function's call."""
    return ex.Call(SPAN, operands, function)


def power(base: Node, exponent: Node) -> Node:
    """Return `base` raised to `exponent`."""
    return ex.Power(SPAN, (base, exponent))


def negative(node: Node) -> Node:
    """Return minus `node`. Two minus signs cancel."""
    return node.operands[0] if isinstance(node, ex.Negation) else ex.Negation(SPAN, (node,))


def _parts(node: Node, signs: str) -> list[tuple[str, Node]]:
    """Return the terms (for the signs "+-") or the factors (for "*/") of a node, with their signs.

    With the two signs the other way round, they are those of its negative or its reciprocal.
    """
    if "+" in signs and isinstance(node, ex.Negation):
        return _parts(node.operands[0], signs[::-1])
    if isinstance(node, ex.Chain) and node.operators[0] in signs:
        pairs = zip(("+", *node.operators), node.operands, strict=True)
        return [part for s, x in pairs for part in _parts(x, signs[::-1] if s in "-/" else signs)]
    return [(signs[0], node)]


def _chain(first: Node, rest: list[tuple[str, Node]]) -> Node:
    if not rest:
        return first
    return ex.Chain(SPAN, (first, *(x for _, x in rest)), tuple(sign for sign, _ in rest))


def add(terms: Iterable[Node]) -> Node:
    """Return one flat sum, without the terms that are 0."""
    parts = [part for term in terms for part in _parts(term, "+-") if part[1] != ZERO]
    if not parts:
        return ZERO
    return _chain(parts[0][1] if parts[0][0] == "+" else negative(parts[0][1]), parts[1:])


def subtract(left: Node, right: Node) -> Node:
    """Return `left` minus `right`."""
    return add([left, negative(right)])


def _product(parts: list[tuple[str, Node]]) -> Node:
    """Return the product of factors and divisors, without those that are 1."""
    parts = [part for part in parts if part[1] != ONE]
    if ("*", ZERO) in parts:
        return ZERO
    return _chain(parts[0][1], parts[1:]) if parts and parts[0][0] == "*" else _chain(ONE, parts)


def multiply(factors: Iterable[Node]) -> Node:
    """Return one flat product, without the factors that are 1."""
    return _product([part for factor in factors for part in _parts(factor, "*/")])


def divide(top: Node, bottom: Node) -> Node:
    """Return a quotient. A divisor that is also a factor cancels, as a volume usually does."""
    parts = _parts(top, "*/")
    if ("*", bottom) in parts:
        parts.remove(("*", bottom))
        return _product(parts)
    return _product(parts if bottom == ONE else [*parts, ("/", bottom)])


def names_in(node: Node) -> set[str]:
    """Return the names that an expression uses."""
    return {part.name for part in ex.walk(node) if isinstance(part, ex.Name)}


def substitute(node: Node, meaning: Callable[[str], Node]) -> Node:
    """Return `node` with each name replaced by its `meaning`."""
    if isinstance(node, ex.Name):
        return meaning(node.name)
    if isinstance(node, ex.Chain | ex.Call | ex.Power | ex.Negation | ex.Comparison):
        return replace(node, operands=tuple(substitute(x, meaning) for x in node.operands))
    return node


def evaluate(node: Node, value_of: Callable[[str], float]) -> float:
    """Return the value of a tree, given that of each name."""
    if isinstance(node, ex.Number):
        return node.value
    if isinstance(node, ex.Name):
        return math.pi if node.name == "pi" else value_of(node.name)
    first, *rest = (evaluate(child, value_of) for child in node.children)
    try:
        if isinstance(node, ex.Call):
            return (_OPERATORS.get(node.function) or getattr(math, node.function))(first, *rest)
        if isinstance(node, ex.Chain | ex.Comparison):
            for sign, value in zip(node.operators, rest, strict=True):
                first = float(_OPERATORS[sign](first, value))
            return first
        return math.pow(first, *rest) if isinstance(node, ex.Power) else -first
    except (ArithmeticError, ValueError):
        raise Unsupported(f"{ex.to_text(node)} has no finite value") from None
