"""Regions that do not mix, each followed by a filter of its own, and joined into one fit.

First each region replays its past alone. That gives the track record, and what the region's data
say of the unknowns that all share (see `record/pooling.py`). Then each is followed again from a
prior that holds the other regions' data, and its draws are lined up with theirs. A region that
cannot be fitted borrows the others' draws, at its own size.
"""

from __future__ import annotations

import re
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import PredictiveCheck
from epiplan.inference.record.learning import Learnt, Lessons
from epiplan.inference.record.pooling import NormalLikelihood
from epiplan.inference.record.track_record import Issued, record_origins, span_of
from epiplan.inference.tracking.follow import Effort, follow, with_shared
from epiplan.inference.tracking.paths import FilteredFit, Paths
from epiplan.inference.tracking.replay import Replayed, replay
from epiplan.inference.tracking.schedule import stops_of
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.tracked import TrackedFit, reach_for_record
from epiplan.inference.tracking.transition import Readout
from epiplan.outcomes.findings import Findings, Table, silent, stacked
from epiplan.outcomes.fits import Sampling, Tracking
from epiplan.outcomes.forecasts import Region
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Problem

_PATHS = 200  # of each region, which leave five beyond each end of a 95% band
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


@dataclass(frozen=True, eq=False)
class _RegionFit:
    """What one region's fit found, in a form that can leave its process."""

    paths: Paths
    estimates: Findings
    comparison: PredictiveCheck
    sampling: Sampling
    doubts: tuple[str, ...]
    reports: dict[str, np.ndarray]
    integrator: str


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
    common = generator.standard_normal(_PATHS + draws)
    at_once = min(workers.capacity if workers else 1, _MOST_TASKS, count)
    seconds = (effort.deadline - time.perf_counter()) * at_once / count
    jobs = {
        label: (_Job(x.particles, others, learnt, shared, common, seconds),)
        for label, x in pilots.items()
        for others in [NormalLikelihood.product([y for k, y in own.items() if k != label], size)]
    }
    effort.progress(f"Following the data in {count} regions")
    ahead, parts = reach_for_record(posterior, ahead), dict[str, _RegionFit]()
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


def _followed(space: EpidemicSpace, generator: np.random.Generator, job: _Job) -> _RegionFit:
    effort = Effort(
        silent, time.perf_counter() + job.seconds, "reports", is_quick=True, paths=_PATHS
    )
    found = follow(space, job.pilot, generator, effort, job.others)
    last = with_shared(space, found.last[:, : job.shared.shape[1]], job.shared)
    paths = found.paths.take(range(_PATHS), axis=2, mode="wrap")
    paths[-1] = with_shared(space, paths[-1], job.shared[:, :_PATHS])
    paths[:, space.fixed] = paths[-1, space.fixed]
    fit = TrackedFit(space, generator, replace(found, last=last, paths=paths), job.common)
    fit.learnt = job.learnt
    # Single precision halves what must be sent and held, and is far finer than any draw.
    small = {
        k: getattr(fit.paths, k).clip(-_LARGEST, _LARGEST).astype(np.float32)
        for k in ("whole", "ends", "ahead")
    }
    reports = {name: x.astype(np.float32) for name, x in fit.next_reports().items()}
    return _RegionFit(
        replace(fit.paths, **small),
        fit.estimates(),
        fit.comparison,
        fit.sampling,
        fit.doubts,
        reports,
        space.transition.integrator,
    )


class RegionalFit(FilteredFit):
    """The fits of the regions as one. Its doubts are the regions' own, and stay with them."""

    def __init__(
        self,
        posterior: Posterior,
        ahead: float,
        generator: np.random.Generator,
        parts: dict[str, _RegionFit],
        borrowed: dict[str, str],
    ) -> None:
        """`borrowed` says why each of the other regions could not be fitted."""
        super().__init__(posterior, ahead, generator)
        self.parts, self.borrowed, self._for_paths = parts, borrowed, generator.spawn(1)[0]

    @cached_property
    def paths(self) -> Paths:
        """The regions' draws, put in the whole model's rows."""
        own = [x.paths for x in self.parts.values()]
        longest = max(own, key=lambda x: len(x.ahead))
        last, count = longest.last, _PATHS + self.posterior.spec.draws

        def ahead(paths: Paths) -> np.ndarray:
            # A region with no correction goes on as it is.
            later = paths.whole[last:][: len(longest.ahead)].take(range(count), 2, mode="wrap")
            return paths.ahead if len(paths.ahead) else later

        drawn = self.model.inputs.sample(count, self._for_paths)
        whole, joined = self._joined([x.whole for x in own], drawn)
        self._add_totals(whole, joined, longest.times)
        found = {}
        for name, arrays in (("ends", [x.ends for x in own]), ("ahead", [*map(ahead, own)])):
            found[name] = self._joined(arrays, drawn)[0]
            totals = whole[last:][: len(found[name]), ~joined]
            found[name][:, ~joined] = totals.take(range(found[name].shape[2]), 2, mode="wrap")
        carried = frozenset(
            x for model in self.posterior.regions.values() for x in model.inputs.names
        )
        variance = float(np.median([x.variance for x in own]))
        return replace(
            longest,
            whole=whole,
            carried=carried,
            variance=variance,
            ends=found["ends"],
            ahead=found["ahead"],
        )

    def _joined(
        self, arrays: Sequence[np.ndarray], drawn: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts' arrays (steps, rows, draws) as one, and a mask of the rows it holds.

        The inputs that no region reads are those `drawn` from their priors.
        """
        posterior, (steps, _, count) = self.posterior, arrays[0].shape
        inputs = {name: k for k, name in enumerate(self.model.inputs.names)}
        states = {x.name: k for k, x in enumerate(self.model.states, len(inputs))}
        whole = np.zeros((steps, len(inputs) + len(states), count), np.float32)
        whole[:, : len(inputs)] = drawn[:, :count]
        joined, sizes = np.arange(whole.shape[1]) < len(inputs), posterior.sizes
        fitted = dict(zip(self.parts, arrays, strict=True))
        for label, model in posterior.regions.items():
            people = [states[x.name] for x in model.states]
            rows = [*(inputs[name] for name in model.inputs.names), *people]
            joined[rows] = True
            if label in fitted:
                whole[:, rows] = fitted[label]
                continue
            if not (donors := [k for k, x in fitted.items() if x.shape[1] == len(rows)]):
                raise InputError(f"{self.borrowed[label]} No other region is like {label}.")
            for k, donor in enumerate(donors):
                lent = slice(k, None, len(donors))
                whole[:, rows, lent] = fitted[donor][..., lent]
                whole[:, people, lent] *= sizes[label] / sizes[donor]
        return whole, joined

    def _add_totals(self, whole: np.ndarray, joined: np.ndarray, times: np.ndarray) -> None:
        """Fill in the totals that read several regions, by the midpoint rule along the paths."""
        if joined.all():
            return
        size = self.model.inputs.dimension
        rates = [
            x.rate for x, is_in in zip(self.model.states, joined[size:], strict=True) if not is_in
        ]
        read = Readout(self.model, rates)
        for step, length in enumerate(np.diff(times), 1):
            whole[step, ~joined] = whole[step - 1, ~joined]
            middle = whole[step - 1 : step + 1].mean(axis=0)
            whole[step, ~joined] += length * read(
                times[step] - length / 2, *np.split(middle, [size])
            )

    @property
    def sampling(self) -> Sampling:
        each = [x.sampling for x in self.parts.values()]
        return replace(
            max(each, key=lambda x: x.rhat),
            method="a regularised particle filter and smoother in each region",
            evaluations=sum(x.evaluations for x in each),
            ess=min(x.ess for x in each),
        )

    @cached_property
    def comparison(self) -> PredictiveCheck:
        return PredictiveCheck(
            self._merged({k: x.comparison.findings for k, x in self.parts.items()}), ()
        )

    def findings(self) -> Findings:
        findings = self._merged({k: x.estimates for k, x in self.parts.items()})
        own = {k: y for k, x in self.parts.items() if (y := x.estimates.outcome.tracking)}
        tracking = Tracking(
            parameters={},
            particles=min(x.particles for x in own.values()),
            mended=max(x.mended for x in own.values()),
            surprises=tuple(sorted({time for x in own.values() for time in x.surprises})),
        )
        findings.add(self.tracked(tracking, next(iter(self.parts.values())).integrator))
        regions = {
            label: Region(R=own[label].R, doubts=self.parts[label].doubts or None)
            if label in own
            else Region(borrowed=self.borrowed[label])
            for label in self.posterior.regions
        }
        findings.add(Outcome(regions=regions))
        doubts = {
            k: [f"The fit of {k} cannot be trusted. {x}" for x in part.doubts]
            for k, part in self.parts.items()
        }
        borrowing = {
            k: [f"{k} borrows from the other regions. {x}"] for k, x in self.borrowed.items()
        }
        findings.warnings[:0] = [*folded(borrowing), *folded(doubts)]
        return findings

    def _merged(self, each: Mapping[str, Findings]) -> Findings:
        """Return the regions' findings as one, with their tables stacked."""
        merged, tables = Findings(), dict[str, list[Table]]()
        grouping = self.posterior.series[0].spec.by[0].name
        for label, findings in each.items():
            merged.add(findings.outcome)
            for name, table in findings.tables.items():
                named = {grouping: label} if name.startswith("reproduction") else {}
                tables.setdefault(name, []).append(named | table)
        for name, parts in tables.items():
            side_by_side = {key: x for part in parts for key, x in part.items()}
            merged.tables[name] = side_by_side if name == "draws" else stacked(parts)
        merged.warnings = list(folded({label: x.warnings for label, x in each.items()}))
        return merged

    def _faults(self) -> list[str]:
        return []

    @property
    def carried_doubts(self) -> tuple[str, ...]:
        return (*self.doubts, *folded({k: x.doubts for k, x in self.parts.items()}))

    def next_reports(self) -> dict[str, np.ndarray]:
        return {
            name: x.astype(float)
            for part in self.parts.values()
            for name, x in part.reports.items()
        }


def folded(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Yield each kind of warning once, and name the other regions that have one like it."""
    kinds: dict[str, dict[str, str]] = {}
    for label, texts in warnings.items():
        for text in texts:
            words = re.findall(r"[^\W\d]+", text.replace(label, ""))
            kinds.setdefault(" ".join([*words[:6], *words[-4:]]), {}).setdefault(label, text)
    for alike in kinds.values():
        (_, first), *rest = alike.items()
        others = [label for label, text in rest if text != first]
        yield f"{first} Much the same holds in {listed(others, most=60)}." if others else first
