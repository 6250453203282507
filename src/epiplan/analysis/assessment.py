"""Judge a plan by simulation alone: its cost, and whether each limit holds.

Nothing here is shared with the search for a plan except the integrator, run with finer steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epiplan.analysis.risk import Breaches
from epiplan.analysis.simulator import Simulator, pilot_samples
from epiplan.analysis.summaries import evaluate_summaries, jumps, slot_times, slots_within
from epiplan.analysis.summaries import statistics_in as needed_by
from epiplan.analysis.tails import Tail
from epiplan.model import Model
from epiplan.model.model import Limit, Statistic
from epiplan.uncertainty import Rule

MOMENTS = ("mean", "var", "std")
TIME_TOLERANCE = 1e-6
# Sampling noise dwarfs this.
SAMPLED_TIME_TOLERANCE = 2e-5


@dataclass(frozen=True, eq=False)
class Track:
    """Both sides of a limit at each slot of its window."""

    limit: Limit
    slots: np.ndarray
    times: np.ndarray
    left: np.ndarray
    right: np.ndarray
    size: float  # what a shortfall is compared with
    noise: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        gap = np.nan_to_num(self.left - self.right, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        if self.limit.relation == ">=":
            return np.where(np.isnan(self.left - self.right), np.inf, -gap)
        return np.abs(gap) if self.limit.relation == "==" else gap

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
    statistics: np.ndarray  # (statistics, slots)
    time_error: float
    samples: int

    def constraints(self, tolerance: float) -> dict[str, dict[str, Any]]:
        reports = {track.limit.name: track.report(tolerance) for track in self.tracks}
        return reports | {count.limit.name: count.report() for count in self.breaches}


def moment_statistics(model: Model, plan: np.ndarray, rule: Rule) -> tuple[np.ndarray, float]:
    """Shaped (statistics, slots), with zeros for other kinds; and the integration's error."""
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
    errors = np.zeros(values.shape)
    counter = _Counter(model, samples)
    if counter.outputs:
        simulator = Simulator(
            model,
            counter.outputs,
            plan,
            pilot_samples(model),
            tolerance=SAMPLED_TIME_TOLERANCE if model.inputs.dimension else TIME_TOLERANCE,
            two_sided=counter.two_sided,
        )
        if isinstance(samples, np.ndarray):
            chunks: Iterable[np.ndarray] = (outputs for _, outputs in simulator.chunks(samples))
        else:
            chunks = simulator.fresh(counter.count, generator or np.random.default_rng(0))
        for outputs in chunks:
            counter.add(outputs)
            if progress:
                progress(counter.seen)
        counter.fill(values, errors)
        time_error = max(time_error, simulator.mesh.error)

    objective = None
    if model.objective:
        objective = float(
            evaluate_summaries(model, [model.objective.expression], values, plan)[0, -1]
        )
    tracks = tracks_of(model, plan, values, errors)
    return Assessment(objective, tracks, counter.breaches, values, time_error, counter.seen)


def tracks_of(
    model: Model, plan: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[Track, ...]:
    sides = [side for limit in model.limits for side in (limit.left, limit.right)]
    found = evaluate_summaries(model, sides, values, plan)
    shifted = evaluate_summaries(model, sides, values + errors, plan) if errors.any() else found
    tracks = []
    for index, limit in enumerate(model.limits):
        both_sides = jumps(model, limit.left - limit.right)
        slots = slots_within(model.grid, limit.during, both_sides=both_sides)
        left, right = found[2 * index : 2 * index + 2]
        noise = np.abs(shifted - found)[2 * index : 2 * index + 2, slots].sum(axis=0)
        size = limit_size(left, right[slots])
        if not np.abs(right[slots]).max():
            # In `a - b <= 0`, the scale is that of the parts.
            parts = [values[needed_by(model, limit.left)], plan[:, controls_in(model, limit.left)]]
            size = max(size, 1e-3 * max(np.abs(part).max(initial=0) for part in parts))
        times = slot_times(model.grid)[slots]
        tracks.append(Track(limit, slots, times, left[slots], right[slots], size, noise))
    return tuple(tracks)


def controls_in(model: Model, expression: ca.SX) -> np.ndarray:
    return np.array([ca.depends_on(expression, c.symbol) for c in model.controls], bool)


def limit_size(left: np.ndarray, right: np.ndarray) -> float:
    """The bound's magnitude or, for a bound of zero, the left side's."""
    for side in (right, left):
        size = float(np.abs(side[np.isfinite(side)]).max(initial=0))
        if size > 0:
            return size
    return 1.0


class _Counter:
    """Streams samples into breach counts, tails and frequencies."""

    def __init__(self, model: Model, samples: int | np.ndarray) -> None:
        self.model, self.seen = model, 0
        self.count = samples.shape[1] if isinstance(samples, np.ndarray) else samples
        if not model.inputs.dimension:
            self.count = 1
        self.sampled = [(i, s) for i, s in enumerate(model.statistics) if s.kind not in MOMENTS]
        self.outputs = [statistic.argument for _, statistic in self.sampled]
        self.outputs += [event.margin for limit in model.chance_limits for event in limit.events]
        if not model.inputs.dimension:
            self.outputs += [e.right for limit in model.chance_limits for e in limit.events]
        self.two_sided = any(jumps(model, output) for output in self.outputs)

        self._windows = [
            slots_within(model.grid, limit.during, both_sides=self.two_sided)
            for limit in model.chance_limits
        ]
        self.breaches = tuple(
            Breaches(limit, slot_times(model.grid)[slots])
            for limit, slots in zip(model.chance_limits, self._windows, strict=True)
        )
        self._rows = [self._rows_for(statistic) for _, statistic in self.sampled]
        self._tails = {
            i: Tail(s.level, self.count, reach=1.2) for i, s in self.sampled if s.level is not None
        }
        self._frequencies = {i: np.zeros(()) for i, s in self.sampled if s.level is None}

    def _row_of(self, slots: np.ndarray) -> np.ndarray:
        return slots if self.two_sided else (slots + 1) // 2

    def _rows_for(self, statistic: Statistic) -> np.ndarray:
        """The rows at which anything reads the statistic, since tails are costly to keep."""
        model = self.model
        every = np.arange(2 * model.grid.size - 2)
        readers = [a.argument for a in model.aggregates] + list(model.summary_outputs.values())
        if any(ca.depends_on(reader, statistic.symbol) for reader in readers):
            return np.unique(self._row_of(every))
        slots = [every[-1:]] + [
            slots_within(model.grid, limit.during, both_sides=True)
            for limit in model.limits
            if ca.depends_on(limit.left - limit.right, statistic.symbol)
        ]
        return np.unique(self._row_of(np.concatenate(slots)))

    def add(self, outputs: np.ndarray) -> None:
        self.seen += outputs.shape[-1]
        for output, ((i, _), rows) in enumerate(zip(self.sampled, self._rows, strict=True)):
            if i in self._tails:
                self._tails[i].add(outputs[rows, output])
            else:
                self._frequencies[i] = self._frequencies[i] + (outputs[rows, output] <= 0).sum(1)
        first = len(self.sampled)
        events = sum(len(limit.events) for limit in self.model.chance_limits)
        for breaches, slots in zip(self.breaches, self._windows, strict=True):
            rows, last = self._row_of(slots), first + len(breaches.limit.events)
            window = outputs[rows[0] : rows[-1] + 1]
            slack: np.ndarray | float = 0.0
            if not self.model.inputs.dimension:
                # With nothing uncertain the plan runs along the bound, to the solver's accuracy.
                slack = 1e-4 * np.abs(window[:, first + events : last + events])
            breaches.add(window[:, first:last], slack)
            first = last

    def fill(self, values: np.ndarray, errors: np.ndarray) -> None:
        row_of_slot = self._row_of(np.arange(values.shape[1]))
        for (i, statistic), rows in zip(self.sampled, self._rows, strict=True):
            if statistic.kind == "probability":
                value = self._frequencies[i] / self.count
                error = np.sqrt(value * (1 - value) / self.count)
            elif statistic.kind == "quantile":
                value, error = self._tails[i].quantile, self._tails[i].quantile_error
            else:
                value, error = self._tails[i].cvar, self._tails[i].cvar_error
            nearest = np.minimum(np.searchsorted(rows, row_of_slot), rows.size - 1)
            values[i], errors[i] = value[nearest], error[nearest]
