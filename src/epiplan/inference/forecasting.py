"""Each series' next reports, as quantiles of the posterior predictive distribution.

Each of a fit's draws gives an expected report, and the series' own noise is added to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.fit import Fit
from epiplan.inference.posterior import Posterior, last_row
from epiplan.inference.scores import LEVELS
from epiplan.observation.series import Observations
from epiplan.outcomes.findings import Table, stacked
from epiplan.outcomes.forecasts import period_end
from epiplan.problem import Problem

_MOST_REPORTS = 1000  # of one series


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast of one series from one origin."""

    series: str
    origin: float
    interval: float  # between the reports
    horizons: np.ndarray  # 1 is the next report
    dates: np.ndarray  # by which the user's table would name them
    quantiles: np.ndarray  # shaped (horizons, LEVELS)


def reach_of(posterior: Posterior, ahead: float) -> float:
    """Return how far past the last observation a fit must see, to forecast `ahead` from today."""
    # A row that is dated by its start ends one period later.
    lag = max(float(x.ends[-1] - x.dates[-1]) for x in posterior.series)
    reach = max(posterior.today + lag + ahead - posterior.last_time, ahead)
    for series in posterior.series:
        _check(posterior.problem, series, ahead, reach)
    return reach


def predict(fit: Fit, ahead: float) -> list[Forecast]:
    """Forecast the reports that are due within `ahead` of today. The fit must reach that far."""
    problem, origin, found = fit.posterior.problem, fit.posterior.today, []
    for series, draws in zip(fit.extended, fit.next_reports(), strict=True):
        if not draws.size:
            raise InputError(
                f"{problem.place('parameters')}: the model breaks down after the data for every "
                "draw. Forecast less far ahead, or narrow the priors."
            )
        last, dates, slack = (
            last_row(problem, series),
            series.dates[-len(draws) :],
            problem.time.slack,
        )
        due = (dates > last + slack) & (dates <= max(origin, last) + ahead + slack)
        interval = series.spec.rows.usual_at(last)
        horizons = np.round((dates[due] - last) / interval).astype(int)
        # Counts are forecast as counts.
        quantiles = np.quantile(draws[due], LEVELS, axis=1, method="inverted_cdf").T
        found.append(Forecast(series.name, origin, interval, horizons, dates[due], quantiles))
    return found


def assumed_levels(posterior: Posterior) -> dict[str, float]:
    """Return each control's level in force today, which a forecast assumes to go on."""
    return {
        str(x.name): past.before(posterior.known_until, x.rest)[0] if past else x.rest
        for x in posterior.controls
        for past in [posterior.followed.get(x.name)]
    }


def hub_table(problem: Problem, forecasts: list[Forecast]) -> Table:
    """Return the forecasts as a long table of quantiles, with the hubverse's names for columns."""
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
    """Return the columns that say which report a row is about."""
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


def _check(problem: Problem, series: Observations, ahead: float, reach: float) -> None:
    place, usual = problem.place("data", series.name), series.spec.rows.usual_at(series.ends[-1])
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
