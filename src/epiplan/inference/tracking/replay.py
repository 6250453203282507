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
_MOST_REWOUND = 8  # periods, after which `observation/revisions.py` takes a row as final
_FORECAST_DRAWS = 504  # a 5% point is then good to a tenth of a standard deviation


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
    start = space.start(generator.standard_normal((space.fixed.stop, count)))
    running, particles, today = _ResumingFilter(start, generator), start, space.posterior.today
    issued: dict[str, dict[float, Issued]] = {x.name: {} for x in space.posterior.series}
    for origin in [*(x for x in origins if x < today), today]:
        try:
            then = space if origin == today else space.known_at(origin)
            particles, fault = running.caught_up(then), ""
        except InputError as error:
            fault = str(error)
        except Collapse as collapse:
            fault = then.impossible(collapse.step)
        if origin in origins and not fault:
            for name, one in _forecasts(then, particles, span, generator):
                issued[name][origin] = one
    return Replayed(issued, fault, particles, NormalLikelihood.of(particles[space.shared]))


class _ResumingFilter:
    """A filter that keeps its latest clouds, so that it can go back to a row that has changed."""

    def __init__(self, start: np.ndarray, generator: np.random.Generator) -> None:
        self._start, self._generator = start, generator
        self._clouds = {-1: start}  # by step
        self._told: dict[tuple[int, int], np.ndarray] = {}  # see `_rows_of`

    def caught_up(self, space: EpidemicSpace) -> np.ndarray:
        """Return the particles at the last observation, given the data that this space has."""
        if space.last < min(self._clouds):  # the later rows have been withdrawn
            self._clouds = {-1: self._start}
        oldest, newest = min(self._clouds), max(self._clouds)
        known = {key: x for key, x in _rows_of(space) if key[0] > oldest}
        told = {key: x for key, x in self._told.items() if key[0] > oldest}
        changed = [
            key[0]
            for key in known.keys() | told.keys()
            if np.abs(known.get(key, np.inf) - told.get(key, -np.inf)).max() >= _MATERIAL
        ]
        first = min([*changed, newest + 1, space.last + 1])
        self._told = known | {key: x for key, x in told.items() if key[0] < first}
        self._clouds = {step: x for step, x in self._clouds.items() if step < first}
        reach = _MOST_REWOUND * max(map(period_of, space.posterior.series))
        kept = space.schedule.step_at(space.posterior.last_time - reach) - 1

        def keep(step: int, particles: np.ndarray) -> None:
            self._clouds = {k: x for k, x in self._clouds.items() if k >= kept} | {step: particles}

        with np.errstate(all="ignore"):
            steps = range(first, space.last + 1)
            particle_filter(space, self._clouds[first - 1], steps, self._generator, 0, keep)
        return self._clouds[space.last]


def _rows_of(space: EpidemicSpace) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """Yield each row's step and series, with its size, its doubt and whether it is suspect.

    The size is on a scale that is logarithmic for large counts, and like a root for small ones.
    """
    for k, series in enumerate(space.posterior.series):
        counts = np.abs(series.values / series.scales) / counting_unit(series.values)
        sizes = 2 * np.arcsinh(2 * _MATERIAL * np.sqrt(counts))
        rows = np.column_stack([sizes, np.sqrt(series.doubts), series.departures > 0])
        steps = np.searchsorted(space.times, series.ends - series.time.slack)
        yield from (((step, k), row) for step, row in zip(steps.tolist(), rows, strict=True))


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
