"""This module records what a fit found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval
from epiplan.outcomes.reproduction import EffectiveReproduction, PartNumber


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An Estimate holds the posterior's mode as its `value`, and statistics of its draws."""

    value: float
    interval: Interval
    median: float
    mean: float
    std: float
    ess: float | None = None  # This is the effective number of draws.
    rhat: float | None = None
    dates: tuple[str, ...] | None = None  # For a time, these date the value and its interval.
    parameters: tuple[str, ...] | None = None  # A combination is made of these.


@dataclass(frozen=True, kw_only=True)
class SeriesFit:
    """A SeriesFit says how one series of reports was modelled, and how well the fit covers it."""

    compared_with: str
    kind: str
    noise: str
    observations: int
    within_band: float  # This share lies inside the 95% predictive band.
    weekday: Mapping[str, float] | None = None  # Each day has a ratio to the weekly mean.
    outliers: tuple[float, ...] | None = None  # The rows at these times were set aside as faults.


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """This says how the posterior was sampled, and whether that converged."""

    method: str
    converged: bool
    stopped: str  # This says why the sampler stopped.
    draws: int
    chains: int
    steps: int
    evaluations: int
    ess: float  # This is the smallest effective number of draws of any parameter.
    rhat: float  # This is the largest R-hat of any parameter.
    starts: int


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """This holds what a filter found of the parameters that drift."""

    parameters: Mapping[str, PartNumber]  # Each has its median at the last observation.
    R: EffectiveReproduction | None = None
    particles: int  # Each filter has this many.
    mended: int  # At this many times, the data were applied in parts to keep the filter alive.
    surprises: tuple[float, ...]  # At these times, the data lay far outside its forecast.
    resumed: float | None = None  # The filters went on from an earlier result at this time.


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """This says what fitted.toml carries forward."""

    start: float
    last_observation: float
    message: str


@dataclass(frozen=True, kw_only=True)
class PenaltyFit:
    """A PenaltyFit holds a feedback law's penalty, as it was fitted in sliding windows."""

    controls: tuple[str, ...]
    windows: int
    last: float
    largest_misfit: float
    parameter: str = ""  # This is its name in fitted.toml.
