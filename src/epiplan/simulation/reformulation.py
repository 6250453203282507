"""This module restates a model's limits as inequalities between statistics.

A chance limit becomes `bound(margin) <= 0`, where the bound is a published formula of the margin's
moments or, for `auto`, its quantile.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import casadi as ca
import numpy as np

from epiplan.engine import column, depends, smooth_max
from epiplan.model import Model, symbols_of
from epiplan.model.model import ChanceConstraint, Constraint, Inequality, Statistic
from epiplan.simulation.faults import evaluate_at, initial_states
from epiplan.simulation.simulator import resting_plan

# The worst of several relative margins has its corners rounded over this width. A wider blend would
# be smoother for the search, but further from the true limit.
_JOINT_BLEND = 0.002


@dataclass(frozen=True, eq=False)
class ChanceBound(Statistic):
    """A ChanceBound is the quantile of a margin that stands for a chance limit."""

    name: str = ""
    method: str = "auto"
    risk: float = 0.0
    size: float = 0.0  # The margin is measured from a bound of this size, which is 0 if unknown.


def reformulate(model: Model, *, one_scenario: bool = False) -> Model:
    """Return the model with each chance limit restated as a bound on a statistic.

    With `one_scenario`, the caller will take the statistics of a single epidemic.
    """
    statistics = list(model.statistics)
    limits = [_without_peak(model, limit, statistics) for limit in model.constraints]
    for chance in model.chance_constraints:
        chance = _at_all_times(model, chance) if one_scenario else chance
        during = chance.during
        if all(_only_worsens(model, event) for event in chance.events):
            during = (during[1], during[1])
        for bound in _bounds(model, chance):
            statistics.append(bound)
            limits.append(
                Constraint(chance.name, chance.text, bound.symbol, "<=", ca.SX(0), during)
            )
    return replace(
        model, statistics=tuple(statistics), constraints=tuple(limits), chance_constraints=()
    )


def _at_all_times(model: Model, limit: ChanceConstraint) -> ChanceConstraint:
    """Restate a cap on each scenario's peak as a cap at every time, which is smooth."""
    events = [
        replace(event, left=peak.argument)
        for event in limit.events
        for peak in model.peaks
        if ca.is_equal(event.left, peak.symbol) and _only_worsens(model, event)
    ]
    if len(events) < len(limit.events):
        return limit
    return replace(limit, events=tuple(events), during=(float(model.grid[0]), limit.during[1]))


def _bounds(model: Model, limit: ChanceConstraint) -> list[ChanceBound]:
    """Return the statistics that must be at most 0 for a chance limit to hold."""
    sample = model.inputs.mean
    start, rights = initial_states(model, sample), [event.right for event in limit.events]
    sizes = evaluate_at(model, rights, model.grid[0], start, resting_plan(model)[0], sample)
    sizes = np.nan_to_num(np.abs(sizes), posinf=0).tolist()

    def bound(margin: ca.SX, risk: float, size: float) -> ChanceBound:
        symbol, level = ca.SX.sym(limit.name), 1 - risk
        return ChanceBound(symbol, "quantile", margin, level, limit.name, limit.method, risk, size)

    if limit.method != "auto" or len(limit.events) == 1:
        # By Bonferroni's inequality, the events may share the risk equally.
        risk = limit.risk / len(limit.events)
        return [bound(x.margin, risk, size) for x, size in zip(limit.events, sizes, strict=True)]
    population, relative = float(np.abs(start).sum()) or 1.0, []
    for event, size in zip(limit.events, sizes, strict=True):
        is_constant = size and _is_constant(model, event.right)
        relative.append(
            event.margin / (ca.fabs(event.right) if is_constant else size or population)
        )
    worst = reduce(lambda a, b: smooth_max(a, b, ca.SX(_JOINT_BLEND)), relative)
    return [bound(worst, limit.risk, 1.0)]


def _is_constant(model: Model, expression: ca.SX) -> bool:
    return len(ca.symvar(expression)) == depends(expression, [model.constants]).sum()


def _only_worsens(model: Model, event: Inequality) -> bool:
    """Return whether an event that fails once fails ever after, so its last time decides."""
    changing = symbols_of(model.states, model.controls, model.forcings)
    peaks = column([peak.symbol for peak in model.peaks])
    if not peaks.numel() or depends(event.margin, [model.time, *changing]).any():
        return False
    slopes = ca.gradient(event.margin, peaks)
    return _is_constant(model, slopes) and model.at_inputs(slopes, model.inputs.mean).min() >= 0


def _without_peak(model: Model, limit: Constraint, statistics: list[Statistic]) -> Constraint:
    """Restate a cap on the peak of what is certain as a cap at every time, which is smooth.

    If that needs a new mean, it is added to `statistics`.
    """
    if limit.relation != "<=" or not _is_constant(model, limit.right):
        return limit
    so_far = (float(model.grid[0]), limit.during[1])
    for aggregate in model.aggregates:
        if aggregate.kind == "peak" and ca.is_equal(limit.left, aggregate.symbol):
            return replace(limit, left=aggregate.argument, during=so_far)
    for statistic in model.statistics:
        is_monotone = statistic.kind in ("mean", "quantile", "cvar")
        if not (is_monotone and ca.is_equal(limit.left, statistic.symbol)):
            continue
        for peak in model.peaks:
            if not ca.is_equal(statistic.argument, peak.symbol):
                continue
            if model.inputs.dimension:  # A peak only rises, so its last time decides.
                return replace(limit, during=(so_far[1], so_far[1]))
            statistics.append(Statistic(ca.SX.sym(peak.name), "mean", peak.argument))
            return replace(limit, left=statistics[-1].symbol, during=so_far)
    return limit
