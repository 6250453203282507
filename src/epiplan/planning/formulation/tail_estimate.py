"""One statistic of a tail on the reference sample, from a stream of simulated chunks.

The first estimate takes every sample, and ranks them by how near each comes to the tail. Under a
plan near that one the order changes little, so most samples cannot reach the tail and need not be
simulated. With d the share that was in the tail at some time, and s the tail's own share,

    ranks below d + 2 s    are simulated, and give the statistic;
    ranks up to d + 3 s    are simulated as guards, and so is one in 16 of all the rest.

If any guard reaches the tail, the order has changed too much, and every sample is taken again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epiplan.planning.formulation.estimators import Compressed
from epiplan.planning.formulation.program import SampleAverage
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.tails import Tail

# A `P(...)` statistic has no level of its own, so the samples this near its threshold matter.
NEAR_THRESHOLD = 0.05
# An estimate has matched when it is within this share of the tail's spread, which moves the risk
# by about half a per cent of itself; or, with no spread, within this share of the bound.
_SPREAD_ACCURACY = 0.004
_BOUND_ACCURACY = 2e-5
# The same for a probability, relative to itself.
_PROBABILITY_ACCURACY = 0.01
# Shares of a statistic's size that stand in for a standard deviation, and a spread, of zero.
_LEAST_DEVIATION = 1e-6
_LEAST_SPREAD = 1e-4
_SPREAD_OF_ATOM = 0.01  # in standard deviations
_LOCATING = 200  # so many samples in a tail show well enough where it begins
_CONTENDING = 2
_GUARDING = 3
_GUARDS_AMONG_REST = 1 / 16
_FEWEST_IN_BAND = 32  # samples, which s stands for at least


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """One statistic of a tail, at each endpoint where it is read."""

    values: np.ndarray
    spread: np.ndarray  # of the outputs near the part that decides the statistic
    accuracy: np.ndarray  # how closely the search's estimate must come to `values`
    ranks: np.ndarray  # of each sample, from 0 for the most decisive to 1; NaN if it broke down
    share: float  # of the samples in the tail at one time
    reached: float  # the share in the tail at some time that matters
    size: float  # of the bound, or else of the outputs
    is_of_tail_alone: bool  # the other samples have no part in it

    @property
    def decisive(self) -> float:
        """The share of the samples that can decide the statistic."""
        return float(np.clip(self.reached, self.share, 4 * self.share))


def contenders_and_guards(estimates: list[TailEstimate]) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the samples to simulate under a plan near that of the estimates."""
    shares = [max(x.share, _FEWEST_IN_BAND / x.ranks.size) for x in estimates]
    distance = np.min(
        [(x.ranks - max(x.reached, s)) / s for x, s in zip(estimates, shares, strict=True)], axis=0
    )
    contends = ~(distance >= _CONTENDING) | (not all(x.is_of_tail_alone for x in estimates))
    guards = distance < _GUARDING
    guards[: int(_GUARDS_AMONG_REST * guards.size)] = True
    return np.flatnonzero(contends), np.flatnonzero(guards & ~contends)


class TailStream:
    """Takes every sample, and keeps only the tail and a score for each."""

    def __init__(self, average: SampleAverage, level: float | None, count: int) -> None:
        self.average, self.count = average, count
        self.tail = None if level is None else Tail(level, count)
        self.met = np.zeros(average.endpoints.size)
        self.scores: list[np.ndarray] = []

    def add(self, y: np.ndarray) -> None:
        """Take in a chunk, shaped (endpoints, samples), and overwrite it."""
        y = _compressed(self.average, y)
        if not self.scores:
            self._locate_tail(y)
        if self.tail:
            self.tail.add(y)
            y -= self.threshold[:, None]
            y *= self.tail.sign / self.unit[:, None]
            self.scores.append(y.max(axis=0))
        else:
            self.met += (y <= 0).sum(axis=1)
            self.scores.append(-np.abs(y / self.unit[:, None]).min(axis=0))

    def _locate_tail(self, y: np.ndarray) -> None:
        """Find from the first samples where each endpoint's tail begins, and its width."""
        share = self.tail.share if self.tail else NEAR_THRESHOLD
        y = np.nan_to_num(
            y[:, : math.ceil(_LOCATING / max(share, 1 / self.count))], posinf=0, neginf=0
        )
        statistic = self.average.statistic
        size = statistic.size if isinstance(statistic, ChanceBound) else 0.0
        self.size = size or float(np.abs(y).max()) or 1.0
        self.unit = y.std(axis=1) + _LEAST_DEVIATION * self.size
        if self.tail:
            self.threshold = _mattering(self.average, np.quantile(y, self.tail.level, axis=1))
        else:
            self.threshold = np.quantile(np.abs(y), 2 * NEAR_THRESHOLD, axis=1)

    def estimate(self) -> TailEstimate:
        """Return the statistic and each sample's rank, once every chunk is in."""
        scores, tail, size = np.concatenate(self.scores), self.tail, self.size
        ranks = np.empty(self.count)
        ranks[_descending(scores)] = (np.arange(self.count) + 0.5) / self.count
        ranks[~np.isfinite(scores)] = np.nan
        if not tail:
            values, share = self.met / self.count, NEAR_THRESHOLD
            spread = 3 * self.threshold + _LEAST_DEVIATION * size
            accuracy = _PROBABILITY_ACCURACY * np.minimum(values, 1 - values) + 1 / self.count
            return TailEstimate(values, spread, accuracy, ranks, share, share, size, False)
        is_cvar = self.average.statistic.kind == "cvar"
        return TailEstimate(
            values=tail.cvar if is_cvar else tail.quantile,
            # An atom at the quantile, or no variance at all, must still leave the kernel a width.
            spread=tail.spread + _SPREAD_OF_ATOM * self.unit + _LEAST_SPREAD * size,
            accuracy=_accuracy(tail, size),
            ranks=ranks,
            share=tail.share,
            reached=float((scores > 0).mean()),
            size=size,
            is_of_tail_alone=tail.sign > 0 or not is_cvar,
        )


class GuardedStream:
    """Takes so many contenders, and then the guards."""

    def __init__(
        self, average: SampleAverage, level: float, earlier: TailEstimate, contenders: int
    ) -> None:
        self.average, self.earlier, self._awaited = average, earlier, contenders
        self.tail = Tail(level, earlier.ranks.size)
        self._outermost = np.full(average.endpoints.size, -np.inf)  # guard, times the tail's sign

    def add(self, y: np.ndarray) -> None:
        contenders, guards = y[:, : self._awaited], y[:, self._awaited :]
        self._awaited -= contenders.shape[1]
        self.tail.add(_compressed(self.average, contenders))
        outermost = (self.tail.sign * guards).max(axis=1, initial=-np.inf)
        self._outermost = np.maximum(self._outermost, _compressed(self.average, outermost))

    def estimate(self) -> TailEstimate | None:
        """None if a guard reached the tail.

        At a time when a chance limit has room, an upper quantile may be too low but never too
        high. So room that the search would pay for is not hidden.
        """
        tail, earlier, sign = self.tail, self.earlier, self.tail.sign
        if not (self._outermost <= sign * _mattering(self.average, tail.quantile)).all():
            return None
        values = tail.cvar if self.average.statistic.kind == "cvar" else tail.quantile
        return replace(earlier, values=values, accuracy=_accuracy(tail, earlier.size))


def _compressed(average: SampleAverage, y: np.ndarray) -> np.ndarray:
    return average.estimator.compress(y) if isinstance(average.estimator, Compressed) else y


def _mattering(average: SampleAverage, quantiles: np.ndarray) -> np.ndarray:
    """Return where the tail begins. Of a chance limit, only times near the bound matter."""
    if isinstance(average.statistic, ChanceBound):
        return np.maximum(quantiles, min(quantiles.max(), 0))
    return quantiles


def _accuracy(tail: Tail, size: float) -> np.ndarray:
    return _SPREAD_ACCURACY * tail.spread + _BOUND_ACCURACY * size


def _descending(scores: np.ndarray) -> np.ndarray:
    """Ties keep their order, on any processor. That is several times slower, so it comes second."""
    order = np.argsort(-scores)
    return order if (np.diff(scores[order]) < 0).all() else np.argsort(-scores, kind="stable")
