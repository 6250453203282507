"""This module follows each of many regions that do not mix with a filter of its own.

First each region replays its past alone. That gives the track record, and what the region's data
say of the unknowns that all share (see `record/pooling.py`). Then each is followed again from a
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
from epiplan.inference.record.pooling import NormalLikelihood
from epiplan.inference.record.track_record import Issued, record_origins, span_of
from epiplan.inference.regional_fit import PATHS, RegionalFit, RegionPart
from epiplan.inference.tracking.follow import Effort, follow, with_shared
from epiplan.inference.tracking.replay import Replayed, replay
from epiplan.inference.tracking.schedule import stops_of
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.tracked import TrackedFit, reach_for_record
from epiplan.outcomes.findings import silent
from epiplan.problem import Problem

_LARGEST = 1e30  # a path that runs away stays finite in single precision
_MOST_TASKS = 16  # each builds the whole model, so there must not be one for each of many regions


class Workers(Protocol):
    """Where tasks run. The runners of `studies/` are such."""

    capacity: int

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task, and return a future."""

    def result(self, future: Any) -> Any:
        """Return what the task returned."""


@dataclass(frozen=True, eq=False)
class _Job:
    """What one region's filter is told of the others."""

    pilot: np.ndarray
    others: NormalLikelihood
    learnt: Learnt
    # The same in every region: the shared unknowns' scores, and a normal number for each path
    # ahead.
    shared: np.ndarray
    common: np.ndarray
    seconds: float  # its share of the time limit


def replay_regions(
    posterior: Posterior, origins: list[float], ahead: float, workers: Workers | None
) -> dict[str, Replayed | str]:
    """Return each region's forecasts from the origins, `ahead` or further, or why it has none."""
    span = span_of(posterior, ahead)
    jobs = dict.fromkeys(posterior.regions, (origins, span))
    reach = max(posterior.today - posterior.last_time, 0) + span
    return _in_each(posterior, reach, _replayed, jobs, workers)


def issued_by(replays: Mapping[str, Replayed | str]) -> dict[str, dict[float, Issued]]:
    """Return the forecasts of all the regions' series."""
    return {
        k: x for own in replays.values() if not isinstance(own, str) for k, x in own.issued.items()
    }


def regional_fit(
    posterior: Posterior,
    ahead: float,
    generator: np.random.Generator,
    effort: Effort,
    workers: Workers | None,
) -> RegionalFit:
    """Fit each region, with what the others say of the shared unknowns and of the track record."""
    count = len(posterior.regions)
    effort.progress(f"Replaying the past in {count} regions")
    replays = replay_regions(posterior, record_origins(posterior, [posterior.today]), 0, workers)
    lessons, faults = Lessons(posterior, issued_by(replays)), dict[str, str]()
    pilots: dict[str, Replayed] = {}
    for label, found in replays.items():
        if isinstance(found, str) or found.fault:
            faults[label] = found if isinstance(found, str) else found.fault
        else:
            pilots[label] = found

    size, draws, learnt = len(posterior.shared), posterior.spec.draws, lessons.at(posterior.today)
    own = {label: x.likelihood for label, x in pilots.items()}
    pooled = NormalLikelihood.product(list(own.values()), size)
    shared = pooled.draws(generator.standard_normal((size, 2 * draws)))
    common = generator.standard_normal(PATHS + draws)
    at_once = min(workers.capacity if workers else 1, _MOST_TASKS, count)
    seconds = (effort.deadline - time.perf_counter()) * at_once / count
    jobs = {
        label: (_Job(x.particles, others, learnt, shared, common, seconds),)
        for label, x in pilots.items()
        for others in [NormalLikelihood.product([y for k, y in own.items() if k != label], size)]
    }
    effort.progress(f"Following the data in {count} regions")
    ahead, parts = reach_for_record(posterior, ahead), dict[str, RegionPart]()
    for label, part in _in_each(posterior, ahead, _followed, jobs, workers).items():
        if isinstance(part, str):
            faults[label] = part
        else:
            parts[label] = part
    if not parts:
        raise InputError(next(iter(faults.values())))
    fit = RegionalFit(posterior, ahead, generator, parts, faults)
    fit.learnt, fit.track_record = learnt, lessons.track_record()
    return fit


def _in_each(
    posterior: Posterior,
    ahead: float,
    work: Callable[..., Any],
    jobs: Mapping[str, tuple[Any, ...]],
    workers: Workers | None,
) -> dict[str, Any]:
    """Return `work(space, generator, *job)` for each region, or the text of its input error."""
    if workers is None or workers.capacity == 1:
        return _in_some(posterior, ahead, work, jobs)
    labels, tasks = list(jobs), min(workers.capacity, _MOST_TASKS, len(jobs))
    futures = [
        workers.submit(
            _in_some, posterior.problem, ahead, work, {x: jobs[x] for x in labels[k::tasks]}
        )
        for k in range(tasks)
    ]
    found = {label: x for future in futures for label, x in workers.result(future).items()}
    return {label: found[label] for label in labels}


def _in_some(
    whole: Posterior | Problem,
    ahead: float,
    work: Callable[..., Any],
    jobs: Mapping[str, tuple[Any, ...]],
) -> dict[str, Any]:
    found = {}
    with sole_use_of_cores():
        posterior = Posterior(whole) if isinstance(whole, Problem) else whole
        times = stops_of(posterior, ahead)
        for label, job in jobs.items():
            # A region's random numbers depend neither on the other regions nor on the workers.
            # They do depend on the name of `work`, so that the two passes are independent.
            keys = [zlib.crc32(text.encode()) for text in (label, work.__name__)]
            generator = np.random.default_rng([posterior.problem.solver.seed, *keys])
            try:
                space = EpidemicSpace(posterior.region(label), ahead, times)
                found[label] = work(space, generator, *job)
            except InputError as fault:
                found[label] = str(fault)
            except (ArithmeticError, np.linalg.LinAlgError) as fault:
                found[label] = f"Its filter broke down ({fault}). Check its rows."
    return found


def _replayed(
    space: EpidemicSpace, generator: np.random.Generator, origins: list[float], span: float
) -> Replayed:
    return replay(space, origins, span, generator)


def _followed(space: EpidemicSpace, generator: np.random.Generator, job: _Job) -> RegionPart:
    effort = Effort(
        silent, time.perf_counter() + job.seconds, "reports", is_quick=True, paths=PATHS
    )
    found = follow(space, job.pilot, generator, effort, job.others)
    last = with_shared(space, found.last[:, : job.shared.shape[1]], job.shared)
    paths = found.paths.take(range(PATHS), axis=2, mode="wrap")
    paths[-1] = with_shared(space, paths[-1], job.shared[:, :PATHS])
    paths[:, space.fixed] = paths[-1, space.fixed]
    fit = TrackedFit(space, generator, replace(found, last=last, paths=paths), job.common)
    fit.learnt = job.learnt
    # Single precision halves what must be sent and held, and is far finer than any draw.
    small = {
        k: getattr(fit.paths, k).clip(-_LARGEST, _LARGEST).astype(np.float32)
        for k in ("whole", "ends", "ahead")
    }
    reports = {name: x.astype(np.float32) for name, x in fit.next_reports().items()}
    return RegionPart(
        replace(fit.paths, **small),
        fit.estimates(),
        fit.comparison,
        fit.sampling,
        fit.doubts,
        reports,
        space.transition.integrator,
    )
