"""This module judges a plan by simulation alone: what it costs, and whether each limit holds.

Means and variances come from a cubature rule. Risks, probabilities and tails come from random
samples, in `monte_carlo.py`. A plain limit g <= b holds if, at every time of its window,

    g - b  <=  tolerance * |b| + 3 * (the standard error of g - b).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.model import Model
from epiplan.model.model import Constraint
from epiplan.outcomes.constraints import ConstraintResult, PlainResult
from epiplan.outcomes.plans import Alternative
from epiplan.simulation.accuracy import samples_moments, time_tolerance
from epiplan.simulation.simulator import Simulator, pilot_samples
from epiplan.simulation.summaries import (
    constraint_endpoints,
    endpoint_times,
    evaluate_summaries,
    jumps,
    last_endpoint,
    statistics_in,
)
from epiplan.uncertainty import Rule
from epiplan.verification.monte_carlo import MOMENTS, MonteCarlo, counted_outputs
from epiplan.verification.risk import STANDARD_ERRORS, Breaches

# The steps are halved at most this often, where sampling noise does not dwarf their error. Each
# halving doubles the work, and a warning says if three were not enough.
_MOST_HALVINGS = 3
# The bound of `a - b <= 0` gives no scale, so a shortfall is compared with this share of a or b.
LEAST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class Track:
    """A Track holds both sides of a plain limit, at each of the `times` in its window."""

    limit: Constraint
    times: np.ndarray
    left: np.ndarray
    right: np.ndarray
    size: float  # A shortfall is compared with this magnitude.
    noise: np.ndarray  # This is the standard error of left - right.

    @property
    def excess(self) -> np.ndarray:
        """Return by how much the limit is broken, which is infinite where a side is no number."""
        gap = self.left - self.right
        excess = {"<=": gap, ">=": -gap, "==": np.abs(gap)}[self.limit.relation]
        return np.where(np.isnan(excess), np.inf, excess)

    def holds_clearly(self, tolerance: float) -> bool:
        """Return whether the limit would hold on any number of samples."""
        return bool((self.excess <= tolerance * self.size - STANDARD_ERRORS * self.noise).all())

    def exceeds(self, tolerance: float) -> np.ndarray:
        """Return, at each time, whether it is broken by more than the tolerance and noise."""
        return ~(self.excess <= tolerance * self.size + STANDARD_ERRORS * self.noise)

    def result(self, tolerance: float) -> PlainResult:
        """Return the verdict, with both sides at the time when the limit fares worst."""
        worst = int(self.excess.argmax())
        return PlainResult(
            require=self.limit.text,
            holds=not self.exceeds(tolerance).any(),
            value=float(self.left[worst]),
            bound=float(self.right[worst]),
            worst_time=float(self.times[worst]),
        )


@dataclass(frozen=True, eq=False)
class Assessment:
    """An Assessment holds what the simulations of one plan measured."""

    objective: float | None
    tracks: tuple[Track, ...]
    breaches: tuple[Breaches, ...]
    statistics: np.ndarray  # This is shaped (statistics, endpoints).
    samples: int
    # By the index of a statistic, this counts the samples in which its argument was not a number.
    undefined: dict[int, int]
    simulators: tuple[Simulator, ...]  # The one that ran the random samples comes last.

    @property
    def time_error(self) -> float:
        """Return the largest relative error that the time steps leave in the states."""
        return max((simulator.mesh.error for simulator in self.simulators), default=0.0)

    def constraints(self, tolerance: float) -> dict[str, ConstraintResult]:
        """Return the result of each limit, plain or by chance, under its name."""
        plain = {track.limit.name: track.result(tolerance) for track in self.tracks}
        return {**plain, **{count.limit.name: count.result() for count in self.breaches}}

    def alternative(self, tolerance: float) -> Alternative:
        """Return the objective and the brief verdicts, for a plan that is only compared."""
        limits = self.constraints(tolerance)
        return Alternative(self.objective, {name: x.brief for name, x in limits.items()})


class Assessor:
    """An Assessor measures one plan, shaped (steps, controls), on any number of samples.

    It builds the simulators once, and takes the means and the variances once, by the `rule`.
    """

    def __init__(self, model: Model, plan: np.ndarray, rule: Rule) -> None:
        self.model, self.plan, self._counting = model, plan, None
        self._averaging = moment_simulator(model, plan, rule)
        self._values, self._errors = moments_by(model, self._averaging, rule)
        if outputs := counted_outputs(model):
            two_sided = any(jumps(model, x) for x in outputs + [x.argument for x in model.peaks])
            tolerance = time_tolerance(sampled=model.inputs.dimension > 0)
            self._counting = Simulator(
                model, outputs, plan, pilot_samples(model), tolerance=tolerance, two_sided=two_sided
            )

    def __call__(
        self,
        samples: int | np.ndarray,
        generator: np.random.Generator | None = None,
        progress: Callable[[int], None] | None = None,
        attempt: int | None = None,
    ) -> Assessment:
        """Return the plan's objective, and how it stands against each limit.

        The `samples` are given, or that many are drawn from `generator`. `progress` is told how
        many have been simulated. `attempt` sets the intervals' confidence, as in `risk.py`.
        """
        values, errors, simulator = self._values.copy(), self._errors.copy(), self._counting
        simulators = (self._averaging,) if self._averaging else ()
        if simulator is None:
            return Assessment(*self._judged(values, errors, {}), (), values, 0, {}, simulators)
        generator = generator or np.random.default_rng(0)
        counter = MonteCarlo(simulator, samples, generator, attempt, progress)
        counter.run(simulator)
        for _ in range(_MOST_HALVINGS):
            if not any(breaches.needs_shorter_steps for breaches in counter.breaches):
                break
            simulator = simulator.halved()
            counter.run(simulator)
        counter.fill(values, errors)
        lowest = values.copy()
        if counter.undefined:
            counter.run(simulator, undefined_as=-np.inf)
            counter.fill(lowest, np.zeros(values.shape))
        return Assessment(
            *self._judged(values, errors, {k: lowest[k] for k in counter.undefined}),
            counter.breaches,
            values,
            counter.count,
            counter.undefined,
            (*simulators, simulator),
        )

    def _judged(
        self, values: np.ndarray, errors: np.ndarray, lowest: dict[int, np.ndarray]
    ) -> tuple[float | None, tuple[Track, ...]]:
        """Return the objective and the plain limits' tracks, given the statistics.

        In `values`, a sample that is not a number counts as the highest. `lowest` holds the
        statistics that have such samples, with those counted as the lowest. The objective and each
        limit take whichever does them more harm.
        """
        model, plan, goal = self.model, self.plan, self.model.objective

        def at_worst(harm: Callable[[np.ndarray], float]) -> np.ndarray:
            worst = values
            for index, row in lowest.items():
                other = worst.copy()
                other[index] = row
                worst = max(worst, other, key=harm)
            return worst

        def track_at_worst(limit: Constraint) -> Track:
            alone = replace(model, constraints=(limit,))
            worst = at_worst(lambda x: tracks_of(alone, plan, x, errors)[0].excess.max())
            return tracks_of(alone, plan, worst, errors)[0]

        objective = None
        if goal:
            sign = -1 if goal.maximize else 1
            worst = at_worst(lambda x: sign * objective_from(model, plan, x))
            objective = objective_from(model, plan, worst)
        if lowest:
            return objective, tuple(map(track_at_worst, model.constraints))
        return objective, tracks_of(model, plan, values, errors)


def assess(
    model: Model,
    plan: np.ndarray,
    rule: Rule,
    samples: int | np.ndarray,
    generator: np.random.Generator | None = None,
) -> Assessment:
    """Measure a plan once, as an `Assessor` does."""
    return Assessor(model, plan, rule)(samples, generator)


def moment_simulator(model: Model, plan: np.ndarray, rule: Rule) -> Simulator | None:
    """Return a simulator of the moments' arguments on a rule's nodes, if the model has moments."""
    if not (arguments := [x.argument for x in model.statistics if x.kind in MOMENTS]):
        return None
    tolerance = time_tolerance(sampled=samples_moments(model))
    return Simulator(model, arguments, plan, rule.nodes, tolerance=tolerance, two_sided=True)


def moments_by(
    model: Model, simulator: Simulator | None, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments by a rule, and their standard errors, each (statistics, endpoints).

    The rows of other kinds of statistic are 0.
    """
    values, errors = np.zeros((2, len(model.statistics), 2 * model.grid.size - 2))
    kinds = {k: x.kind for k, x in enumerate(model.statistics) if x.kind in MOMENTS}
    if simulator is None:
        return values, errors
    means, variances = (x.T for x in simulator.moments(rule.nodes, rule.weights))
    for (k, kind), mean, variance in zip(kinds.items(), means, variances, strict=True):
        values[k] = {"mean": mean, "var": variance, "std": np.sqrt(variance)}[kind]
        if samples_moments(model):  # The error of a spread is that for a kurtosis of 5.
            spread = 2 * variance if kind == "var" else np.sqrt(variance)
            errors[k] = np.nan_to_num(spread, posinf=0) / np.sqrt(rule.size)
    return values, errors


def objective_from(model: Model, plan: np.ndarray, statistics: np.ndarray) -> float:
    """Return the objective's value, given the statistics shaped (statistics, endpoints)."""
    assert model.objective is not None
    found = evaluate_summaries(model, [model.objective.expression], statistics, plan)
    return float(found[0, last_endpoint(model)])


def tracks_of(
    model: Model, plan: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[Track, ...]:
    """Return each plain limit's track, from the statistics' values and standard errors."""
    sides = [side for limit in model.constraints for side in (limit.left, limit.right)]
    found = evaluate_summaries(model, sides, values, plan)
    shifted = evaluate_summaries(model, sides, values + errors, plan) if errors.any() else found
    with np.errstate(invalid="ignore"):
        changes = np.abs(shifted - found)
        noises = np.nan_to_num(changes[0::2] + changes[1::2], posinf=0)
    tracks, times = [], endpoint_times(model.grid)
    for k, limit in enumerate(model.constraints):
        gap, left, right = limit.left - limit.right, found[2 * k], found[2 * k + 1]
        window = constraint_endpoints(model, limit.during, both_sides=jumps(model, gap))
        if np.isnan(values).any():  # A `min` or a `max` in the limit would hide that.
            left = np.where(np.isnan(values[statistics_in(model, gap)]).any(axis=0), np.nan, left)
        size = _largest(right[window]) or _largest(left) or 1.0
        if not right[window].any():
            levels = plan[:, [ca.depends_on(limit.left, x.symbol) for x in model.controls]]
            parts = max(_largest(values[statistics_in(model, limit.left)]), _largest(levels))
            size = max(size, LEAST_SIZE * parts)
        tracks.append(
            Track(limit, times[window], left[window], right[window], size, noises[k, window])
        )
    return tuple(tracks)


def _largest(values: np.ndarray) -> float:
    """Return the largest finite magnitude, or 0 if there is none."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
