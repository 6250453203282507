"""This module checks the real data against the data that the fitted model would produce."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplan.analysis.trajectories import QUANTILES
from epiplan.expressions import listed
from epiplan.inference.posterior import Posterior
from epiplan.observation.revisions import Nowcast
from epiplan.observation.series import Observations
from epiplan.observation.weekdays import NAMES
from epiplan.outcomes.findings import Findings, Table, stacked
from epiplan.outcomes.fits import SeriesFit
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Element, Problem
from epiplan.problem.context import amount

# A fit is called poor only if a right model would do as badly about one time in 500.
_POOR_FIT = 0.002  # So many rows outside the 95% band must have a chance under this.
_STANDARD_ERRORS = 3.0  # The lag-one correlation of the misses must exceed this / sqrt(rows).
_PERSISTENT = 0.4  # A lower correlation r widens no interval by over sqrt((1 + r) / (1 - r)) = 1.5.
_LEAST_ROWS = 10  # With fewer rows, no correlation can lie three standard errors from 0.
_LEAST_SCATTER = 0.1  # Ranks from -1 to 1 have a mean square of 1/3 if the noise is right.


@dataclass(frozen=True)
class PredictiveCheck:
    """A posterior predictive check has its tables, and a sentence for each poorly fitted series."""

    findings: Findings
    misfits: tuple[str, ...]


def compare(
    posterior: Posterior,
    fitted: np.ndarray,
    expected: np.ndarray,
    values: np.ndarray,
    generator: np.random.Generator,
) -> PredictiveCheck:
    """Compare the data with the best fit, and with a replica from each draw.

    `expected` is shaped (observations, draws), and `values` (unknowns, draws).
    """
    findings, parts, nowcasts, misfits, first = Findings(), [], [], list[str](), 0
    replicas, is_fault = np.empty(expected.shape), np.zeros(fitted.size, bool)
    for likelihood, level in posterior.levels(values):
        own = likelihood.rows
        replicas[own] = likelihood.simulate(expected[own], level, generator)
        is_fault[own[likelihood.outliers(expected[own], level)]] = True
    for series in posterior.series:
        rows = slice(first, first + series.values.size)
        first = rows.stop
        aside, best, drawn = is_fault[rows], fitted[rows], replicas[rows]
        if aside.any():
            findings.warnings.append(_set_aside(series, aside, best))
        # A fault is no sign of a poor fit, and it stays in a running total.
        judged = np.where(aside[:, None], series.values[:, None], drawn)
        if series.spec.kind == "cumulative":
            best, drawn = np.where(aside, series.values, best), judged
        bands = np.quantile(series.as_reported(drawn), list(QUANTILES.values()), axis=1)
        parts.append(
            {
                "time": series.ends,
                "series": series.name,
                "observed": series.as_reported(series.values),
                "fitted": series.as_reported(best),
                **dict(zip(QUANTILES, bands, strict=True)),
            }
        )
        low, high = np.quantile(judged, [0.025, 0.975], axis=1)
        outside = int(((series.values < low) | (series.values > high)).sum())
        pattern = series.pattern
        fit = SeriesFit(
            compared_with=posterior.observed[series.name].description,
            kind=series.spec.kind,
            noise=series.spec.noise,
            observations=series.values.size,
            within_band=1 - outside / series.values.size,
            weekday=dict(zip(NAMES, pattern.factors.tolist(), strict=True)) if pattern else None,
            outliers=tuple(series.dates[aside].tolist()) or None,
        )
        findings.add(Outcome(data={series.name: fit}))
        misfits += _misfits(series, judged, outside)
        if series.nowcast:
            nowcasts.append(_nowcast(posterior.problem, series.name, series.nowcast))
    findings.tables["predictive"] = stacked(parts)
    if nowcasts:
        findings.tables["nowcast"] = stacked(nowcasts)
    return PredictiveCheck(findings, tuple(misfits))


def series_columns(problem: Problem, name: Element, heading: str) -> Table:
    """Return the columns that name a series: its section, and its group if the data have any."""
    groupings = {x.name.variable: x.by[0].name for x in problem.data.values() if x.by}
    own = {groupings[name.variable]: name.groups[0]} if name.groups else {}
    return {heading: name.variable} | dict.fromkeys(groupings.values(), "") | own


def _nowcast(problem: Problem, name: Element, nowcast: Nowcast) -> Table:
    """Return what the rows that may yet be revised will come to."""
    rows = np.flatnonzero(nowcast.completeness.scatter)
    bands = nowcast.quantiles(np.array(list(QUANTILES.values())))[rows]
    return {
        "time": nowcast.times[rows],
        **series_columns(problem, name, "series"),
        "observed": nowcast.values[rows],
        "share_in": nowcast.completeness.shares[rows],
        **dict(zip(QUANTILES, bands.T, strict=True)),
    }


def _set_aside(series: Observations, aside: np.ndarray, fitted: np.ndarray) -> str:
    """Return the warning that names the rows which the mask `aside` marks as faults."""
    rows = [
        f"{series.time.label(date)} ({amount(value)}, where about {amount(float(f'{mean:.2g}'))} "
        "was expected)"
        for date, value, mean in np.column_stack([series.dates, series.values, fitted])[aside]
    ]
    return (
        f"data.{series.name}: the fit set aside {listed(rows, most=5)} as a fault of reporting, "
        "which neither the model nor the rows nearby bear out. Confirm that with `skip`, or fit "
        "every row with robust = false."
    )


def _misfits(series: Observations, replicas: np.ndarray, outside: int) -> Iterator[str]:
    """Yield a sentence if too many rows lie `outside` the band, or if the misses come in runs."""
    count, place = series.values.size, f"data.{series.name}"
    if outside and special.bdtrc(outside - 1, count, 0.05) < _POOR_FIT:
        looser = ', or allow more scatter with noise = "negative-binomial"'
        yield (
            f"{place}: the fit is poor. {outside} of {count} observations lie outside the 95% "
            "band, so the intervals cannot be trusted. Check `observes`, the units and the model"
            f"{looser if series.spec.noise == 'poisson' else ''}."
        )
        return
    # An estimated noise level widens the band to hold any data, but misses then come in runs.
    values = series.values[:, None]
    ranks = (replicas < values).mean(axis=1) + (replicas <= values).mean(axis=1) - 1
    misses = ranks[ranks != 0]
    # Exact data stay in the very middle of the band, on whichever side.
    if misses.size >= _LEAST_ROWS and np.mean(misses**2) > _LEAST_SCATTER:
        persistence = misses[1:] @ misses[:-1] / (misses @ misses)
        if persistence > max(_PERSISTENT, _STANDARD_ERRORS / np.sqrt(misses.size)):
            yield (
                f"{place}: the fit is poor. The data stay above or below it for long stretches "
                f"(correlation {persistence:.2f} from one row to the next), so the intervals are "
                "too narrow. Let a rate change over time, or fit a shorter window."
            )
