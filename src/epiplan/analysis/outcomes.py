"""This module measures the [outcomes] of a course of action, epidemic by epidemic.

The samples depend on nothing but the problem's inputs and its seed. So every course of action meets
the same epidemics (common random numbers), and their differences are paired.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.analysis.questions import require_finite
from epiplan.analysis.replay import Course, ending_at, rows_at
from epiplan.analysis.trajectories import quantile_columns
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.model.model import NOISE_INPUT
from epiplan.model.reductions import inside_means
from epiplan.outcomes.findings import Table, stacked
from epiplan.outcomes.plans import Measured
from epiplan.outcomes.words import OBJECTIVE
from epiplan.problem import Element, Problem
from epiplan.problem.goals import OutcomeSpec
from epiplan.simulation.simulator import Simulator
from epiplan.uncertainty import Inputs, Uniform

# Independent samples would give a chance to 0.4 percentage points at worst, and these do better.
_SAMPLES = 2**14
_MOST_SAMPLES = 2**16  # This caps solver.samples here, because every value is held in memory.
_PILOTS = 2048  # So many of the epidemics choose the time steps, as in `pilot_samples`.
_TIME_DIGITS = 5  # A time keeps this many digits past the horizon's first. The rest are rounding.
_INTERVAL = (0.025, 0.975)

# This maps an outcome, such as `cost` or `cost[old]`, to its value in each epidemic. The value of a
# condition is a boolean.
Values = dict[str, np.ndarray]


def check_outcomes(problem: Problem) -> None:
    """Refuse a faulty outcome now, so that no long run is wasted."""
    if problem.outcomes:
        _expressions(build_model(problem, _texts(problem.outcomes)), problem.outcomes)


def _texts(specs: Mapping[str, OutcomeSpec]) -> dict[str, str]:
    """Return the outcomes as further outputs, for `build_model`."""
    return {f"outcomes.{name}": spec.text for name, spec in specs.items()}


def _expressions(model: Model, specs: Mapping[str, OutcomeSpec]) -> dict[str, ca.SX]:
    """Return each outcome's sample expression, by group. A condition holds where it is <= 0."""
    margins = {x.symbol.element_hash(): x.argument for x in model.statistics}
    found: dict[str, ca.SX] = {}
    for name, spec in specs.items():
        source = model.summary_outputs if spec.is_condition else model.outputs
        own = {Element.of(k): x for k, x in source.items()}
        own = {k.renamed(name): x for k, x in own.items() if k.variable == f"outcomes.{name}"}
        if not own:
            raise spec.of.error(
                "an outcome has a value in each epidemic, and its mean and quantiles are reported "
                "anyway. Leave out mean(...), quantile(...) and P(...)."
            )
        found |= {k: margins[x.element_hash()] if spec.is_condition else x for k, x in own.items()}
    return found


def epidemics(model: Model, problem: Problem, count: int | None = None) -> np.ndarray:
    """Return the samples, which are the same whether or not a rule adds noise to the inputs."""
    own = model.inputs
    draws = dict(zip(own.draw_names, own.joint, strict=True))
    inputs = Inputs(own.marginals | {NOISE_INPUT: Uniform(0, 1)}, draws, own.draw_weights)
    count = count or min(problem.solver.samples or _SAMPLES, _MOST_SAMPLES)
    samples = inputs.quasi_random(count, problem.solver.seed + 1)
    return samples[[inputs.names.index(name) for name in own.names]]


def measure(course: Course, *, with_objective: bool = False) -> dict[str, Values]:
    """Return the outcomes in each scenario, and perhaps the objective if epidemics have one."""
    found: dict[str, Values] = {}
    for world in course.problem.worlds:
        with world.blamed():
            problem, specs = world.problem, course.problem.outcomes
            if problem.outcomes.keys() != specs.keys():
                raise InputError("its [outcomes] must have the same names as the problem's.")
            whole = {k: x for k, x in problem.outcomes.items() if not x.within}
            values = _simulated(course, problem, whole, with_objective)
            if windows := {k: x for k, x in problem.outcomes.items() if x.within}:
                span = problem.time
                after = max(span.after, max(map(course.ends, windows.values())) - span.end)
                afresh = problem.set({"past.reached": None, "time.after": after})
                values |= _simulated(course, afresh, windows, False)
        order = [*specs, OBJECTIVE]
        found[world.name] = {
            str(k): values[k] for k in sorted(values, key=lambda k: order.index(_stem(k)))
        }
    return found


def _stem(name: str) -> str:
    """Return an outcome's name without its groups."""
    return Element.of(name).variable


def _simulated(
    course: Course, problem: Problem, specs: Mapping[str, OutcomeSpec], with_objective: bool
) -> Values:
    """Return these outcomes under a course, in the scenario whose `problem` is given."""
    if not (specs or (with_objective and problem.objective)):
        return {}
    model, plan = course.prepared(problem, _texts(specs))
    wanted = _expressions(model, specs)
    objective = model.objective if with_objective else None
    if objective and (own := inside_means(model, objective.expression)) is not None:
        wanted[OBJECTIVE] = own
    if not wanted:
        return {}
    times = np.array([course.ends(specs.get(_stem(name))) for name in wanted])
    model, plan = ending_at(model, plan, *times)
    rows, samples = rows_at(model, times), epidemics(model, problem)
    count = samples.shape[1]
    if not model.inputs.dimension:  # All the epidemics are then the same.
        samples = samples[:, :1]
    simulator = Simulator(model, list(wanted.values()), plan, samples[:, :_PILOTS])
    values = np.hstack([x[rows, np.arange(rows.size)] for _, x in simulator.chunks(samples)])
    found = {}
    for name, row in zip(wanted, np.broadcast_to(values, (rows.size, count)), strict=True):
        require_finite(row, f"{problem.place('outcomes', name)}: this")
        spec = specs.get(_stem(name))
        if spec and spec.is_time:
            row = row.round(_TIME_DIGITS - int(np.log10(problem.time.last - problem.time.start)))
        found[name] = row <= 0 if spec and spec.is_condition else row
    return found


def pooled(problem: Problem, found: Mapping[str, Values], name: str) -> tuple[np.ndarray, ...]:
    """Return an outcome's values in all the scenarios that have a weight, and their weights."""
    worlds = [x for x in problem.worlds if x.weight]
    if lacking := [x.name for x in worlds if name not in found[x.name]]:
        raise InputError(f"The scenario '{lacking[0]}' has no outcome {name}. Sum over its groups.")
    parts = [found[x.name][name] for x in worlds]
    weights = [np.full(y.size, x.weight / y.size) for x, y in zip(worlds, parts, strict=True)]
    return np.concatenate(parts), np.concatenate(weights)


def summarised(
    course: Course, found: Mapping[str, Values], reference: Mapping[str, Values] | None = None
) -> dict[str, Measured]:
    """Return each outcome over the scenarios by their weights, with its change from `reference`."""
    problem, span, summary = course.problem, course.problem.time, {}

    def spread(values: np.ndarray, weights: np.ndarray) -> list[float]:
        ends = np.quantile(values, [0.5, *_INTERVAL], weights=weights, method="inverted_cdf")
        return [float(np.average(values, weights=weights)), *ends.tolist()]

    for name in next(iter(found.values())):
        spec = problem.outcomes.get(_stem(name))
        values, weights = pooled(problem, found, name)
        mean, median, low, high = spread(values.astype(float), weights)
        during = span.start if spec and spec.within else span.origin, course.ends(spec)
        entry = Measured(during=during, is_time=True if spec and spec.is_time else None)
        if values.dtype == bool:
            entry = replace(entry, probability=mean)
        else:
            entry = replace(entry, mean=mean, median=median, interval=(low, high))
        if reference:
            change = np.subtract(values, pooled(problem, reference, name)[0], dtype=float)
            mean, _, low, high = spread(change, weights)
            entry = replace(entry, difference=mean, difference_interval=(low, high))
        summary[name] = entry
    return summary


def outcomes_table(found: Mapping[str, Mapping[str, Values]], reference: str) -> Table:
    """Return outcomes.csv, from the values by option and then by scenario."""
    rows = []
    for scenario, theirs in found[reference].items():
        for option, own in found.items():
            for name, values in own[scenario].items():
                change = np.subtract(values, theirs[name], dtype=float)
                low, high = np.quantile(change, _INTERVAL)
                rows.append(
                    {"scenario": scenario, "option": option, "outcome": name}
                    | {"mean": values.mean(), **quantile_columns(values.astype(float))}
                    | {"difference": change.mean(), "low": low, "high": high}
                )
    return stacked(rows)
