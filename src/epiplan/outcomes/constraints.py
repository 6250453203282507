"""This module records what verification found of each limit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from epiplan.outcomes.serialise import INLINE
from epiplan.outcomes.verdict import Verdict

Interval = tuple[float, float]  # These are the low and the high end of a 95% interval.
Window = tuple[float, float]  # These are a first and a last time.


@dataclass(frozen=True, kw_only=True)
class Sides:
    """This holds a plain limit's two sides, at the time when the limit stands worst."""

    DERIVED: ClassVar = ("verdict",)

    holds: bool
    value: float
    bound: float
    scenario: str | None = None  # Of several scenarios, the limit stands worst in this one.

    @property
    def verdict(self) -> Verdict:
        """Return whether the limit is kept or broken."""
        return Verdict.KEPT if self.holds else Verdict.BROKEN


@dataclass(frozen=True, kw_only=True)
class Risk:
    """A Risk holds the share of samples that break a chance limit, at its worst time and ever."""

    DERIVED: ClassVar = ("holds", "confirmed")

    verdict: Verdict
    risk: float
    risk_interval: Interval
    risk_ever: float
    samples: int
    scenario: str | None = None  # Of several scenarios, the limit stands worst in this one.

    @property
    def holds(self) -> bool:
        """Return whether the samples show that the limit is kept."""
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
    """This says how near any plan gets to a limit. A chance limit's value is its chance to hold."""

    best_achievable: float
    lowest_risk: float | None = None
    shortfall: float
    broken_during: Window | None
    best_alone: float | None = None  # This can be reached if the other limits are ignored.


@dataclass(frozen=True, kw_only=True)
class _Result:
    """This holds what is reported of every kind of limit."""

    require: str
    worst_time: float
    active: bool | None = None
    shadow_price: float | None = None
    # If no plan keeps the limits, this says how near a plan can get to this one.
    closest: Shortfall | None = field(default=None, metadata=INLINE)


@dataclass(frozen=True, kw_only=True)
class PlainResult(Sides, _Result):
    """A PlainResult holds all that is reported of a plain limit."""

    @property
    def brief(self) -> Sides:
        """Return the part that is reported of a plan that is only compared."""
        return Sides(**{part.name: getattr(self, part.name) for part in fields(Sides)})


@dataclass(frozen=True, kw_only=True)
class ChanceResult(Risk, _Result):
    """A ChanceResult holds all that is reported of a chance limit."""

    method: str
    allowed_risk: float
    risk_ever_interval: Interval
    risk_numerical_error: float = 0.0
    # If tables of draws add an error, the samples are worth this many independent trials.
    effective_samples: float | None = None
    event_risks: Mapping[str, float] | None = None  # Each part of a joint limit has its own risk.

    @property
    def brief(self) -> Risk:
        """Return the part that is reported of a plan that is only compared."""
        return Risk(**{part.name: getattr(self, part.name) for part in fields(Risk)})


ConstraintResult = PlainResult | ChanceResult


def worst_verdict(results: Mapping[str, Sides | Risk]) -> Verdict:
    """Return the worst of the limits' verdicts, or `KEPT` if there are no limits."""
    verdicts = (result.verdict for result in results.values())
    return max(verdicts, key=list(Verdict).index, default=Verdict.KEPT)
