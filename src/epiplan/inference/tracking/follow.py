"""This module runs independent filters through the data, until they agree.

A filter's moves are exact for a normal cloud, and the wide cloud of a prior is far from normal. So
the pilot (see `replay.py`) first finds the fixed unknowns' posterior, roughly Normal(m, C) in their
scores. Later filters start from the prior times a share s of that likelihood, their *tilt*

    t(x) = exp(s (x' C^-1 m - x' (C^-1 - I) x / 2)),

and divide t out again at the end, so that the data count once. Four such filters run apart, and
their differences measure the Monte Carlo error. Until it is small, each is joined by a further
filter, at least as large, and the two count as one *chain*. Filters that resume from an earlier
forecast are judged, and joined, in just the same way.

The error is judged on four features of each row: its normal score by rank, for the location; that
of its distance from the median, for the spread; and whether it lies in either 5% tail (as Vehtari
et al., doi:10.1214/20-BA1221, do). With B the variance between the chains' means of a feature and W
the variance within a chain,

    R-hat = sqrt(1 + B / W),    effective draws = chains * W / B.
"""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from epiplan.engine import in_parallel, thread_count
from epiplan.errors import Cancelled
from epiplan.inference.sampling.diagnostics import features
from epiplan.inference.sampling.metropolis import Stopped
from epiplan.inference.tracking.clouds import NormalLikelihood, regression
from epiplan.inference.tracking.filter import Collapse, Evidence, condition, smoothed
from epiplan.inference.tracking.resuming import Filter, FilterState
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.outcomes.findings import Progress

CHAINS = 4  # the fewest that Vehtari et al. advise
_GOOD_RHAT = 1.02  # the worst feature of any row is then worth 100 draws
# The data speak of the size of a process or of a noise only through the scatter of the other rows,
# so it settles many times more slowly. This holds its mean to a sixth of a standard deviation.
_GOOD_RHAT_OF_SIZES = 1.05
_ENOUGH_DRAWS = 400  # for the tails, on average over the rows: the least that Vehtari et al. advise
_ROUNDING = 1e-9  # a row whose values differ by less than this share of their size is constant
_SHARE = 0.2  # s, with which the start is over twice as wide as the posterior
_MOST_UNTILTING = 4  # parts, each of about a standard deviation. More show that the tilt was wrong
# Earlier filters are dropped if they began this many standard deviations from where today's would.
# A wrong tilt biases them all alike, so their agreement cannot show it. A lower limit costs time.
_STALE_TILT = 1.0
_MOST_WORK = 6e9  # rows times particles times moves, which take a few minutes on two cores
_GROWTH = (2, 5)  # the least and the most by which a round multiplies a chain, since B is noisy
_PATHS = (50, 500)  # a filter smooths enough to leave from 1 to 12 beyond each end of a 95% band
_HELD_VALUES = 5_000_000  # in one filter's paths, which is 40 MB
# A cloud with fewer values spends its time in Python, so threads only wait for each other. With
# 30,000, the filters of `flu-forecast` take 14% longer on two threads than on one.
_WORTH_THREADS = 50_000


@dataclass(frozen=True, eq=False)
class Agreement:
    """This says how closely independent chains agree. Each array has a value for each row."""

    rhat: np.ndarray  # of the row's worst feature
    good: np.ndarray  # the R-hat that the row must be under
    ess: np.ndarray
    # The effective draws for a tail's chance. A risk depends on many rows, and one row's B has only
    # three degrees of freedom, so this rests on the mean of B / W over the rows.
    effective: float

    @classmethod
    def of(cls, points: np.ndarray, sizes: Sequence[int] = ()) -> Agreement:
        """Judge particles that are shaped (rows, chains, particles). Some rows are `sizes`."""
        ratios, chains = np.zeros((len(points), 4)), points.shape[1]
        varies = np.ptp(points, axis=(1, 2)) > _ROUNDING * np.abs(points).max(axis=(1, 2))
        for row in np.flatnonzero(varies):
            for k, x in enumerate(features(points[row].T)):
                x = np.ascontiguousarray(x.T)
                ratios[row, k] = x.mean(axis=1).var(ddof=1) / (x.var(axis=1).mean() + _ROUNDING)
        least = 1 / points.shape[2]  # what independent draws would give
        worst, tails = ratios.max(axis=1), ratios[varies, 2:].sum() / max(2 * varies.sum(), 1)
        good = np.where(np.isin(np.arange(len(points)), sizes), _GOOD_RHAT_OF_SIZES, _GOOD_RHAT)
        return cls(np.sqrt(1 + worst), good, chains / worst.clip(least), chains / max(tails, least))

    @property
    def shortfalls(self) -> np.ndarray:
        """Return the factor by which the particles must grow, for each row's R-hat to be good."""
        return (self.rhat**2 - 1) / (self.good**2 - 1)

    @property
    def shortfall(self) -> float:
        """Return the factor by which the particles must grow. The chains agree if it is below 1."""
        return float(max(self.shortfalls.max(), _ENOUGH_DRAWS / self.effective))


@dataclass(frozen=True, eq=False)
class Effort:
    """This says how long the filters may run, and what they must agree on."""

    progress: Progress
    deadline: float  # by `time.perf_counter`
    # The next reports settle far sooner than every unknown and state does.
    judged: Literal["unknowns", "reports"] = "unknowns"
    is_quick: bool = False  # whether one filter is enough, if it agrees with the pilot
    paths: int = CHAINS * _PATHS[1]  # that are wanted from all the filters together


@dataclass(frozen=True, eq=False)
class FilterResult:
    """This holds what the filters found together."""

    last: np.ndarray  # the particles at the last observation, in random order
    paths: np.ndarray  # shaped (steps up to it, rows, paths)
    unknowns: Agreement  # by row, without the sums
    agreement: Agreement  # that which had to be reached: the same, or else by report to come
    parts: np.ndarray  # by step, as in `FilterStep`, and averaged over the filters
    surprises: np.ndarray
    chains: int
    particles: int  # in each chain
    first: int  # the earliest step that any filter took, which is 0 unless they all resumed
    stopped: Stopped = Stopped.CONVERGED


@dataclass(frozen=True, eq=False)
class _Run:
    """A run is one filter that has caught up, with its particles once they are untilted."""

    filter: Filter
    last: np.ndarray
    first: int


def follow(
    space: EpidemicSpace,
    state: FilterState,
    generator: np.random.Generator,
    effort: Effort,
    others: NormalLikelihood | None = None,
) -> FilterResult:
    """Run the state's filters, and add to them, until the chains agree or reach a limit.

    `others` is what the other regions' data say of the unknowns that they share with this one.
    """
    pilot, seed, filters = state.pilot.particles, state.pilot.seed, state.filters
    held = min(int(np.clip(_HELD_VALUES / (space.last + 1) / space.rows, *_PATHS)), pilot.shape[1])
    wanted = NormalLikelihood.product([], space.fixed.stop)
    if others:
        wanted.precision[np.ix_(space.shared, space.shared)] = others.precision
        wanted.pull[space.shared] = others.pull

    def tilted_by(guide: np.ndarray) -> NormalLikelihood:
        own = NormalLikelihood.product([NormalLikelihood.of(guide[space.fixed])], space.fixed.stop)
        return NormalLikelihood(
            _SHARE * own.precision + wanted.precision, _SHARE * own.pull + wanted.pull
        )

    def fill(total: int, count: int, tilt: NormalLikelihood) -> None:
        """Add filters of `count` particles until there are `total`."""
        paths = min(held, effort.paths // min(total, CHAINS))
        filters.extend(
            Filter([*seed, k, 2], count, tilt, paths) for k in range(len(filters), total)
        )

    runs, tilt = list[_Run](), tilted_by(pilot)
    if filters and tilt.distance(filters[0].tilt.mean) > _STALE_TILT:
        filters.clear()
    if effort.is_quick:
        fill(1, pilot.shape[1], tilt)
        runs = [_run(space, filters[0], wanted)]
        if runs[0].filter.paths:  # it has none if an earlier forecast needed a second round
            twin = with_shared(space, pilot, runs[0].last[space.shared]) if others else pilot
            found = _judged(space, [twin, runs[0].last], runs, effort, generator)
            if found.agreement.rhat.max() < _GOOD_RHAT:
                filters[:] = [runs[0].filter]
                return found
    fill(CHAINS, pilot.shape[1], tilt)
    while True:
        runs += _side_by_side(space, filters[len(runs) :], wanted, effort.progress)
        filters[:] = [x.filter for x in runs]
        chains = [np.hstack([x.last for x in runs[k::CHAINS]]) for k in range(CHAINS)]
        found = _judged(space, chains, runs, effort, generator)
        count = found.particles
        # A plan's margin rests on every unknown, so a poor first round is not the last.
        is_thin = found.unknowns.effective < _ENOUGH_DRAWS / 2 and len(runs) == CHAINS
        if found.agreement.shortfall < 1 and (effort.is_quick or not is_thin):
            return found
        if time.perf_counter() > effort.deadline:
            return replace(found, stopped=Stopped.TIME_LIMIT)
        affordable = _MOST_WORK / (found.parts.clip(1).sum() * space.rows * CHAINS) - count
        if affordable < count:
            return replace(found, stopped=Stopped.BUDGET)
        for one in filters:  # only the latest round's paths are used
            one.paths, one.steps = 0, [replace(x, link=None) for x in one.steps]
        more = min(count * (np.clip(found.agreement.shortfall, *_GROWTH) - 1), affordable)
        tilt = tilt if others else tilted_by(found.last)
        fill(len(runs) + CHAINS, 200 * math.ceil(more / 200), tilt)


def with_shared(space: EpidemicSpace, particles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the particles with other scores of the shared unknowns. The rest follow them."""
    coordinates = space.coordinates(particles)
    points, own = coordinates.forward(particles), particles[space.shared]
    return coordinates.inverse(points + regression(points, own)[0] @ (scores - own))


def _judged(
    space: EpidemicSpace,
    chains: list[np.ndarray],
    runs: list[_Run],
    effort: Effort,
    generator: np.random.Generator,
) -> FilterResult:
    """Pool the chains' particles and the latest runs' paths, and measure how well they agree."""
    pooled, latest, shape = np.hstack(chains), runs[-CHAINS:], (-1, len(chains), chains[0].shape[1])
    agreement = unknowns = Agreement.of(pooled[: space.sums.start].reshape(shape), space.sizes)
    if effort.judged == "reports":
        posterior = space.posterior
        extended = [x.extended(posterior.last_time + space.ahead) for x in posterior.series]
        expected = np.vstack(space.expected(space.onward(pooled, generator), extended))
        agreement = Agreement.of(np.nan_to_num(expected).reshape(shape))
    # The filters' paths take turns, so that the first few stand for them all.
    count = min(x.filter.paths for x in latest)
    paths = np.empty((space.last + 1, space.rows, count * len(latest)))
    with np.errstate(all="ignore"):
        for k, run in enumerate(latest):
            paths[..., k :: len(latest)] = smoothed(space, run.filter.steps, run.last[:, :count])
    return FilterResult(
        last=pooled.take(generator.permutation(pooled.shape[1]), axis=1),
        paths=paths,
        unknowns=unknowns,
        agreement=agreement,
        parts=np.mean([[x.parts for x in run.filter.steps] for run in latest], axis=0),
        surprises=np.mean([[x.surprise for x in run.filter.steps] for run in latest], axis=0),
        chains=len(chains),
        particles=chains[0].shape[1],
        first=min(x.first for x in runs),
    )


def _side_by_side(
    space: EpidemicSpace, filters: list[Filter], wanted: NormalLikelihood, progress: Progress
) -> list[_Run]:
    """Run the filters in threads. They share nothing that changes, so threads change no result."""
    runs, taken, abandoned = dict[int, _Run](), itertools.count(), threading.Event()
    task = f"Following the data with {len(filters)} filters of {filters[-1].count:,}"

    def work(thread: int, index: int) -> None:
        def on_step() -> None:
            if abandoned.is_set():
                raise KeyboardInterrupt
            share = min(next(taken) / (len(filters) * (space.last + 1)), 1)
            if thread == 0:
                progress(f"{task}: {share:.0%}")

        try:
            runs[index] = _run(space.forked(), filters[index], wanted, on_step)
        except (KeyboardInterrupt, Cancelled):
            abandoned.set()
            raise

    is_large = filters[-1].count * space.rows > _WORTH_THREADS
    in_parallel(lambda thread: thread, work, len(filters), thread_count() if is_large else 1)
    return [runs[index] for index in range(len(filters))]


def _run(
    space: EpidemicSpace,
    one: Filter,
    wanted: NormalLikelihood,
    on_step: Callable[[], None] = lambda: None,
) -> _Run:
    """Let a filter catch up, and put the `wanted` likelihood in the place of its tilt."""

    def untilt(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = particles[space.fixed]
        return wanted.log(x) - one.tilt.log(x), x[:0]

    with space.explained():
        first, last = one.catch_up(space, 0, on_step), one.particles
        evidence = Evidence(untilt, np.arange(space.fixed.stop), _MOST_UNTILTING)
        generator = np.random.default_rng([*one.seed, space.last + 2])
        with suppress(Collapse):
            last, _ = condition(space, last, space.coordinates(last), evidence, generator, 0)
            return _Run(one, last, first)
    # The tilt was wrong, so the filter begins again without one.
    return _run(space, Filter(one.seed, one.count, wanted, one.paths), wanted, on_step)
