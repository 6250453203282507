"""Where a risk is measured: plain Monte Carlo, on samples that the search never saw.

`monte_carlo.py` simulates n independent epidemics, and `Breaches` counts, at each time t
of a chance limit's window, the k(t) in which it is broken. The risk is max_t k(t) / n, with the
interval of Clopper and Pearson, "The use of confidence or fiducial limits illustrated in the case
of the binomial" (1934). Where a table of draws stands for a posterior, the n epidemics are worth
only n' independent trials (`finite_draws.py`), and the interval is that of k n' / n in n'. With a
the risk allowed, the limit is

    kept           if the whole interval is at or below a,
    broken         if the risk is above a + 3 sqrt(a (1 - a) / n'),
    not confirmed  otherwise.

A limit whose true risk is above a must be called kept with a chance of 2.5% at most. A plan that
is given is verified once, on a 95% interval. A search may try again after a failure, so its
attempts share the 2.5%: they take 2%, 0.4%, 0.08% and so on, and their intervals are wider.

A sample breaks the limit if its margin m is positive. The computed margin is off by at most e, so
of n samples the true number of breaches lies between

    k- = #{m > e}    and    k+ = #{m > -e}.

The interval for the risk runs from the lower confidence limit of k- in n to the upper one of k+.
`numerical_error.py` measures e, and what the leaps of a model of whole people add.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from epiplan.model.model import ChanceConstraint
from epiplan.outcomes.constraints import ChanceResult, Interval
from epiplan.outcomes.verdict import Verdict
from epiplan.uncertainty import risk_interval

# Sampling alone passes this many in one run of 740.
STANDARD_ERRORS = 3
FALSE_CONFIRMATION = 0.025
# Each attempt takes this share of the chance that is left. Most searches need only the first.
_SPENT = 0.8
# Numerical error matters if it widens the interval by this share of what sampling gives.
_MATERIAL = 0.1


def confidence_of(attempt: int | None) -> float:
    """Return the confidence of the interval at a search's attempt, from 0, or at the only one."""
    share = 1.0 if attempt is None else _SPENT * (1 - _SPENT) ** attempt
    return 1 - 2 * FALSE_CONFIRMATION * share


def highest_confirmed(allowed: float, trials: float, attempt: int | None) -> float:
    """Return the highest measured risk that confirms `allowed` in n' trials, or 0 if none does."""
    tail = (1 - confidence_of(attempt)) / 2
    if allowed >= 1 or (1 - allowed) ** trials >= tail:
        return float(allowed >= 1)
    return float(special.bdtrik(tail, trials, allowed) / trials)


class Breaches:
    """Counts, for each time of a limit's window, the samples in which some event failed."""

    def __init__(
        self,
        limit: ChanceConstraint,
        times: np.ndarray,
        error: np.ndarray | float = 0.0,
        *,
        attempt: int | None = None,
        draws_variance: float = 0.0,
        leap_error: float = 0.0,
    ) -> None:
        """Start counting. `error` is the margins' e, and `leap_error` is in the risk itself.

        `draws_variance` is D of `finite_draws.py`.
        """
        self.limit, self.error, self.leap_error = limit, error, leap_error
        self.confidence, self.draws_variance = confidence_of(attempt), draws_variance
        self.times, self._firsts = np.unique(times, return_index=True)
        self._merged = self.times.size < times.size
        # The rows are k-, k and k+. A column for each time is followed by one for any time.
        self._counts = np.zeros((3, self.times.size + 1), np.int64)
        self.by_event = np.zeros((len(limit.events), self.times.size), np.int64)
        self.count = self.broken_down = 0

    def add(self, margins: np.ndarray, slack: np.ndarray | float = 0.0, *, inside: int = 0) -> None:
        """Count margins shaped (endpoints, events, samples). One that is no number is a breach.

        So many other samples were `inside` the limit at every time, by more than the error.
        """
        self.count += margins.shape[-1] + inside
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
        """The number of samples that break the limit at each time."""
        return self._counts[1, :-1]

    @property
    def ever(self) -> int:
        """The number of samples that break the limit at any time."""
        return int(self._counts[1, -1])

    @property
    def _at_worst(self) -> list[int]:
        """Return k-, k and k+, each at its own worst time."""
        return [int(count) for count in self._widened[:, :-1].max(axis=1)]

    @property
    def _widened(self) -> np.ndarray:
        """Return the counts, with k- and k+ moved apart in proportion by the leaps' error."""
        share = self.leap_error * self.count / max(self.by_time.max(), 1)
        moved = np.ceil(share * self._counts[1]).astype(np.int64)
        return np.clip(self._counts + [[-1], [0], [1]] * moved, 0, self.count)

    def trials(self, samples: int | None = None) -> float:
        """Return n', the independent trials that so many samples are worth; by default these."""
        return 1 / (1 / (samples or self.count) + self.draws_variance)

    def _limits(self, breaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper confidence limit for each number of breaches."""
        trials = self.trials()
        return risk_interval(breaches / self.count * trials, trials, self.confidence)

    def interval(self, fewest: int, most: int | None = None) -> Interval:
        """Return the risk's interval, from a number of breaches or from a range of them."""
        most = fewest if most is None else most
        if self.count == 1:  # nothing is uncertain
            return float(fewest), float(most)
        low, high = self._limits(np.array([fewest, most]))
        return float(low[0]), float(high[1])

    def intervals(self) -> np.ndarray:
        """Return the low and the high end of the risk's interval at each time."""
        fewest, most = self._widened[::2, :-1]
        if self.count == 1:
            return np.array([fewest, most], float)
        counts, places = np.unique([fewest, most], return_inverse=True)
        (low, high), (of_fewest, of_most) = self._limits(counts), places.reshape(2, -1)
        return np.array([low[of_fewest], high[of_most]])

    @property
    def needs_shorter_steps(self) -> bool:
        """Return whether the steps' error is a material part of the risk's interval."""
        fewest, breaches, most = self._counts[:, :-1].max(axis=1).tolist()
        widened, sampling = np.ptp(self.interval(fewest, most)), np.ptp(self.interval(breaches))
        return bool(widened > (1 + _MATERIAL) * sampling)

    def result(self) -> ChanceResult:
        """Return the verdict, and the measurements behind it."""
        (fewest, breaches, most), allowed = self._at_worst, self.limit.risk
        interval = self.interval(fewest, most)
        error = math.sqrt(allowed * (1 - allowed) / self.trials()) if self.count > 1 else 0.0
        verdict = Verdict.KEPT if interval[1] <= allowed else Verdict.NOT_CONFIRMED
        if fewest / self.count > allowed + STANDARD_ERRORS * error:
            verdict = Verdict.BROKEN
        texts = [event.text for event in self.limit.events]
        risks = (self.by_event.max(axis=1) / self.count).tolist()
        return ChanceResult(
            require=self.limit.text,
            verdict=verdict,
            method=self.limit.method,
            allowed_risk=allowed,
            risk=breaches / self.count,
            risk_interval=interval,
            risk_numerical_error=max(most - breaches, breaches - fewest) / self.count,
            risk_ever=self.ever / self.count,
            risk_ever_interval=self.interval(*self._widened[::2, -1]),
            worst_time=float(self.times[self.by_time.argmax()]),
            samples=self.count,
            effective_samples=self.trials() if self.draws_variance else None,
            event_risks=dict(zip(texts, risks, strict=True)) if len(texts) > 1 else None,
        )


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)
