"""This module collects what a run finds, before that becomes a result."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from epiplan.errors import Cancelled, EpiplanError
from epiplan.model import Model
from epiplan.outcomes.constraints import Risk
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.problem import Problem

# A table holds its columns by name. If the problem has dates, a result adds `date` beside `time`.
Table = dict[str, Any]
Progress = Callable[[str], None]
_Parts = TypeVar("_Parts", Outcome, Numerics)
_log = logging.getLogger("epiplan")


def silent(message: str) -> None:
    """Report progress to nobody."""


@dataclass(kw_only=True)
class Findings:
    """Findings hold the parts of the outcome, the tables and the warnings from a stage of a run."""

    tables: dict[str, Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    outcome: Outcome = field(default_factory=Outcome)
    solved: Problem | None = None  # This has what a search chose, and becomes solved.toml.
    files: dict[str, bytes] = field(default_factory=dict)  # These further files go in the folder.
    later: list[tuple[str, Analysis]] = field(default_factory=list)  # `describe` queues these.

    def add(self, other: Findings | Outcome) -> None:
        """Merge in what another stage found, as in `findings.add(Outcome(calming=...))`."""
        other = Findings(outcome=other) if isinstance(other, Outcome) else other
        self.outcome = _merged(self.outcome, other.outcome)
        self.tables |= other.tables
        self.files |= other.files
        self.solved = other.solved or self.solved
        self.warnings += other.warnings
        self.later += other.later

    def describe(self, subject: str, analysis: Analysis) -> None:
        """Queue an analysis that only describes the result, to be made through `attempt`.

        It may not change the status, the objective, the limits or the plan. `finish` makes all
        that are queued, and a `Result` makes those that are left when they are first read.
        """
        self.later.append((subject, analysis))

    def advance(self) -> None:
        """Make the next queued analysis. One that is interrupted stays in the queue."""
        self.add(attempt(*self.later[0]))
        del self.later[0]

    def finish(self) -> None:
        """Make every queued analysis."""
        while self.later:
            self.advance()


Analysis = Callable[[], Findings]


def attempt(subject: str, analysis: Analysis) -> Findings:
    """Return what an analysis finds or, if it fails, a warning and an entry in `omitted`.

    `subject` completes the sentence "The result lacks ...". Only Ctrl-C and `Cancelled` pass
    through, so a failed description never costs the result that it describes.
    """
    try:
        return analysis()
    except Cancelled:
        raise
    except EpiplanError as error:
        reason = str(error)
    except Exception as error:
        _log.info("The analysis of %s failed.", subject, exc_info=True)
        reason = f"Internal error, which we ask you to report: {type(error).__name__}: {error}"
    return Findings(
        outcome=Outcome(omitted={subject: reason}),
        warnings=[f"The result lacks {subject}, and the rest of it stands. {reason}"],
    )


def doubted(outcome: Outcome, doubts: Sequence[str]) -> Outcome:
    """Return an outcome that confirms nothing, if it rests on a fit with these doubts."""
    if all(doubt in (outcome.message or "") for doubt in doubts):
        return outcome
    why = " ".join(["The fit behind this result cannot be trusted.", *doubts])

    def unconfirmed(limits: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: replace(x, verdict=Verdict.NOT_CONFIRMED)
            if isinstance(x, Risk) and x.holds
            else x
            for name, x in limits.items()
        }

    scenarios = {
        name: replace(x, constraints=unconfirmed(x.constraints))
        for name, x in (outcome.scenarios or {}).items()
    }
    return replace(
        outcome,
        status=Status.UNVERIFIED if outcome.status in GOOD_STATUSES else outcome.status,
        message=f"{outcome.message} {why}" if outcome.message else why,
        constraints=unconfirmed(outcome.constraints),
        scenarios=scenarios or None,
        verdict=Verdict.NOT_CONFIRMED if outcome.verdict is Verdict.KEPT else outcome.verdict,
    )


def _merged(known: _Parts, new: _Parts) -> _Parts:
    """Return `known` with each field that `new` sets. Mappings and numerics are joined."""
    changes: dict[str, Any] = {}
    blank = type(new)()
    for name in (part.name for part in fields(new)):
        before, after = getattr(known, name), getattr(new, name)
        if isinstance(before, Numerics) and after:
            changes[name] = _merged(before, after)
        elif isinstance(before, Mapping) and after is not None:
            changes[name] = {**before, **after}
        elif after != getattr(blank, name):
            changes[name] = after
    return replace(known, **changes)


def stacked(parts: list[Table]) -> Table:
    """Return tables with the same columns as one table. A scalar repeats down its part."""
    columns = [np.broadcast_arrays(*map(np.atleast_1d, part.values())) for part in parts]
    return {name: np.concatenate([c[i] for c in columns]) for i, name in enumerate(parts[0])}


def plan_table(model: Model, plan: np.ndarray) -> Table:
    """Return a plan shaped (steps, controls) as a table with each step's starting time."""
    return {"time": model.grid[:-1]} | {c.name: plan[:, i] for i, c in enumerate(model.controls)}


class Stopwatch:
    """A Stopwatch runs from when it is made. Each stage begins where the last one ended."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        """End the stage of this name."""
        now = time.perf_counter()
        self.seconds[stage], self._last = now - self._last, now
