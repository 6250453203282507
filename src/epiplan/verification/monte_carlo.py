"""This module simulates many independent epidemics, and keeps only their counts and their tails."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from epiplan.engine import consume_beside
from epiplan.model.model import Model, Statistic
from epiplan.simulation.integrators import Keep
from epiplan.simulation.simulator import Simulator, fresh_samples, pilot_samples
from epiplan.simulation.summaries import constraint_endpoints, endpoint_times, last_endpoint
from epiplan.simulation.tails import Tail
from epiplan.verification.finite_draws import draws_variances
from epiplan.verification.numerical_error import leap_errors, step_errors
from epiplan.verification.risk import Breaches

MOMENTS = ("mean", "var", "std")  # These statistics come from a cubature rule instead.
# A tail keeps this many times the samples beyond its quantile, because the quantile's error is read
# from the ranks just inside it.
_TAIL_REACH = 1.2
# With nothing uncertain, a plan runs along its bound to the solver's accuracy. So a margin within
# this share of the bound, which is a tenth of the default tolerance, is no breach.
_ON_THE_BOUND = 1e-4
# The engine can drop the samples that are far inside every limit before they are counted. That
# changes no figure, but it has a cost of its own. So it is asked for only in a large run, and only
# if a small trial shows that most samples would be dropped.
_SIFTED_FROM = 20_000
_MOST_KEPT = 0.3
_TRIAL_SAMPLES = 64


def counted_outputs(model: Model) -> list[ca.SX]:
    """Return the expressions that `MonteCarlo` reads, which are its simulator's outputs.

    They are the arguments of the statistics that are no moments, and then the margins of the chance
    limits' events. If nothing is uncertain, those events' bounds follow.
    """
    events = [event for limit in model.chance_constraints for event in limit.events]
    arguments = [x.argument for x in model.statistics if x.kind not in MOMENTS]
    bounds = [] if model.inputs.dimension else [event.right for event in events]
    return [*arguments, *(event.margin for event in events), *bounds]


class MonteCarlo:
    """A MonteCarlo counts the breaches of the chance limits, and estimates the sampled statistics.

    It runs on the `samples` that are given, or on that many fresh ones from the generator.
    """

    def __init__(
        self,
        simulator: Simulator,
        samples: int | np.ndarray,
        generator: np.random.Generator,
        attempt: int | None,
        progress: Callable[[int], None] | None,
    ) -> None:
        self.model = model = simulator.model
        self._samples, self._generator = samples, generator
        self._attempt, self._progress = attempt, progress
        count = samples.shape[1] if isinstance(samples, np.ndarray) else samples
        self.count = count if model.inputs.dimension else 1
        # This gives the row of the simulator's outputs that holds each endpoint.
        endpoints, two_sided = np.arange(2 * model.grid.size - 2), simulator.mesh.two_sided
        self._row_of = endpoints if two_sided else (endpoints + 1) // 2
        self._sampled = {k: x for k, x in enumerate(model.statistics) if x.kind not in MOMENTS}
        self._rows = {k: self._rows_for(x) for k, x in self._sampled.items()}

        # For each chance limit, these give its times, and the rows and columns of its margins.
        self._times: list[np.ndarray] = []
        self._places: list[tuple[slice, slice]] = []
        first = len(self._sampled)
        for limit in model.chance_constraints:
            window = constraint_endpoints(model, limit.during, both_sides=two_sided)
            rows, last = self._row_of[window], first + len(limit.events)
            self._times.append(endpoint_times(model.grid)[window])
            self._places.append((slice(rows[0], rows[-1] + 1), slice(first, last)))
            first = last
        self._events = first - len(self._sampled)

        # Samples that are given serve a search, which needs no interval.
        self._leap_errors = self._draws_variances = [0.0] * len(self._places)
        if not isinstance(samples, np.ndarray):
            self._leap_errors = leap_errors(simulator, self._margins, self.count)
            self._draws_variances = draws_variances(
                model.inputs,
                lambda x: [margins.max(axis=1) for margins in self._margins(simulator, x)],
                [limit.risk for limit in model.chance_constraints],
            )

    def run(self, simulator: Simulator, undefined_as: float = np.inf) -> None:
        """Count afresh, always on the same samples.

        Where a statistic's argument is not a number, the value `undefined_as` takes its place.
        """
        errors = step_errors(simulator, self._margins)
        self.breaches = tuple(
            Breaches(
                limit,
                self._times[k],
                errors[k],
                attempt=self._attempt,
                draws_variance=self._draws_variances[k],
                leap_error=self._leap_errors[k],
            )
            for k, limit in enumerate(self.model.chance_constraints)
        )
        self.undefined: dict[int, int] = {}
        levels = {k: x.level for k, x in self._sampled.items()}
        self._tails = {k: Tail(x, self.count, reach=_TAIL_REACH) for k, x in levels.items() if x}
        self._frequencies = {k: np.zeros(rows.size) for k, rows in self._rows.items()}
        consume_beside(self._chunks(simulator), lambda chunk: self._add(*chunk, undefined_as))

    @np.errstate(invalid="ignore")
    def fill(self, values: np.ndarray, errors: np.ndarray) -> None:
        """Write the sampled statistics and their standard errors, by (statistic, endpoint)."""
        for k, rows in self._rows.items():
            if k not in self._tails:
                value = self._frequencies[k] / self.count
                error = np.sqrt(value * (1 - value) / self.count)
            elif self._sampled[k].kind == "quantile":
                value, error = self._tails[k].quantile, self._tails[k].quantile_error
            else:
                value, error = self._tails[k].cvar, self._tails[k].cvar_error
            nearest = np.minimum(np.searchsorted(rows, self._row_of), rows.size - 1)
            values[k], errors[k] = value[nearest], np.nan_to_num(error, posinf=0)[nearest]

    def _rows_for(self, statistic: Statistic) -> np.ndarray:
        """Return the rows at which anything reads the statistic, as tails are costly to keep."""
        model = self.model
        readers = [x.argument for x in model.aggregates] + list(model.summary_outputs.values())
        if any(ca.depends_on(reader, statistic.symbol) for reader in readers):
            return np.unique(self._row_of)
        windows = [
            constraint_endpoints(model, limit.during, both_sides=True)
            for limit in model.constraints
            if ca.depends_on(limit.left - limit.right, statistic.symbol)
        ]
        return np.unique(self._row_of[np.concatenate([[last_endpoint(model), -1], *windows])])

    def _margins(self, simulator: Simulator, samples: np.ndarray) -> list[np.ndarray]:
        """Return each chance limit's margins, shaped (endpoints, events, samples)."""
        chunks = [[y[place] for place in self._places] for _, y in simulator.chunks(samples)]
        return [np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True)]

    def _chunks(self, simulator: Simulator) -> Iterator[tuple[np.ndarray, int]]:
        """Yield the outputs chunk by chunk, each with the number of samples that were dropped."""
        batches = iter([self._samples])
        if not isinstance(self._samples, np.ndarray):
            batches = fresh_samples(self.model, self.count, copy.deepcopy(self._generator))
        keep, seen = self._near_bounds(simulator), 0
        for samples in batches:
            for part, outputs in simulator.chunks(np.asarray(samples), keep):
                size = part.stop - part.start
                yield outputs, size - outputs.shape[-1]
                seen += size
                if self._progress:
                    self._progress(seen)

    def _near_bounds(self, simulator: Simulator) -> Keep | None:
        """Return a filter for the samples near a bound, if they are few and no other is needed."""
        if self._sampled or self.count < _SIFTED_FROM or not simulator.integrator.sifts:
            return None
        limits = [(y, -np.max(x.error)) for x, y in zip(self.breaches, self._places, strict=True)]

        def is_near(outputs: np.ndarray) -> np.ndarray:
            inside = [outputs[place].max(axis=(0, 1)) <= edge for place, edge in limits]
            return np.asarray(~np.all(inside, axis=0))

        trial = simulator(pilot_samples(self.model)[:, :_TRIAL_SAMPLES])
        return is_near if is_near(trial).mean() < _MOST_KEPT else None

    def _add(self, outputs: np.ndarray, dropped: int, undefined_as: float) -> None:
        """Count one chunk of outputs, shaped (rows, outputs, samples)."""
        for column, (k, rows) in enumerate(self._rows.items()):
            values = outputs[rows, column]
            if undefined := int(np.isnan(values.max(axis=0)).sum()):
                self.undefined[k] = self.undefined.get(k, 0) + undefined
                values[np.isnan(values)] = undefined_as
            if k in self._tails:
                self._tails[k].add(values)
            else:
                self._frequencies[k] += (values <= 0).sum(axis=1)
        for breaches, place in zip(self.breaches, self._places, strict=True):
            margins = outputs[place]
            if not self.model.inputs.dimension:
                bounds = outputs[:, self._events :][place]
                margins = margins - _ON_THE_BOUND * np.nan_to_num(np.abs(bounds))
            breaches.add(margins, inside=dropped)
