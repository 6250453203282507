"""A result's figures: views give panels, which become a matplotlib figure or inline SVG."""

from epiplan.reporting.figures.kinds import panels_of, plot
from epiplan.reporting.figures.outcomes import total_indices
from epiplan.reporting.figures.panel import HEAT, Panel
from epiplan.reporting.figures.run import Run, families, group_of
from epiplan.reporting.figures.svg import inline_svgs
from epiplan.reporting.figures.sweeps import point_labels, shown

__all__ = [
    "HEAT",
    "Panel",
    "Run",
    "families",
    "group_of",
    "inline_svgs",
    "panels_of",
    "plot",
    "point_labels",
    "shown",
    "total_indices",
]
