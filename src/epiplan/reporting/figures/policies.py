"""Views of a policy: the rule, the levels that it sets, single epidemics, and their costs."""

from __future__ import annotations

import numpy as np

from epiplan.outcomes.formatting import number
from epiplan.problem.policy import TiersSpec
from epiplan.reporting.figures.panel import (
    ALARM,
    COLOURS,
    GUIDE_DASHES,
    INK,
    INNER_OPACITY,
    Band,
    Line,
    Panel,
    limit_line,
    nth_line,
)
from epiplan.reporting.figures.run import Columns, Run
from epiplan.reporting.policy_wording import TRENDS

# Where the last tier, and the last cell, are drawn to: multiples of where they start.
_LAST_TIER, _LAST_CELL = 1.25, 1.4


def _chosen(parts: dict[str, Columns], names: list[str] | None) -> dict[str, Columns]:
    return {k: x for k, x in parts.items() if not names or {k, k.partition("[")[0]} & set(names)}


def levels(runs: list[Run], names: list[str] | None) -> list[Panel]:
    run, panels = runs[0], []
    for name, part in _chosen(run.parts("levels", "control"), names).items():
        x = np.append(part["time"], run.problem.time.end)
        corners = np.repeat(x, 2)[1:-1]
        q025, q25, q75, q975 = (np.repeat(part[key], 2) for key in ("q025", "q25", "q75", "q975"))
        median = Line(x, np.append(part["q50"], part["q50"][-1]), steps=True)
        marks: list[Line | Band] = [median]
        if (q025 != q975).any():
            marks = [
                Band(corners, q25, q75, "middle 50%", opacity=INNER_OPACITY),
                Band(corners, q025, q975, "middle 95%"),
                Line(median.x, median.y, "median", steps=True),
            ]
        panels.append(Panel(name, list(marks), run.problem.time))
    return panels


def rule(runs: list[Run], names: list[str] | None) -> list[Panel]:
    run, panels = runs[0], []
    for name, spec in run.record.solved.policy.items() if run.outcome.policy else ():
        if isinstance(spec, TiersSpec) and spec.up and spec.down and name in (names or [name]):
            last, y = (
                _LAST_TIER * max(*spec.up, *spec.down),
                np.array([*spec.levels, spec.levels[-1]]),
            )
            steps = {"stepping up": spec.up, "stepping down": spec.down}
            marks = [
                nth_line(k, np.array([min(0, x[0]), *x, last]), y, label, steps=True)
                for k, (label, x) in enumerate(steps.items())
            ]
            panels.append(Panel(f"{name}, by the latest report", list(marks), x_label=spec.signal))
    for name, cells in _chosen(run.parts("rule", "control"), names).items():
        low, high = cells["low"].astype(float), cells["high"].astype(float)
        if not (np.isfinite(low) | np.isfinite(high)).all():
            continue
        middles = (np.where(low > 0, low, 0) + np.where(high < np.inf, high, _LAST_CELL * low)) / 2
        title = f"The usual {name}, by trend"
        panel = Panel(title, x_label=cells["signal"][0])
        for colour, trend in zip(COLOURS, TRENDS, strict=False):
            if (own := cells["trend"] == trend).any():
                panel.marks.append(Line(middles[own], cells["q50"][own], trend, colour, marker="o"))
        panels.append(panel)
    return panels


def epidemics(runs: list[Run], names: list[str] | None) -> list[Panel]:
    """For a few single epidemics: what was reported, the level set, and what followed."""
    run, panels = runs[0], dict[tuple[str, str], Panel]()
    for index, (label, part) in enumerate(run.parts("epidemics", "epidemic").items()):
        for kind, title in (("report", "Reports of {}"), ("level", "{}"), ("output", "{}")):
            of_kind = part["kind"] == kind
            present = list(dict.fromkeys(part["variable"][of_kind]))
            usual = [x for x in run.focus if x in present][:1] if kind == "output" else present[:2]
            for name in [x for x in names if x in present] if names else usual:
                rows = of_kind & (part["variable"] == name)
                x, y = part["time"][rows], part["value"][rows]
                if kind == "level":
                    x, y = np.append(x, run.problem.time.end), np.append(y, y[-1])
                panel = Panel(title.format(name), time=run.problem.time)
                panel = panels.setdefault((kind, name), panel)
                panel.marks.append(nth_line(index, x, y, label, steps=kind == "level"))
    for bound in run.bounds:
        if ("output", bound.variable) in panels:
            panels["output", bound.variable].marks.append(limit_line(bound.times, bound.levels))
    return list(panels.values())


def costs(runs: list[Run], names: list[str] | None) -> list[Panel]:
    run = runs[0]
    if "costs" not in run.tables or names:
        return []
    table = run.tables["costs"]
    x, y = (
        np.column_stack([table["low"], table["high"]]).ravel(),
        np.repeat(table["share"].to_numpy(), 2),
    )
    what = "objective" if run.maximises else "cost"
    panel = Panel(
        "Share of epidemics, by their " + what,
        [Band(x, 0 * y, y, opacity=0.45)],
        x_label=what,
        percent="y",
    )
    fixed = (run.outcome.alternatives or {}).get("fixed plan")
    marked = [
        ("this rule", run.outcome.objective, INK),
        ("fixed plan", fixed.objective if fixed else None, ALARM),
    ]
    for label, value, colour in marked:
        if value is not None:
            ends = np.array([0, y.max()])
            panel.marks.append(
                Line(np.full(2, value), ends, f"{label}, {number(value)}", colour, GUIDE_DASHES)
            )
    return [panel]
