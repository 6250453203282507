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
    Transfer,
    Window,
    forcing_values,
    symbols_of,
)
from epiplan.model.symbols import Symbols, symbols_in
from epiplan.model.values import Trait, Value, column
from epiplan.model.waits import Route, Stages, moved
from epiplan.problem import Element, EventSpec, Problem, elements_of

# Each random move works out every flow's rate, so the time grows as the square of their number.
MAX_RANDOM_FLOWS = 400
# Each occurrence adds segments to the mesh. An event that is more frequent is better as a flow.
MAX_OCCURRENCES = 2000
# A pulse lasts about this share of the horizon: far above the rounding of a time, and so short
# that the rest of the model moves by less than any tolerance meanwhile.
_WIDTH = 1e-8
_CLEARING = 25.0  # The memory falls by e to this power, which leaves 1.4e-11 of it.
# Rounding must not take an emptied compartment below zero, so an event moves this share less.
_SPARED = 1e-10


class Marks:
    """A Marks gives each route of a stochastic model its w and m, as `Chance` describes."""

    def __init__(self, symbols: Symbols, problem: Problem) -> None:
        self._symbols, self._problem = symbols, problem
        self._weights: list[ca.SX] = []
        self.marks: list[ca.SX] = []
        self._leap = symbols.constant("(leap)", problem.dynamics.leap).sx
        symbols.require_noise()

    def marked(self, routes: list[Route]) -> list[Route]:
        """Return the routes with each amount a as w a + m. What a reads of others is unmarked."""
        known, amounts = len(self.marks), column(amount for _, amount in routes)
        if known + len(routes) > MAX_RANDOM_FLOWS:
            raise InputError(
                f"{self._problem.place('flows')}: a stochastic model may have {MAX_RANDOM_FLOWS} "
                "flows, counting each group's. Merge groups, or remove dynamics.stochastic."
            )
        if known:
            plain = ca.DM([1] * known + [0] * known)
            amounts = ca.substitute(amounts, column([*self._weights, *self.marks]), plain)
        self._weights += [self._symbols.constant("(weight)", 1.0).sx for _ in routes]
        self.marks += [self._symbols.constant("(event)", 0.0).sx for _ in routes]
        for mark in self.marks[known:]:
            self.make_random(mark)
        amounts = column(self._weights[known:]) * amounts + column(self.marks[known:])
        return [(x, amount) for (x, _), amount in zip(routes, amounts.elements(), strict=True)]

    def make_random(self, symbol: ca.SX) -> None:
        """Note that a symbol differs between epidemics, whatever the inputs are."""
        self._symbols.make_uncertain(symbol, "chance (dynamics.stochastic)")

    def chance(self, events: tuple[Event, ...]) -> Chance:
        """Return the record for the model, before any event has changed its initial values."""
        people, totals = self._symbols.compartments, self._symbols.totals
        initial = {state.name: state.initial for state in (*people, *totals)} if events else {}
        weights, marks = column(self._weights), column(self.marks)
        return Chance(weights, marks, self._leap, len(people), events, initial)


class Events:
    """An Events turns each of [events] into routes, and adds those to the compartments' rates."""

    def __init__(self, stages: Stages, marks: Marks | None) -> None:
        self.stages, self.problem, self.marks = stages, stages.problem, marks
        self.lowering, self.symbols = stages.lowering, stages.symbols
        horizon = self.problem.time.end - self.problem.time.start
        # A power of two makes the ends of every pulse exact.
        self.width = 2.0 ** math.floor(math.log2(_WIDTH * horizon))
        self._routes: list[Route] = []
        self._memories: set[Element] = set()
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
        # Events at one time follow in the file's order. Each has a slot of two widths, for clearing
        # its memory and for its pulse, and the last width stays free.
        slot = 2 * (len(self.problem.events) - list(self.problem.events).index(name))
        openings = (np.round(times / self.width) - slot) * self.width
        pulsed = openings[times != self.problem.time.start]
        pulse = self._pulse(name, pulsed, (1 - _SPARED) / self.width)
        others = [self._pulse(f"{name} pause", pulsed, 1.0)]
        amounts, routes = [], list[Route]()
        origins: list[tuple[int, int]] = []  # Each route comes from this move, and this element.
        for k, move in enumerate(spec.moves):
            amount = self.lowering.spread(move.amount, move.axes)
            if ca.depends_on(amount.sx, column(x.symbol for x in self.stages.controls)):
                raise move.amount.error(
                    "an event cannot read a control, which may change at that very time. To have "
                    "its size chosen, put that in [decisions]."
                )
            amounts.append(replace(amount, sx=self._read_at(amount.sx, times, openings)))
            own = self.stages.routes(f"{name}.{k + 1}", move, amounts[-1])
            places = {x.groups: place for place, x in enumerate(elements_of(name, move.axes))}
            origins += [(k, places[transfer.name.groups]) for transfer, _ in own]
            routes += own
        transfers, sizes = tuple(x for x, _ in routes), column(size for _, size in routes)
        changed = {x: self.stages.people[x] for x in _ends(transfers)}
        before = states = column(changed.values())
        if ca.depends_on(sizes, states):
            memory = column(self.symbols.sampled(f"{x.name} moved") for x in transfers)
            undoing = [Transfer(x.name, x.target, x.source) for x in transfers]
            before = column(
                moved(changed, [*zip(undoing, memory.elements(), strict=True)]).values()
            )
            rates = pulse * ca.substitute(sizes, states, before)
            if spec.repeats:
                clearings = pulsed[1:] - self.width
                others.append(self._pulse(f"{name} clearing", clearings, _CLEARING / self.width))
                rates -= others[-1] * memory
            for symbol, rate in zip(memory.elements(), rates.elements(), strict=True):
                self._memories.add(self.symbols.add_total(symbol, rate).name)
        flows = pulse * ca.substitute(sizes, states, before)
        routes = list(zip(transfers, flows.elements(), strict=True))
        counted = [replace(x, sx=pulse * ca.substitute(x.sx, states, before)) for x in amounts]
        marks, shares = [], []
        if self.marks:
            first, routes = len(self.marks.marks), self.marks.marked(routes)
            for index, ((k, place), x) in enumerate(zip(origins, transfers, strict=True), first):
                counted[k].sx[place] += self.marks.marks[index]
                marks.append(index)
                shares.append(self._is_share(amounts[k].sx[place], x.source))
        self._events[name] = Event(
            name, times, pulse, others[0], column(others), transfers, tuple(marks), tuple(shares)
        )
        self._routes += routes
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
        """Return the times at which an event is still to happen, in rising order."""
        place, time = self.problem.place("events", name), self.problem.time
        number = self.stages.quantities.number
        times = np.array([number(x, f"{place}.at") for x in spec.at])
        if spec.every is not None:
            every = number(spec.every, f"{place}.every")
            until = time.end if spec.until is None else number(spec.until, f"{place}.until")
            span = min(until, time.last) - times.min()
            if every <= 0 or times.size * span / every > MAX_OCCURRENCES:
                raise InputError(
                    f"{place}.every: {every:g} is too short. It must be above 0, and an event may "
                    f"happen {MAX_OCCURRENCES:,} times. For more, write a flow."
                )
            times = (times[:, None] + every * np.arange(max(span / every + 2, 0))).ravel()
            times = times[times <= min(until, time.last) + self.width]
        if spec.done is not None:
            times = times[times > number(spec.done, f"{place}.done") + self.width]
        # The slots of all events, and their margins, take this long before any one time.
        lead = (2 * len(self.problem.events) + 3) * self.width
        times = np.sort(np.where(np.abs(times - time.start) < lead, time.start, times))
        if (np.diff(times) < lead).any():
            twice = time.label(float(times[np.diff(times).argmin()]))
            if not self.problem.decisions:
                raise InputError(f"{place}: it happens twice at time {twice}; remove one")
            for k in range(1, times.size):  # A search may try two rounds on one day.
                times[k] = max(times[k], times[k - 1] + lead)
        if self.problem.fit and self.problem.fit.start and time.start in times:
            raise InputError(f"{place}.at: with fit.start, no event can be at time.start; move it")
        outside = (times < time.start) | (times > time.last + self.width)
        if spec.done is None and (outside.all() or (outside.any() and spec.every is None)):
            when = f"time {time.label(times[outside].item(0))}" if times.size else "its first time"
            self.lowering.warnings.append(
                f"events.{name}: {when} is outside [time], so nothing happens then."
            )
        return times

    def _pulse(self, name: str, opens: np.ndarray, height: float) -> ca.SX:
        """Return a forcing that has this height for one width from each of `opens`, and else 0."""
        times = np.column_stack([opens, opens + self.width]).ravel()
        times = np.r_[times.min(initial=self.problem.time.start) - 1, times]
        levels = np.r_[0, np.tile([height, 0], opens.size)]
        self.symbols.forcings.append(Forcing(self.symbols.new(name), times, levels, "step"))
        return self.symbols.forcings[-1].symbol

    def _read_at(self, amount: ca.SX, times: np.ndarray, openings: np.ndarray) -> ca.SX:
        """Return the amount with each stepped series at its value on the day, not before it."""
        used = symbols_in(amount)
        pulses = {event.pulse.element_hash() for event in self._events.values()}
        for forcing in list(self.symbols.forcings) if times.size else ():
            if forcing.between == "step" and forcing.symbol.element_hash() in used - pulses:
                levels = forcing_values(forcing, times + self.width, times + self.width)
                held = self.symbols.forcing("on the day", openings, levels, "step").sx
                amount = ca.substitute(amount, forcing.symbol, held)
        return amount

    def added_to(self, rates: dict[Element, ca.SX]) -> dict[Element, ca.SX]:
        """Return the states' rates, with each event's routes in their place during its pulse."""
        for event in self.events:
            rates = rates | {x: (1 - event.pause) * rates[x] for x in _ends(event.transfers)}
        return moved(rates, self._routes)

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
        states = zip(model.states, initial.elements(), strict=True)
        return replace(model, states=tuple(replace(state, initial=x) for state, x in states))


def _ends(transfers: tuple[Transfer, ...]) -> list[Element]:
    """Return the states that these transfers leave or enter."""
    return [end for x in transfers for end in (x.source, x.target) if end]


def between_events(model: Model) -> Model:
    """Return the model with the rates as they are when no event is under way."""
    if not model.events:
        return model
    pulses = column(x for event in model.events for x in (event.pulse, event.pause))
    rates = ca.substitute(column(x.rate for x in model.states), pulses, ca.SX.zeros(pulses.numel()))
    states = zip(model.states, rates.elements(), strict=True)
    return replace(model, states=tuple(replace(x, rate=rate) for x, rate in states), events=())
