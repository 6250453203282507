"""This module says why no plan keeps the limits: which ones fail, when, and what is in the way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import Shortfall
from epiplan.outcomes.formatting import number
from epiplan.outcomes.plans import BlockingBound, Infeasibility
from epiplan.planning.budget import FEASIBLE
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.newton.candidate import Candidate
from epiplan.planning.newton.shifting import shift_until_matched
from epiplan.planning.searcher import Diagnosis
from epiplan.planning.shortfall import shortfall_of
from epiplan.planning.transcription.solver import Goal, Solution
from epiplan.verification.assessment import assess
from epiplan.verification.verify import slack

_MOST_EXAMINED = 6  # Each limit that is examined takes two solves, so only the dearest are.
# A limit or a bound is in the way if loosening it by its own size gains this much.
_MATTERS = 1e-3
# A bound is in the way at the times when its price is above this share of its highest.
_PRESSED = 1e-3
_MOST_ADVISED = 3  # The message names no more bounds than this, and the summary lists them all.
_STREAM = 102  # Any number would do that no other use of random numbers has.


def diagnose(candidate: Candidate, label: Callable[[float], str]) -> Diagnosis:
    """Push each limit as far as it will go, and say what stops it. `label` writes a time."""
    formulation, program, closest = candidate.formulation, candidate.program, candidate.solution
    names = np.array(program.functions.names)[program.functions.limit]
    at_once = candidate.broken_at_start is not None
    if at_once:
        conflict = list(dict.fromkeys(names[candidate.broken_at_start].tolist()))
        best, alone = dict.fromkeys(conflict, closest), dict[str, Solution]()
    else:
        conflict, best, alone = _examine(candidate, names)

    def shortfall(name: str, solution: Solution) -> tuple[Shortfall, str]:
        accuracy = formulation.accuracy
        plan = candidate.plan_on(formulation.model.grid, solution.values)
        count = accuracy.side_samples
        rule = accuracy.rule(candidate.refinement)
        assessment = assess(formulation.model, plan, rule, count, accuracy.generator(_STREAM))
        times = (
            program.functions.times[candidate.broken_at_start & (names == name)]
            if at_once
            else [np.inf]
        )
        return shortfall_of(assessment, name, max(times), slack(accuracy), label)

    by_limit, sentences = {}, []
    for name, solution in best.items():
        by_limit[name], sentence = shortfall(name, solution)
        if name in conflict:
            sentences.append(sentence)
        if name in alone and alone[name] is not solution:
            reached = shortfall(name, alone[name])[0].best_achievable
            by_limit[name] = replace(by_limit[name], best_alone=reached)
            sentences.append(f"With no other limit it would be {number(reached, 4)}.")

    blocked = alone.get(conflict[0], best[conflict[0]])
    bounds = [] if at_once else _bounds_in_the_way(program, blocked, names)
    blamed = listed([f"'{name}'" for name in conflict])
    if at_once:
        opening = f"{blamed} cannot be met: it is broken before any control can act."
    elif alone or len(conflict) == 1:
        opening = f"{blamed} cannot be met."
    else:
        opening = f"{blamed} conflict: each can be met alone, but not together. Keeping the rest:"
    advice = [_advice(bound, label) for bound in bounds[:_MOST_ADVISED]]
    if advice and blocked is not best[conflict[0]]:
        # The plan shown keeps the other limits, so it may not reach these bounds.
        advice[0] = f"Without the other limits, {advice[0]}"
    if at_once:
        advice = ["Loosen it, or start it later with `during`."]
    message = " ".join([opening, *sentences, *advice])
    infeasibility = Infeasibility(message, tuple(conflict), tuple(bounds), candidate.starts)
    plan = candidate.plan_on(formulation.stated.grid, best[conflict[0]].values)
    return Diagnosis(infeasibility, by_limit, plan)


def _examine(
    candidate: Candidate, names: np.ndarray
) -> tuple[list[str], dict[str, Solution], dict[str, Solution]]:
    """Return the limits to blame, the best plan for each, and for each that fails alone."""
    formulation, program, closest = candidate.formulation, candidate.program, candidate.solution
    limits = list(dict.fromkeys(limit.name for limit in program.model.constraints))
    prices = np.abs(closest.multipliers) * program.scales[1:]
    weight = {name: prices[names == name].sum() for name in limits}
    ranked = sorted(limits, key=lambda name: -weight[name])[:_MOST_EXAMINED]
    involved = [name for name in ranked if weight[name] > _MATTERS] or ranked[:1]

    def best_for(name: str, ignored: set[str]) -> tuple[Solution, np.ndarray]:
        formulation.request.progress(f"Finding how close '{name}' can come")
        goal = Goal(frozenset({name}), frozenset(ignored - {name}))
        found = replace(candidate, solution=formulation.solver.solve(program, closest.values, goal))
        found = shift_until_matched(found, goal) if found.reference else found
        final, solution = found.program, found.solution
        return solution, (final.excess(final.evaluate(solution.values)) > FEASIBLE) & ~final.fixed

    best, impossible = {}, {}
    for name in involved:
        best[name], broken = best_for(name, set(limits))
        if broken[names == name].any():
            impossible[name] = best[name]
    for name in ranked if len(limits) > 1 else []:
        if set(limits) - {name, *impossible}:
            solution, broken = best_for(name, set(impossible))
            if not broken[~np.isin(names, [name, *impossible])].any():
                best[name] = solution
    return list(impossible) or involved, best, impossible


def _bounds_in_the_way(
    program: TranscribedNlp, best: Solution, names: np.ndarray
) -> list[BlockingBound]:
    found = []
    variables, grid = program.variables, program.model.grid
    for index, control in enumerate(program.model.controls):
        own = variables.control == index
        # Nothing can be done about a lower bound of zero.
        for bound, sign, value in (("max", 1, control.high), ("min", -1, control.low)):
            prices = np.where(own, np.maximum(sign * best.bound_multipliers, 0), 0)
            if value and prices.sum() > _MATTERS:
                pressed = np.append(prices > _PRESSED * prices.max(), False)
                held = pressed[variables.columns[:, index]]
                during = float(grid[:-1][held][0]), float(grid[1:][held][-1])
                found.append((prices.sum(), BlockingBound(control.name, bound, value, during)))
        rows = names == f"{control.name}.max_change"
        prices = np.where(rows, best.multipliers * program.scales[1:], 0)
        if control.max_change is not None and prices.sum() > _MATTERS:
            times = program.functions.times[prices > _PRESSED * prices.max()]
            during = float(times.min()), float(times.max())
            entry = BlockingBound(control.name, "max_change", control.max_change, during)
            found.append((prices.sum(), entry))
    return [entry for _, entry in sorted(found, key=lambda pair: -pair[0])]


def _advice(bound: BlockingBound, label: Callable[[float], str]) -> str:
    first, last = map(label, bound.during)
    return (
        f"controls.{bound.control}.{bound.bound} = {number(bound.value, 4)} is in the way from "
        f"time {first} to {last}."
    )
