"""Judge a plan by simulation alone: its cost, and whether each limit holds.

Nothing here is shared with the search for a plan except the integrator, run with finer steps.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model import Model
from epiplan.model.model import Constraint, Statistic
from epiplan.outcomes.verdict import Verdict
from epiplan.simulation.simulator import Simulator, pilot_samples
from epiplan.simulation.summaries import (
    constraint_endpoints,
    endpoint_times,
    evaluate_summaries,
    jumps,
    last_endpoint,
)
from epiplan.simulation.summaries import statistics_in as needed_by
from epiplan.simulation.tails import Tail
from epiplan.uncertainty import Rule
from epiplan.verification.risk import Breaches, MarginError

MOMENTS = ("mean", "var", "std")
TIME_TOLERANCE = 1e-6
# Sampling noise usually dwarfs this. Where it does not, the steps are halved, at most so often.
SAMPLED_TIME_TOLERANCE, _MOST_HALVINGS = 2e-5, 3
# The samples that are simulated twice, to measure the margins' numerical error.
_ERROR_SAMPLES = 512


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
        """Whether it would hold on any number of samples."""
        return bool((self.excess <= tolerance * self.size - 3 * self.noise).all())

    def report(self, tolerance: float) -> dict[str, Any]:
        worst = int(self.excess.argmax())
        return {
            "require": self.limit.text,
            "holds": bool((self.excess <= tolerance * self.size + 3 * self.noise).all()),
            "value": float(self.left[worst]),
            "bound": float(self.right[worst]),
            "worst_time": float(self.times[worst]),
        }


@dataclass(frozen=True, eq=False)
class Assessment:
    objective: float | None
    tracks: tuple[Track, ...]
    breaches: tuple[Breaches, ...]
    statistics: np.ndarray  # (statistics, endpoints)
    time_error: float
    samples: int
    # By statistic, the samples in which its argument was not a number.
    undefined: dict[int, int] = field(default_factory=dict)

    def constraints(self, tolerance: float) -> dict[str, dict[str, Any]]:
        reports = {track.limit.name: track.report(tolerance) for track in self.tracks}
        reports |= {count.limit.name: count.report() for count in self.breaches}
        return {name: x | {"verdict": Verdict.of(x).value} for name, x in reports.items()}


def moment_statistics(model: Model, plan: np.ndarray, rule: Rule) -> tuple[np.ndarray, float]:
    """Shaped (statistics, endpoints), with zeros for other kinds; and the integration's error."""
    values = np.zeros((len(model.statistics), 2 * model.grid.size - 2))
    moments = [i for i, statistic in enumerate(model.statistics) if statistic.kind in MOMENTS]
    if not moments:
        return values, 0.0
    arguments = [model.statistics[i].argument for i in moments]
    simulator = Simulator(model, arguments, plan, rule.nodes, two_sided=True)
    mean, variance = simulator.moments(rule.nodes, rule.weights)
    by_kind = {"mean": mean, "var": variance, "std": np.sqrt(variance)}
    for output, i in enumerate(moments):
        values[i] = by_kind[model.statistics[i].kind][:, output]
    return values, simulator.mesh.error


def assess(
    model: Model,
    plan: np.ndarray,
    rule: Rule,
    samples: int | np.ndarray,
    generator: np.random.Generator | None = None,
    progress: Callable[[int], None] | None = None,
) -> Assessment:
    """Moments come from the rule; the rest from `samples`, given or drawn from `generator`."""
    values, time_error = moment_statistics(model, plan, rule)
    errors, lowest = np.zeros(values.shape), values
    counter = _Counter(model, samples, generator or np.random.default_rng(0))
    if counter.outputs:
        simulator = Simulator(
            model,
            counter.outputs,
            plan,
            pilot_samples(model),
            tolerance=SAMPLED_TIME_TOLERANCE if model.inputs.dimension else TIME_TOLERANCE,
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
        time_error = max(time_error, simulator.mesh.error)

    def at_worst(harm: Callable[[np.ndarray], float]) -> np.ndarray:
        """The statistics, with each one's undefined samples on the side that does most harm."""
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
        time_error,
        counter.seen,
        counter.undefined,
    )


def tracks_of(
    model: Model, plan: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[Track, ...]:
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
            # In `a - b <= 0`, the scale is that of the parts.
            parts = [values[needed_by(model, limit.left)], plan[:, controls_in(model, limit.left)]]
            size = max(size, 1e-3 * max(_largest(part) for part in parts))
        times = endpoint_times(model.grid)[endpoints]
        tracks.append(
            Track(limit, endpoints, times, left[endpoints], right[endpoints], size, noise)
        )
    return tuple(tracks)


def controls_in(model: Model, expression: ca.SX) -> np.ndarray:
    return np.array([ca.depends_on(expression, c.symbol) for c in model.controls], bool)


def limit_size(left: np.ndarray, right: np.ndarray) -> float:
    """The bound's magnitude or, for a bound of zero, the left side's."""
    return _largest(right) or _largest(left) or 1.0


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


class _Counter:
    """Streams samples into breach counts, tails and frequencies."""

    def __init__(
        self, model: Model, samples: int | np.ndarray, generator: np.random.Generator
    ) -> None:
        self.model, self.seen, self._samples, self._generator = model, 0, samples, generator
        self.count = samples.shape[1] if isinstance(samples, np.ndarray) else samples
        if not model.inputs.dimension:
            self.count = 1
        self.sampled = [(i, s) for i, s in enumerate(model.statistics) if s.kind not in MOMENTS]
        self.outputs = [statistic.argument for _, statistic in self.sampled]
        self.outputs += [
            event.margin for limit in model.chance_constraints for event in limit.events
        ]
        if not model.inputs.dimension:
            self.outputs += [e.right for limit in model.chance_constraints for e in limit.events]
        self.two_sided = any(jumps(model, output) for output in self.outputs)

        self._windows = [
            constraint_endpoints(model, limit.during, both_sides=self.two_sided)
            for limit in model.chance_constraints
        ]
        self._rows = [self._rows_for(statistic) for _, statistic in self.sampled]
        self.breaches: tuple[Breaches, ...] = ()
        self.undefined: dict[int, int] = {}

    def run(
        self,
        simulator: Simulator,
        progress: Callable[[int], None] | None,
        undefined_as: float = np.inf,
    ) -> None:
        """Count afresh, always on the same samples."""
        model, self.seen, self.undefined = self.model, 0, {}
        self.breaches = tuple(
            Breaches(limit, endpoint_times(model.grid)[endpoints], error)
            for limit, endpoints, error in zip(
                model.chance_constraints, self._windows, self._margin_errors(simulator), strict=True
            )
        )
        self._tails = {
            i: Tail(s.level, self.count, reach=1.2) for i, s in self.sampled if s.level is not None
        }
        self._frequencies = {i: np.zeros(()) for i, s in self.sampled if s.level is None}
        if isinstance(self._samples, np.ndarray):
            chunks: Iterator[np.ndarray] = (x for _, x in simulator.chunks(self._samples))
        else:
            chunks = simulator.fresh(self.count, copy.deepcopy(self._generator))
        for outputs in chunks:
            self._add(outputs, undefined_as)
            if progress:
                progress(self.seen)

    def _margin_errors(self, simulator: Simulator) -> list[Any]:
        limits = range(len(self._windows))
        if not (limits and self.model.inputs.dimension):
            return [0.0 for _ in limits]
        samples, finer = pilot_samples(self.model)[:, :_ERROR_SAMPLES], simulator.halved()
        errors = [MarginError() for _ in limits]
        for part, outputs in simulator.chunks(samples):
            halved = finer(samples[:, part])
            for k in limits:
                errors[k].add(self._margins(outputs, k), self._margins(halved, k))
        return [error.bound for error in errors]

    def _margins(self, outputs: np.ndarray, index: int, offset: int = 0) -> np.ndarray:
        """Those of one chance limit, within its window."""
        sizes = [len(limit.events) for limit in self.model.chance_constraints]
        first, rows = (
            len(self.sampled) + sum(sizes[:index]) + offset,
            self._row_of(self._windows[index]),
        )
        return outputs[rows[0] : rows[-1] + 1, first : first + sizes[index]]

    def _row_of(self, endpoints: np.ndarray) -> np.ndarray:
        return endpoints if self.two_sided else (endpoints + 1) // 2

    def _rows_for(self, statistic: Statistic) -> np.ndarray:
        """The rows at which anything reads the statistic, since tails are costly to keep."""
        model = self.model
        every = np.arange(2 * model.grid.size - 2)
        readers = [a.argument for a in model.aggregates] + list(model.summary_outputs.values())
        if any(ca.depends_on(reader, statistic.symbol) for reader in readers):
            return np.unique(self._row_of(every))
        endpoints = [every[[last_endpoint(model), -1]]] + [
            constraint_endpoints(model, limit.during, both_sides=True)
            for limit in model.constraints
            if ca.depends_on(limit.left - limit.right, statistic.symbol)
        ]
        return np.unique(self._row_of(np.concatenate(endpoints)))

    def _add(self, outputs: np.ndarray, undefined_as: float) -> None:
        self.seen += outputs.shape[-1]
        for output, ((i, _), rows) in enumerate(zip(self.sampled, self._rows, strict=True)):
            values = outputs[rows, output]
            if undefined := int(np.isnan(values.max(axis=0)).sum()):
                self.undefined[i] = self.undefined.get(i, 0) + undefined
                values[np.isnan(values)] = undefined_as
            if i in self._tails:
                self._tails[i].add(values)
            else:
                self._frequencies[i] = self._frequencies[i] + (values <= 0).sum(axis=1)
        events = sum(len(limit.events) for limit in self.model.chance_constraints)
        for index, breaches in enumerate(self.breaches):
            slack: np.ndarray | float = 0.0
            if not self.model.inputs.dimension:
                # With nothing uncertain the plan runs along the bound, to the solver's accuracy.
                slack = 1e-4 * np.abs(self._margins(outputs, index, offset=events))
            breaches.add(self._margins(outputs, index), slack)

    @np.errstate(invalid="ignore")
    def fill(self, values: np.ndarray, errors: np.ndarray) -> None:
        row_of_endpoint = self._row_of(np.arange(values.shape[1]))
        for (i, statistic), rows in zip(self.sampled, self._rows, strict=True):
            if statistic.kind == "probability":
                value = self._frequencies[i] / self.count
                error = np.sqrt(value * (1 - value) / self.count)
            elif statistic.kind == "quantile":
                value, error = self._tails[i].quantile, self._tails[i].quantile_error
            else:
                value, error = self._tails[i].cvar, self._tails[i].cvar_error
            nearest = np.minimum(np.searchsorted(rows, row_of_endpoint), rows.size - 1)
            values[i], errors[i] = value[nearest], np.nan_to_num(error, posinf=0)[nearest]
