"""Views of what a plan leads to: trajectories, limits, risk and the sources of uncertainty."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.outcomes.plans import Rebound
from epiplan.reporting.figures.panel import (
    GREY,
    GUIDE_DASHES,
    GUIDE_WIDTH,
    INK,
    INNER_OPACITY,
    MOST_LINES,
    Band,
    Line,
    Mark,
    Panel,
    limit_line,
    nth_line,
)
from epiplan.reporting.figures.plans import by_group, grouping
from epiplan.reporting.figures.run import Columns, Run, columns_of, families, group_of, split

# An input is drawn if it is ever involved in this share of the variance.
_MATTERS = 0.02
_NO_SPREAD = 1e-7  # a band narrower than this share of the highest median is rounding error


def is_uncertain(series: Columns) -> bool:
    spread = np.nan_to_num(series["q975"] - series["q025"])
    return bool(spread.max() > _NO_SPREAD * np.abs(np.nan_to_num(series["q50"])).max())


def fan(series: Columns, index: int = 0, label: str = "") -> list[Mark]:
    """A median within its bands. In an overlay, which has labels, only the outer band."""
    x, uncertain = series["time"], is_uncertain(series)
    line = nth_line(index, x, series["q50"], label or "median" * uncertain)
    if not uncertain:
        return [line]
    if label:
        return [Band(x, series["q025"], series["q975"], colour=line.colour, opacity=0.15), line]
    outer = Band(x, series["q025"], series["q975"], "middle 95%")
    return [Band(x, series["q25"], series["q75"], "middle 50%", opacity=INNER_OPACITY), outer, line]


def trajectories(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        summed = families(name for name in run.series if group_of(name))
        for name in (name for name in names or run.focus if name in run.series):
            title = f"{name}, all groups" if name in summed else name
            panel = panels.setdefault(name, Panel(title, time=run.problem.time))
            series = run.series[name]
            bounds = [bound for bound in run.bounds if bound.variable == name]
            panel.marks += fan(series, index, run.label)
            if not run.label and is_uncertain(series) and any(b.on_mean for b in bounds):
                panel.marks.append(Line(series["time"], series["mean"], "mean", INK, (1, 1.2)))
            for bound in bounds:
                line = limit_line(bound.times, bound.levels)
                if bound.on_mean and is_uncertain(series):
                    line = replace(line, label=f"{line.label} on the mean", dashes=(1, 1.2))
                panel.marks.append(line)
    return list(panels.values())


def groups(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,) = runs
    found, panels = families(name for name in run.series if group_of(name)), []
    order = families([*run.focus, *found])
    for name in (name for name in names or order if name in found):
        first = run.series[found[name][0]]
        if first["time"].size > 1:
            means = {member: run.series[member]["mean"] for member in found[name]}
            title = f"{name}, by {grouping(run)}" + " (mean)" * is_uncertain(first)
            panels.append(by_group(title, run, first["time"], means))
    return panels


def risk(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("risk", "constraint")
        for name, members in _chosen(parts, names).items():
            x, title = parts[members[0]]["time"], f"Chance of breaking {name}"
            allowed = {run.chances[member].allowed_risk for member in members}
            risks = {member: parts[member]["risk"] for member in members}
            if len(members) > 1 and len(runs) == 1 and x.size > 1:
                panel = panels[name] = by_group(f"{title}, by {grouping(run)}", run, x, risks)
            else:
                title += ", worst group" * (len(members) > 1)
                panel = panels.setdefault(name, Panel(title, time=run.problem.time))
                line = nth_line(
                    index, x, np.max([*risks.values()], axis=0), run.label or "measured"
                )
                if len(members) == 1 and x.size > 1:
                    part, label = parts[members[0]], "" if run.label else "95% interval"
                    panel.marks.append(Band(x, part["low"], part["high"], label, line.colour, 0.25))
                panel.marks.append(_visible(line))
            panel.percent = "y"
            if not panel.heat:
                panel.marks += [limit_line(x, np.full(x.size, p), "allowed") for p in allowed]
    return list(panels.values())


def limits(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("limits", "constraint")
        for name, members in _chosen(parts, names).items():
            x = parts[members[0]]["time"]
            title = f"{name}: {run.outcome.constraints[members[0]].require}"
            if len(members) > 1 and len(runs) == 1 and x.size > 1:
                values = {member: parts[member]["value"] for member in members}
                panel = panels[name] = by_group(title, run, x, values)
            else:
                panel = panels.setdefault(name, Panel(title, time=run.problem.time))
                panel.marks += [
                    _visible(nth_line(index, x, parts[member]["value"], run.label or "value"))
                    for member in members
                ]
            if not panel.heat:
                panel.marks += [limit_line(x, parts[member]["bound"]) for member in members]
    return list(panels.values())


def rebound(runs: list[Run], names: list[str] | None) -> list[Panel]:
    """Each limit that breaks after the end, over its own window and on through that time."""
    (run,) = runs
    found, later, panels = run.outcome.rebound, run.parts("rebound", "constraint"), []
    if not isinstance(found, Rebound):
        return []
    broken = found.broken
    for members in _chosen({x: later[x] for x in broken}, names).values():
        member = min(members, key=lambda x: broken[x].first_time)
        report, after = run.outcome.constraints[member], later[member]
        if broken[member].is_risk:
            before, title = run.parts("risk", "constraint")[member], f"Chance of breaking {member}"
            allowed = np.full(before["time"].size, run.chances[member].allowed_risk)
            before, labels = (
                {**before, "value": before["risk"], "bound": allowed},
                ("measured", "allowed"),
            )
        else:
            before, title = (
                run.parts("limits", "constraint")[member],
                f"{member}: {report.require}",
            )
            labels = ("value", "limit")
        x, y, bound = (np.append(before[key], after[key]) for key in ("time", "value", "bound"))
        span = replace(run.problem.time, after=found.until - run.problem.time.end)
        marks: list[Mark] = [Line(x, y, labels[0]), limit_line(x, bound, labels[1])]
        panels.append(Panel(title, marks, span, percent="y" * broken[member].is_risk))
    return panels


def _chosen(parts: dict[str, Columns], names: list[str] | None) -> dict[str, list[str]]:
    known = {name: [name] for name in parts} | families(parts)
    return {name: known[name] for name in names or families(parts) if name in known}


def _visible(line: Line) -> Line:
    return line if np.ptp(line.x) else replace(line, marker="o", width=0)


def reproduction(runs: list[Run], names: list[str] | None) -> list[Panel]:
    span, marks = runs[0].problem.time, []
    for index, run in enumerate(runs):
        if "reproduction" in run.tables:
            marks += fan(columns_of(run.tables["reproduction"]), index, run.label)
    one = Line(
        np.array([span.start, span.last]), np.ones(2), "threshold", GREY, GUIDE_DASHES, GUIDE_WIDTH
    )
    return [Panel("Reproduction number", [*marks, one], span)] if marks else []


def total_indices(run: Run, name: str) -> dict[str, Columns]:
    """By input, an output's total Sobol index over time. Empty if it is never defined."""
    table = run.tables.get("sobol")
    if table is None or table.empty:
        return {}
    rows = table[table["variable"] == name]
    return split(rows, "parameter") if rows["total"].notna().any() else {}


def sobol(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,) = runs
    found = {name: parts for name in names or run.focus if (parts := total_indices(run, name))}
    reach: dict[str, float] = {}
    for parts in found.values():
        for parameter, part in parts.items():
            reach[parameter] = max(reach.get(parameter, 0), np.nan_to_num(part["total"]).max())
    # An input keeps its colour from one panel to the next.
    ranked, panels = sorted(reach, key=lambda parameter: -reach[parameter]), []
    for name, parts in found.items():
        peaks = {key: np.nan_to_num(part["total"]).max() for key, part in parts.items()}
        shown = sorted(peaks, key=lambda key: -peaks[key])[:MOST_LINES]
        lines: list[Mark] = [
            nth_line(index, parts[key]["time"], parts[key]["total"], key)
            for index, key in enumerate(ranked)
            if key in shown and peaks[key] >= _MATTERS
        ]
        panels.append(Panel(f"Variance of {name}, by input", lines, run.problem.time, percent="y"))
    return panels
