"""The marks and panels that several topics draw."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiplan.problem import Element
from epiplan.reporting.blocks import Names
from epiplan.reporting.charts.panel import (
    ALARM,
    GREY,
    GUIDE_DASHES,
    GUIDE_WIDTH,
    INNER_OPACITY,
    MOST_LINES,
    Band,
    Heat,
    Line,
    Mark,
    Panel,
    nth_line,
)
from epiplan.reporting.run import Columns, Run, families, group_of

_NO_SPREAD = 1e-7  # a band narrower than this share of the highest median is rounding error


def has_spread(series: Columns) -> bool:
    """Return whether the quantiles of a series differ."""
    spread = np.nan_to_num(series["q975"] - series["q025"])
    return bool(spread.max() > _NO_SPREAD * np.abs(np.nan_to_num(series["q50"])).max())


def bands(series: Columns) -> list[Mark]:
    """Return the middle 50% and 95% of a series of quantiles."""
    x = series["time"]
    inner = Band(x, series["q25"], series["q75"], "middle 50%", opacity=INNER_OPACITY)
    return [inner, Band(x, series["q025"], series["q975"], "middle 95%")]


def fan(series: Columns, index: int = 0, label: str = "") -> list[Mark]:
    """Return a median within its bands. An overlay, which has labels, gets only the outer band."""
    line = nth_line(index, series["time"], series["q50"], label)
    if not has_spread(series):
        return [line]
    if label:
        return [Band(line.x, series["q025"], series["q975"], "", line.colour, 0.15), line]
    return [*bands(series), replace(line, label="median")]


def guide(x: list[float] | np.ndarray, y: list[float] | np.ndarray, label: str) -> Line:
    """Return a grey dashed line to compare with."""
    return Line(np.array(x, float), np.array(y, float), label, GREY, GUIDE_DASHES, GUIDE_WIDTH)


def limit_line(x: np.ndarray, y: np.ndarray, label: str = "limit") -> Line:
    """Return a limit's line, or its marker if it applies at one time."""
    if np.ptp(x) == 0:
        return Line(x[:1], y[:1], f"{label} at one time", ALARM, width=0, marker="D")
    return Line(x, y, label, ALARM, GUIDE_DASHES, width=1.3)


def each_part(
    runs: list[Run], table: str, key: str, names: Names
) -> Iterator[tuple[int, Run, str, Columns]]:
    """Yield each result's place, the result, and the name and columns of each chosen part."""
    for index, run in enumerate(runs):
        parts = run.parts(table, key)
        yield from ((index, run, name, parts[name]) for name in names or parts if name in parts)


def by_group(panel: Panel, x: np.ndarray, values: Columns, steps: bool = False) -> Panel:
    """Fill a panel with a line for each of a few groups, or with a heat map of many."""
    groups = {group_of(name) or name: y for name, y in values.items()}
    if len(groups) > MOST_LINES and all(len(Element.of(name).groups) > 1 for name in values):
        rows: dict[str, list[np.ndarray]] = {}
        for name, y in values.items():
            rows.setdefault(Element.of(name).groups[0], []).append(y)
        groups = {label: np.mean(ys, axis=0) for label, ys in rows.items()}
        panel.title += ", averaged over the second group of each pair"
    if len(groups) <= MOST_LINES:
        panel.marks += [nth_line(k, x, y, g, steps) for k, (g, y) in enumerate(groups.items())]
    else:
        panel.marks.append(Heat(x, np.array(list(groups.values()), float)[:, :-1]))
        panel.rows = tuple(groups)
    return panel


def controls_of(plan: Columns, names: Names = None) -> dict[str, list[str]]:
    """Return each control of a plan with its columns."""
    return families((name for name in plan if name != "time"), names)


def held(run: Run, plan: Columns, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a step plot of the columns' average, up to the end time."""
    values = np.mean([plan[name] for name in columns], axis=0)
    span, last = run.problem.time, plan["time"][-1]
    # The points of a sweep may each have their own end.
    end = span.end if 0 < span.end - last <= 1.001 * span.step else last + span.step
    return np.append(plan["time"], end), np.append(values, values[-1])


def compared(run: Run, plans: Mapping[str, Columns], names: Names) -> list[Panel]:
    """Return a panel for each control, with a line for each of the labelled plans."""
    panels: dict[str, Panel] = {}
    for index, (label, plan) in enumerate(plans.items()):
        for name, columns in controls_of(plan, names).items():
            detail = ", averaged over groups" if len(columns) > 1 else ""
            panel = panels.setdefault(name, run.panel(name, detail))
            panel.marks.append(nth_line(index, *held(run, plan, columns), label, steps=True))
    return list(panels.values())
