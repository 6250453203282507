"""Whether the stated chances are the real ones: the track record, and a backtest's calibration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiplan.outcomes.formatting import percent
from epiplan.reporting.blocks import Names, Note, Said, Section, Topic, figures, table
from epiplan.reporting.charts.panel import MOST_LINES, Panel, nth_line
from epiplan.reporting.run import Run
from epiplan.reporting.views import guide


def _say(run: Run) -> Iterator[Said]:
    sentences = [run.outcome.track_record.message] if run.outcome.track_record else []
    if (rows := run.tables.get("calibration")) is not None and len(rows):
        above, not_under = (
            np.average(rows["exceeded"], weights=rows["count"] * (rows["level"] == level))
            for level in (0.95, 0.05)
        )
        sentences.append(
            f"The reports passed the 95% point {percent(above, 2)} of the time, and were at or "
            f"under the 5% point {percent(1 - not_under, 2)} of the time. Each should be near 5%."
        )
    yield Section("Track record", sentences)


def _show(run: Run) -> Iterator[Section]:
    if blocks := figures(calibration(run, None)):
        note = Note("Above the dashed line, reports passed a level more often than was stated.")
        yield Section("Stated and observed chances", [*blocks, note])
    records = (run.outcome.track_record and run.outcome.track_record.series) or {}
    rows = [
        [f"{run.words.opening(name)}, {kind}", percent(x.above, 2), percent(x.below, 2), weight]
        for name, record in records.items()
        for kind, x, weight in (
            ("by the model alone", record.model, ""),
            ("corrected", record.corrected, percent(record.weight, 2)),
        )
    ]
    head = [
        "Forecasts",
        "Above the 95% point",
        "Under the 5% point",
        "Statistical forecaster's weight",
    ]
    note = Note("Each forecast, and its correction, used only what was known when it was made.")
    yield Section("How earlier forecasts fared", [*table(head, rows), note] if rows else [])


def calibration(run: Run, names: Names) -> list[Panel]:
    """Draw how often a backtest's reports passed each quantile, against the stated chance."""
    parts = run.parts("calibration", "horizon")
    panel = Panel("Observed chance of passing a level", x_label="stated chance", percent="xy")
    for index, horizon in enumerate(list(parts)[:: -(-len(parts) // MOST_LINES) or 1]):
        x, y = 1 - parts[horizon]["level"][::-1], parts[horizon]["exceeded"][::-1]
        panel.marks.append(replace(nth_line(index, x, y, f"{horizon} ahead"), marker="."))
    return (
        [replace(panel, marks=[*panel.marks, guide([0, 1], [0, 1], "as stated")])] if parts else []
    )


TOPIC = Topic(
    say=_say, show=_show, figures={"calibration": calibration}, files=("calibration.csv",)
)
