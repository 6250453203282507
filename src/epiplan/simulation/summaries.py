"""This module evaluates summary expressions, such as `v * mean(S)`, over time.

A control may jump at a grid time, so values are kept at *endpoints*. Endpoints 2k and 2k + 1 open
and close interval k of the grid.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiplan.engine import column, forcing_values, smooth_max
from epiplan.model import Model, Window, symbols_of
from epiplan.model.symbols import upstream
from epiplan.problem import SAME_TIME


def endpoint_times(grid: np.ndarray) -> np.ndarray:
    """Return each endpoint's time."""
    return np.repeat(grid, 2)[1:-1]


def time_endpoints(grid: np.ndarray) -> np.ndarray:
    """Return one endpoint for each grid time: that just after it, or just before the last."""
    return np.append(np.arange(0, 2 * grid.size - 2, 2), 2 * grid.size - 3)


def endpoints_within(grid: np.ndarray, during: Window, *, both_sides: bool) -> np.ndarray:
    """Return the endpoints of a window. At its ends, only the inner side counts."""
    slack = SAME_TIME * (grid[-1] - grid[0])
    inside = np.flatnonzero((grid >= during[0] - slack) & (grid <= during[1] + slack))
    if inside.size <= 1:
        return time_endpoints(grid)[inside]
    if both_sides:
        return np.arange(2 * inside[0], 2 * inside[-1])
    return np.append(2 * inside[:-1], 2 * inside[-1] - 1)


def last_endpoint(model: Model) -> int:
    """Return the endpoint that closes the horizon, at which the objective is taken."""
    return 2 * model.end_index - 1


def constraint_endpoints(model: Model, during: Window, *, both_sides: bool) -> np.ndarray:
    """Return a limit's endpoints. One at the end time sees the controls' last values."""
    if during == (model.end, model.end):
        return np.array([last_endpoint(model)])
    return endpoints_within(model.grid, during, both_sides=both_sides)


def statistics_in(model: Model, expression: ca.SX) -> np.ndarray:
    """Return, for each of the model's statistics, whether a summary expression needs it."""
    read = upstream(expression, model.aggregates)
    return np.array([x.symbol.element_hash() in read for x in model.statistics], bool)


def jumps(model: Model, expression: ca.SX) -> bool:
    """Return whether an expression can differ on the two sides of a grid time."""
    read = upstream(expression, model.statistics)
    stepping = symbols_of(model.controls, (x for x in model.forcings if x.between == "step"))
    return any(symbol.element_hash() in read for symbol in stepping)


def over_endpoints(
    model: Model,
    expressions: Sequence[ca.SX],
    statistics: ca.SX | ca.DM,
    plan: ca.SX | ca.DM,
    constants: ca.SX | ca.DM,
    widths: ca.SX | ca.DM,
) -> ca.SX | ca.DM:
    """Return summary expressions shaped (expressions, endpoints), in symbols or numbers.

    `statistics` is (statistics, endpoints), `plan` is (controls, intervals), and `widths` smooths
    each aggregate that is a peak.
    """
    times = endpoint_times(model.grid)
    middles = np.repeat((model.grid[:-1] + model.grid[1:]) / 2, 2)
    clock = np.array([times, *(forcing_values(s, times, middles) for s in model.forcings)])
    known = column([model.time, *symbols_of(model.forcings, model.controls, model.statistics)])
    rows = [ca.DM(clock), plan[:, (np.arange(times.size) // 2).tolist()], statistics]
    values = ca.vertcat(*[part for part in rows if part.size1()])

    def evaluate(expression: ca.SX) -> ca.SX | ca.DM:
        function = ca.Function("summary", [known, model.constants], [ca.densify(expression)])
        return function.map(times.size, [False, True], [False])(values, constants)

    for index, aggregate in enumerate(model.aggregates):
        series = evaluate(aggregate.argument)
        if aggregate.kind == "total":
            running = _trapezoids(series, np.diff(model.grid))
        else:
            a, b, width = (ca.SX.sym(name) for name in "abw")
            step = ca.Function("peak", [a, b, width], [smooth_max(a, b, width)])
            later = step.mapaccum(times.size - 1)(series[0], series[:, 1:], widths[index])
            running = ca.horzcat(series[0], later)
        known, values = ca.vertcat(known, aggregate.symbol), ca.vertcat(values, running)
    return evaluate(column(expressions))


def _trapezoids(series: ca.SX | ca.DM, lengths: np.ndarray) -> ca.SX | ca.DM:
    """Return the integral of a row up to each endpoint, given the intervals' lengths."""
    areas = (series[:, 0::2] + series[:, 1::2]) * ca.DM(lengths / 2).T
    at_times = ca.horzcat(0, ca.cumsum(areas, 1))
    return at_times[:, ((np.arange(2 * lengths.size) + 1) // 2).tolist()]


def evaluate_summaries(
    model: Model, expressions: Sequence[ca.SX], statistics: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """Return summary expressions shaped (expressions, endpoints), with exact peaks.

    `statistics` is shaped (statistics, endpoints), and `plan` (intervals, controls).
    """
    if not expressions:
        return np.empty((0, statistics.shape[1]))
    widths = ca.DM.zeros(len(model.aggregates))
    numbers = (_matrix(statistics), _matrix(plan.T), _matrix(model.constant_values[:, None]))
    return np.array(over_endpoints(model, expressions, *numbers, widths))


def _matrix(array: np.ndarray) -> ca.DM:
    """Return an array as a matrix, which keeps its shape even if it is empty."""
    return ca.DM(array) if array.size else ca.DM(*array.shape)
