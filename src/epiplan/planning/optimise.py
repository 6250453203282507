"""This is the one driver for every search: it searches, meets rivals, verifies and explains.

The driver knows no method. Each stage changes the request or the start, and calls `search` again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epiplan.analysis.options import judge_options
from epiplan.analysis.policy_paths import describe_policy
from epiplan.analysis.scenarios import check_scenarios, verify_everywhere
from epiplan.analysis.trajectories import trajectories
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Stopwatch
from epiplan.outcomes.formatting import number
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.verdict import Verdict
from epiplan.planning.aims import aim_key, lower_aims, risks_of
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.incumbent import Incumbent, best_of
from epiplan.planning.regret import with_bests
from epiplan.planning.rivals import Rivals, better_option
from epiplan.planning.searcher import Diagnosis, Found, Request, Strategy, WarmStart, objective_of
from epiplan.planning.space import Space
from epiplan.planning.status import beaten, status_of, warnings_of
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.assessment import Assessment
from epiplan.verification.verify import MOST_ATTEMPTS

# A coarse form of rule may not change when its aim falls a little, so the aim is lowered up to so
# many times.
_MOST_TIGHTENINGS = 4
# If no plan keeps a limit, a lower risk is sought at `_BELOW_REACHED` times the one that was
# reached. That is not done above `_HOPELESS`, where a slightly lower risk would help nobody.
_HOPELESS = 0.9
_BELOW_REACHED = 0.9
_EFFORT_WITH_SCENARIOS = 0.5  # Every sample is then simulated several times, so there are fewer.


@dataclass(frozen=True, eq=False)
class Optimum:
    """An Optimum is the driver's answer: a verified strategy, with all that was found about it."""

    findings: Findings  # The analyses that only describe the answer are still queued in this.
    # This is as it was asked, but each decision that changes the model has a value.
    problem: Problem
    strategy: Strategy  # This is what was verified.
    found: Found  # This is what the search said of it.


@dataclass(frozen=True, eq=False)
class _Verified:
    best: Incumbent
    strategy: Strategy
    model: Model  # This has the implied limits, and the grid at which the limits were checked.
    assessment: Assessment
    findings: Findings
    attempts: int  # This counts the verifications that have been spent so far.
    diagnosis: Diagnosis | None


def optimise(
    problem: Problem,
    request: Request,
    start: WarmStart | None = None,
    *,
    brief: bool = False,
    compare: bool = True,
) -> Optimum:
    """Return the best strategy for a problem, verified and with its status.

    A `brief` answer, as for a point of a sweep, has the same checks but no descriptions.
    Without `compare`, the rivals are met as usual but they are not described.
    """
    watch = Stopwatch()
    request.progress("Compiling")
    check_scenarios(problem)
    written, problem = problem, with_bests(problem, request)
    space = Space.of(problem)
    if space.has_scenarios:
        request = replace(request, effort=_EFFORT_WITH_SCENARIOS)
    watch.lap("build")
    best = best_of(space, request, start)
    watch.lap("solve")
    rivals = Rivals(best, brief=brief, is_warm=start is not None)
    best = rivals.unbeaten()
    watch.lap("compare")
    verified = _confirmed(best, 0)
    findings = _reported(problem, verified, rivals)
    watch.lap("verify")

    options = {}
    if problem.options and not request.stop.interrupted:
        options = judge_options(problem, findings, verified.strategy.model, request.progress)
        name = better_option(problem, findings.outcome, options)
        if name and verified.attempts < MOST_ATTEMPTS and not request.stop.reached:
            request.progress(f"Searching again from the option '{name}'")
            decisions = verified.strategy.decisions | dict(problem.options[name].decisions)
            again = best_of(space, request, WarmStart(options[name].table, decisions))
            if again.found.rank() < verified.best.found.rank():
                verified = _confirmed(again, verified.attempts)
                findings = _reported(problem, verified, rivals)
                options = judge_options(
                    problem, findings, verified.strategy.model, request.progress
                )
        if name := better_option(problem, findings.outcome, options):
            beaten(findings, problem, f"The option '{name}'", options[name].verdict)
    findings.add(Outcome(seconds=watch.seconds))

    strategy = verified.strategy
    if not brief:
        findings.later.insert(0, ("the trajectories", partial(_paths, verified)))
        if compare:
            comparison = partial(rivals.compared, findings.outcome, options)
            findings.describe("the comparison with other plans", comparison)
        if strategy.model.policy:
            accuracy = Accuracy(strategy.model, request.settings)
            rule = partial(describe_policy, strategy.model, strategy.plan, accuracy)
            findings.describe("the description of the rule", rule)
    asked = written.decided({name: strategy.decisions[name] for name in space.decisions})
    return Optimum(findings, asked, strategy, verified.best.found)


def _confirmed(best: Incumbent, spent: int) -> _Verified:
    """Verify a strategy and, while a chance limit is not confirmed, aim lower and verify anew."""
    verified = _verified(best, spent)
    while verified.attempts < MOST_ATTEMPTS and not (best.found.unfinished or verified.diagnosis):
        if not best.found.is_feasible and verified.findings.outcome.verdict is Verdict.BROKEN:
            return _least_risky(verified)
        safer = _safer(best, lower_aims(verified.findings.outcome, verified.attempts))
        if safer is None:
            break
        best, verified = safer, _verified(safer, verified.attempts)
    return verified


def _verified(best: Incumbent, attempt: int) -> _Verified:
    found, request, strategy = best.found, best.request, best.strategy
    diagnosis = None
    if found.diagnose and not (found.is_feasible or found.unfinished):
        diagnosis = found.diagnose()
        strategy = replace(strategy, plan=diagnosis.plan) if diagnosis else strategy
    if request.on_draft and not diagnosis:
        request.on_draft(strategy.table, objective_of(strategy.model, found.cost))
    model = request.checked(strategy.model)
    accuracy = Accuracy(model, request.settings)
    assessment, findings = verify_everywhere(
        strategy.problem,
        model,
        regridded(strategy.plan, strategy.model.grid, model.grid),
        accuracy,
        refinement=found.refinement,
        attempt=attempt,
        samples=accuracy.side_samples if diagnosis else None,
        progress=request.progress,
    )
    return _Verified(best, strategy, model, assessment, findings, attempt + 1, diagnosis)


def _safer(best: Incumbent, factors: dict[str, float]) -> Incumbent | None:
    """Return another strategy for a lower aim, if there is one. No strategy is verified twice."""
    safer = best
    for _ in range(_MOST_TIGHTENINGS if factors else 0):
        if best.request.stop.reached:
            break
        safer = safer.aiming(factors)
        if safer.found.unfinished or not safer.found.is_feasible:
            break
        if not safer.strategy.is_same(best.strategy):
            return safer
    return None


def _least_risky(verified: _Verified) -> _Verified:
    """Where no strategy keeps a risk, look for the lowest risk that can be reached.

    The least violation of a quantile is the least risk only at that risk's own level.
    """

    def worst(of: _Verified) -> float:
        return max(x.risk / x.allowed_risk for x in risks_of(of.findings.outcome).values())

    best, outcome, aims = verified.best, verified.findings.outcome, {}
    for (limit, scenario), result in risks_of(outcome).items():
        reached = getattr(outcome.constraints[limit], "risk", 0)  # in the worst scenario
        if result.allowed_risk < reached < _HOPELESS:
            aims[aim_key(limit, scenario)] = _BELOW_REACHED * reached / result.allowed_risk
    if not aims or best.request.stop.reached:
        return verified
    lower = best.aiming(aims)
    lower = replace(lower, found=replace(lower.found, margins=best.found.margins))
    other = _verified(lower, verified.attempts)
    return other if worst(other) < worst(verified) else replace(verified, attempts=other.attempts)


def _reported(problem: Problem, verified: _Verified, rivals: Rivals) -> Findings:
    """Return the verified outcome with its status, its warnings and the solved problem."""
    best, strategy, findings = verified.best, verified.strategy, verified.findings
    if best.found.explain:
        findings.add(best.found.explain(findings.outcome))
    findings.warnings[:0] = warnings_of(problem, best)
    findings.add(status_of(best, verified.assessment, findings.outcome, verified.diagnosis))
    fixed, is_at_fault = rivals.fixed_plan_that_beats(findings.outcome) or (None, False)
    if is_at_fault:
        beaten(findings, problem, "A fixed plan", fixed)
    elif fixed:
        findings.warnings.append(
            "This is the best rule of its form that was found, but a fixed plan keeps the limits "
            f"with a better objective, {number(fixed.objective, 5)}. A rule with `sees` is never "
            "worse than a fixed plan."
        )
    if rivals.is_cut_short and not best.found.unfinished:
        findings.warnings.append(
            f"The search had converged when {best.request.stop.reason}, but the answer was not "
            "compared with every simpler plan."
        )
    checks = int(np.diff(np.searchsorted(verified.model.grid, strategy.model.grid)).max())
    findings.add(Outcome(numerics=best.found.numerics, decisions=strategy.decisions or None))
    findings.add(
        Outcome(numerics=Numerics(verifications=verified.attempts, checks_per_step=checks))
    )
    findings.tables["plan"] = strategy.table
    if problem.decisions or problem.policy:
        chosen = {f"decisions.{k}": x.chosen for k, x in strategy.problem.decisions.items()}
        findings.solved = strategy.problem.set(chosen)
    return findings


def _paths(verified: _Verified) -> Findings:
    watch, strategy, request = Stopwatch(), verified.strategy, verified.best.request
    model, time = replace(verified.model, grid=strategy.model.grid), strategy.problem.time
    edges = 2 * np.searchsorted(verified.model.grid, model.grid)
    statistics = verified.assessment.statistics[
        :, np.column_stack([edges[:-1], edges[1:] - 1]).ravel()
    ]
    accuracy, refinement = Accuracy(model, request.settings), verified.best.found.refinement
    findings = trajectories(
        model, strategy.plan, accuracy, time.label, statistics, refinement, verifying=True
    )
    watch.lap("analyse")
    findings.add(Outcome(seconds=watch.seconds))
    return findings
