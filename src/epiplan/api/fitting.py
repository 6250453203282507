"""This module has the verbs `fit`, `forecast` and `backtest`."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.inference.fitting import fit_and_describe
from epiplan.inference.forecasting import (
    Forecast,
    assumed_levels,
    predict,
    quantile_table,
    reach_of,
)
from epiplan.inference.hub import Hub
from epiplan.inference.penalty import fit_in_steps
from epiplan.inference.posterior import Posterior
from epiplan.inference.scores import LEVELS
from epiplan.inference.tracking.resuming import to_bytes
from epiplan.outcomes.findings import Progress, Stopwatch, silent
from epiplan.outcomes.forecasts import Forecasts, NextReport
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.record import FILTERS
from epiplan.problem import Problem
from epiplan.problem.entry import Entry
from epiplan.problem.vintages import known_at
from epiplan.results import Result, make_result
from epiplan.studies import backtest as backtests
from epiplan.studies.runners import choose_runner

_DAYS_AHEAD = 28  # the forecast hubs ask for four weeks


def fit(
    problem: Problem,
    *,
    as_of: Any = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate parameters from the problem's data.

    The result has the estimates, joint draws and predictive bands. Its `fitted` is the problem
    with those draws in place of the priors, ready for `optimize`. With `as_of`, a time or a date,
    only the data that were known by then are used. Regions are shared out as points are in `sweep`.
    """
    require_problem(problem, "fit")
    require_values(problem, "fit", of_controls=False)
    problem = as_known(problem, as_of)
    runner = choose_runner(_count_regions(problem), workers, client, scheduler)
    with closing(runner), sole_use_of_cores():
        findings, files = fit_in_steps(problem, progress or silent, runner)
    return make_result("fit", problem, findings, files)


def forecast(
    problem: Problem,
    ahead: float | None = None,
    *,
    start: Result | str | os.PathLike[str] | None = None,
    as_of: Any = None,
    hub: str | os.PathLike[str] | None = None,
    model: str | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Fit, then predict each series' reports for `ahead` units of time: by default, 28 days.

    The result is that of `fit`, with the quantiles in `result.tables["forecast"]`. Given a `hub`'s
    tasks.json and a `model` such as "team-name", its folder also holds a file for that hub.

    `start` is an earlier forecast, or its folder. The filters go on from there, and read only the
    rows that are new or revised. They begin again if the model has changed, or if `start` is later.
    """
    require_problem(problem, "forecast")
    require_values(problem, "forecast", of_controls=False)
    ahead, progress, watch = _ahead(problem, ahead), progress or silent, Stopwatch()
    problem = as_known(problem, as_of)
    earlier = _filters_of(start)
    if model and not hub:
        raise InputError("--model names a file for a hub, so it needs --hub TASKS.json.")
    runner = choose_runner(_count_regions(problem), workers, client, scheduler)
    with closing(runner), sole_use_of_cores():
        progress("Reading the model and the data")
        posterior = Posterior(problem)
        submission = Hub(problem, hub, model) if hub else None
        furthest = max(ahead, submission.ahead) if submission else ahead
        reach = reach_of(posterior, furthest)
        fit, findings, files = fit_and_describe(posterior, progress, watch, reach, runner, earlier)
        progress("Forecasting")
        forecasts = predict(fit, furthest)
    if submission:
        files |= submission.file(forecasts)
        findings.warnings += submission.warnings
        forecasts = [x.within(ahead, problem.time.slack) for x in forecasts]
    if fit.states:
        files[FILTERS] = to_bytes(fit.states)
    watch.lap("forecast")
    summary = Forecasts(
        ahead=ahead,
        origins=(posterior.today,),
        reports={found.series: _reports(found) for found in forecasts},
        assumed=assumed_levels(posterior) or None,
    )
    findings.add(Outcome(forecast=summary, seconds=watch.seconds))
    findings.tables["forecast"] = quantile_table(problem, forecasts)
    return make_result("forecast", problem, findings, files)


def backtest(
    problem: Problem,
    ahead: float | None = None,
    *,
    origins: Iterable[Any] | str | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Forecast from each vintage of the data, or each of `origins`, and score against what came.

    The work is shared out as in `sweep`. See `result.tables["forecast"]` and `["scores"]`.
    """
    require_problem(problem, "backtest")
    started, ahead = time.perf_counter(), _ahead(problem, ahead)
    times = backtests.origins_of(problem, origins)
    runner = choose_runner(max(len(times), _count_regions(problem)), workers, client, scheduler)
    with closing(runner):
        findings = backtests.backtest(problem, times, ahead, runner, progress or silent)
    findings.add(Outcome(seconds={"forecast": time.perf_counter() - started}))
    return make_result("backtest", problem, findings)


def as_known(problem: Problem, as_of: Any) -> Problem:
    """Return the problem with the data that were known at a time or a date, or with all of them."""
    if as_of is None or not problem.data:
        return problem
    with Entry(as_of, keys=("as_of",)).blamed():
        when = problem.time.to_time(as_of)
    return known_at(problem, when)


def _count_regions(problem: Problem) -> int:
    """Return the number of groups that have series of their own."""
    return len({x.group for x in problem.data.values()} - {None})


def _filters_of(start: object) -> bytes | None:
    """Return the filters that an earlier result or its folder holds, if it has any."""
    if start is None or isinstance(start, Result):
        return None if start is None else start._files.get(FILTERS)
    folder = Path(start).expanduser() if isinstance(start, str | os.PathLike) else None
    try:
        if folder and (folder / "summary.json").exists():
            return (folder / FILTERS).read_bytes() if (folder / FILTERS).exists() else None
    except OSError as error:
        raise InputError(f"start: cannot read {error.filename}: {error.strerror}.") from None
    raise InputError(
        f"start: {folder or type(start).__name__} is not a result. Give an earlier forecast, or "
        "the folder that holds it."
    )


def _ahead(problem: Problem, ahead: float | None) -> float:
    if ahead is None:
        return _DAYS_AHEAD / problem.time.unit_days
    if isinstance(ahead, bool) or not isinstance(ahead, Real) or not 0 < ahead < math.inf:
        raise InputError(f"ahead is {ahead!r}. Give a positive number, in the units of [time].")
    return float(ahead)


def _reports(found: Forecast) -> tuple[NextReport, ...]:
    """Return a forecast's medians and 95% intervals, for the summary."""
    bands = found.quantiles[:, np.isin(LEVELS, [0.025, 0.5, 0.975])].tolist()
    return tuple(
        NextReport(horizon=int(horizon), time=float(date), value=median, interval=(low, high))
        for horizon, date, (low, median, high) in zip(
            found.horizons, found.dates, bands, strict=True
        )
    )
