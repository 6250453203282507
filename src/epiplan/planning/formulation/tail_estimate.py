"""This module reads a tail's statistic on the reference, and ranks the samples that decide it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epiplan.model import Statistic
from epiplan.planning.formulation.estimators import Compressed, Estimator
from epiplan.planning.reference import USUAL_TAIL, TailStream
from epiplan.simulation.reformulation import ChanceBound

# An estimate has matched when it is within this share of the tail's spread, which moves the risk
# by about half a per cent of itself; or, with no spread, within this share of the bound.
_SPREAD_ACCURACY = 0.004
_BOUND_ACCURACY = 2e-5
# A probability has matched when it is within this share of itself.
_PROBABILITY_ACCURACY = 0.01
# These shares of a statistic's size stand in for a standard deviation, and a spread, of zero.
_LEAST_DEVIATION = 1e-6
_LEAST_SPREAD = 1e-4
_SPREAD_OF_ATOM = 0.01  # An atom at the quantile is given a spread of so many standard deviations.
_LOCATING = 200  # So many samples in a tail place its beginning to within 7% of its share.


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """A TailEstimate holds one statistic of a tail, at each endpoint where it is read."""

    values: np.ndarray
    spread: np.ndarray  # This is the outputs' spread near the part that decides the statistic.
    accuracy: np.ndarray  # The search's estimate must come this close to `values`.
    ranks: np.ndarray  # The most decisive sample has 0 and the least has 1. A broken one has NaN.
    share: float  # This share of the samples is in the tail at one time.
    decisive: float  # This share is in the tail at some time that matters.


class RankedStream(TailStream):
    """This stream also scores each sample. It works in the units of the search's `estimator`.

    A `P(...)` statistic has no tail of its own, so the samples near its threshold matter.
    """

    def __init__(self, statistic: Statistic, count: int, estimator: Estimator) -> None:
        super().__init__(statistic, count)
        self._estimator, self._scores = estimator, list[np.ndarray]()

    def add(self, y: np.ndarray) -> None:
        """Take in a chunk, shaped (endpoints, samples), and overwrite it."""
        y = self._estimator.compress(y) if isinstance(self._estimator, Compressed) else y
        if not self._scores:
            self._locate_tail(y)
        super().add(y)
        if self.tail:
            y -= self._threshold[:, None]
            y *= self.tail.sign / self._unit[:, None]
            self._scores.append(y.max(axis=0))
        else:
            self._scores.append(-np.abs(y / self._unit[:, None]).min(axis=0))

    def _locate_tail(self, y: np.ndarray) -> None:
        """Find from the first samples where each endpoint's tail begins, and its width."""
        share, statistic = self.tail.share if self.tail else USUAL_TAIL, self.statistic
        enough = math.ceil(_LOCATING / max(share, 1 / self.count))
        y = np.nan_to_num(y[:, :enough], posinf=0, neginf=0)
        size = statistic.size if isinstance(statistic, ChanceBound) else 0.0
        self._size = size or float(np.abs(y).max()) or 1.0
        self._unit = y.std(axis=1) + _LEAST_DEVIATION * self._size
        if self.tail:
            self._threshold = np.quantile(y, self.tail.level, axis=1)
        else:
            self._threshold = np.quantile(np.abs(y), 2 * share, axis=1)
        if isinstance(statistic, ChanceBound):  # only the times near its bound matter
            self._threshold = np.maximum(self._threshold, min(self._threshold.max(), 0))

    @np.errstate(all="ignore")
    def estimate(self) -> TailEstimate:
        """Return the statistic and each sample's rank, once every chunk is in."""
        scores, tail, size = np.concatenate(self._scores), self.tail, self._size
        ranks, order = np.empty(self.count), np.argsort(-scores)
        if not (np.diff(scores[order]) < 0).all():  # ties keep their order, on any processor
            order = np.argsort(-scores, kind="stable")
        ranks[order] = (np.arange(self.count) + 0.5) / self.count
        ranks[~np.isfinite(scores)] = np.nan
        if not tail:
            values = 1 - self.above / self.count
            spread = 3 * self._threshold + _LEAST_DEVIATION * size
            accuracy = _PROBABILITY_ACCURACY * np.minimum(values, 1 - values) + 1 / self.count
            return TailEstimate(values, spread, accuracy, ranks, USUAL_TAIL, USUAL_TAIL)
        return TailEstimate(
            values=tail.cvar if self.statistic.kind == "cvar" else tail.quantile,
            # An atom at the quantile, or no variance at all, must still leave the kernel a width.
            spread=tail.spread + _SPREAD_OF_ATOM * self._unit + _LEAST_SPREAD * size,
            accuracy=_SPREAD_ACCURACY * tail.spread + _BOUND_ACCURACY * size,
            ranks=ranks,
            share=tail.share,
            decisive=float(np.clip((scores > 0).mean(), tail.share, 4 * tail.share)),
        )
