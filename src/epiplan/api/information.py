"""This module holds the verb `worth`."""

from __future__ import annotations

import time

from epiplan.analysis.options import check_options
from epiplan.api.opening import require_problem
from epiplan.api.planning import delivered, described_optimum
from epiplan.engine import sole_use_of_cores
from epiplan.outcomes.findings import Progress, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.searcher import Request
from epiplan.planning.space import Space
from epiplan.planning.worth.savings import check_worth, savings
from epiplan.problem import Problem
from epiplan.results import Result


def worth(problem: Problem, *, progress: Progress | None = None) -> Result:
    """Return what it would save to know each uncertain input first, at the same overall risk.

    The result is that of `optimize`, which may raise as it does there, with the table `worth`.
    """
    require_problem(problem, "worth")
    formulas = [name for name, spec in problem.constraints.items() if spec.method != "auto"]
    problem = problem.set({f"constraints.{name}.method": None for name in formulas})
    stop = Stop.after(problem.solver.time_limit)
    request = Request(problem.solver, stop, progress or silent)
    with sole_use_of_cores(), stop.on_interrupt():
        space = Space.of(problem)
        check_worth(problem, space.rules.model if space.has_rules else space.model, request)
        check_options(problem)
        optimum = described_optimum(problem, request)
        findings, problem = optimum.findings, optimum.problem
        if findings.outcome.status in (Status.OPTIMAL, Status.UNVERIFIED):
            started = time.perf_counter()
            findings.add(
                savings(problem, optimum.strategy, findings.outcome.objective or 0.0, request)
            )
            findings.add(Outcome(seconds={"worth": time.perf_counter() - started}))
    findings.warnings += [
        f"'{name}' is planned with method = \"auto\" here, so that every plan has the same risk."
        for name in formulas
    ]
    return delivered("worth", problem, findings, stop)
