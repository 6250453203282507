"""What the answer rests on: the tables that were read, the equations and the inputs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.inference.readings import readings_of
from epiplan.problem import TimeSpan, describe_equations, describe_flows
from epiplan.problem.display import given_values
from epiplan.problem.reading import Reading
from epiplan.reporting.blocks import (
    Beside,
    Block,
    Bullets,
    Code,
    Figures,
    Grid,
    Names,
    Note,
    Section,
    Topic,
    figures,
)
from epiplan.reporting.charts.flows import flow_diagram
from epiplan.reporting.charts.panel import BLUE, GREY, Line, Panel
from epiplan.reporting.run import Run

_MOST_EQUATIONS = 120
_MOST_COMPARTMENTS = 30  # in a diagram
_MOST_DOTS = 200  # beyond this, a table's rows are drawn as a line
_MOST_PLOTS = 12
# For each table of inputs: its side of the page, its section of the file, and its headings.
_INPUTS = (
    (0, "parameters", ["Parameter", "Value"]),
    (0, "draws", ["Joint draws", ""]),
    (1, "compartments", ["Compartment", "At the start"]),
    (1, "groups", ["Grouping", "Groups"]),
    (1, "controls", ["Control", "Range"]),
)


def _show(run: Run) -> Iterator[Section]:
    yield Section("What was read", list(_readings(run)))
    problem, words, equations = run.problem, run.words, describe_equations(run.problem)
    equations += [
        f"{name} = {source.text}"
        for name, source in problem.derived.items()
        if name not in problem.order.dynamics
    ]
    if len(equations) > _MOST_EQUATIONS:
        equations[_MOST_EQUATIONS:] = [f"… and {len(equations) - _MOST_EQUATIONS:,} more"]
    given: list[list[Block]] = [[], []]
    for side, section, head in _INPUTS:
        # The equations use the file's names, so each stands here beside its label.
        if rows := [
            [f"{name}: {words.name(name)}" if words.is_labelled(name) else name, value]
            for name, value in given_values(problem, section)
        ]:
            given[side].append(Grid(head, rows))
    diagram = figures(flows(run, None))
    blocks: list[Block] = [Beside([diagram, [Code(equations)]]) if diagram else Code(equations)]
    blocks.append(Beside([side for side in given if side]))
    if run.is_fit or run.outcome.command == "sweep":
        blocks.append(Note("These are the values as given, before fitting or varying any."))
    yield Section("The model", blocks)


def _readings(run: Run) -> Iterator[Block]:
    problem = run.problem
    readings = readings_of(problem)[0] if run.is_fit else problem.readings
    shown = run.in_brief({x.key: x for x in readings}) | {x.key: x for x in readings[:2]}
    if len(shown) < len(readings):
        yield Note("These are the first groups' series. `epiplan check` tells of them all.")
    for index, reading in enumerate(x for x in readings if x.key in shown):
        told: list[Block] = [f"{reading.key}:", Bullets(list(reading.lines))]
        if reading.times.size > 1 and index < _MOST_PLOTS:
            yield Beside([told, [Figures([_rows_read(reading, problem.time)])]])
        else:
            yield from told


def _rows_read(reading: Reading, time: TimeSpan) -> Panel:
    x, y, left_out = reading.times, reading.values, reading.left_out
    left_out = np.zeros(x.size, bool) if left_out is None else left_out
    marks = [("used", ~left_out, BLUE, "."), ("left out", left_out, GREY, "o")]
    panel = Panel(reading.key, time=time)
    for label, rows, colour, marker in marks:
        if rows.sum() > _MOST_DOTS:
            panel.marks.append(Line(x, np.where(rows, y, np.nan), label, colour, width=1))
        elif rows.any():
            panel.marks.append(Line(x[rows], y[rows], label, colour, width=0, marker=marker))
    return panel


def flows(run: Run, names: Names) -> list[Panel]:
    """Draw the compartments and the flows between them."""
    routes: dict[tuple[str, str], list[str]] = {}
    for flow in describe_flows(run.problem):
        source, target = (end.variable if end else "" for end in (flow.source, flow.target))
        if source != target:  # a move between groups stays within its box
            route = source or f" into {target}", target or f" out of {source}"
            routes.setdefault(route, []).append(flow.name)
    compartments = list(run.problem.compartments)
    is_drawn = routes and len(compartments) <= _MOST_COMPARTMENTS
    return [flow_diagram(compartments, routes)] if is_drawn else []


TOPIC = Topic(show=_show, figures={"flows": flows})
