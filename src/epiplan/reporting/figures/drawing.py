"""Draw a panel on matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path

from epiplan.reporting.figures import shapes
from epiplan.reporting.figures.panel import BLUE, HEAT, INK, Arrow, Band, Box, Heat, Line, Panel
from epiplan.reporting.figures.scales import EPOCH, Scale, horizontal, moment, x_scale, y_scale
from epiplan.reporting.figures.shapes import ARROW, BOX_FILL, EDGE, FONT_SIZE, GRID

# Users' text is never read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Labels(ticker.Formatter):
    """On an axis of dates, `epoch` is where matplotlib puts ours: users can move its own."""

    def __init__(
        self, labels: Callable[[Sequence[float]], list[str]], epoch: float | None = None
    ) -> None:
        self.labels, self.epoch = labels, epoch

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.labels([x])[0] if self.epoch is None else f"{moment(x - self.epoch):%Y-%m-%d}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return self.labels([value - (self.epoch or 0) for value in values])


class _Ticks(ticker.Locator):
    def __init__(self, scale: Scale, shift: float) -> None:
        self.scale, self.shift = scale, shift

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(x - self.shift for x in self.axis.get_view_interval())
        return [tick + self.shift for tick in self.scale.ticks(low, high)]


def draw(axes: Axes, panel: Panel) -> None:
    across = x_scale(panel)
    shift = float(dates.date2num(EPOCH)) if across.dated else 0.0
    if shade := panel.after_the_end:
        first, last = horizontal(panel, shade.x) + shift
        corners = [(first, 0), (last, 0), (last, 1), (first, 1)]
        patch = Polygon(corners, facecolor=shade.colour, alpha=shade.opacity, lw=0)
        patch.set_transform(axes.get_xaxis_transform())
        axes.add_artist(patch)
    for mark in panel.marks:
        if isinstance(mark, Line):
            axes.add_line(_line_artist(mark, horizontal(panel, mark.x) + shift, mark.y))
        elif isinstance(mark, Band):
            for outline in shapes.band_outlines(mark, horizontal(panel, mark.x) + shift):
                axes.add_artist(Polygon(outline, facecolor=mark.colour, alpha=mark.opacity, lw=0))
        elif isinstance(mark, Heat):
            _heat(axes, mark, horizontal(panel, mark.x) + shift)
        elif isinstance(mark, Box):
            _box(axes, mark)
        else:
            _arrow(axes, mark)
    if panel.canvas:
        axes.set_axis_off()
        axes.set(xlim=(0, panel.canvas[0]), ylim=(0, panel.canvas[1]), aspect="equal")
    else:
        _frame(axes, panel, across, shift)


def _frame(axes: Axes, panel: Panel, across: Scale, shift: float) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(EDGE)
    axes.tick_params(labelsize=FONT_SIZE, labelcolor=INK, color=EDGE, length=3, pad=2)
    axes.tick_params(axis="y", left=False, pad=0, grid_color=GRID, grid_linewidth=shapes.GRID_WIDTH)
    axes.set_axisbelow(True)
    axes.yaxis.grid(not panel.heat)
    up = y_scale(panel)
    axes.set(xlim=(across.low + shift, across.high + shift), ylim=(up.low, up.high))
    if across.log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_xlabel(across.title, fontsize=FONT_SIZE, color=INK, labelpad=2, **LITERAL)
    _set_ticks(axes.xaxis, across, shift)
    if panel.rows:
        rows = up.ticks(up.low, up.high)
        axes.set_yticks(list(rows), up.labels(rows), **LITERAL)
    else:
        _set_ticks(axes.yaxis, up, 0.0)


def _set_ticks(axis: Axis, scale: Scale, shift: float) -> None:
    axis.set_major_locator(_Ticks(scale, shift))
    axis.set_major_formatter(Labels(scale.labels, shift if scale.dated else None))


def _line_artist(line: Line, x: Any = (), y: Any = ()) -> Line2D:
    return Line2D(
        x,
        y,
        color=line.colour,
        linewidth=line.width,
        linestyle=(0, line.dashes) if line.dashes else "-" if line.width else "none",
        drawstyle="steps-post" if line.steps else "default",
        marker="o" if line.marker == "." else line.marker or "none",
        markersize=shapes.marker_size(line),
        markeredgewidth=0,
        zorder=3,
    )


def key_artist(mark: Line | Band) -> Line2D | Patch:
    if isinstance(mark, Line):
        return _line_artist(mark)
    return Patch(facecolor=mark.colour, alpha=mark.opacity, linewidth=0)


def _heat(axes: Axes, heat: Heat, x: np.ndarray) -> None:
    image = AxesImage(
        axes,
        cmap=LinearSegmentedColormap.from_list("heat", HEAT),
        interpolation="none",
        origin="lower",
        extent=(x[0], x[-1], -0.5, len(heat.values) - 0.5),
    )
    image.set_data(shapes.even_columns(heat, x))
    image.set_clim(*heat.range)
    axes.add_image(image)


def _box(axes: Axes, box: Box) -> None:
    if box.width:
        corner = box.x - box.width / 2, box.y - box.height / 2
        style = "round,pad=0,rounding_size=4"
        frame = FancyBboxPatch(
            corner, box.width, box.height, style, fc=BOX_FILL, ec=BLUE, lw=shapes.DIAGRAM_WIDTH
        )
        axes.add_artist(frame)
    size, colour, baseline = shapes.box_font(box)
    axes.text(box.x, baseline, box.text, size=size, color=colour, ha="center", **LITERAL)


def _arrow(axes: Axes, arrow: Arrow) -> None:
    curves, head = shapes.arrow_parts(arrow)
    codes = [Path.MOVETO, *[Path.CURVE4] * 3] * len(curves)
    axes.add_artist(
        PathPatch(Path(curves.reshape(-1, 2), codes), fill=False, ec=ARROW, lw=shapes.DIAGRAM_WIDTH)
    )
    axes.add_artist(Polygon(head, facecolor=ARROW, linewidth=0))
