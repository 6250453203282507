"""This module states a policy's numbers as a program: the least cost, subject to each g <= 0.

A smooth rule takes pathwise gradients and `nlp/quasi_newton.py`. Its terms are nearly collinear, so
the steps are whitened: a unit step in any direction moves the levels by about as much. Thresholds
and whole numbers take `nlp/evolution.py`.
Both minimise cost + price * sum(max(g, 0)).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplan.nlp.evolution import evolve
from epiplan.nlp.problem import Nlp
from epiplan.nlp.quasi_newton import Descent
from epiplan.planning.budget import Stop
from epiplan.planning.evaluator import Evaluator
from epiplan.planning.rules.samples import RuleSample
from epiplan.planning.rules.unknowns import Unknowns
from epiplan.policies.controller import History, controller_of

# A unit step moves the levels by this share of their range, in the root mean square over
# `_METRIC_SAMPLES` epidemics. These numbers only shape the steps, so they change the path to an
# optimum but not the optimum.
_UNIT = 0.15
_CUT_WEIGHT = 0.02  # A level that is cut to its bounds has this weight in that mean.
_METRIC_SAMPLES = 256
_RIDGE = 1e-5  # A direction that moves the levels by less than this is stretched no further.
# Scenarios within this share of the cost's size count with the worst, which is under the noise of a
# search.
_BLEND = 0.003


@dataclass(frozen=True, eq=False)
class Task:
    """This holds the open numbers, and a fixed sample of each scenario on which to judge them."""

    unknowns: Unknowns
    samples: Sequence[RuleSample]
    evaluator: Evaluator
    price: float  # An excess as large as its limit's bound costs so many times the cost's size.
    stop: Stop

    def joined(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Join arrays whose first row is a scenario's cost, and whose other rows are its limits."""
        cost = self.combined(np.array([part[:1] for part in values]))[0]
        return np.concatenate([cost, *(part[1:] for part in values)])

    def combined(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one scaled cost from a row for each scenario, and its slope by each row.

        The worst is a smooth maximum, whose slopes do not jump where two scenarios cost the same.
        """
        if self.evaluator.is_mean:
            return np.tensordot(self.evaluator.weights, costs, 1), self.evaluator.weights
        excess = (costs.T - self.evaluator.bests / self.samples[0].cost_size).T / _BLEND
        return _BLEND * special.logsumexp(excess, axis=0), special.softmax(excess, axis=0)

    def joined_slopes(self, values: Sequence[np.ndarray], slopes: list[np.ndarray]) -> np.ndarray:
        """Return the slopes of `joined`, from those of each scenario's values."""
        shares = self.combined(np.array([part[0] for part in values]))[1]
        return np.vstack([shares @ [part[0] for part in slopes], *(part[1:] for part in slopes)])

    def merits(self, values: np.ndarray) -> np.ndarray:
        """Return the penalised cost of each row of values."""
        merits = values[..., 0] + self.price * np.maximum(values[..., 1:], 0).sum(axis=-1)
        return np.where(np.isnan(merits), np.inf, merits)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Map points, shaped (candidates, coordinates), to values, (candidates, 1 + limits)."""
        numbers = self.unknowns.numbers(points.T)
        return self.joined([sample.values(numbers).T for sample in self.samples]).T

    def excess(self, point: np.ndarray) -> np.ndarray:
        """Return each limit's g at one point."""
        return self.values(point[None])[0, 1:]

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return the points with each bounded coordinate cut to its range."""
        return np.where(self.unknowns.bounded, np.clip(points, 0, 1), points)

    def whitening(self, point: np.ndarray) -> np.ndarray:
        """Return, as columns, steps in x that each move the levels by about as much."""
        unknowns = self.unknowns
        policy = controller_of(self.samples[0].model).with_numbers(unknowns.numbers(point[:, None]))
        history = self.samples[0].recorded(policy, _METRIC_SAMPLES)[1]
        metric = unknowns.basis.T @ _level_metric(history) @ unknowns.basis
        metric += np.diag(unknowns.scaled * _UNIT**2)
        scales = np.sqrt(np.diag(metric))
        scales[scales == 0] = np.inf
        spectrum, vectors = np.linalg.eigh(metric / np.outer(scales, scales))
        return _UNIT * vectors / np.sqrt(np.maximum(spectrum, 0) + _RIDGE) / scales[:, None]

    def steps(self, point: np.ndarray) -> np.ndarray:
        """Return the same steps, except that each bounded coordinate has a step of its own."""
        steps, free = np.eye(point.size), ~self.unknowns.bounded
        if free.any():
            whitened = self.whitening(point)[free]
            spectrum, vectors = np.linalg.eigh(whitened @ whitened.T)
            steps[np.ix_(free, free)] = vectors * np.sqrt(np.maximum(spectrum, 0))
        return steps


class Smooth(Nlp):
    """This is a program with gradients, since its peaks are rounded and its reports smoothed.

    Its rows are each scenario's limits, and then the inequalities that keep tables in order.
    """

    def __init__(self, task: Task) -> None:
        self._task, bounded = task, task.unknowns.bounded
        self.lower, self.upper = np.where(bounded, 0, -np.inf), np.where(bounded, 1, np.inf)
        self._order, self._gaps = task.unknowns.inequalities()
        limits = len(task.evaluator.limits)
        self.equality = np.zeros(limits + self._gaps.size, bool)

    def values(self, point: np.ndarray) -> np.ndarray:
        """Return the scaled cost and each g, and keep what `jacobian` needs."""
        self._numbers, self._found = self._task.unknowns.numbers(point[:, None]), []
        for sample in self._task.samples:
            outputs = sample.run(self._numbers)
            self._found.append((sample, sample.point(outputs), outputs.shape))
        values = self._task.joined([found.values for _, found, _ in self._found])
        return np.append(values, self._order @ point + self._gaps)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the slopes at the point that `values` was last given."""
        each = [sample.jacobian(self._numbers, x, shape) for sample, x, shape in self._found]
        slopes = self._task.joined_slopes([found.values for _, found, _ in self._found], each)
        return np.vstack([slopes @ self._task.unknowns.basis, self._order])


def _level_metric(history: History) -> np.ndarray:
    """Return the mean outer product of the levels' slopes by the numbers, for fixed reports."""
    script = history.script
    metric = np.zeros((len(script.policy.numbers),) * 2)
    for index, steered in enumerate(script.policy.controls):
        span, rows = steered.control.high - steered.control.low, script.arguments[index]
        if not (span and rows):
            continue
        periods, own = list(rows), steered.rule.coefficients
        arguments = np.hstack(list(history.ledger[list(rows.values())]))
        slopes = np.nan_to_num(steered.rule.slopes(arguments), posinf=0, neginf=0)
        is_free = (history.asked(index) == history.levels(index))[periods]
        weights = np.where(is_free, 1, _CUT_WEIGHT) / (is_free.size * span**2)
        weighed = slopes * weights.ravel()
        metric[np.ix_(own, own)] += weighed @ slopes.T
        if steered.baseline is not None:
            places = steered.baseline[periods]
            mixed = weighed.reshape(own.size, *weights.shape).sum(axis=2)
            metric[np.ix_(own, places)] += mixed
            metric[np.ix_(places, own)] += mixed.T
            metric[places, places] += weights.sum(axis=1)
    return metric


def evolved(task: Task, first: Descent, generations: int, reach: float, seed: int) -> Descent:
    """Return the best point that an evolution meets. `reach` is its first step, in ranges."""
    steps = reach * task.steps(first.point)

    def points_of(z: np.ndarray) -> np.ndarray:
        points = first.point + z @ steps.T
        mirrored = 1 - np.abs(points % 2 - 1)
        return np.where(task.unknowns.bounded, mirrored, points)

    def merits(z: np.ndarray) -> np.ndarray:
        return task.merits(task.values(points_of(z)))

    generator = np.random.default_rng([seed, 2, first.iterations])
    best = evolve(merits, len(steps), generations, generator, lambda: task.stop.reached)
    return Descent(points_of(best), first.iterations + generations)
