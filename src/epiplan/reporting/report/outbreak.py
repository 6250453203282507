"""The section on the fate of an outbreak in a stochastic model."""

from __future__ import annotations

from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.outbreak import outbreak_sentences
from epiplan.reporting.report.blocks import Block, Columns, Note, Section, figures


def outbreak(run: Run) -> Section:
    if not (found := run.outcome.outbreak):
        return Section("")
    words: list[Block] = [*outbreak_sentences(found)]
    words.append(
        Note(
            f"From {found.samples:,} epidemics, simulated in whole people. An outbreak dies out "
            "early if it ends before the new cases pass the square root of the population."
        )
    )
    drawn = figures(panels_of(run, "outbreak"), 1, "outbreak")
    return Section("The size of the outbreak", [Columns([drawn, words])])
