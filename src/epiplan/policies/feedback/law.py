"""This module derives a control's law from the model and the perception, and writes it out.

Over a vanishing horizon, the control minimises `penalty * weight * (u - free)^2 / 2` plus the first
time derivative of the perception that it reaches. So `u = free + push / (penalty * weight)`, where
`push` is minus that derivative's slope in u.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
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

# The perception is differentiated at most so many times, and only while it has at most so many
# nodes. Each derivative multiplies its size, so these bound the time that a hopeless law takes.
_HIGHEST_DEGREE = 6
_MOST_NODES = 1_000_000
# Nudged by the first share, a true value moves by less than the second, and rounding error by more.
_NUDGE = 1e-9
_STEADY = 1e-5
# A law is written out in full if it has at most so many terms, which fit on a line. It is not even
# tried if it has more nodes than this, or comes to more terms before like ones are collected.
_MOST_TERMS_SHOWN = 6
_MOST_TRIED = 300

# A term is a factor, with a list of the names that it multiplies and their powers.
_Term = tuple[float, list[tuple[str, int]]]


@dataclass(frozen=True, eq=False)
class Law:
    """A Law holds one control's feedback law, as expressions of the model."""

    spec: FeedbackSpec
    place: str
    rows: np.ndarray  # These are the indices of the control's elements in `Model.controls`.
    degree: int  # The perception is differentiated so many times before the control appears.
    # Each of these three is a column of sample expressions, with one for each element.
    push: ca.SX
    penalty: ca.SX
    relaxation: ca.SX
    weights: np.ndarray  # These are the elements' shares of the cost.
    free: np.ndarray  # These values cost nothing. They are `rest` if that is given, and else 0.
    during: Window
    scenario: np.ndarray | None  # The law sees these inputs. With None it sees the mean.


def derive_laws(
    problem: Problem, extra: Mapping[str, str] | None = None
) -> tuple[Model, tuple[Law, ...]]:
    """Return the model, with `extra` as for `build_model`, and each feedback control's law."""
    sources = list(expressions_in(problem.feedback))
    full = build_model(problem, {**(extra or {}), **{x.place: x.text for x in sources}})
    laws = tuple(_derive(problem, full, spec) for spec in problem.feedback.values())
    own = {name for source in sources for name in _elements(full.outputs, source.place)}
    return replace(full, outputs={k: x for k, x in full.outputs.items() if k not in own}), laws


def _elements(named: Iterable[str], name: str) -> list[str]:
    """Return those of the names that are a variable or its elements."""
    return [key for key in named if Element.of(key).variable == name]


def _lowered(model: Model, source: Expression, count: int) -> ca.SX:
    """Return an expression as `count` values. A single value is repeated."""
    found = column([model.outputs[name] for name in _elements(model.outputs, source.place)])
    if (
        not found.numel()
        or _elements(model.final_outputs, source.place)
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
    steered = [x.symbol for x in model.controls if x.name.variable in problem.feedback]
    if depends(column([penalty, relaxation]), steered).any():
        raise InputError(f"{place}: the penalty and the relaxation cannot use a feedback control.")
    weights = _weights(problem, model, spec)
    scenario = _scenario(model, spec, place)
    has_rest = problem.controls[spec.control].rest is not None
    free = np.array([model.controls[row].rest if has_rest else 0.0 for row in rows])
    return Law(
        spec, place, rows, degree, push, penalty, relaxation, weights, free, during, scenario
    )


def _push(model: Model, spec: FeedbackSpec, controls: ca.SX) -> tuple[int, ca.SX]:
    """Return how often the perception is differentiated, and minus its slope in the controls."""
    states = column([state.symbol for state in model.states])
    rates = column([state.rate for state in model.states])
    derivative = _lowered(model, spec.perception, 1)
    for degree in range(_HIGHEST_DEGREE + 1):
        slope = ca.densify(ca.gradient(derivative, controls))
        if not _vanishes(model, slope):
            return degree, -slope
        derivative = ca.dot(ca.gradient(derivative, states), rates)
        if ca.n_nodes(derivative) > _MOST_NODES:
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
    for size in (1.0, 1e-2, 1e-4):  # A term that saturates may show only in a small epidemic.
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
        sizes = model.at_inputs(given, model.inputs.mean)
    else:
        initial = initial_states(model, model.inputs.mean)[: len(model.compartments)]
        others = (1 + k for k, axis in enumerate(problem.axes) if axis not in own)
        sizes = initial.reshape(-1, *shape_of(problem.axes)).sum(axis=(0, *others))
    if not (sizes >= 0).all() or not sizes.any():
        place = problem.place("feedback", spec.control, "weights")
        raise InputError(f"{place}: give each group a weight of 0 or more, and not all 0.")
    shares = (sizes / sizes.sum()).reshape(shape_of(own))
    for axis in own:
        if axes.count(axis) == 2:  # A pair of groups has the product of their shares.
            k = axes.index(axis)
            partner = shares.sum(axis=tuple(j for j in range(shares.ndim) if j != k))
            shares = np.moveaxis(np.multiply.outer(shares, partner), -1, k + 1)
    return np.asarray(shares.ravel())


def _scenario(model: Model, spec: FeedbackSpec, place: str) -> np.ndarray | None:
    """Return the inputs that a law sees. Those that its scenario leaves out are at their means."""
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


def law_text(model: Model, law: Law) -> str:
    """Return the law before bounds and relaxation: in full if short, and else as a derivative."""
    name, penalty = law.spec.control, law.spec.penalty.text
    in_time = {0: "", 1: " d/dt"}.get(law.degree, f" (d/dt)^{law.degree}")
    push = _sum_text(law.push) or f"-d/d{name}{in_time} ({law.spec.perception.text})"
    if model.inputs.dimension:
        push = f"mean({push})" if law.scenario is None else f"scenario({push})"
    elif " + " in push or " - " in push:
        push = f"({push})"
    if law.rows.size > 1:
        penalty = f"weight * {_operand(penalty)}"
    if law.free.any():
        free = f"{law.free[0]:g}" if (law.free == law.free[0]).all() else "rest"
        push = f"{free} - {push[1:]}" if push.startswith("-") else f"{free} + {push}"
    return f"{name} = {push} / {_operand(penalty)}"


def _operand(text: str) -> str:
    """Return the text in parentheses, unless it is one name or number."""
    return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"


def _sum_text(expression: ca.SX) -> str:
    """Return an expression as a short sum of products, or "" if it is none."""
    is_small = expression.is_scalar() and ca.n_nodes(expression) <= _MOST_TRIED
    collected: dict[tuple[tuple[str, int], ...], float] = defaultdict(float)
    for factor, names in _terms(expression) if is_small else ():
        powers = Counter[str]()
        for name, power in names:
            powers[name] += power
        collected[tuple(sorted(x for x in powers.items() if x[1]))] += factor
    parts = []
    for monomial, factor in collected.items():
        above, below = [] if abs(factor) == 1 else [f"{abs(factor):.6g}"], list[str]()
        for name, power in monomial:
            exponent = f"^{abs(power)}" if abs(power) > 1 else ""
            (above if power > 0 else below).append(_operand(name) + exponent)
        if factor:
            sign = "-" if factor < 0 else "+"
            parts.append(f"{sign} {' / '.join([' * '.join(above) or '1', *below])}")
    if not 0 < len(parts) <= _MOST_TERMS_SHOWN:
        return ""
    text = " ".join(parts)
    return text[2:] if text.startswith("+") else f"-{text[2:]}"


def _terms(node: ca.SX) -> list[_Term]:
    """Return an expression multiplied out, or no terms if it is not a small sum of products."""
    if node.is_constant():
        return [(float(node), [])]
    if node.is_symbolic():
        return [(1.0, [(node.name(), 1)])]
    operands = [_terms(node.dep(k)) for k in range(node.n_dep())]
    first, last = operands[0], operands[-1]
    if not all(operands) or len(first) * len(last) > _MOST_TRIED:
        return []
    match node.op():
        case ca.OP_ADD:
            return first + last
        case ca.OP_TWICE:
            last = [(2.0, [])]
        case ca.OP_SUB | ca.OP_NEG:
            negated = [(-factor, names) for factor, names in last]
            return negated if node.op() == ca.OP_NEG else first + negated
        case ca.OP_DIV | ca.OP_INV if len(last) == 1:
            last = [(1 / factor, [(x, -power) for x, power in names]) for factor, names in last]
            if node.op() == ca.OP_INV:
                return last
        case operation if operation not in (ca.OP_MUL, ca.OP_SQ):
            return []
    return [(a * b, ours + theirs) for a, ours in first for b, theirs in last]
