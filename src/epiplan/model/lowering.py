"""This module *lowers* expressions: it turns their trees into symbolic values."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.expressions import Expression, Node, to_text
from epiplan.model import comparisons, reductions, values
from epiplan.model.symbols import Symbols
from epiplan.model.values import Misuse, Trait, Value, column, elementwise, literal, unplaced
from epiplan.problem import ENSEMBLE_FUNCTIONS, TIME_FUNCTIONS, Axes, Problem
from epiplan.problem.groups import picked
from epiplan.problem.time import DAYS_IN

_REDUCTIONS = {*TIME_FUNCTIONS, *ENSEMBLE_FUNCTIONS}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": ca.fabs,
    "min": lambda *operands: reduce(ca.fmin, operands),
    "max": lambda *operands: reduce(ca.fmax, operands),
}
# A sum of more terms than this is added in pairs, which keeps CasADi's graph shallow. A shorter one
# is added in the order in which it is written.
_LONGEST_RUN = 32
_JUST_ABOVE_ZERO = 1e-300  # Adding this turns `margin <= 0` into `margin < 0`.
# These match a date in any layout but year-month-day, which would pass for arithmetic.
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_OTHER_DATE = re.compile(rf"{_YEAR}/\d\d?/\d\d?|\d\d?([-/])\d\d?\1{_YEAR}")


class Link(NamedTuple):
    """A Link is one comparison of two values. A chain such as a <= x <= b has two."""

    text: str
    left: Value
    relation: str
    right: Value


class Lowering:
    """A Lowering holds what each name stands for, and lowers expressions in those terms."""

    def __init__(self, symbols: Symbols, problem: Problem) -> None:
        self.symbols, self.problem = symbols, problem
        self.names: dict[str, Value] = {
            "t": Value(symbols.time, (), Trait.VARYING),
            "pi": literal(math.pi),
        }
        # The dynamics cannot use statistics, peaks or jumps. What the search reads, which is the
        # objective and the limits, can use all but jumps. A reported value can use anything.
        self.purpose: Literal["dynamics", "search", "report"] = "dynamics"
        self.has_empty_group = False
        self.warnings: list[str] = []
        self.zero_divisors: list[str] = []  # These are warnings too, unless a group is empty.
        self.events: set[str] = set()  # These names mean something only inside a total.
        self._in_total = False

    def lower(self, source: Expression, node: Node | None = None) -> Value:
        """Return the symbolic value of an expression, or of one node of it."""
        node = node or source.root
        with pointing(source, node):
            value = self._lower(source, node)
            if value.number is not None and not value.number.is_regular():
                raise Misuse(
                    "this does not come to a finite number. Look for an overflow, or the root "
                    "or logarithm of a number that is not positive."
                )
            return value

    def spread(self, source: Expression, axes: Axes) -> Value:
        """Return an expression's value, repeated along those of the axes that it lacks."""
        with pointing(source):
            return values.spread(self.lower(source), axes)

    def constant(self, source: Expression, node: Node, what: str) -> Value:
        """Return a node's value, which must be a constant. `what` names it in the error."""
        value = self.lower(source, node)
        if value.number is None:
            raise source.error(f"{what} must be a number, or an expression of constants", node)
        return value

    def summary(self, source: Expression, node: Node, value: Value) -> Value:
        """Return a value as a summary expression, and refuse it if it is uncertain."""
        with pointing(source, node):
            return reductions.as_summary(self.symbols, value, to_text(node))

    def _operands(self, source: Expression, nodes: Sequence[Node]) -> list[Value]:
        """Return the values of `nodes`, all as summary expressions if any is one."""
        found = [self.lower(source, node) for node in nodes]
        if any(value.has(Trait.SUMMARY) for value in found):
            return [self.summary(source, *pair) for pair in zip(nodes, found, strict=True)]
        return found

    def _lower(self, source: Expression, node: Node) -> Value:
        match node:
            case ex.Number():
                return literal(node.value)
            case ex.Date():
                with unplaced():
                    return literal(self.problem.time.to_time(node.value))
            case ex.Chain() if self.problem.time.start_date and _OTHER_DATE.fullmatch(
                source.text, *node.span
            ):
                raise Misuse(
                    "write a date as year-month-day, as in 2024-12-23. If this is arithmetic, put "
                    "spaces around its signs."
                )
            case ex.Name():
                if node.name in self.events and not self._in_total:
                    raise Misuse(
                        f"an event has no rate. Write total({node.name}) for the people whom it "
                        "has moved so far."
                    )
                return self.names[node.name]
            case ex.Text():
                raise Misuse('quotes belong around a group\'s name, as in I["old"]; remove these')
            case ex.Call():
                outer, function = self._in_total, node.function
                if function in _REDUCTIONS:
                    self._in_total = function == "total"
                value, self._in_total = self._call(source, node), outer
                return value
        operands = self._operands(source, node.children)
        match node:
            case ex.Items():
                if (groups := self.problem.groups) is None:
                    raise Misuse(
                        "a list gives one value for each group, but there is no [groups] section"
                    )
                with unplaced():
                    return values.stack(operands, (groups.fitting(len(operands)),))
            case ex.Index():
                return _indexed(operands[0], node.labels)
            case ex.Negation():
                return elementwise(operator.neg, operands)
            case ex.Power():
                base, exponent = operands
                if exponent.number is not None:  # CasADi then turns x^2 into a product.
                    exponent = replace(exponent, sx=ca.SX(exponent.number))
                return elementwise(ca.power, (base, exponent))
            case ex.Comparison():
                pairs = zip(operands, node.operators, operands[1:], strict=False)
                return elementwise(_ELEMENTWISE["min"], [self._compare(*pair) for pair in pairs])
            case ex.Logic():
                for child in node.operands:
                    if not isinstance(child, ex.Comparison | ex.Logic | ex.Name):
                        raise source.error(f"'{node.operator}' joins comparisons", child)
                joint = _ELEMENTWISE["min" if node.operator == "and" else "max"]
                return elementwise(joint, operands)
        assert isinstance(node, ex.Chain)
        return self._chain(source, node, operands)

    def _chain(self, source: Expression, node: ex.Chain, operands: list[Value]) -> Value:
        """Return a run of sums and differences, or one of products and quotients."""
        if node.operators[0] in "+-" and len(operands) > _LONGEST_RUN:
            return elementwise(lambda *terms: _pairwise(terms, ("+", *node.operators)), operands)
        result = operands[0]
        for sign, operand, child in zip(
            node.operators, operands[1:], node.operands[1:], strict=True
        ):
            with pointing(source, child):
                if sign == "@":
                    result = values.matrix_product(result, operand)
                elif sign == "/":
                    result = self._divide(result, operand, f"{source.place}: {to_text(child)}")
                else:
                    result = elementwise(_ARITHMETIC[sign], (result, operand))
        return result

    def _divide(self, top: Value, bottom: Value, divisor: str) -> Value:
        """Divide, so that a share of an empty group is 0."""
        if bottom.number is None:
            may_vanish = self.has_empty_group and bottom.has(Trait.GROUPED)
        else:
            may_vanish = not bottom.numbers().all()
            if may_vanish and not bottom.has(Trait.GROUPED):
                raise Misuse("this divisor is 0")
            if may_vanish:
                self.zero_divisors.append(
                    f"{divisor} is 0 for a group that is not empty. Dividing by it gives 0 there."
                )
        return elementwise(_share if may_vanish else operator.truediv, (top, bottom))

    def _sum(self, source: Expression, node: ex.Call) -> Value:
        value = self.lower(source, node.operands[0])
        if not value.axes:
            raise Misuse("sum(...) adds over groups, and this has none. Over time, use total.")
        known, over = {axis.name: axis for axis in value.axes}, []
        for item in node.operands[1:]:
            if not isinstance(item, ex.Text):
                raise Misuse(f'sum is written sum(x), or sum(x, "{value.axes[0].name}")')
            if item.value not in known:
                raise source.error(
                    f"this sums {values.described(value.axes)}; name one of those groupings", item
                )
            if value.axes.count(known[item.value]) > 1:
                raise source.error("a matrix has this grouping twice; write C @ x or x @ C", item)
            over.append(known[item.value])
        return values.summed(value, tuple(over) or value.axes)

    def _compare(self, left: Value, relation: str, right: Value) -> Value:
        """Return a comparison as 1 or 0, in a form that a solver can follow if there is one."""
        result = elementwise(comparisons.RELATIONS[relation], (left, right))
        if result.number is not None:
            return replace(result, sx=ca.SX(result.number))
        draws = self.problem.draws
        cases = [comparisons.by_cases(self.symbols, draws, x) for x in result.elements()]
        if all(x is not None for x in cases):
            return replace(result, sx=column(cases))
        if self.purpose != "report":  # A reported value compares t exactly as it is written.
            if switch := comparisons.switch(self.symbols, left.sx - right.sx, relation):
                return switch
            if self.purpose == "dynamics":
                raise Misuse(
                    "the dynamics can switch only at a known time, as in (t >= 30), or on a "
                    "control with `levels`, a decision or a discrete input. For any other switch "
                    "use a smooth step, such as (1 + tanh((x - limit) / width)) / 2."
                )
        return replace(result, traits=result.traits | Trait.JUMP)

    def _discounted(self, source: Expression, node: Node, value: Value) -> Value:
        """Return `value` times (1 + r)^-years, with the years counted from time.origin."""
        time, rate = self.problem.time, self.constant(source, node, "the discount rate")
        if rate.rank or not 0 <= rate.numbers()[0] < 1:
            raise source.error("give one yearly rate from 0 to below 1, such as 0.05 for 5%", node)
        if time.plain_unit not in DAYS_IN:
            raise source.error(
                f"this rate is yearly, so time.unit must be one of: {', '.join(DAYS_IN)}", node
            )
        years = (self.symbols.time - time.origin) * (time.unit_days / DAYS_IN["year"])
        factor = Value(ca.exp(-ca.log(1 + rate.sx) * years), (), Trait.VARYING | rate.traits)
        return elementwise(operator.mul, (value, factor))

    def _call(self, source: Expression, node: ex.Call) -> Value:
        function = node.function
        if self.purpose == "dynamics" and function in _REDUCTIONS and function != "total":
            raise Misuse(
                f"{function}(...) cannot drive the dynamics, yet a flow or an equation uses this. "
                "Keep it for the objective, the constraints and reported values."
            )
        if function == "P":
            margin = self.margin(source, node.operands[0], strict=True)
            return reductions.statistic(self.symbols, "probability", margin)
        if function in ENSEMBLE_FUNCTIONS:
            level = self._level(source, node.operands[1]) if node.operands[1:] else None
            argument = self.lower(source, node.operands[0])
            return reductions.statistic(self.symbols, function, argument, level)
        if function == "sum":
            return self._sum(source, node)
        operands = self._operands(source, node.operands)
        first = operands[0]
        if function in _ELEMENTWISE:
            return elementwise(_ELEMENTWISE[function], operands)
        if function == "final":
            return reductions.final(first)
        if function == "peak_time":
            names = to_text(node), to_text(replace(node, function="peak"))
            return reductions.peak_time(self.symbols, first, self.problem.time, *names)
        if function in ("total", "peak"):
            for _, rate in node.keywords:
                first = self._discounted(source, rate, first)
            return reductions.over_time(self.symbols, function, first, to_text(node))
        if function == "transpose":
            if first.rank != 2:
                raise Misuse("transpose(...) needs a matrix")
            return values.transposed(first)
        # Only outer(x, y) and diag(x) are left, which make a matrix of vectors.
        if self.problem.groups is None:
            raise Misuse(f"{function}(...) needs a [groups] section")
        if any(operand.rank == 2 for operand in operands):
            raise Misuse(f"this is a matrix, where {function}(...) needs a vector")
        axes = values.common_axes(operands) or self.problem.axes
        if function == "outer":
            return values.outer(first, operands[1], axes)
        size = values.positions(axes).size
        identity = literal(np.eye(size).reshape(values.positions(axes * 2).shape), axes * 2)
        return elementwise(operator.mul, (identity, values.outer(first, literal(1.0), axes)))

    def _level(self, source: Expression, node: Node) -> float:
        """Return the level of a quantile or a tail mean."""
        value = self.constant(source, node, "the level")
        if value.rank or not 0 < value.numbers()[0] < 1:
            raise source.error("the level must be one number between 0 and 1, such as 0.95", node)
        return float(value.numbers()[0])

    def resolved(self, source: Expression, node: Node) -> tuple[Expression, Node]:
        """Look through names from [derived] to what they stand for."""
        while isinstance(node, ex.Name) and node.name in self.problem.derived:
            source = self.problem.derived[node.name]
            node = source.root
        return source, node

    def margin(self, source: Expression, node: Node, strict: bool = False) -> Value:
        """Return a value that is at most 0 just where the condition holds.

        Unless `strict` is given, < counts as <=, and > as >=.
        """
        source, node = self.resolved(source, node)
        if isinstance(node, ex.Logic):
            margins = [self.margin(source, child, strict) for child in node.operands]
            return elementwise(_ELEMENTWISE["max" if node.operator == "and" else "min"], margins)
        margins = []
        for _, left, relation, right in self.links(source, node):
            margin = elementwise(operator.sub, (left, right) if "<" in relation else (right, left))
            if strict and "=" not in relation:
                margin = elementwise(operator.add, (margin, literal(_JUST_ABOVE_ZERO)))
            margins.append(margin)
        return elementwise(_ELEMENTWISE["max"], margins)

    def links(self, source: Expression, node: Node) -> list[Link]:
        """Return the links of a chain of inequalities inside P(...)."""
        if not isinstance(node, ex.Comparison) or "==" in node.operators:
            raise source.error("P(...) needs an inequality, as in P(I <= 0.1)", node)
        sides = [self.lower(source, child) for child in node.operands]
        if any(side.has(Trait.SUMMARY) for side in sides):
            raise source.error("a statistic cannot be inside P(...); compare the quantity", node)
        texts = [to_text(child) for child in node.operands]
        return [
            Link(f"{texts[k]} {relation} {texts[k + 1]}", sides[k], relation, sides[k + 1])
            for k, relation in enumerate(node.operators)
        ]


@contextmanager
def pointing(source: Expression, node: Node | None = None) -> Iterator[None]:
    """Turn a `Misuse` into an error that points at this node of the expression."""
    try:
        yield
    except Misuse as fault:
        raise source.error(str(fault), node) from None


def _indexed(value: Value, labels: Sequence[str]) -> Value:
    """Return the value in the groups that the labels name."""
    if value.rank == 0:
        raise Misuse("this is a single value, so it has no groups to pick from")
    with unplaced():
        chosen = picked(value.axes, labels)
    result = values.sliced(value, chosen)
    if any(value.axes[k] in result.axes for k in chosen):
        raise Misuse('this is a matrix; pick an element as in C["a", "b"]')
    return result


def _share(top: Any, bottom: Any) -> Any:
    """Return top / bottom, or 0 where the bottom is 0."""
    vanishes = ca.eq(bottom, 0)
    return (1 - vanishes) * top / (bottom + vanishes)


def _pairwise(terms: Sequence[Any], signs: Sequence[str]) -> Any:
    """Return the sum of the signed terms, as a balanced tree of additions."""
    parts = [-term if sign == "-" else term for term, sign in zip(terms, signs, strict=True)]
    while len(parts) > 1:
        parts = [reduce(operator.add, parts[k : k + 2]) for k in range(0, len(parts), 2)]
    return parts[0]
