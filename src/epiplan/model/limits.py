"""This module turns the objective and the limits into summary expressions and chance limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca

from epiplan import expressions as ex
from epiplan.expressions import Expression, Node, to_text
from epiplan.expressions.tree import MIRRORED
from epiplan.model import reductions, values
from epiplan.model.lowering import Lowering, pointing
from epiplan.model.model import ChanceConstraint, Constraint, Inequality, Objective, Window
from epiplan.model.values import Misuse, Trait, Value, literal
from epiplan.problem import Axes, ConstraintSpec, ObjectiveSpec, elements_of

_CLOSED: dict[str, Any] = {"<": "<=", ">": ">=", "<=": "<=", ">=": ">=", "==": "=="}
_Inequality = tuple[str, Value, str, Value]


def lower_objective(lowering: Lowering, spec: ObjectiveSpec) -> Objective:
    """Return the objective as a summary expression. One with no statistic means its mean."""
    source = spec.expression
    value = lowering.lower(source)
    with pointing(source):
        _refuse_jumps(value.traits)
        values.spread(value, ())
        if value.is_settled:
            raise Misuse("this is a constant, so no plan can change it")
        if value.has(Trait.SAMPLE):
            value = reductions.statistic(lowering.symbols, "mean", value)
    return Objective(source.text, value.sx, spec.maximize)


def _refuse_jumps(traits: Trait) -> None:
    if traits & Trait.JUMP:
        raise Misuse(
            "a comparison used as 1 or 0 gives the solver no slope to follow, unless it is a known "
            "time written as in (t >= 30). Use P(...) for a chance, or a smooth step such as "
            "(1 + tanh((x - limit) / width)) / 2."
        )


@dataclass
class ConstraintLowering:
    """This lowers one entry of [constraints], which may come to several limits."""

    lowering: Lowering
    spec: ConstraintSpec
    during: Window
    end: float

    def lower(self) -> list[Constraint | ChanceConstraint]:
        """Return a limit for each comparison in the entry, and for each of its groups."""
        links = list(self._links(self.spec.require, self.spec.require.root))
        found: list[Constraint | ChanceConstraint] = []
        for k, (source, link) in enumerate(links, start=1):
            name = self.spec.name if len(links) == 1 else f"{self.spec.name}.{k}"
            text = self.spec.require.text if len(links) == 1 else to_text(link)
            with pointing(source, link):
                found += self._chance(name, text, source, link) or self._plain(
                    name, text, source, link
                )
        if self.spec.method != "auto" and not any(isinstance(x, ChanceConstraint) for x in found):
            raise self.spec.require.error(
                f"method = {self.spec.method!r} applies only to a chance constraint, such as "
                "P(I <= 0.1) >= 0.95. Remove it."
            )
        return found

    def _links(self, source: Expression, node: Node) -> Iterator[tuple[Expression, ex.Comparison]]:
        """Yield the single comparisons that must all hold."""
        source, node = self.lowering.resolved(source, node)
        if isinstance(node, ex.Logic) and node.operator == "and":
            for child in node.operands:
                yield from self._links(source, child)
        elif isinstance(node, ex.Comparison):
            for k, relation in enumerate(node.operators):
                yield source, ex.Comparison(node.span, node.operands[k : k + 2], (relation,))
        else:
            raise source.error(
                "a constraint is an inequality, such as I <= 0.1 or P(I <= 0.1) >= 0.95, or "
                "several joined by 'and'",
                node,
            )

    def _window(self, traits: Trait) -> Window:
        _refuse_jumps(traits)
        if not traits & Trait.FINAL:
            return self.during
        if traits & (Trait.VARYING | Trait.RUNNING):
            raise Misuse(
                "this mixes final(...), which holds at the end, with terms that change over "
                "time. Put final(...) around those too."
            )
        if self.spec.during is not None:
            raise Misuse("final(...) holds at the end time only; remove it or remove `during`")
        return self.end, self.end

    def _plain(self, name: str, text: str, source: Expression, link: ex.Comparison) -> list[Any]:
        left, right = (
            self.lowering.summary(source, node, self.lowering.lower(source, node))
            for node in link.operands
        )
        if left.is_settled and right.is_settled:
            raise Misuse("both sides are constants, so no plan can change this")
        traits = left.traits | right.traits
        window = self._window(traits)
        if link.operators == ("==",) and not traits & Trait.FINAL:
            raise Misuse("== is for the end time, as in final(x) == 1. At all times, use <= or >=.")
        axes = values.common_axes((left, right))
        names = elements_of(name, axes)
        rows = self._rows((text, left, link.operators[0], right), axes)
        return [Constraint(label, *row, window) for label, row in zip(names, rows, strict=True)]

    def _rows(self, inequality: _Inequality, axes: Axes) -> list[tuple[str, ca.SX, Any, ca.SX]]:
        """Return the inequality for each element, with a constant side on the right."""
        text, left, relation, right = inequality
        if _movement(left) < _movement(right):
            left, relation, right = right, MIRRORED[relation], left
        lefts, rights = (values.spread(side, axes).elements() for side in (left, right))
        return [(text, a, _CLOSED[relation], b) for a, b in zip(lefts, rights, strict=True)]

    def _chance(self, name: str, text: str, source: Expression, link: ex.Comparison) -> list[Any]:
        """Return the chance limits, if the link compares one probability with a constant."""
        for side, relation in enumerate((link.operators[0], MIRRORED[link.operators[0]])):
            inner, call = self.lowering.resolved(source, link.operands[side])
            if isinstance(call, ex.Call) and call.function == "P" and relation != "==":
                break
        else:
            return []
        bound = self.lowering.lower(source, link.operands[1 - side])
        if bound.number is None:
            return []
        if not all(0 < p < 1 for p in bound.numbers()):
            raise source.error(
                "a probability's bound must lie strictly between 0 and 1, such as 0.95. "
                "Simulation cannot confirm a certainty.",
                link.operands[1 - side],
            )
        at_least = ">" in relation
        events = self._events(inner, call.operands[0], negated=not at_least)
        sides = [side for _, left, _, right in events for side in (left, right)]
        window = self._window(values.traits_of(sides))
        axes = values.common_axes((*sides, bound))
        names, bounds = elements_of(name, axes), values.spread(bound, axes).numbers()
        columns = [[Inequality(*row) for row in self._rows(event, axes)] for event in events]
        method: Any = self.spec.method
        return [
            ChanceConstraint(
                label, text, row, round(float(1 - p if at_least else p), 15), method, window
            )
            for label, p, row in zip(names, bounds, zip(*columns, strict=True), strict=True)
        ]

    def _events(self, source: Expression, node: Node, negated: bool) -> list[_Inequality]:
        """Return inequalities that all hold just when the (`negated`) condition does."""
        source, node = self.lowering.resolved(source, node)
        if isinstance(node, ex.Logic):
            if (node.operator == "and") != negated:
                return [x for child in node.operands for x in self._events(source, child, negated)]
        else:
            links = self.lowering.inequalities(source, node)
            if not negated:
                return links
            if len(links) == 1:
                _, left, relation, right = links[0]
                opposite = ">=" if "<" in relation else "<="
                assert isinstance(node, ex.Comparison)
                text = to_text(ex.Comparison(node.span, node.operands, (opposite,)))
                return [(text, left, opposite, right)]
        # One of several has to hold, which is a single condition on the best margin.
        margin = self.lowering.margin(source, node)
        if negated:
            return [(f"not ({to_text(node)})", margin, ">=", literal(0.0))]
        return [(to_text(node), margin, "<=", literal(0.0))]


def _movement(value: Value) -> int:
    """Rank a constant before a known function, and that before what is simulated."""
    return (not value.is_settled) + (value.number is None) + value.has(Trait.SAMPLE | Trait.SUMMARY)
