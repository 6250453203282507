"""This module carries a model on past its end, with the limits that still mean something there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from epiplan.model.grid import regular_times
from epiplan.model.model import (
    Aggregate,
    ChanceConstraint,
    Constraint,
    Forcing,
    Model,
    Peak,
    Statistic,
)
from epiplan.model.symbols import column, symbols_in

AnyLimit = TypeVar("AnyLimit", Constraint, ChanceConstraint)


def sides_of(limit: Constraint | ChanceConstraint) -> ca.SX:
    """Return both sides of each of a limit's inequalities, as one column."""
    parts = limit.events if isinstance(limit, ChanceConstraint) else (limit,)
    return column(side for part in parts for side in (part.left, part.right))


def _read_by(expression: ca.SX, wrappers: Sequence[Peak | Statistic | Aggregate]) -> set[int]:
    """Return the symbols in an expression and, through `wrappers` (inner first), behind it."""
    read = symbols_in(expression)
    for wrapper in reversed(wrappers):
        if wrapper.symbol.element_hash() in read:
            read |= symbols_in(wrapper.argument)
    return read


def goes_on(model: Model, limit: Constraint | ChanceConstraint) -> bool:
    """Return whether a limit still means something after the model's last time.

    It must run to that time and read a compartment outside `total(...)`. That leaves out budgets,
    `final(...)`, and rules on the controls alone.
    """
    if not limit.during[0] < limit.during[1] == model.grid[-1]:
        return False
    peaks = [aggregate for aggregate in model.aggregates if aggregate.kind == "peak"]
    read = _read_by(sides_of(limit), [*model.peaks, *model.statistics, *peaks])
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
    read = _read_by(column(map(sides_of, limits)), model.aggregates)
    return replace(
        model,
        objective=None,
        constraints=tuple(limit for limit in limits if isinstance(limit, Constraint)),
        chance_constraints=tuple(limit for limit in limits if isinstance(limit, ChanceConstraint)),
        statistics=tuple(x for x in model.statistics if x.symbol.element_hash() in read),
        aggregates=tuple(x for x in model.aggregates if x.symbol.element_hash() in read),
        summary_outputs={},
    )
