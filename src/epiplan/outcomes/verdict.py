"""How a run ended, and what the simulations say of a limit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    OPTIMAL = "optimal"
    UNVERIFIED = "unverified"  # the search converged, but a limit is not confirmed
    NOT_CONVERGED = "not-converged"
    INFEASIBLE = "infeasible"
    DONE = "done"  # a simulation, a fit or a sweep
    INVALID = "invalid"  # a sweep's point whose values are refused
    FAILED = "failed"  # a sweep's point that crashed


GOOD_STATUSES = (Status.OPTIMAL, Status.DONE)


class Verdict(StrEnum):
    """From the best to the worst."""

    KEPT = "kept"
    NOT_CONFIRMED = "not confirmed"  # the samples show neither that it is kept nor that it is not
    BROKEN = "broken"

    @classmethod
    def of(cls, report: Mapping[str, Any]) -> Verdict:
        if not report["holds"]:
            return cls.BROKEN
        return cls.KEPT if report.get("confirmed", True) else cls.NOT_CONFIRMED

    @classmethod
    def of_all(cls, reports: Iterable[Mapping[str, Any]]) -> Verdict:
        return max(map(cls.of, reports), key=list(cls).index, default=cls.KEPT)
