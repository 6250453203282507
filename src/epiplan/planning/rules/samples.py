"""This module estimates a policy's cost and limits on a weighted sample that is held fixed.

Each limit becomes one number g, which must not be positive: a smooth maximum over its times of the
excess, relative to the bound, and taken through asinh since peaks grow exponentially. A quantile is
a weighted mean of the order statistics around it (Sheather and Marron,
doi:10.1080/01621459.1990.10476214), which needs no bandwidth in the output's own units. What
smoothing and the small sample get wrong is left to matching.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from epiplan.engine import Mesh
from epiplan.engine.codegen.builder import LANES
from epiplan.model import Model, Statistic
from epiplan.planning.evaluator import ScenarioEvaluator
from epiplan.planning.formulation.variables import Variables
from epiplan.policies.controller import Controller, History, controller_of
from epiplan.simulation.closed_loop import ClosedLoop
from epiplan.simulation.faults import explained
from epiplan.simulation.simulator import integrator_for, resting_plan

# The order statistics of a quantile reach this share of the tail's probability to each side. That
# is nearly the whole tail, so that the gradient averages over as many epidemics as it can.
_REACH = 0.9
# The logistic kernel of a probability has this share of its argument's spread as its scale.
_BANDWIDTH = 0.1
# The maximum over a limit's times is rounded over this share of its bound.
_ROUNDING = 0.005
# This relative error may be large, since matching absorbs an error that is alike in all epidemics.
_TIME_TOLERANCE = 5e-3
# A peak is read at least so many times. Each reading is rounded over this share of the peak's
# median size, which is taken from so many epidemics.
_PEAK_READINGS = 48
_PEAK_ROUNDING = 0.005
_PEAK_SAMPLES = 256
# Say that a tail has the probability p. Thinning keeps the worst share `_UNTHINNED * p` of the
# epidemics, and keeps each other one with a chance of at least `_SPARSEST * p`.
_UNTHINNED = 3.0
_SPARSEST = 2.5


def estimate(
    statistic: Statistic, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a statistic of y, shaped (endpoints, samples), at each endpoint, and its slopes."""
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
class Point:
    """This holds the estimates of one policy on the sample, with what their gradients need."""

    values: np.ndarray  # The cost comes first, and then each limit's g.
    statistics: np.ndarray
    slopes: list[np.ndarray]  # These are the slopes of each statistic by its outputs.
    by_result: np.ndarray  # These are the slopes of each value by its own rows.


@dataclass(frozen=True, eq=False)
class RuleSample:
    """This runs one scenario's closed loop on a weighted sample, for estimates and gradients."""

    scenario: ScenarioEvaluator
    loop: ClosedLoop
    mesh: Mesh
    samples: np.ndarray
    weights: np.ndarray
    cost_size: float  # The cost is divided by this.

    @classmethod
    def of(
        cls, scenario: ScenarioEvaluator, numbers: np.ndarray, samples: np.ndarray, *, smooth: bool
    ) -> RuleSample:
        """Weigh the samples equally, and take steps that suit the policy with these numbers."""
        model = scenario.with_numbers(numbers)
        arguments = [statistic.argument for statistic in model.statistics]
        plan = resting_plan(model)
        loop = integrator_for(model, arguments, plan, smooth=smooth)
        assert isinstance(loop, ClosedLoop)
        peaks = loop.system.peaks.numel()
        parts = -(-_PEAK_READINGS // (model.grid.size - 1)) if peaks else 1
        mesh = Mesh.over(loop.system, model.grid, two_sided=scenario.two_sided, parts=parts)
        with explained(model, loop.system, loop.plan):
            mesh = loop.refined(replace(mesh, only=scenario.recorded), samples, _TIME_TOLERANCE)
        if smooth:
            loop.loop(mesh).compile_slopes()
        if peaks and smooth:
            reached = loop.loop(mesh).last_states(samples[:, :_PEAK_SAMPLES], loop.numbers)[-peaks:]
            size = np.nan_to_num(np.nanmedian(np.abs(reached), axis=1))
            loop.system = loop.system.smoothed(_PEAK_ROUNDING * size * (size < 1e50))
        weights = np.full(samples.shape[1], 1 / samples.shape[1])
        return cls(scenario, loop, mesh, samples, weights, 1.0)

    @property
    def model(self) -> Model:
        """Return the model as the search states it."""
        return self.scenario.model

    @property
    def sizes(self) -> np.ndarray:
        """Return what the cost, and then each limit, is divided by. Call `raw` first."""
        assert self.scenario.sizes is not None
        return np.append(self.cost_size, self.scenario.sizes)

    @property
    def rows(self) -> list[np.ndarray]:
        """Return the rows of the outputs that each statistic reads."""
        return self.scenario.rows

    def constant(self, share: float) -> np.ndarray:
        """Return the outputs if each control stays at this share of its range, whatever it sees."""
        variables = Variables.of(self.model, self.scenario.steps)
        plan = variables.plan(np.full(variables.count, share))
        return self.loop.outputs(self.mesh, self.samples, plan[..., None])

    def run(self, numbers: np.ndarray) -> np.ndarray:
        """Return the outputs under the policy with these numbers, shaped (numbers, 1)."""
        policy = controller_of(self.loop.model).with_numbers(numbers)
        return self.loop.under(policy).outputs(self.mesh, self.samples)

    def recorded(self, policy: Controller, count: int | None = None) -> tuple[np.ndarray, History]:
        """Return the outputs and the history of the first `count` epidemics under a policy."""
        outputs, ledger = self.loop.under(policy).recorded(self.mesh, self.samples[:, :count])
        return outputs, policy.history(ledger)

    def values(self, numbers: np.ndarray) -> np.ndarray:
        """Return the cost and each g for many policies, shaped (candidates, 1 + limits)."""
        return np.array([self.point(self.run(x[:, None])).values for x in numbers.T])

    def raw(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the readings in their own units, the statistics, and their slopes."""
        found = []
        for index, statistic in enumerate(self.model.statistics):
            y = outputs[self.rows[index], index]
            if not np.isfinite(y).all():  # an epidemic that broke down counts as the worst one
                y = np.where(np.isfinite(y), y, y[np.isfinite(y)].max(initial=0))
            found.append(estimate(statistic, y, self.weights))
        statistics = np.concatenate([[], *(value for value, _ in found)])
        self.scenario.sized(statistics, self.loop.plan)
        return self.scenario.readings(statistics, self.loop.plan), statistics, [x for _, x in found]

    def point(self, outputs: np.ndarray) -> Point:
        """Return the scaled cost and each g, with what their gradients need."""
        results, statistics, slopes = self.raw(outputs)
        owner = np.append(0, 1 + self.scenario.readings.limit)
        scaled, values = results / self.sizes[owner], np.empty(self.sizes.size)
        by_result, values[0] = 1 / self.sizes[owner], scaled[0]
        for index in range(1, values.size):
            excess = scaled[owner == index]
            shares = np.exp((excess - excess.max()) / _ROUNDING)
            worst = excess.max() + _ROUNDING * np.log(shares.sum())
            values[index] = np.arcsinh(worst)
            by_result[owner == index] *= shares / shares.sum() / np.hypot(1, worst)
        return Point(values, statistics, slopes, by_result)

    def seeds(self, point: Point, mix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the derivative of `mix @ point.values` by the outputs."""
        by_results = point.by_result * mix[np.append(0, 1 + self.scenario.readings.limit)]
        by_statistics = self.scenario.readings.pullback(
            point.statistics, self.loop.plan, by_results
        )
        parts = np.split(by_statistics, np.cumsum([rows.size for rows in self.rows])[:-1])
        seeds = np.zeros(shape)
        for index, rows in enumerate(self.rows):
            for row, weight, slope in zip(rows, parts[index], point.slopes[index], strict=True):
                if weight:
                    seeds[row, index] += weight * slope
        return seeds

    def jacobian(self, numbers: np.ndarray, point: Point, shape: tuple[int, ...]) -> np.ndarray:
        """Return the slopes of the values by the policy's numbers, shaped (1 + limits, numbers).

        With the noise held fixed, the outputs are a smooth function of the numbers (the pathwise
        derivative: Glasserman, Monte Carlo Methods in Financial Engineering, section 7.2).
        """
        loop, rows = self.loop.loop(self.mesh), np.zeros((point.values.size, len(numbers)))
        for row, mix in zip(rows, np.eye(len(rows)), strict=True):
            seeds = self.seeds(point, mix, shape)
            if (matters := seeds.any(axis=(0, 1))).any():
                row[:] = loop.slopes(self.samples[:, matters], numbers[:, 0], seeds[..., matters])
        return rows

    def thinned(self, outputs: np.ndarray, rarest: float) -> RuleSample:
        """Return a sample that keeps only some of the epidemics that are far from any tail.

        An epidemic is kept with a chance that falls with the square of its rank, and weighs the
        inverse of that. Those kept are the first, which are spread evenly.
        """
        count = self.weights.size
        chances = np.full(count, _SPARSEST * rarest)
        for index, statistic in enumerate(self.model.statistics):
            y = outputs[self.rows[index], index]
            if statistic.level and y.size:
                worst = np.nan_to_num((y if statistic.level >= 0.5 else -y).max(axis=0), nan=np.inf)
                ranks = (np.argsort(np.argsort(-worst)) + 0.5) / count
                tail = min(statistic.level, 1 - statistic.level)
                chances = np.maximum(chances, np.minimum((_UNTHINNED * tail / ranks) ** 2, 1))
            elif statistic.kind == "probability":
                chances = np.maximum(chances, 0.5)
        kept = np.flatnonzero(np.arange(count) < chances * count)
        kept = kept[: kept.size - kept.size % LANES or None]
        weights = 1 / chances[kept]
        return replace(self, samples=self.samples[:, kept], weights=weights / weights.sum())
