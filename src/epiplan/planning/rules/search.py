"""The search for a policy's numbers: begin, improve on ever larger samples, and match.

Matching compares the search's own estimate of each limit with a reference, which is a large sample
with true noise, exact peaks and short steps, and then moves the policy until the reference is at
the risk aimed at. That aim lies under the risk allowed (see `formulation/reference.py`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine import System
from epiplan.engine.codegen.builder import LANES
from epiplan.model import Model
from epiplan.model.horizon import with_only
from epiplan.outcomes.findings import Progress
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.reference import aimed_risk
from epiplan.planning.rules.optimisers import Descent, Task, descend, evolve
from epiplan.planning.rules.sample_average import SampleAverage, limit_sizes
from epiplan.planning.rules.unknowns import SignalRange, Unknowns
from epiplan.planning.search.nonnegative import with_implied_limits
from epiplan.policies.controller import Controller, Run
from epiplan.policies.rule import Series
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound, reformulate
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty import Rule
from epiplan.uncertainty.sobol_sequence import sobol_points
from epiplan.verification.assessment import assess


@dataclass(frozen=True)
class Stage:
    in_tail: int  # epidemics in the rarest tail, which sets the size of the sample
    iterations: int
    thinned: bool = False  # of the epidemics far from any tail, only some are simulated
    remembers: bool = False  # the curvature that the stage before found
    reach: float = 0.0  # of an evolution's first step


_SMOOTH_STAGES = (Stage(25, 20), Stage(25, 40), Stage(800, 20, thinned=True, remembers=True))
_ROUGH_STAGES = (Stage(25, 20, reach=0.2), Stage(400, 20, thinned=True, reach=0.04))
_USUAL_SIZE = 6  # the numbers that those generations suit; they grow with the count
_USUAL_TAIL = 0.05  # sets the samples of a problem that has none
_MOST_SAMPLES, _FEWEST_IN_TAIL = 2**17, 25
# A model whose rates take more operations than this gets fewer samples, down to a least share of
# them. Random events take about so many times the work of the same rates.
_USUAL_OPERATIONS, _LEAST_EFFORT, _EVENT_WORK = 100, 1 / 8, 20
# Noise is not spread evenly as Sobol points are, so the reference counts as this share of them.
_REFERENCE_IN_TAIL, _MOST_REFERENCE, _EVEN_SHARE = 3000, 2**20, 0.25
# In multiples of a tail's probability: the epidemics that are all kept, and the least share of the
# rest that is.
_UNTHINNED, _SPARSEST = 3.0, 2.5
_CONSTANT_LEVELS = 9  # tried at first, from each control's min to its max
_SCREENED, _STARTS = 128, 2  # for bounded numbers: the points tried, and those improved
# Thresholds are sought from this share of the largest report that matters, to this multiple of it.
_LOWEST, _HIGHEST = 1e-3, 2.0
_FIRST_PRICE, _LAST_PRICE = 10.0, 1e3
# As shares of a bound: a limit this near binds, and one broken by this much was not met.
_BINDING, _UNMET = 0.02, 0.005
_MOST_MATCHES, _LONGEST_CORRECTION = 6, 0.3
_DIFFERENCE = 0.03  # the step for the slopes of a rule that has no gradient


@dataclass(frozen=True, eq=False)
class Candidate:
    task: Task
    point: np.ndarray
    iterations: int = 0
    inverse_hessian: np.ndarray | None = None
    matches: int = 0
    feasible: bool = True

    @property
    def model(self) -> Model:
        """As the search states it, with this candidate's policy."""
        unknowns = self.task.unknowns
        policy = unknowns.policy.with_numbers(unknowns.written(self.point))
        return replace(self.task.average.model, policy=policy)


class PolicySearch:
    def __init__(self, unknowns: Unknowns, stop: Stop, progress: Progress) -> None:
        self.unknowns, self.stop, self.progress = unknowns, stop, progress
        self.accuracy = Accuracy(unknowns.model, unknowns.problem.solver)
        self._state(unknowns.model)

    def _state(self, stated: Model) -> None:
        """Set the problem as the search takes it, the reference sample, and the risks aimed at."""
        model = _restated(stated, self.unknowns.policy)
        tails = [min(s.level, 1 - s.level) for s in model.statistics if s.level]
        self._least_allowance = self.accuracy.tolerance / 4
        self._tail = min([*tails, _USUAL_TAIL])
        work = System.of(model, [s.argument for s in model.statistics]).operations
        work *= _EVENT_WORK if model.chance else 1
        self._effort = max(min(_USUAL_OPERATIONS / work, 1) ** 0.5, _LEAST_EFFORT)
        count = self._count(_REFERENCE_IN_TAIL, _MOST_REFERENCE)
        self._reference = model.inputs.quasi_random(count, self.accuracy.seed)
        worth = max(int(count * _EVEN_SHARE), 1)
        aims = {
            s: aimed_risk(s.risk, self.accuracy.samples, worth) / s.risk
            for s in model.statistics
            if isinstance(s, ChanceBound)
        }
        self._model = _with_risks(model, {s.name: factor for s, factor in aims.items()})

    def solve(self) -> Candidate:
        """A rule that draws on an empty compartment is sought again, with a limit against that."""
        candidate = self._searched()
        model = replace(self.unknowns.model, policy=candidate.model.policy)
        if model.chance or self.stop.reached:
            return candidate
        if (limited := with_implied_limits(model, resting_plan(model))) is model:
            return candidate
        self._state(limited)
        return self._searched()

    def _searched(self) -> Candidate:
        first, *later = _SMOOTH_STAGES if self.unknowns.is_smooth else _ROUGH_STAGES
        self.progress("Looking for a first rule")
        starts = self._starts(self._count(first.in_tail, _MOST_SAMPLES))
        tried = [self._improved(start, first) for start in starts]
        merits = starts[0].task.merits(starts[0].task.values(np.array([x.point for x in tried])))
        candidate = tried[int(merits.argmin())]
        for stage in later:
            if self.stop.reached:
                break
            self.progress(f"Improving the rule, iteration {candidate.iterations}")
            candidate = self._improved(self._resampled(candidate, stage), stage)
        self.progress("Measuring the rule's risk")
        return self.matched(candidate)

    def safer(self, candidate: Candidate, factors: dict[str, float]) -> Candidate:
        """Aiming at these multiples of the named chance limits' present risks."""
        self._model = _with_risks(self._model, factors)
        self._least_allowance *= 2
        return self.matched(candidate)

    def matched(self, candidate: Candidate) -> Candidate:
        """Broyden's method on the limits that bind, by the shortest steps."""
        if not self._model.constraints:
            return candidate
        point, slopes, kept = candidate.point, None, None
        excess, allowance = self._measured(candidate)
        closest, least_slack = (excess.max(), point), np.inf
        for count in range(_MOST_MATCHES + 1):
            if (excess <= allowance).all():
                if -excess.max() < least_slack:  # a step may overshoot, far inside the limits
                    kept, least_slack = point, -excess.max()
                if (excess + allowance).max() >= 0 or excess.max() < -2 * _BINDING:
                    break
            if count == _MOST_MATCHES or self.stop.reached:
                break
            if slopes is None:
                steps, slopes = self._slopes(candidate)
            binding = excess > -2 * _BINDING
            move = -np.linalg.pinv(slopes[binding], 1e-3) @ excess[binding]
            if not (length := float(np.linalg.norm(move))):
                break
            move *= min(1, _LONGEST_CORRECTION / length)
            point = point + steps @ move
            point = np.where(self.unknowns.bounded, np.clip(point, 0, 1), point)
            before = excess
            excess, allowance = self._measured(replace(candidate, point=point))
            closest = min(closest, (excess.max(), point), key=lambda pair: pair[0])
            if np.isfinite(excess - before).all():
                # A step that shows nothing may be shorter than the rounding of a threshold.
                change = np.where(excess == before, slopes @ move / 2, excess - before)
                slopes += np.outer(change - slopes @ move, move) / (move @ move)
        point = closest[1] if kept is None else kept
        feasible = kept is not None or closest[0] < _UNMET
        return replace(candidate, point=point, matches=candidate.matches + count, feasible=feasible)

    def _count(self, in_tail: int, most: int) -> int:
        if not self.unknowns.model.inputs.dimension:
            return 1
        wanted = max(in_tail * self._effort, min(in_tail, _FEWEST_IN_TAIL)) / self._tail
        return min(2 ** round(math.log2(wanted)), most)

    def _starts(self, count: int) -> list[Candidate]:
        """The best constant level also shows how large the reports and the cost are."""
        unknowns, samples = self.unknowns, self._reference[:, :count]
        policy = unknowns.policy.with_numbers(unknowns.numbers(unknowns.constant(0.5)[:, None]))
        model = replace(self._model, policy=policy)
        average = SampleAverage.of(model, samples, smooth=unknowns.is_smooth)
        shares = np.linspace(0, 1, _CONSTANT_LEVELS)
        runs = [_Constant(policy.begin(samples), share) for share in shares]
        with np.errstate(all="ignore"):
            outputs = [average.loop.run(average.mesh, samples, run).outputs for run in runs]
        raw = np.abs([average.raw(x)[0] for x in outputs])
        typical = [
            np.median(raw[:, 1:][:, average.results.limit == k].max(axis=1))
            for k in range(len(model.constraints))
        ]
        self._cost_range = float(np.ptp(raw[:, 0])) or float(raw[0, 0]) or 1.0
        sizes = np.append(self._cost_range, limit_sizes(model, np.array(typical)))
        task = Task(unknowns, replace(average, sizes=sizes), _FIRST_PRICE, self.stop)
        best = int(task.merits(np.array([task.average.point(x).values for x in outputs])).argmin())
        unknowns.scale(runs[best].ranges())

        points = unknowns.constant(shares[best])[None]
        if dimension := int(unknowns.bounded.sum()):
            points = np.repeat(points, _SCREENED, axis=0)
            points[1:, unknowns.bounded] = sobol_points(
                dimension, _SCREENED - 1, self.accuracy.seed
            ).T
            points = points[np.argsort(task.merits(task.values(points)), kind="stable")[:_STARTS]]
        return [Candidate(task, point) for point in points]

    def _improved(self, candidate: Candidate, stage: Stage) -> Candidate:
        """The price of an excess rises until the limits are met, or plainly cannot be."""
        task, known = candidate.task, candidate.inverse_hessian if stage.remembers else None
        found = Descent(candidate.point, candidate.iterations, known)
        while True:
            if self.unknowns.is_smooth:
                found = descend(task, found, stage.iterations)
                values = task.smooth(found.point)[2].values
            else:
                generations = round(
                    stage.iterations * np.clip(found.point.size / _USUAL_SIZE, 0.5, 3)
                )
                found = evolve(task, found, generations, stage.reach, self.accuracy.seed)
                values = task.values(found.point[None])[0]
            # A descent that is not finished may still be outside the limits.
            is_met = (
                not found.is_priced_out
                if self.unknowns.is_smooth
                else values[1:].max(initial=0) < _UNMET
            )
            if is_met or task.price >= _LAST_PRICE or self.stop.reached:
                break
            task = replace(task, price=10 * task.price)
        return Candidate(task, found.point, found.iterations, found.inverse_hessian)

    def _resampled(self, candidate: Candidate, stage: Stage) -> Candidate:
        """On a larger sample, with steps, sizes and offsets that suit the rule so far."""
        old, smooth = candidate.task.average, self.unknowns.is_smooth
        samples = self._reference[:, : self._count(stage.in_tail, _MOST_SAMPLES)]
        average = SampleAverage.of(candidate.model, samples, smooth=smooth)
        numbers = self.unknowns.numbers(candidate.point[:, None])
        outputs = average.run(numbers)[1].outputs
        cost = abs(float(average.raw(outputs)[0][0]))
        size = float(np.clip(cost, 0.01 * self._cost_range, self._cost_range))
        average = replace(average, sizes=np.append(size, old.sizes[1:]))
        if stage.thinned:
            average = _thinned(average, outputs, self._tail)
            task = replace(candidate.task, average=average)
            own = (
                task.smooth(candidate.point)[2].values
                if smooth
                else task.values(candidate.point[None])[0]
            )
            offsets = self._measured(candidate, samples)[0] - own[1:] if own[1:].size else own[1:]
            # An estimate that is far from its bound says little of the error near it.
            average = replace(average, offsets=np.clip(np.nan_to_num(offsets), -0.1, 0.1))
        return replace(candidate, task=replace(candidate.task, average=average))

    def _measured(
        self, candidate: Candidate, samples: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each limit's g on the reference, and how near to 0 it is worth bringing it."""
        samples = self._reference if samples is None else samples
        model = with_only(
            replace(self._model, policy=candidate.model.policy), self._model.constraints
        )
        rule = Rule(samples, np.full(samples.shape[1], 1 / samples.shape[1]), "the reference")
        tracks = assess(model, resting_plan(model), rule, samples).tracks
        chances = {s.name for s in model.statistics if isinstance(s, ChanceBound)}
        sizes, worst = candidate.task.average.sizes[1:], [x.excess.argmax() for x in tracks]
        excess = np.array([x.excess[k] for x, k in zip(tracks, worst, strict=True)]) / sizes
        noise = np.array([x.noise[k] for x, k in zip(tracks, worst, strict=True)]) / sizes
        allowance = np.maximum(noise / 2, self._least_allowance)
        # A chance limit's margin for the reference's noise is in the risk aimed at. But a rule may
        # hold many epidemics right on the bound, and then it must stay just inside, unless they
        # are whole people and so exactly on it.
        is_chance = [track.limit.name in chances for track in tracks]
        margin = np.where(is_chance, (2 * allowance - noise) * (excess != 0), noise)
        return np.arcsinh(excess + margin), allowance

    def _slopes(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """Steps in x, as columns, and the slope of each limit along them."""
        task, point = candidate.task, candidate.point
        if self.unknowns.is_smooth:
            steps = task.whitening(point)
            slopes = task.average.jacobian(*task.smooth(point))[1:] @ self.unknowns.basis @ steps
            return steps, np.nan_to_num(slopes)
        steps = task.steps(point)
        points = point + _DIFFERENCE * np.vstack([steps.T, -steps.T])
        points = np.where(self.unknowns.bounded, np.clip(points, 0, 1), points)
        above, below = np.split(task.values(points)[:, 1:], 2)
        return steps, np.nan_to_num((above - below).T / (2 * _DIFFERENCE))


@dataclass(frozen=True, eq=False)
class _Constant:
    """Each control at one share of its range, while the reports are made as usual."""

    run: Run
    share: float

    def at(self, stop: int, readings: np.ndarray) -> np.ndarray:
        levels, policy = self.run.at(stop, readings), self.run.policy
        for row, x, period in zip(
            levels, policy.controls, policy.timetable[stop].periods, strict=True
        ):
            if period is not None:
                row[:] = x.control.low + self.share * (x.control.high - x.control.low)
        return levels

    def ranges(self) -> list[SignalRange]:
        found = []
        reports = self.run.history.series[Series.REPORTS]
        for signal, values in zip(self.run.policy.signals, reports, strict=True):
            largest = float(np.nanquantile(np.abs(values).max(axis=0), 0.98)) if values else 0.0
            high = _HIGHEST * (largest if 0 < largest < np.inf else 1.0)
            low = max(_LOWEST * high, 0.5) if signal.is_count else _LOWEST * high
            found.append(SignalRange(low, max(high, 10 * low)))
        return found


def _restated(model: Model, policy: Controller) -> Model:
    """With quantiles for chance limits, inequalities alone, and only the times that matter."""
    chances = tuple(replace(limit, method="auto") for limit in model.chance_constraints)
    model = reformulate(replace(model, chance_constraints=chances, summary_outputs={}))
    limits = [x for x in model.constraints if x.relation != "=="]
    for limit in (x for x in model.constraints if x.relation == "=="):
        limits += [replace(limit, relation="<="), replace(limit, relation=">=")]
    grid, instant = model.grid, policy.instant
    needed = np.full(grid.size, bool(model.aggregates))
    needed[[0, model.end_index, -1]] = True
    needed[np.searchsorted(grid, np.concatenate([x.times for x in policy.controls]) - instant)] = (
        True
    )
    for first, last in (limit.during for limit in limits):
        needed |= (grid >= first - instant) & (grid <= last + instant)
    return replace(model, grid=grid[needed], constraints=tuple(limits))


def _with_risks(model: Model, factors: dict[str, float]) -> Model:
    statistics = tuple(
        replace(s, level=1 - (1 - s.level) * factors.get(s.name, 1))
        if isinstance(s, ChanceBound) and s.level
        else s
        for s in model.statistics
    )
    return replace(model, statistics=statistics)


def _thinned(average: SampleAverage, outputs: np.ndarray, rarest: float) -> SampleAverage:
    """An epidemic is kept with a chance that falls with the square of its distance in rank from
    any tail, and weighs the inverse of that. Those kept are the first, which are spread evenly."""
    count = average.weights.size
    chances = np.full(count, _SPARSEST * rarest)
    for index, statistic in enumerate(average.model.statistics):
        y = outputs[average.rows[index], index]
        if statistic.level and y.size:
            worst = np.nan_to_num((y if statistic.level >= 0.5 else -y).max(axis=0), nan=np.inf)
            ranks = (np.argsort(np.argsort(-worst)) + 0.5) / count
            tail = min(statistic.level, 1 - statistic.level)
            chances = np.maximum(chances, np.minimum((_UNTHINNED * tail / ranks) ** 2, 1))
        elif statistic.kind == "probability":
            chances = np.maximum(chances, 0.5)
    kept = np.flatnonzero(np.arange(count) < chances * count)
    kept = kept[: kept.size - kept.size % LANES or None]
    weights = 1 / chances[kept]
    return replace(average, samples=average.samples[:, kept], weights=weights / weights.sum())
