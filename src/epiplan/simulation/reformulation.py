"""Restate a model's limits as inequalities between statistics, at each time of a window.

A chance limit becomes `bound(margin) <= 0`, where the bound is a published formula of the margin's
moments or, for `auto`, its quantile.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import column, depends, smooth_max
from epiplan.model import Model, symbols_of
from epiplan.model.model import ChanceConstraint, Constraint, Inequality, Statistic
from epiplan.simulation.faults import evaluate_at, initial_states
from epiplan.simulation.simulator import resting_plan

# Events within this share of their bounds of each other both count toward a joint margin.
_JOINT_BLEND = 0.002


@dataclass(frozen=True, eq=False)
class ChanceBound(Statistic):
    """A quantile of a margin that stands for a chance limit."""

    name: str = ""
    method: str = "auto"
    risk: float = 0.0
    size: float = 0.0  # of the bound that the margin is measured from; 0 if unknown


def reformulate(model: Model, *, one_scenario: bool = False) -> Model:
    """Return the model with each chance limit restated as a bound on a statistic."""
    statistics, limits = list(model.statistics), []
    for limit in model.constraints:
        limits.append(_without_peak(model, limit, statistics))
    for chance in model.chance_constraints:
        chance = _at_all_times(model, chance) if one_scenario else chance
        during = chance.during
        if all(_only_worsens(model, event) for event in chance.events):
            during = (during[1], during[1])
        for margin, size, risk in _margins(model, chance):
            symbol = ca.SX.sym(chance.name)
            statistics.append(
                ChanceBound(
                    symbol, "quantile", margin, 1 - risk, chance.name, chance.method, risk, size
                )
            )
            limits.append(Constraint(chance.name, chance.text, symbol, "<=", ca.SX(0), during))
    return replace(
        model, statistics=tuple(statistics), constraints=tuple(limits), chance_constraints=()
    )


def _at_all_times(model: Model, limit: ChanceConstraint) -> ChanceConstraint:
    """Restate a cap on each scenario's peak as a cap at every time, which is smooth."""
    events = [
        replace(event, left=peak.argument)
        for event in limit.events
        for peak in model.peaks
        if _is(event.left, peak.symbol) and _only_worsens(model, event)
    ]
    if len(events) < len(limit.events):
        return limit
    return replace(limit, events=tuple(events), during=(float(model.grid[0]), limit.during[1]))


def _margins(model: Model, limit: ChanceConstraint) -> list[tuple[ca.SX, float, float]]:
    sizes = [_bound_size(model, event) for event in limit.events]
    if limit.method != "auto" or len(limit.events) == 1:
        # Bonferroni's inequality: the events share the risk equally.
        risk = limit.risk / len(limit.events)
        return [(e.margin, size, risk) for e, size in zip(limit.events, sizes, strict=True)]
    worst = None
    for event, size in zip(limit.events, sizes, strict=True):
        if size and _is_constant(model, event.right):
            relative = event.margin / ca.fabs(event.right)
        else:
            relative = event.margin / (size or _population(model))
        worst = relative if worst is None else smooth_max(worst, relative, ca.SX(_JOINT_BLEND))
    return [(worst, 1.0, limit.risk)]


def _bound_size(model: Model, event: Inequality) -> float:
    sample = model.inputs.mean
    where = (float(model.grid[0]), initial_states(model, sample), resting_plan(model)[0], sample)
    size = abs(float(evaluate_at(model, [event.right], *where)[0]))
    return size if np.isfinite(size) else 0.0


def _population(model: Model) -> float:
    return float(np.abs(initial_states(model, model.inputs.mean)).sum()) or 1.0


def _is_constant(model: Model, expression: ca.SX) -> bool:
    return len(ca.symvar(expression)) == depends(expression, [model.constants]).sum()


def _is(expression: ca.SX, symbol: ca.SX) -> bool:
    return bool(ca.is_equal(expression, symbol))


def _only_worsens(model: Model, event: Inequality) -> bool:
    """Return whether an event that fails once fails ever after, so its last time decides."""
    changing = symbols_of(model.states, model.controls, model.forcings)
    peaks = column([peak.symbol for peak in model.peaks])
    if not peaks.numel() or depends(event.margin, [model.time, *changing]).any():
        return False
    slopes = ca.gradient(event.margin, peaks)
    if not _is_constant(model, slopes):
        return False
    values = ca.Function("slopes", [model.constants], [slopes])(model.constant_values)
    return bool((np.array(values) >= 0).all())


def _without_peak(model: Model, limit: Constraint, statistics: list[Statistic]) -> Constraint:
    """Restate a cap on the peak of what is certain as a cap at every time, which is smooth."""
    if limit.relation != "<=" or not _is_constant(model, limit.right):
        return limit
    so_far = (float(model.grid[0]), limit.during[1])
    for aggregate in model.aggregates:
        if aggregate.kind == "peak" and _is(limit.left, aggregate.symbol):
            return replace(limit, left=aggregate.argument, during=so_far)
    for statistic in model.statistics:
        if not _is(limit.left, statistic.symbol) or statistic.kind in ("std", "var", "probability"):
            continue
        for peak in model.peaks:
            if not _is(statistic.argument, peak.symbol):
                continue
            if model.inputs.dimension:
                return replace(limit, during=(so_far[1], so_far[1]))
            statistics.append(Statistic(ca.SX.sym(peak.name), "mean", peak.argument))
            return replace(limit, left=statistics[-1].symbol, during=so_far)
    return limit
