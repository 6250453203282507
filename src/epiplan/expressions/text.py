"""Trees back to text, and lists in words."""

from __future__ import annotations

from collections.abc import Sequence

from epiplan.expressions import tree
from epiplan.expressions.tree import Node

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(8)


def listed(words: Sequence[str], most: int | None = None) -> str:
    """Return `a, b and c`. Past `most` words, the last says how many more there are."""
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def to_text(node: Node) -> str:
    """Return text that parses back to the same tree."""
    match node:
        case tree.Number():
            return repr(node.value).removesuffix(".0")
        case tree.Date():
            return node.value.isoformat().removesuffix("T00:00:00")
        case tree.Name():
            return node.name
        case tree.Text():
            return _quoted(node.value)
        case tree.Items():
            return f"[{', '.join(map(to_text, node.operands))}]"
        case tree.Call():
            named = [f"{key}={to_text(value)}" for key, value in node.keywords]
            return f"{node.function}({', '.join([*map(to_text, node.operands), *named])})"
        case tree.Index():
            inner = node.operands[0]
            target = f"({to_text(inner)})" if isinstance(inner, tree.Index) else _at(inner, _ATOM)
            return f"{target}[{', '.join(map(_quoted, node.labels))}]"
        case tree.Negation():
            return "-" + _at(node.operands[0], _SIGN)
        case tree.Power():
            return f"{_at(node.operands[0], _ATOM)}^{_at(node.operands[1], _SIGN)}"
        case tree.Logic():
            return f" {node.operator} ".join(_at(x, _binding(node) + 1) for x in node.operands)
    assert isinstance(node, tree.Chain | tree.Comparison)
    first, *rest = (_at(operand, _binding(node) + 1) for operand in node.operands)
    return first + "".join(f" {op} {text}" for op, text in zip(node.operators, rest, strict=True))


def _quoted(text: str) -> str:
    return f"'{text}'" if '"' in text else f'"{text}"'


def _at(node: Node, binding: int) -> str:
    return to_text(node) if _binding(node) >= binding else f"({to_text(node)})"


def _binding(node: Node) -> int:
    match node:
        case tree.Logic():
            return _OR if node.operator == "or" else _AND
        case tree.Comparison():
            return _COMPARISON
        case tree.Chain():
            return _SUM if node.operators[0] in "+-" else _PRODUCT
        case tree.Negation():
            return _SIGN
        case tree.Power():
            return _POWER
    return _ATOM
