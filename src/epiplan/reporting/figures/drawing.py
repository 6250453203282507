"""Draw a panel on matplotlib axes. Every setting is made anew, so that axes can be reused."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path

from epiplan.reporting.figures.panel import BLUE, HEAT, INK, Arrow, Band, Box, Heat, Line, Panel
from epiplan.reporting.figures.scales import LITERAL, horizontal, set_scales

FONT_SIZE = 8.5
_EDGE, _ARROW = "#9aa3ad", "#5b6570"
_HEAT_COLUMNS = 720


def prepare(axes: Axes) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(_EDGE)
    axes.tick_params(labelsize=FONT_SIZE, labelcolor=INK, color=_EDGE, length=3, pad=2)
    axes.tick_params(axis="y", left=False, pad=0, grid_color="#e3e7eb", grid_linewidth=0.6)
    axes.set_axisbelow(True)


def draw(axes: Axes, panel: Panel) -> None:
    if shade := panel.after_the_end:
        first, last = horizontal(panel, shade.x)
        corners = [(first, 0), (last, 0), (last, 1), (first, 1)]
        patch = Polygon(corners, facecolor=shade.colour, alpha=shade.opacity, lw=0)
        patch.set_transform(axes.get_xaxis_transform())
        axes.add_artist(patch)
    for mark in panel.marks:
        if isinstance(mark, Line):
            axes.add_line(line_artist(mark, horizontal(panel, mark.x), mark.y))
        elif isinstance(mark, Band):
            _band(axes, mark, horizontal(panel, mark.x))
        elif isinstance(mark, Heat):
            _heat(axes, mark, horizontal(panel, mark.x))
        elif isinstance(mark, Box):
            _box(axes, mark)
        else:
            _arrow(axes, mark)
    if panel.canvas:
        axes.set_axis_off()
        axes.set(xlim=(0, panel.canvas[0]), ylim=(0, panel.canvas[1]), aspect="equal")
    else:
        set_scales(axes, panel, FONT_SIZE)


def line_artist(line: Line, x: Any = (), y: Any = ()) -> Line2D:
    return Line2D(
        x,
        y,
        color=line.colour,
        linewidth=line.width,
        linestyle=(0, line.dashes) if line.dashes else "-" if line.width else "none",
        drawstyle="steps-post" if line.steps else "default",
        marker=line.marker or "none",
        markersize={".": 5, "o": 4.5}.get(line.marker, 6.5),
        markeredgewidth=0,
        zorder=3,
    )


def key_artist(mark: Line | Band) -> Line2D | Patch:
    if isinstance(mark, Line):
        return line_artist(mark)
    return Patch(facecolor=mark.colour, alpha=mark.opacity, linewidth=0)


def _band(axes: Axes, band: Band, x: np.ndarray) -> None:
    known = np.flatnonzero(np.isfinite(band.low) & np.isfinite(band.high))
    for rows in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if rows.size > 1:
            outline = np.r_[np.c_[x, band.low][rows], np.c_[x, band.high][rows[::-1]]]
            axes.add_artist(Polygon(outline, facecolor=band.colour, alpha=band.opacity, lw=0))


def _heat(axes: Axes, heat: Heat, x: np.ndarray) -> None:
    values = heat.values
    if not np.allclose(np.diff(x), x[1] - x[0]):
        middles = x[0] + (np.arange(_HEAT_COLUMNS) + 0.5) * (x[-1] - x[0]) / _HEAT_COLUMNS
        values = values[:, np.searchsorted(x, middles) - 1]
    image = AxesImage(
        axes,
        cmap=LinearSegmentedColormap.from_list("heat", HEAT),
        interpolation="none",
        origin="lower",
        extent=(x[0], x[-1], -0.5, len(values) - 0.5),
    )
    image.set_data(values)
    image.set_clim(*heat.range)
    axes.add_image(image)


def _box(axes: Axes, box: Box) -> None:
    if box.width:
        corner = box.x - box.width / 2, box.y - box.height / 2
        style = "round,pad=0,rounding_size=4"
        frame = FancyBboxPatch(corner, box.width, box.height, style, fc="#e3f0f8", ec=BLUE, lw=0.9)
        axes.add_artist(frame)
    size, colour = (10, INK) if box.width else (7.5, _ARROW)
    axes.text(box.x, box.y - 0.33 * size, box.text, size=size, color=colour, ha="center", **LITERAL)


def _arrow(axes: Axes, arrow: Arrow) -> None:
    """The points come in pairs, each the two ends of one curve. Text stands in the gaps."""
    curves = arrow.points.reshape(-1, 2, 2).copy()
    tip = curves[-1, 1].copy()
    back = 5 * np.sign(curves[-1, 0, 1] - tip[1])
    curves[-1, 1, 1] += back
    corners = []
    for start, end in curves:
        middle = (start[1] + end[1]) / 2
        corners += [start, (start[0], middle), (end[0], middle), end]
    codes = [Path.MOVETO, *[Path.CURVE4] * 3] * len(curves)
    axes.add_artist(PathPatch(Path(np.array(corners), codes), fill=False, ec=_ARROW, lw=0.9))
    head = tip + np.array([[0, 0], [-2.4, back], [2.4, back]])
    axes.add_artist(Polygon(head, facecolor=_ARROW, linewidth=0))
