"""`Result.briefing`: what a page of one's own needs besides a result's tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.model import build_model
from epiplan.outcomes.record import Record
from epiplan.reporting.blocks import as_text
from epiplan.reporting.run import Cap, Run
from epiplan.reporting.topics import summary_of


@dataclass(frozen=True)
class ControlRange:
    """What a control may do, with every expression worked out."""

    low: float
    high: float
    rest: float
    period: float | None
    during: tuple[float, float] | None
    levels: tuple[float, ...]  # if there are any, no other value is allowed


@dataclass(frozen=True, eq=False)
class Briefing:
    """A result's summary in plain text, with its caps and its controls' ranges."""

    alerts: list[tuple[str, str]]  # a headline and its detail, for what must not be missed
    answer: Mapping[str, list[str]]  # the report's opening: sentences under headings
    outputs: list[str]  # those that change over time, the ones that the question is about first
    caps: list[Cap]  # the limits that bear directly on an output
    controls: Mapping[str, ControlRange]  # by column of the plan


def briefing_of(record: Record) -> Briefing:
    """Return the briefing of a result."""
    run = Run(record)
    summary = summary_of(run)
    controls: dict[str, ControlRange] = {
        x.name: ControlRange(x.low, x.high, x.rest, x.period, x.during, x.levels)
        for x in build_model(record.solved).controls
    }
    alerts = [(alert.headline, alert.detail) for alert in summary.alerts]
    answer = {passage.title: as_text(passage.blocks) for passage in summary.passages}
    return Briefing(alerts, answer, run.focus, run.caps, controls)
