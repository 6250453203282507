"""What a given plan, or no action, leads to."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Problem, TimeSpan
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import Simulator, resting_plan
from epiplan.spelling import suggestion
from epiplan.verification.between import overshoots
from epiplan.verification.schedule import departures
from epiplan.verification.verify import verify

# Arithmetic that may go into simulating one rule while refining it, and that rule's nodes.
_REFINING_WORK = 2e10
_MOST_NODES = 3000
# On the states, relative. Rules are compared on the same steps, so this error mostly cancels.
_TIME_TOLERANCE = 1e-4
# As a share of the horizon, or of a mean.
_ROUNDING = 1e-9

# The times, the columns, and how to name the plan in a message.
GivenPlan = tuple[np.ndarray, Mapping[str, np.ndarray], str]


def planned(
    model: Model, given_plan: GivenPlan, span: TimeSpan, steered: Collection[str]
) -> tuple[Model, np.ndarray, list[str]]:
    """Return the model with each change of a plan on its grid, the plan, and warnings about it.

    The plan is shaped (steps, controls). The `steered` controls follow a law, and are left at rest.
    """
    times, columns, place = given_plan
    names = [control.name for control in model.controls]
    for name in columns:
        if name not in names:
            raise InputError(f"{place}: '{name}' is not a control. {suggestion(name, names)}")
    start, end = model.grid[0], model.grid[-1]
    rounding = _ROUNDING * (end - start)
    if not times.size or not columns or times[0] > start + rounding:
        rests = dict.fromkeys(f"{control.rest:g}" for control in model.controls)
        nothing = next(iter(rests)) if len(rests) == 1 else "each control's `rest`"
        raise InputError(
            f"{place}: the plan must give the controls from the start, time {span.label(start)}. "
            f"Add a first row for it, with {nothing} for no action."
        )
    changes = times[1:][np.diff(list(columns.values()), axis=1).any(axis=0)]
    changes = changes[(changes > start) & (changes < end)]
    above = np.searchsorted(model.grid, changes)
    gap = np.minimum(model.grid[above] - changes, changes - model.grid[above - 1])
    model = replace(model, grid=np.union1d(model.grid, changes[gap > rounding]))

    rows = np.searchsorted(times, model.grid[:-1] + rounding, side="right") - 1
    given = {name: values[rows] for name, values in columns.items() if name not in steered}
    plan, warnings = resting_plan(model), departures(model, given, span)
    for index, control in enumerate(model.controls):
        if control.name in given:
            plan[:, index] = given[control.name]
        elif control.name not in steered:
            warnings.append(
                f"The plan has no column for {control.name}, which stays at {control.rest:g}."
            )
    return model, plan, warnings


def simulate_plan(
    problem: Problem, model: Model, plan: np.ndarray, progress: Progress = silent
) -> Findings:
    """Return the verdicts and the trajectories under a plan shaped (steps, controls)."""
    started = time.perf_counter()
    check_size(model)
    accuracy, label = Accuracy(model, problem.solver), problem.time.label
    progress("Simulating")
    refinement = _refinement(model, plan, accuracy)
    assessment, findings = verify(model, plan, accuracy, refinement=refinement, progress=progress)
    findings.warnings[:0] = model.warnings
    for overshoot in overshoots(model, plan, accuracy):
        findings.warnings.append(overshoot.warning(label(overshoot.time)))
    findings.add(trajectories(model, plan, accuracy, label, assessment.statistics, refinement))
    findings.tables["plan"] = plan_table(model, plan)
    seconds = {"build": 0.0, "solve": 0.0, "verify": time.perf_counter() - started}
    findings.add(Outcome(seconds=seconds))
    return findings


def _refinement(model: Model, plan: np.ndarray, accuracy: Accuracy) -> int:
    """Return the first rule that the next one confirms, for every output's mean and spread."""
    if accuracy.is_fixed or accuracy.finer_rule(1) is None:
        return 0
    rule, refinement = accuracy.rule(), 0
    simulator = Simulator(
        model, list(model.outputs.values()), plan, rule.nodes, tolerance=_TIME_TOLERANCE
    )
    mean, variance = simulator.moments(rule.nodes, rule.weights)
    while finer := accuracy.finer_rule(refinement + 1):
        if finer.size * simulator.work > _REFINING_WORK or finer.size > _MOST_NODES:
            break
        before = np.array([mean, np.sqrt(variance)])
        mean, variance = simulator.moments(finer.nodes, finer.weights)
        after = np.array([mean, np.sqrt(variance)])
        size = np.abs(after).max(axis=1, keepdims=True)
        if not (np.abs(after - before) > accuracy.tolerance * size + _ROUNDING * size[0]).any():
            break
        refinement += 1
    return refinement
