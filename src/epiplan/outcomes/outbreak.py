"""This module records what chance makes of an outbreak in a stochastic model."""

from __future__ import annotations

from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class Size:
    """A Size describes the number of cases, which includes those at the start."""

    mean: float
    mean_error: float  # This is the mean's standard error.
    median: float
    interval: Interval  # This holds the middle 95% of the epidemics.


@dataclass(frozen=True, kw_only=True)
class Outbreak:
    """This holds the chance that an outbreak dies out, and the number of its cases."""

    dies_out: float  # This is the chance that it ends with at most `minor_up_to` cases.
    dies_out_interval: Interval
    minor_up_to: int
    over: float  # This is the chance that nobody is infected at the last time.
    size: Size
    size_otherwise: Size | None = None  # This describes the outbreaks that do not die out.
    samples: int
