"""Views of forecasts: fans over what happened, and how well they did."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.outcomes.forecasts import period_end
from epiplan.reporting.figures.panel import GREY, INK, Band, Line, Panel, nth_line
from epiplan.reporting.figures.run import Run

_PAST_SHOWN = 4  # times the span of a forecast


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
        rows = np.concatenate([[*np.flatnonzero(origins == origin), -1] for origin in shown])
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
        spec = run.problem.data[name]
        dates = spec.rows.dates + period_end(spec, run.problem)
        near = (dates >= origins.min() - _PAST_SHOWN * summary.ahead) & (dates <= ends.max())
        marks = [
            Band(x, low, high, "middle 95%"),
            Band(x, lower, upper, "middle 50%", opacity=0.3),
            Line(x, median, "median forecast", marker="." * (len(rows) == 2 * len(shown))),
            Line(dates[near], spec.rows.values[near], "reported", INK, width=0, marker="."),
        ]
        panels.append(Panel(name, [*marks], time=span))
    return panels


def scores(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,), label = runs, "reports ahead"
    found = (run.outcome.forecast.scores if run.outcome.forecast else None) or {}
    found = {name: x for name, x in found.items() if not names or name in names}
    skill = Panel("Score against no change (lower is better)", x_label=label)
    coverage = Panel("Reports within the 95% and 50% intervals", x_label=label, percent="y")
    for index, (name, series) in enumerate(found.items()):
        x, by_horizon = np.array(list(series.by_horizon), float), series.by_horizon.values()
        relative = np.array([score.relative_wis for score in by_horizon], float)
        line = replace(nth_line(index, x, relative, name), marker=".")
        skill.marks.append(line)
        coverage.marks += [
            replace(line, y=np.array([score.coverage_95 for score in by_horizon])),
            replace(line, y=np.array([score.coverage_50 for score in by_horizon]), label=""),
        ]
    if not found:
        return []
    ends = np.array([1.0, max(int(h) for series in found.values() for h in series.by_horizon)])
    for panel, level, text in (
        (skill, 1, "no change"),
        (coverage, 0.95, "aim"),
        (coverage, 0.5, ""),
    ):
        panel.marks.append(Line(ends, np.full(2, level), text, GREY, (3, 2), 1.2))
    return [skill, coverage]
