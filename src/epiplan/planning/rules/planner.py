"""The whole job for a policy: search, verify the problem that it wrote, and compare."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.analysis.policy_paths import describe_policy
from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.constraints import ChanceResult, ConstraintResult, Shortfall
from epiplan.outcomes.findings import Findings, Progress, Table, plan_table, silent, stacked
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.stopwatch import Stopwatch
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.confirmation import MOST_VERIFICATIONS, lower_aims
from epiplan.planning.explain.alternatives import Alternatives
from epiplan.planning.explain.status import (
    ignored_data,
    infeasible,
    optimal_unless_doubted,
    stopped_early,
    unused_formulas,
)
from epiplan.planning.planner import find_plan
from epiplan.planning.rules.foresight import perfect_information
from epiplan.planning.rules.search import Candidate, PolicySearch
from epiplan.planning.rules.unknowns import Unknowns, rule_section
from epiplan.planning.stochastic.planner import find_stochastic_plan
from epiplan.policies.assembly import model_with_policy, without_policy
from epiplan.policies.controller import controller_of
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.verification.assessment import Assessment
from epiplan.verification.between import overshoots
from epiplan.verification.verify import verify

FIXED_PLAN, PERFECT_INFORMATION = "fixed plan", "perfect information"
# A rule that saves less than this share of the fixed plan's cost is within the noise of it.
_LEAST_SAVING = 0.003


@dataclass(frozen=True, eq=False)
class _Verified:
    solved: Problem
    model: Model
    assessment: Assessment
    findings: Findings


@dataclass(frozen=True, eq=False)
class _Fixed:
    """The best plan that does not react, and the plans that it is compared with."""

    findings: Findings
    verdicts: dict[str, Alternative]
    tables: list[Table]


def open_policy(problem: Problem) -> Unknowns:
    if problem.objective is None:
        raise InputError(
            f"{problem.place('objective')}: there is nothing to optimise. Add [objective] with "
            'minimize = "total(...)", or use `simulate`.'
        )
    unknowns = Unknowns(problem)
    if not unknowns.size:
        raise InputError(
            f"{problem.place('policy')}: the policy is fully given, so there is nothing to choose. "
            "Use `simulate`, leave out thresholds, or write `sees` in place of the rule."
        )
    check_size(unknowns.model)
    return unknowns


def find_policy(
    problem: Problem, progress: Progress = silent, *, brief: bool = False, stop: Stop | None = None
) -> tuple[Findings, Model]:
    """With the model under the policy found. `brief` leaves out all that only describes it."""
    stop, watch = stop or Stop.after(problem.solver.time_limit), Stopwatch()
    search = PolicySearch(open_policy(problem), stop, progress)
    watch.lap("build")
    candidate = search.solve()
    finished = not stop.reached
    watch.lap("solve")
    candidate, verified = _confirmed(search, candidate)
    verified.findings.add(_status(verified, candidate, None if finished else stop))
    watch.lap("verify")

    fixed = None
    if not stop.reached and (search.unknowns.may_be_fixed or not brief):
        progress("Comparing with the best fixed plan")
        fixed = _fixed_plan(problem, stop, brief=brief)
    if fixed and search.unknowns.may_be_fixed and _is_as_good(fixed, verified):
        verified = _as_policy(problem, fixed, verified)
    model, findings = verified.model, verified.findings
    if fixed and not brief:
        findings.add(Outcome(alternatives=fixed.verdicts))
        findings.tables["alternatives"] = stacked(fixed.tables)
    # Random events cannot be known beforehand in any useful sense, as they depend on the levels.
    can_know = model.inputs.dimension and not problem.dynamics.stochastic
    if can_know and not (brief or stop.reached or findings.outcome.diagnosis):
        progress("Comparing with perfect information")
        if (cost := perfect_information(candidate, stop)) is not None:
            findings.add(Outcome(alternatives={PERFECT_INFORMATION: Alternative(cost, {})}))
    watch.lap("compare")

    findings.solved = verified.solved
    findings.warnings[:0] = [
        *model.warnings,
        *unused_formulas(problem, "a policy"),
        *ignored_data(problem, "policy"),
    ]
    plan, accuracy, label = resting_plan(model), Accuracy(model, problem.solver), problem.time.label
    if brief:
        findings.tables["plan"] = plan_table(model, _mean_levels(candidate, verified))
    else:
        progress("Simulating the trajectories")
        findings.warnings += [x.warning(label(x.time)) for x in overshoots(model, plan, accuracy)]
        findings.add(trajectories(model, plan, accuracy, label, verified.assessment.statistics))
        findings.add(describe_policy(model, plan, accuracy, problem.time))
    watch.lap("analyse")
    findings.add(Outcome(seconds=watch.seconds))
    return findings, model


def _confirmed(search: PolicySearch, candidate: Candidate) -> tuple[Candidate, _Verified]:
    """What is verified is built afresh from the problem as it will be written."""
    for attempt in range(1, MOST_VERIFICATIONS + 1):
        solved = search.unknowns.solved(candidate.point)
        model = model_with_policy(solved)
        accuracy = Accuracy(model, solved.solver)
        assessment, findings = verify(
            model, resting_plan(model), accuracy, attempt=attempt - 1, progress=search.progress
        )
        factors = lower_aims(assessment)
        if attempt == MOST_VERIFICATIONS or not (factors and candidate.feasible):
            break
        safer = search.safer(candidate, factors)
        # The same policy must not get another try.
        if (search.unknowns.written(safer.point) == search.unknowns.written(candidate.point)).all():
            break
        candidate = safer
    numerics = Numerics(
        method="pathwise gradients" if search.unknowns.is_smooth else "CMA-ES",
        iterations=candidate.iterations,
        correction_rounds=candidate.matches,
        verifications=attempt,
    )
    findings.add(Outcome(numerics=numerics))
    return candidate, _Verified(solved, model, assessment, findings)


def _status(verified: _Verified, candidate: Candidate, cut_short: Stop | None) -> Outcome:
    outcome, label = verified.findings.outcome, verified.solved.time.label
    broken = {name: x for name, x in outcome.constraints.items() if x.verdict == "broken"}
    if cut_short:
        return stopped_early(cut_short, outcome, "rule")
    if broken and not candidate.feasible:
        reached = "; ".join(f"for '{name}', {_best(x)}" for name, x in broken.items())
        message = (
            f"No rule of this form was found that keeps the limits. The best reaches, {reached}. "
            "Allow a stronger level, let the rule act sooner, or ease the limit."
        )
        return infeasible(outcome, message, {name: _shortfall(x) for name, x in broken.items()})
    advice = "Try another solver.seed, or ease the limit a little."
    return optimal_unless_doubted(outcome, label, advice)


def _best(result: ConstraintResult) -> str:
    if isinstance(result, ChanceResult):
        return (
            f"a risk of {percent(result.risk)} against the {percent(result.allowed_risk)} allowed"
        )
    return f"{number(result.value, 4)} against {number(result.bound, 4)}"


def _shortfall(result: ConstraintResult) -> Shortfall:
    if isinstance(result, ChanceResult):
        short, risk = result.risk - result.allowed_risk, result.risk
        return Shortfall(
            best_achievable=1 - risk, lowest_risk=risk, shortfall=short, broken_during=None
        )
    short = abs(result.value - result.bound)
    return Shortfall(best_achievable=result.value, shortfall=short, broken_during=None)


def _fixed_plan(problem: Problem, stop: Stop, *, brief: bool) -> _Fixed | None:
    candidate = None
    try:
        if problem.dynamics.stochastic:
            findings = find_stochastic_plan(without_policy(problem), brief=True, stop=stop)[0]
        else:
            findings, candidate = find_plan(without_policy(problem), brief=True, stop=stop)
    except InputError:
        return None  # the problem means nothing without its policy
    outcome = findings.outcome
    limits = {name: x.brief for name, x in outcome.constraints.items()}
    verdicts = {FIXED_PLAN: Alternative(outcome.objective, limits)}
    tables = [{"alternative": FIXED_PLAN} | findings.tables["plan"]]
    if candidate and candidate.converged and not brief:
        others = Alternatives(candidate)
        verdicts = others.verdicts | verdicts
        tables[:0] = [
            {"alternative": name} | plan_table(candidate.search.model, others.plans[name])
            for name in others.verdicts
        ]
    return _Fixed(findings, verdicts, tables)


def _is_as_good(fixed: _Fixed, verified: _Verified) -> bool:
    plan, rule, goal = fixed.findings.outcome, verified.findings.outcome, verified.model.objective
    if plan.status is not Status.OPTIMAL or plan.objective is None:
        return False
    if rule.status is not Status.OPTIMAL or rule.objective is None:
        return True
    saving = (plan.objective - rule.objective) * (-1 if goal and goal.maximize else 1)
    return saving < _LEAST_SAVING * abs(plan.objective)


def _as_policy(problem: Problem, fixed: _Fixed, verified: _Verified) -> _Verified:
    """The fixed plan as a rule that reads nothing. Its own verification stands."""
    policy = controller_of(verified.model)
    table, baselines = fixed.findings.tables["plan"], dict[str, list[list[float]]]()
    for steered in policy.controls:
        name = steered.control.name
        rows = np.searchsorted(table["time"], steered.times + policy.instant) - 1
        baselines.setdefault(name.variable, []).append(table[name][rows].tolist())
    solved = problem.set(
        {f"policy.{k}": rule_section(["0"] * len(x), x) for k, x in baselines.items()}
    )
    model = model_with_policy(solved)
    accuracy = Accuracy(model, problem.solver)
    assessment = verify(model, resting_plan(model), accuracy, samples=accuracy.side_samples)[0]
    fixed.findings.warnings.append(
        "No rule was found that does better than the fixed plan, so the policy is that plan, and "
        "it ignores the reports. They may be too noisy or too late to act on."
    )
    return _Verified(solved, model, assessment, fixed.findings)


def _mean_levels(candidate: Candidate, verified: _Verified) -> np.ndarray:
    policy = controller_of(verified.model)
    average, grid = candidate.task.average, verified.model.grid
    paths = average.loop.run(average.mesh, average.samples, policy.begin(average.samples))
    levels = np.nan_to_num(average.loop.plans(paths)) @ average.weights
    return levels[np.searchsorted(average.model.grid, grid[:-1], side="right") - 1]
