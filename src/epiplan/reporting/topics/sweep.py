"""This topic shows a sweep's points, and the few that `optimize --curve` solves around its own."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import apart, percent
from epiplan.outcomes.plans import Curve, CurveAxis
from epiplan.outcomes.verdict import GOOD_STATUSES, Status
from epiplan.outcomes.words import counted
from epiplan.reporting.blocks import Alert, Block, Said, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import NO_VALUE_MARKERS, Line, Panel, dots, nth_line
from epiplan.reporting.charts.style import ALARM, BLUE, GREY, MOST_LINES
from epiplan.reporting.drawing import compared
from epiplan.reporting.run import Columns, Names, Run, columns_of
from epiplan.reporting.topics.cost import difference

_MOST_ROWS = 16  # More points than this are not all labelled, so they are sorted by cost.
_RISKS_DIFFER = 1.5  # Risks within this ratio are all at one allowed level, and make no curve.
_LOGARITHMIC_FROM = 30  # From this ratio, a linear axis would crowd the smallest values.


def _say(run: Run) -> Iterator[Said]:
    if run.outcome.curve and "curve" in run.tables:
        yield Section("Other limits", _curve_table(run, run.outcome.curve))
    if "sweep" not in run.tables:
        return
    points, labels, words = run.tables["sweep"], _point_labels(run), run.words
    costs, statuses, extremes = _costs(columns_of(points)), points["status"], ""
    if failed := int((~statuses.isin(GOOD_STATUSES)).sum()):
        verb = "has" if failed == 1 else "have"
        yield Alert(f"{failed} of {len(points)} points {verb} no acceptable plan.")
    counts = ", ".join(f"{n} {status}" for status, n in Counter(statuses).most_common())
    if np.isfinite(costs).any() and run.problem.objective:
        ends = dict.fromkeys([np.nanargmin(costs), np.nanargmax(costs)])
        span = ", up to ".join(f"{run.cost(costs[k])}, with {labels[k]}" for k in ends)
        measure = f"It is measured as {run.problem.objective.expression.text}."
        extremes = f"{run.cost_name}: {span}. {measure}"
    varied = listed([*map(words.name, _varied(run))])
    names = [name for name in points.columns if name != "message"][: len(_varied(run)) + 6]
    records = list(enumerate(points.to_dict("records")))
    rows = [[f"point {k}", *(_cell(run, name, x[name]) for name in names)] for k, x in records]
    messages = [f"Point {k}: {text}" for k, x in records if (text := _cell(run, "", x["message"]))]
    yield Section(
        "What was varied",
        f"Varying {varied} gives {counted(len(points), 'point')}: {counts}.",
        extremes,
        table(["", *map(words.name, names)], rows, "sweep.csv", 40),
        few(messages, 8, "sweep.csv"),
    )


def _varied(run: Run) -> list[str]:
    return list(run.outcome.varied or ())


def _cell(run: Run, name: str, value: object) -> str:
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return ""
    if name in _varied(run):
        return run.words.value(name, value, 6)
    is_chance = name.endswith((".risk", ".probability"))
    return percent(value) if is_chance else run.words.value(name, value, 4)


def _point_labels(run: Run, names: Names = None) -> list[str]:
    """Return a label such as `limit = 0.005, risk = 0.1` for each point."""
    points = run.tables["sweep"]
    if names is None:
        names = _varied(run)
        if points[names[0]].is_unique and all(isinstance(x, str) for x in points[names[0]]):
            names = names[:1]  # A name, such as a region's, says it all.
    return [
        ", ".join(f"{run.words.name(k)} = {_cell(run, k, x[k]) or 'as given'}" for k in names)
        for x in points.to_dict("records")
    ]


def _axis_name(curve: Curve) -> str:
    if curve.axis is CurveAxis.RISK:
        return "allowed risk"
    return "multiple of the cap" if curve.is_multiple else "cap"


def _curve_table(run: Run, curve: Curve) -> list[Block]:
    key, rows = "" if curve.is_multiple else run.quantity_of(curve.constraint), []
    for point in run.tables["curve"].to_dict("records"):
        value, risk = point[curve.column], point["risk"]
        cost = point["objective"] if math.isfinite(point["objective"]) else None
        shown, allowed = run.words.amount(key, value, 4), run.allowed_risk(curve.constraint)
        if curve.axis is CurveAxis.RISK:
            shown, allowed = percent(value), value
        change = difference(cost, run.outcome.objective)
        if point["chosen"]:
            shown, change = f"{shown} (chosen)", ""
        measured = apart(risk, allowed)[0] if math.isfinite(risk) else ""
        standing = point["verdict"] if point["status"] == Status.OPTIMAL else point["status"]
        rows.append([shown, run.cost(cost), change, measured, standing])
    first = f"{_axis_name(curve).capitalize()} of {run.words.quoted(curve.constraint)}"
    return table([first, run.cost_name, "Change", "Measured risk", "Limits"], rows, "curve.csv")


def _show(run: Run) -> Iterator[Section]:
    points = run.tables.get("sweep", run.tables.get("curve"))
    if points is None:
        return
    failures = f"A point with no verified {run.subject} is marked past the worst."
    failures = "" if points["status"].isin(GOOD_STATUSES).all() else failures
    if found := run.outcome.curve:
        note = (
            f"Each point is the best {run.subject} for another {_axis_name(found)} of "
            f"{run.words.quoted(found.constraint)}, with all else the same, and is checked as "
            f"this one was. The lines between are only a guide. {failures}"
        ).strip()
        cites = "curve.csv has the numbers."
        yield Section("A stricter or a looser limit", figures(curve(run)), note=note, cites=cites)
    yield Section("The trade-off", figures(tradeoff([run]), 3), note=failures)
    note, cites = "At most six of the optimal plans are drawn.", "plans.csv has every plan."
    yield Section("The plans", figures(plans(run)), note=note, cites=cites)


def tradeoff(runs: list[Run], names: Names = None) -> list[Panel]:
    """Draw the objective against what was varied, and against the measured risks."""
    if not (runs := [run for run in runs if len(run.tables.get("sweep", ()))]):
        return []
    along, sweeps = names[0] if names else _axis(runs[0]), [run.tables["sweep"] for run in runs]
    if along and not all(along in points for points in sweeps):
        return []
    if not along or any(points[along].dtype.kind not in "iuf" for points in sweeps):
        return [_scenarios(run) for run in runs]
    solved = sweeps[0][sweeps[0]["status"].isin(GOOD_STATUSES)]
    risks = [name for name in solved if name.endswith(".risk") and name not in _varied(runs[0])]
    risks = [name for name in risks if solved[name].max() > _RISKS_DIFFER * solved[name].min()]
    panels = [_curves(runs, along, name) for name in names or [along, *risks[:2]]]
    return [panel for panel in panels if panel.marks]


def curve(run: Run, names: Names = None) -> list[Panel]:
    """Draw the few points that `optimize` solved around its own."""
    found = run.outcome.curve
    if not found or "curve" not in run.tables or names:
        return []
    columns, along = columns_of(run.tables["curve"]), _axis_name(found)
    x, costs = columns[found.column].astype(float), _costs(columns)
    title = f"{run.cost_name} against the {along} of {run.words.quoted(found.constraint)}"
    is_share = found.axis is CurveAxis.RISK or run.words.is_share(run.quantity_of(found.constraint))
    share = "x" if is_share and not found.is_multiple else ""
    panel = Panel(title, x_label=along, percent=share, from_zero=False)
    if np.isfinite(costs).any():
        panel.marks.append(Line(x, costs, f"best {run.subject}", marker="o"))
    else:
        panel.rows = ()
    if (own := (columns["chosen"] == 1) & np.isfinite(costs)).any():
        panel.marks.append(dots(x[own], costs[own], f"this {run.subject}", marker="D"))
    panel.marks += _failures(x, _beyond(run, costs), columns["status"])
    return [panel]


def _axis(run: Run) -> str | None:
    """Return the varied number to draw curves along, unless the points are unrelated scenarios."""
    points, varied = run.tables["sweep"], _varied(run)
    if not (numeric := [name for name in varied if points[name].dtype.kind in "iuf"]):
        return None
    along = max(numeric, key=lambda name: points[name].nunique())
    curves = len(set(_point_labels(run, [name for name in varied if name != along])))
    return along if curves == 1 or curves <= len(points) / 2 else None


def _curves(runs: list[Run], along: str, name: str) -> Panel:
    """Draw the objective against column `name`, joining points that differ only in `along`."""
    words, is_measured = runs[0].words, name.endswith(".risk") and name not in _varied(runs[0])
    x_label = words.name(name)
    if is_measured:
        x_label = f"measured risk of {words.quoted(name.removesuffix('.risk'))}"
    panel = Panel(f"{runs[0].cost_name} against {x_label}", x_label=x_label, from_zero=False)
    panel.percent = "x" if is_measured or words.is_share(name) else ""
    curves: dict[str, Columns] = {}
    for run in (run for run in runs if name in run.tables["sweep"]):
        labels = np.array(_point_labels(run, [x for x in _varied(run) if x != along]))
        for label, points in run.tables["sweep"].groupby(labels, sort=False):
            key = ", ".join(filter(None, [run.label, label]))
            curves[key] = columns_of(points.sort_values(along, kind="stable"))
    chosen = _spaced(list(curves), 2 * MOST_LINES)
    if len(chosen) < len(curves):
        panel.title += f" ({len(chosen)} of {len(curves)} curves)"
    costs = np.concatenate([[], *(_costs(curves[key]) for key in chosen)])
    for place, key in enumerate(chosen):
        y = _costs(curves[key])
        x = np.where(is_measured & np.isnan(y), np.nan, curves[key][name].astype(float))
        line = nth_line(place, x, y, key or "optimal", marker="o")
        if np.isfinite(x + y).any():
            panel.marks.append(line)
        failures = _failures(x, _beyond(runs[0], costs, place), curves[key]["status"])
        if key:
            failures = [replace(x, colour=line.colour, label=f"{key}: {x.label}") for x in failures]
        panel.marks += [] if is_measured else failures
    if not np.isfinite(costs).any():
        panel.rows = ()
    xs = np.concatenate([[], *(mark.x for mark in panel.marks if isinstance(mark, Line))])
    xs = xs[np.isfinite(xs)]
    panel.log_x = bool(xs.size and xs.min() > 0 and xs.max() > _LOGARITHMIC_FROM * xs.min())
    return panel


def _costs(columns: Columns) -> np.ndarray:
    """Return the costs, with NaN where a point failed, since its closest plan is no answer."""
    is_solved = np.isin(columns["status"], GOOD_STATUSES)
    return np.where(is_solved, columns["objective"].astype(float), np.nan)


def _beyond(run: Run, costs: np.ndarray, place: int = 0) -> float:
    """Return a value past the worst cost, at which failed points never look good.

    Each further curve's failures lie a marker's height further out.
    """
    solved = costs[np.isfinite(costs)]
    if not solved.size:
        return place
    room = (0.15 + 0.09 * place) * (np.ptp(solved) or abs(solved[0]) or 1)
    return float(solved.min() - room if run.maximises else solved.max() + room)


def _failures(x: np.ndarray | float, y: np.ndarray | float, status: np.ndarray) -> list[Line]:
    """Mark the points that are infeasible, and the others that have no verified plan."""
    x, y = np.broadcast_arrays(x, y)
    infeasible = status == Status.INFEASIBLE
    other = ~infeasible & ~np.isin(status, GOOD_STATUSES)
    marks = [
        dots(x[infeasible], y[infeasible], "infeasible", ALARM, NO_VALUE_MARKERS[0]),
        dots(x[other], y[other], "no verified plan", GREY, NO_VALUE_MARKERS[1]),
    ]
    return [mark for mark in marks if mark.x.size]


def _scenarios(run: Run) -> Panel:
    """Draw the objective with a row for each point."""
    columns, first = columns_of(run.tables["sweep"]), _varied(run)[0]
    costs, names = _costs(columns), [_cell(run, first, x) for x in columns[first].tolist()]
    if len(set(names)) < len(names):
        names = [f"point {row}" for row in range(len(names))]
    rows = np.argsort(costs, kind="stable") if costs.size > _MOST_ROWS else np.arange(costs.size)
    y = np.arange(costs.size)[::-1]
    panel = Panel(f"{run.cost_name} by scenario {run.label}".strip(), x_label="objective")
    panel.rows = tuple(names[row] for row in rows[::-1])
    panel.marks.append(dots(costs[rows], y, "optimal", BLUE))
    panel.marks += _failures(_beyond(run, costs), y, columns["status"][rows])
    return panel


def plans(run: Run, names: Names = None) -> list[Panel]:
    """Draw the plans of a few points, spread over the sweep."""
    if not (found := run.parts("plans", "point")):
        return []
    labels, is_solved = _point_labels(run), run.tables["sweep"]["status"].isin(GOOD_STATUSES)
    solved = {labels[k]: found[str(k)] for k in np.flatnonzero(is_solved) if str(k) in found}
    panels = compared(run, {key: solved[key] for key in _spaced(list(solved), MOST_LINES)}, names)
    if {"time", "time.start", "time.unit"} & {*_varied(run)}:  # The points share no calendar.
        span = replace(run.problem.time, start_date=None, unit="time")
        return [replace(panel, time=span) for panel in panels]
    return panels


def _spaced(items: list[str], most: int) -> list[str]:
    """Return at most so many items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round()
    return [items[int(place)] for place in places]


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"plans": plans, "curve": curve},
    overlays={"tradeoff": tradeoff},
    files=("curve.csv", "sweep.csv"),
)
