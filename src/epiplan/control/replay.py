"""Rebuild the model and the plan behind a result, so that it can be simulated again."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epiplan.analysis.simulator import resting_plan
from epiplan.control.simulation import planned
from epiplan.model import Model, build_model
from epiplan.problem import Problem


def replay(
    problem: Problem,
    times: np.ndarray,
    columns: Mapping[str, np.ndarray],
    extra: Mapping[str, str] | None = None,
) -> tuple[Model, np.ndarray]:
    """`times` and `columns` are the plan's; `extra` names further outputs."""
    model = build_model(problem, extra)
    return planned(model, times, columns, "plan")[:2] if columns else (model, resting_plan(model))
