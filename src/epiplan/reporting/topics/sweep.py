"""A sweep's points, and the few that `optimize --curve` solves around its own."""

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
from epiplan.outcomes.words import OBJECTIVE, counted
from epiplan.reporting.blocks import (
    Alert,
    Block,
    Names,
    Note,
    Said,
    Section,
    Topic,
    few,
    figures,
    table,
)
from epiplan.reporting.charts.panel import (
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
from epiplan.reporting.run import Columns, Run, columns_of
from epiplan.reporting.topics.cost import cost_name, difference
from epiplan.reporting.topics.limits import allowed_risk, quantity_of
from epiplan.reporting.views import compared

_MOST_ROWS = 16  # of points, that are drawn in their own order
_RISKS_DIFFER = 1.5  # risks make a curve if the highest is so many times the lowest
_LOGARITHMIC_FROM = 30  # and an axis is logarithmic from this ratio
_PAST_THE_WORST = 0.15  # failures are marked this share of the range past the worst cost
_LANE = 0.09  # and each further curve's this much further


def _say(run: Run) -> Iterator[Said]:
    if found := run.outcome.curve:
        yield Section("Other limits", _curve_table(run, found))
    if "sweep" not in run.tables:
        return
    points, labels, words = run.tables["sweep"], _point_labels(run), run.words
    costs, statuses = _costs(columns_of(points)), points["status"]
    if failed := int((~statuses.isin(GOOD_STATUSES)).sum()):
        verb = "has" if failed == 1 else "have"
        yield Alert(f"{failed} of {len(points)} points {verb} no acceptable plan.")
    counts = ", ".join(f"{n} {status}" for status, n in Counter(statuses).most_common())
    varied = listed([*map(words.name, _varied(run))])
    blocks: list[Block] = [f"Varying {varied} gives {counted(len(points), 'point')}: {counts}."]
    if np.isfinite(costs).any() and run.problem.objective:
        ends = dict.fromkeys([np.nanargmin(costs), np.nanargmax(costs)])
        told = [f"{words.amount(OBJECTIVE, costs[k], 4)}, with {labels[k]}" for k in ends]
        measure = f"It is measured as {run.problem.objective.expression.text}."
        blocks.append(f"{cost_name(run)}: {', up to '.join(told)}. {measure}")
    names = [name for name in points.columns if name != "message"][: len(_varied(run)) + 6]
    cells = zip(*([_cell(run, name, x) for x in points[name]] for name in names), strict=True)
    rows = [[f"point {k}", *row] for k, row in enumerate(cells)]
    blocks += table(["", *map(words.name, names)], rows, "sweep.csv", 40)
    said = [f"Point {k}: {x}" for k, x in enumerate(points["message"]) if isinstance(x, str) and x]
    yield Section("What was varied", blocks + few(said, 8, "sweep.csv"))


def _varied(run: Run) -> list[str]:
    return list(run.outcome.varied or ())


def _cell(run: Run, name: str, value: object) -> str:
    if value is None or value != value:
        return ""
    if not isinstance(value, int | float):
        return str(value)
    if name in _varied(run):
        return run.words.value(name, value, 6)
    return (
        percent(value)
        if name.endswith((".risk", ".probability"))
        else run.words.value(name, value, 4)
    )


def _point_labels(run: Run, names: Names = None) -> list[str]:
    """Return `limit = 0.005, risk = 0.1` for each point."""
    points = run.tables["sweep"]
    if names is None:
        names = _varied(run)
        first = points[names[0]]
        if first.is_unique and all(isinstance(value, str) for value in first):
            names = names[:1]  # such as a region, which says it all
    told = [
        [f"{run.words.name(name)} = {_cell(run, name, x) or 'as given'}" for x in points[name]]
        for name in names
    ]
    return [", ".join(column[row] for column in told) for row in range(len(points))]


def _axis_name(curve: Curve) -> str:
    if curve.axis is CurveAxis.RISK:
        return "allowed risk"
    return "multiple of the cap" if curve.is_multiple else "cap"


def _curve_table(run: Run, curve: Curve) -> list[Block]:
    words, rows = run.words, []
    key = "" if curve.is_multiple else quantity_of(run, curve.constraint)
    for point in run.tables["curve"].to_dict("records") if "curve" in run.tables else ():
        value, cost, risk = point[curve.column], point["objective"], point["risk"]
        shown, allowed = words.amount(key, value, 4), allowed_risk(run, curve.constraint)
        if curve.axis is CurveAxis.RISK:
            shown, allowed = percent(value), value
        is_compared = math.isfinite(cost) and not point["chosen"]
        rows.append(
            [
                f"{shown} (chosen)" if point["chosen"] else shown,
                words.amount(OBJECTIVE, cost, 4) if math.isfinite(cost) else "",
                difference(cost, run.outcome.objective) if is_compared else "",
                apart(risk, allowed)[0] if math.isfinite(risk) else "",
                point["verdict"] if point["status"] == Status.OPTIMAL else point["status"],
            ]
        )
    first = f"{_axis_name(curve).capitalize()} of {words.quoted(curve.constraint)}"
    return table([first, cost_name(run), "Change", "Measured risk", "Limits"], rows, "curve.csv")


def _show(run: Run) -> Iterator[Section]:
    failures = f"A point with no verified {run.subject} is marked past the worst."
    if (found := run.outcome.curve) and (blocks := figures(curve(run, None))):
        text = (
            f"Each point is the best {run.subject} for another {_axis_name(found)} of "
            f"{run.words.quoted(found.constraint)}, with all else the same, and is checked as "
            "this one was. The lines between are only a guide."
        )
        if (run.tables["curve"]["status"] != Status.OPTIMAL).any():
            text += f" {failures}"
        note = Note(text, "curve.csv has the numbers.")
        yield Section("A stricter or a looser limit", [*blocks, note])
    if blocks := figures(tradeoff([run], None), 3):
        is_solved = run.tables["sweep"]["status"].isin(GOOD_STATUSES).all()
        yield Section("The trade-off", blocks if is_solved else [*blocks, Note(failures)])
    if blocks := figures(plans(run, None)):
        note = Note("At most six of the optimal plans are drawn.", "plans.csv has every plan.")
        yield Section("The plans", [*blocks, note])


def tradeoff(runs: list[Run], names: Names) -> list[Panel]:
    """Draw the objective against what was varied, and against the measured risks."""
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
    points = first.tables["sweep"]
    solved = points[points["status"].isin(GOOD_STATUSES)]
    # A risk that every point holds at one level makes no curve.
    risks = [
        name
        for name in points
        if name.endswith(".risk") and name not in _varied(first)
        if solved[name].max() > _RISKS_DIFFER * solved[name].min()
    ]
    chosen = names or [along, *risks[:2]]
    panels = [_curves(swept, along, name) for name in chosen]
    return [panel for panel in panels if panel.marks]


def curve(run: Run, names: Names) -> list[Panel]:
    """Draw the few points that `optimize` solved around its own."""
    found = run.outcome.curve
    if not found or "curve" not in run.tables or names:
        return []
    columns, along = columns_of(run.tables["curve"]), _axis_name(found)
    x, costs = columns[found.column].astype(float), _costs(columns)
    title = f"{cost_name(run)} against the {along} of {run.words.quoted(found.constraint)}"
    is_cap = found.axis is CurveAxis.CAP and not found.is_multiple
    is_share = (
        run.words.is_share(quantity_of(run, found.constraint)) if is_cap else not found.is_multiple
    )
    panel = Panel(title, x_label=along, percent="x" if is_share else "", from_zero=False)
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
    """Return the varied number to draw curves along, unless the points are unrelated scenarios."""
    points, varied = run.tables["sweep"], _varied(run)
    numeric = [name for name in varied if points[name].dtype.kind in "iuf"]
    if not numeric:
        return None
    along = max(numeric, key=lambda name: points[name].nunique())
    curves = len(set(_point_labels(run, [name for name in varied if name != along])))
    return along if curves == 1 or curves <= len(points) / 2 else None


def _curves(runs: list[Run], along: str, name: str) -> Panel:
    """Draw the objective against column `name`, joining points that differ only in `along`."""
    measured = name.endswith(".risk") and name not in _varied(runs[0])
    words, key = runs[0].words, name.removesuffix(".risk") if measured else name
    x_label = f"measured risk of {words.quoted(key)}" if measured else words.name(key)
    panel = Panel(f"{cost_name(runs[0])} against {x_label}", x_label=x_label, from_zero=False)
    panel.percent = "x" if measured or words.is_share(key) else ""
    curves: dict[str, Columns] = {}
    for run in (run for run in runs if name in run.tables["sweep"]):
        columns = columns_of(run.tables["sweep"])
        others = np.array(_point_labels(run, [n for n in _varied(run) if n != along]))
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
    """Return the costs, with NaN where a point failed: its closest plan is not an answer."""
    return np.where(
        np.isin(columns["status"], GOOD_STATUSES), columns["objective"].astype(float), np.nan
    )


def _beyond(run: Run, costs: np.ndarray, lane: int = 0) -> float:
    """Return where to mark failed points: past the worst cost, so that they never look good."""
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
    costs, first = _costs(columns), columns[_varied(run)[0]]
    names = [_cell(run, _varied(run)[0], value) for value in first.tolist()]
    if len(set(names)) < len(names):
        names = [f"point {row}" for row in range(len(names))]
    rows = np.arange(costs.size)
    if costs.size > _MOST_ROWS:
        rows = np.argsort(costs, kind="stable")
    y = np.arange(costs.size)[::-1]
    panel = Panel(f"{cost_name(run)} by scenario {run.label}".strip(), x_label="objective")
    panel.rows = tuple(names[row] for row in rows[::-1])
    panel.marks.append(Line(costs[rows], y, "optimal", width=0, marker="o"))
    panel.marks += _failures(np.full(y.size, _beyond(run, costs)), y, columns["status"][rows])
    return panel


def plans(run: Run, names: Names) -> list[Panel]:
    """Draw the plans of a few points, spread over the sweep."""
    found = run.parts("plans", "point")
    if not found:
        return []
    points, labels = run.tables["sweep"], _point_labels(run)
    solved = {
        label: found[str(point)]
        for point, (label, status) in enumerate(zip(labels, points["status"], strict=True))
        if status in GOOD_STATUSES and str(point) in found
    }
    panels = compared(run, {key: solved[key] for key in _spaced(list(solved), MOST_LINES)}, names)
    if any(name in ("time", "time.start", "time.unit") for name in _varied(run)):
        # The points do not share a calendar.
        span = replace(run.problem.time, start_date=None, unit="time")
        return [replace(panel, time=span) for panel in panels]
    return panels


def _spaced(items: list[str], most: int) -> list[str]:
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round()
    return [items[int(place)] for place in places]


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"plans": plans, "curve": curve},
    overlays={"tradeoff": tradeoff},
    files=("curve.csv", "sweep.csv"),
)
