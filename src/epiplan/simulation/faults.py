"""This module says, in the model's own names, why a simulation broke down or looks wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from epiplan.engine import IntegrationError, Mesh, System, column, forcing_values
from epiplan.engine.numeric import call
from epiplan.engine.ode.system import DIVISIONS, nodes
from epiplan.engine.paths import forcings_in
from epiplan.errors import InputError
from epiplan.model import Model, symbols_of
from epiplan.model.model import NOISE_INPUT

# No epidemic multiplies by more than e to this power in a hundredth of its horizon.
_ABSURD_GROWTH = 20.0
_ENORMOUS = 1e100  # No quantity in a model is this large, and it is still far from overflow.
_RUNAWAY = 1e6  # A solution that stalls after growing by this factor is called unbounded.
# A diagnosis takes at most so many steps, and so many more for each segment, so that it is quick.
_MOST_STEPS = 5000
_STEPS_PER_SEGMENT = 10
_ROOTS = (ca.OP_SQRT, ca.OP_LOG, ca.OP_LOG1P, ca.OP_POW, ca.OP_CONSTPOW)
# These are its relative tolerance, and its absolute one as a share of the smallest state. They are
# loose, since it needs only to find where the model breaks down.
_TOLERANCE = 1e-5
_FLOOR = 1e-9


def evaluate_at(
    model: Model,
    expressions: Sequence[ca.SX],
    time: float,
    states: np.ndarray,
    controls: np.ndarray,
    sample: np.ndarray,
) -> np.ndarray:
    """Evaluate sample expressions at one point. `states` has the states, then the peaks."""
    symbols, values = _point(model, time, states, controls, sample)
    return call(ca.Function("point", [symbols], [column(expressions)]), values)[0]


def _point(
    model: Model, time: float, states: np.ndarray, controls: np.ndarray, sample: np.ndarray
) -> tuple[ca.SX, np.ndarray]:
    """Return all the symbols that a sample expression can read, and their values at one point."""
    parts = symbols_of(model.forcings, model.carried, model.controls)
    symbols = column([model.time, *parts, model.input_symbols, model.constants])
    now = np.array([time])
    forcings = [forcing_values(forcing, now, now) for forcing in model.forcings]
    values = np.concatenate([now, *forcings, states, controls, sample, model.constant_values])
    return symbols, values


def initial_states(model: Model, sample: np.ndarray) -> np.ndarray:
    """Return one sample's first states, followed by a 0 for each peak."""
    initial = column([state.initial for state in model.states] + [ca.SX(0)] * len(model.peaks))
    return model.at_inputs(initial, sample)


def _described(model: Model, sample: np.ndarray) -> str:
    """Return a sample's first few inputs, as a parenthesis for a message."""
    named = zip(model.inputs.names, sample, strict=True)
    values = [f"{name} = {value:.4g}" for name, value in named if name != NOISE_INPUT]
    return f" (with {', '.join(values[:6])})" if values else ""


@contextmanager
def explained(model: Model, system: System, plan: np.ndarray) -> Iterator[None]:
    """Turn a breakdown of the integration into an error that names the flow and the time."""
    try:
        yield
    except IntegrationError as error:
        raise InputError(_explain(model, system, plan, error.sample)) from None


def hazards(expression: ca.SX) -> str:
    """Return what can make an expression undefined, as words to follow "look for"."""
    used = {node.op() for node in nodes(expression)}
    causes = {
        "a division by zero": DIVISIONS,
        "a root or logarithm of a number that is not positive": _ROOTS,
    }
    found = [words for words, operations in causes.items() if used.intersection(operations)]
    return ", or ".join(found) or "a value too large to compute"


class _Stall(NamedTuple):
    """A _Stall is the last point of a solution that cannot be continued."""

    time: float
    interval: int
    states: np.ndarray


def _follow(model: Model, system: System, plan: np.ndarray, sample: np.ndarray) -> _Stall | None:
    """Follow one sample by a stiff solver, to tell a fault of the model from one of the steps.

    Return where it stalls, or None if nothing stops it.
    """
    from scipy.integrate import Radau  # It is slow to import, and needed only after a failure.

    arguments = [system.states, system.controls, system.clock, system.inputs, system.constants]
    rate = ca.Function("rate", arguments, [system.rate])
    mesh, states = Mesh.over(system, model.grid), model.at_inputs(system.initial, sample)
    states[states.size - system.peaks.numel() :] = 0
    floor = _FLOOR * np.abs(states[states != 0]).min(initial=1)
    steps = _MOST_STEPS + _STEPS_PER_SEGMENT * mesh.segments
    for begin, end, interval in zip(mesh.edges, mesh.edges[1:], mesh.interval, strict=False):
        middle = np.array((begin + end) / 2)

        def slope(t: float, x: np.ndarray, k: int = interval, m: np.ndarray = middle) -> np.ndarray:
            clock = [t, *(float(forcing_values(s, np.array(t), m)) for s in system.forcings)]
            return np.array(rate(x, plan[k], clock, sample, system.constant_values)).ravel()

        time = begin
        try:
            if np.isfinite(slope(begin, states)).all():
                solver = Radau(slope, begin, states, end, rtol=_TOLERANCE, atol=floor)
                while solver.status == "running" and np.abs(states).max() < _ENORMOUS:
                    if (steps := steps - 1) < 0:
                        return None
                    solver.step()
                    time, states = solver.t, solver.y
        except ValueError:  # Its Jacobian is not finite.
            pass
        if time < end:
            return _Stall(float(time), int(interval), states)
    return None


def _explain(model: Model, system: System, plan: np.ndarray, sample: np.ndarray) -> str:
    """Return the message for a sample that the engine could not integrate."""
    names, described = [part.name for part in model.carried], _described(model, sample)
    model = replace(model, forcings=forcings_in(model, sample))
    system = System.of(model, system.outputs.elements(), smooth=system.smooth)
    first = initial_states(model, sample)
    if not np.isfinite(first).all():
        return (
            f"The initial value of {names[np.isfinite(first).argmin()]} is not a finite number"
            f"{described}. Check its expression and parameters."
        )
    with np.errstate(all="ignore"):
        stall = _follow(model, system, plan, sample)
    if stall is None:
        stiff = (
            f"The model is too stiff to integrate{described}: something in it changes far faster "
            "than the rest. Slow the fastest rate, or widen the sharpest switch, such as a small k "
            "in I / (I + k) or tanh(I / k)."
        )
        return " ".join([stiff, *growth_warnings(model, plan)])

    states = first.copy()
    states[[names.index(name) for name in system.names]] = stall.states
    labels = [f"the flow '{name}'" for name in model.flows]
    labels += [f"the equation of {x.name}" if x.is_compartment else x.name for x in model.states]
    terms = [*model.flows.values(), *(state.rate for state in model.states)]
    values = evaluate_at(model, terms, stall.time, states, plan[stall.interval], sample)
    when = f"time {stall.time:.4g}{described}"
    if not np.isfinite(values).all():
        culprit = int(np.isfinite(values).argmin())
        return (
            f"At {when}, {labels[culprit]} is not a finite number. Look for "
            f"{hazards(terms[culprit])}. Guard the expression, as in I / max(I + R, 1e-12) or "
            "sqrt(max(I, 0)), or start from values that are not zero."
        )
    fastest = int(np.abs(values).argmax())
    if np.abs(states).max() > _RUNAWAY * max(np.abs(first).max(), 1):
        unbounded = (
            f"Just after {when}, the solution grows without bound; {labels[fastest]} is the "
            "largest term. Check its sign and the units of its parameters."
        )
        return " ".join([unbounded, *growth_warnings(model, plan)])
    # Nothing is wrong at the last good point, so look along the direction of travel.
    rates = values[len(model.flows) :]
    for reach in np.diff(model.grid)[stall.interval] * np.array([1e-6, 1e-3, 0.1]):
        ahead = states.copy()
        ahead[: rates.size] += reach * rates
        later = evaluate_at(model, terms, stall.time + reach, ahead, plan[stall.interval], sample)
        if not np.isfinite(later).all():
            culprit = int(np.isfinite(later).argmin())
            return (
                f"Just after {when}, {labels[culprit]} stops being a finite number. Look for "
                f"{hazards(terms[culprit])}, and guard it, as in sqrt(max(I, 0))."
            )
    return (
        f"Just after {when}, {labels[fastest]} changes too fast to follow. "
        f"Look for {hazards(terms[fastest])}."
    )


def growth_warnings(model: Model, plan: np.ndarray) -> list[str]:
    """Return a warning if a rate for shares seems to be applied to numbers of people."""
    compartments, sample = model.compartments, model.inputs.mean
    symbols, point = _point(model, model.grid[0], initial_states(model, sample), plan[0], sample)
    direction = ca.SX.sym("direction", len(compartments))
    rates, states = column(x.rate for x in compartments), column(x.symbol for x in compartments)
    along = ca.Function(
        "along", [symbols, direction], [column([ca.jtimes(rates, states, direction)])]
    )
    # It is found column by column, as the symbolic Jacobian of a large model takes far longer.
    matrix = np.array([call(along, point, unit)[0] for unit in np.eye(len(compartments))])
    absurd = 100 * _ABSURD_GROWTH / (model.grid[-1] - model.grid[0])
    if not absurd <= np.abs(matrix).sum(axis=1).max() < np.inf:  # This bounds every eigenvalue.
        return []
    growth = float(np.linalg.eigvals(matrix).real.max(initial=0))
    if growth < absurd:
        return []
    return [
        f"The initial growth rate is {growth:.3g} per unit of time, which is absurd for an "
        "epidemic. If the compartments count people, divide the infection term by the population: "
        "beta * S * I / N."
    ]
