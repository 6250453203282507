"""This module checks a finished model's start, signs, contact matrices and idle parts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.model.model import Model
from epiplan.model.symbols import column, upstream
from epiplan.problem import Element, Problem, expressions_in
from epiplan.problem.groups import shape_of
from epiplan.problem.quantities import ByGroups
from epiplan.tables import reciprocity_warning

_MOST_PEOPLE = 2.0**53  # A float holds every whole number up to this one.
_ROUNDING = 1e-9  # An initial value within this share of a whole number counts as one.
# So many samples show whether an initial value is uncertain. More would only cost time.
_PROBES = 16
_MATERIAL_CHANCE = 1e-4  # A rarer negative rate cannot move a risk that is shown to 0.1%.
# These functions give a usable rate from a negative argument.
_SIGN_HIDING = ("exp", "abs", "max", "tanh", "sin", "cos")


def check_model(problem: Problem, model: Model) -> list[str]:
    """Refuse an impossible start, and return the warnings about the model."""
    starts = _initial_values(problem, model)
    sizes = starts.reshape(-1, *shape_of(problem.axes)).sum(axis=0)
    return [
        *_negative_rates(problem, model),
        *_transposed_matrices(problem, sizes),
        *_idle_parts(problem, model),
        *_whole_people(problem, model),
    ]


def _initial_values(problem: Problem, model: Model) -> np.ndarray:
    """Return the compartments' start with each input at its mean, or refuse a negative one."""
    compartments = model.compartments
    starts = model.at_inputs(column(state.initial for state in compartments), model.inputs.mean)
    # A difference such as N - I - R may miss 0 by its rounding.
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


def _whole_people(problem: Problem, model: Model) -> Iterator[str]:
    """Refuse fractions of a person in a stochastic model, and warn of uncertain ones."""
    if model.chance is None:
        return
    compartments, earlier, rounded = model.compartments, model.chance.before_events, []
    initial = column(earlier.get(state.name, state.initial) for state in compartments)
    starts = model.at_inputs(initial, model.inputs.sample(_PROBES, np.random.default_rng(0)))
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
    if names := ", ".join(dict.fromkeys(rounded)):
        yield f"The uncertain initial values of {names} are rounded to whole people."


def _transposed_matrices(problem: Problem, sizes: np.ndarray) -> Iterator[str]:
    """Warn of each contact matrix that suits the groups' `sizes` better when it is transposed."""
    for name, given in problem.parameters.items():
        by, matrix = problem.axes * 2, given
        if isinstance(given, ByGroups):
            by, matrix = given.by, given.values
        if not (isinstance(matrix, np.ndarray) and matrix.ndim == 2 and by[0] == by[1]):
            continue
        written = problem.sections["parameters"].get(name)
        if isinstance(written, Mapping) and "population" in written:  # Its reader has checked it.
            continue
        others = tuple(k for k, axis in enumerate(problem.axes) if axis != by[0])
        warning = reciprocity_warning(matrix, sizes.sum(axis=others))
        if warning and name not in _names_transposed(problem):
            yield f"parameters.{name}: {warning} If it is, use transpose({name})."


def _names_transposed(problem: Problem) -> set[str]:
    """Return the names that stand inside transpose(...) somewhere in the model."""
    parts = problem.flows, problem.equations, problem.derived, problem.parameters
    nodes = (node for source in expressions_in(parts) for node in ex.walk(source.root))
    calls = (x for x in nodes if isinstance(x, ex.Call) and x.function == "transpose")
    return {x.name for call in calls for x in ex.walk(call) if isinstance(x, ex.Name)}


def _idle_parts(problem: Problem, model: Model) -> Iterator[str]:
    """Warn of each column of draws, and each control, that changes nothing."""
    for name in problem.draws:
        if name not in model.inputs.names:
            yield f"draws: column {name!r} is unused, as it matches no group or term."
    totals = (state for state in model.states if not state.is_compartment)
    driving = upstream(column(state.rate for state in model.compartments), totals)
    active = {x.name.variable for x in model.controls if x.symbol.element_hash() in driving}
    # A control may also be there only for its cost in an outcome.
    active |= {node.name for x in problem.outcomes.values() for node in x.of.names}
    for name in problem.controls:
        if name not in active:
            yield f"controls.{name}: no flow or equation uses it, so it cannot change the epidemic."


def _negative_rates(problem: Problem, model: Model) -> Iterator[str]:
    """Warn of each input that is positive on average, but can make a rate negative."""
    floors: dict[str, float] = {}
    for name, distribution in zip(model.inputs.names, model.inputs.distributions, strict=False):
        if distribution.support[0] >= 0 or distribution.mean <= 0:
            continue
        floors = floors or _floors(problem)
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
    """Return, for each name in the dynamics, the value below which its term turns negative.

    That is 0, or -1 for the x of 1 + x.
    """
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
