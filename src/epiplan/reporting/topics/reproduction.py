"""The basic reproduction number, and the effective one over time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.outcomes.formatting import estimate, number
from epiplan.outcomes.outcome import BasicReproduction
from epiplan.reporting.blocks import Beside, Block, Names, Note, Said, Section, Topic, figures
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Run, columns_of
from epiplan.reporting.views import fan, guide


def basic_number(basic: BasicReproduction | None, undefined: str | None) -> list[str]:
    """Say what R0 is, or why it is not defined."""
    if not basic:
        return [f"The basic reproduction number is not defined: {undefined}"] if undefined else []
    value = estimate(basic.value, basic.interval)
    course = f"; from {' to '.join(map(number, basic.range))} over time" if basic.range else ""
    return [f"The basic reproduction number is {value}{course}."]


def say(run: Run) -> Iterator[Said]:
    outcome = run.outcome
    sentences = basic_number(outcome.R0, outcome.R0_undefined)
    if outcome.tracking and (today := outcome.tracking.R):
        value = estimate(today.value, today.interval)
        sentences = [f"At the last observation, the effective reproduction number is {value}."]
    yield Section("How it spreads", sentences)


def show(run: Run) -> Iterator[Section]:
    span, drawn, told = run.problem.time, figures(effective([run], None)), list[Block]()
    if drawn and not run.outcome.tracking:
        course = run.tables["reproduction"].dropna()
        above = np.flatnonzero(course["q50"].to_numpy() >= 1)
        subject = f"The {'median of the ' if run.is_uncertain else ''}effective number"
        if above.size and above[-1] == len(course) - 1:
            ending = run.words.on(span.last) if span.after else "at the end"
            told.append(f"{subject} is not below 1 {ending}, so infections can still grow then.")
        elif len(course):
            since = course["time"].iloc[above[-1] + 1 if above.size else 0]
            told.append(f"{subject} stays below 1 from {run.words.when(since)} on.")
    if run.outcome.R0 and not run.outcome.tracking:
        told.append(Note(f"The basic number is taken in {run.outcome.R0.at}."))
    yield Section("Reproduction number", [Beside([drawn, told])] if drawn else told)


def effective(runs: list[Run], names: Names) -> list[Panel]:
    """Draw the effective reproduction number."""
    span, marks = runs[0].problem.time, []
    for index, run in enumerate(runs):
        if "reproduction" in run.tables:
            marks += fan(columns_of(run.tables["reproduction"]), index, run.label)
    one = guide([span.start, span.last], [1, 1], "threshold")
    return [Panel("Reproduction number", [*marks, one], span)] if marks else []


TOPIC = Topic(say=say, show=show, overlays={"reproduction": effective})
