"""`Result.briefing` gives what a page of one's own needs besides a result's tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.model import build_model
from epiplan.outcomes.record import Record
from epiplan.reporting.blocks import as_text
from epiplan.reporting.run import Cap, Run
from epiplan.reporting.topics import Summary


@dataclass(frozen=True)
class ControlRange:
    """A ControlRange says what a control may do, with every expression worked out."""

    low: float
    high: float
    rest: float
    period: float | None
    during: tuple[float, float] | None
    levels: tuple[float, ...]  # If there are any, no other value is allowed.


@dataclass(frozen=True, eq=False)
class Briefing:
    """A Briefing holds a result's summary in plain text, with its caps and its controls' ranges."""

    alerts: list[tuple[str, str]]  # Each has a headline and its detail, and must not be missed.
    answer: Mapping[str, list[str]]  # These sentences open the report, under these headings.
    outputs: list[str]  # These change over time. Those that the problem is about come first.
    caps: list[Cap]  # These limits bear directly on an output.
    controls: Mapping[str, ControlRange]  # There is one for each column of the plan.


def briefing_of(record: Record) -> Briefing:
    """Return the briefing of a result."""
    summary = Summary(run := Run(record))
    controls: dict[str, ControlRange] = {
        x.name: ControlRange(x.low, x.high, x.rest, x.period, x.during, x.levels)
        for x in build_model(record.solved).controls
    }
    answer = {passage.title: as_text(passage.blocks) for passage in summary.passages}
    return Briefing([*summary.alerts], answer, run.focus, run.caps, controls)
