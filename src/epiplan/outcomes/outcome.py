"""This module types what summary.json holds. docs/results.md explains each key.

A new part is one optional field of `Outcome`. Its producer returns it in `Findings`, and writing,
reading and merging follow from the annotation (see `serialise.py`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from epiplan.outcomes.constraints import ConstraintResult
from epiplan.outcomes.fits import Estimate, Fitted, PenaltyFit, Sampling, SeriesFit, Tracking
from epiplan.outcomes.forecasts import Changes, Forecasts, Region, TrackRecord, Week
from epiplan.outcomes.plans import (
    Alternative,
    Calming,
    Curve,
    FeedbackLaw,
    GlobalSearch,
    Infeasibility,
    Measured,
    Optimality,
    OptionComparison,
    PolicyOutcome,
    Rebound,
    Saving,
    ScenarioOutcome,
    Skipped,
    SkippedRebound,
    StressOutcome,
)
from epiplan.outcomes.reproduction import BasicReproduction, Outbreak
from epiplan.outcomes.serialise import ALWAYS
from epiplan.outcomes.verdict import Status, Verdict

FORMAT = 1  # This rises when an earlier version could no longer read a summary.


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """This says how a result was computed. Errors are relative, or NaN if not measured."""

    tolerance: float | None = None
    rule: str | None = None
    nodes: int | None = None
    verified_with: str | None = None  # This cubature rule gave the verified moments.
    cubature_error: float | None = None
    time_error: float | None = None
    samples: int | None = None
    stream: int | None = None  # The samples came from this one of the seed's random streams.

    method: str | None = None
    chains: int | None = None  # A sweep has this many chains of warm starts.
    iterations: int | None = None
    starts: int | None = None
    correction_rounds: int | None = None
    verifications: int | None = None
    checks_per_step: int | None = None

    integrator: str | None = None
    band_samples: int | None = None
    sobol_degree: int | None = None
    galerkin_degree: int | None = None
    galerkin_error: float | None = None


@dataclass(frozen=True)
class Audit:
    """An Audit holds the check of a verification by code that the search does not use."""

    samples: int  # So many were integrated again. It is 0 if that was needless or failed.
    error: float | None  # This is the largest difference, relative to the quantity's own size.
    disagreements: tuple[str, ...]

    @property
    def doubt(self) -> str | None:
        """Return a sentence on the first disagreement, or None if there is none."""
        if not self.disagreements:
            return None
        return (
            f"An independent check disagrees with the simulation: {self.disagreements[0]}. Lower "
            "time.step; if that does not settle it, please report this as a fault in epiplan."
        )


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """An Outcome is a run's summary. Each stage sets the parts that it finds, and no others."""

    format: int = FORMAT
    command: str = ""
    title: str = ""
    status: Status = Status.DONE
    message: str | None = None
    objective: float | None = field(default=None, metadata=ALWAYS)
    constraints: Mapping[str, ConstraintResult] = field(default_factory=dict)
    verdict: Verdict | None = None
    audit: Audit | None = None

    outcomes: Mapping[str, Measured] | None = None
    options: Mapping[str, Mapping[str, Measured]] | None = None  # Each option has its outcomes.
    comparison: OptionComparison | None = None
    decisions: Mapping[str, float] | None = None
    search: GlobalSearch | None = None
    worth: Mapping[str, Saving] | None = None
    alternatives: Mapping[str, Alternative] | None = None
    scenarios: Mapping[str, ScenarioOutcome] | None = None
    stress: Mapping[str, StressOutcome] | None = None
    curve: Curve | None = None
    diagnosis: Infeasibility | None = None
    optimality: Skipped | Optimality | None = None
    calming: Calming | None = None
    feedback: Mapping[str, FeedbackLaw] | None = None
    policy: PolicyOutcome | None = None
    rebound: SkippedRebound | Rebound | None = None

    outbreak: Outbreak | None = None
    R0: BasicReproduction | None = None
    R0_undefined: str | None = None
    sobol_notes: tuple[str, ...] | None = None

    data: Mapping[str, SeriesFit] | None = None
    estimates: Mapping[str, Estimate] | None = None
    noise: Mapping[str, Estimate] | None = None
    combinations: Mapping[str, Estimate] | None = None
    sampler: Sampling | None = None
    tracking: Tracking | None = None
    fitted: Fitted | None = None
    penalty: PenaltyFit | None = None
    forecast: Forecasts | None = None
    track_record: TrackRecord | None = None
    regions: Mapping[str, Region] | None = None

    week: Week | None = None
    advice: Mapping[str, float] | None = None  # Each control is to be held at this level now.
    changes: Changes | None = None

    varied: tuple[str, ...] | None = None
    points: Mapping[str, int] | None = None  # This counts a sweep's points by their status.
    resumed: int | None = None

    omitted: Mapping[str, str] | None = None  # This says why each of these descriptions failed.
    numerics: Numerics | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)  # Each stage has its own.
    warnings: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
