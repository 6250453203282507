"""This module holds an expression as a tree of nodes, and writes a tree back as text.

Sums and products are flat, so that long ones stay shallow.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from epiplan.errors import InputError

Span = tuple[int, int]
# Each relation becomes this one when its two sides change places.
MIRRORED = {"<=": ">=", ">=": "<=", "<": ">", ">": "<", "==": "=="}
_CONTEXT = 45  # An error shows this many characters on each side, which fills about one line.
# These rank how tightly each operator binds, from the loosest to the tightest.
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)


@dataclass(frozen=True)
class Node:
    """A node is a part of an expression. `span` is where it stands in the text."""

    span: Span = field(compare=False, repr=False)

    @property
    def children(self) -> tuple[Node, ...]:
        """Return the nodes directly within this one."""
        return ()


@dataclass(frozen=True)
class Number(Node):
    """This node is a number. A minus sign before it is a `Negation`."""

    value: float


@dataclass(frozen=True)
class Date(Node):
    """This node is a date such as 2024-12-23, which stands for its time in the problem."""

    value: dt.datetime


@dataclass(frozen=True)
class Name(Node):
    """This node is a name that the problem defines, or `t` or `pi`."""

    name: str


@dataclass(frozen=True)
class Text(Node):
    """This node is text in quotes, such as a grouping's name."""

    value: str


@dataclass(frozen=True)
class _Branch(Node):
    operands: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands


class Items(_Branch):
    """This node is a list in square brackets."""


class Negation(_Branch):
    """This node is the negative of its one operand."""


class Power(_Branch):
    """This node raises its first operand to the power of its second."""


@dataclass(frozen=True)
class Chain(_Branch):
    """This node joins its operands from the left by `+ -`, or by `* / @`."""

    operators: tuple[str, ...]


@dataclass(frozen=True)
class Comparison(_Branch):
    """This node is `a <= b`, or a chain such as `a <= x <= b`."""

    operators: tuple[str, ...]


@dataclass(frozen=True)
class Logic(_Branch):
    """This node joins conditions by one word."""

    operator: str  # This is "and" or "or".


@dataclass(frozen=True)
class Index(_Branch):
    """This node picks the groups that `labels` name from its one operand."""

    labels: tuple[str, ...]


@dataclass(frozen=True)
class Call(_Branch):
    """This node calls a function or a distribution."""

    function: str
    keywords: tuple[tuple[str, Node], ...] = ()

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands + tuple(value for _, value in self.keywords)


def walk(root: Node) -> Iterator[Node]:
    """Yield every node, in reading order."""
    pending = [root]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(node.children))


def pointed_error(place: str, text: str, span: Span, message: str) -> InputError:
    """Return an error that shows the text around `span` with carets beneath it."""
    start, end = span[0], min(span[1], span[0] + 2 * _CONTEXT)
    first, last = max(0, start - _CONTEXT), end + _CONTEXT
    lead = "..." if first else ""
    shown = re.sub(r"[\s\x00-\x1f\x7f]", " ", text[first:last])
    shown = lead + shown + ("..." if last < len(text) else "")
    carets = " " * (len(lead) + start - first) + "^" * max(1, end - start)
    return InputError(f"{place}: {message}\n    {shown}\n    {carets}")


@dataclass(frozen=True)
class Expression:
    """An expression is a tree, with its text and the place where that was written."""

    text: str
    place: str
    root: Node

    @cached_property
    def names(self) -> tuple[Name, ...]:
        """Return each use of a name, in reading order."""
        return tuple(node for node in walk(self.root) if isinstance(node, Name))

    def error(self, message: str, node: Node | None = None) -> InputError:
        """Return an error that points at `node`, or at the whole expression."""
        return pointed_error(self.place, self.text, (node or self.root).span, message)


def listed(words: Sequence[str], most: int | None = None) -> str:
    """Return `a, b and c`. Past `most` words, the last says how many more there are."""
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def to_text(node: Node) -> str:
    """Return text that parses back to the same tree."""
    match node:
        case Number():
            return repr(node.value).removesuffix(".0")
        case Date():
            return node.value.isoformat().removesuffix("T00:00:00")
        case Name():
            return node.name
        case Text():
            return _quoted(node.value)
        case Items():
            return f"[{', '.join(map(to_text, node.operands))}]"
        case Call():
            named = [f"{key}={to_text(value)}" for key, value in node.keywords]
            return f"{node.function}({', '.join([*map(to_text, node.operands), *named])})"
        case Index():
            inner = node.operands[0]
            target = f"({to_text(inner)})" if isinstance(inner, Index) else _at(inner, _ATOM)
            return f"{target}[{', '.join(map(_quoted, node.labels))}]"
        case Negation():
            return "-" + _at(node.operands[0], _SIGN)
        case Power():
            return f"{_at(node.operands[0], _ATOM)}^{_at(node.operands[1], _SIGN)}"
        case Logic():
            return f" {node.operator} ".join(_at(x, _binding(node) + 1) for x in node.operands)
    assert isinstance(node, Chain | Comparison)
    first, *rest = (_at(operand, _binding(node) + 1) for operand in node.operands)
    return first + "".join(f" {op} {text}" for op, text in zip(node.operators, rest, strict=True))


def _quoted(text: str) -> str:
    return f"'{text}'" if '"' in text else f'"{text}"'


def _at(node: Node, binding: int) -> str:
    """Return a node as text, in brackets if it binds less tightly than `binding`."""
    return to_text(node) if _binding(node) >= binding else f"({to_text(node)})"


def _binding(node: Node) -> int:
    match node:
        case Logic():
            return _OR if node.operator == "or" else _AND
        case Comparison():
            return _COMPARISON
        case Chain():
            return _SUM if node.operators[0] in "+-" else _PRODUCT
        case Negation():
            return _SIGN
        case Power():
            return _POWER
    return _ATOM
