"""This module writes the cost f and the rows g as functions of the statistics and of the plan.

`NumericRows` takes any plan, and serves the evaluator. `NlpFunctions` takes a solver's variables,
and has second derivatives.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from epiplan.engine import column
from epiplan.engine.numeric import call
from epiplan.model import Model
from epiplan.planning.formulation.variables import Variables
from epiplan.simulation.summaries import (
    constraint_endpoints,
    endpoint_times,
    jumps,
    last_endpoint,
    over_endpoints,
)


class SymbolicRows:
    """This holds the cost and the rows as expressions. A row is one limit at one time.

    A row is positive where its limit is broken.
    """

    def __init__(self, model: Model, plan: ca.SX, constants: ca.SX, widths: ca.SX) -> None:
        """Write them for a plan shaped (controls, intervals). `widths` smooth the aggregates."""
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


class NumericRows:
    """This evaluates the cost and the rows, from any plan and the statistics at `endpoints`."""

    def __init__(self, model: Model) -> None:
        plan = ca.SX.sym("plan", len(model.controls), model.grid.size - 1)
        numbers = ca.DM(model.constant_values), ca.DM.zeros(len(model.aggregates))
        found = SymbolicRows(model, plan, *numbers)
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


class NlpFunctions:
    """These functions give the cost and then the rows, each of which must not be positive.

    Arguments are the values of each statistic at `endpoints`, then the variables. Parameters are
    the model's constants, then the width that smooths each aggregate.
    """

    def __init__(self, model: Model, variables: Variables) -> None:
        chosen = ca.SX.sym("decision", variables.count)
        widths = ca.SX.sym("width", len(model.aggregates))
        found = SymbolicRows(model, variables.symbolic_plan(chosen), model.constants, widths)
        self.names = [limit.name for limit in model.constraints]
        rows, bounds, times = found.rows, found.bounds, found.times
        for index, control in enumerate(model.controls):
            order = variables.columns[:, index]
            changes = np.flatnonzero((order[:-1] >= 0) & (order[1:] > order[:-1]))
            steps = {int(k) + 1: chosen[int(order[k + 1])] - chosen[int(order[k])] for k in changes}
            if control.before is not None and order[0] >= 0:
                in_force = (control.before - control.low) / variables.span[index]
                steps[0] = chosen[int(order[0])] - in_force
            if control.max_change is not None and steps:
                step = column(steps.values()) * variables.span[index]
                rows.append(ca.vertcat(step, -step) - control.max_change)
                bounds.append(ca.SX.ones(2 * len(steps)) * control.max_change)
                times.append(np.tile(model.grid[list(steps)], 2))
                self.names.append(f"{control.name}.max_change")

        self.limit = np.repeat(np.arange(len(rows)), [row.numel() for row in rows]).astype(int)
        self.times = np.concatenate([[], *times])
        is_equality = [limit.relation == "==" for limit in model.constraints]
        self.equality = np.array(is_equality + [False] * len(model.controls), bool)[self.limit]
        self.results, sizes = column([found.cost, *rows]), column([*bounds, found.aggregates])
        statistics, self.endpoints = found.read_by(ca.vertcat(self.results, sizes))
        self.starts = np.cumsum([0] + [part.size for part in self.endpoints])
        self._chosen, self.arguments = chosen, column([statistics, chosen])
        self.parameters = column([model.constants, widths])
        inputs = [self.arguments, self.parameters]
        self.function = ca.Function("outer", inputs, [self.results])
        self._sizes = ca.Function("sizes", inputs, [sizes])

    def penalised(self, penalty: Callable[[ca.SX], ca.SX]) -> NlpFunctions:
        """Return these functions with a function of the variables added to the cost."""
        other = copy.copy(self)
        for derivative in ("_jacobian", "_hessian"):
            vars(other).pop(derivative, None)
        other.results = ca.SX(self.results)
        other.results[0] += penalty(self._chosen)
        other.function = ca.Function("outer", [self.arguments, self.parameters], [other.results])
        return other

    def values(self, arguments: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return the cost and then the rows, unscaled."""
        return call(self.function, arguments, parameters)[0]

    def sizes(self, arguments: np.ndarray, parameters: np.ndarray) -> list[np.ndarray]:
        """Return the bound of each row, and the last value of each aggregate."""
        return np.split(call(self._sizes, arguments, parameters)[0], [self.limit.size])

    @cached_property
    def _jacobian(self) -> _Sparse:
        return _Sparse([self.arguments, self.parameters], ca.jacobian(self.results, self.arguments))

    @cached_property
    def _hessian(self) -> _Sparse:
        weights = ca.SX.sym("weight", self.results.numel())
        hessian = ca.hessian(ca.dot(weights, self.results), self.arguments)[0]
        return _Sparse([self.arguments, self.parameters, weights], hessian)

    @property
    def pattern(self) -> sparse.csr_array:
        """Return where the Jacobian can be non-zero."""
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> sparse.csr_array:
        """Return where the Hessian can be non-zero."""
        return self._hessian.pattern

    def jacobian(self, arguments: np.ndarray, parameters: np.ndarray) -> sparse.csr_array:
        """Return the results' derivatives, shaped (results, arguments)."""
        return self._jacobian(arguments, parameters)

    def hessian(
        self, arguments: np.ndarray, parameters: np.ndarray, weights: np.ndarray
    ) -> sparse.csr_array:
        """Return the Hessian of weights . results by the arguments."""
        return self._hessian(arguments, parameters, weights)


class RowPicker:
    """A RowPicker picks the same rows from matrices of one pattern, far sooner than indexing would.

    Each non-zero is multiplied by its share, and left out if that is 0.
    """

    def __init__(
        self, pattern: sparse.csr_array, rows: np.ndarray, shares: np.ndarray | float = 1.0
    ) -> None:
        numbered, shares = pattern.copy(), np.broadcast_to(shares, pattern.nnz)
        numbered.data = np.where(shares, 1 + np.arange(pattern.nnz), 0)
        numbered.eliminate_zeros()
        self._picked = numbered[rows]
        self._places = self._picked.data - 1
        self._shares = shares[self._places]

    def __call__(self, matrix: sparse.csr_array) -> sparse.csr_array:
        picked = copy.copy(self._picked)
        picked.data = matrix.data[self._places] * self._shares
        return picked


class _Sparse:
    def __init__(self, inputs: list[ca.SX], matrix: ca.SX) -> None:
        self._function = ca.Function("sparse", inputs, [matrix.T])
        starts, indices = self._function.sparsity_out(0).get_ccs()
        self.pattern = sparse.csr_array((np.ones(len(indices)), indices, starts), matrix.shape)

    def __call__(self, *inputs: np.ndarray) -> sparse.csr_array:
        matrix = copy.copy(self.pattern)
        matrix.data = call(self._function, *inputs)[0]
        return matrix
