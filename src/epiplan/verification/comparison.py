"""Plans that one might follow instead, judged by the same test as the plan."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import Verdict
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.assessment import assess, moment_statistics
from epiplan.verification.verify import slack

_STREAM = 101
# A simpler plan aims about a tenth under its risk, which this many times the fewest samples show.
_GROWTH = 3


def judged(
    model: Model, plans: Mapping[str, np.ndarray], accuracy: Accuracy, refinement: int
) -> dict[str, Alternative]:
    """Return each plan's objective and verdicts, under its name."""
    verdicts = {}
    for name, plan in plans.items():
        try:
            verdicts[name] = _judge(model, plan, accuracy, refinement)
        except InputError:
            continue  # the model breaks down under this plan
    return verdicts


def _judge(model: Model, plan: np.ndarray, accuracy: Accuracy, refinement: int) -> Alternative:
    """Judge on a small sample if that decides it, then on more, up to as many as the plan."""
    rule, tolerance, few = accuracy.rule(refinement), slack(accuracy), accuracy.side_samples
    counts = sorted({few, min(_GROWTH * few, accuracy.samples), accuracy.samples})
    moments = moment_statistics(model, plan, rule)
    for later, count in zip(reversed(range(len(counts))), counts, strict=True):
        # The looks share one chance of a false confirmation, and the last takes most of it.
        assessment = assess(model, plan, moments, count, accuracy.generator(_STREAM), attempt=later)
        constraints = assessment.constraints(tolerance)
        verdict = worst_verdict(constraints)
        clear = all(track.holds_clearly(tolerance) for track in assessment.tracks)
        if verdict is Verdict.BROKEN or (verdict is Verdict.KEPT and clear):
            break
    return Alternative(assessment.objective, {k: x.brief for k, x in constraints.items()})
