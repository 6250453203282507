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
from epiplan.model.values import Misuse, Trait, Value, elementwise, literal
from epiplan.problem import (
    Axes,
    Element,
    Problem,
    Quantity,
    RandomProcess,
    TimeSeries,
    elements_of,
    is_distribution,
)
from epiplan.problem.groups import Grouping
from epiplan.problem.quantities import ByGroups
from epiplan.uncertainty import Distribution, make_distribution

_Path = tuple[tuple[Grouping, str], ...]


def _log_normal(mean: ca.SX, std: ca.SX, score: ca.SX) -> ca.SX:
    square = ca.log(1 + (std / mean) ** 2)
    return mean * ca.exp(ca.sqrt(square) * score - square / 2)


# The priors that may read other inputs, by their family and their arguments in alphabetical order.
# Each is a formula of those and of an independent score, which is standard normal or uniform.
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
    """This turns the quantities of a problem file into symbolic values."""

    def __init__(
        self, lowering: Lowering, problem: Problem, tracked: Collection[str] | None
    ) -> None:
        self.lowering, self.symbols, self.axes = lowering, lowering.symbols, problem.axes
        self.problem, self.processes = problem, ProcessLowering(problem, self.symbols, tracked)
        # The columns that take the place of a value which the problem gives.
        self.draws: Collection[str] = problem.draws if problem.draws.overrule else ()
        self._own: dict[Grouping, str] = {}  # the group whose own value is being made, if any

    def value(self, name: str, quantity: Quantity, place: str) -> Value:
        """Return a quantity as a value, whose new symbols are called after `name`."""
        with placed(place):
            value = self._value(name, quantity, place)
            if name in self.draws and value.rank == 0 and name not in self.symbols.inputs:
                return self.symbols.input(name, None)
            if value.rank == 0:
                return value
            if name in self.draws:
                raise Misuse(
                    f"[draws] has one column {name}, but this has a value for each group. Name "
                    f"the columns like {elements_of(name, value.axes)[0]}."
                )
            return self._with_draws(name, replace(value, traits=value.traits | Trait.GROUPED))

    def spread(self, name: str, quantity: Quantity, place: str, axes: Axes) -> Value:
        """Return a quantity that holds at the start, in each group along the axes."""
        value = self.value(name, quantity, place)
        with placed(place):
            if value.has(Trait.VARYING):
                raise Misuse("an initial value cannot use t or a time series")
            return values.spread(value, axes)

    def numbers(self, quantity: Quantity, place: str, axes: Axes = ()) -> np.ndarray:
        """Return the elements of a quantity that must be constant."""
        with placed(place):
            return values.spread(self._fixed(quantity), axes).numbers()

    def window(self, during: tuple[Quantity, Quantity] | None, place: str) -> Window | None:
        """Return a `during` as two times within [time], or None if there is none."""
        if during is None:
            return None
        first, last = (self.numbers(end, f"{place}.during")[0] for end in during)
        time = self.problem.time
        if any(spec.value is None for spec in self.problem.decisions.values()):
            # Decisions stand at their middles for now, where a window need not make sense.
            first, last = np.clip([first, max(first, last)], time.start, time.end)
        if time.elapsed and first <= last <= time.start:
            return time.start, time.start
        return time.clip((float(first), float(last)), f"{place}.during")

    def _fixed(self, quantity: Quantity, by: Axes = ()) -> Value:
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
        """With one grouping, nothing needs to say which is meant."""
        return (by or self.axes * 2)[: np.ndim(array)]

    def _with_draws(self, name: str, value: Value) -> Value:
        if not any(key.startswith(f"{name}[") for key in self.draws):
            return value
        names = elements_of(name, value.axes)
        elements = value.elements()
        for k, element_name in enumerate(names):
            if element_name in self.draws:
                if element_name not in self.symbols.inputs:
                    self.symbols.input(element_name, None)
                elements[k] = self.symbols.inputs[element_name]
        return values.from_elements(elements, value.axes, value.traits | Trait.SAMPLE)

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
        """Return a quantity's value, given the axes still to come and the groups on the way."""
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
            return self._process(name, quantity, place)
        return self._input(name, quantity)

    def _lowered(self, source: Expression, node: Node) -> Value:
        """Return a node's value, in the group whose own value is being made."""
        value = self.lowering.lower(source, node)
        at = [x.labels.index(self._own[x]) if x in self._own else slice(None) for x in value.axes]
        rest = tuple(axis for axis in value.axes if axis not in self._own)
        if rest == value.axes:
            return value
        return values.taken(value, np.asarray(values.positions(value.axes)[tuple(at)]), rest)

    def _argument(self, source: Expression, node: Node) -> Value:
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

    def _process(self, name: str, process: RandomProcess, place: str) -> Value:
        mean, std, time = (
            self.value(f"{name}.{key}", getattr(process, key), f"{place}.{key}")
            for key in ("mean", "std", "correlation_time")
        )
        return self.processes.lower(name, process, mean, std, time)
