"""Plans that one might follow instead, judged by the same test as the plan."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.plans import Alternative
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.verify import judge_rival


def judged(
    model: Model, plans: Mapping[str, np.ndarray], accuracy: Accuracy, refinement: int
) -> dict[str, Alternative]:
    """Return each plan's objective and verdicts, under its name."""
    verdicts = {}
    for name, plan in plans.items():
        try:
            verdicts[name] = judge_rival(model, plan, accuracy, refinement)
        except InputError:
            continue  # the model breaks down under this plan
    return verdicts
