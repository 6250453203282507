"""This module names how a run ended, and what the simulations say of a limit."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """A Status says how a run, or a point of a sweep, ended."""

    OPTIMAL = "optimal"
    UNVERIFIED = "unverified"  # The search converged, but a limit is not confirmed.
    NOT_CONVERGED = "not-converged"
    INFEASIBLE = "infeasible"
    DONE = "done"  # A simulation, a fit or a sweep has finished.
    INVALID = "invalid"  # The values of a sweep's point were refused.
    FAILED = "failed"  # A sweep's point crashed.


GOOD_STATUSES = (Status.OPTIMAL, Status.DONE)


class Verdict(StrEnum):
    """A Verdict is what the simulations say of a limit. They stand in order from best to worst."""

    KEPT = "kept"
    NOT_CONFIRMED = "not confirmed"  # The samples are too few to tell.
    BROKEN = "broken"
