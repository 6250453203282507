"""Reference values of the statistics under one plan, to which the search's estimates are shifted.

Tails come from a large scrambled Sobol sample, and moments from a fine cubature rule, both
simulated with exact peaks and short steps.

Why a plan that may risk 5% measures about 4.7%. Verification confirms a risk r when the upper end
of its interval from n fresh samples, about p + z s / sqrt(n) with s = sqrt(r (1 - r)), is below r.
The measured p differs from the risk a that the search aims at by two independent errors: its own,
of variance s^2 / n, and that of the m reference samples, of variance c s^2 / m. So the plan is
confirmed with probability `POWER` if

    a = r - s (z / sqrt(n) + z_POWER sqrt(1 / n + c / m)).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from epiplan.planning.budget import WORK
from epiplan.planning.formulation.estimators import Compressed
from epiplan.planning.formulation.program import (
    SampleAverage,
    TranscribedNlp,
    is_tail,
    tail_indices,
)
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator, pilot_samples
from epiplan.simulation.summaries import jumps
from epiplan.simulation.tails import Tail
from epiplan.uncertainty import Rule
from epiplan.verification.assessment import SAMPLED_TIME_TOLERANCE

CONFIDENCE, POWER = 0.95, 0.945
# c above: the variance of a share among Sobol points, relative to random ones, on hard problems.
_SOBOL_VARIANCE = 0.25
# Too few samples to confirm anything must not drive the aim to zero.
_LEAST_AIM = 0.25
# Reference samples in the rarest tail: if they are affordable, and in any case.
_WANTED_IN_TAIL, _FEWEST_IN_TAIL = 600, 200
_FEWEST_SAMPLES, _USUAL_SAMPLES, _MOST_SAMPLES = 2**13, 2**15, 2**21
# A search that only yields an alternative to compare with takes this share of the samples.
_ROUGH_SHARE = 1 / 8
# A `P(...)` statistic has no level of its own, so the samples this near its threshold matter.
_NEAR_THRESHOLD = 0.05
# An estimate has matched when it is within this share of the tail's spread, which moves the risk
# by about half a per cent of itself; or, with no spread, within this share of the bound.
_SPREAD_ACCURACY, _BOUND_ACCURACY = 0.004, 2e-5
# The same for a probability, relative to itself.
_PROBABILITY_ACCURACY = 0.01
RAREST_TAIL = 1e-9
# Shares of a statistic's size that stand in for a standard deviation, and a spread, of zero.
_LEAST_DEVIATION, _LEAST_SPREAD = 1e-6, 1e-4
_SPREAD_OF_ATOM = 0.01  # in standard deviations


def aimed_risk(risk: float, verifying: int, reference: int) -> float:
    """The `a` of this module's formula, from r, n and m."""
    z, z_power = (NormalDist().inv_cdf(p) for p in ((1 + CONFIDENCE) / 2, POWER))
    noise = math.sqrt(1 / verifying + _SOBOL_VARIANCE / reference)
    margin = math.sqrt(risk * (1 - risk)) * (z / math.sqrt(verifying) + z_power * noise)
    return max(risk - margin, _LEAST_AIM * risk)


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """One statistic of a tail, at each endpoint where it is read."""

    values: np.ndarray
    spread: np.ndarray  # of the outputs near the part that decides the statistic
    accuracy: np.ndarray  # how closely the search's estimate must come to `values`
    ranks: np.ndarray  # of each sample, from 0 for the most decisive to 1; NaN if it broke down
    share: float  # of the samples in the tail at one time
    decisive: float  # the share in the tail at some time that matters


@dataclass(frozen=True, eq=False)
class Reference:
    samples: np.ndarray
    levels: dict[int, float | None]  # aimed at, by the index of each tail's statistic

    @classmethod
    def of(cls, program: TranscribedNlp, accuracy: Accuracy, *, rough: bool = False) -> Reference:
        statistics = {i: program.averages[i].statistic for i in tail_indices(program)}
        rarest = max(min(tail_share(s.level) for s in statistics.values()), RAREST_TAIL)
        wanted = min(max(_WANTED_IN_TAIL / rarest, _USUAL_SAMPLES), _MOST_SAMPLES)
        affordable = max(
            WORK.reference / program.simulation_work, _FEWEST_IN_TAIL / rarest, _FEWEST_SAMPLES
        )
        count = 2 ** math.ceil(math.log2(min(wanted, affordable) * (_ROUGH_SHARE if rough else 1)))
        levels = {
            i: 1 - aimed_risk(s.risk, accuracy.samples, count)
            if isinstance(s, ChanceBound)
            else s.level
            for i, s in statistics.items()
        }
        return cls(program.model.inputs.quasi_random(count, accuracy.seed), levels)

    def leading(self, share: float) -> Reference:
        """Its first samples alone."""
        return replace(self, samples=self.samples[:, : int(share * self.samples.shape[1])])

    def tightened(self, program: TranscribedNlp, factors: dict[str, float]) -> Reference:
        """Aiming at these multiples of the named chance constraints' present risks."""
        levels = dict(self.levels)
        for i, level in self.levels.items():
            statistic = program.averages[i].statistic
            if isinstance(statistic, ChanceBound) and level is not None:
                levels[i] = 1 - (1 - level) * factors.get(statistic.name, 1)
        return replace(self, levels=levels)

    def tails(self, program: TranscribedNlp, values: np.ndarray) -> dict[int, TailEstimate]:
        averages = [program.averages[i] for i in self.levels]
        simulator = _simulator(program, values, averages, pilot_samples(program.model))
        count = self.samples.shape[1]
        streams = [
            _TailStream(average, level, count)
            for average, level in zip(averages, self.levels.values(), strict=True)
        ]
        with np.errstate(all="ignore"):
            for _, outputs in simulator.chunks(self.samples):
                for output, stream in enumerate(streams):
                    stream.add(outputs[_rows(simulator, stream.average), output])
            return {i: s.estimate() for i, s in zip(self.levels, streams, strict=True)}


def tail_share(level: float | None) -> float:
    return _NEAR_THRESHOLD if level is None else min(level, 1 - level)


def moments(program: TranscribedNlp, values: np.ndarray, rule: Rule) -> dict[int, np.ndarray]:
    """Each statistic that is not a tail's, by its index."""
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


class _TailStream:
    """Takes the samples a chunk at a time, and keeps only the tail and a score for each."""

    def __init__(self, average: SampleAverage, level: float | None, count: int) -> None:
        self.average, self.count = average, count
        self.tail = None if level is None else Tail(level, count)
        self.met = np.zeros(average.endpoints.size)
        self.scores: list[np.ndarray] = []

    def add(self, y: np.ndarray) -> None:
        if isinstance(self.average.estimator, Compressed):
            y = self.average.estimator.compress(y)
        if not self.scores:
            self._locate_tail(y)
        if self.tail:
            self.tail.add(y)
            scaled = (y - self.threshold[:, None]) * (self.tail.sign / self.unit[:, None])
            self.scores.append(scaled.max(axis=0))
        else:
            self.met += (y <= 0).sum(axis=1)
            self.scores.append(-np.abs(y / self.unit[:, None]).min(axis=0))

    def _locate_tail(self, y: np.ndarray) -> None:
        """From the first samples: where each endpoint's tail begins, and how wide it is."""
        y = np.nan_to_num(y, posinf=0, neginf=0)
        statistic = self.average.statistic
        size = statistic.size if isinstance(statistic, ChanceBound) else 0.0
        self.size = size or float(np.abs(y).max()) or 1.0
        self.unit = y.std(axis=1) + _LEAST_DEVIATION * self.size
        if self.tail:
            self.threshold = np.quantile(y, self.tail.level, axis=1)
            if isinstance(statistic, ChanceBound):
                # Only times that come near the bound matter.
                self.threshold = np.maximum(self.threshold, min(self.threshold.max(), 0))
        else:
            self.threshold = np.quantile(np.abs(y), 2 * _NEAR_THRESHOLD, axis=1)

    def estimate(self) -> TailEstimate:
        scores = np.concatenate(self.scores)
        ranks = np.empty(self.count)
        ranks[np.argsort(-scores, kind="stable")] = (np.arange(self.count) + 0.5) / self.count
        ranks[~np.isfinite(scores)] = np.nan
        if not self.tail:
            values = self.met / self.count
            spread = 3 * self.threshold + _LEAST_DEVIATION * self.size
            accuracy = _PROBABILITY_ACCURACY * np.minimum(values, 1 - values) + 1 / self.count
            return TailEstimate(values, spread, accuracy, ranks, _NEAR_THRESHOLD, _NEAR_THRESHOLD)
        values = self.tail.cvar if self.average.statistic.kind == "cvar" else self.tail.quantile
        accuracy = _SPREAD_ACCURACY * self.tail.spread + _BOUND_ACCURACY * self.size
        share = self.tail.share
        decisive = float(np.clip((scores > 0).mean(), share, 4 * share))
        # An atom at the quantile, or no variance at all, must still leave the kernel a width.
        spread = self.tail.spread + _SPREAD_OF_ATOM * self.unit + _LEAST_SPREAD * self.size
        return TailEstimate(values, spread, accuracy, ranks, share, decisive)
