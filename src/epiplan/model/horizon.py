"""The time after the end: which limits go on into it, and the model carried on through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from epiplan.model.grid import regular_times
from epiplan.model.model import Aggregate, ChanceLimit, Limit, Model, Peak, Signal, Statistic
from epiplan.model.symbols import column, symbols_in

AnyLimit = TypeVar("AnyLimit", Limit, ChanceLimit)


def sides_of(limit: Limit | ChanceLimit) -> ca.SX:
    parts = limit.events if isinstance(limit, ChanceLimit) else (limit,)
    return column(side for part in parts for side in (part.left, part.right))


def _read_by(expression: ca.SX, wrappers: Sequence[Peak | Statistic | Aggregate]) -> set[int]:
    """The symbols in an expression and, through `wrappers` (inner ones first), behind it."""
    read = symbols_in(expression)
    for wrapper in reversed(wrappers):
        if wrapper.symbol.element_hash() in read:
            read |= symbols_in(wrapper.argument)
    return read


def goes_on(model: Model, limit: Limit | ChanceLimit) -> bool:
    """Whether a limit still means something after the model's last time.

    It must run to that time and read a compartment outside `total(...)`. That leaves out budgets,
    `final(...)`, and rules on the controls alone.
    """
    if not limit.during[0] < limit.during[1] == model.grid[-1]:
        return False
    peaks = [aggregate for aggregate in model.aggregates if aggregate.kind == "peak"]
    read = _read_by(sides_of(limit), [*model.peaks, *model.statistics, *peaks])
    return any(x.is_compartment and x.symbol.element_hash() in read for x in model.states)


def extended(model: Model, last: float, step: float) -> Model:
    """With its grid, and the limits that go on, carried on to `last`."""

    def carried(limit: AnyLimit) -> AnyLimit:
        return replace(limit, during=(limit.during[0], last)) if goes_on(model, limit) else limit

    until = float(model.grid[-1])
    return replace(
        model,
        grid=np.concatenate([model.grid, regular_times(until, last, step)[1:], [last]]),
        end=min(model.end, until),
        limits=tuple(map(carried, model.limits)),
        chance_limits=tuple(map(carried, model.chance_limits)),
        signals=tuple(_resting(signal, until) for signal in model.signals),
    )


def _resting(signal: Signal, until: float) -> Signal:
    """A signal that stands for a feedback law stops acting."""
    if signal.rest is None or signal.between != "step":
        return signal
    before = signal.times < until
    times, values = signal.times[before], signal.values[before]
    return replace(signal, times=np.append(times, until), values=np.append(values, signal.rest))


def with_only(model: Model, limits: Sequence[Limit | ChanceLimit]) -> Model:
    """Asking about these limits alone, so that nothing else is simulated."""
    read = _read_by(column(map(sides_of, limits)), model.aggregates)
    return replace(
        model,
        objective=None,
        limits=tuple(limit for limit in limits if isinstance(limit, Limit)),
        chance_limits=tuple(limit for limit in limits if isinstance(limit, ChanceLimit)),
        statistics=tuple(x for x in model.statistics if x.symbol.element_hash() in read),
        aggregates=tuple(x for x in model.aggregates if x.symbol.element_hash() in read),
        summary_outputs={},
    )
