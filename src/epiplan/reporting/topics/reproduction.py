"""This topic gives the basic reproduction number, and the effective one over time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import estimate, number, percent
from epiplan.outcomes.reproduction import BasicReproduction, EffectiveReproduction, PartNumber
from epiplan.reporting.blocks import Block, Note, Section, Topic, figures
from epiplan.reporting.charts.panel import Panel, guide
from epiplan.reporting.drawing import by_group, fan, overlaid
from epiplan.reporting.run import Names, Run, columns_of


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


def _by_part(parts: Mapping[str, PartNumber | EffectiveReproduction]) -> Iterator[str]:
    """Give the numbers of the three groups or strains in which they are highest."""
    if highest := sorted(parts, key=lambda name: -parts[name].value)[:3]:
        opening = "It" if len(parts) == len(highest) else f"In the highest of {len(parts):,}, it"
        each = [f"{estimate(parts[x].value, parts[x].interval, '')} for {x}" for x in highest]
        yield f"{opening} is {listed(each)}, each counting only infections within itself."


def _sentences(run: Run) -> Iterator[str]:
    outcome = run.outcome
    if not (today := outcome.tracking and outcome.tracking.R):
        yield from basic_number(outcome.R0, outcome.R0_undefined)
        return
    value = estimate(today.value, today.interval)
    yield f"At the last observation, the effective reproduction number is {value}."
    if today.separate:
        yield "That is a mean over separate epidemics, weighted by their recent cases."
    if growth := today.growth:
        rate = estimate(growth.value, growth.interval, write=percent)
        yield f"The growth rate of infections is {rate} a {run.words.time_unit}."
    if parts := today.parts:
        yield from _by_part(parts)
        name, part = max(parts.items(), key=lambda item: item[1].share or 0)
        value = estimate(part.value, part.interval, "")
        yield f"The largest share of recent cases is in {name}, with {value}."


def _remarks(run: Run) -> Iterator[Block]:
    """Say when the effective number falls below 1, and where the basic one is taken."""
    span = run.problem.time
    if "reproduction" in run.tables:
        course = run.tables["reproduction"].dropna()
        above = np.flatnonzero(course["q50"].to_numpy() >= 1)
        subject = f"The {'median of the ' if run.is_uncertain else ''}effective number"
        if above.size and above[-1] == len(course) - 1:
            ending = run.words.on(span.last) if span.after else "at the end"
            yield f"{subject} is not below 1 {ending}, so infections can still grow then."
        elif len(course):
            since = course["time"].iloc[above[-1] + 1 if above.size else 0]
            yield f"{subject} stays below 1 from {run.words.when(since)} on."
    if run.outcome.R0:
        yield Note(f"The basic number is taken in {run.outcome.R0.at}.")


def _show(run: Run) -> Iterator[Section]:
    remarks = None if run.outcome.tracking else _remarks(run)
    yield Section("Reproduction number", figures(effective(run)), remarks)


def effective(run: Run, names: Names = None) -> list[Panel]:
    """Draw the effective reproduction number, and its median in each group or strain."""
    span, parts, panels = run.problem.time, run.parts("reproduction_parts", "part"), []
    if run.outcome.regions:
        parts = run.parts("reproduction", next(iter(run.problem.data.values())).by[0].name)
    elif "reproduction" in run.tables:
        marks = fan(columns_of(run.tables["reproduction"]), run.place, run.label)
        panels.append(Panel("Reproduction number", marks, span))
    if parts and not run.is_overlaid:
        x, medians = next(iter(parts.values()))["time"], {k: parts[k]["q50"] for k in parts}
        panels.append(
            by_group(Panel("Reproduction number of each by itself", time=span), x, medians)
        )
    for panel in panels:
        if not (panel.heat or run.place):
            panel.marks.append(guide([span.start, span.last], 1, "threshold"))
    return panels


TOPIC = Topic(
    say=lambda run: [Section("How it spreads", _sentences(run))],
    show=_show,
    overlays={"reproduction": overlaid(effective)},
)
