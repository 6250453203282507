"""This module records what is said of a plan or a policy besides its cost and its limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar

from epiplan.outcomes.constraints import Risk, Sides, Window, worst_verdict
from epiplan.outcomes.verdict import Verdict


@dataclass(frozen=True)
class Alternative:
    """An Alternative holds the cost and the verdicts of a plan that one might follow instead."""

    DERIVED: ClassVar = ("verdict", "holds")

    objective: float | None
    constraints: Mapping[str, Sides | Risk]
    objectives: Mapping[str, float] | None = None  # Each scenario has its own.

    @property
    def verdict(self) -> Verdict:
        """Return the worst of its limits' verdicts."""
        return worst_verdict(self.constraints)

    @property
    def holds(self) -> bool:
        """Return whether every limit is confirmed to be kept."""
        return self.verdict is Verdict.KEPT


@dataclass(frozen=True, kw_only=True)
class ScenarioOutcome(Alternative):
    """This says how the plan fares in one scenario."""

    weight: float
    plan_for: bool
    best: float | None = None  # Regret is counted from this objective of the scenario's own plan.


@dataclass(frozen=True, kw_only=True)
class StressOutcome(Alternative):
    """This says how the plan fares under one of the standard stresses."""

    condition: str  # This follows "if" in a sentence.


@dataclass(frozen=True)
class GlobalSearch:
    """This says how far a search over decisions or levels went."""

    proven: bool  # No other choice can be better. Otherwise this is only the best that was found.
    candidates: int  # This many were simulated.
    message: str


@dataclass(frozen=True)
class Saving:
    """A Saving is what knowing an input before planning would gain, in the objective's units."""

    saving: float
    low: float
    high: float


@dataclass(frozen=True)
class Calming:
    """This says what it cost to take quick reversals out of a plan, so that it can be followed."""

    reversals_before: int
    reversals: int
    extra_cost: float  # This is in the objective's units.
    share: float  # This is the extra cost as a share of the best cost.


@dataclass(frozen=True)
class BlockingBound:
    """This names a control's `min`, `max` or `max_change` that keeps a plan from its limits."""

    control: str
    bound: str
    value: float
    during: Window


@dataclass(frozen=True)
class Infeasibility:
    """This says why no plan keeps the limits."""

    message: str
    conflict: tuple[str, ...]  # These limits are to blame.
    bounds: tuple[BlockingBound, ...]  # The dearest comes first.
    starts: int


@dataclass(frozen=True)
class Skipped:
    """This says why a check was not made."""

    skipped: str


class ArcKind(StrEnum):
    """This says what sets a control along a stretch of time."""

    BANG = "bang"  # The control is at a bound.
    BOUNDARY = "boundary"  # A limit holds the control.
    INTERIOR = "interior"
    SINGULAR = "singular"


@dataclass(frozen=True)
class Arc:
    """An Arc is a stretch of time in which one thing sets a control."""

    kind: ArcKind
    start: float
    end: float
    at: str | None = None  # A bang arc is at `min` or at `max`.


@dataclass(frozen=True)
class Optimality:
    """This says how well a plan meets Pontryagin's maximum principle."""

    residual: float  # This is relative to the cost.
    switch_times: Mapping[str, tuple[float, ...]]
    arcs: Mapping[str, tuple[Arc, ...]]
    sign: str  # This states the convention in words.


@dataclass(frozen=True)
class LateBreach:
    """This describes a limit that breaks after the end. A chance limit's values are risks."""

    first_time: float
    worst_time: float
    value: float
    bound: float
    is_risk: bool


@dataclass(frozen=True)
class Rebound:
    """A Rebound holds the look past the end, with the controls at rest."""

    from_: float
    until: float
    samples: int
    checked: tuple[str, ...]
    broken: Mapping[str, LateBreach]


@dataclass(frozen=True)
class SkippedRebound(Skipped):
    """This says why no look past the end was made, and which times it would have covered."""

    from_: float
    until: float


@dataclass(frozen=True, kw_only=True)
class FeedbackLaw:
    """This holds a control's feedback law, what it acts on, and how hard it acts."""

    law: str
    perception: str
    penalty: str
    relaxation: str | None
    relative_degree: int
    acts_on: str  # This is `mean` or `scenario`.
    scenario: Mapping[str, float] | None
    mean_over: str | None
    mean_error: float | None
    during: Window | None
    largest: float
    time_at_max: float


class CurveAxis(StrEnum):
    """This says whether a curve varies the risk that a limit allows, or its bound."""

    RISK = "risk"
    CAP = "cap"


@dataclass(frozen=True)
class Curve:
    """A Curve says what the table `curve` varies."""

    constraint: str
    axis: CurveAxis
    is_multiple: bool = False  # The cap is no single number, so the axis holds multiples of it.

    @property
    def column(self) -> str:
        """Return the name of the table's column that holds the varied value."""
        if self.axis is CurveAxis.RISK:
            return "allowed_risk"
        return "cap_multiple" if self.is_multiple else "cap"


@dataclass(frozen=True, kw_only=True)
class CostSpread:
    """A CostSpread holds the quantiles of the objective over single epidemics."""

    q05: float
    q50: float
    q95: float


@dataclass(frozen=True, kw_only=True)
class PolicyOutcome:
    """This says what a policy steers, how its cost varies, and how it bears worse reports."""

    steered: tuple[str, ...]  # These controls' levels differ from epidemic to epidemic.
    samples: int  # The spread and the tables come from this many epidemics.
    cost: CostSpread | None = None
    # These are the stresses on the reports, each under what is wrong with them.
    if_reports: Mapping[str, Alternative] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Measured:
    """This holds a quantity's mean, median and central 95%, or a condition's probability."""

    mean: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    probability: float | None = None
    during: tuple[float, float]  # The outcome covers these times.
    is_time: bool | None = None
    # These are the mean and the central 95% of the paired differences from the reference.
    difference: float | None = None
    difference_interval: tuple[float, float] | None = None

    @property
    def expected(self) -> float:
        """Return the mean, which for a condition is its probability."""
        return (self.probability if self.mean is None else self.mean) or 0.0


@dataclass(frozen=True, kw_only=True)
class OptionComparison:
    """An OptionComparison holds what `compare` was asked."""

    reference: str
    cost: str | None = None
    benefit: str | None = None
    prices: tuple[float, ...] | None = None
    # With `past`, these parameters of each control's effect were estimated rather than assumed.
    effects: Mapping[str, tuple[str, ...]] | None = None
