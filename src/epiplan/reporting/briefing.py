"""What a page needs besides a result's tables: its words, its caps and its controls' ranges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.model import build_model
from epiplan.outcomes.record import Record
from epiplan.reporting.figures import Run
from epiplan.reporting.figures.bounds import Bound
from epiplan.reporting.report.answer import alerts, answer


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
    alerts: list[tuple[str, str]]  # a headline and its detail, for what must not be missed
    answer: Mapping[str, list[str]]  # the report's opening: sentences under headings
    outputs: list[str]  # those that change over time, the ones that the question is about first
    caps: list[Bound]  # the limits that bear directly on an output
    controls: Mapping[str, ControlRange]  # by column of the plan


def briefing_of(record: Record) -> Briefing:
    run = Run(record)
    controls: dict[str, ControlRange] = {
        x.name: ControlRange(x.low, x.high, x.rest, x.period, x.during, x.levels)
        for x in build_model(record.solved).controls
    }
    return Briefing(alerts(run), answer(run), run.focus, run.bounds, controls)
