"""The nodes of an expression. Sums and products are flat, so long ones stay shallow."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from epiplan.errors import InputError

Span = tuple[int, int]
_CONTEXT = 45  # characters shown on each side of a fault


@dataclass(frozen=True)
class Node:
    """A part of an expression. `span` is where it stands in the text."""

    span: Span = field(compare=False, repr=False)

    @property
    def children(self) -> tuple[Node, ...]:
        """The nodes directly within this one."""
        return ()


@dataclass(frozen=True)
class Number(Node):
    """A number. A minus sign before it is a `Negation`."""

    value: float


@dataclass(frozen=True)
class Date(Node):
    """A date such as 2024-12-23, which stands for its time in the problem."""

    value: dt.datetime


@dataclass(frozen=True)
class Name(Node):
    """A name that the problem defines, or `t` or `pi`."""

    name: str


@dataclass(frozen=True)
class Text(Node):
    """Text in quotes, such as a grouping's name."""

    value: str


@dataclass(frozen=True)
class _Branch(Node):
    operands: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands


@dataclass(frozen=True)
class Items(_Branch):
    """A list in square brackets."""


@dataclass(frozen=True)
class Negation(_Branch):
    """The negative of its one operand."""


@dataclass(frozen=True)
class Power(_Branch):
    """The first operand raised to the second."""


@dataclass(frozen=True)
class Chain(_Branch):
    """Operands joined from the left by `+ -`, or by `* / @`."""

    operators: tuple[str, ...]


@dataclass(frozen=True)
class Comparison(_Branch):
    """`a <= b`, or a chain such as `a <= x <= b`."""

    operators: tuple[str, ...]


@dataclass(frozen=True)
class Logic(_Branch):
    """Conditions that are joined by one word."""

    operator: str  # "and" or "or"


@dataclass(frozen=True)
class Index(_Branch):
    """Its one operand at the groups that `labels` name."""

    labels: tuple[str, ...]


@dataclass(frozen=True)
class Call(_Branch):
    """A function or a distribution, with its arguments."""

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
    """A tree, with the text that it came from and the place where that was written."""

    text: str
    place: str
    root: Node

    @cached_property
    def names(self) -> tuple[Name, ...]:
        """Each use of a name, in reading order."""
        return tuple(node for node in walk(self.root) if isinstance(node, Name))

    def error(self, message: str, node: Node | None = None) -> InputError:
        """Return an error that points at `node`, or at the whole expression."""
        return pointed_error(self.place, self.text, (node or self.root).span, message)
