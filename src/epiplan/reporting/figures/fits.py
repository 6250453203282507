"""Views of a fit: the model against the data, and what the data say about each parameter."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from epiplan.reporting.figures.outcomes import fan
from epiplan.reporting.figures.panel import (
    GREY,
    GUIDE_DASHES,
    GUIDE_WIDTH,
    INK,
    INNER_OPACITY,
    Band,
    Line,
    Panel,
    nth_line,
)
from epiplan.reporting.figures.run import Run

_BINS, _MOST_DOTS, _MOST_PAIRS = 30, 300, 3
_CUT_TAIL = 0.002  # of the draws on each side, which would squeeze a histogram


def fit(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("predictive", "series")
        for name in (name for name in names or parts if name in parts):
            part, x = parts[name], parts[name]["time"]
            panel = panels.setdefault(name, Panel(name, time=run.problem.time))
            line = nth_line(index, x, part["fitted"], run.label or "best fit")
            if np.isfinite(part["q975"]).any():
                if not run.label:
                    panel.marks.append(
                        Band(x, part["q25"], part["q75"], "middle 50%", opacity=INNER_OPACITY)
                    )
                outer = "" if run.label else "middle 95%"
                panel.marks.append(Band(x, part["q025"], part["q975"], outer, line.colour))
            panel.marks += [line, Line(x, part["observed"], "observed", INK, width=0, marker=".")]
            if (final := run.parts("nowcast", "series").get(name)) and not run.label:
                x, colour = final["time"], nth_line(1, x, x, "").colour
                panel.marks.append(Band(x, final["q025"], final["q975"], "", colour, 0.3))
                panel.marks.append(Line(x, final["q50"], "once complete", colour, marker="."))
    return list(panels.values())


def tracking(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        parts = run.parts("tracking", "variable")
        for name in (name for name in names or parts if name in parts):
            panel = panels.setdefault(name, Panel(name, time=run.problem.time))
            panel.marks += fan(parts[name], index, run.label)
            if run.outcome.fitted and not run.label:
                ends = np.array([parts[name]["q025"].min(), parts[name]["q975"].max()])
                last = np.full(2, run.outcome.fitted.last_observation)
                panel.marks.append(
                    Line(last, ends, "last observation", GREY, GUIDE_DASHES, GUIDE_WIDTH)
                )
    return list(panels.values())


def penalty(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panel = Panel("Fitted penalty of the feedback law", time=runs[0].problem.time)
    for index, run in enumerate(run for run in runs if "penalty" in run.tables):
        x, y = (run.tables["penalty"][name].to_numpy(float) for name in ("time", "penalty"))
        panel.marks.append(replace(nth_line(index, x, y, run.label), marker="."))
    return [panel] if panel.marks else []


def _draws(run: Run, names: list[str] | None) -> dict[str, np.ndarray]:
    table = run.tables.get("draws")
    if table is None or len(table) < 2:
        return {}
    chosen = names or list(run.outcome.estimates or {})
    return {name: table[name].to_numpy(float) for name in chosen if name in table}


def estimates(runs: list[Run], names: list[str] | None) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        for name, draws in _draws(run, names).items():
            low, high = np.quantile(draws, [_CUT_TAIL, 1 - _CUT_TAIL])
            counts, edges = np.histogram(draws, _BINS, (low, high))
            x, y = np.repeat(edges, 2), np.r_[0, np.repeat(counts / counts.max(), 2), 0]
            panel = panels.setdefault(name, Panel(name, x_label="value", rows=()))
            line = replace(nth_line(index, x, y, run.label or "draws"), width=1.2)
            panel.marks += [Band(x, 0 * y, y, colour=line.colour), line]
            estimate = (run.outcome.estimates or {}).get(name)
            if estimate and not run.label:
                ends, tall = np.repeat(estimate.interval, 3), np.array([0, 1, np.nan] * 2)
                panel.marks += [
                    Line(np.full(2, estimate.value), tall[:2], "estimate", INK, width=1.2),
                    Line(ends, tall, "95% interval", GREY, GUIDE_DASHES, GUIDE_WIDTH),
                ]
    return list(panels.values())


def pairs(runs: list[Run], names: list[str] | None) -> list[Panel]:
    """Every pair of the names given, or else the most strongly correlated pairs."""
    (run,) = runs
    draws = {name: values for name, values in _draws(run, names).items() if np.ptp(values)}
    links = {(a, b): np.corrcoef(draws[a], draws[b])[0, 1] for a, b in combinations(draws, 2)}
    strongest = sorted(links, key=lambda pair: -abs(links[pair]))[:_MOST_PAIRS]
    panels = []
    for a, b in links if names else strongest:
        every = slice(None, None, -(-draws[a].size // _MOST_DOTS))
        dots = Line(draws[a][every], draws[b][every], width=0, marker=".")
        title = f"{b} against {a} (r = {links[a, b]:.2f})"
        panels.append(Panel(title, [dots], x_label=a, from_zero=False))
    return panels
