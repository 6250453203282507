"""What a fit found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval
from epiplan.outcomes.reproduction import EffectiveReproduction, PartNumber


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The posterior's mode, and statistics of its draws."""

    value: float
    interval: Interval
    median: float
    mean: float
    std: float
    ess: float | None = None  # the effective number of draws
    rhat: float | None = None
    dates: tuple[str, ...] | None = None  # of a time: the value and the interval's ends
    parameters: tuple[str, ...] | None = None  # of a combination


@dataclass(frozen=True, kw_only=True)
class SeriesFit:
    """How one series of reports was modelled, and how well the fit covers it."""

    compared_with: str
    kind: str
    noise: str
    observations: int
    within_band: float  # the share inside the 95% predictive band
    weekday: Mapping[str, float] | None = None  # each day's reports beside the weekly mean
    outliers: tuple[float, ...] | None = None  # the times of rows that were set aside as faults


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How the posterior was sampled, and whether that converged."""

    method: str
    converged: bool
    stopped: str  # why
    draws: int
    chains: int
    steps: int
    evaluations: int
    ess: float  # the fewest of any parameter
    rhat: float  # the largest
    starts: int


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """What a filter found of the parameters that drift."""

    parameters: Mapping[str, PartNumber]  # the median and its interval at the last observation
    R: EffectiveReproduction | None = None
    particles: int  # in each filter
    mended: int  # times at which the data were applied in parts, lest the filter collapse
    surprises: tuple[float, ...]  # those at which they lay far outside its forecast
    resumed: float | None = None  # The filters went on from an earlier result at this time.


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What fitted.toml carries forward."""

    start: float
    last_observation: float
    message: str


@dataclass(frozen=True, kw_only=True)
class PenaltyFit:
    """A feedback law's penalty, fitted in sliding windows."""

    controls: tuple[str, ...]
    windows: int
    last: float
    largest_misfit: float
    parameter: str = ""  # its name in fitted.toml
