"""This module puts expressions in place of symbols throughout a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from epiplan.model.model import Forcing, Model
from epiplan.model.symbols import column


def with_controls(
    model: Model, known: Mapping[str, ca.SX], forcings: Iterable[Forcing] = ()
) -> Model:
    """Return the model with expressions for the `known` controls. Those may read `forcings`."""
    settled = [control for control in model.controls if control.name in known]
    opened = replace(
        model,
        forcings=(*model.forcings, *forcings),
        controls=tuple(control for control in model.controls if control.name not in known),
    )
    return substituted(
        opened, column(x.symbol for x in settled), column(known[x.name] for x in settled)
    )


def substituted(model: Model, symbols: ca.SX, values: ca.SX) -> Model:
    """Return the model with values in place of symbols. Its expressions keep sharing terms."""
    found: list[ca.SX] = []

    def collect(expression: ca.SX) -> ca.SX:
        found.append(expression)
        return expression

    _mapped(model, collect)
    changed = iter(ca.substitute(found, [symbols], [values]))
    return _mapped(model, lambda _: next(changed))


def _mapped(model: Model, change: Callable[[ca.SX], ca.SX]) -> Model:
    """Return the model with each of its expressions changed."""

    def each(parts: Sequence[Any], *names: str) -> tuple[Any, ...]:
        return tuple(replace(x, **{k: change(getattr(x, k)) for k in names}) for x in parts)

    return replace(
        model,
        states=each(model.states, "initial", "rate"),
        peaks=each(model.peaks, "argument"),
        statistics=each(model.statistics, "argument"),
        aggregates=each(model.aggregates, "argument"),
        objective=model.objective and each([model.objective], "expression")[0],
        constraints=each(model.constraints, "left", "right"),
        chance_constraints=tuple(
            replace(limit, events=each(limit.events, "left", "right"))
            for limit in model.chance_constraints
        ),
        outputs={name: change(x) for name, x in model.outputs.items()},
        summary_outputs={name: change(x) for name, x in model.summary_outputs.items()},
        running={name: change(x) for name, x in model.running.items()},
        flows={name: change(x) for name, x in model.flows.items()},
    )
