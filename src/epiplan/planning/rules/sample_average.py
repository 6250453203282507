"""A policy's cost and limits on a weighted sample of epidemics that is held fixed.

Each limit becomes one number g, which must not be positive: a smooth maximum over its times of the
excess, relative to the bound, and taken through asinh since peaks grow exponentially. A quantile is
a weighted mean of the order statistics around it (Sheather and Marron,
doi:10.1080/01621459.1990.10476214), which needs no bandwidth in the output's own units. What
smoothing and the small sample get wrong is left to `offsets`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine import Mesh, column
from epiplan.engine.numeric import call
from epiplan.model import Model, Statistic
from epiplan.planning.rules.gradient import Lucks, Pullback, RepeatedRun, sweep_back
from epiplan.policies.controller import Controller
from epiplan.simulation.closed_loop import ClosedLoop, Paths
from epiplan.simulation.faults import explained
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import resting_plan
from epiplan.simulation.summaries import (
    constraint_endpoints,
    jumps,
    last_endpoint,
    over_endpoints,
)

# The order statistics of a quantile reach this share of the tail's probability to each side.
_REACH = 0.9
# The logistic kernel of a probability, as a share of its argument's spread.
_BANDWIDTH = 0.1
# The maximum over a limit's times is rounded over this share of its bound.
_ROUNDING = 0.005
# Relative. The offsets absorb an error that is alike in all epidemics.
_TIME_TOLERANCE = 5e-3
# A peak is read at least so many times, each rounded over this share of its usual size.
_PEAK_READINGS, _PEAK_ROUNDING = 48, 0.005
# Epidemics simulated at once: enough to hide the calls, few enough to stay in the cache.
_LANES = 8192


def estimate(
    statistic: Statistic, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (endpoints, samples): the statistic at each endpoint, and its slope by each y."""
    if statistic.kind == "mean":
        return y @ weights, np.broadcast_to(weights, y.shape)
    if statistic.level is None:
        deviations = y - (y @ weights)[:, None]
        variance = deviations**2 @ weights
        std = np.sqrt(variance)[:, None] + 1e-150
        if statistic.kind == "var":
            return variance, 2 * weights * deviations
        if statistic.kind == "std":
            return std[:, 0], weights * deviations / std
        z = y / (_BANDWIDTH * std)
        met = special.expit(-z)
        density = weights * met * (1 - met)
        by_std = (density * z).sum(axis=1, keepdims=True) / std
        return met @ weights, by_std * weights * deviations / std - density / (_BANDWIDTH * std)
    order, level = np.argsort(y, axis=1), statistic.level
    below = np.cumsum(weights[order], axis=1)
    if statistic.kind == "cvar":
        share = np.clip((below - level) / (1 - level), 0, 1)
    else:
        z = np.clip((below - level) / (_REACH * min(level, 1 - level)), -1, 1)
        share = 0.5 + z * (3 - z * z) / 4
    slopes = np.empty(y.shape)
    np.put_along_axis(slopes, order, np.diff(share, axis=1, prepend=0), axis=1)
    return (slopes * y).sum(axis=1), slopes


@dataclass(frozen=True, eq=False)
class Results:
    """The cost, then each limit's excess at each of its times, as functions of the statistics."""

    model: Model  # with each chance limit as a quantile, and no equalities
    endpoints: list[np.ndarray]  # at which each statistic is read
    limit: np.ndarray  # of each excess
    function: ca.Function
    pullback: ca.Function

    @classmethod
    def of(cls, model: Model) -> Results:
        assert model.objective is not None
        count, endpoints = len(model.statistics), 2 * model.grid.size - 2
        statistics = ca.SX.sym("statistic", endpoints, count)
        expressions = [model.objective.expression * (-1 if model.objective.maximize else 1)]
        expressions += [
            (x.left - x.right) * (-1 if x.relation == ">=" else 1) for x in model.constraints
        ]
        numbers = resting_plan(model).T, model.constant_values, np.zeros(len(model.aggregates))
        table = over_endpoints(model, expressions, statistics.T, *map(ca.DM, numbers))
        rows = []
        for index, limit in enumerate(model.constraints, 1):
            both_sides = jumps(model, expressions[index])
            window = constraint_endpoints(model, limit.during, both_sides=both_sides)
            rows.append(table[index, window.tolist()].T)
        results, flat = (
            ca.densify(column([table[0, last_endpoint(model)], *rows])),
            ca.vec(statistics),
        )
        used = (
            np.flatnonzero(ca.which_depends(ca.SX(results), flat, 1, False))
            if count
            else np.empty(0, int)
        )
        variables, seeds = column(flat[int(k)] for k in used), ca.SX.sym("seed", results.numel())
        slopes = ca.densify(ca.gradient(ca.dot(seeds, results), variables))
        return cls(
            model,
            [used[used // endpoints == index] % endpoints for index in range(count)],
            np.repeat(np.arange(len(rows)), [row.numel() for row in rows]),
            ca.Function("results", [variables], [results]),
            ca.Function("pullback", [variables, seeds], [slopes]),
        )


@dataclass(frozen=True, eq=False)
class Point:
    """One policy on the sample."""

    values: np.ndarray  # the cost, then each limit's g
    statistics: np.ndarray
    slopes: list[np.ndarray]  # of each statistic by its outputs
    by_result: np.ndarray  # of each value by its own results


@dataclass(frozen=True, eq=False)
class SampleAverage:
    results: Results
    loop: ClosedLoop
    mesh: Mesh
    samples: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray  # of the cost, then of each limit
    offsets: np.ndarray  # added to each limit's g
    _lucks: dict[int, Lucks] = field(default_factory=dict, init=False)  # by copies of the sample

    @classmethod
    def of(cls, model: Model, samples: np.ndarray, *, smooth: bool) -> SampleAverage:
        """The model's policy chooses the steps."""
        arguments = [statistic.argument for statistic in model.statistics]
        loop = ClosedLoop(model, arguments, resting_plan(model), smooth=smooth)
        peaks = loop.system.peaks.numel()
        parts = -(-_PEAK_READINGS // (model.grid.size - 1)) if peaks else 1
        two_sided = any(jumps(model, argument) for argument in arguments)
        mesh = Mesh.over(loop.system, model.grid, two_sided=two_sided, parts=parts)
        with explained(model, loop.system, loop.plan):
            mesh = loop.refined(mesh, samples, _TIME_TOLERANCE)
        if peaks and smooth:
            reached = loop.run(mesh, samples, keep_states=True).states[-1][-peaks:]
            size = np.nan_to_num(np.nanmedian(np.abs(reached), axis=1))
            loop.watching = loop.watching.smoothed(_PEAK_ROUNDING * size * (size < 1e50))
            mesh = replace(mesh)
        count, limits = samples.shape[1], len(model.constraints)
        weights = np.full(count, 1 / count)
        ones = np.ones(1 + limits)
        return cls(Results.of(model), loop, mesh, samples, weights, ones, np.zeros(limits))

    @property
    def model(self) -> Model:
        return self.results.model

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """Of the outputs, those that each statistic reads."""
        return [x if self.mesh.two_sided else (x + 1) // 2 for x in self.results.endpoints]

    def run(
        self, numbers: np.ndarray, *, smooth: bool = False, among: np.ndarray | None = None
    ) -> tuple[RepeatedRun, Paths]:
        """Candidates, shaped (numbers, candidates), lie one after another along the samples."""
        policy, copies = self.loop.policy, numbers.shape[1]
        assert isinstance(policy, Controller)
        samples, lucks = self.samples, self._lucks.setdefault(copies, {})
        if among is not None:
            samples, lucks = samples[:, among], {}
        if copies > 1:
            numbers, samples = (
                np.repeat(numbers, samples.shape[1], axis=1),
                np.tile(samples, copies),
            )
        run = RepeatedRun(policy.with_numbers(numbers), samples, lucks, smooth=smooth)
        with np.errstate(all="ignore"):
            return run, self.loop.run(self.mesh, samples, run, keep_states=smooth)

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """Of many candidates, shaped (candidates, 1 + limits)."""
        count = self.weights.size
        batch, found = max(_LANES // count, 1), []
        for first in range(0, numbers.shape[1], batch):
            outputs = self.run(numbers[:, first : first + batch])[1].outputs
            parts = np.split(outputs, outputs.shape[-1] // count, axis=-1)
            found += [self.point(part).values for part in parts]
        return np.array(found)

    def raw(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The results in their own units, the statistics, and their slopes."""
        found = []
        for index, (statistic, rows) in enumerate(
            zip(self.model.statistics, self.rows, strict=True)
        ):
            y = outputs[rows, index]
            if not np.isfinite(y).all():  # an epidemic that broke down counts as the worst one
                y = np.where(np.isfinite(y), y, y[np.isfinite(y)].max(initial=0))
            found.append(estimate(statistic, y, self.weights))
        statistics = np.concatenate([[], *(value for value, _ in found)])
        return call(self.results.function, statistics)[0], statistics, [x for _, x in found]

    def point(self, outputs: np.ndarray) -> Point:
        results, statistics, slopes = self.raw(outputs)
        owner = np.append(0, 1 + self.results.limit)
        scaled, values = results / self.sizes[owner], np.empty(self.sizes.size)
        by_result, values[0] = 1 / self.sizes[owner], scaled[0]
        for index in range(1, values.size):
            excess = scaled[owner == index]
            shares = np.exp((excess - excess.max()) / _ROUNDING)
            worst = excess.max() + _ROUNDING * np.log(shares.sum())
            values[index] = np.arcsinh(worst) + self.offsets[index - 1]
            by_result[owner == index] *= shares / shares.sum() / np.hypot(1, worst)
        return Point(values, statistics, slopes, by_result)

    def seeds(self, point: Point, mix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The derivative of `mix @ point.values` by the outputs."""
        by_results = point.by_result * mix[np.append(0, 1 + self.results.limit)]
        by_statistics = call(self.results.pullback, point.statistics, by_results)[0]
        parts = np.split(by_statistics, np.cumsum([rows.size for rows in self.rows])[:-1])
        seeds = np.zeros(shape)
        for index, rows in enumerate(self.rows):
            for row, weight, slope in zip(rows, parts[index], point.slopes[index], strict=True):
                if weight:
                    seeds[row, index] += weight * slope
        return seeds

    def jacobian(self, run: RepeatedRun, paths: Paths, point: Point) -> np.ndarray:
        """Of the values by the numbers."""
        mixes = np.eye(point.values.size)
        seeds = np.array([self.seeds(point, mix, paths.outputs.shape) for mix in mixes])
        pullback = Pullback(run, len(mixes))
        with np.errstate(all="ignore"):
            sweep_back(self.loop, self.mesh, run.samples, paths, seeds, pullback)
        return pullback.by_numbers


def limit_sizes(model: Model, left: np.ndarray) -> np.ndarray:
    """What each limit's excess is compared with. `left` stands in for a bound of zero."""
    sizes = {
        x.symbol.element_hash(): x.size for x in model.statistics if isinstance(x, ChanceBound)
    }
    found = []
    for limit, fallback in zip(model.constraints, left, strict=True):
        size = sizes.get(limit.left.element_hash(), 0.0)
        bound = ca.substitute(limit.right, model.constants, ca.DM(model.constant_values))
        size = size or (abs(float(bound)) if bound.is_constant() else 0.0)
        found.append(size or fallback or 1.0)
    return np.array(found)
