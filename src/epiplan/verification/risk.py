"""Count how often a chance limit is broken, and how far the count can be trusted.

A sample breaks the limit if its margin m is positive. The computed margin is off by at most e, so
of n samples the true number of breaches lies between

    k- = #{m > e}    and    k+ = #{m > -e}.

The interval for the risk runs from the lower confidence limit of k- in n to the upper one of k+.
The error e is measured by step doubling: with d the change in m when every step is halved, a method
of order p is off by d / (1 - 2^-p), which is at most 2 d for any p of 1 or more (Hairer, Norsett
and Wanner, Solving Ordinary Differential Equations I, section II.4).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epiplan.model.model import ChanceConstraint
from epiplan.uncertainty import risk_interval

# The error at a bound is the largest among this many of the samples that come nearest to it.
_NEAREST = 16
# Numerical error matters if it widens the interval by this share of what sampling gives.
_MATERIAL = 0.1


class MarginError:
    """The error e of a limit's margins where they are near zero, for each endpoint and event."""

    def __init__(self) -> None:
        self._nearest: list[np.ndarray] = []  # distances from zero, and changes

    def add(self, margins: np.ndarray, finer: np.ndarray) -> None:
        """The same samples' margins at the steps in use and at half those."""
        with np.errstate(invalid="ignore"):
            both = np.concatenate([*self._nearest, np.abs([margins, margins - finer])], axis=-1)
        count = min(_NEAREST, both.shape[-1])
        nearest = np.argpartition(both[:1], count - 1, axis=-1)[..., :count]
        self._nearest = [np.take_along_axis(both, nearest, axis=-1)]

    @property
    def bound(self) -> np.ndarray:
        """Shaped (endpoints, events, 1). What is not a number is a breach whatever its error."""
        return 2 * np.nan_to_num(self._nearest[0][1], posinf=0).max(axis=-1, keepdims=True)


class Breaches:
    """For each time of a limit's window, the samples in which some event failed."""

    def __init__(
        self, limit: ChanceConstraint, times: np.ndarray, error: np.ndarray | float = 0.0
    ) -> None:
        """`error` is that of the margins."""
        self.limit, self.error = limit, error
        self.times, self._firsts = np.unique(times, return_index=True)
        self._merged = self.times.size < times.size
        # The rows are k-, k and k+. A column for each time is followed by one for any time.
        self._counts = np.zeros((3, self.times.size + 1), np.int64)
        self.by_event = np.zeros((len(limit.events), self.times.size), np.int64)
        self.count = self.broken_down = 0

    def add(self, margins: np.ndarray, slack: np.ndarray | float = 0.0) -> None:
        """Shaped (endpoints, events, samples). A margin that is not a number counts as a breach."""
        self.count += margins.shape[-1]
        worst = margins.max(axis=(0, 1))
        self.broken_down += int((~(worst < np.inf)).sum())
        for row, shift in enumerate((self.error, 0.0, -self.error)):
            failed = np.packbits(~(margins <= slack + shift), axis=-1)
            if self._merged:
                failed = np.bitwise_or.reduceat(failed, self._firsts, axis=0)
            either = np.bitwise_or.reduce(failed, axis=1)
            self._counts[row] += _count(np.vstack([either, np.bitwise_or.reduce(either, axis=0)]))
            if row == 1:
                self.by_event += _count(failed).T

    @property
    def by_time(self) -> np.ndarray:
        return self._counts[1, :-1]

    @property
    def ever(self) -> int:
        return int(self._counts[1, -1])

    @property
    def _at_worst(self) -> list[int]:
        """k-, k and k+, each at its own worst time."""
        return [int(count) for count in self._counts[:, :-1].max(axis=1)]

    def interval(self, fewest: int, most: int | None = None) -> list[float]:
        """For the risk, from a number of breaches or from a range of them."""
        most = fewest if most is None else most
        if self.count == 1:  # nothing is uncertain
            return [float(fewest), float(most)]
        low, high = (risk_interval(int(breaches), self.count) for breaches in (fewest, most))
        return [float(low[0]), float(high[1])]

    def intervals(self) -> np.ndarray:
        """The low and the high end at each time."""
        ranges, places = np.unique(self._counts[::2, :-1].T, axis=0, return_inverse=True)
        return np.array([self.interval(*counts) for counts in ranges])[places.ravel()].T

    @property
    def needs_shorter_steps(self) -> bool:
        """Whether numerical error is a material part of the risk's interval."""
        fewest, breaches, most = self._at_worst
        widened, sampling = np.ptp(self.interval(fewest, most)), np.ptp(self.interval(breaches))
        return bool(widened > (1 + _MATERIAL) * sampling)

    def report(self) -> dict[str, Any]:
        """`holds` unless the samples show otherwise; `confirmed` if they show that it does."""
        (fewest, breaches, most), allowed = self._at_worst, self.limit.risk
        interval = self.interval(fewest, most)
        error = math.sqrt(allowed * (1 - allowed) / self.count) if self.count > 1 else 0.0
        report = {
            "require": self.limit.text,
            "holds": fewest / self.count <= allowed + 3 * error,
            "confirmed": interval[1] <= allowed,
            "method": self.limit.method,
            "allowed_risk": allowed,
            "risk": breaches / self.count,
            "risk_interval": interval,
            "risk_numerical_error": max(most - breaches, breaches - fewest) / self.count,
            "risk_ever": self.ever / self.count,
            "risk_ever_interval": self.interval(*self._counts[::2, -1]),
            "worst_time": float(self.times[self.by_time.argmax()]),
            "samples": self.count,
        }
        if len(self.limit.events) > 1:
            risks = self.by_event.max(axis=1) / self.count
            texts = (event.text for event in self.limit.events)
            report["event_risks"] = dict(zip(texts, risks.tolist(), strict=True))
        return report


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)
