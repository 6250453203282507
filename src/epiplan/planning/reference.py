"""Every search measures its statistics, and matches its risks, on one large reference sample.

Tails come from many scrambled Sobol points, and moments from a cubature rule or, where noise
defeats cubature, from those same points. They are simulated by the `Simulator` that verification
uses, with exact peaks and short steps. A chance limit is read as the quantile of its margin at the
risk aimed at (see `aims.py`).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epiplan.engine import System, consume_beside
from epiplan.model import Model, Statistic
from epiplan.planning.aims import aim_key, aimed_risk, reference_size
from epiplan.planning.formulation.program import first_estimator, is_tail
from epiplan.planning.searcher import Request
from epiplan.problem.scenarios import BASE
from epiplan.simulation.accuracy import Accuracy, time_tolerance
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator
from epiplan.simulation.summaries import jumps
from epiplan.simulation.tails import Tail
from epiplan.uncertainty import Rule

# A problem with a wider tail, or none, gets as many samples as one with this tail.
USUAL_TAIL = 0.05
# Random events take about twenty times the work of the same rates (benchmarks/stochastic.py).
EVENT_WORK = 20
# Where the noise of reports or events defeats Sobol points, the reference has so many epidemics in
# its rarest tail. They measure a risk to 1.8% of itself, which is about what verification does.
_NOISY_IN_TAIL = 3000
_MOST_NOISY = 2**20  # This cap is reached at a risk of 0.3%. It bounds the time of one pass.
# A closed loop whose rates take more operations than this gets fewer samples, down to the least
# share. Its time then grows only with the root of its size, and its aim lies a little further under
# the risk allowed.
_USUAL_OPERATIONS = 100
_LEAST_EFFORT = 1 / 8
_STAGES_PER_STEP = 8  # Two Runge-Kutta steps are a guess, which only sets the reference's size.
_PILOTS = 2048  # So many samples choose the time steps, as they do in verification.


class TailStream:
    """A TailStream reads a quantile, a tail mean or a probability, and keeps only what it needs."""

    def __init__(self, statistic: Statistic, count: int) -> None:
        self.statistic, self.count = statistic, count
        self.above = np.zeros(())  # This counts the samples above zero, by endpoint.
        self.tail = None if statistic.level is None else Tail(statistic.level, count)

    def add(self, y: np.ndarray) -> None:
        """Take in a chunk, shaped (endpoints, samples)."""
        self.above = self.above + (~(y <= 0)).sum(axis=1)
        if self.tail:
            self.tail.add(y)


class _MomentStream:
    """A _MomentStream reads any other statistic. For a mean it keeps only the sums."""

    def __init__(self, statistic: Statistic, weights: np.ndarray) -> None:
        self._statistic, self._weights, self._seen = statistic, weights, 0
        self._chunks: list[np.ndarray] = []
        self._sums = np.zeros((2, 1))  # These are the weighted sums of y and of its square.

    def add(self, y: np.ndarray) -> None:
        weights = self._weights[self._seen : self._seen + y.shape[1]]
        self._sums = self._sums + np.array([y @ weights, y**2 @ weights])
        self._seen += weights.size
        if self._statistic.kind != "mean":
            self._chunks.append(y)

    def value(self) -> np.ndarray:
        if not self._chunks:
            return self._sums[0]
        y = np.hstack(self._chunks)
        estimator, setting = first_estimator(self._statistic, self._seen)
        return estimator.value(y, self._weights, np.full(len(y), setting))

    def error(self) -> np.ndarray:
        """Return the standard error of the mean, if the samples are independent."""
        variance = np.nan_to_num(self._sums[1] - self._sums[0] ** 2, posinf=0)
        return np.sqrt(np.maximum(variance, 0) / self._seen)


class ReferenceSample:
    """This reads the statistics of one scenario's reformulated model, each at its `endpoints`."""

    def __init__(
        self,
        model: Model,
        endpoints: Sequence[np.ndarray],
        accuracy: Accuracy,
        request: Request,
        name: str = BASE,
    ) -> None:
        self.accuracy, self.request, self.name = accuracy, request, name
        self.is_noisy = accuracy.samples_moments and not request.nodes
        self.tail = min([*(min(s.level, 1 - s.level) for s in model.statistics if s.level), 0.5])
        self.effort, self.count = self._sized(model)
        self.model = replace(model, statistics=tuple(map(self._aimed, model.statistics)))
        self.two_sided = any(jumps(model, s.argument) for s in model.statistics)
        places = [*endpoints, np.array([2 * model.grid.size - 3])]  # A simulator needs the last.
        places = places if self.two_sided else [(x + 1) // 2 for x in places]
        # Only these endpoints are recorded, and each statistic reads its `rows` of them.
        self.recorded = np.unique(np.concatenate(places))
        self.rows = [np.searchsorted(self.recorded, x) for x in places[:-1]]
        is_uncertain = bool(model.inputs.dimension and not request.nodes)
        read = [k for k, own in enumerate(endpoints) if own.size]
        # These are the indices of the statistics of each kind.
        self.tails = [k for k in read if is_uncertain and is_tail(model.statistics[k])]
        self.moments = [k for k in read if k not in self.tails]

    def _sized(self, model: Model) -> tuple[float, int]:
        """Return the share of the usual samples that the model can afford, and the reference's."""
        if not model.inputs.dimension:
            return 1.0, 1
        operations = System.of(model, [s.argument for s in model.statistics]).operations
        if model.follows_equations or not self.is_noisy:
            work = operations * _STAGES_PER_STEP * self.accuracy.model.grid.size
            return 1.0, reference_size(self.tail, work, rough=self.request.rough)
        work = operations * (EVENT_WORK if model.chance else 1)
        affordable = self.request.effort * min(_USUAL_OPERATIONS / work, 1) ** 0.5
        effort = max(affordable, _LEAST_EFFORT) if model.policy else 1
        wanted = _NOISY_IN_TAIL * (_LEAST_EFFORT if self.request.rough else effort)
        return effort, min(2 ** round(math.log2(wanted / min(self.tail, USUAL_TAIL))), _MOST_NOISY)

    def _aimed(self, statistic: Statistic) -> Statistic:
        if not (isinstance(statistic, ChanceBound) and statistic.method == "auto"):
            return statistic
        aim = aimed_risk(statistic.risk, self.accuracy.samples, self.count, noisy=self.is_noisy)
        aim *= self.request.risk_factors.get(aim_key(statistic.name, self.name), 1)
        return replace(statistic, level=1 - min(aim, 0.99))

    @cached_property
    def samples(self) -> np.ndarray:
        """Return the scrambled Sobol points, shaped (inputs, samples)."""
        return self.model.inputs.quasi_random(self.count, self.accuracy.seed)

    def simulator(self, plan: np.ndarray, model: Model | None = None) -> Simulator:
        """Return a simulator of every statistic's argument, in this model or in one like it."""
        model = model or self.model
        pilots = [] if self.is_noisy else [_nodes(self.request.nodes or self.accuracy.rule())[0]]
        if self.tails or self.is_noisy:
            pilots.append(model.inputs.quasi_random(min(_PILOTS, self.count), self.accuracy.seed))
        return Simulator(
            model,
            [statistic.argument for statistic in model.statistics],
            plan,
            np.hstack(pilots),
            tolerance=time_tolerance(sampled=model.inputs.dimension > 0),
            two_sided=self.two_sided,
            only=self.recorded,
        )

    @np.errstate(all="ignore")
    def read(
        self,
        simulator: Simulator,
        samples: np.ndarray | None,
        rule: Rule,
        streams: Mapping[int, TailStream],
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Feed the samples to each tail's stream, and return each moment with its standard error.

        The samples may be None if there are no streams and no noise.
        """
        if self.is_noisy:
            assert samples is not None
            nodes, weights = samples, np.full(samples.shape[1], 1 / samples.shape[1])
        else:
            nodes, weights = _nodes(rule)
        moments = {k: _MomentStream(self.model.statistics[k], weights) for k in self.moments}
        if self.is_noisy:
            self._feed(simulator, nodes, {**streams, **moments})
        else:
            self._feed(simulator, samples, streams)
            self._feed(simulator, nodes, moments)
        values = {k: stream.value() for k, stream in moments.items()}
        return {
            k: (x, moments[k].error() if self.is_noisy else np.zeros(x.size))
            for k, x in values.items()
        }

    def _feed(
        self,
        simulator: Simulator,
        samples: np.ndarray | None,
        streams: Mapping[int, TailStream | _MomentStream],
    ) -> None:
        def add(outputs: np.ndarray) -> None:
            for k, stream in streams.items():
                stream.add(outputs[self.rows[k], k])

        if streams and samples is not None:
            consume_beside((outputs for _, outputs in simulator.chunks(samples)), add)


def _nodes(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    kept = np.abs(rule.weights) > NEGLIGIBLE_WEIGHT
    return rule.nodes[:, kept], rule.weights[kept]
