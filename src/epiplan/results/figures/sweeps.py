"""Views of a sweep: the trade-off between cost and what was varied, and the plans along it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epiplan.results.figures.panel import ALARM, GREY, MOST_LINES, Line, Panel, nth_line
from epiplan.results.figures.plans import compared
from epiplan.results.figures.run import Columns, Run, columns_of
from epiplan.results.wording import number

SOLVED = ("optimal", "done")
_MOST_ROWS = 16


def point_labels(run: Run, names: list[str] | None = None) -> list[str]:
    """`limit = 0.005, risk = 0.1` for each row of the sweep table."""
    table = run.tables["sweep"]
    names = run.summary["varied"] if names is None else names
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
    risks = [name for name in first.tables["sweep"] if name.endswith(".risk") and name != along]
    chosen = names or [along, *(name for name in risks[:2] if name not in first.summary["varied"])]
    panels = [_curves(swept, along, name) for name in chosen]
    return [panel for panel in panels if panel.marks]


def _axis(run: Run) -> str | None:
    """The varied number to draw curves along, unless the points are unrelated scenarios."""
    table, varied = run.tables["sweep"], run.summary["varied"]
    numeric = [name for name in varied if table[name].dtype.kind in "iuf"]
    if not numeric:
        return None
    along = max(numeric, key=lambda name: table[name].nunique())
    curves = len(set(point_labels(run, [name for name in varied if name != along])))
    return along if curves == 1 or curves <= len(table) / 2 else None


def _curves(runs: list[Run], along: str, name: str) -> Panel:
    """The objective against column `name`, joining the points that differ only in `along`."""
    measured = name.endswith(".risk") and name not in runs[0].summary["varied"]
    x_label = f"measured risk of {name.removesuffix('.risk')}" if measured else name
    panel = Panel(f"Objective against {x_label}", x_label=x_label, from_zero=False)
    panel.percent = "x" * measured
    curves: dict[str, Columns] = {}
    for run in (run for run in runs if name in run.tables["sweep"]):
        columns = columns_of(run.tables["sweep"])
        others = np.array(point_labels(run, [n for n in run.summary["varied"] if n != along]))
        for label in dict.fromkeys(others.tolist()):
            rows = np.flatnonzero(others == label)
            rows = rows[np.argsort(columns[along][rows], kind="stable")]
            key = ", ".join(filter(None, [run.label, label]))
            curves[key] = {column: values[rows] for column, values in columns.items()}
    if len(curves) > 2 * MOST_LINES:
        panel.title += f" ({2 * MOST_LINES} of {len(curves)} curves)"
    chosen = _spaced(list(curves), 2 * MOST_LINES)
    costs = np.concatenate([[], *(_costs(curves[key]) for key in chosen)])
    low, high = (np.nanmin(costs), np.nanmax(costs)) if np.isfinite(costs).any() else (0, 0)
    floor = low - 0.12 * (high - low or abs(high))
    for index, key in enumerate(chosen):
        curve, y = curves[key], _costs(curves[key])
        x = curve[name].astype(float)
        line = replace(nth_line(index, x, y, key or "optimal"), marker="o")
        panel.marks += [line] if np.isfinite(x + y).any() else []
        if not measured:
            failed = _failures(x, np.full(x.size, floor), curve["status"])
            panel.marks += [replace(m, colour=line.colour) if key else m for m in failed]
    if not np.isfinite(costs).any():
        panel.rows = ()
    xs = np.concatenate([[], *(mark.x for mark in panel.marks if isinstance(mark, Line))])
    xs = xs[np.isfinite(xs)]
    panel.log_x = bool(xs.size and xs.min() > 0 and xs.max() > 30 * xs.min())
    return panel


def _costs(columns: Columns) -> np.ndarray:
    """Only of the points that were solved: a failed point's closest plan is not an answer."""
    return np.where(np.isin(columns["status"], SOLVED), columns["objective"].astype(float), np.nan)


def _failures(x: np.ndarray, y: np.ndarray, status: np.ndarray) -> list[Line]:
    infeasible = status == "infeasible"
    other = ~infeasible & ~np.isin(status, SOLVED)
    kinds = ((infeasible, "infeasible", ALARM, "X"), (other, "no verified plan", GREY, "^"))
    return [
        Line(x[rows], y[rows], label, colour, width=0, marker=marker)
        for rows, label, colour, marker in kinds
        if rows.any()
    ]


def _scenarios(run: Run) -> Panel:
    columns = columns_of(run.tables["sweep"])
    costs, first = _costs(columns), columns[run.summary["varied"][0]]
    names = [shown(value) for value in first.tolist()]
    if len(set(names)) < len(names):
        names = [f"point {row}" for row in range(len(names))]
    rows = np.arange(costs.size)
    if costs.size > _MOST_ROWS:
        rows = np.argsort(costs, kind="stable")
    y, solved = np.arange(costs.size)[::-1], costs[np.isfinite(costs)]
    edge = solved.min() - 0.12 * (np.ptp(solved) or abs(solved[0])) if solved.size else 0
    panel = Panel(f"Objective by scenario {run.label}".strip(), x_label="objective")
    panel.rows = tuple(names[row] for row in rows[::-1])
    panel.marks.append(Line(costs[rows], y, "optimal", width=0, marker="o"))
    panel.marks += _failures(np.full(y.size, edge), y, columns["status"][rows])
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
        if status in SOLVED and str(point) in found
    }
    return compared(run, {key: solved[key] for key in _spaced(list(solved), MOST_LINES)}, names)


def _spaced(items: list[str], most: int) -> list[str]:
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round()
    return [items[int(place)] for place in places]
