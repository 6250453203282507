"""Reference values of the statistics under one plan, to which the Newton search is shifted.

Tails come from a large scrambled Sobol sample, and moments from a fine cubature rule. Both are
simulated by the `Simulator` that verification uses, with exact peaks and short steps.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine import consume_beside
from epiplan.planning.aims import aimed_risk, reference_size
from epiplan.planning.formulation.program import (
    SampleAverage,
    TranscribedNlp,
    is_tail,
    tail_indices,
)
from epiplan.planning.formulation.tail_estimate import (
    NEAR_THRESHOLD,
    GuardedStream,
    TailEstimate,
    TailStream,
    contenders_and_guards,
)
from epiplan.planning.searcher import Terms
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator, pilot_samples
from epiplan.simulation.summaries import jumps
from epiplan.uncertainty import Rule
from epiplan.verification.assessment import SAMPLED_TIME_TOLERANCE

# Past this share, simulating only the samples that matter is not worth its risk of a second try.
_MOST_SCREENED = 0.6


@dataclass(frozen=True, eq=False)
class ReferenceSample:
    """The large sample, shaped (inputs, samples), and the level at which each tail is read."""

    samples: np.ndarray
    levels: dict[int, float | None]  # aimed at, by the index of each tail's statistic
    earlier: dict[int, TailEstimate] | None = None  # under a plan near the next

    @classmethod
    def of(cls, program: TranscribedNlp, accuracy: Accuracy, terms: Terms) -> ReferenceSample:
        """Draw the sample, and set the level that each tail is aimed at."""
        statistics = {i: program.averages[i].statistic for i in tail_indices(program)}
        rarest = min((tail_share(s.level) for s in statistics.values()), default=NEAR_THRESHOLD)
        count = reference_size(rarest, program.simulation_work, rough=terms.rough)
        levels = {
            i: 1 - aimed_risk(s.risk, accuracy.samples, count, noisy=accuracy.samples_moments)
            if isinstance(s, ChanceBound)
            else s.level
            for i, s in statistics.items()
        }
        samples = program.model.inputs.quasi_random(count, accuracy.seed)
        return cls(samples, levels).tightened(program, terms.risk_factors)

    def leading(self, share: float) -> ReferenceSample:
        """Return the reference with only this share of its samples."""
        return ReferenceSample(self.samples[:, : int(share * self.samples.shape[1])], self.levels)

    def after(self, tails: dict[int, TailEstimate]) -> ReferenceSample:
        """Return the reference that remembers which samples mattered, if these ranked them all."""
        is_whole = all(tail.ranks.size == self.samples.shape[1] for tail in tails.values())
        return replace(self, earlier=tails) if is_whole else self

    def tightened(self, program: TranscribedNlp, factors: Mapping[str, float]) -> ReferenceSample:
        """Return the reference that aims at these multiples of the named limits' present risks."""
        levels = dict(self.levels)
        for i, level in self.levels.items():
            statistic = program.averages[i].statistic
            if isinstance(statistic, ChanceBound) and level is not None:
                levels[i] = 1 - (1 - level) * factors.get(statistic.name, 1)
        return replace(self, levels=levels)

    @np.errstate(all="ignore")
    def tails(self, program: TranscribedNlp, values: np.ndarray) -> dict[int, TailEstimate]:
        """Simulate the plan of these variables, and return each tail's estimate by its index."""
        if not self.levels:
            return {}
        averages = [program.averages[i] for i in self.levels]
        simulator = _simulator(program, values, averages, pilot_samples(program.model))
        count, earlier = self.samples.shape[1], self.earlier
        if earlier:
            contenders, guards = contenders_and_guards(list(earlier.values()))
            if contenders.size + guards.size <= _MOST_SCREENED * count:
                guarded = {
                    i: GuardedStream(program.averages[i], level, earlier[i], contenders.size)
                    for i, level in self.levels.items()
                    if level is not None
                }
                _feed(guarded.values(), simulator, self.samples[:, np.append(contenders, guards)])
                found = {i: tail for i, s in guarded.items() if (tail := s.estimate())}
                if len(found) == len(earlier):
                    return found
        streams = {i: TailStream(program.averages[i], x, count) for i, x in self.levels.items()}
        _feed(streams.values(), simulator, self.samples)
        return {i: stream.estimate() for i, stream in streams.items()}


def _feed(
    streams: Collection[TailStream | GuardedStream], simulator: Simulator, samples: np.ndarray
) -> None:
    def add(outputs: np.ndarray) -> None:
        for output, stream in enumerate(streams):
            stream.add(outputs[_rows(simulator, stream.average), output])

    consume_beside((outputs for _, outputs in simulator.chunks(samples)), add)


def tail_share(level: float | None) -> float:
    """Return the share of samples that decide a statistic with this level, or a probability."""
    return NEAR_THRESHOLD if level is None else min(level, 1 - level)


def moments(program: TranscribedNlp, values: np.ndarray, rule: Rule) -> dict[int, np.ndarray]:
    """Return each statistic that is not a tail's, by its index."""
    averages = {
        i: m
        for i, m in enumerate(program.averages)
        if m.endpoints.size and not is_tail(m.statistic)
    }
    if not averages:
        return {}
    kept = np.abs(rule.weights) > NEGLIGIBLE_WEIGHT
    nodes, weights = rule.nodes[:, kept], rule.weights[kept]
    simulator = _simulator(program, values, list(averages.values()), nodes)
    parts: list[list[np.ndarray]] = [[] for _ in averages]
    for _, outputs in simulator.chunks(nodes):
        for output, average in enumerate(averages.values()):
            parts[output].append(outputs[_rows(simulator, average), output])
    with np.errstate(all="ignore"):
        return {
            i: average.estimator.value(np.hstack(y), weights, average.bandwidth)
            for (i, average), y in zip(averages.items(), parts, strict=True)
        }


def _simulator(
    program: TranscribedNlp, values: np.ndarray, averages: list[SampleAverage], pilots: np.ndarray
) -> Simulator:
    arguments = [average.statistic.argument for average in averages]
    return Simulator(
        program.model,
        arguments,
        program.variables.plan(values),
        pilots,
        tolerance=SAMPLED_TIME_TOLERANCE,
        two_sided=any(jumps(program.model, argument) for argument in arguments),
    )


def _rows(simulator: Simulator, average: SampleAverage) -> np.ndarray:
    return average.endpoints if simulator.mesh.two_sided else (average.endpoints + 1) // 2
