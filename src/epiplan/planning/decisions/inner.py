"""The best plan for one model, in which the decisions are settled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.model import Forcing, Model, with_controls
from epiplan.model.symbols import Symbols
from epiplan.planning.candidate import Candidate, regridded
from epiplan.planning.decisions.evaluation import Evaluator
from epiplan.planning.decisions.levels import LevelSearch
from epiplan.planning.decisions.trial import Terms, Trial, margins_of
from epiplan.planning.formulate import search_for
from epiplan.planning.formulation.variables import Variables
from epiplan.planning.search.nonnegative import with_implied_limits
from epiplan.planning.search.stages import solve
from epiplan.planning.transcription.solver import FEASIBLE, SolveStatus
from epiplan.simulation.accuracy import Accuracy

_MOST_ADDITIONS = 3  # of implied limits, since mending one compartment can empty another
_MOST_ALTERNATIONS = 4  # between the levels and the other controls
_FEW_SCHEDULES = 16  # so few are each tried with the other controls


def best_plan(model: Model, terms: Terms, near: Trial | None = None) -> Trial:
    """`near` is the answer for a similar model, to start from."""
    for _ in range(_MOST_ADDITIONS):
        trial = _best_plan(model, terms, near)
        if not (terms.nonnegative and trial.is_feasible):
            break
        model = with_implied_limits(model, trial.plan)
        if model is trial.model:
            break
    return trial


def kinds_of_control(model: Model) -> tuple[bool, bool]:
    """Whether there are levels to choose, and whether there are other values."""
    free = [model.controls[i] for i in np.unique(Variables.of(model, model.grid).control)]
    return any(c.levels for c in free), any(not c.levels for c in free)


def _best_plan(model: Model, terms: Terms, near: Trial | None) -> Trial:
    has_levels, has_others = kinds_of_control(model)
    if has_others:
        return _mixed(model, terms) if has_levels else _continuous(model, terms, near)
    evaluator = Evaluator(model, terms)
    if has_levels:
        return LevelSearch(evaluator, np.zeros(evaluator.program.variables.count)).best()
    return replace(evaluator.exact(np.zeros(0)), proven=True)


def _continuous(model: Model, terms: Terms, near: Trial | None = None) -> Trial:
    """By the usual search, which takes a control with levels for one with bounds."""
    strict = terms.applied(model)
    search = search_for(
        strict,
        model.grid,
        Accuracy(strict, terms.settings),
        terms.stop,
        scenario=terms.scenario,
        rough=terms.rough,
    )
    start = None if near is None else regridded(_carried(near, model), model.grid, strict.grid)
    candidate = solve(search, start)
    if near and candidate.solution.status == SolveStatus.STOPPED:
        candidate = solve(search)
    plan = regridded(candidate.plan, strict.grid, model.grid)
    return Trial(candidate.solution.cost, _margins(candidate), model, plan)


def _carried(near: Trial, model: Model) -> np.ndarray:
    """Each control's plan, stretched from its old window to its new one."""
    old, middles = near.model, (model.grid[:-1] + model.grid[1:]) / 2
    plan = np.empty((middles.size, len(model.controls)))
    for k, (before, after) in enumerate(zip(old.controls, model.controls, strict=True)):
        windows = after.during or model.grid[[0, -1]], before.during or old.grid[[0, -1]]
        rows = np.searchsorted(old.grid, np.interp(middles, *windows)) - 1
        plan[:, k] = near.plan[np.clip(rows, 0, len(near.plan) - 1), k]
    return plan


def _margins(candidate: Candidate) -> dict[str, float]:
    """The rows that no control changes, and one margin for all the others.

    That is their least violation or, if they hold, the room under the safer of the two extreme
    plans. So it passes smoothly through zero where a control at its bound only just suffices.
    """
    program, solution = candidate.program, candidate.solution
    margins = margins_of(program, program.evaluate(solution.values), program.fixed)
    if candidate.broken_at_start is not None:
        worst = max(margins, key=margins.__getitem__)
        return margins | {worst: max(margins[worst], 2 * FEASIBLE)}
    margins = {name: min(margin, 0) for name, margin in margins.items()}
    if solution.status == SolveStatus.INFEASIBLE or solution.violation > FEASIBLE:
        return margins | {"": max(solution.violation, 2 * FEASIBLE)}
    extremes = (program.evaluate(np.full(solution.values.size, x)) for x in (0.0, 1.0))
    room = min(program.excess(results)[~program.fixed].max(initial=-1) for results in extremes)
    return margins | {"": min(float(room), 0)}


def _mixed(model: Model, terms: Terms) -> Trial:
    """Block coordinate descent, from the optimum with the levels relaxed to their range."""
    evaluator, tried, simulated = Evaluator(model, terms), dict[bytes, Trial](), 0
    program, best = evaluator.program, _continuous(model, terms)
    for _ in range(_MOST_ALTERNATIONS):
        others = program.variables.nearest(regridded(best.plan, model.grid, program.model.grid))
        search = LevelSearch(evaluator, others)
        if (every := search.schedules.enumerated(_FEW_SCHEDULES)) is None:
            search.explore()
        keys = search.front(list(search.seen)) if every is None else [x.tobytes() for x in every]
        for key in keys:
            if key not in tried and not (tried and terms.stop.reached):
                plan = program.variables.plan(search.values(key))
                tried[key] = _given_levels(
                    model, terms, regridded(plan, program.model.grid, model.grid)
                )
        simulated += len(search.seen) or len(keys)
        before, best = best, min(tried.values(), key=Trial.rank)
        if best is before or every is not None:
            break
    return replace(best, simulated=simulated)


def _given_levels(model: Model, terms: Terms, plan: np.ndarray) -> Trial:
    """The best values of the other controls, while those with levels follow `plan`."""
    symbols, is_given = Symbols(), np.array([bool(c.levels) for c in model.controls])
    forcings = {
        control.name: Forcing(symbols.new(f"{control.name}@"), model.grid[:-1], plan[:, k], "step")
        for k, control in enumerate(model.controls)
        if control.levels
    }
    known = {str(name): forcing.symbol for name, forcing in forcings.items()}
    trial = _continuous(with_controls(model, known, forcings.values()), terms)
    plan = plan.copy()
    plan[:, ~is_given] = trial.plan
    margins = dict(trial.margins)
    variables = Variables.of(model, model.grid)
    for k, control in enumerate(model.controls):
        if control.levels and control.max_change is not None:
            steps = np.abs(np.diff(plan[variables.columns[:, k] >= 0, k]))
            excess = steps.max(initial=0) - control.max_change
            margins[f"{control.name}.max_change"] = excess / (control.max_change or 1)
    return replace(trial, margins=margins, model=model, plan=plan)
