"""Say, in the model's own names, why a simulation broke down or looks wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import casadi as ca
import numpy as np

from epiplan.analysis.numeric import call
from epiplan.engine import IntegrationError, System, column, signal_values
from epiplan.errors import InputError
from epiplan.model import Model, symbols_of

# No epidemic multiplies by more than e to this power in a hundredth of its horizon.
_ABSURD_GROWTH = 20.0


def evaluate_at(
    model: Model,
    expressions: Sequence[ca.SX],
    time: float,
    states: np.ndarray,
    controls: np.ndarray,
    sample: np.ndarray,
) -> np.ndarray:
    """Sample expressions at one point. `states` holds the model's states, then its peaks."""
    parts = symbols_of(model.signals, model.carried, model.controls)
    symbols = column([model.time, *parts, model.input_symbols, model.constants])
    now = np.array([time])
    signals = [signal_values(signal, now, now) for signal in model.signals]
    values = np.concatenate([now, *signals, states, controls, sample, model.constant_values])
    return call(ca.Function("point", [symbols], [column(expressions)]), values)[0]


def initial_states(model: Model, sample: np.ndarray) -> np.ndarray:
    initial = column([state.initial for state in model.states] + [ca.SX(0)] * len(model.peaks))
    function = ca.Function("initial", [model.input_symbols, model.constants], [initial])
    return call(function, sample, model.constant_values)[0]


def describe_sample(model: Model, sample: np.ndarray) -> str:
    values = [
        f"{name} = {value:.4g}" for name, value in zip(model.inputs.names, sample, strict=True)
    ]
    return f" (with {', '.join(values[:6])})" if values else ""


@contextmanager
def explained(model: Model, system: System, plan: np.ndarray) -> Iterator[None]:
    """Turn a breakdown of the integration into an error that names the flow and the time."""
    try:
        yield
    except IntegrationError as error:
        raise InputError(_explain(model, system, plan, error)) from None


def _explain(model: Model, system: System, plan: np.ndarray, error: IntegrationError) -> str:
    names = [part.name for part in model.carried]
    states = initial_states(model, error.sample)
    for name, value in zip(names, states, strict=True):
        if not np.isfinite(value):
            return (
                f"The initial value of {name} is not a finite number"
                f"{describe_sample(model, error.sample)}. Check its expression and parameters."
            )
    states[[names.index(name) for name in system.names]] = error.states
    suspects = {f"the flow '{name}'": flow for name, flow in model.flows.items()}
    for state in model.states:
        suspects[f"the equation of {state.name}" if state.is_compartment else state.name] = (
            state.rate
        )
    where = (error.time, states, plan[error.interval], error.sample)
    values = evaluate_at(model, list(suspects.values()), *where)
    when = f"time {error.time:g}{describe_sample(model, error.sample)}"
    for label, value in zip(suspects, values, strict=True):
        if not np.isfinite(value):
            return (
                f"At {when}, {label} is not a finite number: it divides by zero, or takes the "
                "root or logarithm of a number that is not positive. Guard the expression, as in "
                "I / max(I + R, 1e-12), or start from values that are not zero."
            )
    # Nothing is wrong at the last good point, so look along the direction of travel.
    rates = values[len(model.flows) :]
    for reach in np.diff(model.grid)[error.interval] * np.array([1e-3, 0.1, 1, 4]):
        ahead = states.copy()
        ahead[: rates.size] += reach * rates
        later = evaluate_at(model, list(suspects.values()), error.time + reach, ahead, *where[2:])
        if not np.isfinite(later).all():
            return (
                f"Just after {when}, {list(suspects)[int(np.isfinite(later).argmin())]} stops "
                "being a finite number, as a root or logarithm of a negative number would. "
                "Guard its argument, as in sqrt(max(I, 0))."
            )
    fastest = list(suspects)[int(np.abs(values).argmax())]
    return " ".join(
        [
            f"Just after {when}, the solution grows without bound; {fastest} is the largest term.",
            "Check its sign and the units of its parameters.",
            *growth_warnings(model, plan),
        ]
    )


def growth_warnings(model: Model, plan: np.ndarray) -> list[str]:
    """Catch a per-capita rate applied to numbers of people."""
    compartments = [state for state in model.states if state.is_compartment]
    jacobian = ca.jacobian(
        column([state.rate for state in compartments]), column([s.symbol for s in compartments])
    )
    sample, size = model.inputs.mean, len(compartments)
    where = (float(model.grid[0]), initial_states(model, sample), plan[0], sample)
    matrix = evaluate_at(model, [ca.vec(jacobian)], *where).reshape(size, size)
    if not np.isfinite(matrix).all():
        return []
    growth = float(np.linalg.eigvals(matrix).real.max(initial=0))
    if growth * (model.grid[-1] - model.grid[0]) / 100 < _ABSURD_GROWTH:
        return []
    return [
        f"The initial growth rate is {growth:.3g} per unit of time, which is absurd for an "
        "epidemic. If the compartments count people, divide the infection term by the population: "
        "beta * S * I / N."
    ]
