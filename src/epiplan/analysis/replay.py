"""The model and the plan behind a simulation, with any laws or policy in force."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epiplan.analysis.given_plan import GivenPlan, planned
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, plan_table
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.feedback import close_loop, derive_laws
from epiplan.problem import Problem
from epiplan.simulation.simulator import resting_plan


def prepare(
    problem: Problem, given: GivenPlan | None, extra: Mapping[str, str] | None = None
) -> tuple[Model, np.ndarray, Findings]:
    """Return the model and the plan to simulate, and what was found in making them.

    The model lacks the feedback controls, while the findings' plan table has them all.
    """
    if problem.policy:
        return _with_policy(problem, given, extra)
    model, laws = derive_laws(problem, extra)
    plan, findings = resting_plan(model), Findings()
    if given is not None:
        columns = given[1]
        steered = {model.controls[row].name for law in laws for row in law.rows}
        if overruled := [law for law in laws if model.controls[law.rows[0]].name in columns]:
            findings.warnings += [
                f"{name} follows its feedback law, so the plan's values for it are not used. To "
                f"use them, remove [feedback.{name}]."
                for name in (law.spec.control for law in overruled)
            ]
        model, plan, notes = planned(model, given, problem.time, steered)
        findings.warnings += notes
    if not laws:
        return model, plan, findings
    closed = close_loop(model, laws, plan, problem.solver)
    findings.add(closed.findings)
    findings.tables["plan"] = plan_table(model, closed.whole_plan)
    return closed.model, closed.plan, findings


def _with_policy(
    problem: Problem, given: GivenPlan | None, extra: Mapping[str, str] | None
) -> tuple[Model, np.ndarray, Findings]:
    model = model_with_policy(problem, extra)
    if given is None:
        return model, resting_plan(model), Findings()
    steered = {x.name for x in model.controls if x.name.variable in problem.policy}
    model, plan, notes = planned(model, given, problem.time, steered)
    notes += [
        f"{name} follows its policy, so the plan's values for it are not used. To use them, "
        f"remove [policy.{name}]."
        for name in dict.fromkeys(x.variable for x in sorted(steered) if x in given[1])
    ]
    return model, plan, Findings(warnings=notes)


def replay(
    problem: Problem,
    times: np.ndarray,
    columns: Mapping[str, np.ndarray],
    extra: Mapping[str, str] | None = None,
) -> tuple[Model, np.ndarray]:
    """Return the model, with `extra` outputs, and the plan behind a result's plan table."""
    return prepare(problem, (times, columns, "plan") if columns else None, extra)[:2]
