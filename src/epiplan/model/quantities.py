"""This module turns parameters and initial values into constants, inputs and forcings."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.expressions import Expression, Node
from epiplan.model import values
from epiplan.model.lowering import Lowering
from epiplan.model.model import Window
from epiplan.model.processes import ProcessLowering
from epiplan.model.values import Misuse, Trait, Value, column, elementwise, literal
from epiplan.problem import (
    Axes,
    Element,
    Quantity,
    RandomProcess,
    TimeSeries,
    elements_of,
    is_distribution,
)
from epiplan.problem.groups import Grouping
from epiplan.problem.quantities import ByGroups
from epiplan.uncertainty import Distribution, make_distribution

# A path names one group in each of some groupings.
_Path = tuple[tuple[Grouping, str], ...]


def _log_normal(mean: ca.SX, std: ca.SX, score: ca.SX) -> ca.SX:
    square = ca.log(1 + (std / mean) ** 2)
    return mean * ca.exp(ca.sqrt(square) * score - square / 2)


# These priors may read other inputs. A key has the family, and its arguments in alphabetical order.
# Each prior is a formula of those and of an independent score, which is standard normal or uniform.
_HIERARCHICAL: dict[tuple[str, ...], Callable[..., ca.SX]] = {
    ("Normal", "mean", "std"): lambda mean, std, score: mean + std * score,
    ("LogNormal", "median", "sigma"): lambda median, sigma, score: median * ca.exp(sigma * score),
    ("LogNormal", "mu", "sigma"): lambda mu, sigma, score: ca.exp(mu + sigma * score),
    ("LogNormal", "mean", "std"): _log_normal,
    ("Uniform", "high", "low"): lambda high, low, score: low + (high - low) * score,
}
_CANNOT_READ = (
    "a distribution's argument must be a number or an expression of constants. Only Normal, "
    "LogNormal and Uniform may read an uncertain parameter, and then without `interval95` or bounds"
)


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Turn a `Misuse` into an error that names this place in the problem."""
    try:
        yield
    except Misuse as fault:
        raise InputError(f"{place}: {fault}") from None


class Quantities:
    """A Quantities turns the quantities of a problem file into symbolic values."""

    def __init__(self, lowering: Lowering, tracked: Collection[str] | None) -> None:
        problem = self.problem = lowering.problem
        self.lowering, self.symbols, self.axes = lowering, lowering.symbols, problem.axes
        self.processes = ProcessLowering(lowering, tracked)
        # These columns take the place of values that the problem gives.
        self.draws: Collection[str] = problem.draws if problem.draws.overrule else ()
        # While the `each` of a parameter is lowered for one group, this names the group.
        self._own: dict[Grouping, str] = {}

    def value(self, name: str, quantity: Quantity, place: str) -> Value:
        """Return a quantity as a value, whose new symbols are called after `name`."""
        with placed(place):
            value = self._value(name, quantity, place)
            if value.rank == 0:
                is_replaced = name in self.draws and name not in self.symbols.inputs
                return self.symbols.input(name, None) if is_replaced else value
            if name in self.draws:
                raise Misuse(
                    f"[draws] has one column {name}, but this has a value for each group. Name "
                    f"the columns like {elements_of(name, value.axes)[0]}."
                )
            return self._with_draws(name, replace(value, traits=value.traits | Trait.GROUPED))

    def spread(self, name: str, quantity: Quantity, place: str) -> Value:
        """Return a quantity that holds at the start, with a value for every group."""
        value = self.value(name, quantity, place)
        with placed(place):
            if value.has(Trait.VARYING):
                raise Misuse("an initial value cannot use t or a time series")
            return values.spread(value, self.axes)

    def numbers(self, quantity: Quantity, place: str, axes: Axes) -> np.ndarray:
        """Return a quantity that must be constant, as a flat array over the groups of `axes`."""
        with placed(place):
            return values.spread(self._fixed(quantity), axes).numbers()

    def number(self, quantity: Quantity, place: str) -> float:
        """Return a quantity that must be one constant."""
        return float(self.numbers(quantity, place, ())[0])

    def window(self, during: tuple[Quantity, Quantity] | None, place: str) -> Window | None:
        """Return a `during` as two times within [time], or None if there is none."""
        if during is None:
            return None
        first, last = (self.number(end, f"{place}.during") for end in during)
        time = self.problem.time
        if any(spec.value is None for spec in self.problem.decisions.values()):
            # Decisions stand at their middles for now, where a window need not make sense.
            first, last = np.clip([first, max(first, last)], time.start, time.end)
        if time.elapsed and first <= last <= time.start:
            return time.start, time.start
        return time.clip((float(first), float(last)), f"{place}.during")

    def _fixed(self, quantity: Quantity, by: Axes = ()) -> Value:
        """Return a constant quantity, without making any symbol for it."""
        if isinstance(quantity, ByGroups):
            return self._fixed(quantity.values, quantity.by)
        if isinstance(quantity, Expression):
            return self.lowering.constant(quantity, quantity.root, "this")
        if isinstance(quantity, tuple):
            return values.stack([self._fixed(x, by[1:]) for x in quantity], by[:1] or self.axes)
        if isinstance(quantity, float | np.ndarray):
            return literal(quantity, self._axes_of(quantity, by))
        raise Misuse("this must be a number, or an expression of constants")

    def _axes_of(self, array: float | np.ndarray, by: Axes) -> Axes:
        """Return an array's axes, which `by` need not name if there is only one grouping."""
        return (by or self.axes * 2)[: np.ndim(array)]

    def _with_draws(self, name: str, value: Value) -> Value:
        """Return a value by group, with an input for each element that [draws] has."""
        if not any(key.startswith(f"{name}[") for key in self.draws):
            return value
        elements, inputs = value.named(name), self.symbols.inputs
        for label in filter(self.draws.__contains__, elements):
            elements[label] = inputs[label] if label in inputs else self._input(label, None).sx
        return Value(column(elements.values()), value.axes, value.traits | Trait.SAMPLE)

    def _input(self, name: str, distribution: Distribution | None) -> Value:
        return self.symbols.input(name, None if name in self.draws else distribution)

    def _value(
        self,
        variable: str,
        quantity: Quantity,
        place: str,
        by: Axes = (),
        path: _Path = (),
        is_own: bool = False,
    ) -> Value:
        """Return the value of a quantity, or of one item of its nested lists.

        `path` has the groups of the lists around it, and `by` the axes of those inside it. With
        `is_own`, each innermost item reads its own group's element of any value by group.
        """
        name = Element(variable, (label for _, label in sorted(path, key=lambda step: step[0])))
        if isinstance(quantity, ByGroups):
            return self._value(variable, quantity.values, place, quantity.by, path, quantity.is_own)
        if is_own and not by:
            outer, self._own = self._own, self._own | dict(path)
            value = self._value(variable, quantity, place, (), path)
            self._own = outer
            return value
        if quantity is None:
            if name not in self.problem.draws:
                raise Misuse(f"[draws] has no column {name}. Add one, or give a value here.")
            return self._input(name, None)
        if isinstance(quantity, float | np.ndarray):
            return self.symbols.constant(name, quantity, self._axes_of(quantity, by))
        if isinstance(quantity, Expression):
            root = quantity.root
            if isinstance(root, ex.Call) and is_distribution(root):
                return self._drawn(name, quantity, root)
            return self._lowered(quantity, root)
        if isinstance(quantity, tuple):
            (axis,) = by[:1] or self.axes
            items = [
                self._value(variable, item, place, by[1:], (*path, (axis, label)), is_own)
                for label, item in zip(axis.labels, quantity, strict=True)
            ]
            return values.stack(items, (axis,))
        if isinstance(quantity, TimeSeries):
            return self._series(name, quantity, place)
        if isinstance(quantity, RandomProcess):
            mean, std, time = (
                self.value(f"{name}.{key}", getattr(quantity, key), f"{place}.{key}")
                for key in ("mean", "std", "correlation_time")
            )
            return self.processes.lower(name, quantity, mean, std, time)
        return self._input(name, quantity)

    def _lowered(self, source: Expression, node: Node) -> Value:
        """Return a node's value, in the group whose own value is being made."""
        value = self.lowering.lower(source, node)
        own = {k: x.labels.index(self._own[x]) for k, x in enumerate(value.axes) if x in self._own}
        return values.sliced(value, own)

    def _argument(self, source: Expression, node: Node) -> Value:
        """Return an argument of a distribution, which is one value at all times."""
        value = self._lowered(source, node)
        if value.rank:
            raise source.error(
                "this has a value for each group. Give each its own distribution, as in "
                f'{{ each = "...", by = "{value.axes[0].name}" }}.',
                node,
            )
        if value.has(Trait.VARYING):
            raise source.error("a distribution's argument cannot change over time", node)
        return value

    def _drawn(self, name: str, source: Expression, call: ex.Call) -> Value:
        """Return an input or, if its prior reads other inputs, a formula of them and of a score."""
        positional = ("mean", "std") if call.function == "Normal" else ("low", "high")
        nodes = dict(zip(positional, call.operands, strict=False)) | dict(call.keywords)
        form = _HIERARCHICAL.get((call.function, *sorted(nodes)))
        if form and len(nodes) == len(call.operands) + len(call.keywords):
            arguments = [self._argument(source, nodes[key]) for key in sorted(nodes)]
            if any(x.number is None for x in arguments):
                law = make_distribution("Uniform" if "low" in nodes else "Normal", [0.0, 1.0])
                score = f"{name}.score"
                drawn = self.symbols.input(score, None if score in self.problem.draws else law)
                return elementwise(form, (*arguments, drawn))
        return self._input(name, self.distribution(source, call))

    def distribution(self, source: Expression, call: ex.Call) -> Distribution:
        """Return the distribution that a call names. Its arguments must be constants."""

        def argument(node: Node) -> Any:
            if isinstance(node, ex.Items):
                return [argument(item) for item in node.operands]
            if isinstance(node, ex.Text):
                return node.value
            value = self._argument(source, node)
            if value.number is None:
                raise source.error(_CANNOT_READ, node)
            return float(value.numbers()[0])

        positional = [argument(node) for node in call.operands]
        named = {key: argument(node) for key, node in call.keywords}
        try:
            return make_distribution(call.function, positional, named)
        except InputError as fault:
            raise source.error(str(fault)) from None

    def _series(self, name: str, series: TimeSeries, place: str) -> Value:
        """Return a time series. If its values are no plain numbers, each gets its own forcing."""
        if isinstance(series.values, np.ndarray):
            return self.symbols.forcing(name, series.times, series.values, series.between)
        terms = []
        for k, item in enumerate(series.values):
            indicator = (np.arange(len(series.times)) == k).astype(float)
            weight = self.symbols.forcing(f"{name}@{k}", series.times, indicator, series.between)
            terms.append(
                elementwise(operator.mul, (weight, self.value(f"{name}.{k + 1}", item, place)))
            )
        return elementwise(lambda *parts: sum(parts), terms)
