"""Views of a plan: the controls, their alternatives, and the maximum principle's quantities."""

from __future__ import annotations

import numpy as np

from epiplan.problem import Element
from epiplan.reporting.figures import policies
from epiplan.reporting.figures.panel import GREY, MOST_LINES, Band, Heat, Line, Panel, nth_line
from epiplan.reporting.figures.run import Columns, Run, families, group_of


def by_group(title: str, run: Run, x: np.ndarray, values: Columns, steps: bool = False) -> Panel:
    """A line for each of a few groups, or a heat map of many."""
    groups = {group_of(name) or name: y for name, y in values.items()}
    if len(groups) > MOST_LINES and all(len(Element.of(name).groups) > 1 for name in values):
        rows: dict[str, list[np.ndarray]] = {}
        for name, y in values.items():
            rows.setdefault(Element.of(name).groups[0], []).append(y)
        groups = {label: np.mean(ys, axis=0) for label, ys in rows.items()}
        title += ", averaged over the second group of each pair"
    panel = Panel(title, time=run.problem.time)
    if len(groups) <= MOST_LINES:
        panel.marks += [nth_line(k, x, y, g, steps) for k, (g, y) in enumerate(groups.items())]
    else:
        panel.marks.append(Heat(x, np.array(list(groups.values()), float)[:, :-1]))
        panel.rows = tuple(groups)
    return panel


def grouping(run: Run) -> str:
    return run.problem.groups.name if run.problem.groups else "group"


def controls_of(plan: Columns, names: list[str] | None) -> dict[str, list[str]]:
    """Each control with its columns. `names` may pick whole controls or single groups."""
    columns = [name for name in plan if name != "time"]
    found = families(columns)
    known = {name: [name] for name in columns} | found
    return found if names is None else {name: known[name] for name in names if name in known}


def held(run: Run, plan: Columns, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a step plot of the columns' average, up to the end time."""
    values = np.mean([plan[name] for name in columns], axis=0)
    span, last = run.problem.time, plan["time"][-1]
    # The points of a sweep may each have their own end.
    end = span.end if 0 < span.end - last <= 1.001 * span.step else last + span.step
    return np.append(plan["time"], end), np.append(values, values[-1])


def compared(run: Run, plans: dict[str, Columns], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, (label, plan) in enumerate(plans.items()):
        for name, columns in controls_of(plan, names).items():
            title = name if len(columns) == 1 else f"{name}, averaged over groups"
            panel = panels.setdefault(name, Panel(title, time=run.problem.time))
            panel.marks.append(nth_line(index, *held(run, plan, columns), label, steps=True))
    return list(panels.values())


def plan(runs: list[Run], names: list[str] | None) -> list[Panel]:
    run, panels = runs[0], []
    if len(runs) > 1:
        return compared(run, {other.label: other.plan for other in runs}, names)
    if run.outcome.policy and len(run.plan) <= MOST_LINES + 1:
        return policies.levels(runs, names)
    for name, columns in controls_of(run.plan, names).items():
        x, y = held(run, run.plan, columns)
        if len(columns) > 1:
            values = {column: held(run, run.plan, [column])[1] for column in columns}
            panels.append(by_group(f"{name}, by {grouping(run)}", run, x, values, steps=True))
        else:
            corners = np.repeat(y[:-1], 2)
            rest = np.full(corners.size, run.rests[columns[0]])
            area = Band(np.repeat(x, 2)[1:-1], rest, corners, opacity=0.12)
            panels.append(Panel(name, [area, Line(x, y, steps=True)], run.problem.time))
    return panels


def alternatives(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,) = runs
    others = run.parts("alternatives", "alternative")
    own = "this rule, on average" if run.outcome.policy else "this plan"
    return compared(run, {own: run.plan} | others, names) if others else []


def switching(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels = _lines(runs, "switching", "control", "switching", "Switching function of", names)
    for panel in panels:
        assert panel.time is not None
        ends = np.array([panel.time.start, panel.time.end])
        panel.marks.insert(0, Line(ends, np.zeros(2), colour=GREY, width=0.8))
    return panels


def costates(runs: list[Run], names: list[str] | None) -> list[Panel]:
    return _lines(runs, "costates", "variable", "costate", "Costate of", names)


def _lines(
    runs: list[Run], table: str, key: str, column: str, title: str, names: list[str] | None
) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts(table, key)
        first_few = [name for members in families(parts).values() for name in members[:3]]
        for name in (name for name in names or first_few if name in parts):
            panel = panels.setdefault(name, Panel(f"{title} {name}", time=run.problem.time))
            panel.marks.append(nth_line(index, parts[name]["time"], parts[name][column], run.label))
    return list(panels.values())
