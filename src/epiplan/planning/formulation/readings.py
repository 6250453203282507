"""This module writes a model's cost and limits as functions of its statistics and of a plan."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import column
from epiplan.engine.numeric import call
from epiplan.model import Model
from epiplan.simulation.summaries import (
    constraint_endpoints,
    endpoint_times,
    jumps,
    last_endpoint,
    over_endpoints,
)


class Results:
    """This holds the cost and the rows as expressions. A row is one limit at one time.

    A row is positive where its limit is broken.
    """

    def __init__(self, model: Model, plan: ca.SX, constants: ca.SX, widths: ca.SX) -> None:
        """Write them for a plan shaped (controls, intervals). The `widths` smooth the aggregates.
        """
        assert model.objective is not None
        self._statistics = ca.SX.sym("statistic", 2 * model.grid.size - 2, len(model.statistics))
        expressions = [model.objective.expression * (-1 if model.objective.maximize else 1)]
        expressions += [side for limit in model.constraints for side in (limit.left, limit.right)]
        expressions += [aggregate.symbol for aggregate in model.aggregates]
        table = over_endpoints(model, expressions, self._statistics.T, plan, constants, widths)
        self.cost = table[0, last_endpoint(model)]
        self.aggregates = table[1 + 2 * len(model.constraints) :, -1]
        self.rows, self.bounds, self.times = [], [], []  # each has an entry for each limit
        for index, limit in enumerate(model.constraints):
            both_sides = jumps(model, limit.left - limit.right)
            window = constraint_endpoints(model, limit.during, both_sides=both_sides)
            left, right = (table[1 + 2 * index + side, window.tolist()].T for side in (0, 1))
            self.rows.append(right - left if limit.relation == ">=" else left - right)
            self.bounds.append(right)
            self.times.append(endpoint_times(model.grid)[window])

    def read_by(self, expression: ca.SX) -> tuple[ca.SX, list[np.ndarray]]:
        """Return the statistics' symbols that an expression reads, and each one's endpoints."""
        flat, (endpoints, count) = ca.vec(self._statistics), self._statistics.shape
        used = np.flatnonzero(ca.which_depends(ca.SX(expression), flat, 1, False) if count else [])
        by_statistic = [used[used // endpoints == index] % endpoints for index in range(count)]
        return column([flat[used.tolist()]] if used.size else []), by_statistic


class Readings:
    """This evaluates the cost and the rows, from the statistics at `endpoints` and from any plan.
    """

    def __init__(self, model: Model) -> None:
        plan = ca.SX.sym("plan", len(model.controls), model.grid.size - 1)
        numbers = ca.DM(model.constant_values), ca.DM.zeros(len(model.aggregates))
        found = Results(model, plan, *numbers)
        results, bounds = ca.densify(column([found.cost, *found.rows])), found.bounds
        statistics, self.endpoints = found.read_by(results)
        self.limit = np.repeat(np.arange(len(bounds)), [x.numel() for x in bounds])  # of each row
        self._inputs, self._results = [statistics, ca.vec(plan)], results
        self._function = ca.Function("readings", self._inputs, [results])
        self._bounds = ca.Function("bounds", self._inputs, [ca.densify(column(bounds))])

    def __call__(self, statistics: np.ndarray, plan: np.ndarray) -> np.ndarray:
        """Return the cost and then the excesses, in the model's own units."""
        return call(self._function, statistics, plan.ravel())[0]

    def pullback(self, statistics: np.ndarray, plan: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Return the gradient of `seeds @ self(statistics, plan)` by the statistics."""
        return call(self._pullback, statistics, plan.ravel(), seeds)[0]

    @cached_property
    def _pullback(self) -> ca.Function:
        seeds = ca.SX.sym("seed", self._results.numel())
        slopes = ca.densify(ca.gradient(ca.dot(seeds, self._results), self._inputs[0]))
        return ca.Function("pullback", [*self._inputs, seeds], [slopes])

    def sizes(self, statistics: np.ndarray, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each limit's bound, and of the largest statistic that it reads."""
        bounds = np.abs(call(self._bounds, statistics, plan.ravel())[0])
        rows, columns = self._function.jac_sparsity(0, 0).get_triplet()
        read = np.zeros(1 + bounds.size)
        np.fmax.at(read, np.array(rows, int), np.abs(statistics[np.array(columns, int)]))
        firsts = np.unique(self.limit, return_index=True)[1]
        found = np.nan_to_num([bounds, read[1:]], posinf=0)
        return np.maximum.reduceat(found[0], firsts), np.maximum.reduceat(found[1], firsts)
