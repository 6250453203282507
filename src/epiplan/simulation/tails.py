"""This module finds quantiles and tail means of a stream of samples, and keeps only the tail.

Of n samples, the p-quantile q is the order statistic with a share 1 - p beyond it, and

    cvar = q + mean(max(y - q, 0)) / (1 - p)

(Rockafellar and Uryasev, Optimization of Conditional Value-at-Risk, 2000). The count beyond q is
binomial, so the standard error of q is read off the order statistics sqrt(n p (1 - p)) ranks away.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np


class Tail:
    """A Tail collects the statistics at `level` of several series, from `count` samples in all.

    Each result has one value for each series. Add all the samples before asking for any.
    """

    def __init__(self, level: float, count: int, reach: float = 2.0) -> None:
        """Prepare to keep the samples out to `reach` times the tail's probability."""
        self.level, self.count = level, count
        self.sign = 1.0 if level >= 0.5 else -1.0
        self.share = min(level, 1 - level)
        # The further 64 cover the ranks of the standard error, if the tail has few samples.
        self._keep = min(count, math.ceil(reach * self.share * count) + 64)
        self._parts: list[np.ndarray] = []
        # A lower tail's cvar needs the sum and the number of all samples above minus infinity.
        self._sum, self._summed = np.zeros(()), np.zeros(())

    def add(self, values: np.ndarray) -> None:
        """Add values shaped (series, samples). One that is not a number counts as plus infinity."""
        with np.errstate(invalid="ignore"):
            total, summed = values.sum(axis=1), np.array(values.shape[1])
        if not np.isfinite(total).all():
            values = np.where(np.isnan(values), np.inf, values)
            above = values > -np.inf
            total, summed = values.sum(axis=1, where=above), above.sum(axis=1)
        self._sum, self._summed = self._sum + total, self._summed + summed
        self._parts.append(self.sign * values)
        if sum(part.shape[1] for part in self._parts) > 3 * self._keep:
            self._parts = [self._largest().copy()]

    def _largest(self) -> np.ndarray:
        """Return the values that are kept, times `sign`, in no order."""
        values = np.concatenate(self._parts, axis=1)
        keep = min(self._keep, values.shape[1])
        values.partition(-keep, axis=1)
        return values[:, -keep:]

    @cached_property
    def _outermost_first(self) -> np.ndarray:
        values, self._parts = self._largest(), []
        return np.sort(values, axis=1)[:, ::-1]

    def beyond(self, share: float) -> np.ndarray:
        """Return the value with that share of the samples further out."""
        values = self._outermost_first
        return self.sign * values[:, min(max(int(share * self.count), 0), values.shape[1] - 1)]

    @property
    def quantile(self) -> np.ndarray:
        """Return each series' quantile at `level`."""
        return self.beyond(self.share)

    @property
    def spread(self) -> np.ndarray:
        """Return twice the distance that halves or doubles the tail, whichever is shorter."""
        with np.errstate(invalid="ignore"):
            outer = np.abs(self.beyond(self.share / 2) - self.quantile)
            inner = np.abs(self.beyond(min(2 * self.share, 0.75)) - self.quantile)
        return 2 * np.nan_to_num(np.fmin(outer, inner), posinf=0)

    @property
    def quantile_error(self) -> np.ndarray:
        """Return the standard error of each quantile."""
        error = math.sqrt(self.share * (1 - self.share) / self.count)
        return np.abs(self.beyond(self.share - 2 * error) - self.beyond(self.share + 2 * error)) / 4

    def _excess(self) -> np.ndarray:
        """Return how far each sample of the tail lies beyond the quantile."""
        tail = self._outermost_first[:, : max(int(self.share * self.count), 1)]
        return tail - self.sign * self.quantile[:, None]

    @property
    def cvar(self) -> np.ndarray:
        """Return the mean of what lies above the quantile."""
        quantile, beyond = self.quantile, self._excess()
        excess = beyond.sum(axis=1)
        if self.sign < 0:
            excess = self._sum - self._summed * quantile + beyond.sum(axis=1, where=beyond < np.inf)
        mean = quantile + excess / max(self.count * (1 - self.level), 1)
        return np.where(np.isfinite(quantile), mean, quantile)

    @property
    def cvar_error(self) -> np.ndarray:
        """Return the standard error of each tail mean."""
        spread = np.sqrt((self._excess() ** 2).sum(axis=1)) / self.count
        return np.maximum(spread / max(1 - self.level, 1 / self.count), self.quantile_error)
