"""Every kind of answer, each in one module with its sentences, its figures and its sections.

To add one, write a module with a `TOPIC` and list it below. The terminal, the report, the live page
and `plot` then show it.
"""

from __future__ import annotations

from dataclasses import dataclass

from epiplan.reporting.blocks import Alert, Section, Tile
from epiplan.reporting.run import Run
from epiplan.reporting.topics import (
    after,
    checks,
    cost,
    drivers,
    epidemic,
    fit,
    forecast,
    limits,
    model,
    outcomes,
    plan,
    regions,
    reproduction,
    rule,
    scenarios,
    status,
    sweep,
    track_record,
    worth,
)

# In the order in which they are told.
_MODULES = (
    *(status, regions, forecast, worth, rule, plan, outcomes, track_record, fit, epidemic, limits),
    *(scenarios, after, cost, sweep, reproduction, drivers, model, checks),
)
TOPICS = tuple(module.TOPIC for module in _MODULES)


@dataclass(frozen=True)
class Summary:
    """What all the topics say of a result in brief."""

    alerts: list[Alert]
    tiles: list[Tile]
    passages: list[Section]


def summary_of(run: Run) -> Summary:
    """Gather what each topic says. Passages with the same heading become one."""
    said = [item for topic in TOPICS for item in topic.say(run)]
    passages: dict[str, Section] = {}
    for item in said:
        if isinstance(item, Section) and item.blocks:
            before = passages[item.title].blocks if item.title in passages else []
            passages[item.title] = Section(item.title, [*before, *item.blocks])
    return Summary(
        [item for item in said if isinstance(item, Alert)],
        [item for item in said if isinstance(item, Tile)],
        list(passages.values()),
    )


def sections_of(run: Run, *, live: bool = False) -> list[Section]:
    """Gather the sections of the report or, with `live`, those that the live page shows."""
    topics = [topic for topic in TOPICS if topic.is_live or not live]
    return [section for topic in topics for section in topic.show(run) if section.blocks]
