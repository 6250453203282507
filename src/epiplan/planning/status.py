"""This module decides whether a strategy may be called optimal, and says why if it may not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epiplan.analysis.scenarios import severity
from epiplan.expressions import listed
from epiplan.outcomes.constraints import ChanceResult, Shortfall
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative, GlobalSearch, Infeasibility
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.planning.incumbent import Incumbent
from epiplan.planning.searcher import Diagnosis
from epiplan.planning.searchers import search
from epiplan.planning.shortfall import shortfall_of
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.assessment import Assessment
from epiplan.verification.verify import slack


def status_of(
    best: Incumbent, assessment: Assessment, verified: Outcome, diagnosis: Diagnosis | None
) -> Outcome:
    """Return the status of a verified strategy. Any but `optimal` has a message that says why."""
    if best.found.unfinished:
        outcome = Outcome(status=Status.NOT_CONVERGED, message=_unfinished(best, verified))
    elif diagnosis:
        outcome = _infeasible(verified, diagnosis.infeasibility, diagnosis.by_limit)
    elif verified.verdict is Verdict.BROKEN and not best.found.is_feasible:
        outcome = _infeasible(verified, *_closest(best, assessment, verified))
    elif doubts := _doubts(best, verified):
        outcome = Outcome(status=Status.UNVERIFIED, message=" ".join(doubts))
    else:
        outcome = Outcome(status=Status.OPTIMAL)
    if best.found.simulated is not None:
        outcome = replace(outcome, search=_extent(best, outcome.status))
    return outcome


def beaten(findings: Findings, problem: Problem, rival: str, verdict: Alternative | None) -> None:
    """Record that a rival keeps the limits for less than anything that the search found."""
    assert verdict is not None
    advice = "Follow that, or narrow the bounds to the plans near it."
    if problem.policy:
        advice = "Follow that, or give the rule other levels or another form."
    message = (
        f"{rival} keeps the limits, with an objective of {number(verdict.objective, 5)}, and the "
        f"search found nothing as good. {advice}"
    )
    outcome = findings.outcome
    findings.outcome = replace(
        outcome, status=Status.NOT_CONVERGED, message=message, diagnosis=None
    )


def warnings_of(problem: Problem, best: Incumbent) -> list[str]:
    """Return the warnings that any search's answer gets."""
    model, label = best.strategy.model, problem.time.label
    warnings = [*model.warnings, *(x.warning(label(x.time)) for x in best.overshoots)]
    if problem.data and problem.fit:
        warnings.append(
            f"This {'policy' if problem.policy else 'plan'} ignores [data]: it takes the priors "
            "as the uncertainty. Run `fit` first, and optimise its fitted.toml."
        )
    space = best.space
    if space.has_rules or space.has_chance or (space.has_scenarios and space.has_values):
        warnings += [
            f"The {spec.method} formula is not used for '{name}': "
            f"{'a policy' if problem.policy else 'this model'} is searched on samples."
            for name, spec in problem.constraints.items()
            if spec.method != "auto"
        ]
    if best.in_place_of:
        warnings.append(
            "No rule was found that does better than the fixed plan, so the policy is that plan, "
            "and it ignores the reports. They may be too noisy or too late to act on."
        )
    return warnings


def _unfinished(best: Incumbent, verified: Outcome) -> str:
    stop = best.request.stop
    standing = "is not confirmed to keep the limits"
    if verified.verdict is Verdict.KEPT:
        standing = "keeps the limits, but a cheaper one may exist"
    advice = "Try a longer time.step, tighter bounds on the controls, or another solver.method."
    if stop.interrupted:
        advice = "Run it again to let it finish."
    elif stop.reached:
        advice = "Raise solver.time_limit, or shrink the problem with a longer `period`."
    sought = "rule" if best.space.has_rules else "plan"
    return (
        f"The search did not converge: {best.found.unfinished}. The best {sought} so far "
        f"{standing}. {advice}"
    )


def _infeasible(verified: Outcome, why: Infeasibility, closest: Mapping[str, Shortfall]) -> Outcome:
    limits = {k: replace(verified.constraints[k], closest=x) for k, x in closest.items()}
    return Outcome(status=Status.INFEASIBLE, message=why.message, diagnosis=why, constraints=limits)


def _closest(
    best: Incumbent, assessment: Assessment, verified: Outcome
) -> tuple[Infeasibility, dict[str, Shortfall]]:
    """Return the diagnosis that any search has: how near its best strategy comes to each limit."""
    space, model = best.space, best.strategy.model
    tolerance = slack(Accuracy(model, best.request.settings))
    label = best.strategy.problem.time.label
    names = [name for name, x in verified.constraints.items() if x.verdict is not Verdict.KEPT]
    found = {name: shortfall_of(assessment, name, np.inf, tolerance, label) for name in names}
    levels = list(dict.fromkeys(c.name.variable for c in model.controls if c.levels))
    means, advice = "", "Allow stronger or earlier action"
    if space.has_rules:
        means = " by any rule of this form that was found"
        advice = "Let the rule act more or sooner"
    elif levels:
        means = f" with the levels of {listed(levels)}"
        advice = "Add a stronger level, shorten `hold` or `period`"
    elif space.decisions:
        advice = "Widen the bounds of the decisions or the controls"
    opening = f"{listed([repr(str(name)) for name in names])} cannot be met{means}."
    match _conflicting(best, verified):
        case [alone]:
            opening += f" Nothing was found that serves the scenario '{alone}', even alone."
        case [*several] if several:
            opening += (
                f" The scenarios {listed([repr(name) for name in several])} conflict: nothing was "
                "found that serves them together. In the closest compromise:"
            )
            advice = "Give one of them plan_for = false"
    reached = " ".join(sentence for _, sentence in found.values())
    why = Infeasibility(f"{opening} {reached} {advice}, or loosen the limit.", tuple(names), (), 1)
    return why, {name: shortfall for name, (shortfall, _) in found.items()}


def _conflicting(best: Incumbent, verified: Outcome) -> list[str]:
    """Return the names of some scenarios that no strategy serves together.

    They are taken in, the worst first, until a rough search finds no strategy for those so far.
    """
    if not (best.space.has_scenarios and verified.scenarios):
        return []
    each = {k: x.constraints.values() for k, x in verified.scenarios.items() if x.plan_for}
    names = sorted(each, key=lambda name: max(map(severity, each[name])), reverse=True)
    count = 1
    while count < len(names):
        best.request.progress("Looking for the scenarios that conflict")
        request = replace(best.request.aside, waived=frozenset(names[count:]), risk_factors={})
        found = search(best.space, request)
        if not (found.is_feasible or found.unfinished):
            break
        count = len(names) if found.unfinished else count + 1
    return names[:count]


def _doubts(best: Incumbent, verified: Outcome) -> list[str]:
    """Return the reasons why a verification does not stand."""
    model, label = best.strategy.model, best.strategy.problem.time.label
    advice = (
        "Raise solver.points or solver.level." if model.inputs.dimension else "Lower time.step."
    )
    if Accuracy(model, best.request.settings).samples_moments:
        advice = "Try another solver.seed, or ease the limit a little."
    doubts = [verified.audit.doubt] if verified.audit and verified.audit.doubt else []
    for name, result in verified.constraints.items():
        if isinstance(result, ChanceResult):
            doubts += _risk_doubts(name, result)
        elif result.verdict is not Verdict.KEPT:
            doubts.append(
                f"In a more accurate simulation '{name}' reaches {number(result.value, 4)} against "
                f"{number(result.bound, 4)} at time {label(result.worst_time)}. {advice}"
            )
    if verified.objective is None or not np.isfinite(verified.objective):
        doubts.append("In a more accurate simulation the objective is not a finite number.")
    return doubts


def _risk_doubts(name: str, result: ChanceResult) -> list[str]:
    risk, low, high, allowed = (
        percent(share, 4) for share in (result.risk, *result.risk_interval, result.allowed_risk)
    )
    measured = f"The risk of '{name}' measures {risk} (95% interval {low} to {high})"
    if result.method != "auto":  # a formula does not aim under its risk, so it may end right on it
        if result.verdict is not Verdict.BROKEN:
            return []
        return [
            f"{measured}, above the {allowed} asked for: the {result.method} formula is an "
            'approximation. Use method = "auto".'
        ]
    if result.verdict is Verdict.KEPT:
        return []
    advice = "Raise solver.samples, or allow more risk."
    if result.effective_samples and result.effective_samples < result.samples / 2:
        advice = (
            f"The draws are worth only {result.effective_samples:,.0f} independent trials, so "
            "supply more of them, or allow more risk."
        )
    return [f"{measured}, which does not confirm {allowed}. {advice}"]


def _extent(best: Incumbent, status: Status) -> GlobalSearch:
    """Say how far a global search went."""
    simulated = best.found.simulated or 0
    # A choice that verification turned down was cheaper, and may have been good.
    is_whole = best.found.proven and not best.request.risk_factors and status is Status.OPTIMAL
    proven = is_whole or (best.found.proven and status is Status.INFEASIBLE)
    if not proven:
        message = f"The best of {simulated:,} choices tried. It is not proven that none is better."
    elif not is_whole:
        message = f"Proven: all {simulated:,} choices were simulated, and none keeps the limits."
    else:
        message = "Proven best: no other choice is better and keeps the limits"
        if best.space.model.chance_constraints:
            message += " at a risk that can be confirmed"
        message += f". {simulated:,} were simulated."
    return GlobalSearch(proven, simulated, message)
