"""This module says which option is worth its cost c, given its benefit b in the same epidemics.

At a price p for a unit of benefit, an option's net benefit is p b - c. The options whose mean net
benefit is the greatest at some price are *efficient*: they lie on the lower convex hull of the mean
(b, c), and the slope that leads to each is its incremental cost-effectiveness ratio (ICER). The
expected value of perfect information is

    EVPI = mean(max over options of the net benefit) - max over options of mean(net benefit).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epiplan.analysis.outcomes import Values, pooled
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.outcomes.findings import Table, stacked
from epiplan.problem import Problem

_TIED = 1e-9  # Net benefits that differ by less than this share differ only by rounding.
# The charts draw this many prices on a curve, and this many epidemics of each option on the plane.
_PRICES = 81
_PLOTTED = 300


def cost_effectiveness(
    problem: Problem,
    values: Mapping[str, Mapping[str, Values]],
    reference: str,
    cost: str,
    benefit: str,
    prices: Sequence[float],
) -> dict[str, Table]:
    """Return the tables of a cost-effectiveness analysis, over the scenarios by their weights."""
    options, measured = list(values), next(iter(values[reference].values()))
    for name in (cost, benefit):
        if name not in measured:
            choices = listed(list(measured), 8)
            raise InputError(f"{name} has no single value in each epidemic. Choose from {choices}.")
    weights = pooled(problem, values[reference], cost)[1]
    costs, benefits = (
        np.array([pooled(problem, x, name)[0] for x in values.values()], float)
        for name in (cost, benefit)
    )
    ratios = icer_table(options, costs @ weights, benefits @ weights)
    # The curve runs past the last ICER and past every price, so that each can be read from it.
    highest = max(1.5 * np.nanmax([0, *ratios["icer"]]), *(1.1 * x for x in (0, *prices)))
    highest = highest or np.ptp(ratios["cost"]) / (np.ptp(ratios["benefit"]) or 1) or 1
    curve = np.union1d(np.linspace(0, highest, _PRICES), prices).tolist()
    shown = np.random.default_rng(0).choice(weights.size, _PLOTTED, p=weights)
    extra = (x[:, shown] - x[options.index(reference), shown] for x in (costs, benefits))
    plane = zip(options, *extra, strict=True)
    return {
        "icer": ratios,
        "acceptability": acceptability_table(options, costs, benefits, weights, prices or curve),
        "acceptability_curve": acceptability_table(options, costs, benefits, weights, curve),
        "plane": stacked([{"option": k, "cost": c, "benefit": b} for k, c, b in plane]),
    }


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
