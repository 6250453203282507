"""This module keeps the register of a model's symbols, in which identical ones are shared."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model.model import NOISE_INPUT, Aggregate, Forcing, Peak, State, Statistic
from epiplan.model.values import Misuse, Trait, Value, literal
from epiplan.problem import Axes, Element
from epiplan.problem.statement import MAX_STATES
from epiplan.uncertainty import Distribution, make_distribution


def symbols_in(expression: ca.SX) -> set[int]:
    """Return the hashes of the symbols that an expression mentions."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def column(items: Iterable[ca.SX]) -> ca.SX:
    """Return the items stacked as one dense column."""
    # Each of CasADi's free functions takes tens of microseconds to call, and its methods one.
    parts = list(items)
    is_whole = len(parts) == 1 and isinstance(parts[0], ca.SX) and parts[0].is_column()
    joined = (
        ca.SX(parts[0]) if is_whole else ca.vcat([ca.SX(0, 1), *parts]) if parts else ca.SX(0, 1)
    )
    return joined if joined.is_dense() else ca.densify(joined)


class Symbols:
    """This makes a model's symbols, and remembers what each one stands for."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._shared: dict[tuple[Any, ...], ca.SX] = {}
        self._sampled: set[int] = set()
        self._uncertain: dict[int, str] = {}  # by symbol, an input that it depends on
        self.time = self.new("t")
        self.constants: list[Value] = []
        self.inputs: dict[str, ca.SX] = {}
        self.marginals: dict[str, Distribution] = {}
        self.levels: dict[int, np.ndarray] = {}  # by a control's symbol, the only values it takes
        self.forcings: list[Forcing] = []
        self.totals: list[State] = []
        self.peaks: list[Peak] = []
        self.statistics: list[Statistic] = []
        self.aggregates: list[Aggregate] = []
        self.reached: dict[str, ca.SX] = {}  # by name, what a total or peak was at the start
        self.named: dict[str, ca.SX] = {}  # becomes `Model.running`
        self.looks_ahead = False  # whether a peak leaves out what it reached before the start

    def new(self, name: str, *shape: int) -> ca.SX:
        """Return a new symbol, under a name that no other has."""
        # Sharing compares expressions by their serial form, so no two symbols may share a name.
        while name in self._names:
            name += "'"
        self._names.add(name)
        return ca.SX.sym(name, *shape)

    def constant(self, name: str, number: float | np.ndarray, axes: Axes = ()) -> Value:
        """Return a symbol that stands for a number, or for an array over the axes."""
        numbers = literal(number, axes)
        sx = self.new(f"{name}[]" if axes else name, numbers.sx.numel())
        self.constants.append(replace(numbers, sx=sx, traits=Trait.GROUPED if axes else Trait.NONE))
        return self.constants[-1]

    @property
    def constant_symbols(self) -> ca.SX:
        """Return the symbols of all the constants, as a column."""
        return column(value.sx for value in self.constants)

    @property
    def constant_values(self) -> np.ndarray:
        """Return the numbers of all the constants, in the same order."""
        return np.concatenate([[], *(value.numbers() for value in self.constants)])

    def with_numbers(self, expression: ca.SX) -> ca.SX:
        """Return the expression with each constant's number in place of its symbol."""
        return ca.substitute(expression, self.constant_symbols, ca.SX(self.constant_values))

    def sampled(self, name: str) -> ca.SX:
        """Return a new symbol that has a value in each epidemic."""
        symbol = self.new(name)
        self._sampled.add(symbol.element_hash())
        return symbol

    def input(self, name: str, distribution: Distribution | None) -> Value:
        """Return an uncertain input. One without a distribution comes from the joint draws."""
        symbol = self.inputs[name] = self.sampled(name)
        self._uncertain[symbol.element_hash()] = name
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

    def running(self, kind: str, name: str, argument: ca.SX) -> ca.SX:
        """Return the `total` or `peak` of a sample expression, with what it reached before."""
        return self.carried(kind, name, self.since_start(kind, name, argument))

    def carried(self, kind: str, name: str, value: ca.SX) -> ca.SX:
        """Return a `total` or `peak` since the start, joined with what it reached before."""
        if kind == "peak" and self.looks_ahead:
            return value
        if name in self.reached:
            value = (ca.fmax if kind == "peak" else ca.plus)(value, self.reached[name])
        self.named[name] = value
        return value

    def time_of_peak(self, name: str, peak_name: str, peak: ca.SX, since: ca.SX) -> ca.SX:
        """Return when a value peaked, given its `peak` and the time of that `since` the start."""
        self.carried("peak", peak_name, peak)  # a later start needs it too
        if name in self.reached and peak_name in self.reached:
            is_higher = peak > self.reached[peak_name]
            since = is_higher * since + (1 - is_higher) * self.reached[name]
        self.named[name] = since
        return since

    def since_start(self, kind: str, name: str, argument: ca.SX) -> ca.SX:
        """Return the symbol of a `total` or `peak` that counts from the start."""
        key = (kind, argument.serialize())
        if key not in self._shared:
            if len(self.totals) + len(self.peaks) >= MAX_STATES:
                raise Misuse(
                    f"a problem may have {MAX_STATES:,} totals and peaks. Sum first, as in "
                    "total(sum(x)), or merge groups."
                )
            symbol = self._shared[key] = self.sampled(name)
            if kind == "total":
                self.totals.append(State(Element(symbol.name()), symbol, ca.SX(0), argument, False))
            else:
                self.peaks.append(Peak(symbol.name(), symbol, argument))
            if cause := self.cause_of_uncertainty(argument):
                self._uncertain[symbol.element_hash()] = cause
        return self._shared[key]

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

    def make_random(self, symbols: Iterable[ca.SX]) -> None:
        """Note that these differ between a stochastic model's epidemics, whatever the inputs."""
        self._uncertain |= {x.element_hash(): "chance (dynamics.stochastic)" for x in symbols}

    def is_sampled(self, expression: ca.SX) -> bool:
        """Return whether an expression has a value in each epidemic."""
        return not self._sampled.isdisjoint(symbols_in(expression))

    def cause_of_uncertainty(self, expression: ca.SX) -> str | None:
        """Return what makes an expression uncertain, in words, or None if nothing does."""
        found = symbols_in(expression) & self._uncertain.keys()
        return min((self._uncertain[symbol] for symbol in found), default=None)

    def trace_uncertainty(
        self, compartments: Iterable[State], others: Iterable[tuple[str, ca.SX]]
    ) -> None:
        """Follow the inputs through the dynamics, to every state that they reach.

        `others` are further uncertain symbols, each with the words that name it in a message.
        """
        roots = [*self.inputs.items(), *others]
        if not roots:
            return
        states = [*compartments, *self.totals]
        inputs = column(symbol for _, symbol in roots)
        reached = column(state.symbol for state in states)
        sources = ca.vertcat(inputs, reached, *(peak.symbol for peak in self.peaks))
        drivers = ca.vertcat(inputs, column(state.rate for state in states))
        drivers = ca.vertcat(drivers, *(peak.argument for peak in self.peaks))
        starts = ca.vertcat(inputs, column(state.initial for state in states))
        followers: list[list[int]] = [[] for _ in range(sources.numel())]
        for expressions in (drivers, starts):
            for row, source in zip(
                *ca.jacobian_sparsity(expressions, sources).get_triplet(), strict=True
            ):
                followers[source].append(row)
        causes = {k: cause for k, (cause, _) in enumerate(roots)}
        pending = list(causes)
        for source in pending:
            for row in followers[source]:
                if row not in causes:
                    causes[row] = causes[source]
                    pending.append(row)
        symbols = sources.nonzeros()
        self._uncertain.update({symbols[row].element_hash(): name for row, name in causes.items()})
