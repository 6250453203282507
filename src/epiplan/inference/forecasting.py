"""This module forecasts each series' next reports, as joint draws and as quantiles.

Each of a fit's draws gives an expected report, and the series' own noise is added to it. The track
record then corrects those draws. Regions that were fitted apart are made to rise together as their
errors have in the past, by a normal copula with one common factor, and a total is their sum.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.fit import Fit
from epiplan.inference.posterior import Posterior, last_row
from epiplan.inference.predictive import series_columns
from epiplan.inference.record.learning import Learnt, joint_ranks
from epiplan.inference.scores import LEVELS
from epiplan.inference.tracking.clouds import sound_draws
from epiplan.observation.noise import NOISES
from epiplan.observation.series import Observations
from epiplan.outcomes.findings import Table, stacked
from epiplan.outcomes.forecasts import period_end
from epiplan.problem import DataSpec, Element, Problem

_MOST_REPORTS = 1000  # of one series, which bounds the memory of their draws at 32 MB


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast predicts one series from one origin."""

    series: Element
    spec: DataSpec  # its own, or that of another group in its section
    origin: float
    interval: float  # between the reports
    horizons: np.ndarray  # 1 is the next report
    dates: np.ndarray  # by which the user's table would name them
    quantiles: np.ndarray  # shaped (horizons, LEVELS)
    draws: np.ndarray  # whole paths, joint with the other groups', shaped (horizons, draws)

    def within(self, ahead: float, slack: float) -> Forecast:
        """Return the part that is due within `ahead` of the origin."""
        due = self.dates <= self.origin + ahead + slack
        return replace(
            self, **{k: getattr(self, k)[due] for k in ("horizons", "dates", "quantiles", "draws")}
        )


@dataclass(frozen=True, eq=False)
class Drawn:
    """This holds one series' rows to come, as the model alone draws them."""

    series: Observations  # it says how the rows are dated and summed
    spec: DataSpec  # as it was known
    ends: np.ndarray
    reports: np.ndarray  # shaped (rows, draws). A running total is given by its rises


def reach_of(posterior: Posterior, ahead: float) -> float:
    """Return how far past the last observation a fit must see, to forecast `ahead` from today."""
    # A row that is dated by its start ends one period later.
    lag = max(float(x.ends[-1] - x.dates[-1]) for x in posterior.series)
    reach = max(posterior.today + lag + ahead - posterior.last_time, ahead)
    for series in posterior.series:
        # A region with a single row borrows from the others.
        if not (posterior.regions and np.isnan(series.spec.rows.usual)):
            _check(posterior.problem, series, ahead, reach)
    return reach


def predict(fit: Fit, ahead: float) -> list[Forecast]:
    """Forecast the reports that are due within `ahead` of today. The fit must reach that far."""
    posterior, reports, drawn = fit.posterior, fit.next_reports(), []
    for series, longer in zip(posterior.series, fit.extended, strict=True):
        if (own := reports.get(series.name)) is None:
            continue
        if not (own.size and np.isfinite(own).all(axis=0).any()):
            raise InputError(
                f"{posterior.problem.place('parameters')}: the model breaks down after the data "
                "for every draw. Forecast less far ahead, or narrow the priors."
            )
        drawn.append(Drawn(series, series.spec, longer.ends[-len(own) :], own[:, sound_draws(own)]))
    return forecasts_of(posterior, drawn, posterior.today, ahead, fit.learnt, fit.generator)


def forecasts_of(
    posterior: Posterior,
    drawn: list[Drawn],
    origin: float,
    ahead: float,
    learnt: Learnt,
    generator: np.random.Generator,
) -> list[Forecast]:
    """Return the corrected forecast of every series, of the groups that borrow, and of totals."""
    problem, slack, found = posterior.problem, posterior.problem.time.slack, []
    common = generator.standard_normal(drawn[0].reports.shape[1:]) if posterior.regions else None
    for section in dict.fromkeys(x.series.name.variable for x in drawn):
        members = [x for x in drawn if x.series.name.variable == section]
        newest = max(members, key=lambda x: last_row(problem, x.spec))
        spec, last = newest.spec, last_row(problem, newest.spec)
        interval = spec.rows.usual_at(last)
        is_early = spec.rows.label == "start" and spec.kind == "new"
        dates = newest.ends - (interval if is_early else 0)
        due = (dates > last + slack) & (dates <= max(origin, last) + ahead + slack)
        paths = {}
        for x in members:
            rows = np.searchsorted(x.ends, newest.ends[due] - slack)
            if np.allclose(np.r_[x.ends, np.inf][rows], newest.ends[due], rtol=0, atol=slack):
                paths[x.series.name] = _corrected(x, learnt, common)[rows]
        if spec.by:
            paths = _with_the_rest(posterior, spec, paths)
        horizons = np.round((dates[due] - last) / interval).astype(int)
        for name, own in paths.items():
            # Counts are forecast as counts.
            quantiles = np.quantile(own, LEVELS, axis=1, method="inverted_cdf").T
            found.append(
                Forecast(name, spec, origin, interval, horizons, dates[due], quantiles, own)
            )
    return found


def _corrected(drawn: Drawn, learnt: Learnt, common: np.ndarray | None) -> np.ndarray:
    """Return a series' corrected draws on the scale of the user's column, each at its old rank."""
    series, reports = drawn.series, drawn.reports
    correction = learnt.corrections.get(series.name)
    values = correction.applied(reports, drawn.ends) if correction else np.sort(reports)
    ranks = joint_ranks(reports, common, learnt.together(series.name.variable, drawn.ends))
    reports = np.take_along_axis(values, ranks, axis=1)
    reports = reports.round() if NOISES[series.spec.noise].is_count else reports
    if series.spec.kind != "cumulative":
        return reports
    return np.asarray(series.as_reported(series.values)[-1] + reports.cumsum(axis=0))


def _with_the_rest(
    posterior: Posterior, spec: DataSpec, paths: Mapping[Element, np.ndarray]
) -> dict[Element, np.ndarray]:
    """Return every group's paths and the total. A group that has none takes the others' in turn."""
    is_count, sizes, found = NOISES[spec.noise].is_count, posterior.sizes, {}
    for label in spec.by[0].labels:
        if (name := Element(spec.name.variable, [label])) in paths:
            found[name] = paths[name]
            continue
        lent = found[name] = np.empty(next(iter(paths.values())).shape)
        for k, (donor, own) in enumerate(paths.items()):
            some, ratio = slice(k, None, len(paths)), sizes[label] / sizes[donor.groups[0]]
            lent[:, some] = (own[:, some] * ratio).round() if is_count else own[:, some]
    if spec.total is not None:
        found[Element(spec.name.variable, [spec.total])] = np.sum(list(found.values()), axis=0)
    return found


def assumed_levels(posterior: Posterior) -> dict[str, float]:
    """Return each control's level in force today, which a forecast assumes to go on."""
    levels = {str(x.name): x.rest for x in posterior.controls}
    for name, past in posterior.followed.items():
        levels[name] = past.before(posterior.known_until, levels[name])[0]
    return levels


def quantile_table(problem: Problem, forecasts: list[Forecast]) -> Table:
    """Return the forecasts as a long table of quantiles, with the hubverse's names for columns."""
    parts = []
    for x in forecasts:
        rows, levels = np.indices(x.quantiles.shape).reshape(2, -1)
        kinds = {"output_type": "quantile", "output_type_id": LEVELS[levels]}
        parts.append(task_columns(problem, x, rows) | kinds | {"value": x.quantiles.ravel()})
    return stacked(parts)


def task_columns(problem: Problem, forecast: Forecast, rows: np.ndarray) -> Table:
    """Return the columns that say which report a row is about."""
    labels = np.append(forecast.dates + period_end(forecast.spec, problem), forecast.origin)
    if problem.time.start_date is not None:
        labels = np.array([problem.time.to_date(end) for end in labels], "datetime64[us]")
    return {
        "origin_date": labels[-1],
        **series_columns(problem, forecast.series, "target"),
        "horizon": forecast.horizons[rows],
        "target_end_date": labels[rows],
    }


def _check(problem: Problem, series: Observations, ahead: float, reach: float) -> None:
    """Refuse a series that cannot be forecast for `ahead`, or `reach` past its last row."""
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
