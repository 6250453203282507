"""This module gives the verdict on a plan, from fresh samples (see `risk.py`) and finer steps.

Moments come from the next finer cubature rule. If the search's rule is exact, or the next is too
large, they come from the search's own, and its error is taken against the rule before.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.model import Model
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.findings import Findings, Progress, silent, stacked
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import Verdict
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.overdrafts import refuse_overdrafts
from epiplan.simulation.summaries import last_endpoint, statistics_in
from epiplan.uncertainty import Rule
from epiplan.verification.assessment import (
    LEAST_SIZE,
    Assessment,
    Assessor,
    assess,
    moment_simulator,
    moments_by,
    objective_from,
    tracks_of,
)
from epiplan.verification.audit import audit
from epiplan.verification.finite_draws import tables_of
from epiplan.verification.monte_carlo import MOMENTS
from epiplan.verification.risk import Breaches

# A user who fixes the cubature rule accepts its error, so a limit may then be missed by this share.
_FIXED_RULE_SLACK = 0.01
# The rule's error in a limit is measured only within this share of its bound, which is ten default
# tolerances. Further inside, an error of the size that is reported cannot change the verdict.
_NEAR = 0.01
# A fourth attempt would have so little of the 2.5% left that its plan would be dear.
MOST_ATTEMPTS = 3
# A rival aims about a tenth under its risk, which this many times the fewest samples can confirm.
_SECOND_LOOK = 3
_RIVAL_STREAM = 101  # No other use of the seed has this number.
_UNDEFINED_ADVICE = (
    "Look for the root or logarithm of a negative number, or 0 / 0, and bound the inputs with "
    "low= and high=."
)


def slack(accuracy: Accuracy) -> float:
    """Return the relative shortfall within which a limit holds."""
    if not accuracy.model.inputs.dimension:
        return accuracy.tolerance
    return max(accuracy.tolerance, _FIXED_RULE_SLACK if accuracy.is_fixed else 0)


def verify(
    model: Model,
    plan: np.ndarray,
    accuracy: Accuracy,
    *,
    refinement: int = 0,
    attempt: int | None = None,
    samples: int | None = None,
    progress: Progress = silent,
) -> tuple[Assessment, Findings]:
    """Judge a plan on fresh samples, and return the measurements with what is reported of them.

    `refinement` numbers the cubature rule that found the plan. A search numbers its attempts from
    0: each draws other samples, and all share one chance of a false confirmation.
    """
    stream = attempt or 0
    traces = refuse_overdrafts(model, plan)
    rule = accuracy.rule(refinement)
    reported = accuracy.reported_rule(refinement)
    count = samples or accuracy.samples

    def report(seen: int) -> None:
        progress(f"Verifying on {count:,} fresh samples, {100 * seen // count}%")

    assessment = Assessor(model, plan, reported)(count, accuracy.generator(stream), report, attempt)
    coarser = accuracy.rule(refinement - 1) if reported is rule and refinement else rule
    error = 0.0 if rule.exact else np.nan
    # The error of a sample's moments is counted as noise, in each limit.
    if coarser is not reported and not (rule.exact or accuracy.samples_moments):
        error = _rule_error(model, plan, assessment, coarser)
    constraints = assessment.constraints(slack(accuracy))
    audited = audit(model, plan, assessment, accuracy.tolerance, accuracy.seed)
    verdict = worst_verdict(constraints)
    outcome = Outcome(
        objective=assessment.objective,
        constraints=constraints,
        verdict=Verdict.NOT_CONFIRMED if audited.doubt and verdict is Verdict.KEPT else verdict,
        audit=audited,
        numerics=Numerics(
            tolerance=accuracy.tolerance,
            rule=rule.description,
            nodes=rule.size,
            verified_with=reported.description,
            cubature_error=error,
            time_error=assessment.time_error,
            samples=assessment.samples,
            stream=stream,
        ),
    )
    findings = Findings(outcome=outcome, warnings=[*rule.notes, *traces])
    if audited.doubt:
        findings.warnings.append(audited.doubt)
    elif not audited.samples and any(x.is_deterministic for x in assessment.simulators):
        findings.warnings.append(
            "The independent check could not integrate this model, so the result rests on one "
            "integrator. Look for a jump or an extreme rate in the model."
        )
    if error > accuracy.tolerance:
        findings.warnings.append(
            f"The {rule.description} gets the statistics to about {percent(error, 2)}, short of "
            f"the tolerance of {percent(accuracy.tolerance)}. Raise solver.points or solver.level."
        )
    if assessment.time_error > accuracy.tolerance:
        findings.warnings.append(
            f"The integration is only accurate to about {percent(assessment.time_error, 2)}, even "
            "with the shortest steps allowed. Look for a jump or an extreme rate in the model."
        )
    for breaches in assessment.breaches:
        findings.warnings += _risk_warnings(breaches)
    findings.warnings += _undefined_warnings(model, assessment)
    if assessment.breaches:
        findings.tables["risk"] = stacked([part.table() for part in assessment.breaches])
    if assessment.tracks:
        findings.tables["limits"] = stacked(
            [
                {"time": t.times, "constraint": t.limit.name, "value": t.left, "bound": t.right}
                for t in assessment.tracks
            ]
        )
    return assessment, findings


def judge_rival(model: Model, plan: np.ndarray, accuracy: Accuracy, refinement: int) -> Alternative:
    """Judge a plan that one might follow instead, by the same test as the plan itself.

    It takes a small sample if that decides the matter, and then more, up to as many as the plan.
    """
    assessor, tolerance = Assessor(model, plan, accuracy.rule(refinement)), slack(accuracy)
    few, most = accuracy.side_samples, accuracy.samples
    counts = sorted({few, min(_SECOND_LOOK * few, most), most})
    for looks_left, count in zip(reversed(range(len(counts))), counts, strict=True):
        # The looks share one chance of a false confirmation, and the last takes most of it.
        assessment = assessor(count, accuracy.generator(_RIVAL_STREAM), attempt=looks_left)
        found = assessment.alternative(tolerance)
        is_clear = all(track.holds_clearly(tolerance) for track in assessment.tracks)
        if found.verdict is Verdict.BROKEN or (found.holds and is_clear):
            break
    return found


def trials_of(model: Model, plan: np.ndarray, accuracy: Accuracy) -> dict[str, float]:
    """Return, for each chance limit, the independent trials that a verification will be worth.

    A search passes these to `highest_confirmed`, to learn how low it must aim.
    """
    if not tables_of(model.inputs):
        return {limit.name: accuracy.samples for limit in model.chance_constraints}
    bare = replace(model, statistics=(), constraints=(), objective=None)
    counted = assess(bare, plan, accuracy.rule(), 1).breaches
    return {breaches.limit.name: breaches.trials(accuracy.samples) for breaches in counted}


def _rule_error(model: Model, plan: np.ndarray, fine: Assessment, rule: Rule) -> float:
    """Return how much the objective, and limits near their bounds, change on a coarser rule."""
    values = fine.statistics.copy()
    moments = np.array([statistic.kind in MOMENTS for statistic in model.statistics], bool)
    values[moments] = moments_by(model, moment_simulator(model, plan, rule), rule)[0][moments]
    errors = [0.0]
    if model.objective and fine.objective:
        coarse, end = objective_from(model, plan, values), last_endpoint(model)
        used = np.abs(values[statistics_in(model, model.objective.expression), end]).max(initial=0)
        errors.append(abs(coarse - fine.objective) / max(abs(fine.objective), LEAST_SIZE * used))
    tracks = (tracks_of(model, plan, x, np.zeros(x.shape)) for x in (values, fine.statistics))
    for before, after in zip(*tracks, strict=True):
        near = np.maximum(before.excess, after.excess) > -_NEAR * after.size
        near &= np.isfinite(after.excess)
        size = np.maximum(after.size, np.abs(after.left[near]))
        errors.append((np.abs(before.excess[near] - after.excess[near]) / size).max(initial=0))
    return float(np.nanmax(errors))


def _undefined_warnings(model: Model, assessment: Assessment) -> list[str]:
    """Return a warning for each limit, and the objective, that reads what is not a number."""
    readers = {f"'{limit.name}'": limit.left - limit.right for limit in model.constraints}
    if model.objective:
        readers["the objective"] = model.objective.expression
    warnings = {
        f"'{track.limit.name}'": f"'{track.limit.name}' is not a number, so it counts as broken."
        for track in assessment.tracks
        if np.isnan(track.left - track.right).any()
    }
    for name, expression in readers.items() if assessment.undefined else ():
        needed = statistics_in(model, expression)
        if count := max(n * needed[index] for index, n in assessment.undefined.items()):
            warnings[name] = (
                f"In {count:,} of {assessment.samples:,} samples, what {name} measures is not a "
                "number, and they count against it."
            )
    return [f"{text} {_UNDEFINED_ADVICE}" for text in warnings.values()]


def _risk_warnings(breaches: Breaches) -> list[str]:
    """Return warnings about samples that broke down, and about steps that stayed too long."""
    limit, result, warnings = breaches.limit, breaches.result(), []
    if breaches.broken_down:
        warnings.append(
            f"In {breaches.broken_down:,} of {breaches.count:,} samples the simulation broke down "
            f"or gave what is not a number, and they count as breaches of '{limit.name}'. "
            + _UNDEFINED_ADVICE
        )
    if breaches.needs_shorter_steps:
        warnings.append(
            f"Numerical error may move the risk of '{limit.name}' by "
            f"{percent(result.risk_numerical_error, 2)} even with shorter steps, and its interval "
            "is wider for that. Many samples lie almost exactly on the bound."
        )
    return warnings
