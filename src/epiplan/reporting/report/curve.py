"""The section on what a stricter or a looser limit would cost."""

from __future__ import annotations

from epiplan.outcomes.verdict import Status
from epiplan.reporting.curve import axis_name, curve_rows
from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.report.blocks import Figures, Note, Section, Table


def curve(run: Run) -> Section:
    found, rows = run.outcome.curve, curve_rows(run.record)
    if not (found and rows):
        return Section("")
    note = (
        f"Each point is the best {run.subject} for another {axis_name(found)} of "
        f"“{found.constraint}”, with all else the same, and is checked as this one was. "
        "The lines between are only a guide. curve.csv has the numbers."
    )
    if (run.tables["curve"]["status"] != Status.OPTIMAL).any():
        note += f" A point with no verified {run.subject} is marked past the worst."
    return Section(
        "A stricter or a looser limit",
        [Figures(panels_of(run, "curve")), Table(rows[0], rows[1:]), Note(note)],
    )
