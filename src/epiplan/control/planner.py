"""The whole job: find a plan, check it, compare it, and say what its status is."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplan.analysis.accuracy import Accuracy
from epiplan.analysis.assessment import Assessment
from epiplan.analysis.comparison import judged
from epiplan.analysis.findings import Findings, Progress, plan_table, silent, stacked
from epiplan.analysis.galerkin import truncation
from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.analysis.verification import verify
from epiplan.control.alternatives import alternative_plans, clearly_better
from epiplan.control.between import finer_grid, overshoots
from epiplan.control.diagnosis import diagnose
from epiplan.control.optimality import check_optimality
from epiplan.control.search import Search
from epiplan.control.solver import Solution
from epiplan.control.status import formula_warnings, status_of, unsettled_formula
from epiplan.engine import product_kernel
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.problem import Problem

# Verifications of one problem's plan, each on new samples.
_ATTEMPTS = 3
# A limit binds if loosening it by its own size gains this share of the cost's scale.
_BINDS = 1e-3


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier solution. It is used whole if the problem has the same shape."""

    times: np.ndarray
    plan: dict[str, np.ndarray]
    solution: Solution | None = None


def begin_search(problem: Problem, progress: Progress = silent) -> Search:
    """The search for a problem's plan, built and ready to run."""
    product_kernel()  # it needs no model, so it compiles meanwhile
    model = build_model(problem)
    _check_request(problem, model)
    limit = problem.solver.time_limit
    deadline = time.monotonic() + limit if limit else np.inf
    accuracy = Accuracy(model, problem.solver)
    search = Search(model, model.grid, accuracy, problem.solver.method, deadline, progress)
    search.build()
    return search


def run_search(search: Search, warm: WarmStart | None = None) -> Solution:
    if warm is None or set(warm.plan) != {control.name for control in search.model.controls}:
        return search.run()
    earlier, program = warm.solution, search.program
    shape = (program.decisions.count, program.outer.limit.size)
    if earlier and (earlier.values.size, earlier.multipliers.size) == shape:
        return search.run(earlier)
    rows = np.maximum(np.searchsorted(warm.times, search.model.grid[:-1], side="right") - 1, 0)
    return search.run(np.column_stack([warm.plan[c.name][rows] for c in search.model.controls]))


def find_plan(
    problem: Problem,
    progress: Progress = silent,
    warm: WarmStart | None = None,
    *,
    brief: bool = False,
) -> tuple[Findings, Search]:
    """`brief` leaves out the alternatives and the trajectories."""
    clock = _Clock()
    progress("Compiling")
    search = begin_search(problem, progress)
    model, label = search.model, problem.time.label
    clock.book("build")
    run_search(search, warm)
    search, warnings = _guard_between_grid_times(search, problem)
    clock.book("solve")

    if problem.data and problem.fit:
        warnings.append(
            "This plan ignores [data]: it takes the priors as the uncertainty. Run `fit` first, "
            "and optimise its fitted.toml."
        )
    findings = Findings(warnings=[*model.warnings, *warnings])
    if search.solution.status == "converged" and not brief:
        plans = alternative_plans(search)
        verdicts = judged(search.model, plans, search.accuracy, search.refinement)
        if better := clearly_better(search, verdicts):
            search = _restarted(search, plans[better])
        findings.summary["alternatives"] = verdicts
        findings.tables["alternatives"] = stacked(
            [{"alternative": name} | _exported(model, search, plans[name]) for name in verdicts]
            or [{"alternative": [], "time": []}]
        )
        clock.book("compare")

    diagnosis = None
    for attempt in range(_ATTEMPTS):
        if search.solution.status == "infeasible":
            diagnosis = diagnose(search, label)
            clock.book("solve")
        plan = diagnosis.plan if diagnosis else search.plan
        assessment, verdict = verify(
            search.model,
            plan,
            search.accuracy,
            refinement=search.refinement,
            stream=attempt,
            samples=search.accuracy.side_samples if diagnosis else None,
            progress=progress,
        )
        clock.book("verify")
        if diagnosis or attempt == _ATTEMPTS - 1 or not _tightened(search, assessment):
            break
        clock.book("solve")
    findings.add(verdict)

    constraints = findings.summary["constraints"]
    if diagnosis:
        findings.summary["diagnosis"] = diagnosis.summary
        for name, entries in diagnosis.by_limit.items():
            constraints[name] |= entries
    elif search.solution.status == "converged":
        for name, price in shadow_prices(search).items():
            constraints[name] |= {"active": price != 0, "shadow_price": price}
        findings.add(check_optimality(search.program, search.solution, model.grid))
        findings.add(_galerkin_check(search, assessment))
        findings.warnings += formula_warnings(constraints, label) + unsettled_formula(search)
    findings.summary |= status_of(search, findings.summary, label)
    findings.summary["numerics"] |= {
        "method": search.solver.transcription.name,
        "iterations": search.solver.iterations,
        "starts": search.starts,
        "correction_rounds": search.correction.rounds if search.correction else 0,
        "verifications": attempt + 1,
        "checks_per_step": (search.model.grid.size - 1) // (model.grid.size - 1),
    }
    findings.tables["plan"] = _exported(model, search, plan)
    if not brief:
        progress("Simulating the trajectories")
        parts = findings.summary["numerics"]["checks_per_step"]
        on_grid = assessment.statistics.reshape(
            len(model.statistics), len(plan) // parts, 2 * parts
        )
        statistics = on_grid[..., [0, -1]].reshape(len(model.statistics), 2 * len(plan) // parts)
        followed = (model, plan[::parts], search.accuracy, label, statistics, search.refinement)
        findings.add(trajectories(*followed, verifying=True))
        clock.book("analyse")
    findings.summary["seconds"] = clock.seconds
    return findings, search


def shadow_prices(search: Search) -> dict[str, float]:
    """What the objective gains when a limit's bound is loosened by one unit at all its times."""
    program, multipliers = search.program, search.solution.multipliers
    names = np.array(program.outer.names, object)[program.outer.limit]
    prices = {}
    for name in dict.fromkeys(limit.name for limit in program.model.limits):
        own = names == name
        binds = np.abs(multipliers * program.scales[1:])[own].sum() > _BINDS * program.scales[0]
        prices[name] = float(multipliers[own].sum()) if binds else 0.0
    return prices


def _galerkin_check(search: Search, assessment: Assessment) -> Findings:
    """How far the cost that the Galerkin system promised is from the verified one."""
    galerkin, objective = search.program.galerkin, search.model.objective
    if not (galerkin and objective and assessment.objective):
        return Findings()
    promised = search.solution.cost * (-1 if objective.maximize else 1)
    error = abs(promised / assessment.objective - 1)
    return truncation(galerkin.basis.degree, error, search.accuracy.tolerance, "the objective")


def _exported(model: Model, search: Search, plan: np.ndarray) -> dict[str, Any]:
    """On the problem's own grid, though the search may have checked the limits on a finer one."""
    return plan_table(model, plan[:: (search.model.grid.size - 1) // (model.grid.size - 1)])


def _check_request(problem: Problem, model: Model) -> None:
    if problem.feedback:
        raise InputError(
            f"{problem.place('feedback')}: a control that follows a feedback law is not "
            "optimised. Use `simulate`, or remove the section to find the optimal plan."
        )
    if model.objective is None:
        raise InputError(
            f"{problem.place('objective')}: there is nothing to optimise. Add [objective] with "
            'minimize = "total(...)", or use `simulate`.'
        )
    if not any(
        c.high > c.low and (c.during is None or c.during[0] < c.during[1]) for c in model.controls
    ):
        raise InputError(
            f"{problem.place('controls')}: there is no control to choose. Add one with room "
            "between its bounds, as in u = { min = 0, max = 1 }, or use `simulate`."
        )
    check_size(model)


def _guard_between_grid_times(search: Search, problem: Problem) -> tuple[Search, list[str]]:
    def found(search: Search) -> list[Any]:
        if search.solution.status != "converged":
            return []
        binding = frozenset(name for name, price in shadow_prices(search).items() if price)
        return overshoots(search.model, search.plan, search.accuracy, binding)

    if not found(search):
        return search, []
    search.progress("Checking the limits between the grid times")
    model, parts = finer_grid(search.model)
    finer = replace(search, model=model, correction=None)
    finer.build()
    finer.run(np.repeat(search.plan, parts, axis=0))
    kept = finer if finer.solution.status == "converged" else search
    return kept, [part.warning(problem.time.label(part.time)) for part in found(kept)]


def _restarted(search: Search, plan: np.ndarray) -> Search:
    again = replace(search, correction=None, starts=search.starts + 1)
    again.build()
    return again if again.run(plan).rank() < search.solution.rank() else search


def _tightened(search: Search, assessment: Assessment) -> bool:
    """Aim lower wherever a promise was not confirmed, if that can help."""
    factors = {}
    for breaches in assessment.breaches:
        report, allowed = breaches.report(), breaches.limit.risk
        provable = breaches.interval(0)[1] < allowed
        if breaches.limit.method == "auto" and not report["confirmed"] and provable:
            high = report["risk_interval"][1]
            factors[breaches.limit.name] = max((allowed - (high - report["risk"]) / 2) / high, 0.3)
    if not (factors and search.correction) or search.solution.status != "converged":
        return False
    before = search.program, search.solution
    search.correction.tighten(search.program, factors)
    search.correct()
    if search.solution.status != "converged":
        search.program, search.solution = before
        return False
    return True


class _Clock:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("build", "solve", "verify"), 0.0)
        self._last = time.perf_counter()

    def book(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + now - self._last
        self._last = now
