"""The basic reproduction number, and the effective one over time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import estimate, number, percent
from epiplan.outcomes.reproduction import BasicReproduction, EffectiveReproduction, PartNumber
from epiplan.reporting.blocks import Block, Names, Note, Said, Section, Topic, figures
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Run, columns_of
from epiplan.reporting.views import by_group, fan, guide

_MOST_PARTS = 3  # the highest, that are named


def basic_number(basic: BasicReproduction | None, undefined: str | None) -> list[str]:
    """Say what R0 is, or why it is not defined."""
    if not basic:
        return [f"The basic reproduction number is not defined: {undefined}"] if undefined else []
    text = f"The basic reproduction number is {estimate(basic.value, basic.interval)}"
    if basic.decisions:
        text += f", with {listed([f'{k} = {number(x, 4)}' for k, x in basic.decisions.items()])}"
    if basic.range:
        text += f"; from {' to '.join(map(number, basic.range))} over time"
    if basic.average is not None:
        text += f", and {number(basic.average)} on average"
    if basic.separate:
        text += ". That is the highest among epidemics that never infect each other"
    return [f"{text}.", *_by_part(basic.parts or {})]


def _by_part(
    parts: Mapping[str, PartNumber | EffectiveReproduction], largest: str = ""
) -> list[str]:
    """Give the highest numbers of groups or strains, and that of the one named `largest`."""
    highest = sorted(parts, key=lambda name: -parts[name].value)[:_MOST_PARTS]
    told = {name: estimate(x.value, x.interval, "") for name, x in parts.items()}
    sentences = []
    if parts:
        opening = "It" if len(parts) <= _MOST_PARTS else f"In the highest of {len(parts):,}, it"
        each = listed([f"{told[name]} for {name}" for name in highest])
        sentences.append(f"{opening} is {each}, each counting only infections within itself.")
    if largest:
        sentences.append(
            f"The largest share of recent cases is in {largest}, with {told[largest]}."
        )
    return sentences


def _say(run: Run) -> Iterator[Said]:
    outcome = run.outcome
    if not (today := outcome.tracking and outcome.tracking.R):
        yield Section("How it spreads", basic_number(outcome.R0, outcome.R0_undefined))
        return
    value, parts = estimate(today.value, today.interval), today.parts or {}
    sentences = [f"At the last observation, the effective reproduction number is {value}."]
    if today.separate:
        sentences.append("That is a mean over separate epidemics, weighted by their recent cases.")
    if growth := today.growth:
        rate = estimate(growth.value, growth.interval, write=percent)
        sentences.append(f"The growth rate of infections is {rate} a {run.words.time_unit}.")
    largest = max(parts, key=lambda name: parts[name].share or 0, default="")
    yield Section("How it spreads", sentences + _by_part(parts, largest))


def _show(run: Run) -> Iterator[Section]:
    span, drawn, told = run.problem.time, figures(effective([run], None)), list[Block]()
    if "reproduction" in run.tables and not run.outcome.tracking:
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
    yield Section("Reproduction number", drawn + told)


def effective(runs: list[Run], names: Names) -> list[Panel]:
    """Draw the effective reproduction number, and its median in each group or strain."""
    span, marks = runs[0].problem.time, []
    for index, run in enumerate(runs):
        if "reproduction" in run.tables and not run.outcome.regions:
            marks += fan(columns_of(run.tables["reproduction"]), index, run.label)
    one = guide([span.start, span.last], [1, 1], "threshold")
    panels = [Panel("Reproduction number", [*marks, one], span)] if marks else []
    by = [x.by[0].name for x in runs[0].problem.data.values() if runs[0].outcome.regions]
    table = ("reproduction", by[0]) if by else ("reproduction_parts", "part")
    if len(runs) == 1 and (parts := runs[0].parts(*table)):
        medians, x = (
            {k: part["q50"] for k, part in parts.items()},
            next(iter(parts.values()))["time"],
        )
        panel = by_group(Panel("Reproduction number of each by itself", time=span), x, medians)
        panels.append(panel if panel.heat else replace(panel, marks=[*panel.marks, one]))
    return panels


TOPIC = Topic(say=_say, show=_show, overlays={"reproduction": effective})
