"""This module checks a finished model's start, signs, contact matrices and idle parts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.model.model import Model
from epiplan.model.symbols import column, symbols_in
from epiplan.problem import Element, Problem, expressions_in
from epiplan.problem.groups import shape_of
from epiplan.problem.quantities import ByGroups
from epiplan.tables import reciprocity_warning

_MOST_PEOPLE = 2.0**53  # past this, a float cannot count
_ROUNDING = 1e-9  # relative
_PROBES = 16  # samples of the inputs, which show whether an initial value is uncertain
_MATERIAL_CHANCE = 1e-4  # a rarer negative rate cannot move a risk that is shown to 0.1%
# These give a fine rate from a negative argument.
_SIGN_HIDING = ("exp", "abs", "max", "tanh", "sin", "cos")


def check_model(problem: Problem, model: Model) -> list[str]:
    """Refuse an impossible start, and return the warnings about the model."""
    starts = _initial_values(problem, model)
    sizes = starts.reshape(-1, *shape_of(problem.axes)).sum(axis=0)
    return [
        *_negative_rates(problem, model),
        *_transposed_matrices(problem, sizes),
        *_idle_parts(problem, model),
        *(_whole_people(problem, model) if model.chance else ()),
    ]


def _initial_values(problem: Problem, model: Model) -> np.ndarray:
    """Return the start when each input is at its mean."""
    compartments = model.compartments
    means = model.inputs.mean
    initial = ca.vertcat(*(state.initial for state in compartments))
    evaluate = ca.Function("initial", [model.constants, model.input_symbols], [initial])
    starts = evaluate(model.constant_values, np.array(means)).full().ravel()
    rounding = 1e-12 * np.max(np.abs(starts), where=np.isfinite(starts), initial=0)
    for state, start in zip(compartments, starts, strict=True):
        if not -rounding <= start < np.inf:
            for event in model.events:
                is_source = any(x.source == state.name for x in event.transfers)
                if is_source and model.grid[0] in event.times:
                    place = problem.place("events", event.name)
                    raise InputError(event.overdraft(place, "the start", state.name.whole, start))
            raise InputError(
                f"{problem.place('compartments', state.name.whole)}: the initial value comes to "
                f"{start:g}. It must be a finite number, 0 or more."
            )
    return starts


def _whole_people(problem: Problem, model: Model) -> list[str]:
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


def _transposed_matrices(problem: Problem, sizes: np.ndarray) -> Iterator[str]:
    matrices = {}
    for name, given in problem.parameters.items():
        by, value = (
            (given.by, given.values) if isinstance(given, ByGroups) else (problem.axes * 2, given)
        )
        if isinstance(value, np.ndarray) and value.ndim == 2 and by[0] == by[1]:
            others = tuple(k for k, axis in enumerate(problem.axes) if axis != by[0])
            matrices[name] = value, sizes.sum(axis=others)
    if not matrices:
        return
    # One that is turned round where it is used, or was checked against its population, is spared.
    spared = {name for name, x in problem.sections["parameters"].items() if _has_population(x)}
    sources = [*(flow.amount for flow in problem.flows.values()), *problem.equations.values()]
    sources += [*problem.derived.values(), *expressions_in(tuple(problem.parameters.values()))]
    for node in (node for source in sources for node in ex.walk(source.root)):
        if isinstance(node, ex.Call) and node.function == "transpose":
            spared |= {x.name for x in ex.walk(node) if isinstance(x, ex.Name)}
    for name, (matrix, people) in matrices.items():
        if name not in spared and (warning := reciprocity_warning(matrix, people)):
            yield f"parameters.{name}: {warning} If it is, use transpose({name})."


def _has_population(given: object) -> bool:
    return isinstance(given, Mapping) and "population" in given


def _idle_parts(problem: Problem, model: Model) -> Iterator[str]:
    for name in problem.draws:
        if name not in model.inputs.names:
            yield f"draws: column {name!r} is unused, as it matches no group or term."
    driving = symbols_in(column(state.rate for state in model.compartments))
    # A total's rate uses only the totals before it.
    for total in reversed(model.states):
        if not total.is_compartment and total.symbol.element_hash() in driving:
            driving |= symbols_in(total.rate)
    active = {x.name.variable for x in model.controls if x.symbol.element_hash() in driving}
    active |= {node.name for x in problem.outcomes.values() for node in x.of.names}  # as a cost
    for name in problem.controls:
        if name not in active:
            yield f"controls.{name}: no flow or equation uses it, so it cannot change the epidemic."


def _negative_rates(problem: Problem, model: Model) -> Iterator[str]:
    floors = _floors(problem)
    for name, distribution in zip(model.inputs.names, model.inputs.distributions, strict=False):
        if distribution.support[0] >= 0 or distribution.mean <= 0:
            continue
        stem = Element.of(name).variable.partition(".")[0]
        floor = floors.get(stem, 0.0 if stem.endswith("(0)") else None)
        if floor is None:
            continue
        chance = float(distribution.cdf(np.array(floor - 1e-300)))
        if chance > _MATERIAL_CHANCE:
            subject = f"{-floor:g} + {name}" if floor else name
            yield (
                f"{subject} is negative with probability {chance:.2g}, and it enters a flow, an "
                f"equation or an initial value. If that cannot be, add low={floor:g} to the "
                "distribution, or use a LogNormal or a Gamma."
            )


def _floors(problem: Problem) -> dict[str, float]:
    """Return, for each name in the dynamics, the value at which its term's sign turns."""
    sources = [flow.amount for flow in problem.flows.values()] + list(problem.equations.values())
    sources += [x for value in problem.compartments.values() for x in expressions_in(value)]
    pending = [(source.root, 0.0) for source in sources]
    definitions = {**problem.parameters, **problem.derived}
    found: dict[str, float] = {}
    while pending:
        node, floor = pending.pop()
        if isinstance(node, ex.Name):
            if node.name not in found:
                pending += [(x.root, floor) for x in expressions_in(definitions.get(node.name))]
            found[node.name] = max(floor, found.get(node.name, floor))
        elif not isinstance(node, ex.Power) and getattr(node, "function", "") not in _SIGN_HIDING:
            offset = 0.0
            if isinstance(node, ex.Chain) and set(node.operators) == {"+"}:
                offset = sum(x.value for x in node.operands if isinstance(x, ex.Number))
            pending += [(child, 0.0 - offset) for child in node.children]
    return found
