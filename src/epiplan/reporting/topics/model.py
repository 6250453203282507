"""This topic shows what the answer rests on: the tables read, the equations and the inputs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.problem import TimeSpan, describe_equations, describe_flows
from epiplan.problem.context import Reading
from epiplan.problem.display import given_values
from epiplan.reporting.blocks import (
    Beside,
    Block,
    Bullets,
    Code,
    Grid,
    Note,
    Section,
    Topic,
    figures,
)
from epiplan.reporting.charts.flows import flow_diagram
from epiplan.reporting.charts.panel import Line, Panel, dots
from epiplan.reporting.charts.style import BLUE, GREY
from epiplan.reporting.run import Names, Run

_MOST_EQUATIONS = 120  # These fill about three printed pages.
_MOST_COMPARTMENTS = 30  # A diagram with more is too tangled to read.
_MOST_DOTS = 200  # More rows than this would run together, so they are drawn as a line.
# These sections of the file, with these headings, make the two columns of inputs.
_INPUTS = (
    {"parameters": ["Parameter", "Value"], "draws": ["Joint draws", ""]},
    {
        "compartments": ["Compartment", "At the start"],
        "groups": ["Grouping", "Groups"],
        "controls": ["Control", "Range"],
    },
)


def _show(run: Run) -> Iterator[Section]:
    yield Section("What was read", _readings(run))
    problem, equations = run.problem, Code(describe_equations(run.problem))
    others = {name: x for name, x in problem.derived.items() if name not in problem.order.dynamics}
    equations += [f"{name} = {x.text}" for name, x in others.items()]
    if len(equations) > _MOST_EQUATIONS:
        equations[_MOST_EQUATIONS:] = [f"… and {len(equations) - _MOST_EQUATIONS:,} more"]
    diagram = figures(flows(run))
    is_changed = run.is_fit or run.outcome.command == "sweep"
    yield Section(
        "The model",
        Beside([diagram, [equations]]) if diagram else equations,
        Beside(filter(None, (list(_inputs(run, column)) for column in _INPUTS))),
        note="These are the values as given, before fitting or varying any." if is_changed else "",
    )


def _inputs(run: Run, sections: dict[str, list[str]]) -> Iterator[Block]:
    for section, head in sections.items():
        # The equations use the file's names, so each stands here beside its label.
        if rows := [
            [f"{name}: {run.words.name(name)}" if run.words.is_labelled(name) else name, value]
            for name, value in given_values(run.problem, section)
        ]:
            yield Grid(head, rows)


def _readings(run: Run) -> Iterator[Block]:
    readings = list(run.problem.readings)
    if run.is_fit:
        from epiplan.inference.readings import readings_of  # A plan need not wait for this.

        readings = readings_of(run.problem)[0]
    shown = run.in_brief({x.key: x for x in readings}) | {x.key: x for x in readings[:2]}
    if len(shown) < len(readings):
        yield Note("These are the first groups' series. `epiplan check` tells of them all.")
    for index, reading in enumerate(x for x in readings if x.key in shown):
        text: list[Block] = [f"{reading.key}:", Bullets(reading.lines)]
        if reading.times.size > 1 and index < 12:
            yield Beside([text, figures([_rows_read(reading, run.problem.time)])])
        else:
            yield from text


def _rows_read(reading: Reading, time: TimeSpan) -> Panel:
    x, y, panel = reading.times, reading.values, Panel(reading.key, time=time)
    left_out = np.zeros(x.size, bool) if reading.left_out is None else reading.left_out
    kinds = ("used", ~left_out, BLUE, "."), ("left out", left_out, GREY, "o")
    for label, rows, colour, marker in kinds:
        if rows.sum() > _MOST_DOTS:
            panel.marks.append(Line(x, np.where(rows, y, np.nan), label, colour, width=1))
        elif rows.any():
            panel.marks.append(dots(x[rows], y[rows], label, colour, marker))
    return panel


def flows(run: Run, names: Names = None) -> list[Panel]:
    """Draw the compartments and the flows between them."""
    routes: dict[tuple[str, str], list[str]] = {}
    for flow in describe_flows(run.problem):
        source, target = (end.variable if end else "" for end in (flow.source, flow.target))
        if source != target:  # A move between groups stays within its box.
            routes.setdefault((source, target), []).append(flow.name)
    compartments = list(run.problem.compartments)
    is_drawn = routes and len(compartments) <= _MOST_COMPARTMENTS
    return [flow_diagram(compartments, routes)] if is_drawn else []


TOPIC = Topic(show=_show, figures={"flows": flows})
