"""This module records how a model spreads: its reproduction numbers and its outbreaks' sizes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class PartNumber:
    """This holds a central value and its 95% interval."""

    value: float
    interval: Interval


@dataclass(frozen=True, kw_only=True)
class BasicReproduction:
    """This holds R0 as its mean over the uncertain inputs, with its 95% interval."""

    value: float
    interval: Interval
    infected: tuple[str, ...]  # These compartments count as infected.
    at: str  # This says in which state, under which action and at what time it is taken.
    range: tuple[float, float] | None = None  # If R0 changes over time, it stays in this range.
    average: float | None = None  # If it changes, this is its average over time.
    decisions: Mapping[str, float] | None = None  # It depends on these decisions' values.
    parts: Mapping[str, PartNumber] | None = None  # Each group and strain has its own.
    separate: bool | None = None  # Some of the parts never infect each other.


@dataclass(frozen=True, kw_only=True)
class EffectiveReproduction:
    """This holds the effective number at one time as its median, with its 95% interval."""

    value: float
    interval: Interval
    # A part, or a model without parts, has this growth rate per unit of time.
    growth: PartNumber | None = None
    share: float | None = None  # A part has this share of the recent cases.
    parts: Mapping[str, EffectiveReproduction] | None = None  # Each group and strain has its own.
    separate: bool | None = None  # Some of the parts never infect each other.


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
