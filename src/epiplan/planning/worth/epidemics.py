"""This module reads the cost and the limits in each single epidemic.

Their means over the epidemics are the cost and the limits of the problem.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import Constraint, Model, Statistic
from epiplan.planning.aims import aimed_risk
from epiplan.planning.evaluator import ScenarioEvaluator
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.searcher import Request
from epiplan.problem.scenarios import BASE
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import reformulate

_MOST_TIMES = 24  # One limit is read at no more times than this, since each is held for every plan.
# A row is not an average if it leaves its tangent by this share of its size, which is far more than
# rounding, in any of so many epidemics.
_NONLINEAR = 1e-6
_LINEARITY_SAMPLES = 8

# A row is one limit at one time. It is named by the limit, its relation, and its place among them.
RowName = tuple[str, str, int]


class EpidemicReader:
    """An EpidemicReader reads each epidemic's own cost and rows under any plan of one model."""

    def __init__(self, model: Model, request: Request) -> None:
        count, self._grid = Accuracy(model, request.settings).samples, model.grid
        aimed = [
            replace(x, risk=aimed_risk(x.risk, count, count)) for x in model.chance_constraints
        ]
        solved = _with_probabilities(replace(model, chance_constraints=tuple(aimed)))
        self.scenario = ScenarioEvaluator(BASE, solved, request, model.grid)
        self.rows: dict[RowName, int] = {}  # each row's place among the scenario's readings
        for index, limit in enumerate(self.scenario.model.constraints):
            own = 1 + np.flatnonzero(self.scenario.readings.limit == index)
            count = 1 if limit.during[0] == limit.during[1] else _MOST_TIMES
            for k, place in enumerate(np.linspace(own.size - 1, 0, count).astype(int)):
                self.rows[limit.name, limit.relation, k] = int(own[place])

    def __call__(
        self, plan: np.ndarray, samples: Mapping[str, np.ndarray], rows: list[RowName]
    ) -> np.ndarray:
        """Return the cost and then each row's excess, shaped (1 + rows, samples).

        `samples` has the values of each input by name.
        """
        model, readings = self.scenario.model, self.scenario.readings
        plan, count = regridded(plan, self._grid, model.grid), len(next(iter(samples.values())))
        # Another model may read the same limit at the last time alone.
        places = [0, *(self.rows.get(row) or self.rows[*row[:2], 0] for row in rows)]
        if not any(endpoints.size for endpoints in readings.endpoints):
            return np.repeat(readings(np.empty(0), plan)[places, None], count, axis=1)
        simulator, parts = self.scenario.screen.with_plan(plan), list[np.ndarray]()
        columns = np.reshape([samples[name] for name in model.inputs.names], (-1, count))
        for _, outputs in simulator.chunks(columns):
            y = self._statistics(outputs)
            if not parts:
                centre = np.nanmean(y, axis=1)
                level = readings(centre, plan)
                seeds = np.eye(level.size)[places]
                slopes = np.array([readings.pullback(centre, plan, seed) for seed in seeds])
            parts.append(level[places, None] + slopes @ (y - centre[:, None]))
            if len(parts) == 1:
                self._require_averages(plan, y, parts[0], slopes, places)
        return np.hstack(parts)

    def _statistics(self, outputs: np.ndarray) -> np.ndarray:
        """Return what each epidemic adds to each statistic that is read."""
        found = []
        for k, rows in enumerate(self.scenario.rows):
            y = outputs[rows, k]
            found.append(y <= 0 if self.scenario.model.statistics[k].kind == "probability" else y)
        return np.vstack(found, dtype=float)

    def _require_averages(
        self,
        plan: np.ndarray,
        y: np.ndarray,
        linear: np.ndarray,
        slopes: np.ndarray,
        places: list[int],
    ) -> None:
        """Refuse a cost or a limit that is not a linear function of means and probabilities."""
        model, readings = self.scenario.model, self.scenario.readings
        exact = np.transpose([readings(x, plan)[places] for x in y.T[:_LINEARITY_SAMPLES]])
        gaps = np.abs(exact - linear[:, :_LINEARITY_SAMPLES])
        sizes = np.abs(exact) + np.abs(slopes) @ np.abs(y[:, :_LINEARITY_SAMPLES])
        is_other = np.repeat(
            [statistic.kind not in ("mean", "probability") for statistic in model.statistics],
            [endpoints.size for endpoints in readings.endpoints],
        )
        wrong = (gaps > _NONLINEAR * sizes).any(axis=1) | slopes[:, is_other].any(axis=1)
        if wrong.any():
            row, place = places[wrong.argmax()], "objective"
            if row:
                place = f"constraints.{model.constraints[readings.limit[row - 1]].name}"
            raise InputError(
                f"{place}: `worth` needs an average over the epidemics, and this is not one. Write "
                "it with mean(...) or P(...) alone: no std, var or cvar, no product of means, and "
                "peak inside the mean."
            )


def _with_probabilities(model: Model) -> Model:
    """Restate each chance limit, and each bound on a quantile, as a bound on a probability."""
    model = reformulate(model)
    statistics, limits = list(model.statistics), []
    for limit in model.constraints:
        for quantile in model.statistics:
            is_bound = quantile.kind == "quantile" and ca.is_equal(limit.left, quantile.symbol)
            fixed = ca.substitute(limit.right, model.constants, ca.SX(model.constant_values))
            if is_bound and quantile.level and fixed.is_constant() and limit.relation != "==":
                sign, symbol = 1 if limit.relation == "<=" else -1, ca.SX.sym(limit.name)
                margin = sign * (quantile.argument - limit.right)
                statistics.append(Statistic(symbol, "probability", margin))
                least = ca.SX(quantile.level if sign > 0 else 1 - quantile.level)
                limit = Constraint(limit.name, limit.text, symbol, ">=", least, limit.during)
        limits.append(limit)
    return replace(model, statistics=tuple(statistics), constraints=tuple(limits))
