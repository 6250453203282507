"""Which rule to use, and the finer ones that check it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import whole_number
from epiplan.uncertainty.balanced import balanced_rule
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import (
    MAX_DEGREE,
    affordable_terms,
    all_draws,
    count_terms,
    positive_rule,
)
from epiplan.uncertainty.rule import CERTAIN, Rule
from epiplan.uncertainty.smolyak import smolyak_rule
from epiplan.uncertainty.tensor import tensor_rule, tensor_size

# Sizes are in nodes, each of which is a simulated epidemic at every step of a search.
_FEW_OUTCOMES = 64  # up to this, every possible case is taken
_SMALL_RULE = 350  # the largest default rule that is exact to a high degree
_BALANCED_SIZE = 512  # the default quasi-random rule, for more inputs than that allows
_GAUSS_POINTS = {1: 8, 2: 5}  # by dimension; more inputs get 4 each, or else 3


def choose_rule(
    inputs: Inputs,
    points: int | None = None,
    level: int | Mapping[str, int] | None = None,
    refinement: int = 0,
) -> Rule:
    """The tensor rule for `points`, the Smolyak rule for `level`, or else a small positive rule.

    Each `refinement` gives a larger and finer rule, until one is exact or too large (InputError).
    """
    refinement = whole_number(refinement, "the refinement", 0)
    if points is not None and level is not None:
        raise InputError("`points` asks for a tensor rule and `level` for a sparse one; keep one")
    if inputs.dimension == 0:
        return CERTAIN
    if inputs.correlated:
        return _for_draws(inputs, points, level, refinement)
    if level is not None:
        return smolyak_rule(inputs, level, refinement)
    if points is not None:
        return _tensor(inputs, whole_number(points, "points", 1), refinement)
    if (outcomes := tensor_size(inputs, math.inf)) <= _FEW_OUTCOMES:
        rule = tensor_rule(inputs, int(outcomes))
        return replace(rule, description=f"rule of all {rule.size} possible cases", notes=())
    for count in (_GAUSS_POINTS.get(inputs.dimension, 4), 3):
        if tensor_size(inputs, count) <= _SMALL_RULE:
            return replace(_tensor(inputs, count, refinement), notes=())
    return balanced_rule(inputs, _BALANCED_SIZE * 2**refinement)


def _tensor(inputs: Inputs, points: int, refinement: int) -> Rule:
    for _ in range(refinement):
        wanted = min(1.9 * min(tensor_size(inputs, points), 1e18), tensor_size(inputs, math.inf))
        points += 1
        while tensor_size(inputs, points) < wanted and points < 10**6:
            points += 1
    return tensor_rule(inputs, points)


def _for_draws(
    inputs: Inputs, points: int | None, level: int | Mapping[str, int] | None, refinement: int
) -> Rule:
    """Positive rules of rising degree, then ever more quasi-random nodes, then all the draws."""
    terms = {k: count_terms(inputs, k) for k in range(4, MAX_DEGREE + 1)}
    terms = {k: count for k, count in terms.items() if count <= affordable_terms(inputs)}
    if points is None and level is None:
        degree = max((k for k in terms if k <= 7 and terms[k] <= _SMALL_RULE), default=0)
        size = terms.get(degree, _BALANCED_SIZE)
    else:
        rule = smolyak_rule(inputs, level or 0) if points is None else tensor_rule(inputs, points)
        if refinement == 0 or rule.exact:
            return rule
        degree, size = rule.degree, rule.size
    for _ in range(refinement):
        if degree:
            degree = min((k for k in terms if k > degree and terms[k] >= 1.8 * size), default=0)
            # Node for node a quasi-random rule is coarser, so it has to start well ahead.
            size = terms.get(degree, max(4 * _BALANCED_SIZE, 4 * size))
        else:
            size *= 2
    if not inputs.distributions:
        everything = all_draws(inputs)
        if everything.size <= max(_FEW_OUTCOMES, 2 * size):
            return everything
    return positive_rule(inputs, degree) if degree else balanced_rule(inputs, size)
