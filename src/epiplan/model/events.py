"""This module rewrites events, which move people at once, as very short pulses of flow.

An event takes the state from x to x + B a(x), where a holds its amounts and B says what each leaves
and enters. A forcing p is 1/w during a pulse of width w, just before the event's time, and else 0.
With a hidden memory m of what has been moved so far,

    x' = p B a(x - B m),    m' = p a(x - B m).

Then x - B m stays at the state before the event, so both rates are constant, and any Runge-Kutta
step gives the jump exactly. Meanwhile the flows of those compartments pause. A second pulse clears
the memory before each repeat. An event at the start changes the initial values instead.

In a model of whole people these rates are only the mean. Each move is then marked as a flow is, and
the engine draws its count in place of the pulse.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import values
from epiplan.model.model import (
    Chance,
    Event,
    Forcing,
    Model,
    State,
    Window,
    forcing_values,
    symbols_of,
)
from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Trait, Value
from epiplan.model.waits import Route, Stages
from epiplan.problem import Element, EventSpec, Problem, elements_of

# Each event costs as much as all the propensities, so the time grows as the square of this.
MAX_EVENTS = 400
MAX_OCCURRENCES = 2000
# A pulse lasts about this share of the horizon: far above the rounding of a time, and so short
# that the rest of the model moves by less than any tolerance meanwhile.
_WIDTH = 1e-8
_CLEARING = 25.0  # the memory falls by e to this power
# Rounding must not take an emptied compartment below zero, so an event moves this share less.
_SPARED = 1e-10


class EventMarks:
    """This gives each flow of a stochastic model its w and m, as `Chance` describes."""

    def __init__(self, symbols: Symbols, problem: Problem) -> None:
        self._symbols, self._problem = symbols, problem
        self._weights: list[ca.SX] = []
        self._marks: list[ca.SX] = []
        self._leap = symbols.constant("(leap)", problem.dynamics.leap).sx
        symbols.require_noise()

    def marked(self, flow: Value) -> Value:
        """Return the flow as w a + m. Where it reads another flow, it reads that one's rate."""
        known, count = len(self._marks), flow.sx.numel()
        if known + count > MAX_EVENTS:
            raise InputError(
                f"{self._problem.place('flows')}: a stochastic model may have {MAX_EVENTS} flows, "
                "counting each group's. Merge groups, or remove dynamics.stochastic."
            )
        plain = ca.DM([1] * known + [0] * known)
        amount = (
            ca.substitute(flow.sx, column([*self._weights, *self._marks]), plain)
            if known
            else flow.sx
        )
        self._weights += [self._symbols.constant("(weight)", 1.0).sx for _ in range(count)]
        self._marks += [self._symbols.constant("(event)", 0.0).sx for _ in range(count)]
        self._symbols.make_random(self._marks[known:])
        weights, marks = column(self._weights[known:]), column(self._marks[known:])
        return replace(flow, sx=weights * amount + marks, number=None)

    def latest(self, count: int) -> dict[int, ca.SX]:
        """Return the last `count` marks, by their places."""
        return dict(list(enumerate(self._marks))[len(self._marks) - count :])

    def chance(
        self, states: Sequence[State], compartments: int, events: tuple[Event, ...]
    ) -> Chance:
        """Return the record for a model of these states, which no event has changed yet."""
        weights, marks = column(self._weights), column(self._marks)
        initial = {state.name: state.initial for state in states} if events else {}
        return Chance(weights, marks, self._leap, compartments, events, initial)


class Events:
    """This turns each of [events] into routes, which are added to the compartments' rates."""

    def __init__(self, stages: Stages, marks: EventMarks | None) -> None:
        self.stages, self.problem, self.marks = stages, stages.problem, marks
        self.lowering, self.symbols = stages.lowering, stages.symbols
        self.width = 2.0 ** math.floor(
            math.log2(_WIDTH * (self.problem.time.end - self.problem.time.start))
        )
        self.routes: list[Route] = []
        self._memories: set[Element] = set()
        self.warnings: list[str] = []
        self._events: dict[str, Event] = {}

    @property
    def events(self) -> tuple[Event, ...]:
        """Return the events in the file's order."""
        return tuple(self._events[name] for name in self.problem.events)

    @property
    def moments(self) -> list[Window]:
        """Return the times at which events happen, as windows for the grid."""
        time = self.problem.time
        return [(t, t) for x in self.events for t in x.times.tolist() if time.start < t < time.end]

    def lower(self, name: str) -> Value:
        """Return the rate at which an event moves people, which has a meaning only in a total."""
        spec = self.problem.events[name]
        times = self._times(name, spec)
        # Events at one time follow in the file's order, and a last slot stays free.
        slot = 2 * (len(self.problem.events) - list(self.problem.events).index(name))
        later = times[times != self.problem.time.start]
        opens = (np.round(later / self.width) - slot) * self.width
        pulse = self._pulse(name, opens, (1 - _SPARED) / self.width)
        others = [self._pulse(f"{name} pause", opens, 1.0)]
        amounts, routes = [], list[Route]()
        origins: list[tuple[int, int]] = []  # of each route: its move, and that one's element
        for k, move in enumerate(spec.moves):
            amount = self.lowering.spread(move.amount, move.axes)
            if ca.depends_on(amount.sx, column(x.symbol for x in self.stages.controls)):
                raise move.amount.error(
                    "an event cannot read a control, which may change at that very time. To have "
                    "its size chosen, put that in [decisions]."
                )
            amounts.append(replace(amount, sx=self._read_at(amount.sx, times, slot)))
            own = list(self.stages.routes(f"{name}.{k + 1}", move, amounts[-1]))
            places = {x.groups: place for place, x in enumerate(elements_of(name, move.axes))}
            origins += [(k, places[transfer.name.groups]) for transfer, _ in own]
            routes += own
        changed = self.stages.symbols_of(end for x, _ in routes for end in (x.source, x.target))
        moved = column(amount for _, amount in routes)
        before = states = column(changed.values())
        if ca.depends_on(moved, states):
            memory = column(self.symbols.sampled(f"{x.name} moved") for x, _ in routes)
            undone = dict(changed)
            for (transfer, _), part in zip(routes, memory.nonzeros(), strict=True):
                for end, sign in ((transfer.source, 1), (transfer.target, -1)):
                    if end:
                        undone[end] = undone[end] + sign * part
            before = column(undone.values())
            rates = pulse * ca.substitute(moved, states, before)
            if spec.repeats:
                earlier = opens[1:] - self.width
                others.append(self._pulse(f"{name} clearing", earlier, _CLEARING / self.width))
                rates -= others[-1] * memory
            for symbol, rate in zip(memory.nonzeros(), ca.densify(rates).nonzeros(), strict=True):
                self.symbols.totals.append(
                    State(Element(symbol.name()), symbol, ca.SX(0), rate, False)
                )
                self._memories.add(self.symbols.totals[-1].name)
        flows = ca.densify(pulse * ca.substitute(moved, states, before))
        event = Event(name, times, pulse, others[0], column(others), tuple(x for x, _ in routes))
        counted = [replace(x, sx=pulse * ca.substitute(x.sx, states, before)) for x in amounts]
        if self.marks:
            flows = self.marks.marked(Value(flows)).sx
            marks = self.marks.latest(len(routes))
            for (k, place), mark in zip(origins, marks.values(), strict=True):
                counted[k].sx[place] += mark
            shares = [
                self._is_share(amounts[k].sx[place], transfer.source)
                for (k, place), transfer in zip(origins, event.transfers, strict=True)
            ]
            event = replace(event, marks=tuple(marks), shares=tuple(shares))
        self._events[name] = event
        self.routes += zip(event.transfers, flows.nonzeros(), strict=True)
        if len({amount.axes for amount in counted}) > 1:
            counted = [values.summed(amount, amount.axes) for amount in counted]
        traits = values.traits_of(counted) | Trait.VARYING | Trait.SAMPLE
        return Value(sum(amount.sx for amount in counted), counted[0].axes, traits)

    def _is_share(self, amount: ca.SX, source: Element | None) -> bool:
        """Return whether an amount is the size of its source times what does not depend on it."""
        if source is None:
            return False
        people = self.stages.stages_of(source.whole)
        is_linear = not ca.depends_on(ca.jacobian(amount, people), people)
        return is_linear and ca.substitute(amount, people, ca.SX.zeros(people.numel())).is_zero()

    def _times(self, name: str, spec: EventSpec) -> np.ndarray:
        place, time = self.problem.place("events", name), self.problem.time
        numbers = self.stages.quantities.numbers
        times = np.array([numbers(x, f"{place}.at")[0] for x in spec.at])
        if spec.every is not None:
            (every,) = numbers(spec.every, f"{place}.every")
            (until,) = [time.end] if spec.until is None else numbers(spec.until, f"{place}.until")
            span = min(until, time.last) - times.min()
            if every <= 0 or times.size * span / every > MAX_OCCURRENCES:
                raise InputError(
                    f"{place}.every: {every:g} is too short. It must be above 0, and an event may "
                    f"happen {MAX_OCCURRENCES:,} times. For more, write a flow."
                )
            times = (times[:, None] + every * np.arange(max(span / every + 2, 0))).ravel()
            times = times[times <= min(until, time.last) + self.width]
        if spec.done is not None:
            times = times[times > numbers(spec.done, f"{place}.done")[0] + self.width]
        lead = (2 * len(self.problem.events) + 3) * self.width
        times = np.sort(np.where(np.abs(times - time.start) < lead, time.start, times))
        if (np.diff(times) < lead).any():
            twice = time.label(float(times[np.diff(times).argmin()]))
            if not self.problem.decisions:
                raise InputError(f"{place}: it happens twice at time {twice}; remove one")
            for k in range(1, times.size):  # a search may try two rounds on one day
                times[k] = max(times[k], times[k - 1] + lead)
        if self.problem.fit and self.problem.fit.start and time.start in times:
            raise InputError(f"{place}.at: with fit.start, no event can be at time.start; move it")
        outside = (times < time.start) | (times > time.last + self.width)
        if spec.done is None and (outside.all() or (outside.any() and spec.every is None)):
            when = (
                f"time {time.label(float(times[outside][0]))}" if times.size else "its first time"
            )
            self.warnings.append(
                f"events.{name}: {when} is outside [time], so nothing happens then."
            )
        return times

    def _pulse(self, name: str, opens: np.ndarray, height: float) -> ca.SX:
        times = np.column_stack([opens, opens + self.width]).ravel()
        times = np.r_[times.min(initial=self.problem.time.start) - 1, times]
        levels = np.r_[0, np.tile([height, 0], opens.size)]
        self.symbols.forcings.append(Forcing(self.symbols.new(name), times, levels, "step"))
        return self.symbols.forcings[-1].symbol

    def _read_at(self, amount: ca.SX, times: np.ndarray, slot: int) -> ca.SX:
        """Return the amount with each stepped series at its value on the day, not before it."""
        used, opens = symbols_in(amount), (np.round(times / self.width) - slot) * self.width
        pulses = {event.pulse.element_hash() for event in self._events.values()}
        for forcing in list(self.symbols.forcings) if times.size else ():
            if forcing.between == "step" and forcing.symbol.element_hash() in used - pulses:
                levels = forcing_values(forcing, times + self.width, times + self.width)
                held = self.symbols.forcing("on the day", opens, levels, "step").sx
                amount = ca.substitute(amount, forcing.symbol, held)
        return amount

    def paused(self, rates: dict[Element, ca.SX]) -> dict[Element, ca.SX]:
        """Return the rates, held at 0 during the pulse of an event that changes their state."""
        rates = dict(rates)
        for event in self.events:
            for end in {end for x in event.transfers for end in (x.source, x.target) if end}:
                rates[end] = (1 - event.pause) * rates[end]
        return rates

    def applied_at_start(self, model: Model) -> Model:
        """Return the model with the events at the start made part of the initial values."""
        if not model.events:
            return model
        pulses = column(event.pulse for event in model.events)
        jumps = ca.jacobian(column(state.rate for state in model.states), pulses)
        if ca.depends_on(jumps, pulses):
            raise InputError(
                f"{self.problem.place('events')}: inside total(...), an event can only be "
                "multiplied by something else, as in total(price * campaign). Take powers and "
                "functions of the total instead."
            )
        start, initial = model.grid[:1], column(state.initial for state in model.states)
        kept = np.array([state.name not in self._memories for state in model.states], float)
        known = column([model.time, *symbols_of(model.forcings, model.controls, model.states)])
        first = [start[0], *(forcing_values(x, start, start)[0] for x in model.forcings)]
        first += [control.rest for control in model.controls]
        for k, event in enumerate(model.events):
            if start[0] in event.times:
                jump = ca.substitute(jumps[:, k], known, ca.vertcat(ca.DM(first), initial))
                if ca.depends_on(jump, column(symbols_of(model.peaks))):
                    place = self.problem.place("events", event.name)
                    raise InputError(f"{place}: at the start, its total cannot read a peak")
                initial = initial + kept * jump
        states = zip(model.states, ca.densify(initial).nonzeros(), strict=True)
        return replace(model, states=tuple(replace(state, initial=x) for state, x in states))


def between_events(model: Model) -> Model:
    """Return the model with the rates as they are when no event is under way."""
    if not model.events:
        return model
    pulses = column(x for event in model.events for x in (event.pulse, event.pause))
    rates = ca.substitute(column(x.rate for x in model.states), pulses, ca.SX.zeros(pulses.numel()))
    states = zip(model.states, ca.densify(rates).nonzeros(), strict=True)
    return replace(model, states=tuple(replace(x, rate=rate) for x, rate in states), events=())
