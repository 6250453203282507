"""This module runs adaptive Metropolis chains on prior * likelihood (Roberts and Rosenthal,
"Examples of adaptive MCMC").

Pilot chains try proposals that are shaped by a pool of points, and each proposal gets turns by its
mean squared jump. The draws come from independent chains whose proposals no longer change, so they
keep the target exactly. Their length doubles until R-hat and the effective size are good.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from epiplan.inference.sampling.diagnostics import effective_size, rhat
from epiplan.inference.sampling.proposals import DifferentialEvolution, Mixture, Proposal
from epiplan.inference.sampling.target import Particles, Target
from epiplan.outcomes.findings import Progress, silent

CHAINS = 40  # five blocks of the engine's eight lanes
GOOD_RHAT = 1.01  # as Vehtari et al. advise (see diagnostics.py)
_RETUNINGS = 3
_POOR_RHAT = 1.03  # above it, the chains have seen more than the proposals did
_FIRST_STEPS = 500
_MOST_STEPS = 32_000  # six doublings
_MOST_WORK = 6e11  # arithmetic operations: a minute or two
_DIAGNOSED_STEPS = 4000  # longer chains are thinned for R-hat
_PILOTS_PER_UNKNOWN = 64
_PILOTS = (256, 2048)  # the fewest and the most
_EVEN_SHARE = 0.25  # of the turns: a poor proposal on average may be the only way out of a tail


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
    ess: np.ndarray  # of `points`, not of the longer chains that they were thinned from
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
    pilots = target.evaluate(pool[:, some(pool, pilot_count)])
    for _ in range(tunings):
        if target.refine(pool):
            pilots = target.evaluate(pilots.points)
        pilots, pool, proposals, shares = _tune(target, pilots, pool, extra, generator)

    chains, each = pilots.take(some(pilots.points, CHAINS)), -(-draws // CHAINS)
    steps, trail, work, retunings = max(_FIRST_STEPS, each), list[np.ndarray](), 0.0, _RETUNINGS
    while True:
        progress(f"Sampling, {CHAINS} chains of {steps:,} steps")
        stopped = None
        for choice in generator.choice(len(proposals), steps - len(trail), p=shares):
            chains, _ = target.step(chains, proposals[choice], generator)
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
            pool = visited[:, len(trail) // 4 :].reshape(target.size, -1)
            pool = pool[:, some(pool, 16 * pilot_count)]
            target.refine(pool)
            pilots = target.evaluate(pool[:, : 2 * pilot_count])
            for _ in range(3):
                pilots, pool, proposals, shares = _tune(target, pilots, pool, extra, generator)
            chains, trail, retunings = pilots.take(np.arange(CHAINS)), [], retunings - 1
        steps *= 2


def _limit(steps: int, work: float, deadline: float) -> Stopped | None:
    if time.perf_counter() > deadline:
        return Stopped.TIME_LIMIT
    return Stopped.BUDGET if work > _MOST_WORK or steps >= _MOST_STEPS else None


def _tune(
    target: Target,
    pilots: Particles,
    pool: np.ndarray,
    extra: Sequence[Proposal],
    generator: np.random.Generator,
) -> tuple[Particles, np.ndarray, list[Proposal], np.ndarray]:
    """Return the pilots moved on, a fresh pool, new proposals and their shares of the turns."""
    proposals = list(extra)
    for transform in target.transforms:
        whole, pieces = Mixture.fitted(transform, pool, 1), Mixture.fitted(transform, pool)
        walk = DifferentialEvolution(transform, transform.forward(pool), 1)
        proposals += [walk, whole, pieces]
    free = target.transforms[-1].forward
    jumps, visited = np.full((len(proposals), target.size), np.finfo(float).tiny), []
    for k, proposal in 2 * list(enumerate(proposals)):
        before = free(pilots.points)
        pilots, _ = target.step(pilots, proposal, generator)
        jumps[k] += ((free(pilots.points) - before) ** 2).mean(axis=1)
        visited.append(pilots.points)
    merit = ((jumps / jumps.max(axis=0)) ** 3).mean(axis=1)
    shares = (1 - _EVEN_SHARE) * merit / merit.sum() + _EVEN_SHARE / len(proposals)
    return pilots, np.hstack(visited[3::3]), proposals, shares
