"""This searcher finds the best schedule for controls with `levels`.

1. Pareto local search (Paquete, Chiarandini and Stützle, 2004) keeps
   the schedules that none beats in both cost and violation, and mutates those nearest the limits.
   So it approaches from both sides, and crosses the gaps that stop a descent among feasible ones.
2. If the schedules that could be cheaper are few enough, all are simulated, which proves the best.
   Where the cost is a sum over the periods, that sum cuts the others off without a simulation.
3. Under uncertainty both work on a small sample. The survivors then race, cheapest first, through
   ever larger ones, and the first to keep the limits on the reference sample wins.
4. Beside other controls or a rule, it alternates with the search for those (block coordinate
   descent), from the optimum with the levels relaxed to their range.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.model import Forcing, Model, symbols_of, with_controls
from epiplan.model.symbols import Symbols
from epiplan.outcomes.outcome import Numerics
from epiplan.planning.budget import FEASIBLE
from epiplan.planning.evaluator import Evaluator
from epiplan.planning.searcher import COST_DIGITS, Found, Request, Strategy, WarmStart, baselines
from epiplan.planning.searchers.schedules import Schedules
from epiplan.planning.space import Space
from epiplan.policies.assembly import model_with_policy
from epiplan.simulation.reformulation import ChanceBound


@dataclass(frozen=True)
class LevelOptions:
    """These options say how much the search for levels may do.

    They trade time for the chance of finding or proving the best schedule.
    tests/planning/test_decisions.py holds them to optima that were found by trying every schedule.
    """

    # The local search, the proof and the race each get so many operations, which take about 4 s.
    work: float = 4e10
    overhead: float = 2e6  # Python adds about 0.2 ms to each simulation.
    rough_share: float = 1 / 16  # A search that is one of many gets this share of the work.
    outright: int = 512  # So few schedules are all simulated at once.
    patience: int = 40  # A descent ends after so many idle mutations for each period.
    restarts: int = 8  # The search ends after so many descents in a row gain nothing.
    parents: int = 3  # So many schedules are kept on either side of the limits.
    in_tail: int = 6  # The first screen has so many samples in the rarest tail.
    fewest_samples: int = 64
    slack: float = 2e-3  # A screen's time steps and cubature may be wrong by this share of a bound.
    finalists: int = 40  # At most so many doubtful schedules are measured on the reference.
    noisy_samples: int = 512  # A screen whose means come from samples has at least so many.
    alternations: int = 4  # The levels and the rest take so many turns, or half with a rule.
    few: int = 16  # So few schedules are each tried with the other controls.


OPTIONS = LevelOptions()
_SUMMED = 1e-8  # Rounding may put a sum of the periods' costs this share away from the cost itself.


class _Score(NamedTuple):
    """This is what a schedule does on the first screen."""

    cost: float
    excess: float  # This is the largest of any limit.
    violation: float  # This sums the excesses over the times, so it tells broken schedules apart.


@dataclass(frozen=True, eq=False)
class _BestSchedule:
    space: Space
    plan: np.ndarray  # This holds the best schedule.
    simulated: int


@dataclass(frozen=True)
class Levels:
    """This searcher chooses the schedules, and leaves other controls and rules to `inner`."""

    inner: Callable[[Space, Request, WarmStart | None], Found]

    def accepts(self, space: Space) -> bool:
        """Return whether some control without a rule has levels to choose."""
        return space.has_levels and not space.decisions

    def search(self, space: Space, request: Request, start: WarmStart | None) -> Found:
        """Return the best schedule found. A start's schedule is among the first that are tried."""
        request.progress("Searching the schedules")
        if space.has_values or space.has_rules:
            found = self._alternated(space, request, start)
        else:
            plan = start.plan(space.model) if start else None
            first = space.variables.base if plan is None else plan
            found = LevelSearch(space, space.models, request, first).best()
        numerics = Numerics(method="global search", iterations=found.simulated)
        return replace(found, numerics=numerics)

    def _alternated(self, space: Space, request: Request, start: WarmStart | None) -> Found:
        memory = start.memory if start else None
        if start and isinstance(memory, _BestSchedule) and memory.space is space:
            again = self._given(space, request, memory.plan, replace(start, memory=None))
            if again.is_feasible:
                return replace(again, simulated=memory.simulated, memory=memory)
        best = self.inner(_relaxed(space), request.aside, start and replace(start, memory=None))
        tried, simulated = dict[bytes, Found](), 0
        for _ in range(OPTIONS.alternations // (2 if space.has_rules else 1)):
            held, models = best.strategy, space.models
            if space.has_rules:  # the rules stay in force, and the plan gives the levels
                ruled = held.problem.set({f"policy.{k}": None for k in space.scheduled})
                models = tuple(model_with_policy(x.problem) for x in ruled.planned_for)
            plan = WarmStart(held.table).plan(space.model)
            assert plan is not None
            search = LevelSearch(space, models, request.aside if space.has_rules else request, plan)
            every = None if space.has_rules else search.schedules.enumerated(OPTIONS.few)
            if every is None:
                search.explore()
                keys = search.front(list(search.seen))
            else:
                keys = [schedule.tobytes() for schedule in every]
            for key in [search.first.tobytes(), *keys]:
                if key not in tried and not (tried and request.stop.reached):
                    near = replace(best.start, memory=None) if space.has_rules else None
                    tried[key] = self._given(space, request.aside, search.plan(key), near)
            simulated += len(search.seen) or len(keys)
            before, best = best, min(tried.values(), key=Found.rank)
            if best is before or every is not None:
                break
        finalists = [] if request.rough else sorted(tried.values(), key=Found.rank)
        for trial in finalists[: OPTIONS.parents]:
            best = self._given(
                space, request, trial.strategy.plan, replace(trial.start, memory=None)
            )
            if best.is_feasible or not trial.is_feasible or request.stop.reached:
                break
        return replace(
            best, simulated=simulated, memory=_BestSchedule(space, best.strategy.plan, simulated)
        )

    def _given(
        self, space: Space, request: Request, plan: np.ndarray, start: WarmStart | None
    ) -> Found:
        """Return the best for all else, while the controls with levels follow this plan."""
        model, request = space.model, replace(request, on_draft=None)
        is_given = np.array([c.name.variable in space.scheduled for c in model.controls])
        if space.has_rules or space.has_scenarios:
            problem = space.problem.set(baselines(space.problem, plan, space.scheduled))
            found = self.inner(Space(problem, model, {}), request, start)
            strategy = replace(found.strategy, plan=plan)
            if not space.has_rules:
                strategy = strategy.as_plan(space)
                strategy.plan[:, is_given] = plan[:, is_given]
            return replace(found, strategy=strategy, memory=None)
        symbols = Symbols()
        forcings = {
            str(c.name): Forcing(symbols.new(f"{c.name}@"), model.grid[:-1], plan[:, k], "step")
            for k, c in enumerate(model.controls)
            if is_given[k]
        }
        rest = with_controls(model, {k: x.symbol for k, x in forcings.items()}, forcings.values())
        found, plan = self.inner(Space(space.problem, rest, {}), request, start), plan.copy()
        plan[:, ~is_given] = found.strategy.plan
        strategy = Strategy(space.problem, model, plan)
        return replace(found, strategy=strategy, memory=None, explain=None, diagnose=None)


def _relaxed(space: Space) -> Space:
    """Return the space in which each control with levels may take any value in their range."""
    controls = tuple(replace(control, levels=()) for control in space.model.controls)
    return Space(space.problem, replace(space.model, controls=controls), {})


class LevelSearch:
    """This searches among schedules. The other controls stay as they are in the plan `first`."""

    def __init__(
        self, space: Space, models: Sequence[Model], request: Request, first: np.ndarray
    ) -> None:
        self._space, self._request, self._stop = space, request, request.stop
        self._evaluator = Evaluator(space.problem, models, request)
        self._others = space.variables.nearest(first)
        self.schedules = Schedules(space)
        self.first = self.schedules.nearest(self._others)
        scenarios = self._evaluator.scenarios
        self._is_sampled = any(scenario.tails or scenario.is_noisy for scenario in scenarios)
        self._samples = self._sample_sizes()
        work = OPTIONS.work * (OPTIONS.rough_share if request.rough else 1)
        self._most = max(int(work / self._work(self._samples[0])), 200)
        self.seen: dict[bytes, _Score] = {}

    def best(self) -> Found:
        """Return the best schedule, which is proven so if all that might be better were tried."""
        every = self.schedules.enumerated(min(OPTIONS.outright, self._most))
        if every is None:
            for restarts in (0, OPTIONS.restarts):
                self.explore(restarts)
                found, _ = self._race()
                if (every := self._rivals(found)) is not None:
                    break
            else:
                return replace(found, simulated=len(self.seen))
        for schedule in every:
            if self._stop.reached and self.seen:
                break
            self._score(schedule)
        found, is_decided = self._race()
        proven = is_decided and not self._stop.reached and self._screens_are_bounds()
        return replace(found, proven=proven, simulated=len(self.seen))

    def _rivals(self, found: Found) -> np.ndarray | None:
        """Return every schedule that might be better, unless there are too many."""
        additive = self._costs() if found.is_feasible else None
        if not additive:
            return self.schedules.enumerated(self._most)
        costs, least = additive
        ceiling = found.cost - least + abs(found.cost) * _SUMMED
        return self.schedules.enumerated(self._most, costs, ceiling)

    def explore(self, restarts: int = 0) -> None:
        """Descend from the constant schedules, then from random ones for as long as that gains."""
        rng = np.random.default_rng(self._request.settings.seed)
        starts, best, fruitless = [*self.schedules.constant(), self.first], (np.inf, np.inf), 0
        while fruitless <= restarts:
            self._descend(starts, rng)
            found = min((max(excess, FEASIBLE), cost) for cost, excess, _ in self.seen.values())
            best, fruitless = (found, 0) if found < best else (best, fruitless + 1)
            if not restarts or len(self.seen) >= self._most or self._stop.reached:
                break
            starts = [self.schedules.random(rng) for _ in range(OPTIONS.patience)]

    def _descend(self, starts: list[np.ndarray], rng: np.random.Generator) -> None:
        for schedule in starts:
            self._score(schedule)
        front, idle = self.front([schedule.tobytes() for schedule in starts]), 0
        patience = OPTIONS.patience * self.schedules.size
        while idle < patience and len(self.seen) < self._most and not self._stop.reached:
            child = np.frombuffer(front[rng.integers(len(front))], np.int16)
            for _ in range(rng.geometric(0.5)):
                child = self.schedules.mutated(child, rng)
            idle, key = idle + 1, child.tobytes()
            if key not in front:
                self._score(child)
                before, front = front, self.front([key, *front])
                # A tie replaces its parent, so that the search drifts across plateaus.
                if key in front and all(self.seen[key] != self.seen[x] for x in before):
                    idle = 0

    def front(self, keys: list[bytes]) -> list[bytes]:
        """Return the schedules that none beats and that lie nearest the limits, on either side."""
        seen, front = self.seen, list[bytes]()
        for key in sorted(keys, key=lambda key: (seen[key].cost, seen[key].violation)):
            if not front or seen[key].violation < seen[front[-1]].violation:
                front.append(key)
        broken = sum(seen[key].excess > FEASIBLE for key in front)
        return front[max(broken - OPTIONS.parents, 0) : broken + OPTIONS.parents]

    def plan(self, key: bytes) -> np.ndarray:
        """Return the plan that a schedule's bytes stand for."""
        values = self.schedules.values(np.frombuffer(key, np.int16), self._others)
        return self._space.variables.plan(values)

    def _score(self, schedule: np.ndarray) -> None:
        if (key := schedule.tobytes()) not in self.seen:
            found = self._evaluator.measure(self.plan(key), count=self._samples[0])
            worst = float(found.excess.max(initial=-np.inf)) if found.cost < np.inf else np.inf
            violation = found.violation if FEASIBLE < worst < np.inf else worst
            self.seen[key] = _Score(float(f"{found.cost:.{COST_DIGITS}g}"), worst, violation)

    def _exact(self, key: bytes) -> Found:
        space, plan = self._space, self.plan(key)
        measured = self._evaluator.measure(plan)
        margins = self._evaluator.margins(measured.excess)
        return Found(Strategy(space.problem, space.model, plan), measured.cost, margins)

    def _race(self) -> tuple[Found, bool]:
        """Return the cheapest that keeps the limits, or the closest; and if none was skipped."""
        finalists, work, is_decided = list[Found](), 0.0, True
        for key, score in sorted(self.seen.items(), key=lambda item: item[1]):
            if score.excess <= FEASIBLE:
                pass  # the limits on work hold back only the doubtful
            elif not self._is_sampled and score.excess > OPTIONS.slack:
                continue
            elif work > OPTIONS.work or self._stop.reached:
                is_decided = False
                continue
            for count in self._samples if self._is_sampled else ():
                work += self._work(count)
                found = self._evaluator.measure(self.plan(key), count=count, optimistic=True)
                if found.excess.max(initial=0) > OPTIONS.slack:
                    break
            else:
                if len(finalists) >= OPTIONS.finalists and score.excess > -OPTIONS.slack:
                    is_decided = False
                    continue
                finalists.append(self._exact(key))
                if finalists[-1].is_feasible:
                    return finalists[-1], is_decided
        closest = sorted(self.seen, key=lambda key: (self.seen[key].excess, self.seen[key].cost))
        finalists += map(self._exact, closest[: OPTIONS.parents])
        return min(finalists, key=Found.rank), is_decided

    def _screens_are_bounds(self) -> bool:
        """Return whether a screen rejects no good schedule. Only a chance limit allows for luck."""
        return all(
            not scenario.is_noisy
            and all(isinstance(scenario.model.statistics[k], ChanceBound) for k in scenario.tails)
            for scenario in self._evaluator.scenarios
        )

    def _costs(self) -> tuple[list[np.ndarray], float] | None:
        """If the cost is a sum over periods, return what each level adds in each, and the least."""
        evaluator = self._evaluator
        if not (evaluator.is_mean and all(_is_additive(x.model) for x in evaluator.scenarios)):
            return None

        def cost(period: int, level: int) -> float:
            schedule = np.zeros(self.schedules.size, np.int16)
            schedule[period] = level
            return evaluator.measure(self.plan(schedule.tobytes()), count=self._samples[0]).cost

        base = cost(0, 0)
        added = [
            np.array([0, *(cost(period, level) - base for level in range(1, count))])
            for period, count in enumerate(self.schedules.counts)
        ]
        least = base + sum(part.min() for part in added)
        return ([part - part.min() for part in added], least) if np.isfinite(least) else None

    def _sample_sizes(self) -> list[int]:
        """Return the samples of each screen in turn."""
        scenarios = self._evaluator.scenarios
        fewest = (
            OPTIONS.noisy_samples if any(x.is_noisy for x in scenarios) else OPTIONS.fewest_samples
        )
        count = 2 ** int(np.ceil(np.log2(max(OPTIONS.in_tail / self._evaluator.tail, fewest))))
        return [count, *(n for n in (8 * count, 64 * count) if n < self._evaluator.count)]

    def _work(self, count: int) -> float:
        """Return roughly the arithmetic operations of one screen."""
        return OPTIONS.overhead + sum(
            scenario.work(count) for scenario in self._evaluator.scenarios
        )


def _is_additive(model: Model) -> bool:
    """Return whether the cost is linear in totals, each of terms in one control and no state."""
    assert model.objective is not None
    totals = [(x.symbol, x.rate) for x in model.states if not x.is_compartment]
    totals += [(x.symbol, x.argument) for x in model.aggregates if x.kind == "total"]
    means = [x for x in model.statistics if x.kind == "mean"]
    cost = ca.substitute(
        model.objective.expression, column(symbols_of(means)), column(x.argument for x in means)
    )
    sums, controls = column(symbol for symbol, _ in totals), column(symbols_of(model.controls))
    if not sums.numel() or not ca.is_linear(cost, sums):
        return False
    rates = column(rate for symbol, rate in totals if ca.depends_on(cost, symbol))
    moving = [x.symbol for x in (*model.carried, *model.statistics, *model.aggregates)]
    outside = ca.substitute(cost, sums, ca.SX.ones(sums.numel()))
    if depends(rates, moving).any() or depends(outside, [*moving, controls]).any():
        return False
    slopes = ca.gradient(ca.dot(ca.SX.sym("weight", rates.numel()), rates), controls)
    is_smooth = rates.is_smooth() or controls.numel() == 1
    return is_smooth and all(
        i == j for i, j in zip(*ca.jacobian_sparsity(slopes, controls).get_triplet(), strict=True)
    )
