"""This module says which option is worth its cost c, given its benefit b in the same epidemics.

At a price p for a unit of benefit, an option's net benefit is p b - c. The options whose mean net
benefit is the greatest at some price are *efficient*: they lie on the lower convex hull of the mean
(b, c), and the slope that leads to each is its incremental cost-effectiveness ratio (ICER). The
expected value of perfect information is

    EVPI = mean(max over options of the net benefit) - max over options of mean(net benefit).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiplan.outcomes.findings import Table, stacked

_TIED = 1e-9  # net benefits that differ by less than this share are equally good


def icer_table(options: Sequence[str], costs: np.ndarray, benefits: np.ndarray) -> Table:
    """Return icer.csv from the mean costs and benefits, with the cheapest option first."""

    def slope(first: int, second: int) -> float:
        return float((costs[second] - costs[first]) / (benefits[second] - benefits[first]))

    order, hull = np.lexsort([-benefits, costs]).tolist(), list[int]()
    status, ratios = ["efficient"] * len(options), np.full(len(options), np.nan)
    for k in order:
        if hull and benefits[k] <= benefits[hull[-1]]:
            status[k] = "dominated"
            continue
        while len(hull) > 1 and slope(hull[-2], hull[-1]) > slope(hull[-1], k):
            status[hull.pop()] = "extendedly dominated"
        hull.append(k)
    status[hull[0]], ratios[hull[1:]] = "reference", list(map(slope, hull, hull[1:]))
    table = {"option": options, "cost": costs, "benefit": benefits, "status": status}
    return {name: np.array(column)[order] for name, column in (table | {"icer": ratios}).items()}


def acceptability_table(
    options: Sequence[str],
    costs: np.ndarray,
    benefits: np.ndarray,
    weights: np.ndarray,
    prices: Sequence[float],
) -> Table:
    """Return acceptability.csv, from costs and benefits shaped (options, epidemics)."""
    parts = []
    for price in prices:
        net = price * benefits - costs
        best = net.max(axis=0)
        wins = net >= best - _TIED * np.abs(best)
        chances, evpi = (wins / wins.sum(axis=0)) @ weights, ((best - net) @ weights).min()
        parts.append({"price": price, "option": options, "probability": chances, "evpi": evpi})
    return stacked(parts)
