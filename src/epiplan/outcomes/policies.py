"""What is said of a policy besides its cost and its limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.plans import Alternative


@dataclass(frozen=True, kw_only=True)
class CostSpread:
    """Of the objective in single epidemics."""

    q05: float
    q50: float
    q95: float


@dataclass(frozen=True, kw_only=True)
class PolicyOutcome:
    steered: tuple[str, ...]  # the controls whose level differs from epidemic to epidemic
    samples: int  # behind the spread and the tables
    cost: CostSpread | None = None
    # The same rule when the reports are worse than assumed, by what is wrong with them.
    if_reports: Mapping[str, Alternative]
