"""The filter's passes through the data, until independent filters agree.

A filter's moves are exact for a normal cloud, and the wide cloud of a prior is far from normal. So
a pilot filter (see `replay.py`) first finds the fixed unknowns' posterior, roughly Normal(m, C) in
their scores. Later filters start from the prior times a share s of that likelihood,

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
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from epiplan.engine import in_parallel, thread_count
from epiplan.errors import Cancelled, InputError
from epiplan.inference.record.pooling import NormalLikelihood, slopes_on
from epiplan.inference.sampling.diagnostics import features
from epiplan.inference.sampling.metropolis import Stopped
from epiplan.inference.tracking.filter import (
    Collapse,
    Evidence,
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
class Effort:
    """How long the filters may run, and what they must agree on."""

    progress: Progress
    deadline: float  # by `time.perf_counter`
    # The next reports settle far sooner than every unknown and state does.
    judged: Literal["unknowns", "reports"] = "unknowns"
    is_quick: bool = False  # the pilot and one more filter are tried first
    paths: int = _PATHS[1]  # the most that each filter smooths


@dataclass(frozen=True, eq=False)
class FilterResult:
    """What the filters found together."""

    last: np.ndarray  # the particles at the last observation, in random order
    paths: np.ndarray  # shaped (times up to it, rows, paths)
    unknowns: Agreement  # by row, without the sums
    agreement: Agreement  # that which had to be reached: the same, or else by report to come
    parts: np.ndarray  # as in `Filtered`, averaged over the filters
    surprises: np.ndarray
    filters: int
    particles: int  # in each filter, with those that joined it
    evaluations: int
    stopped: Stopped


def follow(
    space: EpidemicSpace,
    pilot: np.ndarray,
    generator: np.random.Generator,
    effort: Effort,
    others: NormalLikelihood | None = None,
) -> FilterResult:
    """Run filters with as many particles as the pilot's or more, until they agree or reach a limit.

    `others` is what the other regions' data say of the unknowns that they share with this one.
    """
    count = first = evaluations = pilot.shape[1]
    held = _HELD_VALUES // ((space.last + 1) * space.rows)
    paths = min(count, max(min(held, effort.paths), _PATHS[0]))
    if effort.is_quick:
        runs = [_tilted(space, pilot, others, count, paths, generator)]
        twin = with_shared(space, pilot, runs[0][0][space.shared]) if others else pilot
        chains = np.stack([twin, runs[0][0]], axis=1)
        found = _judged(space, chains, runs, effort, generator)
        if found.agreement.rhat.max() < _GOOD_RHAT:
            return found
    chains = np.empty((space.rows, FILTERS, 0))
    while True:
        run = partial(_tilted, space, pilot, others, count, paths)
        runs = _side_by_side(run, space.last + 1, count, generator, effort.progress)
        chains = np.concatenate([chains, np.stack([x[0] for x in runs], axis=1)], axis=2)
        evaluations, count = evaluations + FILTERS * count, chains.shape[2]
        found = replace(_judged(space, chains, runs, effort, generator), evaluations=evaluations)
        affordable = _MOST_WORK / (found.parts.clip(1).sum() * space.rows) - evaluations
        # A plan's margin rests on every unknown, so a poor first round is not the last.
        is_thin = found.unknowns.effective < _ENOUGH_DRAWS / 2 and count == first
        if found.agreement.shortfall < 1 and (effort.is_quick or not is_thin):
            return found
        if time.perf_counter() > effort.deadline:
            return replace(found, stopped=Stopped.TIME_LIMIT)
        if affordable < FILTERS * count:
            return replace(found, stopped=Stopped.BUDGET)
        wanted = count * (np.clip(found.agreement.shortfall, *_GROWTH) - 1)
        count = 100 * math.ceil(min(wanted, affordable / FILTERS) / 100)
        pilot = pilot if others else found.last


def with_shared(space: EpidemicSpace, particles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the particles with other scores of the shared unknowns. The rest follow them."""
    coordinates = space.coordinates(particles)
    points, own = coordinates.forward(particles), particles[space.shared]
    return coordinates.inverse(points + slopes_on(own, points) @ (scores - own))


def _judged(
    space: EpidemicSpace,
    chains: np.ndarray,
    runs: list[_Run],
    effort: Effort,
    generator: np.random.Generator,
) -> FilterResult:
    """Pool particles shaped (rows, filters, particles), and the paths of the last `runs`."""
    _, filters, count = chains.shape
    pooled = chains.reshape(space.rows, -1)
    _, smoothed, parts, surprises = zip(*runs, strict=True)
    agreement = unknowns = Agreement.of(chains[: space.sums.start], space.sizes)
    if effort.judged == "reports":
        posterior = space.posterior
        extended = [x.extended(posterior.last_time + space.ahead) for x in posterior.series]
        expected = np.vstack(space.expected(space.onward(pooled, generator), extended))
        agreement = Agreement.of(np.nan_to_num(expected).reshape(-1, filters, count))
    paths = np.concatenate(smoothed, axis=2)
    return FilterResult(
        last=generator.permutation(pooled, axis=1),
        paths=paths[..., generator.permutation(paths.shape[2])],
        unknowns=unknowns,
        agreement=agreement,
        parts=np.mean(parts, axis=0),
        surprises=np.mean(surprises, axis=0),
        filters=filters,
        particles=count,
        evaluations=filters * count,
        stopped=Stopped.CONVERGED,
    )


def _side_by_side(
    one: Callable[..., _Run],
    steps: int,
    count: int,
    generator: np.random.Generator,
    progress: Progress,
) -> list[_Run]:
    """Run the filters in threads. Each has its own random stream, so threads change nothing."""
    streams, runs = generator.spawn(FILTERS), dict[int, _Run]()
    taken, abandoned = itertools.count(), threading.Event()

    def run(thread: int, index: int) -> None:
        def on_step(step: int, particles: np.ndarray) -> None:
            if abandoned.is_set():
                raise KeyboardInterrupt
            share = min(next(taken) / (FILTERS * steps), 1)
            if thread == 0:
                progress(f"Following the data with {FILTERS} filters of {count:,}: {share:.0%}")

        try:
            runs[index] = one(streams[index], on_step)
        except (KeyboardInterrupt, Cancelled):
            abandoned.set()
            raise

    in_parallel(lambda thread: thread, run, FILTERS, thread_count())
    return [runs[index] for index in range(FILTERS)]


def _tilted(
    space: EpidemicSpace,
    pilot: np.ndarray,
    others: NormalLikelihood | None,
    count: int,
    paths: int,
    generator: np.random.Generator,
    on_step: Callable[[int, np.ndarray], None] = lambda step, particles: None,
    share: float = _SHARE,
) -> _Run:
    fixed, last = space.fixed, space.last
    own = NormalLikelihood.product([NormalLikelihood.of(pilot[fixed])], fixed.stop)
    bend, pull = share * own.precision, share * own.pull
    start = NormalLikelihood(bend.copy(), pull.copy())
    if others:
        start.precision[np.ix_(space.shared, space.shared)] += others.precision
        start.pull[space.shared] += others.pull

    def untilt(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = particles[fixed]
        return np.sum(x * (bend @ x / 2 - pull[:, None]), axis=0), x[:0]

    with _explained(space):
        particles = space.start(start.draws(generator.standard_normal((fixed.stop, count))))
        filtered = particle_filter(space, particles, range(last + 1), generator, paths, on_step)
        try:
            evidence, end = Evidence(untilt, np.arange(fixed.stop)), filtered.particles
            end, parts = condition(space, end, space.coordinates(end), evidence, generator, last)
        except Collapse:
            parts = _MOST_UNTILTING + 1
        if parts > _MOST_UNTILTING:  # the pilot was wrong, so start from the prior
            return _tilted(space, pilot, others, count, paths, generator, on_step, share=0)
        smoothed = smooth(filtered, end[:, :paths])
    smoothed[:, fixed] = end[fixed, :paths]
    return end, smoothed, filtered.parts, filtered.surprises


@contextmanager
def _explained(space: EpidemicSpace) -> Iterator[None]:
    """Turn a filter's collapse into an error that names the row."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Collapse as fault:
        raise InputError(space.impossible(fault.step)) from None
