"""This module defines a rule as a `Formula` of the reports and the levels so far.

Tiers and tables are written as formulas too, so they need no simulator or gradient of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from functools import cached_property
from itertools import compress, pairwise

import casadi as ca
import numpy as np

from epiplan.engine import Update, column, depends, forcing_values
from epiplan.engine.numeric import call
from epiplan.model import Model, symbols_of
from epiplan.problem.policy import TiersSpec

# A value that rounding leaves under a threshold, by this share of it, counts as at the threshold.
_ROUNDING = 1e-13
_INSTANT = 1e-9  # Likewise, a tier that is short of its `hold` by this share has been held.


class Series(IntEnum):
    """A Series is one kind of record that a rule can read."""

    REPORTS = auto()  # These are a signal's reports.
    TOTALS = auto()  # These are the running sums of its reports.
    COUNTS = auto()  # These count its reports so far.
    LEVELS = auto()  # These are the levels that a rule has set.


@dataclass(frozen=True)
class Read:
    """A Read picks one entry of a series. Nothing else about an epidemic ever reaches a rule."""

    series: Series
    source: int  # This is the index of the signal, or of the rule.
    back: int = 0  # This counts back from the latest entry.


def _recent(signal: int, count: int) -> tuple[Read, ...]:
    """Return the reads of a signal's last reports, newest first, and then of how many there are."""
    reports = (Read(Series.REPORTS, signal, back) for back in range(count))
    return (*reports, Read(Series.COUNTS, signal))


@dataclass(frozen=True, eq=False)
class Formula:
    """A Formula gives the level that a rule asks for, from what it reads and its coefficients."""

    expression: ca.SX  # This has the level, then all that the rule remembers for its next period.
    model: Model  # The expression may read its time, forcings and constants.
    reads: tuple[Read, ...]
    symbols: ca.SX  # These stand for the reads, then the coefficients, then what it remembers.
    coefficients: np.ndarray  # These are indices into the policy's numbers.
    memory: tuple[float, ...] = field(default=(), kw_only=True)  # It remembers this at the start.

    @property
    def signals(self) -> list[int]:
        """Return the indices of the signals that it reads."""
        return list(dict.fromkeys(x.source for x in self.reads if x.series is not Series.LEVELS))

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
        """Return the step that gives the level, the level that was asked for, and the new memory.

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
        """Mark the model's forcings, and its constants, that the expression reads."""
        forcings = depends(self.expression, symbols_of(self.model.forcings))
        return forcings, depends(self.expression, [self.model.constants])

    @cached_property
    def _known(self) -> ca.SX:
        """Return the symbols of the values that `known` gives."""
        model, (forcings, constants) = self.model, self._used
        used = compress(symbols_of(model.forcings), forcings)
        return column([model.time, *used, *compress(model.constants.elements(), constants)])

    def _at(self, results: ca.SX, arguments: np.ndarray) -> np.ndarray:
        count, symbols = arguments.shape[1], column([self.symbols, self._known])
        function = ca.Function("rule", [symbols], [ca.densify(ca.cse(results))]).map(count)
        return call(function, arguments.T)[0].reshape(count, -1).T


def _cut(value: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """Clip a value. Unlike `min` and `max`, this keeps the whole slope of one on a bound."""
    return ca.if_else(value < low, low, ca.if_else(value > high, high, value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiers(Formula):
    """A Tiers is a rule that rises at once to the highest tier whose `up` its reading is above.

    Once a tier has been held for `hold`, it falls past each `down` that the reading is below.
    The reading is the mean of the last few reports, or of all so far. The rule remembers the tier
    in force, and when that began.
    """

    levels: np.ndarray
    names: tuple[str, ...]  # This is empty if the tiers have no names.
    # These are indices into the policy's numbers, with one for each step between two levels.
    up: np.ndarray
    down: np.ndarray

    def name(self, level: float) -> str | None:
        """Return the name of the tier that has this level, if it has one."""
        return dict(zip(self.levels.tolist(), self.names, strict=False)).get(level)


def tiers_rule(
    spec: TiersSpec, model: Model, signal: int, up: np.ndarray, down: np.ndarray
) -> Tiers:
    """Return the rule at its first tier. `signal` is the index of the signal that it reads."""
    reads = _recent(signal, spec.average)
    *reports, known = values = ca.SX.sym("read", len(reads)).elements()
    rising, falling = ca.SX.sym("up", up.size), ca.SX.sym("down", down.size)
    tier, since = ca.SX.sym("memory", 2).elements()
    reading = sum(reports) / ca.fmin(ca.fmax(known, 1), len(reports))
    risen, fallen = ca.sum1(reading > rising), ca.fmin(ca.sum1(reading >= falling), tier)
    may_fall = since <= model.time - spec.hold * (1 - _INSTANT)
    new = ca.if_else(risen > tier, risen, ca.if_else(may_fall, fallen, tier))
    level = sum(ca.if_else(new == k, x, 0) for k, x in enumerate(spec.levels))
    return Tiers(
        column([level, new, ca.if_else(new == tier, since, model.time)]),
        model,
        reads,
        column([*values, rising, falling, tier, since]),
        np.append(up, down),
        memory=(0, -np.inf),
        levels=np.array(spec.levels),
        names=spec.names,
        up=up,
        down=down,
    )


@dataclass(frozen=True, eq=False)
class Card:
    """A Card has the indices of a table's numbers among the policy's. All groups share them."""

    start: np.ndarray  # This has one index.
    bands: np.ndarray
    trends: np.ndarray
    steps: np.ndarray  # This is shaped (rows, columns).
    blurs: np.ndarray  # The first blurs the bands, and the second the trends.


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRule(Formula):
    """A TableRule is a card of steps, which a person reads by the latest report and its trend.

    With a_k = 1 where the report is at or above band k, a_0 = 1 and 0 past the last band, the
    report is in row k with the weight a_k - a_(k+1). Columns are alike, and the step is the cells'
    weighted sum. A search needs slopes, so each a_k may rise smoothly over a share `blur` of its
    threshold to each side. With no blur exactly one cell has any weight, and that is the rule that
    is verified and shown.
    """

    card: Card


def table_rule(
    card: Card, model: Model, signal: int, average: int, rule: int, fresh_until: float
) -> TableRule:
    """Return a policy's rule of index `rule`, which reads the signal of index `signal`.

    Up to the time `fresh_until` the control has had no level, so a step is taken from `start`.
    """
    reads = (*_recent(signal, average + 1), Read(Series.LEVELS, rule))
    places = np.r_[card.start, card.bands, card.trends, card.steps.ravel(), card.blurs]
    *reports, known, before = values = ca.SX.sym("read", len(reads)).elements()
    numbers = dict(zip(places.tolist(), ca.SX.sym("number", places.size).elements(), strict=True))

    def weights(value: ca.SX, thresholds: np.ndarray, blur: int) -> list[ca.SX]:
        above = [_at_or_above(value, numbers[k], numbers[blur]) for k in thresholds]
        return [a - b for a, b in pairwise([1, *above, 0])]

    latest, previous = (
        sum(reports[back : back + average]) / ca.fmin(ca.fmax(known - back, 1), average)
        for back in (0, 1)
    )
    rows = weights(latest, card.bands, card.blurs[0])
    columns = weights((latest + 1) / (previous + 1), card.trends, card.blurs[1])
    step = sum(
        row * sum(weight * numbers[k] for weight, k in zip(columns, cells, strict=True))
        for row, cells in zip(rows, card.steps, strict=True)
    )
    start = numbers[card.start[0]]
    level = ca.if_else(known < 2, start, ca.if_else(model.time > fresh_until, before, start) + step)
    return TableRule(level, model, reads, column([*values, *numbers.values()]), places, card=card)


def _at_or_above(value: ca.SX, threshold: ca.SX, blur: ca.SX) -> ca.SX:
    """Return 1 at or above a threshold and 0 below it, joined by a cubic if there is any blur."""
    size = ca.fabs(threshold) + 1e-100  # A threshold may be 0.
    z = (value - threshold + 2 * _ROUNDING * size) * (1 / ((blur + _ROUNDING) * size))
    z = ca.fmin(ca.fmax(z, -1), 1)
    return 0.5 + z * (3 - z * z) / 4
