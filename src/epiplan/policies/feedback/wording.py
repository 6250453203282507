"""A law as a line of text."""

from __future__ import annotations

from collections import Counter, defaultdict

import casadi as ca

from epiplan.model import Model
from epiplan.policies.feedback.law import Law

_MOST_TERMS = 6  # in a law that is written out
_MOST_NODES = 300
# Coefficients by monomial, which is a sorted tuple of (name, power).
_Polynomial = dict[tuple[tuple[str, int], ...], float]


class _TooLong(Exception):
    """The expression is no short sum of products."""


def law_text(model: Model, law: Law) -> str:
    """Return the law before bounds and relaxation: in full if short, and else as a derivative."""
    name, penalty = law.spec.control, law.spec.penalty.text
    try:
        if law.rows.size > 1 or ca.n_nodes(law.push) > _MOST_NODES:
            raise _TooLong
        push = _text(_expanded(law.push))
    except _TooLong:
        in_time = {0: "", 1: " d/dt"}.get(law.degree, f" (d/dt)^{law.degree}")
        push = f"-d/d{name}{in_time} ({law.spec.perception.text})"
    if model.inputs.dimension:
        push = f"mean({push})" if law.scenario is None else f"scenario({push})"
    elif " + " in push or " - " in push:
        push = f"({push})"
    if law.rows.size > 1:
        penalty = f"weight * {_operand(penalty)}"
    if law.free.any():
        free = f"{law.free[0]:g}" if (law.free == law.free[0]).all() else "rest"
        push = f"{free} - {push[1:]}" if push.startswith("-") else f"{free} + {push}"
    return f"{name} = {push} / {_operand(penalty)}"


def _operand(text: str) -> str:
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"


def _expanded(node: ca.SX) -> _Polynomial:
    if node.is_constant():
        return {(): float(node)}
    if node.is_symbolic():
        return {((node.name(), 1),): 1.0}
    first, *others = (_expanded(node.dep(k)) for k in range(node.n_dep()))
    second = others[0] if others else first
    match node.op():
        case ca.OP_ADD | ca.OP_TWICE:
            return _sum([*first.items(), *second.items()])
        case ca.OP_SUB:
            return _sum([*first.items(), *_product(second, {(): -1}).items()])
        case ca.OP_NEG:
            return _product(first, {(): -1})
        case ca.OP_MUL | ca.OP_SQ:
            return _product(first, second)
        case ca.OP_DIV | ca.OP_INV if len(second) == 1:
            ((monomial, factor),) = second.items()
            inverse = {tuple((name, -power) for name, power in monomial): 1 / factor}
            return _product(first, inverse) if others else inverse
    raise _TooLong


def _sum(terms: list[tuple[tuple[tuple[str, int], ...], float]]) -> _Polynomial:
    total: _Polynomial = defaultdict(float)
    for monomial, factor in terms:
        total[monomial] += factor
    if len(total) > _MOST_TERMS:
        raise _TooLong
    return {monomial: factor for monomial, factor in total.items() if factor}


def _product(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    terms = []
    for one, a in left.items():
        for other, b in right.items():
            powers = Counter(dict(one))
            powers.update(dict(other))
            terms.append((tuple(sorted(item for item in powers.items() if item[1])), a * b))
    return _sum(terms)


def _text(polynomial: _Polynomial) -> str:
    text = ""
    for monomial, factor in polynomial.items():
        parts = {True: [f"{abs(factor):.6g}"] if abs(factor) != 1 else [], False: []}
        for name, power in monomial:
            parts[power > 0].append(_operand(name) + (f"^{abs(power)}" if abs(power) > 1 else ""))
        text += " - " if factor < 0 else " + "
        text += " / ".join([" * ".join(parts[True]) or "1", *parts[False]])
    return text[3:] if text.startswith(" + ") else f"-{text[3:]}"
