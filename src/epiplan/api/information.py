"""`worth`."""

from __future__ import annotations

import time

from epiplan.api.opening import require_problem
from epiplan.api.planning import best_findings, delivered
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.outcomes.findings import Progress, plan_of, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.decisions.planner import checked_model
from epiplan.planning.decisions.trial import Terms, Trial
from epiplan.planning.worth.savings import check_worth, savings
from epiplan.problem import Problem
from epiplan.results import Result


def worth(problem: Problem, *, progress: Progress | None = None) -> Result:
    """What it would save to know each uncertain input before planning, at the same overall risk.

    The result is that of `optimize`, which may raise as it does there, with the table `worth`.
    """
    require_problem(problem, "worth")
    if problem.policy:
        raise InputError(
            f"{problem.place('policy')}: `worth` compares plans that are fixed beforehand. Remove "
            "the section; `optimize` already compares a policy with perfect information."
        )
    if problem.dynamics.stochastic:
        raise InputError(
            f"{problem.place('dynamics', 'stochastic')}: `worth` needs differential equations, "
            "since chance cannot be known beforehand. Run it with --set dynamics.stochastic=false."
        )
    formulas = [name for name, spec in problem.constraints.items() if spec.method != "auto"]
    problem = problem.set({f"constraints.{name}.method": None for name in formulas})
    stop, progress = Stop.after(problem.solver.time_limit), progress or silent
    terms = Terms(problem.solver, stop, rough=True)
    with sole_use_of_cores(), stop.on_interrupt():
        check_worth(checked_model(problem), terms, problem.place("parameters"))
        findings, problem, model = best_findings(problem, progress, stop)
        if findings.outcome.status in (Status.OPTIMAL, Status.UNVERIFIED):
            started = time.perf_counter()
            base = Trial(0.0, {}, model, plan_of(findings.tables["plan"], model))
            findings.add(savings(problem, base, terms, progress))
            findings.add(Outcome(seconds={"worth": time.perf_counter() - started}))
    findings.warnings += [
        f"'{name}' is planned with method = \"auto\" here, so that every plan has the same risk."
        for name in formulas
    ]
    return delivered("worth", problem, findings, stop)
