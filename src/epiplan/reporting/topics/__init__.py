"""Each kind of answer is a `Topic`, whose module holds its sentences, figures and sections.

To add one, write the topic and list it below. The terminal, the report, the live page and `plot`
then show it.
"""

from __future__ import annotations

from epiplan.reporting.blocks import Alert, Section, Tile
from epiplan.reporting.run import Run
from epiplan.reporting.topics import (
    checks,
    cost,
    epidemic,
    fit,
    forecast,
    limits,
    model,
    outcomes,
    plan,
    reproduction,
    rule,
    scenarios,
    status,
    sweep,
    worth,
)

# The topics are told in this order.
TOPICS = (
    *(status.TOPIC, forecast.REGIONS, forecast.TOPIC, worth.TOPIC, rule.TOPIC, plan.TOPIC),
    *(outcomes.TOPIC, forecast.TRACK_RECORD, fit.TOPIC, epidemic.TOPIC, limits.TOPIC),
    *(scenarios.TOPIC, limits.AFTER_THE_END, cost.TOPIC, sweep.TOPIC, reproduction.TOPIC),
    *(worth.SENSITIVITY, model.TOPIC, checks.TOPIC),
)


class Summary:
    """A Summary gathers what the topics say in brief. Passages with one heading become one."""

    def __init__(self, run: Run) -> None:
        said = [item for topic in TOPICS for item in topic.say(run)]
        self.alerts = [item for item in said if isinstance(item, Alert)]
        self.tiles = [item for item in said if isinstance(item, Tile)]
        passages: dict[str, Section] = {}
        for item in said:
            if isinstance(item, Section) and item.blocks:
                passages.setdefault(item.title, Section(item.title)).blocks += item.blocks
        self.passages = list(passages.values())


def sections_of(run: Run, *, live: bool = False) -> list[Section]:
    """Gather the sections of the report or, with `live`, those that the live page shows."""
    topics = [topic for topic in TOPICS if topic.is_live or not live]
    return [section for topic in topics for section in topic.show(run) if section.blocks]
