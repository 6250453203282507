"""Plans that one might follow instead, judged by the same test as the plan."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from epiplan.analysis.accuracy import Accuracy
from epiplan.analysis.assessment import assess
from epiplan.analysis.verification import slack
from epiplan.errors import InputError
from epiplan.model import Model

_KEPT = ("holds", "confirmed", "value", "bound", "risk", "risk_interval", "risk_ever", "samples")


def judged(
    model: Model, plans: Mapping[str, np.ndarray], accuracy: Accuracy, refinement: int
) -> dict[str, dict[str, Any]]:
    verdicts = {}
    count = accuracy.side_samples
    rule = accuracy.rule(refinement)
    for name, plan in plans.items():
        try:
            assessment = assess(model, plan, rule, count, accuracy.generator(101))
        except InputError:
            continue  # the model breaks down under this plan
        constraints = assessment.constraints(slack(accuracy))
        verdicts[name] = {
            "objective": assessment.objective,
            "holds": all(report["holds"] for report in constraints.values()),
            "constraints": {
                limit: {key: report[key] for key in _KEPT if key in report}
                for limit, report in constraints.items()
            },
        }
    return verdicts
