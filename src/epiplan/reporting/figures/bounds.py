"""The limits that bear directly on an output, so that they can be drawn on its trajectory."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.model import Model, build_model
from epiplan.problem import Problem

# Deep enough to match a sum over the most groups that a problem can have.
_DEPTH = 256


@dataclass(frozen=True, eq=False)
class Bound:
    constraint: str
    variable: str
    relation: str
    times: np.ndarray
    levels: np.ndarray
    on_mean: bool


def bounds_of(problem: Problem) -> list[Bound]:
    model = build_model(problem)
    means = {s.symbol.element_hash(): s.argument for s in model.statistics if s.kind == "mean"}
    peaks = {peak.symbol.element_hash(): peak.argument for peak in model.peaks}
    sides = [
        (limit, event.left, event.relation, event.right, False)
        for limit in model.chance_constraints
        for event in limit.events
    ] + [
        (limit, means.get(limit.left.element_hash(), limit.left), limit.relation, limit.right, True)
        for limit in model.constraints
    ]
    found = []
    for limit, left, relation, right, on_mean in sides:
        # A cap on a sample's peak caps it at all times. That fails for a mean of many peaks.
        if relation == "<=" and not (on_mean and model.inputs.dimension):
            left = peaks.get(left.element_hash(), left)
        same = (name for name, x in model.outputs.items() if ca.is_equal(x, left, _DEPTH))
        first, last = limit.during
        times = np.unique(model.grid.clip(first, last))
        if (name := next(same, None)) and (levels := _known(model, right, times)) is not None:
            found.append(Bound(limit.name, name, relation, times, levels, on_mean))
    return found


def _known(model: Model, expression: ca.SX, times: np.ndarray) -> np.ndarray | None:
    """An expression's values, unless they depend on the epidemic or the plan."""
    clock = ca.vertcat(model.time, *(forcing.symbol for forcing in model.forcings))
    function = ca.Function("bound", [clock, model.constants], [expression], {"allow_free": True})
    if function.has_free():
        return None
    rows = [times]
    if model.forcings:
        from epiplan.engine import forcing_values

        rows += [forcing_values(forcing, times, times) for forcing in model.forcings]
    return np.array(function(np.array(rows), model.constant_values)).ravel()
