"""Stochastic models: mark each flow as an event, and refuse what is not in whole people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model.model import Chance, Event, Model, State
from epiplan.model.symbols import Symbols, column
from epiplan.model.values import Value
from epiplan.problem import Problem

# Each event costs as much as all the propensities, so the time grows as the square of this.
MAX_EVENTS = 400
_MOST_PEOPLE = 2.0**53  # past this, a float cannot count
_ROUNDING = 1e-9  # relative
_PROBES = 16


class EventMarks:
    """Gives each flow its w and m, as `Chance` describes."""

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


def check_whole_people(problem: Problem, model: Model) -> list[str]:
    """Refuse fractions of a person. Return a warning if uncertain ones are rounded."""
    assert model.chance is not None
    compartments = model.compartments
    samples = model.inputs.sample(_PROBES, np.random.default_rng(0))
    earlier = model.chance.before_events
    initial = column(earlier.get(state.name, state.initial) for state in compartments)
    evaluate = ca.Function("initial", [model.input_symbols, model.constants], [initial])
    starts, rounded = evaluate(samples, model.constant_values).full(), []
    for state, values in zip(compartments, starts, strict=True):
        place = problem.place("compartments", state.name.whole)
        if values.max() > _MOST_PEOPLE:
            raise InputError(f"{place}: {values.max():g} people are too many to count one by one")
        if (np.abs(values - np.rint(values)) <= _ROUNDING * np.maximum(values, 1)).all():
            continue
        if np.ptp(values) == 0 or starts.sum(axis=0).mean() <= 1 + _ROUNDING:
            raise InputError(
                f"{place}: the initial value comes to {values[0]:.10g}, but a stochastic model "
                "counts whole people. Give numbers of people, not shares, and divide the infection "
                "by the population, as in beta * S * I / N."
            )
        rounded.append(state.name.variable)
    if problem.solver.propagation == "galerkin" or problem.solver.method == "sweep":
        raise InputError(
            f"{problem.place('solver')}: Galerkin propagation and the forward-backward sweep need "
            "differential equations. Remove that setting, or dynamics.stochastic."
        )
    names = ", ".join(dict.fromkeys(rounded))
    return (
        [f"The uncertain initial values of {names} are rounded to whole people."] if names else []
    )
