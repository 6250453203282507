"""This module finds each scenario's own best, from which regret is counted."""

from __future__ import annotations

from dataclasses import replace

from epiplan.errors import InputError
from epiplan.outcomes.findings import silent
from epiplan.planning.incumbent import best_of
from epiplan.planning.searcher import Request, objective_of
from epiplan.planning.space import Space
from epiplan.problem import Problem, Scenario
from epiplan.problem.plain import plain


def own_best(scenario: Scenario, request: Request) -> float:
    """Return the best objective of a strategy that is made for this scenario alone."""
    if scenario.best is not None:
        return scenario.best
    request.progress(f"Planning for the scenario '{scenario.name}' alone")
    with scenario.blamed():
        space = Space.of(scenario.problem)
    found = best_of(space, replace(request, progress=silent, on_draft=None)).found
    return objective_of(space.model, found.cost)


def with_bests(problem: Problem, request: Request) -> Problem:
    """Return the problem with each scenario's `best` filled in, if its objective is regret."""
    if not (problem.scenarios and problem.objective and problem.objective.over == "regret"):
        return problem
    written = plain(problem.sections["scenarios"])
    for scenario in problem.planned_for:
        try:
            written.setdefault(scenario.name, {})["best"] = own_best(scenario, request)
        except InputError as error:
            raise InputError(
                f"{error} Regret is counted from each scenario's own best, so either that must be "
                f"found, or scenarios.{scenario.name}.best must give it."
            ) from None
    return problem.set({"scenarios": written})
