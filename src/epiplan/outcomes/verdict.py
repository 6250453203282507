"""How a run ended, and what the simulations say of a limit."""

from __future__ import annotations

from enum import StrEnum


class Status(StrEnum):
    """How a run, or a point of a sweep, ended."""

    OPTIMAL = "optimal"
    UNVERIFIED = "unverified"  # the search converged, but a limit is not confirmed
    NOT_CONVERGED = "not-converged"
    INFEASIBLE = "infeasible"
    DONE = "done"  # a simulation, a fit or a sweep
    INVALID = "invalid"  # a sweep's point whose values are refused
    FAILED = "failed"  # a sweep's point that crashed


GOOD_STATUSES = (Status.OPTIMAL, Status.DONE)


class Verdict(StrEnum):
    """What the simulations say of a limit, in order from the best to the worst."""

    KEPT = "kept"
    NOT_CONFIRMED = "not confirmed"  # the samples show neither that it is kept nor that it is not
    BROKEN = "broken"
