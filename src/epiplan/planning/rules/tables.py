"""This module searches the numbers that a `table` leaves open, and rounds them for people.

A few bounded coordinates span the plain tables, whose steps rise evenly with the row and with the
column. A scan of those gives a start, and a search without gradients keeps to them. With gradients
each number also has a coordinate of its own, and linear inequalities keep the table in order. That
search sees a blurred table (`policies/rule.py`), which is made sharper from stage to stage.

The shares below were chosen on hospital-alerts. They only shape the start and the first steps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epiplan.planning.rules.part import (
    Coordinate,
    Earlier,
    Inequality,
    OpenPart,
    SignalRange,
    rounded,
)
from epiplan.policies.controller import Steered
from epiplan.policies.rule import TableRule
from epiplan.problem.policy import TableSpec

# With more periods than this, the level changes more often, so steps are smaller.
_USUAL_PERIODS = 26
# Steps are multiples of the round number under this share of the control's range.
_FINEST_STEP = 1 / 50
_DIGITS = 2  # A band has so many significant digits.
_BAND_GAP = 1.1  # Two bands differ by at least this ratio, which survives that rounding.
_TREND_GAP = 0.2  # Two trends lie at least this share of their spread apart.
# A band is blurred by the first share of itself, and a trend by the second of the trends' spread.
_BAND_BLUR = 0.4
_TREND_BLUR = 0.5


class OpenTable(OpenPart):
    """This holds the open numbers of one control's table, which all its groups share."""

    def __init__(self, spec: TableSpec, steered: Steered, is_count: bool, is_smooth: bool) -> None:
        assert isinstance(steered.rule, TableRule)
        self.card, self._signal = steered.rule.card, steered.rule.reads[0].source
        self._name = steered.control.name.variable
        self._spec, self._is_count, self._is_smooth = spec, is_count, is_smooth
        self._open, self._control = spec.left_out, (control := steered.control)
        # To ask more of a control that rests at its `max` is to lower it.
        self._sign = -1 if control.rest == control.high else 1
        pace = min(_USUAL_PERIODS / steered.times.size, 1) ** 0.5
        self._reach = (control.high - control.low or 1) * pace

    def _fit(self, signal: SignalRange) -> None:
        """Take the scale of the bands, and the spread of the trends, from simulated reports."""
        self._range, count = signal, self._spec.average
        totals = np.nan_to_num(signal.reports).clip(0).cumsum(axis=0)
        totals[count:] = totals[count:] - totals[:-count]
        means = totals / np.arange(1, len(totals) + 1).clip(max=count)[:, None]
        # A trend matters where reports are many, so they are its weight.
        squares = np.diff(np.log1p(means), axis=0) ** 2 * means[1:]
        self._spread = min(float(np.sqrt(squares.sum() / (means[1:].sum() or 1))) or 0.1, 0.8)

    def coordinates(self, numbers: np.ndarray, ranges: Sequence[SignalRange]) -> list[Coordinate]:
        self._fit(ranges[self._signal])
        card, signal, control = self.card, self._range, self._control
        shares = np.linspace(0, 1, card.bands.size + 1)[1:] ** 1.7 * signal.high
        growths = np.expm1(self._spread * np.linspace(-0.7, 1.3, card.trends.size))
        row, column = np.meshgrid(*(np.linspace(0, 1, n) for n in card.steps.shape), indexing="ij")
        reach = self._sign * self._reach
        ramps = [0.15, 0.3 * (row - 0.5), 0.3 * row**3, 0.5 * (column - 0.5)]
        # By key: the value at 0, the bounded moves, and a fair first move of one number alone.
        parts: dict[str, tuple[Any, list[Any], Any]] = {
            "start": (control.low, [control.high - control.low], None),
            "bands": (signal.usual + 0.02 * shares, [0.5 * shares], 0.15 * shares),
            "trends": (1 + 0.5 * growths, [1.5 * growths], 0.5 * self._spread),
            "steps": (-0.1 * reach, [reach * x for x in ramps], 0.1 * reach),
        }
        moves = []
        for name in (name for name in self._open if getattr(card, name).size):
            places, (first, bounded, alone) = getattr(card, name), parts[name]
            numbers[places] = first
            moves += [Coordinate(places, x, is_bounded=True, is_scaled=True) for x in bounded]
            if self._is_smooth and alone is not None:
                moves += [Coordinate(k, x, is_scaled=True) for k, x in np.broadcast(places, alone)]
        return moves

    def blur(self, numbers: np.ndarray, share: float) -> None:
        """Blur the thresholds. At a share of 1, the blurs of neighbours about meet."""
        numbers[self.card.blurs] = share * _BAND_BLUR, share * _TREND_BLUR * self._spread

    def inequalities(self) -> Iterator[Inequality]:
        card, signal = self.card, self._range
        if "bands" in self._open:
            size = 0.1 * signal.high
            yield from (({k: -1 / size}, signal.low / size) for k in card.bands[:1])
            yield from (({a: _BAND_GAP / size, b: -1 / size}, 0) for a, b in pairwise(card.bands))
        if "trends" in self._open:
            weight = 1 / self._spread
            yield from (({k: -1.0}, 0.1) for k in card.trends[:1])
            yield from (({a: weight, b: -weight}, _TREND_GAP) for a, b in pairwise(card.trends))
        if "steps" in self._open:
            weight = self._sign / self._reach
            for line in (*card.steps, *card.steps.T):
                yield from (({a: weight, b: -weight}, 0) for a, b in pairwise(line))

    def settle(self, numbers: np.ndarray) -> None:
        if not self._is_smooth:
            self.round(numbers)

    def round(self, numbers: np.ndarray) -> None:
        """Make the table sharp, ordered and round."""
        card, control, unit = self.card, self._control, _round_under(_FINEST_STEP * self._reach)
        numbers[card.blurs] = 0
        if "start" in self._open:
            start = _multiples(numbers[card.start], unit)
            numbers[card.start] = start.clip(control.low, control.high)
        if "bands" in self._open:
            is_whole = self._is_count or self._range.high >= 10**_DIGITS
            bands = rounded(np.sort(numbers[card.bands], axis=0).clip(self._range.low), _DIGITS)
            numbers[card.bands] = np.ceil(bands) if is_whole else bands
        if "trends" in self._open:
            least = _round_under(_TREND_GAP * self._spread)
            numbers[card.trends] = _multiples(
                np.sort(numbers[card.trends], axis=0).clip(least), least
            )
        if "steps" in self._open:
            # Sorting the rows and then the columns leaves both in order.
            steps = np.sort(np.sort(self._sign * numbers[card.steps], axis=0), axis=1)
            numbers[card.steps] = _multiples(self._sign * steps, unit)

    def changes(self, numbers: np.ndarray) -> dict[str, Any]:
        """Return the keys that were left out, without rows or columns that change nothing."""
        found = {name: numbers[getattr(self.card, name)] for name in ("bands", "trends", "steps")}
        for axis, name in enumerate(("bands", "trends")):
            if {name, "steps"} <= set(self._open):
                is_used = np.diff(found[name], append=np.inf) > 0
                steps = found["steps"].compress(np.r_[True, is_used], axis)
                is_new = np.diff(steps, axis=axis).any(axis=1 - axis)
                found[name] = found[name][is_used][is_new]
                found["steps"] = steps.compress(np.r_[True, is_new], axis)
        keys = {name: x.tolist() for name, x in found.items()}
        keys["bands"] = [int(x) if x.is_integer() else x for x in keys["bands"]]
        keys["start"] = float(numbers[self.card.start[0]])
        return {f"policy.{self._name}.table.{name}": keys[name] for name in self._open}

    def recall(self, numbers: np.ndarray, base: np.ndarray, earlier: Earlier) -> None:
        """Write an earlier table's numbers, with its last row and column repeated as needed."""
        card, table = self.card, earlier.rules.get(self._name, {}).get("table", {})
        if not {"start", "bands", "trends", "steps"} <= table.keys():
            return
        lacking = np.subtract(card.steps.shape, np.shape(table["steps"]))
        if lacking.min() < 0:
            return
        numbers[card.start] = table["start"]
        numbers[card.steps] = np.pad(table["steps"], [(0, n) for n in lacking], "edge")
        gaps = {"bands": _BAND_GAP**2, "trends": 1 + self._spread}
        for (name, gap), count in zip(gaps.items(), lacking, strict=True):
            more = max(table[name], default=1) * gap ** np.arange(1, count + 1)
            numbers[getattr(card, name)] = np.append(table[name], more)


def _multiples(values: np.ndarray, unit: float) -> np.ndarray:
    return rounded(np.round(values / unit) * unit, 12) + 0.0


def _round_under(value: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most the value."""
    power = 10.0 ** np.floor(np.log10(value))
    return float(max(x * power for x in (1, 2, 5) if x * power <= value * (1 + 1e-9)))
