"""Judge a plan by simulation alone: its cost, and whether each limit holds.

Means and variances come from a cubature rule. Risks, probabilities and tails come from random
samples, in `monte_carlo.py`. A plain limit g <= b holds if, at every time of its window,

    g - b  <=  tolerance * |b| + 3 * (the standard error of g - b).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from epiplan.model import Model
from epiplan.model.model import Constraint
from epiplan.outcomes.constraints import ConstraintResult, PlainResult
from epiplan.simulation.accuracy import samples_moments, time_tolerance
from epiplan.simulation.simulator import Simulator, pilot_samples
from epiplan.simulation.summaries import (
    constraint_endpoints,
    endpoint_times,
    evaluate_summaries,
    jumps,
    last_endpoint,
)
from epiplan.simulation.summaries import statistics_in as needed_by
from epiplan.uncertainty import Rule
from epiplan.verification.monte_carlo import MOMENTS, MonteCarlo
from epiplan.verification.risk import STANDARD_ERRORS, Breaches

_MOST_HALVINGS = 3  # of the steps, where sampling noise does not dwarf their error
# In `a - b <= 0`, shortfalls are compared with at least this share of the parts.
LEAST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class Track:
    """Both sides of a limit at each endpoint of its window."""

    limit: Constraint
    endpoints: np.ndarray
    times: np.ndarray
    left: np.ndarray
    right: np.ndarray
    size: float  # what a shortfall is compared with
    noise: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        """By how much the limit is broken: infinitely, where a side is not a number."""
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
    """What the simulations of one plan measured."""

    objective: float | None
    tracks: tuple[Track, ...]
    breaches: tuple[Breaches, ...]
    statistics: np.ndarray  # (statistics, endpoints)
    time_error: float
    samples: int
    # By statistic, the samples in which its argument was not a number.
    undefined: dict[int, int] = field(default_factory=dict)
    simulators: tuple[Simulator, ...] = ()  # that of the moments, then that of the samples

    def constraints(self, tolerance: float) -> dict[str, ConstraintResult]:
        """Return the result of each limit, plain or by chance, under its name."""
        plain = {track.limit.name: track.result(tolerance) for track in self.tracks}
        return {**plain, **{count.limit.name: count.result() for count in self.breaches}}


@dataclass(frozen=True, eq=False)
class Moments:
    """The arrays are shaped (statistics, endpoints), and are 0 for statistics of other kinds."""

    values: np.ndarray
    errors: np.ndarray  # the standard errors
    simulators: tuple[Simulator, ...]  # one, if any was needed


def moment_statistics(model: Model, plan: np.ndarray, rule: Rule) -> Moments:
    """Return the means, the variances and the standard deviations under a plan, by a rule."""
    values = np.zeros((len(model.statistics), 2 * model.grid.size - 2))
    errors = np.zeros(values.shape)
    moments = [i for i, statistic in enumerate(model.statistics) if statistic.kind in MOMENTS]
    if not moments:
        return Moments(values, errors, ())
    arguments = [model.statistics[i].argument for i in moments]
    tolerance = time_tolerance(sampled=samples_moments(model))
    simulator = Simulator(model, arguments, plan, rule.nodes, tolerance=tolerance, two_sided=True)
    mean, variance = simulator.moments(rule.nodes, rule.weights)
    by_kind = {"mean": mean, "var": variance, "std": np.sqrt(variance)}
    for output, i in enumerate(moments):
        kind = model.statistics[i].kind
        values[i] = by_kind[kind][:, output]
        if samples_moments(model):  # a spread's error is taken for a kurtosis of 5
            spread = 2 * variance if kind == "var" else by_kind["std"]
            errors[i] = np.nan_to_num(spread[:, output], posinf=0) / np.sqrt(rule.size)
    return Moments(values, errors, (simulator,))


def assess(
    model: Model,
    plan: np.ndarray,
    rule: Rule | Moments,
    samples: int | np.ndarray,
    generator: np.random.Generator | None = None,
    progress: Callable[[int], None] | None = None,
    attempt: int | None = None,
) -> Assessment:
    """Simulate the plan, and return its objective and how it stands against each limit.

    Moments come from the rule, unless they are given. The rest comes from `samples`, which are
    given or drawn from `generator`. `attempt` sets the intervals' confidence, as in `risk.py`.
    """
    moments = rule if isinstance(rule, Moments) else moment_statistics(model, plan, rule)
    values, errors, simulators = moments.values.copy(), moments.errors.copy(), [*moments.simulators]
    lowest = values
    counter = MonteCarlo(model, samples, generator or np.random.default_rng(0), attempt)
    if counter.outputs:
        simulator = Simulator(
            model,
            counter.outputs,
            plan,
            pilot_samples(model),
            tolerance=time_tolerance(sampled=model.inputs.dimension > 0),
            two_sided=counter.two_sided,
        )
        counter.run(simulator, progress)
        for _ in range(_MOST_HALVINGS):
            if not any(breaches.needs_shorter_steps for breaches in counter.breaches):
                break
            simulator = simulator.halved()
            counter.run(simulator, progress)
        counter.fill(values, errors)
        if counter.undefined:
            lowest = values.copy()
            counter.run(simulator, progress, undefined_as=-np.inf)
            counter.fill(lowest, np.zeros(values.shape))
        simulators.append(simulator)

    def at_worst(harm: Callable[[np.ndarray], float]) -> np.ndarray:
        """Return the statistics, with undefined samples on the side that does most harm."""
        worst = values
        for index in counter.undefined:
            other = worst.copy()
            other[index] = lowest[index]
            worst = max(worst, other, key=harm)
        return worst

    def cost(statistics: np.ndarray) -> float:
        assert model.objective is not None
        found = evaluate_summaries(model, [model.objective.expression], statistics, plan)
        return sign * float(found[0, last_endpoint(model)])

    def track_at_worst(limit: Constraint) -> Track:
        def track(statistics: np.ndarray) -> Track:
            return tracks_of(replace(model, constraints=(limit,)), plan, statistics, errors)[0]

        return track(at_worst(lambda statistics: track(statistics).excess.max()))

    sign = -1 if model.objective and model.objective.maximize else 1
    return Assessment(
        sign * cost(at_worst(cost)) if model.objective else None,
        tuple(map(track_at_worst, model.constraints))
        if counter.undefined
        else tracks_of(model, plan, values, errors),
        counter.breaches,
        values,
        max((simulator.mesh.error for simulator in simulators), default=0.0),
        counter.seen,
        counter.undefined,
        tuple(simulators),
    )


def tracks_of(
    model: Model, plan: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[Track, ...]:
    """Return each plain limit's track, from the statistics' values and standard errors."""
    sides = [side for limit in model.constraints for side in (limit.left, limit.right)]
    found = evaluate_summaries(model, sides, values, plan)
    shifted = evaluate_summaries(model, sides, values + errors, plan) if errors.any() else found
    tracks = []
    for index, limit in enumerate(model.constraints):
        both_sides = jumps(model, limit.left - limit.right)
        endpoints = constraint_endpoints(model, limit.during, both_sides=both_sides)
        left, right = found[2 * index : 2 * index + 2]
        if np.isnan(values).any():  # `min` and `max` would hide it
            undefined = np.isnan(values[needed_by(model, limit.left - limit.right)]).any(axis=0)
            left = np.where(undefined, np.nan, left)
        with np.errstate(invalid="ignore"):
            noise = np.abs(shifted - found)[2 * index : 2 * index + 2, endpoints].sum(axis=0)
        noise = np.nan_to_num(noise, posinf=0)
        size = limit_size(left, right[endpoints])
        if not np.abs(right[endpoints]).max():
            parts = [values[needed_by(model, limit.left)], plan[:, controls_in(model, limit.left)]]
            size = max(size, LEAST_SIZE * max(_largest(part) for part in parts))
        times = endpoint_times(model.grid)[endpoints]
        tracks.append(
            Track(limit, endpoints, times, left[endpoints], right[endpoints], size, noise)
        )
    return tuple(tracks)


def controls_in(model: Model, expression: ca.SX) -> np.ndarray:
    """Return, for each control, whether the expression reads it."""
    return np.array([ca.depends_on(expression, c.symbol) for c in model.controls], bool)


def limit_size(left: np.ndarray, right: np.ndarray) -> float:
    """Return the bound's magnitude or, for a bound of zero, the left side's."""
    return _largest(right) or _largest(left) or 1.0


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
