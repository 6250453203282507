"""A result's figures: views give panels, which become a matplotlib figure or inline SVG."""

from epiplan.results.figures.kinds import panels_of, plot
from epiplan.results.figures.outcomes import total_indices
from epiplan.results.figures.panel import HEAT, Panel
from epiplan.results.figures.run import Run, families, group_of
from epiplan.results.figures.svg import inline_svgs
from epiplan.results.figures.sweeps import point_labels, shown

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
