"""This searcher begins a rule, improves it on ever larger samples, and matches its risk.

The parts are in `planning/rules/`. A control that has no rule is searched with the rules, as a
baseline that reads nothing. So is a fixed plan for several scenarios, since the work of this search
grows only linearly with their number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epiplan.nlp.quasi_newton import Descent, QuasiNewton
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.planning.evaluator import Evaluator, Measurement
from epiplan.planning.matching import Match, matched
from epiplan.planning.reference import USUAL_TAIL
from epiplan.planning.rules.foresight import perfect_information
from epiplan.planning.rules.part import Earlier, SignalRange
from epiplan.planning.rules.samples import RuleSample
from epiplan.planning.rules.task import Smooth, Task, evolved
from epiplan.planning.searcher import Found, Request, Strategy, WarmStart
from epiplan.planning.space import Space
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.controller import Controller, History, controller_of
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty.sobol_sequence import sobol_points


@dataclass(frozen=True)
class _Stage:
    in_tail: int  # The sample is large enough to have so many epidemics in the rarest tail.
    iterations: int
    is_thinned: bool = False  # Such a stage also goes on with the curvature found so far.
    reach: float = 1.0  # This is an evolution's first step, or a descent's longest one.
    blur: float = 0.5  # A table's thresholds are blurred by this share; see `OpenTable.blur`.


# These and the numbers below were chosen on benchmarks/policies.py and on the tests of rules. On
# fresh problems of the policy study, one smooth stage fewer costs 1% more, and an evolution half as
# long up to 10% more.
_SMOOTH_STAGES = (_Stage(25, 20), _Stage(25, 40), _Stage(800, 20, is_thinned=True))
_TABLE_STAGES = (
    _Stage(25, 12, reach=0.5),
    _Stage(200, 40, is_thinned=True, reach=0.5, blur=0.35),
    _Stage(800, 15, is_thinned=True, reach=0.3, blur=0.25),
)
_ROUGH_STAGES = (_Stage(25, 20, reach=0.1), _Stage(400, 20, is_thinned=True, reach=0.04))
_WARM_STAGE = _Stage(25, 10)
# An evolution from an earlier rule takes a first step of this share of each range.
_WARM_REACH = 0.06
_USUAL_SIZE = 6  # Those generations suit so many open numbers, and they grow with the count.
_MOST_SAMPLES = 2**17  # No stage takes more, which bounds the time of a step for a rare risk.
_CONSTANT_LEVELS = 9  # So many constant levels are tried first, from each control's min to its max.
# So many points are screened for each bounded number, and the best `_STARTS` are improved.
_SCREENED = 64
_STARTS = 2
# Thresholds are sought up to `_HIGHEST` times the largest report under a constant level, since a
# rule lets reports rise further, and down to `_LOWEST` of that. Most of those that are tried lie
# above the `_SELDOM` quantile of the reports.
_LOWEST = 4e-4
_HIGHEST = 5.0
_SELDOM = 0.1
# The price of an excess must pass the limit's multiplier. It rises tenfold until it does, or to the
# last.
_FIRST_PRICE = 10.0
_LAST_PRICE = 1e3
# A limit within the first share of its bound binds, and one that is broken by the second was not
# met.
_BINDING = 0.04
_UNMET = 0.005
_TABLE_ROOM = 0.012  # Rounding one number of a table moves a limit by about half of this.
# A correction rests on slopes, so it takes at most this share of a unit step.
_LONGEST_CORRECTION = 0.3
_DIFFERENCE = 0.03  # A rule that has no gradient gets its slopes from steps of this length.


@dataclass(frozen=True, eq=False)
class _Progress:
    space: Space
    request: Request
    task: Task
    descent: Descent
    matches: int = 0


def accepts(space: Space) -> bool:
    """Return whether all that is open is a policy, or one plan for several scenarios."""
    is_steered = space.has_rules or (space.has_scenarios and space.has_values)
    return is_steered and not (space.decisions or space.has_levels)


def search(space: Space, request: Request, start: WarmStart | None) -> Found:
    """Return the best rule found. What is returned is built afresh from the text that it writes."""
    run, unknowns = RuleSearch(space, request), space.rules
    earlier = start.memory if start else None
    if not isinstance(earlier, _Progress) or earlier.space is not space:
        state = run.searched(start)
    elif earlier.request.nonnegative != request.nonnegative:
        state = run.searched(None)
    else:
        state = run.resumed(earlier)
    match, passes = run.matched(state)
    state = replace(
        state, descent=replace(state.descent, point=match.point), matches=state.matches + passes
    )
    solved = unknowns.solved(match.point)
    model = model_with_policy(solved)

    def explain(verified: Outcome) -> Findings:
        findings = Findings()
        # Random events cannot be known beforehand in any useful sense: they depend on the levels.
        is_known = model.inputs.dimension and not (model.chance or space.has_scenarios)
        if is_known and match.excess.max(initial=0) <= 0:
            foresight = partial(perfect_information, state.task, match.point)
            findings.describe("the comparison with perfect information", foresight)
        return findings

    numerics = Numerics(
        method="pathwise gradients" if unknowns.is_smooth else "CMA-ES",
        iterations=state.descent.iterations,
        correction_rounds=state.matches,
    )
    strategy = Strategy(solved, model, resting_plan(model))
    strategy = strategy if space.has_rules else strategy.as_plan(space)
    margins = run.evaluator.margins(match.excess)
    return Found(strategy, match.cost, margins, numerics, memory=state, explain=explain)


class RuleSearch:
    """This runs the stages of one search, which share an evaluator."""

    def __init__(self, space: Space, request: Request) -> None:
        self._space, self._request, self._unknowns = space, request, space.rules
        self.evaluator = Evaluator(space.problem, space.rules.models, request)
        self._plan = resting_plan(space.rules.model)
        smooth = _TABLE_STAGES if space.rules.tables else _SMOOTH_STAGES
        self._stages = smooth if space.rules.is_smooth else _ROUGH_STAGES

    def searched(self, start: WarmStart | None) -> _Progress:
        """Improve the best first guesses on a small sample, and then the best on larger ones."""
        request, unknowns, (first, *later) = self._request, self._unknowns, self._stages
        request.progress("Looking for a first rule")
        task, level = self.first_task(self._count(first.in_tail))
        warm = None
        if start:
            warm = unknowns.nearest(
                Earlier(start.rules, start.decisions, start.plan(unknowns.model))
            )
        points = [] if warm is not None and request.rough else self._screened(task, level)
        tried = []
        unknowns.blur(first.blur)
        if warm is not None:
            bar = task.merits(task.values(warm[None]))[0]
            points = [x for x in points if task.merits(task.values(x[None]))[0] < bar]
            stage = replace(_WARM_STAGE, reach=first.reach if unknowns.is_smooth else _WARM_REACH)
            tried.append(self._improved(task, Descent(warm, 0), stage))
        tried += [self._improved(task, Descent(point, 0), first) for point in points]
        merits = task.merits(task.values(np.array([x.descent.point for x in tried])))
        state = tried[int(merits.argmin())]
        for stage in later:
            if request.stop.reached or (request.rough and (stage.is_thinned or warm is not None)):
                break
            state = self._staged(state, stage)
        return state

    def resumed(self, earlier: _Progress) -> _Progress:
        """Go on from an earlier answer. Matching alone makes up for a small change of aim."""
        before, now = earlier.request, self._request
        changes = [x / before.risk_factors.get(name, 1) for name, x in now.risk_factors.items()]
        for scenario, sample in zip(self.evaluator.scenarios, earlier.task.samples, strict=True):
            scenario.sizes = sample.scenario.sizes
        if before.checked_times == now.checked_times and all(0.7 < x < 1.4 for x in changes):
            return replace(earlier, request=now)
        return replace(self._staged(earlier, self._stages[-1]), matches=earlier.matches)

    def matched(self, state: _Progress) -> tuple[Match, int]:
        """Move the rule onto its limits, by the shortest steps that its own sample suggests."""
        task, unknowns, slopes = state.task, self._unknowns, list[np.ndarray]()
        known: dict[bytes, Measurement] = {}

        def measure(point: np.ndarray) -> Match:
            numbers = unknowns.written(point)
            if (key := numbers.tobytes()) not in known:  # many points round to one rule
                known[key] = self.evaluator.measure(self._plan, numbers)
            match = Match.of(point, known[key], self.evaluator)
            return replace(match, room=match.room.clip(_TABLE_ROOM)) if unknowns.tables else match

        def correct(point: np.ndarray, gaps: np.ndarray) -> np.ndarray:
            binding = gaps > -_BINDING
            if not (binding.any() or gaps.size == 0 or not unknowns.size):
                binding = task.excess(point) > -_BINDING
            if not (binding.any() and unknowns.size):
                return point
            if not slopes:
                slopes.extend(self._slopes(task, point))
            move = -np.linalg.pinv(slopes[1][binding], 1e-3) @ gaps[binding]
            move /= max(np.linalg.norm(move) / _LONGEST_CORRECTION, 1)
            return task.inside(point + slopes[0] @ move)

        return matched(state.descent.point, measure, correct, self.evaluator)

    def first_task(self, count: int) -> tuple[Task, float]:
        """Return a task on so many samples, and the best constant share of the controls' range.

        The constant levels also show how large the reports and the cost are.
        """
        unknowns, shares = self._unknowns, np.linspace(0, 1, _CONSTANT_LEVELS)
        task = self._task(unknowns.constant(0.5), count, _FIRST_PRICE)
        values = [
            np.transpose([sample.point(sample.constant(share)).values for share in shares])
            for sample in task.samples
        ]
        costs = self.evaluator.weights @ [part[0] for part in values]
        size = float(np.ptp(np.abs(costs))) or abs(float(costs[0])) or 1.0
        for part in values:
            part[0] /= size
        samples = [replace(sample, cost_size=size) for sample in task.samples]
        task = replace(task, samples=samples)
        best = float(shares[task.merits(task.joined(values).T).argmin()])
        pinned = _pinned(controller_of(samples[0].loop.model), best)
        unknowns.scale(_ranges(samples[0].recorded(pinned)[1]))
        return task, best

    def _task(self, point: np.ndarray, count: int, price: float) -> Task:
        numbers, smooth = self._unknowns.numbers(point[:, None]), self._unknowns.is_smooth
        samples = [
            RuleSample.of(scenario, numbers, scenario.samples[:, :count], smooth=smooth)
            for scenario in self.evaluator.scenarios
        ]
        return Task(self._unknowns, samples, self.evaluator, price, self._request.stop)

    def _count(self, in_tail: int) -> int:
        effort = min(scenario.effort for scenario in self.evaluator.scenarios)
        wanted = max(in_tail * effort, self._stages[0].in_tail)
        count = 2 ** round(math.log2(wanted / min(self.evaluator.tail, USUAL_TAIL)))
        return int(min(count, _MOST_SAMPLES, self.evaluator.count))

    def _screened(self, task: Task, level: float) -> list[np.ndarray]:
        """Return the constant rule or, where there are bounded numbers, the best of many."""
        points = self._unknowns.constant(level)[None]
        bounded = self._unknowns.bounded & ~self._unknowns.levels  # these have no good first guess
        if not bounded.any():
            return list(points)
        count = _SCREENED * min(int(bounded.sum()), 2 if self._unknowns.is_smooth else 8)
        points = np.repeat(points, count, axis=0)
        points[1:, bounded] = sobol_points(bounded.sum(), count - 1, self._request.settings.seed).T
        # A threshold below nearly every report acts like any other there, so few are tried.
        usual = self._unknowns.usual * (np.arange(count) % 4 > 0)[:, None]
        points = np.where(bounded, usual + (1 - usual) * points, points)
        # On the diagonal all the thresholds are one, so only the first and last tiers are used.
        points[2::8, bounded] = points[2::8, bounded][:, :1]
        # Points of equal merit lie on one plateau, and only the first is worth a start.
        order = np.unique(task.merits(task.values(points)), return_index=True)[1]
        return list(points[order[: 1 if self._request.rough else _STARTS]])

    def _improved(self, task: Task, found: Descent, stage: _Stage) -> _Progress:
        """Run one stage. The price of an excess rises until the limits are met, or cannot be."""
        while found.point.size:
            if self._unknowns.is_smooth:
                method = QuasiNewton(stage.iterations, task.price, longest_step=stage.reach)
                steps = task.whitening(found.point)
                found = method.solve(Smooth(task), found, steps, lambda: self._request.stop.reached)
                is_met = not found.is_priced_out
                if self._unknowns.tables and not is_met:
                    # A table's cost is rough at a small scale. That inflates the estimate of its
                    # curvature and so the multipliers, and matching mends a small excess anyway.
                    is_met = task.excess(found.point).max(initial=0) < _BINDING
            else:
                size = np.clip(found.point.size / _USUAL_SIZE, 0.5, 3)
                generations = round(stage.iterations * size)
                found = evolved(task, found, generations, stage.reach, self._request.settings.seed)
                is_met = task.excess(found.point).max(initial=0) < _UNMET
            if is_met or task.price >= _LAST_PRICE or task.stop.reached:
                break
            task = replace(task, price=10 * task.price)
        return _Progress(self._space, self._request, task, found)

    def _staged(self, state: _Progress, stage: _Stage) -> _Progress:
        """Improve the rule on a new sample, with steps and sizes that suit it so far."""
        self._request.progress(f"Improving the rule, iteration {state.descent.iterations}")
        point, count = state.descent.point, self._count(stage.in_tail)
        self._unknowns.blur(stage.blur)
        task, old = self._task(point, count, state.task.price), state.task.samples[0].cost_size
        samples, numbers = task.samples, self._unknowns.numbers(point[:, None])
        if stage.is_thinned:
            rarest = min(self.evaluator.tail, USUAL_TAIL)
            samples = [sample.thinned(sample.run(numbers), rarest) for sample in samples]
        costs = [sample.raw(sample.run(numbers))[0][0] for sample in samples]
        size = float(np.clip(abs(self.evaluator.weights @ costs), 0.01 * old, old))
        task = replace(task, samples=[replace(sample, cost_size=size) for sample in samples])
        inverse = state.descent.inverse_hessian if stage.is_thinned else None
        inverse = None if inverse is None else inverse * size / old
        return self._improved(task, Descent(point, state.descent.iterations, inverse), stage)

    def _slopes(self, task: Task, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return steps in x, as columns, and the slope of each limit along them."""
        if self._unknowns.is_smooth:
            steps, smooth = task.whitening(point), Smooth(task)
            limits = len(self.evaluator.limits)
            smooth.values(point)
            return steps, np.nan_to_num(smooth.jacobian(point)[1 : 1 + limits] @ steps)
        steps = task.steps(point)
        points = task.inside(point + _DIFFERENCE * np.vstack([steps.T, -steps.T]))
        above, below = np.split(task.values(points)[:, 1:], 2)
        return steps, np.nan_to_num((above - below).T / (2 * _DIFFERENCE))


def _pinned(policy: Controller, share: float) -> Controller:
    """Return the policy with both bounds of each control at one share of its range."""
    controls = []
    for steered in policy.controls:
        level = steered.control.low + share * (steered.control.high - steered.control.low)
        control = replace(steered.control, low=level, high=level, max_change=None)
        controls.append(replace(steered, control=control))
    return replace(policy, controls=tuple(controls))


def _ranges(history: History) -> list[SignalRange]:
    """Return the range of each signal's reports."""
    found = []
    for index, signal in enumerate(history.script.policy.signals):
        reports = history.reports(index) if len(history.reports(index)) else np.zeros((1, 1))
        largest = float(np.nanquantile(np.abs(reports).max(axis=0), 0.98))
        high = _HIGHEST * (largest if 0 < largest < np.inf else 1.0)
        low = max(_LOWEST * high, 0.5) if signal.is_count else _LOWEST * high
        high, usual = max(high, 10 * low), np.nan_to_num(np.nanquantile(reports, _SELDOM))
        found.append(SignalRange(low, float(np.clip(usual, low, high / 10)), high, reports))
    return found
