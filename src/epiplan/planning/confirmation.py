"""Verify a plan and, where a promise is narrowly not confirmed, aim lower and verify anew."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epiplan.outcomes.findings import Findings
from epiplan.planning.candidate import Candidate
from epiplan.planning.explain.diagnosis import Diagnosis, diagnose
from epiplan.planning.search.matching import shift_until_matched
from epiplan.verification.assessment import Assessment
from epiplan.verification.verify import verify

# Each is on new samples, and confirms a plan that is just over its risk with a chance of 2.5%.
MOST_VERIFICATIONS = 3
_LEAST_FACTOR = 0.3  # by which one failed verification lowers the aim


@dataclass(frozen=True, eq=False)
class Verified:
    candidate: Candidate
    plan: np.ndarray  # the candidate's or, with a diagnosis, the closest; on the search's grid
    assessment: Assessment
    findings: Findings
    verifications: int
    diagnosis: Diagnosis | None


def confirm(candidate: Candidate, label: Callable[[float], str]) -> Verified:
    search = candidate.search
    diagnosis = diagnose(candidate, label) if candidate.solution.status == "infeasible" else None
    for attempt in range(1, MOST_VERIFICATIONS + 1):
        plan = diagnosis.plan if diagnosis else candidate.plan
        assessment, findings = verify(
            search.model,
            plan,
            search.accuracy,
            refinement=candidate.refinement,
            attempt=attempt - 1,
            samples=search.accuracy.side_samples if diagnosis else None,
            progress=search.progress,
        )
        safer = attempt < MOST_VERIFICATIONS and _aimed_lower(candidate, assessment)
        if not safer:
            break
        candidate = safer
    return Verified(candidate, plan, assessment, findings, attempt, diagnosis)


def lower_aims(assessment: Assessment) -> dict[str, float]:
    """For each promise that was not confirmed, what to multiply the risk aimed at by."""
    factors = {}
    for breaches in assessment.breaches:
        result, allowed = breaches.result(), breaches.limit.risk
        provable = breaches.interval(0)[1] < allowed
        if result.method == "auto" and not result.confirmed and provable:
            # The next interval's top should fall under the risk allowed by half its present reach.
            high = result.risk_interval[1]
            aim = allowed - (high - result.risk) / 2
            factors[breaches.limit.name] = max(aim / high, _LEAST_FACTOR)
    return factors


def _aimed_lower(candidate: Candidate, assessment: Assessment) -> Candidate | None:
    """None if every promise was confirmed, or if a lower aim cannot help."""
    factors = lower_aims(assessment)
    if not (factors and candidate.reference and candidate.converged):
        return None
    reference = candidate.reference.tightened(candidate.program, factors)
    safer = shift_until_matched(replace(candidate, reference=reference))
    # The same plan must not get another try.
    return safer if safer.converged and safer.solution is not candidate.solution else None
