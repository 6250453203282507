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
from collections.abc import Collection
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from epiplan.engine import consume_beside
from epiplan.planning.budget import WORK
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
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator, pilot_samples
from epiplan.simulation.summaries import jumps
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
# Past this share, simulating only the samples that matter is not worth its risk of a second try.
_MOST_SCREENED = 0.6
RAREST_TAIL = 1e-9


def aimed_risk(risk: float, verifying: int, reference: int) -> float:
    """The `a` of this module's formula, from r, n and m."""
    z, z_power = (NormalDist().inv_cdf(p) for p in ((1 + CONFIDENCE) / 2, POWER))
    noise = math.sqrt(1 / verifying + _SOBOL_VARIANCE / reference)
    margin = math.sqrt(risk * (1 - risk)) * (z / math.sqrt(verifying) + z_power * noise)
    return max(risk - margin, _LEAST_AIM * risk)


@dataclass(frozen=True, eq=False)
class Reference:
    samples: np.ndarray
    levels: dict[int, float | None]  # aimed at, by the index of each tail's statistic
    earlier: dict[int, TailEstimate] | None = None  # under a plan near the next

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
        return Reference(self.samples[:, : int(share * self.samples.shape[1])], self.levels)

    def after(self, tails: dict[int, TailEstimate]) -> Reference:
        """Remembering which samples mattered, if these estimates ranked them all."""
        is_whole = all(tail.ranks.size == self.samples.shape[1] for tail in tails.values())
        return replace(self, earlier=tails) if is_whole else self

    def tightened(self, program: TranscribedNlp, factors: dict[str, float]) -> Reference:
        """Aiming at these multiples of the named chance constraints' present risks."""
        levels = dict(self.levels)
        for i, level in self.levels.items():
            statistic = program.averages[i].statistic
            if isinstance(statistic, ChanceBound) and level is not None:
                levels[i] = 1 - (1 - level) * factors.get(statistic.name, 1)
        return replace(self, levels=levels)

    @np.errstate(all="ignore")
    def tails(self, program: TranscribedNlp, values: np.ndarray) -> dict[int, TailEstimate]:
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
    return NEAR_THRESHOLD if level is None else min(level, 1 - level)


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
