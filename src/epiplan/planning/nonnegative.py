"""Nobody can be taken from an empty compartment. Where a plan would do that, it gets a limit."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.model import Model, symbols_of
from epiplan.model.model import Constraint, State, Statistic
from epiplan.simulation.faults import evaluate_at, initial_states
from epiplan.simulation.simulator import Simulator, resting_plan

# With uncertain inputs, the limit is on this quantile of the compartment, as the manual states.
_LEVEL = 0.01
_SAMPLES = 256  # Two or three of so many samples lie under that quantile.
# A compartment is overdrawn once it is below zero by this share of its largest value. That is ten
# times the tolerance to which it is integrated, so numerical error cannot cause it.
_NEGATIVE = 1e-4
_TOLERANCE = 1e-5


def emptied(model: Model, plan: np.ndarray) -> tuple[str, ...]:
    """Name the compartments that this plan takes below zero, and that no action would not."""
    if model.chance:  # no event can take a person who is not there
        return ()
    limited = {limit.name for limit in model.constraints}
    compartments = [state for state in _populations(model) if _name(state) not in limited]
    found = _negative(model, compartments, plan)
    at_rest = _negative(replace(model, policy=None), found, resting_plan(model))
    found = [state for state in found if state not in at_rest]
    # The others may only follow from those that are drawn on even when they are empty.
    return tuple(x.name for x in [x for x in found if _is_overdrawn(model, x)] or found)


def with_nonnegative(model: Model, names: tuple[str, ...]) -> Model:
    """Return the model with a limit that keeps each of these compartments at zero or more."""
    if not names:
        return model
    statistics, limits = list(model.statistics), list(model.constraints)
    for state in (x for x in _populations(model) if x.name in names):
        symbol, text = ca.SX.sym(_name(state)), f"{state.name} >= 0"
        if model.inputs.dimension:
            statistics.append(Statistic(symbol, "quantile", state.symbol, _LEVEL))
            text = f"quantile({state.name}, {_LEVEL}) >= 0"
        else:
            statistics.append(Statistic(symbol, "mean", state.symbol))
        window = (float(model.grid[0]), float(model.grid[-1]))
        limits.append(Constraint(_name(state), text, symbol, ">=", ca.SX(0), window))
    return replace(model, statistics=tuple(statistics), constraints=tuple(limits))


def _is_overdrawn(model: Model, state: State) -> bool:
    """Return whether something leaves a compartment that is empty, with every other at 1."""
    states = np.array([float(part is not state) for part in model.carried])
    for bound in ("low", "high"):
        controls = np.array([getattr(control, bound) for control in model.controls])
        where = (float(model.grid[0]), states, controls, model.inputs.mean)
        if evaluate_at(model, [state.rate], *where)[0] < 0:
            return True
    return False


def _name(state: State) -> str:
    return state.name.renamed(f"{state.name.variable}.nonnegative")


def _populations(model: Model) -> list[State]:
    """Return the compartments that count something, and so cannot be negative.

    One that no flow touches may be a signed quantity. It counts only if it starts above zero, in a
    model with a transmission term: a product of two compartments.
    """
    flowing = {name for flow in model.transfers for name in (flow.source, flow.target)}
    compartments = list(model.compartments)
    if all(state.name in flowing for state in compartments):
        return _wholes(model, compartments)
    symbols, rates = column(symbols_of(compartments)), column(s.rate for s in compartments)
    weighted = ca.dot(ca.SX.sym("weight", rates.numel()), rates)
    pairs = ca.jacobian_sparsity(ca.gradient(weighted, symbols), symbols).get_triplet()
    transmits = any(i != j for i, j in zip(*pairs, strict=True))
    initial = dict(zip(model.carried, initial_states(model, model.inputs.mean), strict=True))
    counted = [s for s in compartments if s.name in flowing or (transmits and initial[s] > 0)]
    return _wholes(model, counted)


def _wholes(model: Model, states: list[State]) -> list[State]:
    """Return the states with one in place of all the hidden stages of a compartment."""
    return [
        replace(x, name=x.name.whole, symbol=model.outputs[x.name.whole]) if x.name.stage else x
        for x in states
        if x.name.stage <= 1
    ]


def _negative(model: Model, states: list[State], plan: np.ndarray) -> list[State]:
    if not states:
        return []
    samples = model.inputs.quasi_random(_SAMPLES if model.inputs.dimension else 1, 0)
    try:
        paths = Simulator(
            model, [state.symbol for state in states], plan, samples, tolerance=_TOLERANCE
        )
    except InputError:
        return []  # verification explains a model that breaks down
    lowest, largest = [], np.zeros(len(states))
    for _, outputs in paths.chunks(samples):
        lowest.append(np.nan_to_num(outputs.min(axis=0)))
        largest = np.fmax(largest, np.abs(outputs).max(axis=(0, 2)))
    below = np.quantile(np.hstack(lowest), _LEVEL, axis=1) < -_NEGATIVE * largest
    return [state for state, is_below in zip(states, below, strict=True) if is_below]
