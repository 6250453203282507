"""This module runs courses of action from a fit: on from its last report, or along its past."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.analysis.options import described_outcomes
from epiplan.analysis.outcomes import Course
from epiplan.engine import column, depends
from epiplan.errors import InputError
from epiplan.inference.fit import Fit
from epiplan.inference.fitted import fitted_problem, open_fitted
from epiplan.inference.history import followed_levels
from epiplan.inference.posterior import kernels_in
from epiplan.model import build_model
from epiplan.model.processes import path_column
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.outcome import Outcome
from epiplan.policies.assembly import without_policy
from epiplan.problem import Problem
from epiplan.problem.controls import FOLLOWED

_LEARNT = 0.8  # The data have told us of a parameter if they cut its spread to under this share.
_UNSEEN = 0.01  # A difference under this share of a path's highest value does not show on a chart.


def followed_course(asked: Problem, fitted: Problem, today: float) -> Course:
    """Return the fitted problem under what was followed before `today`, which stays in force."""
    problem = without_policy(fitted).set({"feedback": None})
    model = build_model(problem)
    if not model.controls:
        return Course(problem)
    levels = followed_levels(asked, model, today)
    times = np.unique([problem.time.start, *(t for x in levels.values() for t in x.times)])
    columns = {str(x.name): np.full(times.size, x.rest) for x in model.controls}
    for name, past in levels.items():
        steps = np.r_[columns[name][0], past.values]
        columns[name] = steps[np.searchsorted(past.times, times, side="right")]
    return Course(problem, (times, columns, asked.place("fit", "followed")))


def outcomes_ahead(fit: Fit, found: Outcome, files: Mapping[str, bytes]) -> Findings:
    """Return the outcomes from the last report on, given the fit's summary and its files."""
    posterior, problem = fit.posterior, fit.posterior.problem
    now, end = posterior.last_time, problem.time.end
    windows = [x.within for x in problem.outcomes.values() if x.within]
    reach = max(end if end > now else now + problem.time.step, now + max(windows, default=0))
    if reach > end and any("gaussian" in kernels_in(x) for x in problem.parameters.values()):
        raise InputError(
            f"A gaussian process stops at time.end. Move that to {problem.time.label(reach)}."
        )
    if reach > end or not (found.fitted and found.fitted.start == now):
        files = fitted_problem(fit, found.noise or {}, now, reach)[0]
    fitted, until = open_fitted(files), max(end, now)
    own = replace(followed_course(problem, fitted, posterior.known_until), until=until)
    return described_outcomes(FOLLOWED, own, fitted, fitted.options if end > now or windows else ())


def past_problem(fit: Fit, found: Outcome) -> Problem:
    """Return the fitted problem from its start, in which each draw keeps its own path of drift."""
    import pandas as pd

    fitted = open_fitted(fitted_problem(fit, found.noise or {}, "start")[0])
    changes: dict[str, object] = {"scenarios": None}
    if drifts := fit.model.drifts:
        grid, last = fit.model.grid, fit.posterior.last_time
        inner = grid[(grid > fitted.time.start) & (grid < last)]
        times = np.union1d([fitted.time.start, last], inner)
        paths = fit.along([x.deviation for x in drifts], times.tolist()).values
        columns = {
            path_column(drift.name, time): paths[row, k]
            for k, drift in enumerate(drifts)
            for row, time in enumerate(times.tolist())
        }
        kept = {k: x for k, x in fitted.draws.items() if not k.endswith(".deviation")}
        changes["draws.file"] = pd.DataFrame(kept | columns)
    return fitted.set(changes)


def strayed(problem: Problem, tables: Mapping[str, Table]) -> Iterator[str]:
    """Yield a doubt if the past as followed, when it is run again, leaves the fit's 95% band.

    A filter's smoothed paths obey the model only roughly, and an epidemic magnifies the difference.
    """
    again, fitted = tables["paths"], tables["trajectories"]
    for name in dict.fromkeys(again["variable"]):
        own = (again["variable"] == name) & (again["option"] == FOLLOWED)
        rows, times, median = fitted["variable"] == name, again["time"][own], again["q50"][own]
        low = np.interp(times, fitted["time"][rows], fitted["q025"][rows])
        high = np.interp(times, fitted["time"][rows], fitted["q975"][rows])
        slack = _UNSEEN * np.abs(high).max()
        if (outside := (median < low - slack) | (median > high + slack)).any():
            yield (
                f"When what was followed is run again, {name} leaves the fit's 95% band at "
                f"{problem.time.label(times[outside][0])}. So the options do not start from what "
                "was seen. Fit a shorter stretch of time, or lower time.step."
            )


def estimated_effects(fit: Fit, found: Outcome) -> dict[str, tuple[str, ...]]:
    """Return, by control, the parameters of its effect that the data have narrowed.

    A parameter is part of a control's effect if the rates no longer read it once that control
    rests. So in (1 - e * u) * beta, e is part of the effect of u, and beta is not.
    """
    model, estimates, effects = build_model(fit.posterior.problem), found.estimates or {}, {}
    rates, priors = column(x.rate for x in model.compartments), model.inputs.marginals
    learnt = {k for k, x in estimates.items() if k in priors and x.std < _LEARNT * priors[k].std}
    rates = ca.substitute(rates, model.constants, ca.SX(model.constant_values))
    for name in fit.posterior.problem.controls:
        own = [x for x in model.controls if x.name.variable == name]
        resting = ca.substitute(rates, column(x.symbol for x in own), ca.SX([x.rest for x in own]))
        gone = depends(rates, [model.input_symbols]) & ~depends(resting, [model.input_symbols])
        names = (x for x, is_gone in zip(model.inputs.names, gone, strict=True) if is_gone)
        effects[name] = tuple(x for x in names if x in learnt)
    return effects
