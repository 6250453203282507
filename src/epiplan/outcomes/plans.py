"""What is said of a plan or a policy besides its cost and its limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar

from epiplan.outcomes.constraints import Risk, Sides, Window, worst_verdict
from epiplan.outcomes.verdict import Verdict


@dataclass(frozen=True)
class Alternative:
    """A plan that one might follow instead."""

    DERIVED: ClassVar = ("verdict", "holds")

    objective: float | None
    constraints: Mapping[str, Sides | Risk]
    objectives: Mapping[str, float] | None = None  # by scenario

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
    """How the plan fares in one scenario."""

    weight: float
    plan_for: bool
    best: float | None = None  # the objective of a plan for this scenario alone, under regret


@dataclass(frozen=True, kw_only=True)
class StressOutcome(Alternative):
    """How the plan fares under one of the standard stresses."""

    condition: str  # it follows "if" in a sentence


@dataclass(frozen=True)
class GlobalSearch:
    """How far a search over decisions or levels went."""

    proven: bool  # that no other choice is better; if not, it is the best that was found
    candidates: int  # those that were simulated
    message: str


@dataclass(frozen=True)
class Saving:
    """What knowing an input before planning would gain, in the objective's units."""

    saving: float
    low: float
    high: float


@dataclass(frozen=True)
class Calming:
    """What was traded for a plan that can be followed."""

    reversals_before: int
    reversals: int
    extra_cost: float  # in the objective's units
    share: float  # of the best cost


@dataclass(frozen=True)
class BlockingBound:
    """A control's `min`, `max` or `max_change` that stands between a plan and its limits."""

    control: str
    bound: str
    value: float
    during: Window


@dataclass(frozen=True)
class Infeasibility:
    """Why no plan keeps the limits."""

    message: str
    conflict: tuple[str, ...]  # the limits to blame
    bounds: tuple[BlockingBound, ...]  # the dearest first
    starts: int


@dataclass(frozen=True)
class Skipped:
    """A check that was not made."""

    skipped: str  # why


class ArcKind(StrEnum):
    """What sets a control along a stretch of time."""

    BANG = "bang"  # at a bound
    BOUNDARY = "boundary"  # held by a limit
    INTERIOR = "interior"
    SINGULAR = "singular"


@dataclass(frozen=True)
class Arc:
    """A stretch of time in which one thing sets a control."""

    kind: ArcKind
    start: float
    end: float
    at: str | None = None  # of a bang arc, `min` or `max`


@dataclass(frozen=True)
class Optimality:
    """How well a plan meets Pontryagin's maximum principle."""

    residual: float  # relative to the cost
    switch_times: Mapping[str, tuple[float, ...]]
    arcs: Mapping[str, tuple[Arc, ...]]
    sign: str  # the convention, in words


@dataclass(frozen=True)
class LateBreach:
    """A limit broken after the end. For a chance limit, the value and the bound are risks."""

    first_time: float
    worst_time: float
    value: float
    bound: float
    is_risk: bool


@dataclass(frozen=True)
class Rebound:
    """The look past the end, with the controls at rest."""

    from_: float
    until: float
    samples: int
    checked: tuple[str, ...]
    broken: Mapping[str, LateBreach]


@dataclass(frozen=True)
class SkippedRebound(Skipped):
    """A look past the end that could not be made, and the times that it would have covered."""

    from_: float
    until: float


@dataclass(frozen=True, kw_only=True)
class FeedbackLaw:
    """A control's feedback law, what it acts on, and how hard it acts."""

    law: str
    perception: str
    penalty: str
    relaxation: str | None
    relative_degree: int
    acts_on: str  # `mean` or `scenario`
    scenario: Mapping[str, float] | None
    mean_over: str | None
    mean_error: float | None
    during: Window | None
    largest: float
    time_at_max: float


class CurveAxis(StrEnum):
    """What a curve varies: the risk that a limit allows, or its bound."""

    RISK = "risk"
    CAP = "cap"


@dataclass(frozen=True)
class Curve:
    """What the table `curve` varies."""

    constraint: str
    axis: CurveAxis
    is_multiple: bool = False  # the cap is no single number, so the axis is multiples of it

    @property
    def column(self) -> str:
        """Return the name of the table's column that holds the varied value."""
        if self.axis is CurveAxis.RISK:
            return "allowed_risk"
        return "cap_multiple" if self.is_multiple else "cap"


@dataclass(frozen=True, kw_only=True)
class CostSpread:
    """The quantiles of the objective over single epidemics."""

    q05: float
    q50: float
    q95: float


@dataclass(frozen=True, kw_only=True)
class PolicyOutcome:
    """What a policy steers, how its cost varies, and how it bears worse reports."""

    steered: tuple[str, ...]  # the controls whose level differs from epidemic to epidemic
    samples: int  # behind the spread and the tables
    cost: CostSpread | None = None
    # The stresses that bear on the reports, by what is wrong with them.
    if_reports: Mapping[str, Alternative] = field(default_factory=dict)
