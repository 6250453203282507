"""The forecasts that a filter would have made in the past, each from what was known then.

One filter walks through the origins in order. At each it reads the data as they then stood, goes
back to the earliest row that has changed, filters from there, and forecasts. So a forecast depends
on no later vintage, and the whole record costs only a few passes through the data.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.fit import noisy_reports
from epiplan.inference.record.pooling import NormalLikelihood
from epiplan.inference.record.track_record import Issued, period_of
from epiplan.inference.tracking.filter import PARTICLES_PER_ROW, Collapse, particle_filter
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.observation.revisions import counting_unit

# A row is read again if it moved by this share, or its doubt did by as much. That is under the
# noise of nearly any report. A small count must also have moved by half of its own chance.
_MATERIAL = 0.08
_MOST_REWOUND = (
    8  # periods, which is the age at which `observation/revisions.py` takes a row as final
)
_FORECAST_DRAWS = 504  # a 5% point is then good to a tenth of a standard deviation
_Rows = dict[tuple[int, int], np.ndarray]  # what the filter was told, by step and series


@dataclass(frozen=True, eq=False)
class Replayed:
    """What a replay leaves."""

    issued: dict[str, dict[float, Issued]]  # by series and origin
    fault: str  # why today's data cannot be followed, if they cannot
    particles: np.ndarray  # at the last observation
    likelihood: NormalLikelihood  # of the unknowns that other regions share


def replay(
    space: EpidemicSpace, origins: Sequence[float], span: float, generator: np.random.Generator
) -> Replayed:
    """Forecast `span` ahead from each origin that allows it, and end with today's data."""
    count = max(space.posterior.spec.draws, PARTICLES_PER_ROW * space.rows)
    clouds = {-1: space.start(generator.standard_normal((space.fixed.stop, count)))}
    told: _Rows = {}
    issued: dict[str, dict[float, Issued]] = {x.name: {} for x in space.posterior.series}
    today, fault = space.posterior.today, ""
    for origin in [*(x for x in origins if x < today), today]:
        try:
            then = space if origin == today else space.known_at(origin)
            with np.errstate(all="ignore"):
                _catch_up(then, clouds, told, generator)
        except InputError as error:
            fault = str(error)
        except Collapse as collapse:
            fault = then.impossible(collapse.step)
        else:
            fault = ""
            for name, one in (
                _forecasts(then, clouds[then.last], span, generator) if origin in origins else ()
            ):
                issued[name][origin] = one
    particles = clouds[max(clouds)]
    return Replayed(issued, fault, particles, NormalLikelihood.of(particles[space.shared]))


def _catch_up(
    space: EpidemicSpace, clouds: dict[int, np.ndarray], told: _Rows, generator: np.random.Generator
) -> None:
    """Bring the `clouds`, which are kept by step, up to date with the space's data."""
    oldest, known = min(clouds), dict[tuple[int, int], np.ndarray]()
    for k, series in enumerate(space.posterior.series):
        unit = counting_unit(series.values)
        counts = np.abs(series.values / series.scales) / unit
        sizes = 2 * np.arcsinh(2 * _MATERIAL * np.sqrt(counts))
        rows = np.column_stack([sizes, np.sqrt(series.doubts), series.departures > 0])
        steps = np.searchsorted(space.times, series.ends - series.time.slack)
        known |= {
            (step, k): x for step, x in zip(steps.tolist(), rows, strict=True) if step > oldest
        }
    changed = [
        key[0]
        for key in known.keys() | told.keys()
        if not np.abs(known.get(key, np.inf) - told.get(key, -np.inf)).max() < _MATERIAL
    ]
    first = max(min([*changed, max(clouds) + 1, space.last + 1]), oldest + 1)
    for step in range(first, max(clouds) + 1):
        del clouds[step]
    told |= {key: x for key, x in known.items() if key[0] >= first}
    reach = _MOST_REWOUND * max(map(period_of, space.posterior.series))
    kept = space.schedule.step_at(space.posterior.last_time - reach) - 1

    def keep(step: int, particles: np.ndarray) -> None:
        clouds[step] = particles
        for old in [x for x in clouds if x < min(step, kept)]:
            del clouds[old]

    particle_filter(space, clouds[first - 1], range(first, space.last + 1), generator, 0, keep)
    for key in [x for x in told if x not in known or x[0] <= min(clouds)]:
        del told[key]


def _forecasts(
    space: EpidemicSpace, particles: np.ndarray, span: float, generator: np.random.Generator
) -> Iterator[tuple[str, Issued]]:
    posterior, some = space.posterior, particles[:, :_FORECAST_DRAWS]
    extended = [x.extended(posterior.today + span) for x in posterior.series]
    expected = space.expected(space.onward(some, generator), extended)
    reports = noisy_reports(posterior, extended, space.values(some), expected, generator)
    for series, longer, drawn in zip(posterior.series, extended, reports, strict=True):
        if 2 * np.isfinite(drawn[:1]).sum() > some.shape[1]:
            later, scores = longer.ends[-len(drawn) :], particles[space.shared]
            yield series.name, Issued.of(series, later, drawn, scores)
