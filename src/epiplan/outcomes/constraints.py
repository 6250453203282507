"""What verification found of each limit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from epiplan.outcomes.serialise import INLINE
from epiplan.outcomes.verdict import Verdict

Interval = tuple[float, float]  # low and high, at 95%
Window = tuple[float, float]  # from one time to another


@dataclass(frozen=True, kw_only=True)
class Sides:
    """A plain limit's two sides, at the time when it is nearest to broken or broken most."""

    DERIVED: ClassVar = ("verdict",)

    holds: bool
    value: float
    bound: float
    scenario: str | None = None  # if this is the worst of several

    @property
    def verdict(self) -> Verdict:
        """Whether the limit is kept or broken."""
        return Verdict.KEPT if self.holds else Verdict.BROKEN


@dataclass(frozen=True, kw_only=True)
class Risk:
    """The share of samples that break a chance limit: at its worst time, and at any."""

    DERIVED: ClassVar = ("holds", "confirmed")

    verdict: Verdict
    risk: float
    risk_interval: Interval
    risk_ever: float
    samples: int
    scenario: str | None = None  # if this is the worst of several

    @property
    def holds(self) -> bool:
        """Whether the samples show that the limit is kept."""
        return self.verdict is Verdict.KEPT

    confirmed = holds

    @staticmethod
    def migrated(keys: dict[str, Any]) -> dict[str, Any]:
        """Add the verdict to a summary that has none, in which `holds` meant "not broken"."""
        if keys.get("confirmed"):
            return {"verdict": Verdict.KEPT} | keys
        return {"verdict": Verdict.NOT_CONFIRMED if keys.get("holds") else Verdict.BROKEN} | keys


@dataclass(frozen=True, kw_only=True)
class Shortfall:
    """How near any plan comes to a limit. For a chance limit, values are chances of holding."""

    best_achievable: float
    lowest_risk: float | None = None
    shortfall: float
    broken_during: Window | None
    best_alone: float | None = None  # with the other limits ignored


@dataclass(frozen=True, kw_only=True)
class _Result:
    require: str
    worst_time: float
    active: bool | None = None
    shadow_price: float | None = None
    closest: Shortfall | None = field(default=None, metadata=INLINE)  # if there is no plan


@dataclass(frozen=True, kw_only=True)
class PlainResult(Sides, _Result):
    """All that is said of a plain limit."""

    @property
    def brief(self) -> Sides:
        """The part that is reported of a plan that is only compared."""
        return Sides(**{part.name: getattr(self, part.name) for part in fields(Sides)})


@dataclass(frozen=True, kw_only=True)
class ChanceResult(Risk, _Result):
    """All that is said of a chance limit."""

    method: str
    allowed_risk: float
    risk_ever_interval: Interval
    risk_numerical_error: float = 0.0
    # If tables of draws add an error of their own: how many independent trials all is worth.
    effective_samples: float | None = None
    event_risks: Mapping[str, float] | None = None  # of a joint limit's parts

    @property
    def brief(self) -> Risk:
        """The part that is reported of a plan that is only compared."""
        return Risk(**{part.name: getattr(self, part.name) for part in fields(Risk)})


ConstraintResult = PlainResult | ChanceResult


def worst_verdict(results: Mapping[str, Sides | Risk]) -> Verdict:
    """Return the worst of the limits' verdicts, or `KEPT` if there are no limits."""
    verdicts = (result.verdict for result in results.values())
    return max(verdicts, key=list(Verdict).index, default=Verdict.KEPT)
