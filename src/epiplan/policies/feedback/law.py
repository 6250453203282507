"""Derive a control's law from the model and the perception.

Over a vanishing horizon, the control minimises `penalty * weight * (u - free)^2 / 2` plus the first
time derivative of the perception that it reaches. So `u = free + push / (penalty * weight)`, where
`push` is minus that derivative's slope in u.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.engine.numeric import call
from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.model import Model, Window, build_model, symbols_of
from epiplan.problem import Element, FeedbackSpec, Problem, expressions_in
from epiplan.problem.groups import shape_of
from epiplan.simulation.faults import initial_states
from epiplan.spelling import suggestion

_HIGHEST_DEGREE = 6
# Nudged by the first share, a true value moves by less than the second, and rounding error by more.
_NUDGE = 1e-9
_STEADY = 1e-5


@dataclass(frozen=True, eq=False)
class Law:
    """One control's feedback law, as expressions of the model."""

    spec: FeedbackSpec
    place: str
    rows: np.ndarray  # the control's elements in `Model.controls`
    degree: int  # of the first time derivative of the perception that the control reaches
    # Sample expressions, one for each element.
    push: ca.SX
    penalty: ca.SX
    relaxation: ca.SX
    weights: np.ndarray  # the elements' shares of the cost
    free: np.ndarray  # their values that cost nothing: `rest` if it is given, and else 0
    during: Window
    scenario: np.ndarray | None  # a value for each input


def derive_laws(
    problem: Problem, extra: Mapping[str, str] | None = None
) -> tuple[Model, tuple[Law, ...]]:
    """Return the model, with `extra` as for `build_model`, and each feedback control's law."""
    sources = list(expressions_in(problem.feedback))
    full = build_model(problem, {**(extra or {}), **{x.place: x.text for x in sources}})
    laws = tuple(_derive(problem, full, spec) for spec in problem.feedback.values())
    own = {name for source in sources for name in _elements(full.outputs, source.place)}
    return replace(full, outputs={k: x for k, x in full.outputs.items() if k not in own}), laws


def _elements(named: Mapping[str, object], name: str) -> list[str]:
    return [key for key in named if Element.of(key).variable == name]


def _lowered(model: Model, source: Expression, count: int) -> ca.SX:
    """Return an expression as `count` values. A single value is repeated."""
    found = column([model.outputs[name] for name in _elements(model.outputs, source.place)])
    if (
        not found.numel()
        or _elements(dict.fromkeys(model.final_outputs), source.place)
        or depends(found, [peak.symbol for peak in model.peaks]).any()
    ):
        raise source.error(
            "a law cannot use a statistic, peak(...) or final(...). Write it for one epidemic at "
            "one time: the law takes the mean itself."
        )
    if found.numel() not in (1, count):
        fix = "Add them with sum(...)" if count == 1 else f"Give one, or {count}"
        raise source.error(f"this has {found.numel()} values. {fix}.")
    return ca.repmat(found, count // found.numel())


def _derive(problem: Problem, model: Model, spec: FeedbackSpec) -> Law:
    place = problem.place("feedback", spec.control)
    rows = np.flatnonzero([control.name.variable == spec.control for control in model.controls])
    first = model.controls[rows[0]]
    if first.max_change is not None:
        raise InputError(
            f"{place}: a law cannot keep to max_change. Remove it from controls.{spec.control}."
        )
    windows = np.array([w or (model.grid[0], model.grid[-1]) for w in (spec.during, first.during)])
    during = float(windows[:, 0].max()), float(windows[:, 1].min())
    if during[0] >= during[1]:
        raise InputError(
            f"{place}.during: the law never acts. Give a window with some length, inside that of "
            f"controls.{spec.control}."
        )
    controls = column([model.controls[row].symbol for row in rows])
    degree, push = _push(model, spec, controls)
    penalty = _lowered(model, spec.penalty, rows.size)
    relaxation = ca.SX.zeros(rows.size)
    if spec.relaxation:
        relaxation = _lowered(model, spec.relaxation, rows.size)
    steered = [k for k, x in enumerate(model.controls) if x.name.variable in problem.feedback]
    symbols = [model.controls[row].symbol for row in steered]
    if depends(column([penalty, relaxation]), symbols).any():
        raise InputError(f"{place}: the penalty and the relaxation cannot use a feedback control.")
    weights = _weights(problem, model, spec)
    scenario = _scenario(model, spec, place)
    has_rest = problem.controls[spec.control].rest is not None
    free = np.array([model.controls[row].rest if has_rest else 0.0 for row in rows])
    return Law(
        spec, place, rows, degree, push, penalty, relaxation, weights, free, during, scenario
    )


def _push(model: Model, spec: FeedbackSpec, controls: ca.SX) -> tuple[int, ca.SX]:
    states = column([state.symbol for state in model.states])
    rates = column([state.rate for state in model.states])
    derivative = _lowered(model, spec.perception, 1)
    for degree in range(_HIGHEST_DEGREE + 1):
        slope = ca.densify(ca.gradient(derivative, controls))
        if not _vanishes(model, slope):
            return degree, -slope
        derivative = ca.dot(ca.gradient(derivative, states), rates)
        if ca.n_nodes(derivative) > 1_000_000:
            break
    raise spec.perception.error(
        f"{spec.control} does not move this within {_HIGHEST_DEGREE} steps of the model. Perceive "
        "a compartment that the control acts on, or one soon after it."
    )


def _vanishes(model: Model, expression: ca.SX) -> bool:
    """Return whether terms cancel, as when people move between two perceived compartments."""
    if expression.is_zero():
        return True
    generator, total = np.random.default_rng(0), initial_states(model, model.inputs.mean).sum()
    parts = symbols_of(model.states, model.controls, model.forcings)
    symbols = column([*parts, model.time, model.input_symbols, model.constants])
    function = ca.Function("slope", [symbols], [expression])
    for size in (1.0, 1e-2, 1e-4):
        point = np.hstack(
            [
                generator.uniform(0.2, 1, len(model.states)) * size * (total or 1),
                [generator.uniform(control.low, control.high) for control in model.controls],
                [forcing.values.mean() for forcing in model.forcings],
                generator.uniform(model.grid[0], model.grid[-1]),
                model.inputs.mean,
                model.constant_values,
            ]
        )
        # A true value barely moves with the point, whereas rounding error changes altogether.
        nudges = generator.uniform(1 - _NUDGE, 1 + _NUDGE, (16, point.size))
        values = np.array([call(function, point * nudge)[0] for nudge in nudges])
        if (np.ptp(values, axis=0) < _STEADY * np.abs(values[0])).any():
            return False
    return True


def _weights(problem: Problem, model: Model, spec: FeedbackSpec) -> np.ndarray:
    """Return shares that sum to 1, so that splitting people into equal groups changes nothing."""
    axes = problem.controls[spec.control].axes
    if not axes:
        if spec.weights:
            raise spec.weights.error(f"{spec.control} is not by group; remove the weights")
        return np.ones(1)
    own = tuple(dict.fromkeys(axes))
    if spec.weights:
        given = _lowered(model, spec.weights, math.prod(shape_of(own)))
        if len(ca.symvar(given)) > depends(given, [model.constants]).sum():
            raise spec.weights.error("the weights must be numbers, or expressions of constants")
        (sizes,) = call(ca.Function("weights", [model.constants], [given]), model.constant_values)
    else:
        initial = initial_states(model, model.inputs.mean)[: len(model.compartments)]
        others = (1 + k for k, axis in enumerate(problem.axes) if axis not in own)
        sizes = initial.reshape(-1, *shape_of(problem.axes)).sum(axis=(0, *others))
    if not (sizes >= 0).all() or not sizes.any():
        place = problem.place("feedback", spec.control, "weights")
        raise InputError(f"{place}: give each group a weight of 0 or more, and not all 0.")
    shares = (sizes / sizes.sum()).reshape(shape_of(own))
    for axis in own:
        if axes.count(axis) == 2:  # a pair of groups has the product of their shares
            k = axes.index(axis)
            partner = shares.sum(axis=tuple(j for j in range(shares.ndim) if j != k))
            shares = np.moveaxis(np.multiply.outer(shares, partner), -1, k + 1)
    return np.asarray(shares.ravel())


def _scenario(model: Model, spec: FeedbackSpec, place: str) -> np.ndarray | None:
    if spec.scenario is None:
        return None
    names, values = model.inputs.names, model.inputs.mean
    for name, value in spec.scenario.items():
        if name in names:
            values[names.index(name)] = value
        elif name not in model.parameters or ca.depends_on(
            model.parameters[name], model.input_symbols
        ):
            raise InputError(
                f"{place}.scenario: {name!r} has no distribution of its own. "
                f"{suggestion(name, names)}"
            )
    return values
