"""This module draws panels as one matplotlib figure. Its lengths are in inches."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.transforms import ScaledTranslation

from epiplan.errors import InputError
from epiplan.reporting.charts import scales
from epiplan.reporting.charts.panel import Band, Heat, Line, Panel, shortened
from epiplan.reporting.charts.style import AXIS, BASELINE, FONT_SIZE, GRID, GRID_WIDTH, HEAT, INK

_WIDTH, _HEIGHT = 3.4, 2.3  # A panel fits a journal's column.
_LETTERS_AN_INCH = 9  # A title is wrapped as if its letters were this wide.
# Users' text is never read as mathematics.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Sheet(Figure):
    """A Sheet is a figure that shows in a notebook without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure with TrueType fonts, since publishers turn away the default, Type 3."""
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def sheet(
    panels: list[Panel],
    columns: int | None = None,
    size: tuple[float, float] | None = None,
    title: str | None = None,
) -> Figure:
    """Lay the panels out in rows of `columns`, on a figure whose `size` is in inches."""
    columns = min(columns or (2 if len(panels) in (2, 4) else 3), len(panels))
    rows, shared = math.ceil(len(panels) / columns), _shared_legend(panels)
    above = 0.3 if title else 0
    if size is None and panels[0].canvas:
        width, height = (points / 72 + 0.2 for points in panels[0].canvas)
        size = width, height + above
    elif size is None:
        legend_rows = math.ceil(max(len(panel.legend) for panel in panels) / 2)
        below = 0.3 if shared else 0.17 * rows * legend_rows
        height = _HEIGHT + (0.5 if any(len(panel.rows or ()) > 10 for panel in panels) else 0)
        size = _WIDTH * columns, height * rows + below + above
    figure = Sheet(figsize=size, dpi=200, layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        _draw(axes, panel, size[0] / columns)
        if panel.legend and not shared:
            # The legend goes under the labels of the x axis.
            under = axes.transAxes + ScaledTranslation(0, -0.38, figure.dpi_scale_trans)
            place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under}
            _legend(axes, panel.legend, size[0] / columns - 0.4, **place)
    if shared:
        _legend(figure, shared, size[0], loc="outside lower center")
    if title:
        heading = textwrap.fill(str(title), int(_LETTERS_AN_INCH * max(size[0], 1)))
        figure.suptitle(heading, fontsize=FONT_SIZE + 2.5, color=INK, **_LITERAL)
    return figure


def on_axes(panels: list[Panel], given: Any, title: str | None, *, needs_all: bool) -> Any:
    """Draw the first panels on the user's own axes, and return their figure."""
    places = np.ravel(given).tolist()
    if not places or not all(isinstance(axes, Axes) for axes in places):
        raise InputError("plot: ax must be matplotlib axes, or a list of them.")
    if needs_all and len(panels) > len(places):
        raise InputError(f"plot: these variables need {len(panels)} axes. Pass a list of so many.")
    for axes, panel in zip(places, panels, strict=False):
        width = axes.bbox.width / axes.figure.dpi
        _draw(axes, replace(panel, title=title or panel.title), width)
        if panel.legend:
            _legend(axes, panel.legend, width / 2, loc="best")
    return places[0].figure


def _look(mark: Line | Band) -> object:
    return mark.colour, (mark.dashes, mark.marker) if isinstance(mark, Line) else mark.opacity


def _shared_legend(panels: list[Panel]) -> list[Line | Band]:
    """Return one short legend for all the panels, if labels and looks match one to one."""
    keys = {(mark.label, _look(mark)): mark for panel in panels for mark in panel.legend}
    labels, looks = {label for label, _ in keys}, {look for _, look in keys}
    # An unlabelled line would seem to be whatever shares its look.
    bare = {_look(x) for p in panels for x in p.marks if isinstance(x, Line) and not x.label}
    is_clear = len(labels) == len(looks) == len(keys) <= 7 and looks.isdisjoint(bare)
    return list(keys.values()) if is_clear else []


def _legend(owner: Axes | Figure, keys: list[Line | Band], width: float, **place: Any) -> None:
    """Add a legend with as many columns as fit in `width`."""
    labels = [shortened(key.label, max(int(14 * width) - 6, 12)) for key in keys]
    legend = owner.legend(
        [_line(x) if isinstance(x, Line) else Patch(**_fill(x)) for x in keys],
        ["key"] * len(keys),  # matplotlib would drop a label that starts with an underscore.
        ncols=max(int(width / (0.45 + 0.056 * max(map(len, labels)))), 1),
        fontsize=FONT_SIZE,
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
        handletextpad=0.5,
        labelspacing=0.25,
        **place,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, color=INK, **_LITERAL)


class _Ticks(ticker.Locator):
    """This places a scale's ticks. matplotlib draws each value `shift` further along."""

    def __init__(self, scale: scales.Scale, shift: float = 0) -> None:
        self.scale, self.shift = scale, shift

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(x - self.shift for x in self.axis.get_view_interval())
        return [tick + self.shift for tick in self.scale.ticks(low, high)]


class _TickLabels(ticker.Formatter):
    """This writes a scale's labels, and the value under the pointer in a window."""

    def __init__(self, scale: scales.Scale, shift: float = 0) -> None:
        self.scale, self.shift = scale, shift

    def __call__(self, x: float, pos: int | None = None) -> str:
        if self.scale.dated:
            return f"{scales.moment(x - self.shift):%Y-%m-%d}"
        return self.scale.labels([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return self.scale.labels([value - self.shift for value in values])


def _draw(axes: Axes, panel: Panel, width: float) -> None:
    """Draw a panel that is `width` inches wide."""
    across = scales.x_scale(panel)
    # Users can move the date from which matplotlib counts its days.
    shift = float(dates.date2num(scales.EPOCH)) if across.dated else 0.0
    if shade := panel.after_the_end:
        axes.axvspan(*scales.horizontal(panel, shade.x) + shift, **_fill(shade))
    for mark in panel.marks:
        x = scales.horizontal(panel, mark.x) + shift
        if isinstance(mark, Line):
            axes.add_line(_line(mark, x, mark.y))
        elif isinstance(mark, Band):
            for outline in replace(mark, x=x).outlines:
                axes.add_artist(Polygon(outline, **_fill(mark)))
        elif isinstance(mark, Heat):
            _heat(axes, replace(mark, x=x), is_share="y" in panel.percent)
        else:
            style: Any = {"size": mark.size, "color": mark.colour, "ha": "center"} | _LITERAL
            axes.text(float(x), mark.y - BASELINE * mark.size, mark.text, **style)
    if panel.canvas:
        axes.set_axis_off()
        axes.set(xlim=(0, panel.canvas[0]), ylim=(0, panel.canvas[1]), aspect="equal")
        return
    _frame(axes, panel, across, shift)
    # The title starts above the axes, to the right of any row names.
    indent = min(max(map(len, panel.rows or ()), default=0), scales.LONGEST_ROW_NAME)
    letters = max(int(_LETTERS_AN_INCH * width) - indent, _LETTERS_AN_INCH)
    heading = textwrap.fill(shortened(panel.title, 100), letters)
    axes.set_title(heading, loc="left", fontsize=FONT_SIZE + 1, color=INK, **_LITERAL)


def _frame(axes: Axes, panel: Panel, across: scales.Scale, shift: float) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(AXIS)
    axes.tick_params(labelsize=FONT_SIZE, labelcolor=INK, color=AXIS, length=3, pad=2)
    axes.tick_params(axis="y", left=False, pad=0, grid_color=GRID, grid_linewidth=GRID_WIDTH)
    axes.yaxis.grid(not panel.heat)
    up = scales.y_scale(panel)
    axes.set(xlim=(across.low + shift, across.high + shift), ylim=(up.low, up.high), axisbelow=True)
    if across.log:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xlabel(across.title, fontsize=FONT_SIZE, color=INK, labelpad=2, **_LITERAL)
    axes.xaxis.set(major_locator=_Ticks(across, shift), major_formatter=_TickLabels(across, shift))
    if panel.rows is not None or panel.named:
        rows = up.ticks(up.low, up.high)
        axes.set_yticks(list(rows), up.labels(rows), **_LITERAL)
    else:
        axes.yaxis.set(major_locator=_Ticks(up), major_formatter=_TickLabels(up))


def _line(line: Line, x: Any = (), y: Any = ()) -> Line2D:
    return Line2D(
        x,
        y,
        color=line.colour,
        linewidth=line.width,
        linestyle=(0, line.dashes) if line.dashes else "-" if line.width else "none",
        drawstyle="steps-post" if line.steps else "default",
        marker="o" if line.marker == "." else line.marker or "none",
        markersize=line.marker_size,
        markeredgewidth=0,
        zorder=3,
    )


def _fill(band: Band) -> dict[str, Any]:
    return {"facecolor": band.colour, "alpha": band.opacity, "linewidth": 0}


def _heat(axes: Axes, heat: Heat, is_share: bool) -> None:
    """Draw a heat map with its bar of colours."""
    extent = heat.x[0], heat.x[-1], -0.5, len(heat.values) - 0.5
    image = axes.imshow(heat.pixels, aspect="auto", origin="lower", extent=extent, clim=heat.range)
    image.set(cmap=LinearSegmentedColormap.from_list("heat", HEAT), interpolation="none")
    scale = scales.Scale(*heat.range, labels=partial(scales.short_labels, percent=is_share))
    bar = axes.figure.colorbar(image, format=_TickLabels(scale), pad=0.02)
    bar.locator = ticker.MaxNLocator(4)
    bar.ax.tick_params(labelsize=FONT_SIZE)
