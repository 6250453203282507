"""This module estimates the day-of-week pattern of daily reports, from the reports alone.

A report on weekday d has the expected value w(d) m(t), where the seven w average 1 and m is
smooth. As in the ratio-to-moving-average method of seasonal adjustment, two steps alternate:

    m(t) = sum of y / sum of w, over the seven days centred on t
    w(d) = sum of v y / sum of v m, over the days of weekday d

with v = 1 / (1 + m / k), the quasi-likelihood weights of negative binomial counts. A pattern that
repeats each week is nearly orthogonal to anything that an epidemic model does, so the fit takes
it as known.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

WEEK = 7  # A week has this many days.
NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
FEWEST_WEEKS = 3  # These give each weekday two rows in the middle of a whole week.

_DISPERSION = 20  # This is k. Counts above it weigh alike, so it affects precision and not bias.
_ROUNDS = 20  # The two steps alternate this often. More rounds would only cost time.
_PRIOR_ROWS = 0.02  # Each weekday gains this share of a mean row, so that its factor is never 0.


@dataclass(frozen=True, eq=False)
class WeekdayPattern:
    """A pattern holds each weekday's reports as a multiple of the weekly mean, from Monday on."""

    factors: np.ndarray
    errors: np.ndarray  # These are the factors' standard errors.


def estimate_pattern(days: np.ndarray, values: np.ndarray) -> WeekdayPattern:
    """Return the pattern of `values` on `days`, which rise, with Mondays at the multiples of 7."""
    weekday, places = days % WEEK, days - days[0]

    def weekly(amounts: np.ndarray) -> np.ndarray:
        return np.convolve(np.bincount(places, amounts), np.ones(WEEK), "same")[places]

    def by_weekday(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(weekday, amounts, WEEK)

    # A week that is cut short is off centre, and would take growth for a pattern.
    is_centred = (places >= WEEK // 2) & (places <= places[-1] - WEEK // 2)
    factors = np.ones(WEEK)
    for _ in range(_ROUNDS):
        level = weekly(values) / weekly(factors[weekday])
        weights = is_centred / (1 + np.abs(level) / _DISPERSION)
        prior = _PRIOR_ROWS * np.mean(weights * level) + np.finfo(float).tiny
        exposure = by_weekday(weights * level) + prior
        factors = (by_weekday(weights * values) + prior) / exposure
        factors /= factors.mean()
    misses = weights * (values - factors[weekday] * level)
    # The level follows a seventh of each miss, and the factor one row's worth of them.
    counts = by_weekday(is_centred)
    freedom = (1 - 1 / WEEK) * (counts - 1).clip(1) / counts.clip(1)
    return WeekdayPattern(factors, np.sqrt(by_weekday(misses**2) / freedom) / exposure)
