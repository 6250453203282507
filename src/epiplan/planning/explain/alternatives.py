"""What a plan is worth: the plans that one might follow instead, judged the same way."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from epiplan.errors import InputError
from epiplan.outcomes.findings import silent
from epiplan.outcomes.plans import Alternative
from epiplan.planning.budget import Stop
from epiplan.planning.candidate import Candidate, Search, regridded
from epiplan.planning.formulate import simplified
from epiplan.planning.search.implied import hold_between_grid_times
from epiplan.planning.search.stages import solve
from epiplan.planning.transcription.solver import Solution, SolveStatus
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty import tensor_rule
from epiplan.verification.comparison import judged

NO_ACTION, BEST_CONSTANT, MEAN_PARAMETERS = "no action", "best constant", "mean parameters"
# A scaled violation on the search's own samples that their error cannot explain.
_PLAINLY_BROKEN = 0.5
# The same for a constant plan that costs this share more than the candidate.
_CLEARLY_BROKEN, _DEARER = 0.15, 0.02
_LEVELS = np.linspace(0, 1, 6)


class Alternatives:
    """With `lazy`, a constant plan that cannot be a rival is not sought until `plans` is read."""

    def __init__(self, candidate: Candidate, *, lazy: bool = False) -> None:
        self._candidate, search = candidate, candidate.search
        self._is_postponed = lazy and not search.stop.reached and _outdoes_constant_plans(candidate)
        self._verdicts: dict[str, Alternative | None] = {}
        self.rivals = {NO_ACTION: resting_plan(search.model)}
        if not self._is_postponed:
            self.rivals |= _simpler_plan(search, BEST_CONSTANT, candidate.plan)
        if search.model.inputs.dimension:
            self.rivals |= _simpler_plan(search, MEAN_PARAMETERS, candidate.plan)

    @cached_property
    def plans(self) -> dict[str, np.ndarray]:
        plans, search = dict(self.rivals), self._candidate.search
        if self._is_postponed:  # the run's own clock and listeners have ended
            solver = replace(search.solver, stop=Stop.after(search.accuracy.settings.time_limit))
            later = replace(search, solver=solver, progress=silent)
            plans |= _simpler_plan(later, BEST_CONSTANT, self._candidate.plan)
        return {k: plans[k] for k in (NO_ACTION, BEST_CONSTANT, MEAN_PARAMETERS) if k in plans}

    def verdict(self, name: str) -> Alternative | None:
        """None if the model breaks down under that plan."""
        if name not in self._verdicts:
            search, refinement = self._candidate.search, self._candidate.refinement
            plan = {name: (self.rivals if name in self.rivals else self.plans)[name]}
            self._verdicts[name] = judged(search.model, plan, search.accuracy, refinement).get(name)
        return self._verdicts[name]

    @property
    def overlooked(self) -> bool:
        """Whether the postponed plan keeps the limits for less after all."""
        if not (self._is_postponed and BEST_CONSTANT in self.plans):
            return False
        verdict = self.verdict(BEST_CONSTANT)
        return bool(
            verdict and verdict.holds and _cheaper(self._candidate, self.plans[BEST_CONSTANT])
        )

    @property
    def verdicts(self) -> dict[str, Alternative]:
        return {name: found for name in self.plans if (found := self.verdict(name))}


def _simpler_plan(search: Search, name: str, near: np.ndarray) -> dict[str, np.ndarray]:
    """By its name; empty if none is found."""
    if search.stop.reached:
        return {}
    search.progress(f"Comparing with the {name} plan")
    model = search.model
    try:
        if name == BEST_CONSTANT:
            other = solve(simplified(search, constant=True))
            if model.grid.size > search.steps.size:
                other = hold_between_grid_times(other, str)
        else:
            mean = model.inputs.mean[:, None]
            at_mean = replace(tensor_rule(model.inputs, 1), nodes=mean, weights=np.ones(1))
            start = regridded(near, model.grid, search.steps)
            other = solve(simplified(search, scenario=at_mean), start)
    except InputError:
        return {}
    if other.solution.status == SolveStatus.STOPPED:
        return {}
    return {name: regridded(other.plan, other.search.model.grid, model.grid)}


def _outdoes_constant_plans(candidate: Candidate) -> bool:
    """Whether each constant plan costs more, or clearly breaks a limit, on the search's samples.

    With one control, those plans lie along a line. It is tried at even levels, and where the cost
    passes the candidate's: the cheaper plans come nearest to keeping the limits there.
    """
    program, cost = candidate.program, candidate.solution.cost
    if np.unique(program.variables.control).size > 1:
        return False
    leeway, ones = _DEARER * program.cost_size(cost), np.ones(program.variables.count)
    results = {level: program.evaluate(level * ones) for level in _LEVELS}

    def surplus(level: float) -> float:
        return float(results[level][0] * program.scales[0] - cost - leeway)

    if not np.isfinite(list(results.values())).all():
        return False
    curve = np.polynomial.Polynomial.fit(_LEVELS, list(map(surplus, _LEVELS)), _LEVELS.size - 1)
    crossings = [x.real for x in map(complex, curve.roots()) if not x.imag and 0 < x.real < 1]
    results |= {level: program.evaluate(level * ones) for level in crossings}
    if not all(abs(surplus(level)) <= leeway for level in crossings):
        return False
    # One row must be broken throughout, or a plan between two of these might keep them all.
    cheaper = [*crossings, *(level for level in _LEVELS if surplus(level) < 0)]
    broken = [program.excess(results[level]) > _CLEARLY_BROKEN for level in cheaper]
    return bool(np.all(broken, axis=0).any())


def _cheaper(candidate: Candidate, given: np.ndarray) -> Solution | None:
    """The plan as a solution, if it is allowed, costs less, and may keep the limits."""
    search, program = candidate.search, candidate.program
    if any(limit.method != "auto" for limit in search.model.chance_constraints):
        return None  # a published formula may rule out plans that keep the risk
    plan = regridded(given, search.model.grid, program.model.grid)
    values = program.variables.nearest(plan)
    # No action is no option where it lies outside a control's bounds.
    if not np.allclose(program.variables.plan(values), plan):
        return None
    option = search.solver.unsolved(program, values, SolveStatus.CONVERGED)
    margin = search.accuracy.tolerance * program.cost_size(candidate.solution.cost)
    is_cheaper = option.cost < candidate.solution.cost - margin
    return option if is_cheaper and option.violation < _PLAINLY_BROKEN else None


def unbeaten(candidate: Candidate, alternatives: Alternatives) -> Candidate:
    """An alternative that keeps every limit at less cost shows that the optimum is only local.

    The search then starts again from it, and keeps the alternative itself if it ends no better.
    """
    search, options = candidate.search, []
    for name, plan in alternatives.rivals.items():
        option = _cheaper(candidate, plan)
        if option and (verdict := alternatives.verdict(name)) and verdict.holds:
            options.append(option)
    if not options:
        return candidate
    cheapest = min(options, key=lambda solution: solution.cost)
    again = solve(search, candidate.plan_of(cheapest.values))
    if not (again.converged and again.solution.cost < cheapest.cost):
        again = candidate.moved_to(cheapest)
    return replace(again, starts=candidate.starts + 1, warnings=candidate.warnings)
