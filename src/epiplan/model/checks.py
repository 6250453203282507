"""Checks on the signs of initial values and uncertain rates."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.model.model import Model
from epiplan.problem import Problem, expressions_in

_MATERIAL_CHANCE = 1e-4
# These give a fine rate from a negative argument.
_SIGN_HIDING = ("exp", "abs", "max", "tanh", "sin", "cos")


def check_initial_values(problem: Problem, model: Model) -> None:
    """Refuse a start that is negative or undefined when each input is at its mean."""
    compartments = [state for state in model.states if state.is_compartment]
    means = [*(x.mean for x in model.inputs.distributions), *map(np.mean, model.inputs.joint)]
    initial = ca.vertcat(*(state.initial for state in compartments))
    evaluate = ca.Function("initial", [model.constants, model.input_symbols], [initial])
    starts = evaluate(model.constant_values, np.array(means)).full().ravel()
    rounding = 1e-12 * np.max(np.abs(starts), where=np.isfinite(starts), initial=0)
    for state, start in zip(compartments, starts, strict=True):
        if not -rounding <= start < np.inf:
            raise InputError(
                f"{problem.place('compartments', state.name)}: the initial value comes to "
                f"{start:g}. It must be a finite number, 0 or more."
            )


def negative_rate_warnings(problem: Problem, model: Model) -> Iterator[str]:
    rates = _signed_names(problem)
    for name, distribution in zip(model.inputs.names, model.inputs.distributions, strict=False):
        if distribution.support[0] >= 0 or distribution.mean <= 0:
            continue
        stem = name.partition("[")[0].partition(".")[0]
        chance = float(distribution.cdf(np.array(-1e-300)))
        if chance > _MATERIAL_CHANCE and (stem in rates or stem.endswith("(0)")):
            yield (
                f"{name} is negative with probability {chance:.2g}, and it acts as a rate or an "
                "initial value. Add low=0 to its distribution, or use a LogNormal or a Gamma."
            )


def _signed_names(problem: Problem) -> set[str]:
    """The names whose sign carries through to a flow, an equation or an initial value."""
    sources = [flow.amount for flow in problem.flows.values()] + list(problem.equations.values())
    sources += [x for value in problem.compartments.values() for x in expressions_in(value)]
    pending = [source.root for source in sources]
    definitions = {**problem.parameters, **problem.derived}
    found: set[str] = set()
    while pending:
        node = pending.pop()
        if isinstance(node, ex.Name) and node.name not in found:
            found.add(node.name)
            pending += [source.root for source in expressions_in(definitions.get(node.name))]
        elif not isinstance(node, ex.Power) and getattr(node, "function", "") not in _SIGN_HIDING:
            pending += node.children
    return found
