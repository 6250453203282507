"""The library holds the strategies among which someone who knew more could choose.

It has the best strategy for each of a few ranges of each input, the best plan for single epidemics,
and blends of those plans. Where the choices are few, it simply holds them all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.model.model import NOISE_INPUT
from epiplan.outcomes.findings import plan_table
from epiplan.planning.searcher import Request, Strategy, WarmStart
from epiplan.planning.searchers import search
from epiplan.planning.searchers.schedules import Schedules
from epiplan.planning.space import Space
from epiplan.policies.assembly import model_with_policy, without_policy
from epiplan.problem import Problem
from epiplan.uncertainty import Inputs, Uniform, tensor_rule
from epiplan.uncertainty.sobol_sequence import sobol_points
from epiplan.verification.schedule import departures

# These sizes bring the savings within 2% of the closed forms in tests/planning/test_worth.py.
_MOST_PLANS = 384
_SINGLE_EPIDEMICS = 32
_DECISION_POINTS = 256
# These are ranges of an input's distribution. Where there are many inputs, only the first are used.
_STRATA = ((0.75, 0.97), (0.03, 0.25), (0.5, 0.75), (0.25, 0.5))
_MOST_STRATA = 16
_STRATUM_SAMPLES = 4096
_OVERSHOOT = 0.15  # A blend may go this share of their distance beyond either of its two plans.


@dataclass(frozen=True, eq=False)
class Choice:
    """A Choice is one strategy of the library."""

    model: Model  # Its decisions are made, and its policy is in force.
    plan: np.ndarray  # This is shaped (intervals, controls).
    is_early: bool  # A library of half the size would hold it too.


def library(problem: Problem, base: Strategy, request: Request) -> list[Choice]:
    """Return the choices, of which the first is `base`, the best strategy without the knowledge.

    `problem` has the base's value for each decision that changes the model. Someone who knew more
    might need no reports, so the library for a policy holds fixed plans too.
    """
    first = Choice(base.model, base.plan, True)
    if not problem.policy:
        return [first, *_plans(problem, first, request)]
    plain = without_policy(problem)
    model = build_model(plain)
    mean_levels = WarmStart(base.table).plan(model)
    assert mean_levels is not None
    fixed = _plans(plain, Choice(model, mean_levels, True), request)
    return [first, *_rules(problem, base, request), *fixed]


def _rules(problem: Problem, base: Strategy, request: Request) -> Iterator[Choice]:
    """Yield the best rule for each range of each input."""
    import pandas as pd

    start = WarmStart(base.table, base.decisions, base.rules)
    for k, name, inputs in _strata(base.model.inputs):
        if request.stop.reached:
            return
        request.progress(f"Looking for the rule of someone who knows {name}")
        samples = dict(zip(inputs.names, inputs.quasi_random(_STRATUM_SAMPLES, 0), strict=True))
        rows = pd.DataFrame({key: samples[key] for key in (name, *inputs.draw_names)})
        try:
            space = Space.of(problem.set({"draws": {"file": rows, "weights": False}}))
            found = search(replace(space, decisions={}), request.aside, start).strategy
            model = model_with_policy(problem.set({"policy": found.rules}).decided(found.decisions))
        except InputError:
            continue  # the model breaks down in this range, or only its decisions were open
        yield Choice(model, found.plan, k < 2)


def _plans(problem: Problem, base: Choice, request: Request) -> list[Choice]:
    model, generator = base.model, np.random.default_rng([request.settings.seed, 2])
    space = Space(problem, model, {})
    decided, are_all = _other_decisions(problem, request.settings.seed)
    if not space.variables.count:
        return [
            Choice(x, Space(problem, x, {}).variables.base, are_all or 2 * k < len(decided))
            for k, x in enumerate(decided)
        ]
    if not (space.has_values or decided):
        schedules, zeros = Schedules(space), np.zeros(space.variables.count)
        if (every := schedules.enumerated(_MOST_PLANS)) is not None:
            plans = (space.variables.plan(schedules.values(x, zeros)) for x in every)
            return [Choice(model, plan, True) for plan in plans]

    # A job is the model to search in, the request, the model to follow in, and whether it is early.
    rough = request.aside
    jobs = [(replace(model, inputs=x), rough, model, k < 2) for k, _, x in _strata(model.inputs)]
    if not space.has_chance:  # a plan for one chain of random events would suit no other
        models = [model] * _SINGLE_EPIDEMICS + decided[: 3 * _SINGLE_EPIDEMICS]
        one, nodes = tensor_rule(model.inputs, 1), model.inputs.quasi_random(len(models), 0)
        for k, own in enumerate(models):
            epidemic = replace(one, nodes=nodes[:, [k]], weights=np.ones(1))
            is_early = k % _SINGLE_EPIDEMICS < _SINGLE_EPIDEMICS // 2
            jobs.append((own, replace(rough, nodes=epidemic), own, is_early))
    choices, start = [], WarmStart(plan_table(model, base.plan))
    for count, (informed, own_request, own, is_early) in enumerate(jobs):
        if request.stop.reached:
            break
        request.progress(f"Planning with more knowledge, {count + 1} of {len(jobs)}")
        try:
            found = search(Space(problem, informed, {}), own_request, start)
        except InputError:
            continue  # the model breaks down in this corner of the inputs
        choices.append(Choice(own, found.strategy.plan, is_early))
    if space.has_levels:
        return choices
    blends = _blends([base, *(x for x in choices if x.model is model)], generator)
    return choices + [
        x
        for x in blends[: _MOST_PLANS - len(choices)]
        if not departures(model, plan_table(model, x.plan), problem.time)
    ]


def _other_decisions(problem: Problem, seed: int) -> tuple[list[Model], bool]:
    """Return the models at other values of the open decisions, and whether there are no more."""
    specs = {name: spec for name, spec in problem.decisions.items() if spec.is_open}
    if not specs:
        return [], True
    low, high = (np.array([getattr(x, k) for x in specs.values()]) for k in ("low", "high"))
    whole = np.array([x.integer for x in specs.values()])
    spread = low + (high - low + whole) * sobol_points(len(specs), _DECISION_POINTS, seed).T
    points = dict.fromkeys(map(tuple, np.where(whole, np.floor(spread), spread).tolist()))
    models = []
    for point in points:
        try:
            models.append(build_model(problem.decided(dict(zip(specs, point, strict=True)))))
        except InputError:
            continue  # such as a window that ends before it starts
    return models, bool(whole.all() and len(points) == np.prod(high - low + 1))


def _strata(inputs: Inputs) -> Iterator[tuple[int, str, Inputs]]:
    """Yield the number of a range, an input's name, and the inputs given that it lies there."""
    samples, count = inputs.quasi_random(_STRATUM_SAMPLES, 0), len(inputs.distributions)
    rows = [row for row, name in enumerate(inputs.names) if name != NOISE_INPUT]
    for k, shares in enumerate(_STRATA[: _MOST_STRATA // len(rows)]):
        for row in rows:
            name, (low, high) = inputs.names[row], np.quantile(samples[row], shares)
            inside = (low <= samples[row]) & (samples[row] <= high) | (row < count)
            draws = dict(zip(inputs.draw_names, samples[count:, inside], strict=True))
            if low < high:
                narrowed = {name: Uniform(low, high)} if row < count else {}
                yield k, name, Inputs(inputs.marginals | narrowed, draws or None)


def _blends(choices: list[Choice], generator: np.random.Generator) -> list[Choice]:
    """Return plans on the lines through others, which fill the gaps at no cost in searches."""
    model, plans = choices[0].model, np.array([choice.plan for choice in choices])
    low, high = (np.array([getattr(c, k) for c in model.controls]) for k in ("low", "high"))
    # Outside its window a control rests, and that may lie outside its bounds.
    low, high = np.minimum(low, plans.min(axis=0)), np.maximum(high, plans.max(axis=0))
    blends = []
    for k in range(_MOST_PLANS):
        pool = [choice for choice in choices if choice.is_early or k % 2]
        first, second = (pool[i].plan for i in generator.integers(len(pool), size=2))
        share = generator.uniform(-_OVERSHOOT, 1 + _OVERSHOOT)
        plan = np.clip(first + share * (second - first), low, high)
        blends.append(Choice(model, plan, k % 2 == 0))
    return blends
