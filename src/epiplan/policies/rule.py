"""What every form of rule comes to: a formula of the reports and the levels so far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from functools import cached_property
from itertools import compress

import casadi as ca
import numpy as np

from epiplan.engine import Update, column, depends, forcing_values
from epiplan.engine.numeric import call
from epiplan.model import Model, symbols_of


class Series(IntEnum):
    """The kinds of record that a rule can read."""

    REPORTS = auto()  # of a signal
    TOTALS = auto()  # the running sum of those
    COUNTS = auto()  # how many of those there have been
    LEVELS = auto()  # that a rule has set


@dataclass(frozen=True)
class Read:
    """One entry of the past. Nothing else about an epidemic ever reaches a rule."""

    series: Series
    source: int  # the place of the signal, or of the rule
    back: int = 0  # from the latest entry


def recent(signal: int, count: int) -> tuple[Read, ...]:
    """Return the reads of a signal's last reports, newest first, and then of how many there are."""
    reports = (Read(Series.REPORTS, signal, back) for back in range(count))
    return (*reports, Read(Series.COUNTS, signal))


@dataclass(frozen=True, eq=False)
class Formula:
    """The level that a rule asks for, as an expression of what it reads and of its coefficients."""

    expression: ca.SX  # the level, and then anything that the rule remembers until its next period
    model: Model  # for its time, forcings and constants
    reads: tuple[Read, ...]
    symbols: ca.SX  # of the reads, then of the coefficients, then of what it remembers
    coefficients: np.ndarray  # places among the policy's numbers
    memory: tuple[float, ...] = field(default=(), kw_only=True)  # at the start

    def known(self, time: float) -> list[float]:
        """Return the time, and the values then of the forcings and constants that it uses."""
        now, (forcings, constants) = np.array([time]), self._used
        series = (forcing_values(x, now, now)[0] for x in compress(self.model.forcings, forcings))
        return [time, *series, *self.model.constant_values[constants]]

    def ask(self, time: float, values: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
        """Return the expression, shaped (entries, epidemics), from each read in each epidemic."""
        shared = [*numbers[self.coefficients, 0], *self.memory, *self.known(time)]
        return self._at(self.expression, np.array(np.broadcast_arrays(*values, *shared)))

    def slopes(self, arguments: np.ndarray) -> np.ndarray:
        """Return the level's slopes by the coefficients, shaped (coefficients, cases).

        `arguments` has a row for each symbol and each `known` value, and a column for each case.
        """
        own = self.symbols.elements()[len(self.reads) :][: self.coefficients.size]
        return self._at(ca.gradient(self.expression[0], column(own)), arguments)

    @cached_property
    def update(self) -> Update:
        """The step that gives the level, the level that was asked for, and the new memory.

        It reads the symbols, the baseline and the level before. It is given the `known` values, the
        control's bounds and its `max_change`.
        """
        baseline, before, low, high, most = ca.SX.sym("limit", 5).elements()
        asked, *memory = self.expression.elements()
        level = _cut(_cut(asked + baseline, low, high), before - most, before + most)
        reads, givens = [self.symbols, baseline, before], [self._known, low, high, most]
        return Update(column(reads), column(givens), column([level, asked + baseline, *memory]))

    @cached_property
    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        forcings = depends(self.expression, symbols_of(self.model.forcings))
        return forcings, depends(self.expression, [self.model.constants])

    @cached_property
    def _known(self) -> ca.SX:
        model, (forcings, constants) = self.model, self._used
        used = compress(symbols_of(model.forcings), forcings)
        return column([model.time, *used, *compress(model.constants.elements(), constants)])

    def _at(self, results: ca.SX, arguments: np.ndarray) -> np.ndarray:
        count, symbols = arguments.shape[1], column([self.symbols, self._known])
        function = ca.Function("rule", [symbols], [ca.densify(ca.cse(results))]).map(count)
        return call(function, arguments.T)[0].reshape(count, -1).T


def _cut(value: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """Unlike `min` and `max`, this keeps the whole slope of a value that is right on a bound."""
    return ca.if_else(value < low, low, ca.if_else(value > high, high, value))
