"""What the engine integrates: the part of a model that some outputs depend on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from epiplan.engine.ode.peaks import Segment, smooth_max
from epiplan.model.model import NOISE_INPUT, Chance, Forcing, Model, symbols_of
from epiplan.model.symbols import column, symbols_in

# This is below any value that a peak can take, yet its square and its cube are finite.
BEFORE_ANY_PEAK = -1e60
DIVISIONS = (ca.OP_DIV, ca.OP_INV)


@dataclass(frozen=True, eq=False)
class System:
    """A System states that `states' = rate`, and what happens at the ends of a mesh's segments.

    At each end the peaks are updated and `outputs` are read. The opening end sets `held = holds`,
    from which the closing end finds the maximum in between.
    """

    names: tuple[str, ...]
    states: ca.SX  # the peaks come last
    initial: ca.SX
    rate: ca.SX
    peaks: ca.SX  # the peaks after an opening end
    closing: ca.SX  # the peaks after a closing end
    overshoot: ca.SX  # if it is not above 0, `closing` is the same as `peaks`
    held: ca.SX
    holds: ca.SX
    pace: ca.SX  # the length of the segment that closes, and then the slope of each forcing
    smooth: bool  # whether the peaks are rounded off
    outputs: ca.SX
    controls: ca.SX
    resting: np.ndarray  # the controls under no action
    inputs: ca.SX
    constants: ca.SX  # ends with the width over which each peak is smoothed
    constant_values: np.ndarray
    time: ca.SX
    forcings: tuple[Forcing, ...]
    steered: tuple[int, ...]  # the controls that a policy sets in each epidemic
    watched: ca.SX  # what the policy is told at each pause
    # This is set if flows are random events. `Stepper` follows those, and `Ensemble` their means.
    chance: Chance | None = None
    noise_row: int | None = None  # the input from which a sample's events follow

    @classmethod
    def of(cls, model: Model, outputs: Sequence[ca.SX], *, smooth: bool = False) -> System:
        """Return the model's system, without the states that cannot affect the outputs.

        A `smooth` system is one to differentiate: its peaks can be rounded off, and it has no
        random events.
        """
        wanted, made = column(outputs), _MADE.setdefault(model, {})
        key = (smooth, *(output.element_hash() for output in wanted.elements()))
        if key not in made:
            made[key] = cls._for(model, wanted, smooth)
        return made[key]

    @classmethod
    def _for(cls, model: Model, wanted: ca.SX, smooth: bool) -> System:
        symbols = column(symbols_of(model.carried))
        drivers = column([s.rate for s in model.states] + [p.argument for p in model.peaks])
        chance = None if smooth else model.chance
        watched = column(model.policy.watched if model.policy else [])
        read = column([wanted, watched])
        # Every event is simulated, so that a sample is the same epidemic whatever is asked of it.
        needed = column([read, symbols[: chance.compartments]]) if chance else read
        kept = _upstream(needed, drivers, symbols)
        names = model.inputs.names
        states = [state for state, keep in zip(model.states, kept, strict=False) if keep]
        peaks = [p for p, keep in zip(model.peaks, kept[len(model.states) :], strict=True) if keep]

        rate = column([state.rate for state in states] + [ca.SX(0)] * len(peaks))
        earlier = chance.before_events if chance else {}
        starts = [earlier.get(state.name, state.initial) for state in states]
        initial = column(starts + [ca.SX(BEFORE_ANY_PEAK)] * len(peaks))
        everything = column([rate, read, *(peak.argument for peak in peaks)])
        forcings = tuple(compress(model.forcings, depends(everything, symbols_of(model.forcings))))

        pace, widths = ca.SX.sym("pace", 1 + len(forcings)), ca.SX.sym("width", len(peaks))
        moving = [(model.time, ca.SX(1)), *((state.symbol, state.rate) for state in states)]
        moving += [(s.symbol, pace[1 + k]) for k, s in enumerate(forcings) if s.between == "linear"]
        segment = Segment(column(x for x, _ in moving), column(r for _, r in moving), pace[0])
        opening: list[ca.SX] = []
        closing: list[ca.SX] = []
        for peak, width in zip(peaks, widths.elements(), strict=True):
            inner = column(symbols_of(peaks[: len(opening)]))
            argument = ca.substitute(peak.argument, inner, column(opening))
            if smooth:
                opening.append(smooth_max(peak.symbol, argument, width))
                closing.append(segment.smooth(peak.symbol, peak.argument, width))
            else:
                opening.append(ca.fmax(peak.symbol, argument))
                closing.append(segment.exact(peak.symbol, peak.argument))
        return cls(
            names=tuple(part.name for part, keep in zip(model.carried, kept, strict=True) if keep),
            states=column(symbols_of(states, peaks)),
            initial=initial,
            rate=rate,
            peaks=column(opening),
            closing=ca.cse(column(closing)),
            overshoot=ca.SX(1) if smooth else segment.overshoot,
            held=column(segment.held),
            holds=column(segment.holds),
            pace=pace,
            smooth=smooth,
            outputs=wanted,
            controls=column([control.symbol for control in model.controls]),
            resting=np.array([control.rest for control in model.controls], float),
            inputs=column([model.input_symbols]),
            constants=column([model.constants, widths]),
            constant_values=np.concatenate([model.constant_values, np.zeros(len(peaks))]),
            time=model.time,
            forcings=forcings,
            steered=tuple(model.policy.steered) if model.policy else (),
            watched=ca.substitute(watched, column(symbols_of(peaks)), column(opening)),
            chance=chance,
            noise_row=names.index(NOISE_INPUT) if NOISE_INPUT in names else None,
        )

    def smoothed(self, widths: np.ndarray) -> System:
        """Return the same system with its peaks rounded off, so that they can be differentiated."""
        values = self.constant_values.copy()
        values[values.size - self.peaks.numel() :] = widths
        return replace(self, constant_values=values)

    @cached_property
    def clock(self) -> ca.SX:
        """Return the symbols of the time and the forcings."""
        return column([self.time, *(forcing.symbol for forcing in self.forcings)])

    @cached_property
    def path_rows(self) -> int:
        """Return how many numbers describe one sample's paths of the random processes."""
        return sum(forcing.times.size for forcing in self.forcings if forcing.remainder)

    @cached_property
    def reads_time(self) -> bool:
        """Return whether the rates read the time, other than through a forcing."""
        return bool(ca.depends_on(self.rate, self.time))

    @cached_property
    def updates(self) -> tuple[ca.SX, ...]:
        """Return the new peaks, the new `held` and the outputs at an end of a segment.

        With peaks, the opening end's column comes first, and then the closing one's.
        """
        count = self.peaks.numel()
        if not count:
            return (self.outputs,)
        kinds = (self.peaks, self.holds), (self.closing, ca.SX.zeros(self.held.numel()))
        return tuple(
            ca.cse(column([peaks, holds, ca.substitute(self.outputs, self.states[-count:], peaks)]))
            for peaks, holds in kinds
        )

    @cached_property
    def point(self) -> ca.SX:
        """Return the symbols of all that a segment's end reads of a trajectory."""
        return column([self.states, self.held])

    @cached_property
    def denominators(self) -> ca.SX:
        """Return the rates' denominators that read states. No solution takes one past zero."""
        found = [node.dep(node.n_dep() - 1) for node in nodes(self.rate) if node.op() in DIVISIONS]
        distinct = {node.element_hash(): node for node in found}.values()
        return column(node for node in distinct if ca.depends_on(node, self.states))

    @cached_property
    def operations(self) -> int:
        """Return roughly how many arithmetic operations one stage takes."""
        return int(ca.n_nodes(self.rate)) // 2 + 4 * self.states.numel()

    @cached_property
    def form(self) -> str:
        """Return a text that is equal for systems that differ only in numbers."""
        arguments = [self.point, self.controls, self.inputs, self.constants, self.clock, self.pace]
        results = [self.initial, self.rate, self.peaks, self.closing, self.holds, self.outputs]
        own_paths = [k for k, forcing in enumerate(self.forcings) if forcing.remainder]
        function = ca.Function("system", arguments, [*results, self.watched])
        return f"{own_paths} {self.steered} {function.serialize()}"


# A run asks for the same system several times, and a large one takes long to make.
_MADE = WeakKeyDictionary[Model, dict[tuple[int, ...], System]]()


def depends(expression: ca.SX, symbols: Sequence[ca.SX]) -> np.ndarray:
    """Return, for each scalar symbol, whether the expression mentions it."""
    asked = [element for part in symbols for element in part.elements()]
    mentioned = symbols_in(expression) if asked else set()
    return np.array([symbol.element_hash() in mentioned for symbol in asked], bool)


def nodes(expression: ca.SX) -> Iterator[ca.SX]:
    """Yield each subexpression once."""
    seen, pending = set(), expression.nonzeros()
    while pending:
        node = pending.pop()
        if node.element_hash() not in seen:
            seen.add(node.element_hash())
            pending += [node.dep(k) for k in range(node.n_dep())]
            yield node


def _upstream(wanted: ca.SX, drivers: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Mark the states that can affect what is wanted. State k is moved by `drivers[k]`."""
    kept = depends(wanted, [symbols])
    kept[0] |= not kept.any()  # kernels need a state
    while True:
        grown = kept | depends(drivers[np.flatnonzero(kept).tolist()], [symbols])
        if (grown == kept).all():
            return kept
        kept = grown
