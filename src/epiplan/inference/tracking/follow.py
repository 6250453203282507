"""The filter's passes through the data, until independent filters agree.

A filter's moves are exact for a normal cloud, and the wide cloud of a prior is far from normal. So
a pilot filter first finds the fixed unknowns' posterior, roughly Normal(m, C) in their scores.
Later filters start from the prior times a share s of that likelihood,

    t(x) = exp(s (x' C^-1 m - x' (C^-1 - I) x / 2)),

and divide t out again at the end, so that the data count once. Several such filters run apart, and
their differences measure the Monte Carlo error. Until it is small, each is joined by a further
filter of its own, at least as large.

The error is judged on four features of each row: its normal score by rank, for the location; that
of its distance from the median, for the spread; and whether it lies in either 5% tail (as Vehtari
et al., doi:10.1214/20-BA1221, do for chains). With B the variance between the filters' means of a
feature and W the variance within a filter,

    R-hat = sqrt(1 + B / W),    effective draws = filters * W / B.
"""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from epiplan.engine import in_parallel, thread_count
from epiplan.errors import Cancelled, InputError
from epiplan.inference.sampling.diagnostics import features
from epiplan.inference.sampling.metropolis import Stopped
from epiplan.inference.tracking.filter import (
    PARTICLES_PER_ROW,
    Collapse,
    Evidence,
    Filtered,
    condition,
    particle_filter,
    smooth,
)
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.outcomes.findings import Progress

FILTERS = 4
_GOOD_RHAT = 1.02  # the worst feature of any row is then worth 100 draws
# The data speak of the size of a process or of a noise only through the scatter of the other rows,
# so it settles many times more slowly. This holds its mean to a sixth of a standard deviation.
_GOOD_RHAT_OF_SIZES = 1.05
_ENOUGH_DRAWS = 400  # for the tails, on average over the rows: the least that Vehtari et al. advise
_ROUNDING = 1e-9  # a row whose values differ by less than this share of their size is constant
_SHARE = 0.2  # s: the start is over twice as wide as the posterior
_MOST_UNTILTING = 4  # parts in which t may be divided out
_MOST_WORK = 6e9  # rows times particles times moves: about three minutes on two cores
_GROWTH = (2, 5)  # the least and the most by which a round multiplies the particles
_PATHS = (50, 500)  # the fewest and the most that each filter smooths
_HELD_VALUES = 5_000_000  # in each filter's paths: 40 MB

# One filter's last particles, its paths, and its parts and surprises.
_Run = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Agreement:
    """How closely independent filters agree. Each array has a value for each row."""

    rhat: np.ndarray  # of the row's worst feature
    good: np.ndarray  # the R-hat that the row must be under
    ess: np.ndarray
    # The effective draws for a tail's chance. A risk depends on many rows, and one row's B has only
    # three degrees of freedom, so this rests on the mean of B / W over the rows.
    effective: float

    @classmethod
    def of(cls, points: np.ndarray, sizes: Sequence[int] = ()) -> Agreement:
        """Judge particles that are shaped (rows, filters, particles). Some rows are `sizes`."""
        ratios, filters = np.zeros((len(points), 4)), points.shape[1]
        varies = np.ptp(points, axis=(1, 2)) > _ROUNDING * np.abs(points).max(axis=(1, 2))
        for row in np.flatnonzero(varies):
            for k, x in enumerate(features(points[row].T)):
                between, within = x.mean(axis=0).var(ddof=1), x.var(axis=0).mean()
                ratios[row, k] = between / (within + _ROUNDING)
        least = 1 / points.shape[2]  # what independent draws would give
        worst, tails = ratios.max(axis=1), ratios[varies, 2:].sum() / max(2 * varies.sum(), 1)
        good = np.where(np.isin(np.arange(len(points)), sizes), _GOOD_RHAT_OF_SIZES, _GOOD_RHAT)
        ess, effective = filters / worst.clip(least), filters / max(tails, least)
        return cls(np.sqrt(1 + worst), good, ess, effective)

    @property
    def shortfalls(self) -> np.ndarray:
        """The factor by which the particles must grow, for each row's R-hat to be good."""
        return (self.rhat**2 - 1) / (self.good**2 - 1)

    @property
    def shortfall(self) -> float:
        """The factor by which the particles must grow. The filters agree if it is below 1."""
        return float(max(self.shortfalls.max(), _ENOUGH_DRAWS / self.effective))


@dataclass(frozen=True, eq=False)
class Followed:
    """What the filters found together."""

    last: np.ndarray  # the particles at the last observation, in random order
    paths: np.ndarray  # shaped (times up to it, rows, paths)
    agreement: Agreement  # by row without the sums, or by report to come
    parts: np.ndarray  # as in `Filtered`, averaged over the filters
    surprises: np.ndarray
    particles: int  # in each filter, with those that joined it
    evaluations: int
    stopped: Stopped
    only_forecast: bool


def _pilot(space: EpidemicSpace, count: int, generator: np.random.Generator) -> Filtered:
    """Run one filter from the prior."""
    count = max(count, PARTICLES_PER_ROW * space.rows)
    with _explained(space):
        start = space.start(generator.standard_normal((space.fixed.stop, count)))
        return particle_filter(space, start, space.schedule.last, generator)


def follow(
    space: EpidemicSpace,
    count: int,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
    *,
    only_forecast: bool = False,
) -> Followed:
    """Run filters of `count` particles or more, until they agree or reach a limit.

    They must agree on every unknown and state or, with `only_forecast`, on the next reports. Those
    settle far sooner, so the pilot and one more filter are then tried first.
    """
    progress("Following the data with a pilot filter")
    pooled, times = _pilot(space, count, generator).particles, space.schedule.last + 1
    count = evaluations = pooled.shape[1]
    paths = min(count, int(np.clip(_HELD_VALUES // (times * space.rows), *_PATHS)))
    if only_forecast:
        end, path, part, surprise = _tilted(space, pooled, count, paths, generator)
        pooled = np.hstack([pooled, end])
        agreement = Agreement.of(_forecasts(space, pooled, generator).reshape(-1, 2, count))
        if agreement.rhat.max() < _GOOD_RHAT:
            last, stopped = generator.permutation(pooled, axis=1), Stopped.CONVERGED
            return Followed(last, path, agreement, part, surprise, count, 2 * count, stopped, True)
    chains = np.empty((space.rows, FILTERS, 0))
    while True:
        runs = _side_by_side(space, pooled, count, paths, generator, progress)
        ends, smoothed, parts, surprises = zip(*runs, strict=True)
        chains = np.concatenate([chains, np.stack(ends, axis=1)], axis=2)
        pooled, evaluations = chains.reshape(space.rows, -1), evaluations + FILTERS * count
        count = chains.shape[2]
        if only_forecast:
            judged = _forecasts(space, pooled, generator)
            agreement = Agreement.of(judged.reshape(-1, FILTERS, count))
        else:
            agreement = Agreement.of(chains[: space.sums.start], space.sizes)
        affordable = _MOST_WORK / (parts[0].clip(1).sum() * space.rows) - evaluations
        wanted = count * (np.clip(agreement.shortfall, *_GROWTH) - 1)
        if agreement.shortfall < 1:
            stopped = Stopped.CONVERGED
        elif time.perf_counter() > deadline:
            stopped = Stopped.TIME_LIMIT
        elif affordable < FILTERS * count:
            stopped = Stopped.BUDGET
        else:
            count = 100 * math.ceil(min(wanted, affordable / FILTERS) / 100)
            continue
        return Followed(
            last=generator.permutation(pooled, axis=1),
            paths=np.concatenate(smoothed, axis=2)[..., generator.permutation(FILTERS * paths)],
            agreement=agreement,
            parts=np.mean(parts, axis=0),
            surprises=np.mean(surprises, axis=0),
            particles=count,
            evaluations=evaluations,
            stopped=stopped,
            only_forecast=only_forecast,
        )


def onward(
    space: EpidemicSpace, particles: np.ndarray, generator: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each step after the last observation, with the particles moved on to it."""
    for step in range(space.schedule.last + 1, space.times.size):
        with np.errstate(all="ignore"):
            particles = space.advance(step, particles, generator)
        yield step, particles


def expected_ahead(
    space: EpidemicSpace, particles: np.ndarray, generator: np.random.Generator
) -> list[np.ndarray]:
    """Return each series' expected reports after the data, shaped (rows, particles)."""
    schedule = space.schedule
    found: list[dict[int, np.ndarray]] = [{} for _ in schedule.series]
    until = schedule.step_at(max(series.ends[-1] for series in schedule.series))
    for step, moved in itertools.islice(onward(space, particles, generator), until - schedule.last):
        for report in schedule.due[step]:
            found[report.series][report.row] = moved[space.sums][report.slot]
    return [np.reshape([x[row] for row in sorted(x)], (-1, particles.shape[1])) for x in found]


def _forecasts(
    space: EpidemicSpace, particles: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    return np.nan_to_num(np.vstack(expected_ahead(space, particles, generator)))


def _side_by_side(
    space: EpidemicSpace,
    pilot: np.ndarray,
    count: int,
    paths: int,
    generator: np.random.Generator,
    progress: Progress,
) -> list[_Run]:
    """Run the filters in threads. Each has its own random stream, so threads change nothing."""
    streams, runs = generator.spawn(FILTERS), dict[int, _Run]()
    steps, abandoned = itertools.count(), threading.Event()

    def run(thread: int, index: int) -> None:
        def on_step() -> None:
            if abandoned.is_set():
                raise KeyboardInterrupt
            share = min(next(steps) / (FILTERS * (space.schedule.last + 1)), 1)
            if thread == 0:
                progress(f"Following the data with {FILTERS} filters of {count:,}: {share:.0%}")

        try:
            runs[index] = _tilted(space, pilot, count, paths, streams[index], on_step)
        except (KeyboardInterrupt, Cancelled):
            abandoned.set()
            raise

    in_parallel(lambda thread: thread, run, FILTERS, thread_count())
    return [runs[index] for index in range(FILTERS)]


def _tilted(
    space: EpidemicSpace,
    pilot: np.ndarray,
    count: int,
    paths: int,
    generator: np.random.Generator,
    on_step: Callable[[], None] = lambda: None,
    share: float = _SHARE,
) -> _Run:
    fixed, last = space.fixed, space.schedule.last
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pilot[fixed])))
    variances = variances.clip(np.finfo(float).eps, 1)[:, None]
    pull = share * axes.T @ pilot[fixed].mean(axis=1, keepdims=True) / variances
    bend = share * (1 / variances - 1)

    def untilt(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = axes.T @ particles[fixed]
        return np.sum(along * (bend * along / 2 - pull), axis=0), along[:0]

    normal = generator.standard_normal((fixed.stop, count))
    with _explained(space):
        start = space.start(axes @ (pull / (1 + bend) + normal / np.sqrt(1 + bend)))
        filtered = particle_filter(space, start, last, generator, paths, on_step)
        try:
            evidence, end = Evidence(untilt, np.arange(fixed.stop)), filtered.particles
            end, parts = condition(space, end, space.coordinates(end), evidence, generator, last)
        except Collapse:
            parts = _MOST_UNTILTING + 1
        if parts > _MOST_UNTILTING:  # the pilot was wrong, so start from the prior
            return _tilted(space, pilot, count, paths, generator, on_step, share=0)
        smoothed = smooth(filtered, end[:, :paths])
    smoothed[:, fixed] = end[fixed, :paths]
    return end, smoothed, filtered.parts, filtered.surprises


@contextmanager
def _explained(space: EpidemicSpace) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Collapse as fault:
        raise InputError(space.schedule.impossible(fault.step)) from None
