"""This module makes the forecasts that a filter would have made in the past.

One filter, the *pilot*, walks through the origins in order. At each it catches up with the data as
they then stood, and forecasts. So a forecast depends on no later vintage, and the whole record
costs only a few passes through the data.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.fit import noisy_reports
from epiplan.inference.record.track_record import Issued
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.filter import PARTICLES_PER_ROW
from epiplan.inference.tracking.resuming import Filter, FilterState
from epiplan.inference.tracking.space import EpidemicSpace

# The pilot reads a row again if it moved by this share of its noise. With 0, it would filter eight
# periods again at every origin.
_TOLERANCE = 0.5
_FORECAST_DRAWS = 504  # a 5% point is then good to a tenth of a standard deviation


def replay(
    space: EpidemicSpace,
    seed: list[int],
    origins: Sequence[float],
    span: float,
    earlier: FilterState | None = None,
) -> FilterState:
    """Forecast `span` ahead from each origin, and end with today's data.

    An `earlier` forecast is kept if neither the rows known then nor the steps it covers changed.
    """
    count = max(space.posterior.spec.draws, PARTICLES_PER_ROW * space.rows)
    prior, today = NormalLikelihood.product([], space.fixed.stop), space.posterior.today
    state = FilterState(space.digests(), Filter(seed, count, prior))
    earlier = earlier or FilterState(np.empty(0), state.pilot)
    until, pilot = _inherit(state, earlier, space) - span, state.pilot
    for origin in [*(x for x in origins if x < today), today]:
        try:
            then = space if origin == today else space.known_at(origin)
            known = state.known[origin] = zlib.crc32(then.readings().tobytes())
            kept = earlier.issued.get(origin) if earlier.known.get(origin) == known else None
            if kept and origin < min(until, today):
                state.issued[origin] = kept
                continue
            with then.explained():
                pilot.catch_up(then, _TOLERANCE)
        except InputError as error:
            state.today, state.issued[origin] = str(error), {}
            continue
        state.today = NormalLikelihood.of(pilot.particles[space.shared])
        if origin in origins:
            generator = np.random.default_rng([*seed, space.schedule.step_at(origin), 1])
            state.issued[origin] = dict(_forecasts(then, pilot.particles, span, generator))
    pilot.let_go(len(pilot.steps) - 1)
    return state


def _inherit(state: FilterState, earlier: FilterState, space: EpidemicSpace) -> float:
    """Give a new state the earlier one's filters, up to the first step that has changed since.

    Return the time up to which the two agree. A state that has seen the future gives nothing.
    """
    count = min(state.digests.size, earlier.digests.size)
    same = int(np.flatnonzero(state.digests[:count] != earlier.digests[:count]).min(initial=count))
    filters = [earlier.pilot, *earlier.filters]
    if same <= max(0, *(x.settled for x in filters)) or max(earlier.known) > space.posterior.today:
        return -np.inf
    if not all(x.stands(space) for x in earlier.filters):
        return -np.inf
    for one in filters:
        del one.steps[same:]
        if all(x.particles is None for x in one.steps):
            one.steps.clear()
    state.pilot, state.filters = earlier.pilot, earlier.filters
    return float(space.times[same - 1] + space.posterior.problem.time.slack)


def _forecasts(
    space: EpidemicSpace, particles: np.ndarray, span: float, generator: np.random.Generator
) -> Iterator[tuple[str, Issued]]:
    """Yield each series' name and forecast, unless most of its draws break down."""
    posterior, some = space.posterior, particles[:, :_FORECAST_DRAWS]
    extended = [x.extended(posterior.today + span) for x in posterior.series]
    expected = space.expected(space.onward(some, generator), extended)
    reports = noisy_reports(posterior, extended, space.values(some), expected, generator)
    for series, longer, drawn in zip(posterior.series, extended, reports, strict=True):
        if 2 * np.isfinite(drawn[:1]).sum() > some.shape[1]:
            later, scores = longer.ends[-len(drawn) :], particles[space.shared]
            yield series.name, Issued.of(series, later, drawn, scores)
