"""Each series' next reports, as quantiles of the posterior predictive distribution.

A draw of the unknowns gives an expected report, and the series' own noise is added to it. With a
drifting parameter the draws are a filter's last particles; otherwise they are the sampler's.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.fitting import explore
from epiplan.inference.posterior import Posterior
from epiplan.inference.scores import LEVELS
from epiplan.inference.tracking.forecast import FutureReports, forecast_reports
from epiplan.observation.likelihood import Independent
from epiplan.observation.predictor import Predictor
from epiplan.observation.series import Observations
from epiplan.outcomes.findings import Table, silent, stacked
from epiplan.outcomes.forecasts import period_end
from epiplan.problem import Problem

_MOST_REPORTS = 1000  # of one series
_ADAPTED_DRAWS = 64  # on which the time steps are chosen


@dataclass(frozen=True, eq=False)
class Forecast:
    """Of one series, from one origin."""

    series: str
    origin: float
    horizons: np.ndarray  # 1 is the next report
    dates: np.ndarray  # by which the user's table would name them
    quantiles: np.ndarray  # shaped (horizons, LEVELS)


def predict(problem: Problem, ahead: float, origin: float | None = None) -> list[Forecast]:
    """The reports due within `ahead` of the origin: by default, when the data were known."""
    posterior = Posterior(problem)
    lasts = [_last_row(problem, series) for series in posterior.series]
    origin = _origin(posterior, lasts) if origin is None else origin
    # A row that is dated by its start ends one period later.
    lag = max(float(x.ends[-1] - x.dates[-1]) for x in posterior.series)
    reach = max(origin + lag + ahead - posterior.last_time, ahead)
    for series in posterior.series:
        _check(problem, series, ahead, reach)
    generator = np.random.default_rng([problem.solver.seed, 3])
    is_followed = posterior.model.drifts or posterior.model.chance
    draw = forecast_reports if is_followed else _reports_of_fixed_rates
    reports, found = draw(posterior, reach, generator), []
    for series, last in zip(posterior.series, lasts, strict=True):
        future, slack = reports[series.name], problem.time.slack
        due = (future.times > last + slack) & (future.times <= max(origin, last) + ahead + slack)
        if not future.draws.size:
            raise InputError(
                f"{problem.place('parameters')}: the model breaks down after the data for every "
                "draw. Forecast less far ahead, or narrow the priors."
            )
        horizons = np.round((future.times[due] - last) / series.spec.rows.usual).astype(int)
        # Counts are forecast as counts.
        quantiles = np.quantile(future.draws[due], LEVELS, axis=1, method="inverted_cdf").T
        found.append(Forecast(series.name, origin, horizons, future.times[due], quantiles))
    return found


def hub_table(problem: Problem, forecasts: list[Forecast]) -> Table:
    """In the hubverse's format for model output."""
    return stacked(
        [
            {
                **task_columns(problem, forecast, np.repeat(np.arange(len(q)), LEVELS.size)),
                "output_type": "quantile",
                "output_type_id": np.tile(LEVELS, len(q)),
                "value": q.ravel(),
            }
            for forecast in forecasts
            for q in [forecast.quantiles]
        ]
    )


def task_columns(problem: Problem, forecast: Forecast, rows: np.ndarray) -> Table:
    """The columns that say which report a row is about."""
    ends = forecast.dates + period_end(problem.data[forecast.series], problem)
    labels = np.append(ends, forecast.origin)
    if problem.time.start_date is not None:
        labels = np.array([problem.time.to_date(end) for end in labels], "datetime64[us]")
    return {
        "origin_date": labels[-1],
        "target": forecast.series,
        "horizon": forecast.horizons[rows],
        "target_end_date": labels[rows],
    }


def _last_row(problem: Problem, series: Observations) -> float:
    """The date of the last row that has come, though `skip` may keep it from the fit."""
    rows, during = series.spec.rows, problem.fit.during if problem.fit else None
    end = min(problem.time.end, during[1] if during else np.inf) + problem.time.slack
    return float(rows.dates[~np.isnan(rows.values) & (rows.dates <= end)].max())


def _origin(posterior: Posterior, lasts: list[float]) -> float:
    """Where a window leaves later rows out, the vintage's date is not the forecast's."""
    known = [
        spec.as_of
        for spec, last in zip((x.spec for x in posterior.series), lasts, strict=True)
        if spec.as_of is not None and last >= spec.rows.dates[~np.isnan(spec.rows.values)][-1]
    ]
    return max(*known, *lasts, -np.inf)


def _check(problem: Problem, series: Observations, ahead: float, reach: float) -> None:
    place, usual = problem.place("data", series.name), series.spec.rows.usual
    if series.spec.noise == "relative":
        raise InputError(
            f"{place}: relative noise says nothing of how one report scatters, so reports cannot "
            'be forecast. Use noise = "negative-binomial", "log-normal" or "normal".'
        )
    if np.isnan(usual):
        raise InputError(f"{place}: one row is too few to forecast from. Give more rows.")
    if ahead < usual - problem.time.slack:
        raise InputError(
            f"{place}: the rows are {usual:g} apart, so no report is due within {ahead:g}. "
            f"Raise `ahead` to at least {usual:g}."
        )
    if reach / usual > _MOST_REPORTS:
        raise InputError(
            f"{place}: that is {reach / usual:,.0f} reports ahead, and the limit is "
            f"{_MOST_REPORTS:,}. Lower `ahead`, which is in the units of [time]."
        )


def _reports_of_fixed_rates(
    posterior: Posterior, ahead: float, generator: np.random.Generator
) -> dict[str, FutureReports]:
    deadline = time.perf_counter() + (posterior.problem.solver.time_limit or np.inf)
    values = posterior.priors.values(explore(posterior, generator, silent, deadline)[1].points)
    # Inputs that the data say nothing about may yet matter later.
    inputs = posterior.model.inputs.sample(values.shape[1], generator)
    inputs[posterior.rows] = values[: len(posterior.rows)]
    extended = [series.extended(posterior.last_time + ahead) for series in posterior.series]
    predictor = Predictor(posterior.model, extended)
    predictor.adapt(inputs[:, :_ADAPTED_DRAWS], afresh=True)
    expected = np.split(predictor(inputs), np.cumsum([x.values.size for x in extended])[:-1])
    found = {}
    for series, means, (noise, level) in zip(
        extended, expected, posterior.levels(values), strict=True
    ):
        assert isinstance(noise, Independent)
        new, finite = np.isnan(series.values), np.isfinite(means).all(axis=0)
        spread = (
            noise.reported(level[finite]) if series.trials is None else series.trials[new, None]
        )
        draws = np.repeat(series.values[:, None], finite.sum(), axis=1)
        draws[new] = noise.noise.sample(generator, means[new][:, finite], spread)
        found[series.name] = FutureReports(
            series.dates[new], 1 + np.arange(new.sum()), series.as_reported(draws)[new]
        )
    return found
