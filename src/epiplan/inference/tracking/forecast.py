"""Draws of the reports that are still to come, with their noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.follow import filter_once, onward
from epiplan.inference.tracking.space import EpidemicSpace

_LEAST_DRAWS = 3000  # futures, for the outer quantiles; a particle may have several


@dataclass(frozen=True, eq=False)
class FutureReports:
    """One series' reports after the last observation, on the scale of the user's column."""

    times: np.ndarray  # by which the user's table would name them
    horizons: np.ndarray  # 1 is the report after the series' last
    draws: np.ndarray  # shaped (times, draws)


def forecast_reports(
    posterior: Posterior, ahead: float, generator: np.random.Generator
) -> dict[str, FutureReports]:
    """By series, up to `ahead` past the last observation, from one filter and no smoother."""
    space = EpidemicSpace(posterior, ahead, to_end=False)
    particles = filter_once(space, posterior.spec.draws, generator).particles
    copies = -(-_LEAST_DRAWS // particles.shape[1])
    return future_reports(space, np.tile(particles, copies), generator)


def future_reports(
    space: EpidemicSpace, particles: np.ndarray, generator: np.random.Generator
) -> dict[str, FutureReports]:
    """From the particles at the last observation."""
    schedule, values = space.schedule, space.values(particles)
    drawn = [
        (report, schedule.sample(report, moved[space.sums], values, generator))
        for step, moved in onward(space, particles, generator)
        for report in schedule.due[step]
    ]
    found = {}
    for k, series in enumerate(space.posterior.series):
        reports = [report for report, _ in drawn if report.series == k]
        draws = np.reshape([x for report, x in drawn if report.series == k], (-1, values.shape[1]))
        draws = draws[:, np.isfinite(draws).all(axis=0)]
        past = np.repeat(series.values[:, None], draws.shape[1], axis=1)
        found[series.name] = FutureReports(
            schedule.series[k].dates[[report.row for report in reports]],
            np.array([report.row + 1 - len(past) for report in reports], int),
            series.as_reported(np.vstack([past, draws]))[len(past) :],
        )
    return found
