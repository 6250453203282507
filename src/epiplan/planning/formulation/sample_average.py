"""This module chooses the samples that stand for the tails, and how smoothly they do so.

Each quantile is that of the samples plus kernel noise (Peña-Ordieres, Luedtke and Wächter, "Solving
chance-constrained problems via a smooth sample-based nonlinear approximation", 2020). The samples
are the first n of the reference's Sobol points, thinned where they cannot matter: one whose rank
under the present plan is r is kept if its index is below

    n(r) = n min(1, (w / r)^1.5),

and is weighted by 1 / n(r), with w a few times the tail's share. Each band of ranks is thus covered
by a leading part of the sequence, which keeps its evenness, and a rare risk costs little more than
a common one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epiplan.model import Statistic
from epiplan.planning.aims import RAREST_TAIL
from epiplan.planning.budget import WORK
from epiplan.planning.formulation.estimators import (
    Compressed,
    Estimator,
    MomentEstimator,
    Probability,
    Quantile,
    TailMean,
)
from epiplan.planning.formulation.program import SampleAverage, TranscribedNlp, noise_of
from epiplan.planning.reference import USUAL_TAIL, ReferenceSample, TailStream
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
# So many samples lie in the tail, for one, two, three and more inputs. Sobol points are less even
# in more dimensions. With fewer, the plan fits the samples' quirks, and with more, each step costs
# more.
_IN_TAIL = (16, 32, 96, 256)
# This is w, as a multiple of the tail's share, and then the power in n(r). A new plan reorders the
# samples, so those just outside the tail must be as dense as those in it.
_UNTHINNED = 3.0
_THINNING = 1.5
_SPARSEST = 16  # No n(r) is less, so that no one sample carries a large weight.
# A statistic read at one time has derivatives at only about this share of the samples.
_IN_KERNEL = 0.3
# A statistic that is read at every time has derivatives at nearly all the samples, and sorts them
# at each time. So it gets no more than this.
_MOST_ALONG_PATHS = 320
# A smoothed quantile needs at least so many samples, and so many in its tail. A model that cannot
# afford them takes mean + k std on the cubature nodes, with k fitted to the reference and at most
# `_MOST_DEVIATIONS`.
_FEWEST_SAMPLES = 48
_FEWEST_IN_TAIL = 8
_LOGISTIC = 0.25  # A logistic kernel with this scale is about as wide as the triweight kernel.
_MOST_DEVIATIONS = 10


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


@dataclass(frozen=True)
class Resolution:
    """This says how many samples stand for the tails in one stage, and how smoothly."""

    effort: float  # The stage takes this share of the samples.
    share: float  # It chooses them from this share of the reference, and is first shifted to that.
    bandwidth: float  # This is the kernel's half-width, in units of the tail's spread.
    # The half-width is at least this share of a chance limit's bound. A plan far from the optimum
    # may leave the tail no spread at all. So does a rare risk at the end of a bounded input, where
    # a narrower kernel would make the quantile a maximum over samples, whose corners stall Newton.
    least_bandwidth: float = 0.015
    # Corners are at least this wide. Seen from afar, a second wave must not hide below the first.
    rounding: float = 0.0
    most: float = np.inf  # The stage takes no more samples than this.


# These were set by hand, partly on the risk study's first seeds. The manual scores them on others.
COARSE = Resolution(effort=1 / 8, share=1 / 8, bandwidth=1.5, least_bandwidth=0.3, rounding=0.3)
ROUGH = Resolution(effort=1 / 4, share=1 / 4, bandwidth=0.75)
FINE = Resolution(effort=1, share=1 / 2, bandwidth=0.75)


def with_tail_samples(
    program: TranscribedNlp,
    values: np.ndarray,
    reference: ReferenceSample,
    tails: dict[int, TailEstimate],
    resolution: Resolution,
    work: float,
) -> TranscribedNlp:
    """Return the program on samples chosen for its tails. The offsets are left to the caller.

    `work` is the arithmetic that the solver's derivatives take for one sample.
    """
    if not tails:
        return program
    along_paths = any(program.averages[i].endpoints.size > 1 for i in tails)
    aims = {index: reference.model.statistics[index].level for index in tails}
    affordable = WORK.tail_derivatives / work
    if affordable < _FEWEST_SAMPLES and all(aims.values()):
        return _with_fitted_moments(program, values, tails)
    most = min(
        resolution.most,
        min(affordable, _MOST_ALONG_PATHS) if along_paths else affordable / _IN_KERNEL,
    )
    wanted = max(
        _IN_TAIL[: program.model.inputs.dimension][-1] * resolution.effort, _FEWEST_IN_TAIL
    )
    lengths = np.max([_prefix_lengths(tail, wanted) for tail in tails.values()], axis=0)
    count = max(min(lengths.mean(), most * resolution.effort**0.5), _FEWEST_SAMPLES)
    lengths = np.clip(lengths * count / lengths.mean(), _SPARSEST, lengths.size)
    finite = np.isfinite([tail.ranks for tail in tails.values()]).all(axis=0)
    chosen = np.flatnonzero((np.arange(lengths.size) < lengths) & finite)
    if not chosen.size:
        return program
    weights = 1 / lengths[chosen] / (1 / lengths[chosen]).sum()

    nodes = program.rule.size
    averages = []
    for index, average in enumerate(program.averages):
        if index in tails:
            average = _smoothed(average, aims[index], tails[index].spread, resolution)
            own = np.append(np.zeros(nodes), weights)
        else:
            own = np.append(average.weights[:nodes], np.zeros(chosen.size))
        averages.append(replace(average, weights=own))
    samples = np.hstack([program.rule.nodes, reference.samples[:, chosen]])
    return replace(program, samples=samples, averages=tuple(averages))


def _prefix_lengths(tail: TailEstimate, in_tail: float) -> np.ndarray:
    """Return n(r) for each reference sample."""
    thinned = (_UNTHINNED * tail.decisive / np.nan_to_num(tail.ranks, nan=1)) ** _THINNING
    return min(in_tail / max(tail.share, RAREST_TAIL), tail.ranks.size) * np.minimum(thinned, 1)


def _smoothed(
    average: SampleAverage, aim: float | None, spread: np.ndarray, resolution: Resolution
) -> SampleAverage:
    if aim is None:
        return replace(
            average, estimator=Probability(), bandwidth=_LOGISTIC * resolution.bandwidth * spread
        )
    estimator: Estimator = TailMean(aim) if average.statistic.kind == "cvar" else Quantile(aim)
    width = resolution.bandwidth * spread
    if isinstance(average.estimator, Compressed):
        estimator = replace(average.estimator, inner=estimator)
        width = np.maximum(width, resolution.least_bandwidth * estimator.size)
    return replace(average, estimator=estimator, bandwidth=width)


def _with_fitted_moments(
    program: TranscribedNlp, values: np.ndarray, tails: dict[int, TailEstimate]
) -> TranscribedNlp:
    """Use mean + k std on the nodes, with k fitted, in a model too large for samples."""
    outputs, averages = program.outputs(values), list(program.averages)
    for index, tail in tails.items():
        average = averages[index]
        y = outputs[average.endpoints, average.output]
        if isinstance(average.estimator, Compressed):
            y = average.estimator.compress(y)
        std = MomentEstimator("std", noise_of(average.statistic)).value(
            y, average.weights, average.bandwidth
        )
        k = np.nan_to_num((tail.values - y @ average.weights) / std)
        averages[index] = replace(
            average, bandwidth=np.clip(k, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        )
    return replace(program, averages=tuple(averages))
