"""This module runs adaptive Metropolis chains on prior * likelihood.

It follows Roberts and Rosenthal, "Examples of adaptive MCMC". Pilot chains try proposals that are
shaped by a pool of points, and each proposal gets turns by its mean squared jump. The draws come
from independent chains whose proposals no longer change, so they keep the target exactly. Their
length doubles until R-hat and the effective size are good.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from epiplan.inference.sampling.diagnostics import effective_size, rhat
from epiplan.inference.sampling.proposals import DifferentialEvolution, Mixture, Proposal
from epiplan.inference.sampling.target import Particles, Target
from epiplan.outcomes.findings import Progress, silent

CHAINS = 40  # These fill five blocks of the engine's eight lanes.
GOOD_RHAT = 1.01  # Vehtari et al. advise this (see diagnostics.py).
_MOST_WORK = 6e11  # This many arithmetic operations take a minute or two.
# The rest trade time against the chance of converging, and R-hat reports a failure.
_FIRST_STEPS = 500  # The chains are first judged at this length.
_MOST_STEPS = 32_000  # They stop after six doublings.
_DIAGNOSED_STEPS = 4000  # Longer chains are thinned before R-hat is found.
_POOR_RHAT = 1.03  # Above this, the chains have seen more than the pilots did, and tune again.
_RETUNINGS = 3  # They do so at most this often.
_PILOTS_PER_UNKNOWN = 64  # There are this many pilot chains for each unknown.
_PILOTS = (256, 2048)  # Their number is kept within this range.
_EVEN_SHARE = 0.25  # This share of turns is dealt evenly, as a poor proposal may escape a tail.


class Stopped(StrEnum):
    """This says why a sampler or a filter stopped."""

    CONVERGED = "converged"
    BUDGET = "budget"
    TIME_LIMIT = "time_limit"

    @property
    def limit(self) -> str:
        """Return the limit that was reached, in words."""
        return "solver.time_limit" if self is Stopped.TIME_LIMIT else "its budget"

    @property
    def advice(self) -> str:
        """Return a sentence on what a user can do about that limit."""
        first = "Raise that limit, narrow" if self is Stopped.TIME_LIMIT else "Narrow"
        return f"{first} the priors, or estimate fewer parameters."


@dataclass(frozen=True, eq=False)
class Sample:
    """This holds posterior draws, shaped (unknowns, draws), and each unknown's diagnostics."""

    points: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray  # This is the size of `points`, not of the chains that were thinned to them.
    steps: int
    evaluations: int
    stopped: Stopped


def adaptive_metropolis(
    target: Target,
    pool: np.ndarray,
    draws: int,
    generator: np.random.Generator,
    extra: Sequence[Proposal] = (),
    tunings: int = 3,
    deadline: float = np.inf,
    progress: Progress = silent,
) -> Sample:
    """Run chains until they converge or reach a limit, and return `draws` of their points.

    `pool` roughly follows the target. `extra` proposals compete with those shaped by it.
    """

    def some(points: np.ndarray, count: int) -> np.ndarray:
        return generator.permutation(points.shape[1])[:count]

    progress("Tuning the sampler")
    pilot_count = int(np.clip(_PILOTS_PER_UNKNOWN * target.size, *_PILOTS))
    tuner = _Tuner(target, extra, pool, target.evaluate(pool[:, some(pool, pilot_count)]))
    for _ in range(tunings):
        if target.refine(tuner.pool):
            tuner.pilots = target.evaluate(tuner.pilots.points)
        tuner.tune(generator)

    chains, each = tuner.pilots.take(some(tuner.pilots.points, CHAINS)), math.ceil(draws / CHAINS)
    steps, trail, work, retunings = max(_FIRST_STEPS, each), list[np.ndarray](), 0.0, _RETUNINGS
    while True:
        progress(f"Sampling, {CHAINS} chains of {steps:,} steps")
        stopped = None
        for choice in generator.choice(len(tuner.proposals), steps - len(trail), p=tuner.shares):
            chains, _ = target.step(chains, tuner.proposals[choice], generator)
            trail.append(chains.points)
            work += CHAINS * target.work()
            if len(trail) >= each and (stopped := _limit(len(trail), work, deadline)):
                break
        visited = np.array(trail).transpose(1, 0, 2)
        kept = visited[:, np.linspace(len(trail) - 1, 0, each).astype(int)[::-1]]
        rhats = np.array([rhat(x[:: 1 + len(trail) // _DIAGNOSED_STEPS]) for x in visited])
        sizes = np.array([effective_size(x) for x in kept]).clip(max=draws)
        if rhats.max() < GOOD_RHAT and sizes.min() >= draws / 2:
            stopped = Stopped.CONVERGED
        if stopped:
            points = kept.reshape(target.size, -1)[:, -draws:]
            return Sample(points, rhats, sizes, len(trail), target.evaluations, stopped)
        if retunings and rhats.max() > _POOR_RHAT:
            # The chains begin again, tuned to a larger pool of what they saw after a warm-up.
            pool = visited[:, len(trail) // 4 :].reshape(target.size, -1)
            pool = pool[:, some(pool, 16 * pilot_count)]
            target.refine(pool)
            tuner = _Tuner(target, extra, pool, target.evaluate(pool[:, : 2 * pilot_count]))
            for _ in range(3):
                tuner.tune(generator)
            chains, trail, retunings = tuner.pilots.take(np.arange(CHAINS)), [], retunings - 1
        steps *= 2


def _limit(steps: int, work: float, deadline: float) -> Stopped | None:
    if time.perf_counter() > deadline:
        return Stopped.TIME_LIMIT
    return Stopped.BUDGET if work > _MOST_WORK or steps >= _MOST_STEPS else None


@dataclass(eq=False)
class _Tuner:
    """A tuner shapes `proposals` by its pool, and finds their `shares` of the turns by trial."""

    target: Target
    extra: Sequence[Proposal]
    pool: np.ndarray
    pilots: Particles

    def tune(self, generator: np.random.Generator) -> None:
        """Try each proposal twice on the pilots. The points that they visit are the next pool."""
        target, pool, self.proposals = self.target, self.pool, list(self.extra)
        for transform in target.transforms:
            whole, pieces = Mixture.fitted(transform, pool, 1), Mixture.fitted(transform, pool)
            walk = DifferentialEvolution(transform, transform.forward(pool), 1)
            self.proposals += [walk, whole, pieces]
        free, count = target.transforms[-1].forward, len(self.proposals)
        jumps, visited = np.full((count, target.size), np.finfo(float).tiny), []
        for k in [*range(count), *range(count)]:
            before = free(self.pilots.points)
            self.pilots, _ = target.step(self.pilots, self.proposals[k], generator)
            jumps[k] += ((free(self.pilots.points) - before) ** 2).mean(axis=1)
            visited.append(self.pilots.points)
        # The cube favours a proposal that is the best for some unknown.
        merit = ((jumps / jumps.max(axis=0)) ** 3).mean(axis=1)
        self.shares = (1 - _EVEN_SHARE) * merit / merit.sum() + _EVEN_SHARE / count
        self.pool = np.hstack(visited[3::3])
