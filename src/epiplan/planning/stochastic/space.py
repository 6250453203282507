"""The few coordinates, each from 0 to 1, in which a stochastic search moves.

Noise limits how many numbers a search can tell apart. Each decision is one. A control with few
periods has one for each, and one with many has evenly spaced knots, joined by straight lines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.planning.formulate import check_objective
from epiplan.planning.formulation.variables import Variables
from epiplan.problem import Problem

# For all the controls together, though each gets at least one; and all coordinates.
_KNOTS, MAX_COORDINATES = 10, 32
_DIGITS = 3  # decimals of a decision whose range is from 1 to 10. Further ones are noise


@dataclass(frozen=True, eq=False)
class Choice:
    """Decisions and a plan, ready to simulate."""

    problem: Problem  # with a value for each decision
    model: Model
    plan: np.ndarray

    def is_same(self, other: Choice) -> bool:
        return self.problem.decisions == other.problem.decisions and np.array_equal(
            self.plan, other.plan
        )


class Space:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, build_model(problem)
        check_objective(problem, self.model)
        _check_request(problem, self.model)
        self.decisions = {name: x for name, x in problem.decisions.items() if x.is_open}
        periods = np.bincount(_variables(self.model).control, minlength=len(self.model.controls))
        self.knots = np.minimum(periods, max(_KNOTS // max(int((periods > 0).sum()), 1), 1))
        # The distance between the values that each coordinate may take; 0 if it is continuous.
        pitch = [x.integer / (x.high - x.low) for x in self.decisions.values()]
        self.pitch = np.append(pitch, np.zeros(self.knots.sum()))
        self.size = self.pitch.size
        if not self.size:
            raise InputError(
                f"{problem.place('controls')}: there is no control or decision to choose. Add one "
                "with room between its bounds, as in u = { min = 0, max = 1 }, or use `simulate`."
            )
        if self.size > MAX_COORDINATES:
            raise InputError(
                f"{problem.place('controls')}: a stochastic model may have {MAX_COORDINATES} "
                f"controls and decisions, counting each group's, and this has {self.size}. Let "
                "groups share a control, or optimise with dynamics.stochastic = false and "
                "`simulate` that plan."
            )

    def rounded(self, points: np.ndarray) -> np.ndarray:
        whole = np.rint(points / np.where(self.pitch > 0, self.pitch, 1)) * self.pitch
        return np.clip(np.where(self.pitch > 0, whole, points), 0, 1)

    def choice(self, point: np.ndarray) -> Choice:
        problem, model = self.problem, self.model
        if self.decisions:
            values = {}
            for (name, x), share in zip(self.decisions.items(), point, strict=False):
                value = x.low + float(share) * (x.high - x.low)
                digits = _DIGITS - math.floor(math.log10(x.high - x.low))
                value = min(max(round(value, digits), x.low), x.high)
                values[name] = round(value) if x.integer else value
            problem = problem.decided(values)
            model = build_model(problem)
        variables = _variables(model)
        shares = np.zeros(variables.count)
        knots = np.split(point[len(self.decisions) :], np.cumsum(self.knots)[:-1])
        for index, own in enumerate(knots):
            if own.size:
                periods = variables.control == index
                shares[periods] = _resampled(own, int(periods.sum()))
        return Choice(problem, model, _plan(model, shares))

    def nearest(self, plan: np.ndarray) -> np.ndarray:
        """Of a problem with no decisions, the point whose plan is like this one."""
        variables = _variables(self.model)
        shares, found = variables.nearest(plan), []
        for index, count in enumerate(self.knots.tolist()):
            if count:
                own = shares[variables.control == index]
                hats = np.column_stack([_resampled(unit, own.size) for unit in np.eye(count)])
                found.append(np.linalg.lstsq(hats, own)[0])
        return np.clip(np.concatenate(found), 0, 1)


def _check_request(problem: Problem, model: Model) -> None:
    for control in model.controls:
        if control.levels:
            raise InputError(
                f"{problem.place('controls', control.name.variable, 'levels')}: schedules of "
                "levels are not searched in a stochastic model. Let [decisions] choose when a "
                "fixed level starts and ends, or give the levels to a [policy] with tiers."
            )
    for limit in model.constraints:
        if limit.relation == "==":
            raise InputError(
                f"{problem.place('constraints', limit.name)}: a search among random epidemics "
                "cannot meet an equality. Write <= or >=."
            )


def _plan(model: Model, shares: np.ndarray) -> np.ndarray:
    """From each period's share of its control's range."""
    variables, shares = _variables(model), shares.copy()
    for index, control in enumerate(model.controls):
        if control.max_change is not None and (periods := variables.control == index).any():
            shares[periods] = _gradual(shares[periods], control.max_change / variables.span[index])
    return variables.plan(shares)


def _variables(model: Model) -> Variables:
    return Variables.of(model, model.grid)


def _resampled(knots: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(np.interp(np.linspace(0, 1, count), np.linspace(0, 1, knots.size), knots))


def _gradual(values: np.ndarray, most: float) -> np.ndarray:
    for k in range(1, values.size):
        values[k] = np.clip(values[k], values[k - 1] - most, values[k - 1] + most)
    return values
