"""Simulate many independent epidemics in chunks, and keep only breaches, tails and frequencies."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from epiplan.engine import consume_beside
from epiplan.model.model import Model, Statistic
from epiplan.simulation.integrators import Keep
from epiplan.simulation.simulator import Simulator, fresh_samples, pilot_samples
from epiplan.simulation.summaries import constraint_endpoints, endpoint_times, jumps, last_endpoint
from epiplan.simulation.tails import Tail
from epiplan.verification.finite_draws import draws_variances
from epiplan.verification.numerical_error import leap_errors, step_errors
from epiplan.verification.risk import Breaches

MOMENTS = ("mean", "var", "std")  # the statistics that come from a cubature rule instead
# A tail keeps this many times the samples beyond its quantile, to estimate the quantile's error.
_TAIL_REACH = 1.2
# With nothing uncertain, a margin within this share of the bound is no breach.
_ON_THE_BOUND = 1e-4
# Samples near a bound are quicker to pick out than to count among all, if they are few of many.
_SIFTED_FROM = 20_000
_FEW_NEAR = 0.3
_TRIED_FIRST = 64  # samples, to see whether they are few


class MonteCarlo:
    """Counts on so many fresh `samples`, or on those given. A simulator must read `outputs`."""

    def __init__(
        self,
        model: Model,
        samples: int | np.ndarray,
        generator: np.random.Generator,
        attempt: int | None = None,
    ) -> None:
        self._attempt = attempt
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
        # Samples that were given serve a search, and need neither of these for an interval.
        self._leaps = self._variances = [0.0 for _ in model.chance_constraints]
        self.undefined: dict[int, int] = {}

    def run(
        self,
        simulator: Simulator,
        progress: Callable[[int], None] | None,
        undefined_as: float = np.inf,
    ) -> None:
        """Count afresh, always on the same samples."""
        model, self.seen, self.undefined = self.model, 0, {}
        times, errors = endpoint_times(model.grid), step_errors(simulator, self._every_margin)
        if not (self.breaches or isinstance(self._samples, np.ndarray)):  # steps change neither
            risks = [limit.risk for limit in model.chance_constraints]
            self._leaps = leap_errors(simulator, self._every_margin, self.count)
            self._variances = draws_variances(
                model.inputs,
                lambda x: [y.max(axis=1) for y in self._every_margin(simulator, x)],
                risks,
            )
        self.breaches = tuple(
            Breaches(
                limit,
                times[self._windows[k]],
                errors[k],
                attempt=self._attempt,
                draws_variance=self._variances[k],
                leap_error=self._leaps[k],
            )
            for k, limit in enumerate(model.chance_constraints)
        )
        self._tails = {
            i: Tail(s.level, self.count, reach=_TAIL_REACH)
            for i, s in self.sampled
            if s.level is not None
        }
        self._frequencies = {i: np.zeros(()) for i, s in self.sampled if s.level is None}
        if isinstance(self._samples, np.ndarray):
            batches: Iterator[np.ndarray] = iter([self._samples])
        else:
            batches = fresh_samples(model, self.count, copy.deepcopy(self._generator))
        keep = self._near_bounds(simulator)

        def chunks() -> Iterator[tuple[np.ndarray, int]]:
            for samples in batches:
                for part, outputs in simulator.chunks(samples, keep):
                    self.seen += part.stop - part.start
                    yield outputs, part.stop - part.start - outputs.shape[-1]
                    if progress:
                        progress(self.seen)

        consume_beside(chunks(), lambda chunk: self._add(*chunk, undefined_as))

    def _near_bounds(self, simulator: Simulator) -> Keep | None:
        """Return a filter for the samples near a bound, if they are few and are all we need."""
        if self.sampled or self.count < _SIFTED_FROM or not simulator.integrator.sifts:
            return None
        limits = [(self._place(k), -np.max(x.error)) for k, x in enumerate(self.breaches)]

        def is_near(outputs: np.ndarray) -> np.ndarray:
            inside = [outputs[place].max(axis=(0, 1)) <= edge for place, edge in limits]
            return ~functools.reduce(np.logical_and, inside)

        tried = simulator(pilot_samples(self.model)[:, :_TRIED_FIRST])
        return is_near if is_near(tried).mean() < _FEW_NEAR else None

    def _every_margin(self, simulator: Simulator, samples: np.ndarray) -> list[np.ndarray]:
        limits = range(len(self._windows))
        chunks = [[self._margins(y, k) for k in limits] for _, y in simulator.chunks(samples)]
        return [np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True)]

    def _margins(self, outputs: np.ndarray, index: int, offset: int = 0) -> np.ndarray:
        return outputs[self._place(index, offset)]

    def _place(self, index: int, offset: int = 0) -> tuple[slice, slice]:
        """Return where one chance limit's margins are among the outputs, within its window."""
        sizes = [len(limit.events) for limit in self.model.chance_constraints]
        first = len(self.sampled) + sum(sizes[:index]) + offset
        rows = self._row_of(self._windows[index])
        return slice(rows[0], rows[-1] + 1), slice(first, first + sizes[index])

    def _row_of(self, endpoints: np.ndarray) -> np.ndarray:
        return endpoints if self.two_sided else (endpoints + 1) // 2

    def _rows_for(self, statistic: Statistic) -> np.ndarray:
        """Return the rows at which anything reads the statistic, as tails are costly to keep."""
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

    def _add(self, outputs: np.ndarray, inside: int, undefined_as: float) -> None:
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
                slack = _ON_THE_BOUND * np.abs(self._margins(outputs, index, offset=events))
            breaches.add(self._margins(outputs, index), slack, inside=inside)

    @np.errstate(invalid="ignore")
    def fill(self, values: np.ndarray, errors: np.ndarray) -> None:
        """Write the sampled statistics and their standard errors into their rows."""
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
