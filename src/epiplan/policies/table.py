"""A card of steps, which a person reads by the latest report and its trend.

With a_k = 1 where the report is at or above band k, a_0 = 1 and 0 past the last band, the report is
in row k with the weight a_k - a_(k+1). Columns are alike, and the step is the cells' weighted sum.
A search needs slopes, so each a_k may rise smoothly over a share `blur` of its threshold to each
side. With no blur exactly one cell has any weight, and that is the rule that is verified and shown.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from epiplan.engine import column
from epiplan.model import Model
from epiplan.policies.rule import Formula, Read, Series, recent

_ROUNDING = 1e-13  # as a share of a threshold: a value this far under it is at it


@dataclass(frozen=True, eq=False)
class Card:
    """The places of a table's numbers among the policy's. All groups of a control share them."""

    start: np.ndarray  # one place
    bands: np.ndarray
    trends: np.ndarray
    steps: np.ndarray  # shaped (rows, columns)
    blurs: np.ndarray  # of the bands, and of the trends


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRule(Formula):
    """A table as a formula, whose numbers `card` places."""

    card: Card


def table_rule(
    card: Card, model: Model, signal: int, average: int, rule: int, fresh_until: float
) -> TableRule:
    """Return the rule in place `rule` of a policy, which reads the signal in place `signal`.

    Up to the time `fresh_until` the control has had no level, so a step is taken from `start`.
    """
    reads = (*recent(signal, average + 1), Read(Series.LEVELS, rule))
    places = np.r_[card.start, card.bands, card.trends, card.steps.ravel(), card.blurs]
    *reports, known, before = values = ca.SX.sym("read", len(reads)).elements()
    numbers = dict(zip(places.tolist(), ca.SX.sym("number", places.size).elements(), strict=True))

    def weights(value: ca.SX, thresholds: np.ndarray, blur: int) -> list[ca.SX]:
        above = [_at_or_above(value, numbers[k], numbers[blur]) for k in thresholds]
        return [a - b for a, b in pairwise([1, *above, 0])]

    latest, previous = (
        sum(reports[back : back + average]) / ca.fmin(ca.fmax(known - back, 1), average)
        for back in (0, 1)
    )
    rows = weights(latest, card.bands, card.blurs[0])
    columns = weights((latest + 1) / (previous + 1), card.trends, card.blurs[1])
    step = sum(
        row * sum(weight * numbers[k] for weight, k in zip(columns, cells, strict=True))
        for row, cells in zip(rows, card.steps, strict=True)
    )
    start = numbers[card.start[0]]
    level = ca.if_else(known < 2, start, ca.if_else(model.time > fresh_until, before, start) + step)
    return TableRule(level, model, reads, column([*values, *numbers.values()]), places, card=card)


def _at_or_above(value: ca.SX, threshold: ca.SX, blur: ca.SX) -> ca.SX:
    """Return 1 at or above a threshold and 0 below it, joined by a cubic if there is any blur."""
    size = ca.fabs(threshold) + 1e-100
    z = (value - threshold + 2 * _ROUNDING * size) * (1 / ((blur + _ROUNDING) * size))
    z = ca.fmin(ca.fmax(z, -1), 1)
    return 0.5 + z * (3 - z * z) / 4
