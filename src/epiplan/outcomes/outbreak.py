"""What chance makes of an outbreak in a stochastic model."""

from __future__ import annotations

from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class Size:
    """The number of cases, counting those at the start."""

    mean: float
    mean_error: float  # one standard error
    median: float
    interval: Interval  # the middle 95% of epidemics


@dataclass(frozen=True, kw_only=True)
class Outbreak:
    """The chance that an outbreak dies out, and the number of its cases."""

    dies_out: float  # the chance that it ends with at most `minor_up_to` cases
    dies_out_interval: Interval
    minor_up_to: int
    over: float  # the chance that nobody is infected at the last time
    size: Size
    size_otherwise: Size | None = None  # of those that do not die out so
    samples: int
