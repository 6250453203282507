"""Which rule to use."""

from __future__ import annotations

from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import positive_rule
from epiplan.uncertainty.rule import Rule
from epiplan.uncertainty.smolyak import smolyak_rule
from epiplan.uncertainty.tensor import tensor_rule


def choose_rule(
    inputs: Inputs,
    points: int | None = None,
    level: int | dict[str, int] | None = None,
    refinement: int = 0,
) -> Rule:
    if level is not None and not inputs.correlated:
        return smolyak_rule(inputs, level, refinement)
    if points is None and (inputs.correlated or inputs.dimension > 5):
        return positive_rule(inputs, 3 + refinement)
    points = points or {1: 8, 2: 5, 5: 3}.get(inputs.dimension, 4)
    for _ in range(refinement):
        points = max(points + 1, round(points * 2.2 ** (1 / max(inputs.dimension, 1))))
    return tensor_rule(inputs, points)
