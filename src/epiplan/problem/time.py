"""This module holds the horizon, and turns dates into times and back."""

from __future__ import annotations

import datetime as dt
import math
import numbers
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.problem.entry import Entry, as_moment

MAX_GRID_POINTS = 100_000  # The manual states this limit on grid steps.
# Times closer than this share of the horizon differ only by rounding. It is far above a float's
# precision, and far below the shortest step that `MAX_GRID_POINTS` allows.
SAME_TIME = 1e-9
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class TimeSpan:
    """A `TimeSpan` holds a problem's horizon. Times are in its `unit`, and may stand for dates."""

    start: float
    end: float
    step: float = 1.0
    unit: str = "day"
    start_date: dt.date | None = None  # This is the date of time 0.
    after: float = 0.0  # The limits must hold this long past the end, with the controls at rest.
    elapsed: float = 0.0  # A problem that goes on from a fit starts this long after time.origin.
    at_equilibrium: bool = False  # If so, each epidemic begins where it would settle.

    @property
    def origin(self) -> float:
        """Return when the problem first began. A policy's periods count from then."""
        return self.start - self.elapsed

    @property
    def last(self) -> float:
        """Return the last time that is simulated."""
        return self.end + self.after

    @property
    def slack(self) -> float:
        """Return the distance within which two times differ only by rounding."""
        return SAME_TIME * (self.end - self.start)

    @property
    def plain_unit(self) -> str:
        """Return the unit in lower case and in the singular, as `DAYS_IN` spells it."""
        return self.unit.lower().removesuffix("s")

    @property
    def unit_days(self) -> float:
        """Return the length of one unit of time, in days."""
        return DAYS_IN[self.plain_unit]

    @property
    def unit_length(self) -> dt.timedelta:
        """Return the length of one unit of time."""
        return dt.timedelta(days=self.unit_days)

    def to_time(self, when: Any) -> float:
        """Return the time of a number, a date or ISO text."""
        moment, origin = as_moment(when), as_moment(self.start_date)
        if moment is not None:
            if origin is None:
                raise InputError(
                    f"{moment:%Y-%m-%d} is a date, but [time] has none. Give its start and end "
                    "as dates, or use a number here."
                )
            return (moment - origin) / self.unit_length
        with suppress(ValueError, OverflowError):
            is_number = isinstance(when, numbers.Real | str) and not isinstance(when, bool)
            if is_number and math.isfinite(float(when)):
                return float(when)
        raise InputError(f"{when!r} is not a time. Give a number, or a date such as 2020-03-24.")

    def to_times(self, times: np.ndarray) -> np.ndarray:
        """Return the times of an array of numbers or of datetime64."""
        if times.dtype.kind != "M":
            return np.array(times, dtype=float)
        elapsed = times - np.datetime64(self.start_date, "us")
        return elapsed / np.timedelta64(self.unit_length)

    def to_date(self, time: float) -> dt.date | None:
        """Return a time's date, or its datetime if it is not midnight, or None without dates."""
        origin = as_moment(self.start_date)
        if origin is None:
            return None
        moment = origin + dt.timedelta(seconds=round(time * self.unit_length.total_seconds()))
        return moment.date() if moment.time() == dt.time() else moment

    def label(self, time: float) -> str:
        """Return a time as a message shows it: as a date, if the problem has dates."""
        return str(self.to_date(time) or f"{time:g}")

    def read(self, entry: Entry) -> float:
        """Return the time that an entry gives."""
        with entry.blamed():
            return self.to_time(entry.value)

    def clip(self, window: tuple[float, float], place: str) -> tuple[float, float]:
        """Return the part of a window that lies within the horizon. Errors begin with `place`."""
        first, last = window
        if first > last:
            raise InputError(f"{place}: the window ends before it starts; write [from, to]")
        if last < self.start or first > self.end:
            after = " A limit's window that reaches the end goes on through `after`."
            raise InputError(
                f"{place}: the window lies outside [time], which runs from "
                f"{self.label(self.start)} to {self.label(self.end)}. Move one of them."
                f"{after if self.after else ''}"
            )
        return max(first, self.start), min(last, self.end)
