"""This module lays out a model's grid of times, and carries a model on past its end.

The grid has the times at which outputs are read, limits hold and controls may change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from epiplan.model.model import ChanceConstraint, Constraint, Control, Forcing, Model, Window
from epiplan.model.symbols import column, upstream
from epiplan.problem import TimeSpan

AnyLimit = TypeVar("AnyLimit", Constraint, ChanceConstraint)

# Both of these lie far above the rounding of a time, and far below any gap that a user could mean.
_WHOLE = 1e-9  # A span that passes a whole number of steps by less than this gets no further step.
_MERGED = 1e-10  # Times that are closer than this share of the horizon become one grid time.


def regular_times(start: float, end: float, step: float) -> np.ndarray:
    """Return each step from `start` short of `end`, as decimals that a person would write."""
    count = int(np.ceil((end - start) / step - _WHOLE))
    if count <= 1:
        return np.array([start], float)
    times = start + step * np.arange(count)
    magnitude = int(np.floor(np.log10(max(abs(start), abs(end)))))
    times[1:] = np.round(times[1:], 12 - magnitude)  # Rounding spoils only later digits.
    return times


def make_grid(time: TimeSpan, controls: Sequence[Control], windows: Sequence[Window]) -> np.ndarray:
    """Return every `time.step`, and each time at which a period or a window starts or ends."""
    horizon = (time.start, time.end)
    schedules = {(control.during or horizon, control.period) for control in controls}
    # Of two times that differ only by rounding, the one from the earlier list is kept.
    lists = [
        np.array([*windows, *(window for window, _ in schedules)], dtype=float).ravel(),
        regular_times(*horizon, time.step),
        *(regular_times(*window, period) for window, period in schedules if period),
    ]
    tolerance = _MERGED * (time.end - time.start)
    grid = np.array(horizon, dtype=float)
    for times in lists:
        after = np.clip(np.searchsorted(grid, times), 1, len(grid) - 1)
        distance = np.minimum(abs(times - grid[after - 1]), abs(times - grid[after]))
        grid = np.union1d(grid, times[distance > tolerance])
    return grid


def _sides(limit: Constraint | ChanceConstraint) -> ca.SX:
    """Return both sides of each of a limit's inequalities, as one column."""
    parts = limit.events if isinstance(limit, ChanceConstraint) else (limit,)
    return column(side for part in parts for side in (part.left, part.right))


def goes_on(model: Model, limit: Constraint | ChanceConstraint) -> bool:
    """Return whether a limit still means something after the model's last time.

    It must run to that time and read a compartment outside `total(...)`. That leaves out budgets,
    `final(...)`, and rules on the controls alone.
    """
    if not limit.during[0] < limit.during[1] == model.grid[-1]:
        return False
    peaks = [aggregate for aggregate in model.aggregates if aggregate.kind == "peak"]
    read = upstream(_sides(limit), [*model.peaks, *model.statistics, *peaks])
    return any(x.is_compartment and x.symbol.element_hash() in read for x in model.states)


def extended(model: Model, last: float, step: float) -> Model:
    """Return the model with its grid, and the limits that go on, carried on to `last`."""

    def carried(limit: AnyLimit) -> AnyLimit:
        return replace(limit, during=(limit.during[0], last)) if goes_on(model, limit) else limit

    until = float(model.grid[-1])
    return replace(
        model,
        grid=np.concatenate([model.grid, regular_times(until, last, step)[1:], [last]]),
        end=min(model.end, until),
        constraints=tuple(map(carried, model.constraints)),
        chance_constraints=tuple(map(carried, model.chance_constraints)),
        forcings=tuple(_resting(forcing, until) for forcing in model.forcings),
    )


def _resting(forcing: Forcing, until: float) -> Forcing:
    """Return the forcing, made to stop acting if it stands for a feedback law."""
    if forcing.rest is None or forcing.between != "step":
        return forcing
    before = forcing.times < until
    times, values = forcing.times[before], forcing.values[before]
    return replace(forcing, times=np.append(times, until), values=np.append(values, forcing.rest))


def with_only(model: Model, limits: Sequence[Constraint | ChanceConstraint]) -> Model:
    """Return the model with these limits alone, so that nothing else is simulated."""
    read = upstream(column(map(_sides, limits)), model.aggregates)
    return replace(
        model,
        objective=None,
        constraints=tuple(limit for limit in limits if isinstance(limit, Constraint)),
        chance_constraints=tuple(limit for limit in limits if isinstance(limit, ChanceConstraint)),
        statistics=tuple(x for x in model.statistics if x.symbol.element_hash() in read),
        aggregates=tuple(x for x in model.aggregates if x.symbol.element_hash() in read),
        summary_outputs={},
    )
