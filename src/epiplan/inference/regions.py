"""This module follows each of many regions that do not mix with a filter of its own.

First each region replays its past alone. That gives the track record, and what the region's data
say of the unknowns that all share (see `tracking/clouds.py`). Then each is followed again from a
prior that holds the other regions' data, and its draws are lined up with theirs.
`regional_fit.py` joins them.
"""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.inference.record.learning import Learnt, Lessons
from epiplan.inference.record.track_record import record_origins, span_of
from epiplan.inference.regional_fit import PATHS, RegionalFit, RegionPart
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.follow import Effort, follow, with_shared
from epiplan.inference.tracking.replay import replay
from epiplan.inference.tracking.resuming import FilterState, issued_by
from epiplan.inference.tracking.schedule import stops_of
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.tracked import TrackedFit, reach_for_record
from epiplan.outcomes.findings import silent
from epiplan.problem import Problem

_LARGEST = 1e30  # a path that runs away stays finite in single precision
_MOST_TASKS = 16  # each builds the whole model, so there must not be one for each of many regions


class Workers(Protocol):
    """Workers run tasks, as the runners of `studies/` do."""

    capacity: int

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task, and return a future."""

    def result(self, future: Any) -> Any:
        """Return what the task returned."""


@dataclass(frozen=True, eq=False)
class _Common:
    """This is what every region's filter is told."""

    learnt: Learnt
    shared: np.ndarray  # the scores of the shared unknowns, shaped (unknowns, draws)
    normals: np.ndarray  # a number for each path ahead, by which the regions rise together
    seconds: float  # a region's share of the time limit


def replay_regions(
    posterior: Posterior, origins: list[float], ahead: float, workers: Workers | None
) -> dict[str, FilterState]:
    """Return the regions' states, which hold forecasts from the origins for `ahead` or further."""
    span = span_of(posterior, ahead)
    jobs = dict.fromkeys(posterior.regions, (origins, span))
    reach = max(posterior.today - posterior.last_time, 0) + span
    return _in_each(posterior, reach, replay, jobs, workers)[0]


def regional_fit(
    posterior: Posterior,
    ahead: float,
    generator: np.random.Generator,
    effort: Effort,
    workers: Workers | None,
    earlier: Mapping[str, FilterState],
) -> RegionalFit:
    """Fit each region, with what the others say of the shared unknowns and of the track record."""
    count, ahead = len(posterior.regions), reach_for_record(posterior, ahead)
    effort.progress(f"Replaying the past in {count} regions")
    origins, span = record_origins(posterior, [posterior.today]), span_of(posterior, 0)
    replays = {label: (origins, span, earlier.get(label)) for label in posterior.regions}
    states, faults = _in_each(posterior, ahead, replay, replays, workers)
    lessons = Lessons(posterior, issued_by(states))
    faults |= {label: x.today for label, x in states.items() if isinstance(x.today, str)}

    size, draws = len(posterior.shared), posterior.spec.draws
    own = {label: x.today for label, x in states.items() if not isinstance(x.today, str)}
    at_once = min(workers.capacity if workers else 1, _MOST_TASKS, count)
    common = _Common(
        learnt=lessons.at(posterior.today),
        shared=NormalLikelihood.product(list(own.values()), size).draws(2 * draws, generator),
        normals=generator.standard_normal(PATHS + draws),
        seconds=(effort.deadline - time.perf_counter()) * at_once / count,
    )
    jobs = {}
    for label in own:
        others = NormalLikelihood.product([x for k, x in own.items() if k != label], size)
        jobs[label] = states[label], others, common
    effort.progress(f"Following the data in {count} regions")
    parts, later_faults = _in_each(posterior, ahead, _followed, jobs, workers)
    faults |= later_faults
    if not parts:
        raise InputError(next(iter(faults.values())))
    fit = RegionalFit(posterior, ahead, generator, parts, faults)
    fit.learnt, fit.track_record = common.learnt, lessons.track_record()
    return fit


def _in_each(
    posterior: Posterior,
    ahead: float,
    work: Callable[..., Any],
    jobs: Mapping[str, tuple[Any, ...]],
    workers: Workers | None,
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return `work(space, seed, *job)` by region, and the errors of the regions where it fails."""
    if workers is None or workers.capacity == 1:
        found = _in_some(posterior, ahead, work, jobs)
    else:
        tasks = min(workers.capacity, _MOST_TASKS, len(jobs))
        shares = [dict(list(jobs.items())[k::tasks]) for k in range(tasks)]
        futures = [workers.submit(_in_some, posterior.problem, ahead, work, x) for x in shares]
        found = {label: x for future in futures for label, x in workers.result(future).items()}
    faults = {label: found[label] for label in jobs if isinstance(found[label], str)}
    return {label: found[label] for label in jobs if label not in faults}, faults


def _in_some(
    whole: Posterior | Problem,
    ahead: float,
    work: Callable[..., Any],
    jobs: Mapping[str, tuple[Any, ...]],
) -> dict[str, Any]:
    """Do one worker's share of `_in_each`. A region that fails gives the text of its error."""
    found = {}
    with sole_use_of_cores():
        posterior = Posterior(whole) if isinstance(whole, Problem) else whole
        times = stops_of(posterior, ahead)
        for label, job in jobs.items():
            # A region's random numbers depend neither on the other regions nor on the workers.
            seed = [posterior.problem.solver.seed, zlib.crc32(label.encode())]
            try:
                space = EpidemicSpace(posterior.region(label), ahead, times)
                found[label] = work(space, seed, *job)
            except InputError as fault:
                found[label] = str(fault)
            except (ArithmeticError, np.linalg.LinAlgError) as fault:
                found[label] = f"Its filter broke down ({fault}). Check its rows."
    return found


def _followed(
    space: EpidemicSpace,
    seed: list[int],
    state: FilterState,
    others: NormalLikelihood,
    common: _Common,
) -> RegionPart:
    """Follow one region given the `others`' data, and give its draws the common shared unknowns."""
    generator = np.random.default_rng([*seed, 0, 3])
    deadline = time.perf_counter() + common.seconds
    effort = Effort(silent, deadline, "reports", is_quick=True, paths=PATHS)
    found = follow(space, state, generator, effort, others)
    last = with_shared(space, found.last[:, : common.shared.shape[1]], common.shared)
    paths = found.paths.take(range(PATHS), axis=2, mode="wrap")
    paths[-1] = with_shared(space, paths[-1], common.shared[:, :PATHS])
    paths[:, space.fixed] = paths[-1, space.fixed]
    fit = TrackedFit(space, generator, replace(found, last=last, paths=paths), common.normals)
    fit.learnt = common.learnt
    # Single precision halves what must be sent and held, and is far finer than any draw.
    small = {
        k: getattr(fit.paths, k).clip(-_LARGEST, _LARGEST).astype(np.float32)
        for k in ("whole", "ends", "ahead")
    }
    return RegionPart(
        paths=replace(fit.paths, **small),
        estimates=fit.estimates(),
        comparison=fit.comparison,
        sampling=fit.sampling,
        doubts=fit.doubts,
        reports=fit.next_reports(),
        integrator=space.transition.integrator,
        state=state,
    )
