"""Views of forecasts: fans over what happened, and how well they did."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.outcomes.forecasts import period_end
from epiplan.reporting.figures.panel import (
    GREY,
    GUIDE_DASHES,
    GUIDE_WIDTH,
    INK,
    INNER_OPACITY,
    Band,
    Line,
    Mark,
    Panel,
    nth_line,
)
from epiplan.reporting.figures.run import Run

_SCORES = (
    ("Error against no change (lower is better)", "relative_wis", 1.0, "no change"),
    ("Reports within the 95% interval", "coverage_95", 0.95, "aim"),
    ("Reports within the 50% interval", "coverage_50", 0.5, "aim"),
)
_PAST_SHOWN = 4  # times the span of a forecast
_HALF_WIDTH = 0.15  # of the time between reports


def fans(runs: list[Run], names: list[str] | None) -> list[Panel]:
    """Of a backtest, as many as fit side by side."""
    (run,), panels = runs, []
    span, summary = run.problem.time, run.outcome.forecast
    for name, part in run.parts("forecast", "target").items():
        if summary is None or (names and name not in names):
            continue
        origins, ends = (
            np.array([span.to_time(x) for x in part[key][part["output_type_id"] == 0.5]])
            for key in ("origin_date", "target_end_date")
        )
        shown = [origins.min()]
        for origin in np.unique(origins):
            shown += [origin] * bool(origin >= shown[-1] + summary.ahead - span.slack)
        # A gap between two fans keeps their bands apart.
        fans = [np.flatnonzero(origins == origin) for origin in shown]
        # A fan of one report is given some width.
        fans = [np.repeat(fan, 2) if fan.size == 1 else fan for fan in fans]
        rows = np.concatenate([[*fan, -1] for fan in fans])
        x, low, lower, median, upper, high = (
            np.append(values, np.nan)[rows]
            for values in (
                ends,
                *(
                    part["value"][part["output_type_id"] == q]
                    for q in (0.025, 0.25, 0.5, 0.75, 0.975)
                ),
            )
        )
        spec, single = run.problem.data[name], np.flatnonzero(x[:-1] == x[1:])
        x[single] -= _HALF_WIDTH * spec.rows.usual
        x[single + 1] += _HALF_WIDTH * spec.rows.usual
        dates = spec.rows.dates + period_end(spec, run.problem)
        near = (dates >= origins.min() - _PAST_SHOWN * summary.ahead) & (dates <= ends.max())
        marks: list[Mark] = [
            Band(x, low, high, "middle 95%"),
            Band(x, lower, upper, "middle 50%", opacity=INNER_OPACITY),
            Line(x, median, "median forecast"),
            Line(dates[near], spec.rows.values[near], "reported", INK, width=0, marker="."),
        ]
        panels.append(Panel(name, marks, time=span))
    return panels


def scores(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,), panels = runs, []
    scored = (run.outcome.forecast.scores if run.outcome.forecast else None) or {}
    found = {name: x.by_horizon for name, x in scored.items() if not names or name in names}
    for title, key, aim, label in _SCORES if found else ():
        panel = Panel(title, x_label="reports ahead", percent="y" * (aim < 1))
        for index, (name, by_horizon) in enumerate(found.items()):
            y = np.array([getattr(score, key) for score in by_horizon.values()], float)
            line = nth_line(index, np.array(list(by_horizon), float), y, name)
            panel.marks.append(replace(line, marker="."))
        ends = np.array([1.0, max(int(h) for by_horizon in found.values() for h in by_horizon)])
        panel.marks.append(Line(ends, np.full(2, aim), label, GREY, GUIDE_DASHES, GUIDE_WIDTH))
        panels.append(panel)
    return panels
