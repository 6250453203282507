"""A rival is a strategy that one might follow instead. None may keep the limits for less.

A simpler plan that does so shows that the optimum is only local, and the search goes on from it. A
fixed plan that does so takes the place of a rule, if that rule's form allows. Where a rival stays
ahead, the answer is not called optimal.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from epiplan.analysis.options import JudgedOption, add_options
from epiplan.analysis.scenarios import rival_verdict
from epiplan.errors import InputError
from epiplan.outcomes.findings import Findings, stacked
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.incumbent import Incumbent, best_of
from epiplan.planning.searcher import Request, Strategy, WarmStart, objective_of
from epiplan.planning.searchers import newton, search
from epiplan.planning.space import Space
from epiplan.policies.assembly import without_policy
from epiplan.problem import Problem
from epiplan.problem.policy import TiersSpec
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.uncertainty import tensor_rule

NO_ACTION = "no action"
BEST_CONSTANT = "best constant"
MEAN_PARAMETERS = "mean parameters"
WITHOUT_CHANCE = "ignoring chance"
FIXED_PLAN = "fixed plan"
BASE_ALONE = "base alone"  # This is the best strategy if the other scenarios are ignored.
# The optimum aims a little inside its limits so that they can be confirmed. A rival that lies
# nearer to them may save this share of the cost without being another optimum.
_MARGIN = 0.005
# Whoever writes a rule's form gives up some cost for a rule that is simple and that reacts, so a
# fixed plan may be cheaper. This is a judgement: past this share of the cost, the form is at fault.
_PRICE_OF_FORM = 1 / 3
# A rough search is right to about 1%, so a full one is taken to save less than ten times that.
_ROUGHNESS = 0.1


class Rivals:
    """This holds the rivals of one answer. Each is sought, and judged, when it is first needed."""

    def __init__(self, best: Incumbent, *, brief: bool, is_warm: bool) -> None:
        self._best, self._brief, self._is_warm = best, brief, is_warm
        self._plans: dict[str, Incumbent | None] = {}
        self._verdicts: dict[str, Alternative | None] = {}
        self.is_cut_short = False  # The time ran out before some rival was found.
        self._is_late = False  # The run's own clock and listeners have ended.

    def unbeaten(self) -> Incumbent:
        """Return the best strategy once the rivals have been met."""
        best = self._best
        if best.found.unfinished:
            return best
        if best.space.has_scenarios:
            names = [] if self._is_warm else [BASE_ALONE]
        elif best.space.has_rules:
            names = []
        else:  # a re-plan must be quick, and the plan for the mean parameters seldom keeps a limit
            names = [BEST_CONSTANT] if self._is_warm else [BEST_CONSTANT, MEAN_PARAMETERS]
        for name in [] if self._brief or not best.found.is_feasible else names:
            rival = self._plan(name)
            if rival and self._undercuts(name, rival, best):
                start = replace(rival.found.start, memory=None)
                again = best_of(best.space, best.request, start)
                if again.found.rank() < best.found.rank():
                    starts = (best.found.numerics.starts or 1) + 1
                    numerics = replace(again.found.numerics, starts=starts)
                    best = replace(again, found=replace(again.found, numerics=numerics))
        if best.space.has_rules:
            fixed = self._plan(FIXED_PLAN)
            if fixed and best.space.rules.may_be_fixed and _is_as_good(fixed, best):
                found = replace(fixed.found, explain=None, refinement=0)
                request = replace(fixed.request, progress=best.request.progress)
                best = Incumbent(fixed.space, request, found, in_place_of=best.space)
            self._best = best
        return best

    def fixed_plan_that_beats(self, rule: Outcome) -> tuple[Alternative, bool] | None:
        """Return the verdict on a fixed plan that keeps the limits for less than the rule.

        It comes with whether the rule's form is at fault. Tiers are not, since they have only a few
        levels, and a fixed plan may take any.
        """
        best, problem = self._best, self._best.space.problem
        fixed = self._plan(FIXED_PLAN) if rule.status is Status.OPTIMAL else None
        if fixed is None or best.found.cost - fixed.found.cost <= _MARGIN * abs(best.found.cost):
            return None
        verdict = self._verdict(FIXED_PLAN)
        if not (verdict and _beats(problem, verdict, rule)):
            return None
        has_tiers = any(isinstance(x, TiersSpec) for x in problem.policy.values())
        return verdict, not has_tiers and _beats(problem, verdict, rule, _PRICE_OF_FORM)

    def compared(self, verified: Outcome, options: Mapping[str, JudgedOption]) -> Findings:
        """Return each rival's verdict and plan, with those of the named options."""
        self._is_late, verdicts, tables = self._is_warm, {}, []
        if (fixed := self._plans.get(FIXED_PLAN)) and fixed.request.rough and not self._is_hurried:
            del self._plans[FIXED_PLAN]  # there is time for the full search now
        if self._best.in_place_of:  # the fixed plan is the answer
            limits = {name: x.brief for name, x in verified.constraints.items()}
            self._verdicts[FIXED_PLAN] = Alternative(verified.objective, limits)
        has_plan = self._open_loop and self._open_loop.found.is_feasible
        simpler = [NO_ACTION, BEST_CONSTANT, MEAN_PARAMETERS, WITHOUT_CHANCE] if has_plan else []
        for name in [*simpler, FIXED_PLAN, BASE_ALONE]:
            if (rival := self._plan(name)) and (verdict := self._verdict(name)):
                verdicts[name] = verdict
                tables.append({"alternative": name} | rival.found.strategy.table)
        findings = Findings(outcome=Outcome(alternatives=verdicts or None))
        if tables:
            findings.tables["alternatives"] = stacked(tables)
        add_options(findings, dict(options))
        return findings

    @property
    def _is_hurried(self) -> bool:
        """Return whether a fixed plan that is far behind a rule may stay rough."""
        return self._best.space.has_scenarios or (self._is_warm and not self._is_late)

    @cached_property
    def _open_loop(self) -> Incumbent | None:
        """Return the best plan that does not react, which the simpler plans are made from."""
        return self._plan(FIXED_PLAN) if self._best.space.has_rules else self._best

    def _undercuts(self, name: str, rival: Incumbent, best: Incumbent) -> bool:
        """Return whether a rival keeps the limits for so much less that the search should go on."""
        problem = best.space.problem
        if _has_formula(problem):
            return False
        least = Accuracy(best.space.model, problem.solver).tolerance * abs(best.found.cost)
        if name == BASE_ALONE:
            least = _MARGIN * abs(best.found.cost)
        if name == BEST_CONSTANT and rival.found.cost >= best.found.cost - least:
            return False
        verdict = self._verdict(name)
        if not (verdict and verdict.holds and verdict.objective is not None):
            return False
        return objective_of(best.space.model, verdict.objective) < best.found.cost - least

    def _plan(self, name: str) -> Incumbent | None:
        if name not in self._plans:
            self._plans[name] = self._seek(name)
        return self._plans[name]

    def _seek(self, name: str) -> Incumbent | None:
        """Return the named rival, or None if this problem has no such rival."""
        best = self._best
        if name == FIXED_PLAN:
            search_for_it = partial(_fixed, best, self._is_hurried)
            return self._sought(search_for_it, name) if best.space.has_rules else None
        if name == BASE_ALONE:
            asked = best.in_place_of or best.space
            return self._sought(partial(_for_base, asked), name) if asked.has_scenarios else None
        base = self._open_loop
        assert base is not None
        strategy = base.found.strategy
        space = Space(strategy.problem, strategy.model, {})
        if name == NO_ACTION:
            idle = replace(strategy, plan=resting_plan(space.model))
            return base.with_strategy(idle) if space.model.controls else None
        applies = {
            BEST_CONSTANT: not space.has_chance,
            MEAN_PARAMETERS: not space.has_chance and space.model.inputs.dimension,
            WITHOUT_CHANCE: space.has_chance,
        }
        if not (applies[name] and newton.accepts(space)):
            return None
        return self._sought(partial(_simpler, name, base, space), name)

    def _sought(self, how: Callable[[Request], Incumbent], name: str) -> Incumbent | None:
        """Run a quiet search. Return None if it is unfinished, or if its problem makes no sense."""
        own = self._best.request
        stop = Stop.after(own.settings.time_limit) if self._is_late else own.stop
        if stop.reached:
            self.is_cut_short = True
            return None
        if not self._is_late:
            own.progress(f"Comparing with the {name.removesuffix(' plan')} plan")
        try:
            rival = how(Request(own.settings, stop, effort=own.effort))
        except InputError:
            return None
        self.is_cut_short |= stop.reached
        return None if rival.found.unfinished else rival

    def _verdict(self, name: str) -> Alternative | None:
        """Return how a rival does on the true uncertainty, or None if the model breaks under it."""
        if name not in self._verdicts:
            rival, self._verdicts[name] = self._plan(name), None
            judge = rival if name in (FIXED_PLAN, BASE_ALONE) else self._open_loop
            if rival and judge:
                model, strategy = judge.checked[0], rival.found.strategy
                plan = regridded(strategy.plan, strategy.model.grid, model.grid)
                refinement = judge.found.refinement
                self._verdicts[name] = rival_verdict(strategy.problem, model, plan, refinement)
        return self._verdicts[name]


def better_option(
    problem: Problem, outcome: Outcome, options: Mapping[str, JudgedOption]
) -> str | None:
    """Name the best option that the controls allow, that keeps the limits and beats the answer."""
    sign = -1 if problem.objective and problem.objective.maximize else 1
    costs = {
        name: sign * x.verdict.objective
        for name, x in options.items()
        if x.is_allowed and x.verdict and x.verdict.objective is not None
        if _beats(problem, x.verdict, outcome)
    }
    return min(costs, key=costs.__getitem__, default=None)


def _beats(
    problem: Problem, rival: Alternative | None, outcome: Outcome, margin: float = _MARGIN
) -> bool:
    """Return whether a rival keeps the limits, and saves over this share of the objective."""
    if _has_formula(problem) or not (rival and rival.holds and rival.objective is not None):
        return False
    if outcome.status is Status.INFEASIBLE or outcome.objective is None:
        return True
    sign = -1 if problem.objective and problem.objective.maximize else 1
    calming = abs(outcome.calming.extra_cost) if outcome.calming else 0
    return sign * (outcome.objective - rival.objective) > margin * abs(outcome.objective) + calming


def _has_formula(problem: Problem) -> bool:
    """Return whether a published formula may rule out plans that keep the risk."""
    return any(spec.method != "auto" for spec in problem.constraints.values())


def _is_as_good(fixed: Incumbent, rule: Incumbent) -> bool:
    """Return whether a fixed plan keeps the limits, and the rule saves nothing beyond noise."""
    saving = fixed.found.cost - rule.found.cost
    is_no_better = saving < _MARGIN * abs(fixed.found.cost) or not rule.found.is_feasible
    return fixed.found.is_feasible and is_no_better


def _fixed(rule: Incumbent, is_hurried: bool, request: Request) -> Incumbent:
    """Return the best fixed plan. In a hurry, it stays rough if it is far behind the rule."""
    space = Space.of(without_policy(rule.space.problem))
    if not is_hurried:
        return best_of(space, request)
    rough = best_of(space, request.aside)
    is_behind = rough.found.cost > rule.found.cost + _ROUGHNESS * abs(rough.found.cost)
    return rough if is_behind and rule.found.is_feasible else best_of(space, request)


def _simpler(name: str, base: Incumbent, space: Space, request: Request) -> Incumbent:
    """Return the named simpler plan, for the space that is left at the decisions of `base`."""
    request, model = replace(request.aside, nonnegative=base.request.nonnegative), space.model
    if name == BEST_CONSTANT:
        request = replace(request, constant=True)
        if base.request.checked_times:
            return best_of(space, request)
        found = search(space, request)
    elif name == MEAN_PARAMETERS:
        mean = model.inputs.mean[:, None]
        nodes = replace(tensor_rule(model.inputs, 1), nodes=mean, weights=np.ones(1))
        request = replace(request, nodes=nodes)
        found = search(space, request, WarmStart(base.found.strategy.table))
    else:
        mean_rates = Space.of(space.problem.set({"dynamics.stochastic": False}))
        found = search(mean_rates.decided(base.found.strategy.decisions), request)
    plan = regridded(found.strategy.plan, found.strategy.model.grid, model.grid)
    return Incumbent(space, request, found).with_strategy(Strategy(space.problem, model, plan))


def _for_base(space: Space, request: Request) -> Incumbent:
    """Return the best strategy for `base`, as a strategy of the problem with all its scenarios."""
    best = best_of(Space.of(space.problem.worlds[0].problem), request)
    strategy = best.found.strategy
    problem = space.problem.decided(strategy.decisions)
    if space.has_rules:
        problem = problem.set({"policy": strategy.rules})
    return best.with_strategy(replace(strategy, problem=problem))
