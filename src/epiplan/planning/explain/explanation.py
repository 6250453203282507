"""What is said of a verified plan: its status, prices, alternatives and the paths under it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.analysis.trajectories import trajectories
from epiplan.outcomes.findings import Findings, Table, plan_table, stacked
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.planning.candidate import Candidate, Search, regridded
from epiplan.planning.confirmation import Verified
from epiplan.planning.explain.alternatives import Alternatives
from epiplan.planning.explain.prices import shadow_prices
from epiplan.planning.explain.status import (
    formula_warnings,
    ignored_data,
    status_of,
    unsettled_formula,
)
from epiplan.planning.pontryagin.optimality import check_optimality
from epiplan.problem import Problem
from epiplan.simulation.galerkin.propagation import truncation
from epiplan.verification.assessment import Assessment


def explain(problem: Problem, verified: Verified, alternatives: Alternatives | None) -> Findings:
    candidate, label = verified.candidate, problem.time.label
    search = candidate.search
    findings = Findings(warnings=[*search.model.warnings, *candidate.warnings])
    findings.warnings += ignored_data(problem, "plan")
    if alternatives:
        findings.describe(
            "the comparison with other plans", partial(_compared, search, alternatives)
        )
    findings.add(verified.findings)

    constraints = findings.outcome.constraints
    if diagnosis := verified.diagnosis:
        failing = {
            name: replace(constraints[name], closest=shortfall)
            for name, shortfall in diagnosis.by_limit.items()
        }
        findings.add(Outcome(diagnosis=diagnosis.infeasibility, constraints=failing))
    elif candidate.converged:
        priced = {
            name: replace(constraints[name], active=price != 0, shadow_price=price)
            for name, price in shadow_prices(candidate).items()
        }
        findings.add(Outcome(constraints=priced, calming=candidate.calming))
        findings.describe(
            "the check of optimality",
            partial(check_optimality, candidate.program, candidate.solution, search.steps),
        )
        findings.add(_galerkin_check(candidate, verified.assessment))
        findings.warnings += formula_warnings(constraints, label) + unsettled_formula(candidate)
        if search.stop.reached:
            findings.warnings.append(
                f"The search had converged when {search.stop.reason}, but the steps that follow "
                "were cut short: calming the plan, and comparing it with others."
            )
    findings.add(status_of(candidate, findings.outcome, label))
    numerics = Numerics(
        method=search.solver.transcription.name,
        iterations=search.solver.iterations,
        starts=candidate.starts,
        correction_rounds=candidate.shifts,
        verifications=verified.verifications,
        checks_per_step=int(np.diff(np.searchsorted(search.model.grid, search.steps)).max()),
    )
    findings.add(Outcome(numerics=numerics))
    findings.tables["plan"] = _table(search, verified.plan)
    return findings


def _compared(search: Search, alternatives: Alternatives) -> Findings:
    verdicts = alternatives.verdicts
    plans = [{"alternative": name} | _table(search, alternatives.plans[name]) for name in verdicts]
    table = stacked(plans or [{"alternative": [], "time": []}])
    findings = Findings(outcome=Outcome(alternatives=verdicts), tables={"alternatives": table})
    if alternatives.overlooked:
        findings.warnings.append(
            "The best constant plan keeps the limits for less, so this plan is only a local "
            "optimum near its start. Optimise again without `start`."
        )
    return findings


def describe_paths(problem: Problem, verified: Verified) -> Findings:
    search = verified.candidate.search
    edges = 2 * np.searchsorted(search.model.grid, search.steps)
    endpoints = np.column_stack([edges[:-1], edges[1:] - 1]).ravel()
    return trajectories(
        replace(search.model, grid=search.steps),
        regridded(verified.plan, search.model.grid, search.steps),
        search.accuracy,
        problem.time.label,
        verified.assessment.statistics[:, endpoints],
        verified.candidate.refinement,
        verifying=True,
    )


def _table(search: Search, plan: np.ndarray) -> Table:
    """On the problem's own grid, though the search may have checked the limits on a finer one."""
    model = replace(search.model, grid=search.steps)
    return plan_table(model, regridded(plan, search.model.grid, search.steps))


def _galerkin_check(candidate: Candidate, assessment: Assessment) -> Findings:
    """How far the cost that the Galerkin system promised is from the verified one."""
    program, objective = candidate.program, candidate.search.model.objective
    if not (program.galerkin and objective and assessment.objective):
        return Findings()
    unshifted = tuple(replace(m, offset=0 * m.offset) for m in program.averages)
    promised = replace(program, averages=unshifted).cost(candidate.solution.values)
    error = abs(promised * (-1 if objective.maximize else 1) / assessment.objective - 1)
    tolerance = candidate.search.accuracy.tolerance
    return truncation(program.galerkin.basis.degree, error, tolerance, "the objective")
