"""What the engine integrates: the part of a model that some outputs depend on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.model.model import Model, Signal, symbols_of
from epiplan.model.symbols import column

# Below any value that a peak can take, yet safe to subtract and to scale.
_BEFORE_ANY_PEAK = -1e60


def smooth_max(a: ca.SX, b: ca.SX, width: ca.SX) -> ca.SX:
    """A hyperbola: convex, curved everywhere so that Newton's method sees the corner coming, and
    above the maximum by at most half the width."""
    larger, gap = ca.if_else(a > b, a, b), ca.if_else(a > b, a - b, b - a)
    return larger + width**2 / 2 / (gap + ca.sqrt(gap**2 + (width**2 + 1e-150)))


@dataclass(frozen=True, eq=False)
class System:
    """`states' = rate`, with `outputs` read, and `peaks` updated, at both ends of each segment."""

    names: tuple[str, ...]
    states: ca.SX  # the peaks come last
    initial: ca.SX
    rate: ca.SX
    peaks: ca.SX  # the updated values of the last states
    outputs: ca.SX
    controls: ca.SX
    inputs: ca.SX
    constants: ca.SX  # ends with the width over which each peak is smoothed
    constant_values: np.ndarray
    time: ca.SX
    signals: tuple[Signal, ...]

    @classmethod
    def of(cls, model: Model, outputs: Sequence[ca.SX], *, smooth: bool = False) -> System:
        """Without the states that cannot affect the outputs. `smooth` lets peaks be rounded off."""
        wanted = column(outputs)
        symbols = column(symbols_of(model.carried))
        drivers = column([s.rate for s in model.states] + [p.argument for p in model.peaks])
        kept = _upstream(wanted, drivers, symbols)
        states = [state for state, keep in zip(model.states, kept, strict=False) if keep]
        peaks = [p for p, keep in zip(model.peaks, kept[len(model.states) :], strict=True) if keep]

        widths = ca.SX.sym("width", len(peaks))
        updated = ca.SX(0, 1)
        for index, peak in enumerate(peaks):
            inner = column([earlier.symbol for earlier in peaks[:index]])
            argument = ca.substitute(peak.argument, inner, updated)
            rounded = smooth_max(peak.symbol, argument, widths[index])
            updated = ca.vertcat(updated, rounded if smooth else ca.fmax(peak.symbol, argument))
        wanted = ca.substitute(wanted, column([peak.symbol for peak in peaks]), updated)

        rate = column([state.rate for state in states] + [ca.SX(0)] * len(peaks))
        initial = column([s.initial for s in states] + [ca.SX(_BEFORE_ANY_PEAK)] * len(peaks))
        read = depends(ca.vertcat(rate, wanted, updated), [s.symbol for s in model.signals])
        return cls(
            names=tuple(part.name for part, keep in zip(model.carried, kept, strict=True) if keep),
            states=column(symbols_of(states, peaks)),
            initial=initial,
            rate=rate,
            peaks=updated,
            outputs=wanted,
            controls=column([control.symbol for control in model.controls]),
            inputs=column([model.input_symbols]),
            constants=column([model.constants, widths]),
            constant_values=np.concatenate([model.constant_values, np.zeros(len(peaks))]),
            time=model.time,
            signals=tuple(s for s, used in zip(model.signals, read, strict=True) if used),
        )

    def smoothed(self, widths: np.ndarray) -> System:
        """The same system with its peaks rounded off, so that they can be differentiated."""
        values = self.constant_values.copy()
        values[values.size - self.peaks.numel() :] = widths
        return replace(self, constant_values=values)

    @cached_property
    def clock(self) -> ca.SX:
        """The time and the signals."""
        return column([self.time, *(signal.symbol for signal in self.signals)])

    @cached_property
    def operations(self) -> int:
        """Roughly, the arithmetic in one stage."""
        return int(ca.n_nodes(self.rate)) // 2 + 4 * self.states.numel()

    @cached_property
    def fingerprint(self) -> str:
        """Equal for systems that differ only in numbers."""
        arguments = [self.states, self.controls, self.inputs, self.constants, self.clock]
        results = [self.initial, self.rate, self.peaks, self.outputs]
        return str(ca.Function("system", arguments, results).serialize())


def depends(expression: ca.SX, symbols: Sequence[ca.SX]) -> np.ndarray:
    """For each scalar symbol, whether the expression mentions it."""
    mentioned = {symbol.element_hash() for symbol in ca.symvar(expression)}
    return np.array([s.element_hash() in mentioned for s in column(symbols).elements()], bool)


def _upstream(wanted: ca.SX, drivers: ca.SX, symbols: ca.SX) -> np.ndarray:
    kept = depends(wanted, [symbols])
    kept[0] |= not kept.any()  # kernels need a state
    while True:
        grown = kept | depends(drivers[np.flatnonzero(kept).tolist()], [symbols])
        if (grown == kept).all():
            return kept
        kept = grown
