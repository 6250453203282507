"""This module keeps the register of a model's symbols, in which identical ones are shared."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model.model import NOISE_INPUT, Aggregate, Forcing, Peak, Remainder, State, Statistic
from epiplan.model.values import Misuse, Trait, Value, column, literal
from epiplan.problem import Axes, Element
from epiplan.problem.statement import MAX_STATES
from epiplan.uncertainty import Distribution, make_distribution


def symbols_in(expression: ca.SX) -> set[int]:
    """Return the hashes of the symbols that an expression mentions."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def upstream(
    expression: ca.SX, parts: Iterable[State | Peak | Statistic | Aggregate]
) -> dict[int, int]:
    """Return the symbols that an expression reads, directly or through these parts of a model.

    The result maps each symbol's hash to the number of parts that lie in between.
    """
    definitions = {
        x.symbol.element_hash(): (x.initial, x.rate) if isinstance(x, State) else (x.argument,)
        for x in parts
    }
    found: dict[int, int] = {}
    layer, distance = symbols_in(expression), 0
    while layer:
        found |= dict.fromkeys(layer, distance)
        behind = [x for key in layer & definitions.keys() for x in definitions[key]]
        layer = symbols_in(column(behind)) - found.keys() if behind else set()
        distance += 1
    return found


class Symbols:
    """A Symbols makes a model's symbols, and remembers what each one stands for.

    The dictionaries with whole numbers as keys go by a symbol's hash.
    """

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._shared: dict[tuple[Any, ...], ca.SX] = {}
        self._sampled: set[int] = set()
        self._causes: dict[int, str] = {}  # This names each source of uncertainty, for messages.
        self._constants: list[ca.SX] = []
        self.constant_values: list[float] = []
        self.time = self.new("t")
        self.inputs: dict[str, ca.SX] = {}
        self.marginals: dict[str, Distribution] = {}
        self.levels: dict[int, np.ndarray] = {}  # A control with levels takes only these values.
        self.forcings: list[Forcing] = []
        self.compartments: list[State] = []
        self.totals: list[State] = []  # These are all the states that hold no people.
        self.peaks: list[Peak] = []
        self.statistics: list[Statistic] = []
        self.aggregates: list[Aggregate] = []
        self.reached: dict[str, ca.SX] = {}  # Each total or peak had reached this by the start.
        self.running: dict[str, ca.SX] = {}  # This becomes `Model.running`.
        self.looks_ahead = False  # If it is true, a peak leaves out what it had reached.

    def new(self, name: str, *shape: int) -> ca.SX:
        """Return a new symbol, under a name that no other has."""
        # Sharing compares expressions by their serial form, so no two symbols may share a name.
        while name in self._names:
            name += "'"
        self._names.add(name)
        return ca.SX.sym(name, *shape)

    def constant(self, name: str, number: float | np.ndarray, axes: Axes = ()) -> Value:
        """Return a symbol that stands for a number, or for an array over the axes."""
        value = literal(number, axes)
        sx = self.new(f"{name}[]" if axes else name, value.sx.numel())
        self._constants.append(sx)
        self.constant_values += value.numbers().tolist()
        return replace(value, sx=sx, traits=Trait.GROUPED if axes else Trait.NONE)

    @property
    def constants(self) -> ca.SX:
        """Return the symbols of all the constants, in the order of `constant_values`."""
        self._constants = [column(self._constants)]  # It is slow to stack them all again.
        return self._constants[0]

    def with_numbers(self, expression: ca.SX) -> ca.SX:
        """Return the expression with each constant's number in place of its symbol."""
        return ca.substitute(expression, self.constants, ca.SX(self.constant_values))

    def at_inputs(self, expression: ca.SX, inputs: float | list[float]) -> np.ndarray:
        """Evaluate a column that reads only constants and inputs, with the inputs as given."""
        arguments = [self.constants, column(self.inputs.values())]
        function = ca.Function("at_inputs", arguments, [expression])
        return np.array(function(self.constant_values, inputs).elements())

    def sampled(self, name: str) -> ca.SX:
        """Return a new symbol that has a value in each epidemic."""
        symbol = self.new(name)
        self._sampled.add(symbol.element_hash())
        return symbol

    def input(self, name: str, distribution: Distribution | None) -> Value:
        """Return an uncertain input. One without a distribution comes from the joint draws."""
        symbol = self.inputs[name] = self.sampled(name)
        self.make_uncertain(symbol, name)
        if distribution is not None:
            self.marginals[name] = distribution
        return Value(symbol, (), Trait.SAMPLE)

    def require_noise(self) -> None:
        """Add the input from which all that is random within one epidemic follows."""
        if NOISE_INPUT not in self.inputs:
            self.input(NOISE_INPUT, make_distribution("Uniform", [0.0, 1.0], {}))

    def forcing(self, name: str, times: np.ndarray, values: np.ndarray, between: Any) -> Value:
        """Return the symbol of a known function of time, which equal tables share."""
        key = ("forcing", times.tobytes(), values.tobytes(), between)
        if key not in self._shared:
            self._shared[key] = self.new(name)
            self.forcings.append(Forcing(self._shared[key], times, values, between))
        return Value(self._shared[key], (), Trait.VARYING)

    def remainder(self, remainder: Remainder) -> ca.SX:
        """Return the symbol of a random process's remainder, which the engine will draw."""
        symbol, times = self.sampled(f"{remainder.name}@remainder"), remainder.process.times
        self.make_uncertain(symbol, remainder.name)
        self.forcings.append(
            Forcing(symbol, times, np.zeros(times.size), "linear", None, remainder)
        )
        return symbol

    def since_start(self, kind: str, name: str, argument: ca.SX) -> ca.SX:
        """Return the symbol of the `total` or the `peak` of a sample expression, from the start."""
        key = (kind, argument.serialize())
        if key not in self._shared:
            if len(self.totals) + len(self.peaks) >= MAX_STATES:
                raise Misuse(
                    f"a problem may have {MAX_STATES:,} totals and peaks. Sum first, as in "
                    "total(sum(x)), or merge groups."
                )
            symbol = self._shared[key] = self.sampled(name)
            if kind == "total":
                self.add_total(symbol, argument)
            else:
                self.peaks.append(Peak(symbol.name(), symbol, argument))
        return self._shared[key]

    def add_total(self, symbol: ca.SX, rate: ca.SX) -> State:
        """Add a state that starts at 0 and holds no people, and return it."""
        self.totals.append(State(Element(symbol.name()), symbol, ca.SX(0), rate, False))
        return self.totals[-1]

    def statistic(self, kind: Any, argument: ca.SX, level: float | None = None) -> ca.SX:
        """Return the symbol of a statistic of a sample expression."""
        key = (kind, argument.serialize(), level)
        if key not in self._shared:
            self._shared[key] = self.new(f"{kind}#{len(self.statistics)}")
            self.statistics.append(Statistic(self._shared[key], kind, argument, level))
        return self._shared[key]

    def aggregate(self, kind: Any, argument: ca.SX) -> ca.SX:
        """Return the symbol of the `total` or the `peak` of a summary expression."""
        key = ("aggregate", kind, argument.serialize())
        if key not in self._shared:
            self._shared[key] = self.new(f"{kind}#{len(self.aggregates)}")
            self.aggregates.append(Aggregate(self._shared[key], kind, argument))
        return self._shared[key]

    def is_sampled(self, expression: ca.SX) -> bool:
        """Return whether an expression has a value in each epidemic."""
        return not self._sampled.isdisjoint(symbols_in(expression))

    def make_uncertain(self, symbol: ca.SX, cause: str) -> None:
        """Note that a symbol differs between epidemics. `cause` says why, in a message's words."""
        self._causes[symbol.element_hash()] = cause

    def cause_of_uncertainty(self, expression: ca.SX) -> str | None:
        """Return the nearest thing that makes an expression uncertain, or None if nothing does."""
        if not self._causes:
            return None
        distances = upstream(expression, [*self.compartments, *self.totals, *self.peaks])
        found = [(distances[key], cause) for key, cause in self._causes.items() if key in distances]
        return min(found)[1] if found else None
