"""This module restates a model as the epidemic ran, with its past controls and its own start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.engine import column, forcing_values
from epiplan.errors import InputError
from epiplan.model import Forcing, Model
from epiplan.model.horizon import regular_times
from epiplan.model.substitution import with_controls
from epiplan.problem import MAX_GRID_POINTS, Problem
from epiplan.problem.fit import PastLevels
from epiplan.spelling import suggestion

_NEVER = 1e-12  # The grid leaves this chance of an earlier start, as a prior may have no lower end.
_ROUNDING = 1e-6  # A start that is early by under this share of a step does not extend the grid.


def followed_levels(problem: Problem, model: Model, today: float) -> dict[str, PastLevels]:
    """Return the levels that each control had before `today`, by fit.followed.

    The last level stays in force until the control's window closes.
    """
    followed, found = problem.fit.followed if problem.fit else {}, {}
    controls = {str(control.name): control for control in model.controls}
    for name, (times, levels) in followed.items():
        if name not in controls:
            place = problem.place("fit", "followed")
            raise InputError(f"{place}: {name!r} is not a control. {suggestion(name, controls)}")
        done, rest, during = times < today, controls[name].rest, controls[name].during
        times, levels = times[done], levels[done]
        if during and today <= during[1] < problem.time.end:
            times, levels = np.r_[times, during[1]], np.r_[levels, rest]
        changes = np.diff(levels, prepend=rest) != 0
        if changes.any():
            found[name] = PastLevels(times=times[changes], values=levels[changes])
    return found


def earliest_grid(problem: Problem, model: Model) -> np.ndarray:
    """Return the model's grid, extended back to the earliest time that fit.start allows."""
    if problem.fit is None or problem.fit.start is None:
        return model.grid
    name, place = problem.fit.start, problem.place("fit", "start")
    if model.chance:
        raise InputError(
            f"{place}: a model of whole people cannot have an unknown start. Remove `start`, and "
            "give the number infected at time.start a distribution."
        )
    if name not in model.inputs.names:
        raise InputError(
            f'{place}: give {name} a distribution, as in {name} = "Uniform(-30, 0)". If the start '
            "is known, set time.start instead."
        )
    prior, time = model.inputs.marginals.get(name), problem.time
    earliest = float(prior.ppf(_NEVER) if prior else model.inputs.draws[name].min())
    if time.start - earliest > MAX_GRID_POINTS * time.step:
        raise InputError(f"{place}: {name} reaches back to {earliest:.3g}. Bound it with low=.")
    if earliest >= time.start - _ROUNDING * time.step:
        return model.grid
    lead_in = regular_times(0, time.start - earliest + 0.5 * time.step, time.step)[1:]
    return np.union1d(time.start - np.r_[lead_in, time.step * (lead_in.size + 1)], model.grid)


def as_it_ran(problem: Problem, model: Model, followed: Mapping[str, PastLevels]) -> Model:
    """Return the model with each control at rest or at its `followed` levels.

    If fit.start names an unknown, each sample's epidemic begins at that time.
    """
    forcings, values = [], dict[str, ca.SX]()
    for control in model.controls:
        if past := followed.get(control.name):
            times, levels = np.r_[past.times[0] - 1, past.times], np.r_[control.rest, past.values]
            forcings.append(Forcing(control.symbol, times, levels, "step"))
        values[control.name] = control.symbol if past else ca.SX(control.rest)
    model = replace(with_controls(model, values, forcings), grid=earliest_grid(problem, model))
    if problem.fit is None or problem.fit.start is None:
        return model
    return _delayed(model, model.input_symbols[model.inputs.names.index(problem.fit.start)])


def _delayed(model: Model, start: ca.SX) -> Model:
    """Return a model whose time stands still before `start`, and runs slowly in that interval.

    So samples with different starts share one mesh, and depend smoothly on their start.
    """
    edges = np.unique(np.concatenate([model.grid, *(forcing.times for forcing in model.forcings)]))
    opening, closing = (
        Forcing(ca.SX.sym(name), edges[:-1], times, "step")
        for name, times in (("opening", edges[:-1]), ("closing", edges[1:]))
    )
    share = ca.fmin(ca.fmax((closing.symbol - start) / (closing.symbol - opening.symbol), 0), 1)
    lag = (closing.symbol - model.time) * (1 - share)
    old, new, slopes = [model.time], [model.time + lag], []
    for forcing in model.forcings:
        if forcing.between == "linear":
            rises = np.diff(forcing_values(forcing, edges, edges)) / np.diff(edges)
            slopes.append(Forcing(ca.SX.sym("slope"), edges[:-1], rises, "step"))
            old.append(forcing.symbol)
            new.append(forcing.symbol + slopes[-1].symbol * lag)
    rates = column([state.rate for state in model.states])
    rates = share * ca.substitute(rates, column(old), column(new))
    return replace(
        model,
        forcings=(*model.forcings, opening, closing, *slopes),
        states=tuple(replace(state, rate=rates[k]) for k, state in enumerate(model.states)),
    )
