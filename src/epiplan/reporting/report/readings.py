"""The section that shows what was read from each table."""

from __future__ import annotations

import numpy as np

from epiplan.inference.readings import readings_of
from epiplan.problem import TimeSpan
from epiplan.problem.reading import Reading
from epiplan.reporting.figures import Panel, Run
from epiplan.reporting.figures.panel import GREY, Line
from epiplan.reporting.report.blocks import Block, Bullets, Columns, Figures, Section

_MOST_DOTS = 200  # beyond this, rows are drawn as a line
_MOST_PLOTS = 12
_WITHOUT_DATA = ("simulate", "optimize", "sweep")


def what_was_read(run: Run) -> Section:
    problem = run.problem
    readings = problem.readings if run.outcome.command in _WITHOUT_DATA else readings_of(problem)[0]
    blocks: list[Block] = []
    for index, reading in enumerate(readings):
        words: list[Block] = [f"{reading.key}:", Bullets(list(reading.lines))]
        if reading.times.size > 1 and index < _MOST_PLOTS:
            words = [Columns([words, [Figures([_panel(reading, problem.time)])]])]
        blocks += words
    return Section("What was read", blocks)


def _panel(reading: Reading, time: TimeSpan) -> Panel:
    x, y, left_out = reading.times, reading.values, reading.left_out
    left_out = np.zeros(x.size, bool) if left_out is None else left_out
    marks = [("used", ~left_out, Line.colour, "."), ("left out", left_out, GREY, "o")]
    panel = Panel(reading.key, time=time)
    for label, rows, colour, marker in marks:
        if rows.sum() > _MOST_DOTS:
            panel.marks.append(Line(x, np.where(rows, y, np.nan), label, colour, width=1))
        elif rows.any():
            panel.marks.append(Line(x[rows], y[rows], label, colour, width=0, marker=marker))
    return panel
