"""Parameters and initial values as constants, inputs and forcings."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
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
from epiplan.model.values import Misuse, Trait, Value, elementwise, literal
from epiplan.problem import Quantity, RandomProcess, TimeSeries, TimeSpan, is_distribution
from epiplan.uncertainty import Distribution, karhunen_loeve, make_distribution

_PROCESS_POINTS = 201
# A process is worth a warning if its terms keep less than this share of its variance, or if its
# mean is within so many deviations of zero, which it then crosses with a chance above 1e-4.
_ENOUGH_VARIANCE, _CLEAR_OF_ZERO = 0.9, 3.72


@contextmanager
def placed(place: str) -> Iterator[None]:
    try:
        yield
    except Misuse as fault:
        raise InputError(f"{place}: {fault}") from None


class Quantities:
    def __init__(
        self, lowering: Lowering, time: TimeSpan, draws: Mapping[str, Any], fitting: bool
    ) -> None:
        self.lowering, self.symbols, self.labels = lowering, lowering.symbols, lowering.labels
        self.time, self.draws, self.fitting = time, draws, fitting
        self.warnings: list[str] = []

    def value(self, name: str, quantity: Quantity, place: str) -> Value:
        """`quantity` as a value whose new symbols are called after `name`."""
        with placed(place):
            value = self._value(name, quantity, place)
            if name in self.draws and value.rank == 0 and name not in self.symbols.inputs:
                return self.symbols.input(name, None)
            if value.rank == 0:
                return value
            if name in self.draws:
                raise Misuse(
                    f"[draws] has one column {name}, but this has a value for each group. Name "
                    f"the columns like {name}[{self.labels[0]}]."
                )
            return self._with_draws(name, replace(value, traits=value.traits | Trait.GROUPED))

    def numbers(self, quantity: Quantity, place: str, rank: int = 0) -> np.ndarray:
        """The elements of a quantity that must be constant."""
        with placed(place):
            return values.spread(self._fixed(quantity), rank, len(self.labels)).numbers()

    def _fixed(self, quantity: Quantity) -> Value:
        if isinstance(quantity, Expression):
            return self.lowering.constant(quantity, quantity.root, "this")
        if isinstance(quantity, tuple):
            return values.stack([self._fixed(item) for item in quantity], len(self.labels))
        if isinstance(quantity, float | np.ndarray):
            return literal(quantity)
        raise Misuse("this must be a number, or an expression of constants")

    def _with_draws(self, name: str, value: Value) -> Value:
        if not any(key.startswith(f"{name}[") for key in self.draws):
            return value
        names = values.element_names(name, value.rank, self.labels)
        elements = value.elements()
        for k, element_name in enumerate(names):
            if element_name in self.draws:
                if element_name not in self.symbols.inputs:
                    self.symbols.input(element_name, None)
                elements[k] = self.symbols.inputs[element_name]
        return values.from_elements(elements, value.rank, value.traits | Trait.SAMPLE)

    def _input(self, name: str, distribution: Distribution | None) -> Value:
        return self.symbols.input(name, None if name in self.draws else distribution)

    def _value(self, name: str, quantity: Quantity, place: str) -> Value:
        if quantity is None:
            return self._input(name, None)
        if isinstance(quantity, float | np.ndarray):
            return self.symbols.constant(name, quantity)
        if isinstance(quantity, Expression):
            root = quantity.root
            if isinstance(root, ex.Call) and is_distribution(root):
                return self._input(name, self._distribution(quantity, root))
            return self.lowering.lower(quantity)
        if isinstance(quantity, tuple):
            stem = f"{name[:-1]}," if name.endswith("]") else f"{name}["
            pairs = zip(self.labels, quantity, strict=True)
            items = [self._value(f"{stem}{label}]", item, place) for label, item in pairs]
            return values.stack(items, len(self.labels))
        if isinstance(quantity, TimeSeries):
            return self._series(name, quantity, place)
        if isinstance(quantity, RandomProcess):
            return self._process(name, quantity, place)
        return self._input(name, quantity)

    def _distribution(self, source: Expression, call: ex.Call) -> Distribution:
        def argument(node: Node) -> Any:
            if isinstance(node, ex.Items):
                return [argument(item) for item in node.operands]
            if isinstance(node, ex.Text):
                return node.value
            value = self.lowering.constant(source, node, "a distribution's argument")
            if value.rank:
                raise source.error("give a list of distributions, one for each group", node)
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
        (length,) = self.numbers(process.correlation_time, f"{place}.correlation_time")
        mean = self.value(f"{name}.mean", process.mean, f"{place}.mean")
        std = self.value(f"{name}.std", process.std, f"{place}.std")
        if length <= 0 or (std.number is not None and (std.numbers() < 0).any()):
            raise Misuse("correlation_time must be above 0, and std cannot be negative")
        if process.log and mean.number is not None and (mean.numbers() <= 0).any():
            raise Misuse("with log = true the mean must be above 0: it is the parameter's own mean")
        # Fitted terms must keep their meaning whatever `after` is, so they stop at the end.
        last = self.time.end if self.fitting or f"{name}.1" in self.draws else self.time.last
        times = np.linspace(self.time.start, last, _PROCESS_POINTS)
        try:
            modes, explained = karhunen_loeve(times, length, process.kernel, process.terms)
        except InputError as fault:
            raise Misuse(str(fault)) from None
        if explained < _ENOUGH_VARIANCE:
            self.warnings.append(
                f"{name}: {len(modes)} terms carry only {explained:.0%} of this process's "
                "variance. Raise `terms` to keep more."
            )
        normal = make_distribution("Normal", [0.0, 1.0], {})
        shapes = [
            self.symbols.forcing(f"{name}@{k}", times, np.array(mode), "linear").sx
            for k, mode in enumerate(modes)
        ]
        inputs = [self._input(f"{name}.{k + 1}", normal).sx for k in range(len(modes))]
        noise = Value(
            ca.dot(ca.vertcat(*shapes), ca.vertcat(*inputs)), 0, Trait.SAMPLE | Trait.VARYING
        )
        if not process.log:
            if mean.number is not None and std.number is not None:
                self._warn_if_negative(name, mean.numbers(), std.numbers())
            return elementwise(lambda m, s, z: m + s * z, (mean, std, noise))
        kept = ca.sumsqr(ca.vertcat(*shapes))

        def lognormal(m: ca.SX, s: ca.SX, z: ca.SX) -> ca.SX:
            # Subtracting the variance that the terms keep makes the mean exact at every time.
            variance = ca.log(1 + (s / m) ** 2)
            return m * ca.exp(ca.sqrt(variance) * z - variance * kept / 2)

        return elementwise(lognormal, (mean, std, noise))

    def _warn_if_negative(self, name: str, mean: np.ndarray, std: np.ndarray) -> None:
        if ((mean > 0) & (mean < _CLEAR_OF_ZERO * std)).any():
            self.warnings.append(
                f"{name} can be negative at times. If it is a rate, add log = true to keep it "
                "positive."
            )
