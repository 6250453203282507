"""This module finds how often a series' rows come, and which period each of them covers.

Agencies change from daily to weekly reports, and leave weekends blank for Monday to catch up. A row
that follows a gap k times the usual interval then holds k times the usual count. If the gap's
counts are lost, it holds the usual count. With r the row's ratio to its neighbours, and log r
normal with variance v, the log-likelihood ratio for catching up is

    ((log r)^2 - (log r - log k)^2) / (2 v).

It is added up over the gaps of one length, since those have one cause.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from epiplan import tables
from epiplan.problem.time import TimeSpan

Gaps: TypeAlias = Literal["missing", "included"] | None

# Steps that differ by less than this share are one interval. Months differ by up to 3/28 = 0.107.
ALIKE = 0.12
GAP = 1.5  # A step of more intervals than this is nearer to two than to one, so it lacks a row.
FEWEST = 3  # So many alike steps in succession make a rhythm. Two may be alike by chance.
DECISIVE = np.log(100)  # Only odds of a hundred to one settle a gap without asking the user.
_MONTH = (28, 31)  # These are the days in the shortest month and in the longest.
# A series is regular if this share of its steps keep the rhythm. It lets in daily rows without
# weekends, of whose steps 4/5 do.
_MOSTLY = 2 / 3
# This is the standard deviation of log r beside Poisson noise. It allows for a Monday that is
# exp(0.4) = 1.5 times the days around it. A larger value asks the user more often.
_SCATTER = 0.4


def _usual_step(steps: np.ndarray) -> float:
    """Return the lower median of the steps between rows, or NaN if there is none."""
    return float(np.sort(steps)[(steps.size - 1) // 2]) if steps.size else np.nan


def _intervals(steps: np.ndarray) -> np.ndarray | None:
    """Return the interval that is in force at each step, or None if the rows keep no rhythm."""
    changes = np.flatnonzero(np.abs(np.diff(steps)) >= ALIKE * steps[1:]) + 1
    runs = [(a, b) for a, b in pairwise([0, *changes, steps.size]) if b - a >= FEWEST]
    found = np.full(steps.size, _usual_step(steps))
    for count, (first, last) in enumerate(runs):
        found[first if count else 0 :] = _usual_step(steps[first:last])
    kept = np.abs(steps - found) < ALIKE * found
    return found if kept.sum() >= _MOSTLY * kept.size else None


def catching_up(
    steps: np.ndarray, values: np.ndarray, usual: np.ndarray | float, least: float = 0.0
) -> np.ndarray:
    """Return, for each step, the log-likelihood ratio that steps so long hold all their counts.

    `values[i]` is the count at the end of `steps[i]`, and `usual` the interval there. A step that
    is no gap gets 0. Neighbours that count under `least` are no evidence.
    """
    spans = steps / usual
    is_gap, is_known = spans > GAP, ~np.isnan(values)
    ordinary = ~is_gap & is_known
    if not is_gap.any() or not ordinary.any():
        return np.zeros(steps.size)
    are_counts = not (values[is_known] % 1).any()
    # Half a count keeps the logarithm of 0 finite. `around` is the log count of the neighbours.
    counts, times = values.clip(0) + (0.5 if are_counts else np.finfo(float).tiny), steps.cumsum()
    around = np.interp(times, times[ordinary], np.log(counts[ordinary]))
    log_span = np.log(spans.clip(1))
    log_ratio = (np.log(counts) - around).clip(0, log_span)
    variance = _SCATTER**2 + (1 / counts + np.exp(-around) if are_counts else 0)
    evidence = (log_ratio**2 - (log_ratio - log_span) ** 2) / (2 * variance)
    # Within a run of long steps the neighbours are far away, and the epidemic has moved on.
    differs = np.abs(np.diff(spans)) >= ALIKE * spans[1:]
    tells = (np.r_[False, differs] | np.r_[differs, False]) & (np.exp(around) >= least)
    lengths = np.unique(spans.round(), return_inverse=True)[1]
    sums = np.bincount(lengths, np.where(tells & is_gap & is_known, evidence, 0))
    return np.where(is_gap, sums[lengths], 0)


@dataclass(frozen=True, eq=False)
class Rows:
    """A `Rows` holds all of a series' rows in order, the blank ones too, in the problem's time."""

    dates: np.ndarray  # These are the rows' times as written.
    values: np.ndarray  # A blank row has NaN.
    numbers: np.ndarray  # These are the rows' numbers in the file. An absent or blank one has 0.
    label: tables.PeriodEnd | None  # A date names this end of its period, if anything says so.
    length: float | None  # Each period is this long, if that is known.
    added: int = 0  # The key `absent` added this many rows.

    @property
    def usual(self) -> float:
        """Return the interval between the latest rows, at which more are expected."""
        return self.usual_at(np.inf)

    def usual_at(self, time: float) -> float:
        """Return the interval between the rows up to a time, or NaN if there is only one row."""
        count = np.searchsorted(self.dates, time, side="right") - 1
        found = self.intervals()
        if found is None or not found.size:
            return self.length or _usual_step(np.diff(self.dates))
        return float(found[np.clip(count, 1, found.size) - 1])

    @property
    def is_regular(self) -> bool:
        """Return whether most rows keep a rhythm, though it may change."""
        return self.intervals() is not None

    def intervals(self) -> np.ndarray | None:
        """Return the interval in force at each step between rows, or None if there is no rhythm."""
        steps = np.diff(self.dates)
        if self.length:
            return np.full(steps.size, self.length)
        # Blank rows at the end are days on which the next report is still awaited.
        last = np.flatnonzero(~np.isnan(self.values)).max(initial=0)
        found = _intervals(steps[:last] if last >= FEWEST else steps)
        if found is None or not found.size:
            return found
        return np.pad(found, (0, steps.size - found.size), "edge")

    def take(self, keep: np.ndarray) -> Rows:
        """Return the rows that a mask picks."""
        dates, values, numbers = self.dates[keep], self.values[keep], self.numbers[keep]
        return replace(self, dates=dates, values=values, numbers=numbers)

    def periods(self, time: TimeSpan, gaps: Gaps) -> Periods:
        """Return each row's period. It runs from the end of the one before, or of a lost gap."""
        dates, steps, usual = self.dates, np.diff(self.dates), self.intervals()
        first, last = self.usual_at(-np.inf), self.usual
        if usual is None:
            first = last = last if gaps == "missing" else np.nan
            usual = np.full(steps.size, last)
        is_gap = steps > GAP * usual
        if gaps is None and self.label != "start":
            is_gap &= catching_up(steps, self.values[1:], usual) < DECISIVE
        after_gap = np.r_[False, is_gap]
        if self.label == "start":
            last = _outer_length(time, dates[-1], last, 1)
            ends, own_begins = dates + np.r_[np.where(is_gap, usual, steps), last], dates
        else:
            ends, own_begins = dates, dates - np.r_[_outer_length(time, dates[0], first, -1), usual]
        begins = np.r_[own_begins[0], ends[:-1]]
        if gaps == "missing":
            begins = np.where(after_gap, own_begins, begins)
        return Periods(begins, ends, after_gap & (gaps is None))


@dataclass(frozen=True, eq=False)
class Periods:
    """A `Periods` holds the span of time that each row covers. An unknown end is NaN."""

    begins: np.ndarray
    ends: np.ndarray
    in_doubt: np.ndarray  # This marks the rows after a gap, which may or may not hold its counts.


def _days(time: TimeSpan, dates: np.ndarray) -> np.ndarray:
    return np.array([time.to_date(date) for date in dates], "datetime64[D]")


def are_firsts(time: TimeSpan, dates: np.ndarray) -> bool:
    """Return whether there are several dates, and each is the first day of a month."""
    if time.start_date is None or dates.size < 2:
        return False
    days = _days(time, dates)
    return bool((days == days.astype("datetime64[M]")).all())


def months_through(time: TimeSpan, dates: np.ndarray) -> np.ndarray | None:
    """Return every month from the first date to the last, if all are first or last days."""
    for shift in (0, 1) if time.start_date else ():
        if are_firsts(time, dates + shift / time.unit_days):
            first, last = (_days(time, dates[[0, -1]]) + shift).astype("datetime64[M]")
            return time.to_times(np.arange(first, last + 1).astype("datetime64[D]") - shift)
    return None


def _outer_length(time: TimeSpan, date: float, usual: float, direction: int) -> float:
    """Return the length of the period before the first date (-1) or after the last one (1).

    It is a calendar month if the rows are monthly, and otherwise `usual`.
    """
    if time.start_date is None or not _MONTH[0] < usual * time.unit_days <= _MONTH[1]:
        return usual
    # A first day lies in the month that it opens, and follows the one that it closes.
    month = (_days(time, np.array([date]))[0] - (direction < 0)).astype("datetime64[M]")
    days = (month + 1).astype("datetime64[D]") - month.astype("datetime64[D]")
    return float(days.astype(int)) / time.unit_days
