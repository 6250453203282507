"""This module lowers a rule that is written as text to a `Formula`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.engine import column, depends
from epiplan.expressions import Expression
from epiplan.model import Model
from epiplan.model.build import ModelBuilder
from epiplan.model.values import Trait, Value
from epiplan.policies.rule import Formula, Read, Series
from epiplan.problem import ENSEMBLE_FUNCTIONS, TIME_FUNCTIONS, Element
from epiplan.problem.names import check
from epiplan.problem.policy import FormulaSpec
from epiplan.spelling import suggestion

T = TypeVar("T")
_FURTHEST_BACK = 10_000  # This generous cap only catches a mistyped n in previous(x, n).
_SEES = "A rule sees only signals, previous(...), t, decisions and parameters that are known."


def names_in(spec: FormulaSpec) -> set[str]:
    """Return the names that a control's formulas use."""
    return {node.name for source in spec.formulas for node in source.names}


class FormulaLowering:
    """A FormulaLowering names the reports and earlier levels in a rule, and then lowers it."""

    def __init__(
        self,
        builder: ModelBuilder,
        model: Model,
        signals: Sequence[Element],
        steered: Sequence[Element],
    ) -> None:
        self._builder, self._model, self._problem = builder, model, builder.problem
        self._sources = {Series.REPORTS: signals, Series.TOTALS: signals, Series.LEVELS: steered}
        self._reads: dict[Read, ca.SX] = {}
        self._coefficients: dict[int, ca.SX] = {}
        self._open: dict[str, str] = {}
        # A rule is read at single moments, so it may compare anything.
        builder.lowering.purpose = "report"

    def coefficient(self, place: int) -> ca.SX:
        """Return the symbol of one of the policy's numbers."""
        return self._coefficients.setdefault(place, ca.SX.sym(f"number#{place}"))

    def leave_open(self, decisions: Mapping[str, int]) -> None:
        """Let these names stand for the policy's numbers at these indices."""
        for name, place in decisions.items():
            self._open[name] = f"decision {name}"
            self._builder.names[self._open[name]] = Value(self.coefficient(place))

    def lower(self, source: Expression) -> Value:
        """Return a rule's text as an expression, with a value for each group."""
        renamed = replace(source, root=self._renamed(source, source.root, 0))
        check(renamed, dict.fromkeys(self._builder.names, "built in"))
        return self._builder.lowering.lower(renamed)

    def formula(self, expression: ca.SX) -> Formula:
        """Return the rule that asks for this level, with what it reads."""
        reads, places = _used(self._reads, expression), _used(self._coefficients, expression)
        symbols = column([*(self._reads[x] for x in reads), *map(self.coefficient, places)])
        return Formula(expression, self._model, tuple(reads), symbols, np.array(places, int))

    def _renamed(self, source: Expression, node: ex.Node, back: int) -> ex.Node:
        """Rename what a node reads. `back` is how far the calls of `previous` around it reach."""
        if isinstance(node, ex.Name):
            return replace(node, name=self._name(source, node, back))
        if isinstance(node, ex.Call) and node.function == "previous":
            return self._renamed(source, *self._previous(source, node, back))
        if isinstance(node, ex.Call) and node.function == "total":
            return self._total(source, node, back)
        if isinstance(node, ex.Call) and node.function in (*ENSEMBLE_FUNCTIONS, *TIME_FUNCTIONS):
            raise source.error(f"{node.function}(...) cannot be used here. {_SEES}", node)
        if operands := getattr(node, "operands", ()):
            renamed = tuple(self._renamed(source, child, back) for child in operands)
            return replace(node, operands=renamed)  # type: ignore[call-arg]
        return node

    def _previous(self, source: Expression, call: ex.Call, back: int) -> tuple[ex.Node, int]:
        """Return the argument of previous(...), and how far back it is read."""
        match call.operands:
            case (inner,) if not call.keywords:
                return inner, back + 1
            case (inner, ex.Number(value=n)) if n % 1 == 0 and 1 <= n <= _FURTHEST_BACK:
                return inner, back + int(n)
        raise source.error(
            "this is written previous(x), or previous(x, n) with n = 1, 2, ...", call
        )

    def _total(self, source: Expression, call: ex.Call, back: int) -> ex.Node:
        """Return what total(...) reads, which is a signal or one of its groups."""

        def summed(node: ex.Node) -> ex.Node:
            if isinstance(node, ex.Index):
                return replace(node, operands=(summed(node.operands[0]),))
            if not (isinstance(node, ex.Name) and node.name in self._problem.signals):
                raise source.error("in a rule, total(...) adds up the reports of one signal", call)
            return replace(node, name=self._define(Series.TOTALS, node.name, back))

        return summed(call.operands[0] if len(call.children) == 1 and call.operands else call)

    def _name(self, source: Expression, node: ex.Name, back: int) -> str:
        """Return the name under which a rule reads something, or refuse what it cannot see."""
        name, problem = node.name, self._problem
        if name in problem.signals:
            return self._define(Series.REPORTS, name, back)
        if name in self._open:
            return self._open[name]
        if name in problem.policy and back:
            return self._define(Series.LEVELS, name, back - 1)
        if name in problem.policy:
            raise source.error(f"{name} is not yet set. Write previous({name}).", node)
        for kind, names in (
            ("a control that has no policy", problem.controls),
            ("a compartment", problem.compartments),
            ("a flow", problem.flows),
            ("a derived value", problem.derived),
        ):
            if name in names:
                advice = f'To report it, add a signal with observes = "{name}".'
                raise source.error(f"{name} is {kind}. {_SEES} {advice}", node)
        value = self._builder.names.get(name)
        if value is None:
            hint = suggestion(name, [*problem.signals, *problem.parameters, *self._open])
            raise source.error(f"unknown name {name!r}. {hint}", node)
        if value.has(Trait.SAMPLE):
            raise source.error(f"{name} is uncertain, so nobody knows its value. {_SEES}", node)
        if back and value.has(Trait.VARYING):
            raise source.error("previous(...) looks back at signals and controls alone", node)
        return name

    def _define(self, series: Series, variable: str, back: int) -> str:
        """Give a read its symbols, under a name that no problem can have, and return the name."""
        name, builder = f"{series.name} of {variable}, {back} back", self._builder
        if name not in builder.names:
            if series is Series.LEVELS:
                like = builder.names[variable]
            else:
                like = builder.lowering.lower(self._problem.signals[variable].observes)
            symbols = ca.SX.sym(name, *like.sx.shape)
            value = builder.names[name] = Value(symbols, like.axes, Trait.VARYING)
            for element, symbol in value.named(variable).items():
                self._reads[Read(series, self._sources[series].index(element), back)] = symbol
        return name


def _used(symbols: Mapping[T, ca.SX], expression: ca.SX) -> list[T]:
    """Return the keys of the symbols that an expression reads."""
    found = depends(expression, [*symbols.values()])
    return [key for key, used in zip(symbols, found, strict=True) if used]
