"""Whether a plan may be called optimal, and what to say if not."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from epiplan.outcomes.constraints import ChanceResult, ConstraintResult, PlainResult, Shortfall
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Infeasibility
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.planning.budget import Stop
from epiplan.planning.candidate import Candidate
from epiplan.planning.formulation.program import has_formula_on_peak
from epiplan.problem import Problem

Label = Callable[[float], str]
# A published formula's plan is not called optimal if its risk is this many times too high.
_FAR_OFF = 1.5


def status_of(candidate: Candidate, outcome: Outcome, label: Label) -> Outcome:
    """With the reason, unless it is optimal."""
    if outcome.diagnosis:
        return Outcome(status=Status.INFEASIBLE, message=outcome.diagnosis.message)
    if not candidate.converged:
        return Outcome(status=Status.NOT_CONVERGED, message=_unfinished(candidate, outcome.verdict))
    finer = (
        "Raise solver.points or solver.level."
        if candidate.search.model.inputs.dimension
        else "Lower time.step."
    )
    return optimal_unless_doubted(outcome, label, finer)


def stopped_early(stop: Stop, outcome: Outcome, sought: str) -> Outcome:
    """`sought` is what the search was for, such as "rule"."""
    keeps = "keeps" if outcome.verdict is Verdict.KEPT else "is not confirmed to keep"
    advice = "Run it again to let it finish." if stop.interrupted else "Raise solver.time_limit."
    message = (
        f"The search stopped because {stop.reason}. The best {sought} so far {keeps} the limits. "
        f"{advice}"
    )
    return Outcome(status=Status.NOT_CONVERGED, message=message)


def infeasible(outcome: Outcome, message: str, closest: Mapping[str, Shortfall]) -> Outcome:
    """`closest` says how near the search came to each limit that it could not keep."""
    return Outcome(
        status=Status.INFEASIBLE,
        message=message,
        diagnosis=Infeasibility(message, tuple(closest), (), 1),
        constraints={k: replace(outcome.constraints[k], closest=x) for k, x in closest.items()},
    )


def optimal_unless_doubted(outcome: Outcome, label: Label, finer: str) -> Outcome:
    """`finer` is the advice for a plain limit that verification finds broken."""
    if doubts := _doubts(outcome, label, finer):
        return Outcome(status=Status.UNVERIFIED, message=" ".join(doubts))
    return Outcome(status=Status.OPTIMAL)


def _doubts(outcome: Outcome, label: Label, finer: str) -> list[str]:
    """Why a verification does not stand."""
    doubts = [outcome.audit.doubt] if outcome.audit and outcome.audit.doubt else []
    for name, result in outcome.constraints.items():
        if isinstance(result, PlainResult):
            if not result.holds:
                doubts.append(
                    f"In a more accurate simulation '{name}' reaches {result.value:.4g} against "
                    f"{result.bound:.4g} at time {label(result.worst_time)}. {finer}"
                )
            continue
        risk, low, high, allowed = (
            percent(share, 4) for share in (result.risk, *result.risk_interval, result.allowed_risk)
        )
        if result.method == "auto" and not result.confirmed:
            doubts.append(
                f"The risk of '{name}' measures {risk} (95% interval {low} to {high}), which does "
                f"not confirm {allowed}. Raise solver.samples, or allow more risk."
            )
        elif result.risk_interval[0] > _FAR_OFF * result.allowed_risk:
            doubts.append(
                f"The risk of '{name}' measures {risk}, far above the {allowed} asked for. "
                'Use method = "auto".'
            )
    if outcome.objective is None or not np.isfinite(outcome.objective):
        doubts.append("In a more accurate simulation the objective is not a finite number.")
    return doubts


def _unfinished(candidate: Candidate, verdict: Verdict | None) -> str:
    stop = candidate.search.stop
    standing = "is not confirmed to keep the limits."
    if verdict is Verdict.KEPT:
        standing = "keeps the limits, but a cheaper one may exist."
    advice = "Try a `period` on the controls, tighter bounds on them, or another solver.method."
    if stop.interrupted:
        advice = "Run it again to let it finish."
    elif stop.reached:
        advice = "Raise solver.time_limit, or shrink the problem with a `period` on the controls."
    return (
        f"The search did not converge: {candidate.solution.message}. The best plan so far "
        f"{standing} {advice}"
    )


def unsettled_formula(candidate: Candidate) -> list[str]:
    is_settled = candidate.rule_change <= candidate.search.accuracy.tolerance
    if is_settled or not has_formula_on_peak(candidate.program.model):
        return []
    return [
        f"The chance formula still moved by {candidate.rule_change:.2%} when the cubature was last "
        "refined, as the moments of a peak settle slowly. The risk is measured, so it stands. "
        'Use method = "auto", or raise solver.points.'
    ]


def ignored_data(problem: Problem, sought: str) -> list[str]:
    if not (problem.data and problem.fit):
        return []
    return [
        f"This {sought} ignores [data]: it takes the priors as the uncertainty. Run `fit` first, "
        "and optimise its fitted.toml."
    ]


def unused_formulas(problem: Problem, searched: str) -> list[str]:
    return [
        f"The {spec.method} formula is not used for '{name}': {searched} is searched on samples."
        for name, spec in problem.constraints.items()
        if spec.method != "auto"
    ]


def formula_warnings(constraints: Mapping[str, ConstraintResult], label: Label) -> list[str]:
    return [
        f"'{name}' is broken with probability {percent(result.risk)} at time "
        f"{label(result.worst_time)}, above the {percent(result.allowed_risk)} asked for: the "
        f'{result.method} formula is an approximation. method = "auto" keeps the promise.'
        for name, result in constraints.items()
        if isinstance(result, ChanceResult)
        and result.method != "auto"
        and result.verdict is Verdict.BROKEN
    ]
