"""Views of a sweep: the trade-off between cost and what was varied, and the plans along it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epiplan.outcomes.formatting import number
from epiplan.outcomes.plans import CurveAxis
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.reporting.curve import axis_name, objective_name
from epiplan.reporting.figures.panel import (
    ALARM,
    GREY,
    INFEASIBLE_MARKER,
    INK,
    MOST_LINES,
    UNVERIFIED_MARKER,
    Line,
    Panel,
    nth_line,
)
from epiplan.reporting.figures.plans import compared
from epiplan.reporting.figures.run import Columns, Run, columns_of

_MOST_ROWS = 16
# Ratios of the highest value to the lowest: of risks that make a curve, and of a logarithmic axis.
_RISKS_DIFFER, _LOGARITHMIC_FROM = 1.5, 30
# How far past the worst cost failures are marked, and each curve's further, as shares of the range.
_PAST_THE_WORST, _LANE = 0.15, 0.09


def point_labels(run: Run, names: list[str] | None = None) -> list[str]:
    """`limit = 0.005, risk = 0.1` for each row of the sweep table."""
    table = run.tables["sweep"]
    if names is None:
        names = run.varied
        first = table[names[0]]
        if first.is_unique and all(isinstance(value, str) for value in first):
            names = names[:1]  # such as a region, which says it all
    words = [[f"{name} = {shown(value) or 'as given'}" for value in table[name]] for name in names]
    return [", ".join(column[row] for column in words) for row in range(len(table))]


def shown(value: Any) -> str:
    if value is None or value != value:
        return ""
    return number(value, 6) if isinstance(value, int | float) else str(value)


def tradeoff(runs: list[Run], names: list[str] | None) -> list[Panel]:
    swept = [run for run in runs if "sweep" in run.tables and len(run.tables["sweep"])]
    if not swept:
        return []
    first = swept[0]
    along = names[0] if names else _axis(first)
    if along is None:
        return [_scenarios(run) for run in swept]
    if not all(along in run.tables["sweep"] for run in swept):
        return []
    if any(run.tables["sweep"][along].dtype.kind not in "iuf" for run in swept):
        return [_scenarios(run) for run in swept]
    table = first.tables["sweep"]
    solved = table[table["status"].isin(GOOD_STATUSES)]
    # A risk that every point holds at one level makes no curve.
    risks = [
        name
        for name in table
        if name.endswith(".risk") and name not in first.varied
        if solved[name].max() > _RISKS_DIFFER * solved[name].min()
    ]
    chosen = names or [along, *risks[:2]]
    panels = [_curves(swept, along, name) for name in chosen]
    return [panel for panel in panels if panel.marks]


def curve(runs: list[Run], names: list[str] | None) -> list[Panel]:
    """The few points that `optimize` solved around its own."""
    (run,) = runs
    found = run.outcome.curve
    if not found or "curve" not in run.tables or names:
        return []
    columns, along = columns_of(run.tables["curve"]), axis_name(found)
    x, costs = columns[found.column].astype(float), _costs(columns)
    title = f"{objective_name(run.record)} against the {along} of {found.constraint}"
    panel = Panel(title, x_label=along, percent="x" * (found.axis is CurveAxis.RISK))
    panel.from_zero = False
    if not np.isfinite(costs).any():
        panel.rows = ()
    else:
        panel.marks.append(Line(x, costs, f"best {run.subject}", marker="o"))
    if (own := (columns["chosen"] == 1) & np.isfinite(costs)).any():
        label = f"this {run.subject}"
        panel.marks.append(Line(x[own], costs[own], label, INK, width=0, marker="D"))
    panel.marks += _failures(x, np.full(x.size, _beyond(run, costs)), columns["status"])
    return [panel]


def _axis(run: Run) -> str | None:
    """The varied number to draw curves along, unless the points are unrelated scenarios."""
    table, varied = run.tables["sweep"], run.varied
    numeric = [name for name in varied if table[name].dtype.kind in "iuf"]
    if not numeric:
        return None
    along = max(numeric, key=lambda name: table[name].nunique())
    curves = len(set(point_labels(run, [name for name in varied if name != along])))
    return along if curves == 1 or curves <= len(table) / 2 else None


def _curves(runs: list[Run], along: str, name: str) -> Panel:
    """The objective against column `name`, joining the points that differ only in `along`."""
    measured = name.endswith(".risk") and name not in runs[0].varied
    x_label = f"measured risk of {name.removesuffix('.risk')}" if measured else name
    panel = Panel(f"Objective against {x_label}", x_label=x_label, from_zero=False)
    panel.percent = "x" * measured
    curves: dict[str, Columns] = {}
    for run in (run for run in runs if name in run.tables["sweep"]):
        columns = columns_of(run.tables["sweep"])
        others = np.array(point_labels(run, [n for n in run.varied if n != along]))
        for label in dict.fromkeys(others.tolist()):
            rows = np.flatnonzero(others == label)
            rows = rows[np.argsort(columns[along][rows], kind="stable")]
            key = ", ".join(filter(None, [run.label, label]))
            curves[key] = {column: values[rows] for column, values in columns.items()}
    if len(curves) > 2 * MOST_LINES:
        panel.title += f" ({2 * MOST_LINES} of {len(curves)} curves)"
    chosen = _spaced(list(curves), 2 * MOST_LINES)
    costs = np.concatenate([[], *(_costs(curves[key]) for key in chosen)])
    for index, key in enumerate(chosen):
        curve, y = curves[key], _costs(curves[key])
        x = np.where(measured & np.isnan(y), np.nan, curve[name].astype(float))
        line = replace(nth_line(index, x, y, key or "optimal"), marker="o")
        panel.marks += [line] if np.isfinite(x + y).any() else []
        if not measured:
            beyond = np.full(x.size, _beyond(runs[0], costs, index))
            panel.marks += [
                replace(mark, colour=line.colour, label=f"{key}: {mark.label}") if key else mark
                for mark in _failures(x, beyond, curve["status"])
            ]
    if not np.isfinite(costs).any():
        panel.rows = ()
    xs = np.concatenate([[], *(mark.x for mark in panel.marks if isinstance(mark, Line))])
    xs = xs[np.isfinite(xs)]
    panel.log_x = bool(xs.size and xs.min() > 0 and xs.max() > _LOGARITHMIC_FROM * xs.min())
    return panel


def _costs(columns: Columns) -> np.ndarray:
    """Only of the points that were solved: a failed point's closest plan is not an answer."""
    return np.where(
        np.isin(columns["status"], GOOD_STATUSES), columns["objective"].astype(float), np.nan
    )


def _beyond(run: Run, costs: np.ndarray, lane: int = 0) -> float:
    """Where to mark failed points: past the worst objective, so that they never look good."""
    solved = costs[np.isfinite(costs)]
    if not solved.size:
        return lane
    room = (_PAST_THE_WORST + _LANE * lane) * (np.ptp(solved) or abs(solved[0]) or 1)
    return float(solved.min() - room if run.maximises else solved.max() + room)


def _failures(x: np.ndarray, y: np.ndarray, status: np.ndarray) -> list[Line]:
    infeasible = status == "infeasible"
    other = ~infeasible & ~np.isin(status, GOOD_STATUSES)
    kinds = (
        (infeasible, "infeasible", ALARM, INFEASIBLE_MARKER),
        (other, "no verified plan", GREY, UNVERIFIED_MARKER),
    )
    return [
        Line(x[rows], y[rows], label, colour, width=0, marker=marker)
        for rows, label, colour, marker in kinds
        if rows.any()
    ]


def _scenarios(run: Run) -> Panel:
    columns = columns_of(run.tables["sweep"])
    costs, first = _costs(columns), columns[run.varied[0]]
    names = [shown(value) for value in first.tolist()]
    if len(set(names)) < len(names):
        names = [f"point {row}" for row in range(len(names))]
    rows = np.arange(costs.size)
    if costs.size > _MOST_ROWS:
        rows = np.argsort(costs, kind="stable")
    y = np.arange(costs.size)[::-1]
    panel = Panel(f"Objective by scenario {run.label}".strip(), x_label="objective")
    panel.rows = tuple(names[row] for row in rows[::-1])
    panel.marks.append(Line(costs[rows], y, "optimal", width=0, marker="o"))
    panel.marks += _failures(np.full(y.size, _beyond(run, costs)), y, columns["status"][rows])
    return panel


def plans(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,) = runs
    found = run.parts("plans", "point")
    if not found:
        return []
    table, labels = run.tables["sweep"], point_labels(run)
    solved = {
        label: found[str(point)]
        for point, (label, status) in enumerate(zip(labels, table["status"], strict=True))
        if status in GOOD_STATUSES and str(point) in found
    }
    panels = compared(run, {key: solved[key] for key in _spaced(list(solved), MOST_LINES)}, names)
    if any(name in ("time", "time.start", "time.unit") for name in run.varied):
        # The points do not share a calendar.
        span = replace(run.problem.time, start_date=None, unit="time")
        return [replace(panel, time=span) for panel in panels]
    return panels


def _spaced(items: list[str], most: int) -> list[str]:
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round()
    return [items[int(place)] for place in places]
