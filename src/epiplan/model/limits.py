"""This module turns the objective and the limits into summary expressions and chance limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Expression, Node, to_text
from epiplan.expressions.tree import MIRRORED
from epiplan.model import reductions, values
from epiplan.model.lowering import Link, Lowering, pointing
from epiplan.model.model import ChanceConstraint, Constraint, Inequality, Objective, Window
from epiplan.model.values import Misuse, Trait, Value, literal
from epiplan.problem import Axes, ConstraintSpec, ObjectiveSpec, elements_of

# A solver cannot tell a strict inequality from one that allows equality.
_CLOSED: dict[str, Any] = {"<": "<=", ">": ">=", "<=": "<=", ">=": ">=", "==": "=="}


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
    """A ConstraintLowering lowers one entry of [constraints], which may give several limits."""

    lowering: Lowering
    spec: ConstraintSpec
    during: Window | None

    def lower(self) -> list[Constraint | ChanceConstraint]:
        """Return a limit for each comparison in the entry, and for each of its groups."""
        comparisons = list(self._comparisons(self.spec.require, self.spec.require.root))
        found: list[Constraint | ChanceConstraint] = []
        for k, (source, node) in enumerate(comparisons, start=1):
            name, text = self.spec.name, self.spec.require.text
            if len(comparisons) > 1:
                name, text = f"{name}.{k}", to_text(node)
            with pointing(source, node):
                chances = self._chances(name, text, source, node)
                found += chances or self._plain(name, text, source, node)
        if self.spec.method != "auto" and not any(isinstance(x, ChanceConstraint) for x in found):
            raise self.spec.require.error(
                f"method = {self.spec.method!r} applies only to a chance constraint, such as "
                "P(I <= 0.1) >= 0.95. Remove it."
            )
        return found

    def _comparisons(
        self, source: Expression, node: Node
    ) -> Iterator[tuple[Expression, ex.Comparison]]:
        """Yield the single comparisons that must all hold."""
        source, node = self.lowering.resolved(source, node)
        if isinstance(node, ex.Logic) and node.operator == "and":
            for child in node.operands:
                yield from self._comparisons(source, child)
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
        """Return when a limit with these traits has to hold."""
        _refuse_jumps(traits)
        time = self.lowering.problem.time
        if not traits & Trait.FINAL:
            return self.during or (time.start, time.end)
        if traits & (Trait.VARYING | Trait.RUNNING):
            raise Misuse(
                "this mixes final(...), which holds at the end, with terms that change over "
                "time. Put final(...) around those too."
            )
        if self.spec.during is not None:
            raise Misuse("final(...) holds at the end time only; remove it or remove `during`")
        return time.end, time.end

    def _plain(
        self, name: str, text: str, source: Expression, node: ex.Comparison
    ) -> list[Constraint]:
        """Return the limits that compare two summary expressions."""
        left, right = (
            self.lowering.summary(source, side, self.lowering.lower(source, side))
            for side in node.operands
        )
        if left.is_settled and right.is_settled:
            raise Misuse("both sides are constants, so no plan can change this")
        traits = left.traits | right.traits
        window = self._window(traits)
        if node.operators == ("==",) and not traits & Trait.FINAL:
            raise Misuse("== is for the end time, as in final(x) == 1. At all times, use <= or >=.")
        axes = values.common_axes((left, right))
        rows = _by_element(Link(text, left, node.operators[0], right), axes)
        return [
            Constraint(label, text, row.left, row.relation, row.right, window)
            for label, row in zip(elements_of(name, axes), rows, strict=True)
        ]

    def _chances(
        self, name: str, text: str, source: Expression, node: ex.Comparison
    ) -> list[ChanceConstraint]:
        """Return the chance constraints, if one probability is compared with a constant."""
        for side, relation in enumerate((node.operators[0], MIRRORED[node.operators[0]])):
            inner, call = self.lowering.resolved(source, node.operands[side])
            if isinstance(call, ex.Call) and call.function == "P" and relation != "==":
                break
        else:
            return []
        bound = self.lowering.lower(source, node.operands[1 - side])
        if bound.number is None:
            return []
        if not all(0 < p < 1 for p in bound.numbers()):
            raise source.error(
                "a probability's bound must lie strictly between 0 and 1, such as 0.95. "
                "Simulation cannot confirm a certainty.",
                node.operands[1 - side],
            )
        at_least = ">" in relation
        links = self._all_of(inner, call.operands[0], negated=not at_least)
        sides = [side for link in links for side in (link.left, link.right)]
        window = self._window(values.traits_of(sides))
        axes = values.common_axes((*sides, bound))
        bounds = values.spread(bound, axes).numbers().tolist()
        risks = [round(1 - p if at_least else p, 15) for p in bounds]  # 1 - 0.95 is not 0.05.
        by_group = zip(*(_by_element(link, axes) for link in links), strict=True)
        method: Any = self.spec.method
        return [
            ChanceConstraint(label, text, events, risk, method, window)
            for label, events, risk in zip(elements_of(name, axes), by_group, risks, strict=True)
        ]

    def _all_of(self, source: Expression, node: Node, negated: bool) -> list[Link]:
        """Return inequalities that all hold just when the condition, or its negation, does."""
        source, node = self.lowering.resolved(source, node)
        if isinstance(node, ex.Logic):
            if node.operator == ("or" if negated else "and"):
                return [x for child in node.operands for x in self._all_of(source, child, negated)]
        else:
            links = self.lowering.links(source, node)
            if not negated:
                return links
            if len(links) == 1:
                opposite = ">=" if "<" in links[0].relation else "<="
                text = to_text(ex.Comparison(node.span, node.children, (opposite,)))
                return [links[0]._replace(text=text, relation=opposite)]
        # One of several has to hold, which is a single condition on the best margin.
        margin = self.lowering.margin(source, node)
        if negated:
            return [Link(f"not ({to_text(node)})", margin, ">=", literal(0.0))]
        return [Link(to_text(node), margin, "<=", literal(0.0))]


def _by_element(link: Link, axes: Axes) -> list[Inequality]:
    """Return the link in each group along the axes, with the more constant side on the right."""
    text, left, relation, right = link
    if _variability(left) < _variability(right):
        left, relation, right = right, MIRRORED[relation], left
    lefts, rights = (values.spread(side, axes).elements() for side in (left, right))
    return [Inequality(text, a, _CLOSED[relation], b) for a, b in zip(lefts, rights, strict=True)]


def _variability(value: Value) -> int:
    """Rank a constant first, then a decision, then a known function, then what is simulated."""
    if value.number is not None:
        return 0 if value.is_settled else 1
    return 3 if value.has(Trait.SAMPLE | Trait.SUMMARY) else 2
