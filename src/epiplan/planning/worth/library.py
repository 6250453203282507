"""The plans among which someone who knew more could choose, and what each does in each epidemic."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import Mesh, System
from epiplan.errors import InputError
from epiplan.model import Constraint, Model, Statistic, build_model
from epiplan.outcomes.findings import Progress
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.formulation.variables import Variables, needed_times, regridded
from epiplan.planning.newton.starts import initial_guess
from epiplan.planning.searcher import Strategy, Terms, WarmStart
from epiplan.planning.searchers import search
from epiplan.planning.searchers.schedules import Schedules
from epiplan.planning.space import Space
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.chunks import chunked_outputs
from epiplan.simulation.reformulation import reformulate
from epiplan.uncertainty import Inputs, Uniform, tensor_rule

MOST_PLANS = 384
_SCENARIOS = 32  # single epidemics, each with its own best plan
# Ranges of an input's distribution, each with the best plan for the epidemics in it. The first
# ones are kept where there are many inputs.
_STRATA = ((0.75, 0.97), (0.03, 0.25), (0.5, 0.75), (0.25, 0.5))
_MOST_STRATA = 16
_STRATUM_SAMPLES = 4096
_OVERSHOOT = 0.15  # a blend may go this far beyond either of its two plans

_NONLINEAR = 1e-6  # relative


@dataclass(frozen=True, eq=False)
class Entry:
    model: Model
    plan: np.ndarray
    is_early: bool  # whether a search of half the size would have found it


def library(problem: Problem, base: Strategy, terms: Terms, progress: Progress) -> list[Entry]:
    """`base` comes first. `problem` has its decisions."""
    model, rng = base.model, np.random.default_rng([terms.settings.seed, 2])
    space = Space(problem, model, {})
    has_levels, has_others = space.has_levels, space.has_values
    entries, models = [Entry(model, base.plan, True)], _other_decisions(problem, rng)
    if not (has_levels or has_others):
        return entries + [
            Entry(x, Variables.of(x, x.grid).base, 2 * k < len(models))
            for k, x in enumerate(models)
        ]
    if not (has_others or models):
        schedules, zeros = Schedules(space), np.zeros(space.variables.count)
        if (every := schedules.enumerated(MOST_PLANS)) is not None:
            plans = (space.variables.plan(schedules.values(x, zeros)) for x in every)
            return entries + [Entry(model, plan, True) for plan in plans]

    one, nodes = tensor_rule(model.inputs, 1), model.inputs.quasi_random(4 * _SCENARIOS, 0)
    scenarios = [replace(one, nodes=node[:, None], weights=np.ones(1)) for node in nodes.T]
    jobs = [(replace(model, inputs=x), terms, k % 4 < 2) for k, x in _strata(model.inputs)]
    jobs += [
        (model, replace(terms, scenario=x), 2 * k < _SCENARIOS)
        for k, x in enumerate(scenarios[:_SCENARIOS])
    ]
    jobs += [
        (other, replace(terms, scenario=x), k % 2 == 0)
        for k, (other, x) in enumerate(zip(models, scenarios[_SCENARIOS:], strict=False))
    ]
    for count, (informed, own, is_early) in enumerate(jobs):
        if terms.stop.reached:
            break
        progress(f"Planning with more knowledge, {count + 1} of {len(jobs)}")
        try:
            trial = search(Space(problem, informed, {}), own, WarmStart(base.table)).strategy
        except InputError:
            continue  # the model breaks down in this corner of the inputs
        entries.append(Entry(informed if own.scenario else model, trial.plan, is_early))
    return entries if has_levels else entries + _blends(entries, rng)


def _other_decisions(problem: Problem, rng: np.random.Generator) -> list[Model]:
    specs = {name: spec for name, spec in problem.decisions.items() if spec.is_open}
    if not specs:
        return []
    from scipy.stats import qmc

    low, high = (np.array([getattr(x, k) for x in specs.values()]) for k in ("low", "high"))
    whole = np.array([x.integer for x in specs.values()])
    points = low + (high - low + whole) * qmc.Sobol(len(specs), rng=rng).random(256)
    models = []
    for point in dict.fromkeys(map(tuple, np.where(whole, np.floor(points), points).tolist())):
        try:
            models.append(build_model(problem.decided(dict(zip(specs, point, strict=True)))))
        except InputError:
            continue  # such as a window that ends before it starts
    return models


def _strata(inputs: Inputs) -> Iterator[tuple[int, Inputs]]:
    """The inputs, given that one of them lies in a narrow range."""
    samples, count = inputs.quasi_random(_STRATUM_SAMPLES, 0), len(inputs.distributions)
    marginals = dict(zip(inputs.names, inputs.distributions, strict=False))
    for k, shares in enumerate(_STRATA[: _MOST_STRATA // inputs.dimension]):
        for row, name in enumerate(inputs.names):
            low, high = np.quantile(samples[row], shares)
            inside = (low <= samples[row]) & (samples[row] <= high) | (row < count)
            draws = dict(zip(inputs.names[count:], samples[count:, inside], strict=True))
            if low < high:
                narrowed = {name: Uniform(low, high)} if row < count else {}
                yield k, Inputs(marginals | narrowed, draws or None)


def _blends(entries: list[Entry], rng: np.random.Generator) -> list[Entry]:
    """Plans on the lines through others, which fill the gaps between them at no cost in solves."""
    model = entries[0].model
    own = [entry for entry in entries if entry.model is model]
    low, high = (np.array([getattr(c, k) for c in model.controls]) for k in ("low", "high"))
    plans = np.array([entry.plan for entry in own])
    # Outside its window a control rests, and that may lie outside its bounds.
    low, high = np.minimum(low, plans.min(axis=0)), np.maximum(high, plans.max(axis=0))
    blends = []
    for k in range(MOST_PLANS - len(entries)):
        pool = [entry for entry in own if entry.is_early or k % 2]
        first, second = (pool[i].plan for i in rng.integers(len(pool), size=2))
        share = rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT)
        blends.append(
            Entry(model, np.clip(first + share * (second - first), low, high), k % 2 == 0)
        )
    return blends


class BySample:
    """The cost and the rows in single epidemics, such that the problem's own are their means."""

    def __init__(self, model: Model, terms: Terms) -> None:
        self._grid = model.grid
        chances = tuple(
            replace(limit, risk=limit.risk * terms.risk_factors.get(limit.name, 1))
            for limit in model.chance_constraints
        )
        solved = _with_probabilities(replace(model, chance_constraints=chances))
        solved = replace(solved, grid=needed_times(solved, Variables.of(solved, model.grid)))
        accuracy = Accuracy(model, terms.settings)
        program = TranscribedNlp.of(solved, Variables.of(solved, model.grid), accuracy.rule())
        system = System.of(solved, program.system.outputs.elements())  # with exact peaks
        program = replace(
            program, system=system, mesh=Mesh.over(system, solved.grid, two_sided=True)
        )
        if program.variables.count:
            program = initial_guess(program).program
        for level in (0.0, 1.0):
            pilot = np.full(program.variables.count, level)
            program = program.integrated_to(accuracy.time_tolerance, pilot)
        self.program = program

    def __call__(self, plan: np.ndarray, samples: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Unscaled, and shaped (1 + rows, samples)."""
        program, functions = self.program, self.program.functions
        plan = regridded(plan, self._grid, program.model.grid)
        values, size = program.variables.nearest(plan), functions.starts[-1]
        parts: list[np.ndarray] = []
        for outputs in chunked_outputs(program.system, program.mesh, plan, samples):
            read = [(outputs[x.endpoints, x.output], x.statistic.kind) for x in program.averages]
            read = [(y <= 0 if kind == "probability" else y, kind) for y, kind in read]
            y = np.vstack([np.empty((0, outputs.shape[2])), *(y for y, _ in read)])
            if not parts:
                centre = np.nanmean(y, axis=1)
                arguments = np.append(centre, values)
                level = functions.values(arguments, program.parameters)
                slopes = functions.jacobian(arguments, program.parameters)[:, :size]
                self._require_linearity(
                    level + (slopes @ (y - centre[:, None])[:, :8]).T, y, values
                )
            kept = np.append(0, rows + 1)
            parts.append(level[kept, None] + slopes[kept] @ (y - centre[:, None]))
        return np.hstack(parts)

    def _require_linearity(self, expected: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
        program, functions = self.program, self.program.functions
        found = [
            functions.values(np.append(x, values), program.parameters) for x in y.T[: len(expected)]
        ]
        sizes = program.scales + np.abs(found)
        wrong = (np.abs(found - expected) > _NONLINEAR * sizes).any(axis=0)
        for average, first, last in zip(
            program.averages, functions.starts, functions.starts[1:], strict=False
        ):
            if average.statistic.kind not in ("mean", "probability"):
                wrong |= functions.pattern[:, first:last].sum(axis=1) > 0
        if wrong.any():
            row = int(wrong.argmax())
            place = (
                f"constraints.{functions.names[functions.limit[row - 1]]}" if row else "objective"
            )
            raise InputError(
                f"{place}: `worth` needs an average over the epidemics, and this is not one. Write "
                "it with mean(...) or P(...) alone: no std, var or cvar, no product of means, and "
                "peak inside the mean."
            )


def _with_probabilities(model: Model) -> Model:
    """Each chance limit, and each bound on a quantile, as a bound on a mean of ones and zeros."""
    model = reformulate(model)
    statistics, limits = list(model.statistics), []
    for limit in model.constraints:
        for quantile in model.statistics:
            is_bound = quantile.kind == "quantile" and ca.is_equal(limit.left, quantile.symbol)
            fixed = ca.substitute(limit.right, model.constants, ca.SX(model.constant_values))
            if is_bound and quantile.level and fixed.is_constant() and limit.relation != "==":
                sign, symbol = 1 if limit.relation == "<=" else -1, ca.SX.sym(limit.name)
                margin = sign * (quantile.argument - limit.right)
                statistics.append(Statistic(symbol, "probability", margin))
                least = ca.SX(quantile.level if sign > 0 else 1 - quantile.level)
                limit = Constraint(limit.name, limit.text, symbol, ">=", least, limit.during)

        limits.append(limit)
    return replace(model, statistics=tuple(statistics), constraints=tuple(limits))
