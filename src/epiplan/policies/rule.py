"""What the forms of rule share: all that a rule may read, and how it is asked for a level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Protocol

import numpy as np


class Series(IntEnum):
    """The kinds of record that a rule can read."""

    REPORTS = auto()  # of a signal
    TOTALS = auto()  # the running sum of those
    COUNTS = auto()  # how many of those there have been
    LEVELS = auto()  # that a rule has set


@dataclass(frozen=True)
class Read:
    """One entry of the past. Nothing else about an epidemic ever reaches a rule."""

    series: Series
    source: int  # the place of the signal, or of the rule
    back: int = 0  # from the latest entry


def recent(signal: int, count: int) -> tuple[Read, ...]:
    """Return the reads of a signal's last reports, newest first, and then of how many there are."""
    reports = (Read(Series.REPORTS, signal, back) for back in range(count))
    return (*reports, Read(Series.COUNTS, signal))


# From a time and the values of its reads to the level that a rule asks for, in each epidemic.
Decide = Callable[[float, list[np.ndarray]], np.ndarray]


class PolicyRule(Protocol):
    """What sets one control from the reports and the levels so far."""

    @property
    def reads(self) -> tuple[Read, ...]:
        """The entries that it needs, in the order in which it is given their values."""

    def begin(self, numbers: np.ndarray, count: int) -> Decide:
        """Return the function that decides for `count` epidemics.

        The rule finds its own among the policy's `numbers`, which are shaped (numbers, 1), or
        (numbers, count) to try many rules side by side.
        """
