"""A space is all that a problem leaves open: decisions, controls' values, and rules' numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiplan.analysis.trajectories import check_size
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.planning.formulation.variables import Variables
from epiplan.planning.refusals import refuse_impossible
from epiplan.planning.rules.unknowns import Unknowns
from epiplan.policies.assembly import rule_decisions
from epiplan.problem import Problem
from epiplan.problem.decisions import DecisionSpec


@dataclass(frozen=True, eq=False)
class Space:
    """A Space holds the strategies among which a search chooses."""

    problem: Problem
    # This is the model of `base`, at the decisions' present values and with no policy.
    model: Model
    # These open decisions change the model. One that only a rule reads is among `rules` instead.
    decisions: Mapping[str, DecisionSpec]

    @classmethod
    def of(cls, problem: Problem) -> Space:
        """Return a problem's space, or raise `InputError` if it cannot be optimised."""
        model = build_model(problem)
        of_rules = set.intersection(*(set(rule_decisions(x.problem)) for x in problem.planned_for))
        if model.objective is None:
            raise InputError(
                f"{problem.place('objective')}: there is nothing to optimise. Add [objective] with "
                'minimize = "total(...)", or use `simulate`.'
            )
        check_size(model)
        decisions = {k: x for k, x in problem.decisions.items() if x.is_open and k not in of_rules}
        space = cls(problem, model, decisions)
        for each in space.models:
            refuse_impossible(problem, each)
        if space.has_rules and not (space.rules.size or decisions):
            raise InputError(
                f"{problem.place('policy')}: the policy is fully given, so there is nothing to "
                "choose. Use `simulate`, leave out thresholds, or write `sees` in place of the "
                "rule."
            )
        if not (space.has_rules or decisions or space.variables.count):
            raise InputError(
                f"{problem.place('controls')}: there is no control to choose. Add one with room "
                "between its bounds, as in u = { min = 0, max = 1 }, or use `simulate`."
            )
        return space

    def decided(self, values: Mapping[str, float]) -> Space:
        """Return the space that is left once the decisions have these values."""
        if not self.decisions:
            return self
        problem = self.problem.decided({name: values[name] for name in self.decisions})
        return Space(problem, build_model(problem), {})

    @cached_property
    def models(self) -> tuple[Model, ...]:
        """Return the model of each scenario that is planned for, beginning with `model`."""
        return (self.model, *(build_model(x.problem) for x in self.problem.planned_for[1:]))

    @property
    def has_scenarios(self) -> bool:
        """Return whether one strategy must serve several scenarios."""
        return len(self.problem.planned_for) > 1

    @property
    def is_uncertain(self) -> bool:
        """Return whether some scenario has an uncertain input."""
        return any(model.inputs.dimension for model in self.models)

    @cached_property
    def variables(self) -> Variables:
        """Return the variables, of which there is one for each period of each free control."""
        return Variables.of(self.model, self.model.grid)

    @cached_property
    def rules(self) -> Unknowns:
        """Return the numbers that the policy leaves open. A control with no rule is a baseline."""
        return Unknowns(self.problem)

    @property
    def has_rules(self) -> bool:
        """Return whether some control reacts to reports."""
        return bool(self.problem.policy)

    @cached_property
    def scheduled(self) -> list[str]:
        """Return the names of the free controls that take only a few levels, and follow no rule."""
        free = [self.model.controls[k] for k in np.unique(self.variables.control)]
        names = [control.name.variable for control in free if control.levels]
        return [name for name in dict.fromkeys(names) if name not in self.problem.policy]

    @property
    def has_levels(self) -> bool:
        """Return whether there is a schedule of levels to choose."""
        return bool(self.scheduled)

    @property
    def has_values(self) -> bool:
        """Return whether some free control may take any value between its bounds."""
        return any(not self.model.controls[k].levels for k in set(self.variables.control.tolist()))

    @property
    def has_chance(self) -> bool:
        """Return whether whole people move by random events, so that no path has a derivative."""
        return any(model.chance for model in self.models)
