"""This module prepares the model and the plan of a simulation, with any laws or policy in force."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Table, plan_table
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.feedback import close_loop, derive_laws
from epiplan.problem import SAME_TIME, Problem, TimeSpan
from epiplan.problem.goals import OutcomeSpec
from epiplan.simulation.simulator import resting_plan
from epiplan.spelling import suggestion
from epiplan.verification.schedule import departures

# A given plan has its times, a column of levels for each control, and a name for messages.
GivenPlan = tuple[np.ndarray, Mapping[str, np.ndarray], str]


@dataclass(frozen=True, eq=False)
class Course:
    """A course of action is a problem with its decisions and rules, and a plan for the rest."""

    problem: Problem
    given: GivenPlan | None = None
    until: float | None = None  # It is judged at this time, if that is before the end.

    @classmethod
    def of(cls, problem: Problem, table: Table) -> Course:
        """Return the course that follows a table of `time` and of each control's levels."""
        columns = {name: np.asarray(table[name], float) for name in table}
        times = columns.pop("time")
        return cls(problem, (times, columns, "plan") if columns else None)

    @cached_property
    def preparation(self) -> tuple[Model, np.ndarray, Findings]:
        """Return what `prepare` gives for this course, which is built only once."""
        return prepare(self.problem, self.given)

    def prepared(
        self, problem: Problem | None = None, extra: Mapping[str, str] | None = None
    ) -> tuple[Model, np.ndarray]:
        """Return the model and the plan, perhaps for a scenario's `problem` or `extra` outputs."""
        if extra or problem not in (None, self.problem):
            return prepare(problem or self.problem, self.given, extra)[:2]
        return self.preparation[:2]

    def ends(self, spec: OutcomeSpec | None) -> float:
        """Return the time at which an outcome, or else the objective, is taken."""
        span = self.problem.time
        if spec and spec.within:
            return span.start + spec.within
        return span.end if self.until is None else self.until


def with_times(model: Model, plan: np.ndarray, times: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return the model with those of the times that lie within its grid added, and its plan."""
    old = model.grid
    after = np.searchsorted(old, times).clip(1, old.size - 1)
    is_new = np.minimum(old[after] - times, times - old[after - 1]) > SAME_TIME * np.ptp(old)
    grid = np.union1d(old, times[is_new])
    return replace(model, grid=grid), plan[np.searchsorted(old, grid[:-1], "right") - 1]


def rows_at(model: Model, times: np.ndarray) -> np.ndarray:
    """Return the index of the grid time that is nearest to each of the times."""
    return np.asarray(np.abs(model.grid - times[:, None]).argmin(axis=1))


def ending_at(model: Model, plan: np.ndarray, *times: float) -> tuple[Model, np.ndarray]:
    """Return the model and the plan with these times on the grid, which ends at the last."""
    model, plan = with_times(model, plan, np.array(times))
    last = max(rows_at(model, np.array(times)).max(), 1)
    return replace(model, grid=model.grid[: last + 1]), plan[:last]


def _planned(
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
    start, rounding = model.grid[0], SAME_TIME * np.ptp(model.grid)
    if not times.size or not columns or times[0] > start + rounding:
        rests = dict.fromkeys(f"{control.rest:g}" for control in model.controls)
        nothing = next(iter(rests)) if len(rests) == 1 else "each control's `rest`"
        raise InputError(
            f"{place}: the plan must give the controls from the start, time {span.label(start)}. "
            f"Add a first row for it, with {nothing} for no action."
        )
    changes = times[1:][np.diff(list(columns.values()), axis=1).any(axis=0)]
    model, plan = with_times(model, resting_plan(model), changes)
    rows = np.searchsorted(times, model.grid[:-1] + rounding, side="right") - 1
    given = {name: values[rows] for name, values in columns.items() if name not in steered}
    warnings = departures(model, given, span)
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
        model, plan, notes = _planned(model, given, problem.time, steered)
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
