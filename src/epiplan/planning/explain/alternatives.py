"""What a plan is worth: the plans that one might follow instead, judged the same way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from epiplan.errors import InputError
from epiplan.outcomes.plans import Alternative
from epiplan.planning.candidate import Candidate, regridded
from epiplan.planning.formulate import simplified
from epiplan.planning.search.implied import hold_between_grid_times
from epiplan.planning.search.stages import solve
from epiplan.planning.transcription.solver import SolveStatus
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty import Rule, tensor_rule
from epiplan.verification.comparison import judged

NO_ACTION, BEST_CONSTANT, MEAN_PARAMETERS = "no action", "best constant", "mean parameters"
# A scaled violation on the search's own samples that their error cannot explain.
_PLAINLY_BROKEN = 0.5


@dataclass(frozen=True, eq=False)
class Alternatives:
    plans: dict[str, np.ndarray]
    # Judges a plan, by name, when first asked. None if the model breaks down under it.
    verdict: Callable[[str], Alternative | None]

    @property
    def verdicts(self) -> dict[str, Alternative]:
        return {name: found for name in self.plans if (found := self.verdict(name))}


def alternatives_to(candidate: Candidate) -> Alternatives:
    search, model = candidate.search, candidate.search.model
    scenarios: dict[str, Rule | None] = {BEST_CONSTANT: None}
    if model.inputs.dimension:
        mean = model.inputs.mean[:, None]
        at_mean = replace(tensor_rule(model.inputs, 1), nodes=mean, weights=np.ones(1))
        scenarios[MEAN_PARAMETERS] = at_mean
    plans = {NO_ACTION: resting_plan(model)}
    is_checked_between = model.grid.size > search.steps.size
    for name, scenario in scenarios.items():
        if search.stop.reached:
            break
        search.progress(f"Comparing with the {name} plan")
        try:
            simple = simplified(search, constant=scenario is None, scenario=scenario)
            if simple.constant:
                other = solve(simple)
                other = hold_between_grid_times(other, str) if is_checked_between else other
            else:
                other = solve(simple, regridded(candidate.plan, model.grid, search.steps))
        except InputError:
            continue
        if other.solution.status != SolveStatus.STOPPED:
            plans[name] = regridded(other.plan, other.search.model.grid, model.grid)

    @cache
    def verdict(name: str) -> Alternative | None:
        return judged(model, {name: plans[name]}, search.accuracy, candidate.refinement).get(name)

    return Alternatives(plans, verdict)


def unbeaten(candidate: Candidate, alternatives: Alternatives) -> Candidate:
    """An alternative that keeps every limit at less cost shows that the optimum is only local.

    The search then starts again from it, and keeps the alternative itself if it ends no better.
    """
    search, program = candidate.search, candidate.program
    if any(limit.method != "auto" for limit in search.model.chance_constraints):
        return candidate  # a published formula may rule out plans that keep the risk
    variables, grids = program.variables, (search.model.grid, program.model.grid)
    margin = search.accuracy.tolerance * program.cost_size(candidate.solution.cost)
    options = []
    for name, given in alternatives.plans.items():
        plan = regridded(given, *grids)
        values = variables.nearest(plan)
        option = search.solver.unsolved(program, values, SolveStatus.CONVERGED)
        is_cheaper = option.cost < candidate.solution.cost - margin
        # No action is no option where it lies outside a control's bounds.
        is_allowed = np.allclose(variables.plan(values), plan)
        is_rival = is_cheaper and is_allowed and option.violation < _PLAINLY_BROKEN
        if is_rival and (verdict := alternatives.verdict(name)) and verdict.holds:
            options.append(option)
    if not options:
        return candidate
    cheapest = min(options, key=lambda solution: solution.cost)
    again = solve(search, candidate.plan_of(cheapest.values))
    if not (again.converged and again.solution.cost < cheapest.cost):
        again = candidate.moved_to(cheapest)
    return replace(again, starts=candidate.starts + 1, warnings=candidate.warnings)
