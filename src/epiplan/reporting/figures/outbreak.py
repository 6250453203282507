"""The distribution of an outbreak's size."""

from __future__ import annotations

from epiplan.reporting.figures.panel import Panel, nth_line
from epiplan.reporting.figures.run import Run

_LOGARITHMIC_FROM = 1000  # cases. Beside so many, minor outbreaks would not show otherwise


def outbreak(runs: list[Run], names: list[str] | None) -> list[Panel]:
    tables = [(run.label, run.tables["outbreak"]) for run in runs if "outbreak" in run.tables]
    if not tables:
        return []
    lines = [
        nth_line(index, table["size"].to_numpy(), table["at_most"].to_numpy(), label, steps=True)
        for index, (label, table) in enumerate(tables)
    ]
    is_wide = max(x.x[-1] for x in lines) >= _LOGARITHMIC_FROM and min(x.x[0] for x in lines) > 0
    title = "Chance of at most so many cases"
    return [Panel(title, [*lines], x_label="cases", log_x=bool(is_wide), percent="y")]
