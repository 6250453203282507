"""Why no plan keeps the limits: which ones, when, by how much, and what is in the way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplan.expressions import listed
from epiplan.planning.candidate import Candidate
from epiplan.planning.formulation.program import Program
from epiplan.planning.search.matching import shift_until_matched
from epiplan.planning.transcription.solver import FEASIBLE, Goal, Solution
from epiplan.verification.assessment import Assessment, assess
from epiplan.verification.verify import slack

_MOST_EXAMINED = 6
# A limit or a bound is in the way if loosening it by its own size gains this much.
_MATTERS = 1e-3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    summary: dict[str, Any]
    by_limit: dict[str, dict[str, Any]]  # entries for each limit's report
    plan: np.ndarray  # the closest


def diagnose(candidate: Candidate, label: Callable[[float], str]) -> Diagnosis:
    search, program, closest = candidate.search, candidate.program, candidate.solution
    names = np.array(program.functions.names)[program.functions.limit]
    at_once = candidate.broken_at_start is not None
    if at_once:
        conflict = list(dict.fromkeys(names[candidate.broken_at_start].tolist()))
        best, alone = dict.fromkeys(conflict, closest), dict[str, Solution]()
    else:
        conflict, best, alone = _examine(candidate, names)

    def shortfall(name: str, solution: Solution) -> tuple[dict[str, Any], str]:
        accuracy, plan = search.accuracy, candidate.plan_of(solution.values)
        count = accuracy.side_samples
        rule = accuracy.rule(candidate.refinement)
        assessment = assess(search.model, plan, rule, count, accuracy.generator(102))
        times = (
            program.functions.times[candidate.broken_at_start & (names == name)]
            if at_once
            else [np.inf]
        )
        return _shortfall(assessment, name, max(times), slack(accuracy), label)

    by_limit, sentences = {}, []
    for name, solution in best.items():
        by_limit[name], sentence = shortfall(name, solution)
        sentences += [sentence] * (name in conflict)
        if name in alone and alone[name] is not solution:
            reached = shortfall(name, alone[name])[0]["best_achievable"]
            by_limit[name]["best_alone"] = reached
            sentences.append(f"With no other limit it would be {reached:.4g}.")

    blocked = alone.get(conflict[0], best[conflict[0]])
    bounds = [] if at_once else _bounds_in_the_way(program, blocked, names)
    blamed = listed([f"'{name}'" for name in conflict])
    if at_once:
        opening = f"{blamed} cannot be met: it is broken before any control can act."
    elif alone or len(conflict) == 1:
        opening = f"{blamed} cannot be met."
    else:
        opening = f"{blamed} conflict: each can be met alone, but not together. Keeping the rest:"
    advice = [_advice(bound, label) for bound in bounds[:3]]
    if advice and blocked is not best[conflict[0]]:
        # The plan shown keeps the other limits, so it may not reach these bounds.
        advice[0] = f"Without the other limits, {advice[0]}"
    if at_once:
        advice = ["Loosen it, or start it later with `during`."]
    summary = {
        "message": " ".join([opening, *sentences, *advice]),
        "conflict": conflict,
        "bounds": bounds,
        "starts": candidate.starts,
    }
    return Diagnosis(summary, by_limit, candidate.plan_of(best[conflict[0]].values))


def _examine(
    candidate: Candidate, names: np.ndarray
) -> tuple[list[str], dict[str, Solution], dict[str, Solution]]:
    """The limits to blame, the best plan for each limit examined, and for each that fails alone."""
    search, program, closest = candidate.search, candidate.program, candidate.solution
    limits = list(dict.fromkeys(limit.name for limit in program.model.constraints))
    prices = np.abs(closest.multipliers) * program.scales[1:]
    weight = {name: prices[names == name].sum() for name in limits}
    ranked = sorted(limits, key=lambda name: -weight[name])[:_MOST_EXAMINED]
    involved = [name for name in ranked if weight[name] > _MATTERS] or ranked[:1]

    def best_for(name: str, ignored: set[str]) -> tuple[Solution, np.ndarray]:
        search.progress(f"Finding how close '{name}' can come")
        goal = Goal(frozenset({name}), frozenset(ignored - {name}))
        found = replace(candidate, solution=search.solver.solve(program, closest.values, goal))
        found = shift_until_matched(found, goal) if found.reference else found
        final, solution = found.program, found.solution
        return solution, (final.excess(final.results(solution.values)) > FEASIBLE) & ~final.fixed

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


def _shortfall(
    assessment: Assessment, name: str, until: float, tolerance: float, label: Callable[[float], str]
) -> tuple[dict[str, Any], str]:
    """Considering the times up to `until`."""
    for track in assessment.tracks:
        if track.limit.name == name:
            excess = np.where(track.times <= until, track.excess, -np.inf)
            worst = int(excess.argmax())
            value, bound = float(track.left[worst]), float(track.right[worst])
            entry = {"best_achievable": value, "shortfall": max(float(excess[worst]), 0.0)}
            times, broken = track.times, excess > tolerance * track.size
            sentence = (
                f"For {track.limit.text}, the best achievable is {value:.4g} against {bound:.4g} "
                f"at time {label(float(times[worst]))}, short by {entry['shortfall']:.4g}"
            )
            break
    else:
        breaches = next(part for part in assessment.breaches if part.limit.name == name)
        risks = np.where(breaches.times <= until, breaches.by_time / breaches.count, -1)
        worst, allowed = int(risks.argmax()), breaches.limit.risk
        risk = float(risks[worst])
        entry = {
            "best_achievable": 1 - risk,
            "lowest_risk": risk,
            "shortfall": max(risk - allowed, 0.0),
        }
        times, broken = breaches.times, risks > allowed
        sentence = (
            f"For {breaches.limit.text}, the lowest risk found is {risk:.2%} against {allowed:.2%} "
            f"at time {label(float(times[worst]))}"
        )
        if risk <= allowed and breaches.limit.method != "auto":
            sentence += (
                f', so the {breaches.limit.method} formula is too cautious: try method = "auto"'
            )
        elif risk <= allowed:
            sentence += ", too close to confirm: raise solver.samples"
    window = [float(times[broken][0]), float(times[broken][-1])] if broken.any() else None
    if window and window[0] < window[1]:
        sentence += f"; it is broken from time {label(window[0])} to {label(window[1])}"
    return entry | {"broken_during": window}, sentence + "."


def _bounds_in_the_way(program: Program, best: Solution, names: np.ndarray) -> list[dict[str, Any]]:
    found = []
    decisions, grid = program.decisions, program.model.grid
    for index, control in enumerate(program.model.controls):
        own = decisions.control == index
        # Nothing can be done about a lower bound of zero.
        for bound, sign, value in (("max", 1, control.high), ("min", -1, control.low)):
            prices = np.where(own, np.maximum(sign * best.bound_multipliers, 0), 0)
            if value and prices.sum() > _MATTERS:
                held = np.append(prices > 1e-3 * prices.max(), False)[decisions.columns[:, index]]
                during = [float(grid[:-1][held][0]), float(grid[1:][held][-1])]
                entry = {"control": control.name, "bound": bound, "value": value, "during": during}
                found.append((prices.sum(), entry))
        rows = names == f"{control.name}.max_change"
        prices = np.where(rows, best.multipliers * program.scales[1:], 0)
        if prices.sum() > _MATTERS:
            times = program.functions.times[prices > 1e-3 * prices.max()]
            entry = {"control": control.name, "bound": "max_change", "value": control.max_change}
            found.append(
                (prices.sum(), entry | {"during": [float(times.min()), float(times.max())]})
            )
    return [entry for _, entry in sorted(found, key=lambda pair: -pair[0])]


def _advice(bound: dict[str, Any], label: Callable[[float], str]) -> str:
    first, last = map(label, bound["during"])
    return (
        f"controls.{bound['control']}.{bound['bound']} = {bound['value']:.4g} is in the way from "
        f"time {first} to {last}."
    )
