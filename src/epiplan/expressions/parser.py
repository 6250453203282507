"""This module parses an expression by recursive descent. Nothing is ever passed to `eval`.

The grammar follows, with the loosest rule first. `_LEVELS` holds its first five rules.

    disjunction = conjunction {"or" conjunction}
    conjunction = comparison {"and" comparison}
    comparison  = sum {("<=" | ">=" | "<" | ">" | "==") sum}
    sum         = product {("+" | "-") product}
    product     = factor {("*" | "/" | "@") factor}
    factor      = ("+" | "-") factor | atom ["[" labels "]"] ["^" factor]
    atom        = number | date | text | name ["(" arguments ")"]
                | "(" disjunction ")" | "[" arguments "]"
"""

from __future__ import annotations

import datetime as dt
import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

from epiplan.errors import InputError
from epiplan.expressions import tree
from epiplan.expressions.tree import Expression, Node, Span, pointed_error

MAX_LENGTH = 100_000  # The manual states this limit on an expression's characters.
MAX_NESTING = 40  # Each level takes up to nine of Python's 1,000 frames.

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
# The years are those of real records, so that 1000-10-5 stays a subtraction.
_DATE = r"(?:1[6-9]|2[01])[0-9]{2}-[0-9]{1,2}-[0-9]{1,2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2})?)?"
_TOKEN = re.compile(
    rf"""(?P<date>{_DATE}(?![\w.])|"{_DATE}"|'{_DATE}')
      | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>{_NAME})
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|<=|>=|==|!=|[-+*/@^<>=(),\[\]≤≥−×·])
      | (?P<stray>\S)""",
    re.VERBOSE,
)
_KEYWORDS = ("and", "or")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*"}
# Each level of precedence, from the loosest, has these operators and gives this class of node.
_LEVELS: tuple[tuple[tuple[str, ...], Any], ...] = (
    (("or",), tree.Logic),
    (("and",), tree.Logic),
    (("<=", ">=", "<", ">", "=="), tree.Comparison),
    (("+", "-"), tree.Chain),
    (("*", "/", "@"), tree.Chain),
)
_HINTS = {
    **dict.fromkeys("“”‘’", "this is a curly quote; use a straight one"),
    **dict.fromkeys("\"'", "this quote is never closed"),
    **dict.fromkeys("–—", "this is a dash; use a minus sign, -"),
    **dict.fromkeys("{}", "use round brackets in an expression"),
    "%": "write a percentage as a fraction, such as 0.05",
    "&": "write 'and' to join conditions",
    "|": "write 'or' to join conditions",
    "=": "compare with <=, >= or ==",
    "!=": "compare with <=, >= or ==",
    ",": "unexpected comma; write numbers like 1234.5",
    ")": "unexpected ')': a value is missing before it, or it was never opened",
}


class _Fault(Exception):
    """A fault holds a span of the text and a message. `parse` adds the place."""


class _Token(NamedTuple):
    kind: str  # This is number, date, name, text, stray, end, or the symbol itself.
    text: str
    span: Span


def is_name(text: str) -> bool:
    """Return whether `text` can be a name in an expression."""
    return re.fullmatch(_NAME, text) is not None and text not in _KEYWORDS


def parse(text: str, place: str = "expression", start: int = 0) -> Expression:
    """Parse `text` from `start` on. Errors begin with `place`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{place}: the expression has {len(text):,} characters and the limit is "
            f"{MAX_LENGTH:,}. Name its parts in [derived]."
        )
    try:
        return Expression(text, place, _tree(text, start))
    except _Fault as fault:
        raise pointed_error(place, text, *fault.args) from None


# Each change to a problem reads all its expressions again. This keeps those of a large model.
@lru_cache(maxsize=1024)
def _tree(text: str, start: int) -> Node:
    parser = _Parser(text, start)
    root = parser.operation()
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    return root


def _tokens(text: str, start: int) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text, start):
        kind, word = str(match.lastgroup), match.group()
        if kind == "symbol" or word in _KEYWORDS:
            kind = _SPELLINGS.get(word, word)
        tokens.append(_Token(kind, word, match.span()))
    return [*tokens, _Token("end", "", (len(text.rstrip()), len(text.rstrip()) + 1))]


class _Parser:
    """A parser takes tokens from the left. The module's docstring gives its grammar."""

    def __init__(self, text: str, start: int) -> None:
        self.tokens = _tokens(text, start)
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def since(self, first: _Token) -> Span:
        """Return the span from a token to the last one that was taken."""
        return first.span[0], self.tokens[self.position - 1].span[1]

    def unexpected(self, wanted: str) -> _Fault:
        token = self.next
        if token.kind == "end":
            message = f"the expression ends where {wanted} should follow"
        elif token.kind in ("name", "number", "date", "("):
            message = f"expected {wanted} before {token.text!r}; to multiply, write *"
        else:
            message = _HINTS.get(token.text, f"expected {wanted}, not {token.text!r}")
        return _Fault(token.span, message)

    def close(self, opening: _Token, closing: str) -> None:
        if self.next.kind == "end":
            raise _Fault(opening.span, f"this bracket is never closed; add {closing!r}")
        if self.next.kind != closing:
            raise self.unexpected(f"an operator or {closing!r}")
        self.take()

    def operation(self, level: int = 0) -> Node:
        """Parse operands that are joined by the operators of one of the `_LEVELS`."""
        if level == len(_LEVELS):
            return self.factor()
        kinds, node_class = _LEVELS[level]
        first, operands, operators = self.next, [self.operation(level + 1)], []
        while self.next.kind in kinds:
            operators.append(self.take().kind)
            operands.append(self.operation(level + 1))
        if not operators:
            return operands[0]
        joined_by = operators[0] if node_class is tree.Logic else tuple(operators)
        return node_class(self.since(first), tuple(operands), joined_by)

    def factor(self) -> Node:
        first = self.next
        if self.depth > MAX_NESTING:
            raise _Fault(
                first.span,
                f"nesting is limited to {MAX_NESTING} levels. Name the inner parts in [derived].",
            )
        self.depth += 1
        if first.kind in ("+", "-"):
            self.take()
            node = self.factor()
            if first.kind == "-":
                node = tree.Negation(self.since(first), (node,))
        else:
            node = self.atom()
            if self.next.kind == "[":
                labels = self.labels()
                node = tree.Index(self.since(first), (node,), labels)
            if self.next.kind == "^":
                self.take()
                exponent = self.factor()
                node = tree.Power(self.since(first), (node, exponent))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.next.kind not in ("number", "date", "text", "name", "(", "["):
            raise self.unexpected("a number or a name")
        token = self.take()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise _Fault(token.span, "this number is too large; the limit is 1e308")
            return tree.Number(token.span, float(token.text))
        if token.kind == "date":
            parts: list[Any] = [int(part) for part in re.findall("[0-9]+", token.text)]
            try:
                return tree.Date(token.span, dt.datetime(*parts))
            except ValueError:
                raise _Fault(token.span, "there is no such date; write year-month-day") from None
        if token.kind == "text":
            return tree.Text(token.span, token.text[1:-1])
        if token.kind == "(":
            inner = self.operation()
            self.close(token, ")")
            return inner
        if token.kind == "[":
            items, _ = self.arguments(token, "]")
            return tree.Items(self.since(token), items)
        if self.next.kind == "(":
            operands, keywords = self.arguments(self.take(), ")")
            return tree.Call(self.since(token), operands, token.text, keywords)
        return tree.Name(token.span, token.text)

    def arguments(
        self, opening: _Token, closing: str
    ) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        """Parse up to a closing bracket, and return the arguments without and with a name."""
        operands: list[Node] = []
        keywords: dict[str, Node] = {}
        while self.next.kind not in (closing, "end"):
            token = self.next
            is_named = token.kind == "name" and self.tokens[self.position + 1].kind == "="
            if is_named and closing == ")":
                if token.text in keywords:
                    raise _Fault(token.span, f"{token.text} is given twice; remove one")
                self.position += 2
                keywords[token.text] = self.operation()
            elif keywords:
                raise _Fault(token.span, "put arguments without a name before those with one")
            else:
                operands.append(self.operation())
            if self.next.kind != ",":
                break
            self.take()
        self.close(opening, closing)
        return tuple(operands), tuple(keywords.items())

    def labels(self) -> tuple[str, ...]:
        opening, labels = self.next, []
        while self.next is opening or self.next.kind == ",":
            self.take()
            if self.next.kind not in ("text", "name", "number", "date"):
                raise self.unexpected("a group's name in quotes")
            labels.append(self.take().text)
        self.close(opening, "]")
        return tuple(label[1:-1] if label[0] in "\"'" else label for label in labels)
