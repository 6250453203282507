"""Several topics draw with these marks and panels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from epiplan.reporting.charts.panel import Band, Heat, Mark, Panel, nth_line
from epiplan.reporting.charts.style import MOST_LINES
from epiplan.reporting.run import Columns, Names, Run, families, groups_of

_NO_SPREAD = 1e-7  # A band narrower than this share of the highest median is rounding error.


def merged(panels: Iterable[Panel]) -> list[Panel]:
    """Join the panels that have the same key, or failing that the same title."""
    found: dict[str, Panel] = {}
    for panel in panels:
        found.setdefault(panel.key or panel.title, replace(panel, marks=[])).marks += panel.marks
    return list(found.values())


def overlaid(draw: Callable[[Run, Names], list[Panel]]) -> Callable[..., list[Panel]]:
    """Turn a function that draws one result into one that draws a list of them together."""
    return lambda runs, names: merged(panel for run in runs for panel in draw(run, names))


def has_spread(series: Columns) -> bool:
    """Return whether the quantiles of a series differ."""
    spread = np.nan_to_num(series["q975"] - series["q025"])
    return bool(spread.max() > _NO_SPREAD * np.abs(np.nan_to_num(series["q50"])).max())


def bands(series: Columns) -> list[Mark]:
    """Return the middle 50% and 95% of a series of quantiles."""
    inner = Band(series["time"], series["q25"], series["q75"], "middle 50%", opacity=0.3)
    return [inner, Band(series["time"], series["q025"], series["q975"], "middle 95%")]


def fan(series: Columns, place: int = 0, label: str = "") -> list[Mark]:
    """Return a median within its bands. One of several, which has a label, gets the outer band."""
    line = nth_line(place, series["time"], series["q50"], label)
    if not has_spread(series):
        return [line]
    if label:
        return [Band(line.x, series["q025"], series["q975"], "", line.colour, 0.15), line]
    return [*bands(series), replace(line, label="median")]


def by_group(panel: Panel, x: np.ndarray, values: Columns, steps: bool = False) -> Panel:
    """Fill a panel with a line for each of a few groups, or with a heat map of many."""
    groups = {",".join(groups_of(name)) or name: y for name, y in values.items()}
    if len(groups) > MOST_LINES and all(len(groups_of(name)) > 1 for name in values):
        rows: dict[str, list[np.ndarray]] = {}
        for name, y in values.items():
            rows.setdefault(groups_of(name)[0], []).append(y)
        groups = {label: np.mean(ys, axis=0) for label, ys in rows.items()}
        panel.title += ", averaged over the second group of each pair"
    if len(groups) <= MOST_LINES:
        panel.marks += [
            nth_line(k, x, groups[name], name, steps=steps) for k, name in enumerate(groups)
        ]
    else:
        panel.marks.append(Heat(x, np.array(list(groups.values()), float)[:, :-1]))
        panel.rows = tuple(groups)
    return panel


def controls_of(plan: Columns, names: Names = None) -> dict[str, list[str]]:
    """Return each control of a plan with its columns."""
    return families((name for name in plan if name != "time"), names)


def held(run: Run, plan: Columns, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the values of a step plot of the columns' average, up to the end."""
    values = np.mean([plan[name] for name in columns], axis=0)
    span, last = run.problem.time, plan["time"][-1]
    # The points of a sweep may each have their own end.
    end = span.end if 0 < span.end - last <= span.step + span.slack else last + span.step
    return np.append(plan["time"], end), np.append(values, values[-1])


def compared(run: Run, plans: Mapping[str, Columns], names: Names) -> list[Panel]:
    """Return a panel for each control, with a line for each of the labelled plans."""
    panels = []
    for place, (label, plan) in enumerate(plans.items(), run.place):
        for name, columns in controls_of(plan, names).items():
            panel = run.panel(name, ", averaged over groups" if len(columns) > 1 else "")
            panel.marks.append(nth_line(place, *held(run, plan, columns), label, steps=True))
            panels.append(panel)
    return merged(panels)
