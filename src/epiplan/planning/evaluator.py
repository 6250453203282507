"""The evaluator measures the cost and the limits of a strategy, in one or several scenarios.

It only simulates the reference (`reference.py`), so it serves differential equations, drift, whole
people and closed loops alike. Each limit becomes one number, its *excess*: the most by which it is
broken at any time, as a share of its bound.

Among whole people the quantile alone is a poor guide, since it leaps between minor and major
outbreaks; and in a large population the risk leaps from 0 to 1. With a = h (logit(risk) -
logit(aim)) and b the quantile as a share of the bound, both have the same sign, and

    a b / (a + b)

follows whichever changes more gently. That takes the quantile's place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from epiplan.model import Model, Statistic
from epiplan.planning.aims import aim_key
from epiplan.planning.formulation.functions import NumericRows
from epiplan.planning.formulation.variables import Variables, needed_times, regridded
from epiplan.planning.reference import EVENT_WORK, ReferenceSample, TailStream
from epiplan.planning.searcher import Request, objective_of
from epiplan.policies.controller import controller_of
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound, reformulate
from epiplan.simulation.simulator import Simulator
from epiplan.uncertainty import Rule

# This is h. It only weighs a against b, and so cannot move the point at which both are zero.
_LOG_ODDS_WIDTH = 0.1
# An optimistic reading rejects a good plan with this chance. It is small enough that a race among
# thousands of schedules seldom loses its best.
_WRONG_REJECTION = 1e-6


@dataclass(frozen=True, eq=False)
class Measurement:
    """A Measurement holds what one strategy does on a sample.

    Each array has an entry for each limit of each scenario.
    """

    cost: float
    excess: np.ndarray
    # This is the standard error of the excess. Only the whole reference gives it.
    noise: np.ndarray
    violation: float  # This sums the positive excesses over the limits and their times.


class ScenarioEvaluator(ReferenceSample):
    """This measures one scenario, whose model is restated so that each limit is an inequality."""

    def __init__(self, name: str, stated: Model, request: Request, steps: np.ndarray) -> None:
        self.steps = steps  # A plan has a row for each of these times but the last.
        model = replace(request, checked_times=(*request.checked_times, *steps)).checked(stated)
        if name in request.waived:
            model = replace(model, constraints=(), chance_constraints=())
        model = _restated(model, request, steps)
        self.readings = NumericRows(model)
        accuracy = Accuracy(stated, request.settings)
        super().__init__(model, self.readings.endpoints, accuracy, request, name)
        bounds = [s for s in self.model.statistics if isinstance(s, ChanceBound)]
        chances = {s.symbol.element_hash(): s for s in bounds}
        self.chances = [chances.get(x.left.element_hash()) for x in model.constraints]
        self.is_chance = np.array([x is not None for x in self.chances], bool)
        # The first measurement finds each limit's size, and whether it has a bound other than zero.
        self.sizes: np.ndarray | None = None
        self.has_bound = np.ones(len(model.constraints), bool)
        self._firsts = np.unique(self.readings.limit, return_index=True)[1]
        self._intervals = regridded(np.arange(steps.size - 1), steps, model.grid)

    def with_numbers(self, numbers: np.ndarray) -> Model:
        """Return the restated model whose policy has these numbers, shaped (numbers, 1)."""
        return replace(self.model, policy=controller_of(self.model).with_numbers(numbers))

    def measure(
        self,
        plan: np.ndarray,
        numbers: np.ndarray | None,
        count: int | None,
        generator: np.random.Generator | None,
        optimistic: bool,
    ) -> Measurement:
        """Measure a strategy in this scenario, as `Evaluator.measure` describes."""
        plan, is_exact = plan[self._intervals], count is None
        values = errors = np.empty(0)
        if self.tails or self.moments:
            if is_exact or numbers is not None:
                model = None if numbers is None else self.with_numbers(numbers)
                simulator = self.simulator(plan, model)
            else:
                simulator = self.screen.with_plan(plan)
            values, errors = self._statistics(simulator, count, generator, optimistic)
        results = self.readings(values, plan)
        sizes = self.sized(values, plan)[self.readings.limit]
        excess = np.where(np.isnan(results[1:]), np.inf, results[1:]) / sizes
        # A peak grows exponentially as the controls ease, and its logarithm about linearly.
        excess = np.where(self.is_chance[self.readings.limit], np.arcsinh(excess), excess)
        worst = np.maximum.reduceat(excess, self._firsts)
        noise = np.zeros(worst.size)
        if errors.any():
            moved = np.abs(self.readings(values + errors, plan) - results)[1:] / sizes
            at_worst = np.nan_to_num(moved, posinf=0) * (excess == worst[self.readings.limit])
            noise = np.maximum.reduceat(at_worst, self._firsts)
        cost = float(results[0]) if np.isfinite(results[0]) else np.inf
        return Measurement(cost, worst, noise, float(excess[excess > 0].sum()))

    def sized(self, statistics: np.ndarray, plan: np.ndarray) -> np.ndarray:
        """Return what each limit's excess is a share of: its bound, or else what it reads."""
        if self.sizes is None:
            bounds, read = self.readings.sizes(statistics, plan)
            bounds += [x.size if x else 0.0 for x in self.chances]
            self.has_bound = bounds > 0
            self.sizes = np.where(self.has_bound, bounds, np.where(read > 0, read, 1.0))
        return self.sizes

    @cached_property
    def screen(self) -> Simulator:
        """Return a simulator whose steps suit every plan from the lowest to the highest."""
        variables = Variables.of(self.model, self.steps)
        levels = (0.0, 1.0) if variables.count and not self.model.chance else (0.0,)
        plans = [variables.plan(np.full(variables.count, level)) for level in levels]
        return max(map(self.simulator, plans), key=lambda x: x.work)

    def work(self, count: int) -> float:
        """Return roughly the arithmetic operations of a measurement on so many samples."""
        if not (self.tails or self.moments):
            return 0.0
        nodes = 0 if self.is_noisy else self._rule(is_exact=False).size
        samples = count if self.tails or self.is_noisy else 0
        return self.screen.work * (nodes + samples) * (EVENT_WORK if self.model.chance else 1)

    def _rule(self, *, is_exact: bool) -> Rule:
        """Return the cubature rule for moments. Verification takes the finer one."""
        finer = self.accuracy.finer_rule(1) if is_exact and not self.request.rough else None
        return self.request.nodes or finer or self.accuracy.rule()

    @np.errstate(all="ignore")
    def _statistics(
        self,
        simulator: Simulator,
        count: int | None,
        generator: np.random.Generator | None,
        optimistic: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each statistic at the endpoints where it is read, and its standard error."""
        samples, size = None, count or self.count
        if self.tails or self.is_noisy:
            inputs = self.model.inputs
            samples = inputs.sample(size, generator) if generator else self.samples[:, :size]
            size = samples.shape[1]
        streams = {k: _TailReader(self.model.statistics[k], size, self.model) for k in self.tails}
        found = self.read(simulator, samples, self._rule(is_exact=count is None), streams)
        found |= {k: stream.read(optimistic=optimistic) for k, stream in streams.items()}
        values, errors = (np.concatenate([found[k][i] for k in sorted(found)]) for i in (0, 1))
        return values, errors if count is None else np.zeros(errors.size)


class _TailReader(TailStream):
    def __init__(self, statistic: Statistic, count: int, model: Model) -> None:
        super().__init__(statistic, count)
        self._is_blended = model.chance is not None and isinstance(statistic, ChanceBound)

    def add(self, y: np.ndarray) -> None:
        if self._is_blended and (y == np.rint(y)).all():
            # Counts are spread down to the count below, which changes no breach and leaves no ties.
            y = y - np.random.default_rng(0).random(y.shape[1])
        super().add(y)

    def read(self, *, optimistic: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistic at each endpoint, and its standard error."""
        statistic, tail, count = self.statistic, self.tail, self.count
        if tail is None:
            share = 1 - self.above / count
            return share, np.sqrt(share * (1 - share) / count)
        if statistic.kind == "cvar":
            return tail.cvar, tail.cvar_error
        if not isinstance(statistic, ChanceBound):
            return tail.quantile, tail.quantile_error
        aim, width = 1 - tail.level, _LOG_ODDS_WIDTH * (statistic.size or 1)
        if optimistic:  # only the sign is meant: whether even so many breaches are passed
            most = np.ceil(special.bdtrik(1 - _WRONG_REJECTION, count, aim))
            return np.where(self.above > most, 1.0, -1.0) * 10 * width, np.zeros(self.above.size)
        if not self._is_blended:
            return tail.quantile, tail.quantile_error
        a = width * (special.logit((self.above + 0.5) / (count + 1)) - special.logit(aim))
        b = np.clip(tail.quantile, -1e3 * width, 1e3 * width)
        error = np.minimum(tail.quantile_error, width / math.sqrt(count * aim * (1 - aim)))
        return np.where(a * b > 0, a * b / (a + b), 0.0), error


class Evaluator:
    """An Evaluator measures one strategy in each scenario that a problem plans for.

    It takes the model of each scenario. The costs are combined as `objective.over` says, and every
    limit must hold in each scenario.
    """

    def __init__(self, problem: Problem, models: Sequence[Model], request: Request) -> None:
        self.request = request
        pairs = zip(problem.planned_for, models, strict=True)
        self.scenarios = [
            ScenarioEvaluator(x.name, model, request, models[0].grid) for x, model in pairs
        ]
        self.weights = np.array([x.weight for x in problem.planned_for])
        over = problem.objective.over if problem.objective and len(models) > 1 else "mean"
        self.is_mean = over == "mean"
        # Otherwise the cost is the most by which any scenario's cost lies above its entry here.
        bests = [(x.best or 0.0) if over == "regret" else 0.0 for x in problem.planned_for]
        self.bests = np.array([objective_of(models[0], best) for best in bests])
        self.count = max(scenario.count for scenario in self.scenarios)
        self.limits = [limit for scenario in self.scenarios for limit in scenario.model.constraints]
        self.is_chance = np.concatenate([scenario.is_chance for scenario in self.scenarios])
        self.tail = min(x.tail for x in self.scenarios)  # This is the rarest tail's probability.

    def measure(
        self,
        plan: np.ndarray,
        numbers: np.ndarray | None = None,
        *,
        count: int | None = None,
        generator: np.random.Generator | None = None,
        optimistic: bool = False,
    ) -> Measurement:
        """Measure a plan, shaped (intervals, controls), and a policy's numbers, (numbers, 1).

        By default this uses the whole reference sample. A `count` takes only the first so many
        or, with a `generator`, so many new random ones. An `optimistic` reading calls a chance
        limit broken only if sampling cannot explain its breaches.
        """
        found = [x.measure(plan, numbers, count, generator, optimistic) for x in self.scenarios]
        return Measurement(
            self.combined(np.array([x.cost for x in found])),
            np.concatenate([x.excess for x in found]),
            np.concatenate([x.noise for x in found]),
            sum(x.violation for x in found),
        )

    def combined(self, costs: np.ndarray) -> float:
        """Return one cost from the cost in each scenario."""
        if self.is_mean:
            return float(sum(w * x for w, x in zip(self.weights, costs, strict=True) if w))
        return float(np.max(costs - self.bests))

    def margins(self, excess: np.ndarray) -> dict[str, float]:
        """Return the worst excess of each limit by name. An equality has one on either side."""
        margins: dict[str, float] = {}
        names = [scenario.name for scenario in self.scenarios for _ in scenario.model.constraints]
        for limit, name, value in zip(self.limits, names, excess.tolist(), strict=True):
            key = aim_key(f"{limit.name} {limit.relation}", name)
            margins[key] = max(value, margins.get(key, value))
        return margins


def _restated(model: Model, request: Request, steps: np.ndarray) -> Model:
    """Return the model with quantiles for chance limits, no equalities, and no needless times."""
    model = replace(model, summary_outputs={})
    if not model.follows_equations:  # a published formula needs moments from cubature
        chances = tuple(replace(limit, method="auto") for limit in model.chance_constraints)
        model = replace(model, chance_constraints=chances)
    model = reformulate(model, one_scenario=request.nodes is not None)
    limits = [x for x in model.constraints if x.relation != "=="]
    for limit in (x for x in model.constraints if x.relation == "=="):
        limits += [replace(limit, relation="<="), replace(limit, relation=">=")]
    model = replace(model, constraints=tuple(limits))
    return replace(model, grid=needed_times(model, Variables.of(model, steps)))
