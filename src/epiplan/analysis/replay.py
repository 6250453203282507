"""This module prepares the model and the plan of a simulation, with any laws or policy in force."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, plan_table
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.feedback import close_loop, derive_laws
from epiplan.problem import SAME_TIME, Problem, TimeSpan
from epiplan.simulation.simulator import resting_plan
from epiplan.spelling import suggestion
from epiplan.verification.schedule import departures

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
    rounding = SAME_TIME * (end - start)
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


def prepare(
    problem: Problem, given: GivenPlan | None, extra: Mapping[str, str] | None = None
) -> tuple[Model, np.ndarray, Findings]:
    """Return the model and the plan to simulate, and what was found in making them.

    The model lacks the feedback controls, while the findings' plan table has them all.
    """
    model, laws = (
        (model_with_policy(problem, extra), []) if problem.policy else derive_laws(problem, extra)
    )
    plan, findings = resting_plan(model), Findings()
    if given is not None:
        section, kind = ("policy", "policy") if problem.policy else ("feedback", "feedback law")
        ruled = problem.policy or problem.feedback
        steered = [x.name for x in model.controls if x.name.variable in ruled]
        model, plan, notes = planned(model, given, problem.time, steered)
        findings.warnings += notes + [
            f"{name} follows its {kind}, so the plan's values for it are not used. To use them, "
            f"remove [{section}.{name}]."
            for name in dict.fromkeys(x.variable for x in steered if x in given[1])
        ]
    if not laws:
        return model, plan, findings
    closed = close_loop(model, laws, plan, problem.solver)
    findings.add(closed.findings)
    findings.tables["plan"] = plan_table(model, closed.whole_plan)
    return closed.model, closed.plan, findings


def replay(
    problem: Problem,
    times: np.ndarray,
    columns: Mapping[str, np.ndarray],
    extra: Mapping[str, str] | None = None,
) -> tuple[Model, np.ndarray]:
    """Return the model, with `extra` outputs, and the plan behind a result's plan table."""
    return prepare(problem, (times, columns, "plan") if columns else None, extra)[:2]
