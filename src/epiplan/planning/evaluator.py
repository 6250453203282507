"""The cost and the limits of a strategy, on samples of one or several simulators.

This is the measure that risks are matched to. It only simulates, so it serves differential
equations, drift, whole people and closed loops alike. A chance limit is read as the quantile of its
margin at the risk aimed at (see `aims.py`), and each limit becomes one number, its *excess*: the
most by which it is broken at any time, as a share of its bound.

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

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine import System, column
from epiplan.engine.numeric import call
from epiplan.model import Model, Statistic
from epiplan.planning.aims import aim_key, aimed_risk, reference_size
from epiplan.planning.formulation.program import first_estimator, is_tail
from epiplan.planning.formulation.variables import Variables, needed_times, regridded
from epiplan.planning.searcher import Terms, objective_of
from epiplan.policies.controller import controller_of
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound, reformulate
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator
from epiplan.simulation.summaries import constraint_endpoints, jumps, last_endpoint, over_endpoints
from epiplan.simulation.tails import Tail
from epiplan.uncertainty import Rule
from epiplan.verification.assessment import SAMPLED_TIME_TOLERANCE, TIME_TOLERANCE

USUAL_TAIL = 0.05  # a problem with a wider tail, or none, gets as many samples as this one
# Where the noise of reports or events defeats Sobol points, the reference has so many epidemics in
# its rarest tail. They measure a risk to 1.8% of itself, which is about what verification does.
_NOISY_IN_TAIL = 3000
_MOST_NOISY = 2**20
# A closed loop whose rates take more operations than this gets fewer samples, down to a least
# share. Random events take about twenty times the work of the same rates (benchmarks/stochastic).
_USUAL_OPERATIONS = 100
_LEAST_EFFORT = 1 / 8
_EVENT_WORK = 20
_STAGES_PER_STEP = 8  # two steps of Runge-Kutta, which is a guess that only sizes the reference
_PILOTS = 2048  # the samples that choose the time steps, as in verification
_LOG_ODDS_WIDTH = 0.1  # h: one unit of log odds counts as this share of the bound
_WRONG_REJECTION = 1e-6  # the chance that an optimistic reading rejects a plan that is good


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one strategy does on a sample. Each array has an entry for each limit of each world."""

    cost: float
    excess: np.ndarray
    noise: np.ndarray  # the standard error of the excess; it is only computed on the reference
    violation: float  # the positive excesses, summed over the limits and their times


class Readings:
    """A model's cost, and each limit's excess at each of its times, from its statistics."""

    def __init__(self, model: Model) -> None:
        assert model.objective is not None
        count, endpoints = len(model.statistics), 2 * model.grid.size - 2
        statistics = ca.SX.sym("statistic", endpoints, count)
        plan = ca.SX.sym("plan", len(model.controls), model.grid.size - 1)
        expressions = [model.objective.expression * (-1 if model.objective.maximize else 1)]
        expressions += [side for limit in model.constraints for side in (limit.left, limit.right)]
        numbers = ca.DM(model.constant_values), ca.DM.zeros(len(model.aggregates))
        table = over_endpoints(model, expressions, statistics.T, plan, *numbers)
        rows, bounds = [], []
        for index, limit in enumerate(model.constraints):
            both_sides = jumps(model, limit.left - limit.right)
            window = constraint_endpoints(model, limit.during, both_sides=both_sides).tolist()
            left, right = (table[1 + 2 * index + side, window].T for side in (0, 1))
            rows.append(right - left if limit.relation == ">=" else left - right)
            bounds.append(right)
        results, flat = (
            ca.densify(column([table[0, last_endpoint(model)], *rows])),
            ca.vec(statistics),
        )
        used = np.flatnonzero(ca.which_depends(ca.SX(results), flat, 1, False) if count else [])
        # The endpoints at which each statistic is read, and the limit of each excess.
        self.endpoints = [used[used // endpoints == index] % endpoints for index in range(count)]
        self.limit = np.repeat(np.arange(len(rows)), [row.numel() for row in rows])
        self._inputs, self._results = [column(flat[int(k)] for k in used), ca.vec(plan)], results
        self._function = ca.Function("readings", self._inputs, [results])
        self._bounds = ca.Function("bounds", self._inputs, [ca.densify(column(bounds))])

    def __call__(self, statistics: np.ndarray, plan: np.ndarray) -> np.ndarray:
        """Return the cost and then the excesses, in the model's own units."""
        return call(self._function, statistics, plan.ravel())[0]

    def pullback(self, statistics: np.ndarray, plan: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Return the gradient of `seeds @ self(statistics, plan)` by the statistics."""
        return call(self._pullback, statistics, plan.ravel(), seeds)[0]

    @cached_property
    def _pullback(self) -> ca.Function:
        seeds = ca.SX.sym("seed", self._results.numel())
        slopes = ca.densify(ca.gradient(ca.dot(seeds, self._results), self._inputs[0]))
        return ca.Function("pullback", [*self._inputs, seeds], [slopes])

    def sizes(self, statistics: np.ndarray, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each limit's bound, and of the largest statistic that it reads."""
        bounds = np.abs(call(self._bounds, statistics, plan.ravel())[0])
        rows, columns = self._function.jac_sparsity(0, 0).get_triplet()
        read = np.zeros(1 + bounds.size)
        np.fmax.at(read, np.array(rows, int), np.abs(statistics[np.array(columns, int)]))
        firsts = np.unique(self.limit, return_index=True)[1]
        found = np.nan_to_num([bounds, read[1:]], posinf=0)
        return np.maximum.reduceat(found[0], firsts), np.maximum.reduceat(found[1], firsts)


class World:
    """One scenario's model, restated so that each limit is an inequality between statistics."""

    def __init__(self, name: str, stated: Model, terms: Terms, steps: np.ndarray) -> None:
        self.name, self.terms, self.steps = name, terms, steps  # a plan has a row for each step
        self.accuracy = Accuracy(stated, terms.settings)
        self.is_noisy = self.accuracy.samples_moments and not terms.scenario
        model = replace(terms, checked_times=(*terms.checked_times, *steps)).checked(stated)
        if name in terms.waived:
            model = replace(model, constraints=(), chance_constraints=())
        model = _restated(model, terms, steps)
        self.tail = min([*(min(s.level, 1 - s.level) for s in model.statistics if s.level), 0.5])
        self.effort, self.count = self._sized(model)
        statistics = tuple(self._aimed(statistic) for statistic in model.statistics)
        self.model = replace(model, statistics=statistics)
        self.readings = Readings(self.model)
        chances = {s.symbol.element_hash(): s for s in statistics if isinstance(s, ChanceBound)}
        self.chances = [chances.get(x.left.element_hash()) for x in model.constraints]
        self.is_chance = np.array([x is not None for x in self.chances], bool)
        self.sizes: np.ndarray | None = None  # of each limit; the first measurement sets them
        self.has_bound = np.ones(len(model.constraints), bool)  # one that is not zero
        self._firsts = np.unique(self.readings.limit, return_index=True)[1]
        self._rows = regridded(np.arange(steps.size - 1), steps, model.grid)
        self._two_sided = any(jumps(model, s.argument) for s in statistics)
        is_uncertain = bool(model.inputs.dimension and not terms.scenario)
        read = [k for k, endpoints in enumerate(self.readings.endpoints) if endpoints.size]
        self.tails = [k for k in read if is_uncertain and is_tail(statistics[k])]
        self._moments = [k for k in read if k not in self.tails]

    def _sized(self, model: Model) -> tuple[float, int]:
        """Return the share of the usual samples that the model can afford, and the reference's."""
        if not model.inputs.dimension:
            return 1.0, 1
        operations = System.of(model, [s.argument for s in model.statistics]).operations
        if not self.is_noisy:
            work = operations * _STAGES_PER_STEP * self.steps.size
            return 1.0, reference_size(self.tail, work, rough=self.terms.rough)
        work = operations * (_EVENT_WORK if model.chance else 1)
        affordable = self.terms.effort * min(_USUAL_OPERATIONS / work, 1) ** 0.5
        effort = max(affordable, _LEAST_EFFORT) if model.policy else 1
        wanted = _NOISY_IN_TAIL * (_LEAST_EFFORT if self.terms.rough else effort)
        return effort, min(2 ** round(math.log2(wanted / min(self.tail, USUAL_TAIL))), _MOST_NOISY)

    def _aimed(self, statistic: Statistic) -> Statistic:
        if not (isinstance(statistic, ChanceBound) and statistic.method == "auto"):
            return statistic
        aim = aimed_risk(statistic.risk, self.accuracy.samples, self.count, noisy=self.is_noisy)
        aim *= self.terms.risk_factors.get(aim_key(statistic.name, self.name), 1)
        return replace(statistic, level=1 - min(aim, 0.99))

    @cached_property
    def reference(self) -> np.ndarray:
        """The large sample of scrambled Sobol points, shaped (inputs, samples)."""
        return self.model.inputs.quasi_random(self.count, self.accuracy.seed)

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
        """Measure a strategy in this world, as `Evaluator.measure` describes."""
        plan, is_exact = plan[self._rows], count is None
        values = errors = np.empty(0)
        if self.tails or self._moments:
            if is_exact or numbers is not None:
                model = self.model if numbers is None else self.with_numbers(numbers)
                simulator = self._simulator(model, plan)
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
        """A simulator whose steps suit the lowest and the highest plan, and so those between."""
        variables = Variables.of(self.model, self.steps)
        levels = (0.0, 1.0) if variables.count and not self.model.chance else (0.0,)
        plans = [variables.plan(np.full(variables.count, level)) for level in levels]
        return max((self._simulator(self.model, plan) for plan in plans), key=lambda x: x.work)

    def work(self, count: int) -> float:
        """Return roughly the arithmetic operations of a measurement on so many samples."""
        if not (self.tails or self._moments):
            return 0.0
        nodes = 0 if self.is_noisy else self._rule(is_exact=False).size
        samples = count if self.tails or self.is_noisy else 0
        return self.screen.work * (nodes + samples) * (_EVENT_WORK if self.model.chance else 1)

    def _rule(self, *, is_exact: bool) -> Rule:
        """Return the cubature rule for moments. Verification takes the finer one."""
        finer = self.accuracy.finer_rule(1) if is_exact and not self.terms.rough else None
        return self.terms.scenario or finer or self.accuracy.rule()

    def _simulator(self, model: Model, plan: np.ndarray) -> Simulator:
        pilots = [] if self.is_noisy else [self._nodes(self._rule(is_exact=False))[0]]
        if self.tails or self.is_noisy:
            pilots.append(model.inputs.quasi_random(min(_PILOTS, self.count), self.accuracy.seed))
        return Simulator(
            model,
            [statistic.argument for statistic in model.statistics],
            plan,
            np.hstack(pilots),
            tolerance=SAMPLED_TIME_TOLERANCE if model.inputs.dimension else TIME_TOLERANCE,
            two_sided=self._two_sided,
        )

    @staticmethod
    def _nodes(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        kept = np.abs(rule.weights) > NEGLIGIBLE_WEIGHT
        return rule.nodes[:, kept], rule.weights[kept]

    @np.errstate(all="ignore")
    def _statistics(
        self,
        simulator: Simulator,
        count: int | None,
        generator: np.random.Generator | None,
        optimistic: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each statistic at the endpoints where it is read, and its standard error."""
        statistics, found = self.model.statistics, {}
        rows = [x if self._two_sided else (x + 1) // 2 for x in self.readings.endpoints]
        parts: dict[int, list[np.ndarray]] = {k: [] for k in self._moments}
        if self.tails or self.is_noisy:
            size = count or self.count
            inputs = self.model.inputs
            samples = inputs.sample(size, generator) if generator else self.reference[:, :size]
            tails = {
                k: _TailReader(statistics[k], samples.shape[1], self.model) for k in self.tails
            }
            for _, outputs in simulator.chunks(samples):
                for k, tail in tails.items():
                    tail.add(outputs[rows[k], k])
                for k in self._moments if self.is_noisy else ():
                    parts[k].append(outputs[rows[k], k])
            found = {k: tail.read(optimistic=optimistic) for k, tail in tails.items()}
            weights = np.full(samples.shape[1], 1 / samples.shape[1])
        if self._moments and not self.is_noisy:
            nodes, weights = self._nodes(self._rule(is_exact=count is None))
            for _, outputs in simulator.chunks(nodes):
                for k in self._moments:
                    parts[k].append(outputs[rows[k], k])
        for k in self._moments:
            y, (estimator, setting) = (
                np.hstack(parts[k]),
                first_estimator(statistics[k], weights.size),
            )
            error = y.std(axis=1) / math.sqrt(weights.size) if self.is_noisy else np.zeros(len(y))
            found[k] = estimator.value(y, weights, np.full(len(y), setting)), error
        values, errors = (np.concatenate([found[k][i] for k in sorted(found)]) for i in (0, 1))
        return values, errors * (count is None)


class _TailReader:
    """A quantile, a tail mean or a probability, from a stream of samples."""

    def __init__(self, statistic: Statistic, count: int, model: Model) -> None:
        self._statistic, self._count, self._above = statistic, count, np.zeros(())
        self._tail = None if statistic.level is None else Tail(statistic.level, count)
        self._is_blended = model.chance is not None and isinstance(statistic, ChanceBound)

    def add(self, y: np.ndarray) -> None:
        self._above = self._above + (~(y <= 0)).sum(axis=1)
        if self._is_blended and (y[-1] == np.rint(y[-1])).all():
            # Counts are spread down to the count below, which changes no breach and leaves no ties.
            y = y - np.random.default_rng(0).random(y.shape[1])
        if self._tail:
            self._tail.add(y)

    def read(self, *, optimistic: bool) -> tuple[np.ndarray, np.ndarray]:
        statistic, tail, count = self._statistic, self._tail, self._count
        if tail is None:
            share = 1 - self._above / count
            return share, np.sqrt(share * (1 - share) / count)
        if statistic.kind == "cvar":
            return tail.cvar, tail.cvar_error
        if not isinstance(statistic, ChanceBound):
            return tail.quantile, tail.quantile_error
        aim, width = 1 - tail.level, _LOG_ODDS_WIDTH * (statistic.size or 1)
        if optimistic:  # only the sign is meant: whether even so many breaches are passed
            most = np.ceil(special.bdtrik(1 - _WRONG_REJECTION, count, aim))
            return np.where(self._above > most, 1.0, -1.0) * 10 * width, np.zeros(self._above.size)
        if not self._is_blended:
            return tail.quantile, tail.quantile_error
        a = width * (special.logit((self._above + 0.5) / (count + 1)) - special.logit(aim))
        b = np.clip(tail.quantile, -1e3 * width, 1e3 * width)
        error = np.minimum(tail.quantile_error, width / math.sqrt(count * aim * (1 - aim)))
        return np.where(a * b > 0, a * b / (a + b), 0.0), error


class Evaluator:
    """Measures one strategy in each scenario that a problem plans for, given the model of each.

    The costs are combined as `objective.over` says, and every limit must hold in each scenario.
    """

    def __init__(self, problem: Problem, models: Sequence[Model], terms: Terms) -> None:
        self.terms = terms
        pairs = zip(problem.planned_for, models, strict=True)
        self.worlds = [World(x.name, model, terms, models[0].grid) for x, model in pairs]
        self.weights = np.array([x.weight for x in problem.planned_for])
        over = problem.objective.over if problem.objective and len(models) > 1 else "mean"
        self.is_mean = over == "mean"
        # Otherwise the cost is the most by which any scenario's cost lies above its entry here.
        bests = [(x.best or 0.0) if over == "regret" else 0.0 for x in problem.planned_for]
        self.bests = np.array([objective_of(models[0], best) for best in bests])
        self.count = max(world.count for world in self.worlds)  # of the largest reference
        self.limits = [limit for world in self.worlds for limit in world.model.constraints]
        self.is_chance = np.concatenate([world.is_chance for world in self.worlds])
        self.tail = min(world.tail for world in self.worlds)  # the probability of the rarest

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
        found = [x.measure(plan, numbers, count, generator, optimistic) for x in self.worlds]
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
        names = [world.name for world in self.worlds for _ in world.model.constraints]
        for limit, name, value in zip(self.limits, names, excess.tolist(), strict=True):
            key = aim_key(f"{limit.name} {limit.relation}", name)
            margins[key] = max(value, margins.get(key, value))
        return margins


def _restated(model: Model, terms: Terms, steps: np.ndarray) -> Model:
    """Return the model with quantiles for chance limits, no equalities, and no needless times."""
    model = replace(model, summary_outputs={})
    if model.policy or model.chance:  # a published formula needs moments from cubature
        chances = tuple(replace(limit, method="auto") for limit in model.chance_constraints)
        model = replace(model, chance_constraints=chances)
    model = reformulate(model, one_scenario=terms.scenario is not None)
    limits = [x for x in model.constraints if x.relation != "=="]
    for limit in (x for x in model.constraints if x.relation == "=="):
        limits += [replace(limit, relation="<="), replace(limit, relation=">=")]
    model = replace(model, constraints=tuple(limits))
    return replace(model, grid=needed_times(model, Variables.of(model, steps)))
