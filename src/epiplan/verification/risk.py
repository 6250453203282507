"""This module measures a risk by plain Monte Carlo, on samples that the search never saw.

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
from epiplan.outcomes.constraints import ChanceResult
from epiplan.outcomes.verdict import Verdict
from epiplan.uncertainty import risk_interval

# A normal error passes this many standard errors, on one side, in one run of 740.
STANDARD_ERRORS = 3
FALSE_CONFIRMATION = 0.025  # This is one tail of a 95% interval, as docs/trust.md promises.
# Each attempt takes this share of the chance that is left. Most searches need only the first.
_SPENT = 0.8
# The steps are shortened if their error widens the interval by this share of what sampling gives.
# A smaller share would repeat whole runs for little gain, since the interval covers that error.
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
    """This counts, at each time of a limit's window, the samples in which some event failed."""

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
        # The rows are k-, k and k+. A column for each time is followed by one for any time.
        self._counts = np.zeros((3, self.times.size + 1), np.int64)
        self.by_event = np.zeros((len(limit.events), self.times.size), np.int64)
        self.count = 0
        self.broken_down = 0  # This counts the samples whose margin was not a finite number.

    def add(self, margins: np.ndarray, *, inside: int = 0) -> None:
        """Count margins shaped (endpoints, events, samples). One that is no number is a breach.

        `inside` counts further samples, which kept the limit at every time by more than the error.
        """
        self.count += margins.shape[-1] + inside
        self.broken_down += int((~(margins.max(axis=(0, 1)) < np.inf)).sum())
        for row, shift in enumerate((self.error, 0.0, -self.error)):
            failed = np.packbits(~(margins <= shift), axis=-1)
            if len(failed) > self.times.size:  # A breach on either side of a time counts once.
                failed = np.bitwise_or.reduceat(failed, self._firsts, axis=0)
            either = np.bitwise_or.reduce(failed, axis=1)
            self._counts[row] += _count(np.vstack([either, np.bitwise_or.reduce(either, axis=0)]))
            if row == 1:
                self.by_event += _count(failed).T

    @property
    def by_time(self) -> np.ndarray:
        """Return the number of samples that break the limit at each time."""
        return self._counts[1, :-1]

    @property
    def _widened(self) -> np.ndarray:
        """Return the counts, with k- and k+ moved apart in proportion by the leaps' error."""
        share = self.leap_error * self.count / max(self.by_time.max(), 1)
        moved = np.ceil(share * self._counts[1]).astype(np.int64)
        return np.clip(self._counts + [[-1], [0], [1]] * moved, 0, self.count)

    def trials(self, samples: int | None = None) -> float:
        """Return n', the independent trials that `samples`, or those counted, are worth."""
        return 1 / (1 / (samples or self.count) + self.draws_variance)

    def _interval(self, counts: np.ndarray) -> np.ndarray:
        """Return the risk's low and high ends, from k- and k+ along the first axis of `counts`."""
        if self.count == 1:  # Nothing is uncertain.
            return counts.astype(float)
        trials, (distinct, places) = self.trials(), np.unique(counts, return_inverse=True)
        low, high = risk_interval(distinct / self.count * trials, trials, self.confidence)
        return np.array([low[places[0]], high[places[1]]])

    def table(self) -> dict[str, object]:
        """Return this limit's rows of risk.csv, which give the risk and its interval by time."""
        low, high = self._interval(self._widened[::2, :-1])
        rows = {"time": self.times, "constraint": self.limit.name}
        return rows | {"risk": self.by_time / self.count, "low": low, "high": high}

    @property
    def needs_shorter_steps(self) -> bool:
        """Return whether the steps' error is a material part of the risk's interval."""
        worst = self._counts[:, :-1].max(axis=1)
        widened, sampling = (np.ptp(self._interval(worst[rows])) for rows in ([0, 2], [1, 1]))
        return bool(widened > (1 + _MATERIAL) * sampling)

    def result(self) -> ChanceResult:
        """Return the verdict, and the measurements behind it."""
        worst, ever, allowed = self._widened[:, :-1].max(1), self._widened[:, -1], self.limit.risk
        fewest, breaches, most = worst.tolist()
        interval = tuple(self._interval(worst[::2]).tolist())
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
            risk_ever=int(ever[1]) / self.count,
            risk_ever_interval=tuple(self._interval(ever[::2]).tolist()),
            worst_time=float(self.times[self.by_time.argmax()]),
            samples=self.count,
            effective_samples=self.trials() if self.draws_variance else None,
            event_risks=dict(zip(texts, risks, strict=True)) if len(texts) > 1 else None,
        )


def _count(bits: np.ndarray) -> np.ndarray:
    """Return the number of bits that are set along the last axis."""
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)
