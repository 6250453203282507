"""The outcome of a run: what summary.json holds, typed. docs/results.md explains each key.

A new part is one optional field of `Outcome`. Its producer returns it in `Findings`, and writing,
reading and merging follow from the annotation (see `serialise.py`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from epiplan.outcomes.comparisons import Measured, OptionComparison
from epiplan.outcomes.constraints import ConstraintResult
from epiplan.outcomes.fits import Estimate, Fitted, PenaltyFit, Sampling, SeriesFit, Tracking
from epiplan.outcomes.forecasts import Forecasts, Region, TrackRecord
from epiplan.outcomes.outbreak import Outbreak
from epiplan.outcomes.plans import (
    Alternative,
    Calming,
    Curve,
    FeedbackLaw,
    GlobalSearch,
    Infeasibility,
    Optimality,
    PolicyOutcome,
    Rebound,
    Saving,
    ScenarioOutcome,
    Skipped,
    SkippedRebound,
    StressOutcome,
)
from epiplan.outcomes.reproduction import BasicReproduction
from epiplan.outcomes.serialise import ALWAYS
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.outcomes.weeks import Changes, Week

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """How it was computed. Each stage fills in its own. Errors are relative, NaN if unmeasured."""

    tolerance: float | None = None
    rule: str | None = None
    nodes: int | None = None
    verified_with: str | None = None  # the rule behind the verified moments
    cubature_error: float | None = None
    time_error: float | None = None
    samples: int | None = None
    stream: int | None = None  # which of the seed's random streams they came from

    method: str | None = None
    chains: int | None = None  # of a sweep's warm starts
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
    """The cross-check of a verification, by code that the search does not use."""

    samples: int  # integrated again; 0 if there is nothing to integrate, or that failed
    error: float | None  # their largest difference, relative to the quantity's largest value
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
    """A stage of a run sets the parts that it finds, and leaves the rest at their defaults."""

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
    options: Mapping[str, Mapping[str, Measured]] | None = None  # each option's outcomes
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
    advice: Mapping[str, float] | None = None  # each control's level to hold now
    changes: Changes | None = None

    varied: tuple[str, ...] | None = None
    points: Mapping[str, int] | None = None  # a sweep's, counted by status
    resumed: int | None = None

    omitted: Mapping[str, str] | None = None  # each description that failed, and why
    numerics: Numerics | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)  # by stage
    warnings: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
