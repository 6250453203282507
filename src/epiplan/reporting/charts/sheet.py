"""Panels as one matplotlib figure."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

from epiplan.errors import InputError
from epiplan.reporting.charts.panel import (
    ARROW,
    BLUE,
    BOX_FILL,
    DIAGRAM_WIDTH,
    EDGE,
    FONT_SIZE,
    GRID,
    GRID_WIDTH,
    HEAT,
    INK,
    Arrow,
    Band,
    Box,
    Heat,
    Line,
    Panel,
    arrow_parts,
    band_outlines,
    box_font,
    even_columns,
    marker_size,
    shortened,
)
from epiplan.reporting.charts.scales import (
    EPOCH,
    LONGEST_ROW_NAME,
    Scale,
    horizontal,
    moment,
    short_labels,
    x_scale,
    y_scale,
)

_WIDTH, _HEIGHT = 3.4, 2.3  # inches: a journal's column
_MOST_SHARED_KEYS = 7
_POINTS_AN_INCH, _DPI, _NOTEBOOK_DPI = 72, 200, 110
_TRUETYPE = 42  # matplotlib's number for that kind of font
# Room in inches: around a diagram, for a title, for a row of keys, and for one legend of all.
_MARGIN, _TITLE, _KEY_ROW, _SHARED_LEGEND = 0.2, 0.3, 0.17, 0.3
_UNDER_AXES, _BESIDE_AXES = 0.38, 0.4  # inches that the ticks' labels take
_MANY_ROWS, _TALLER = 10, 0.5  # a panel with more named rows gains these inches
_KEY_WIDTH, _KEY_LETTER = 0.45, 0.056  # inches, of a key's mark and of each letter beside it
_LETTERS_AN_INCH, _LONGEST_TITLE = 9, 100  # of titles
# Users' text is never read as mathematics.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Sheet(Figure):
    """A figure that shows in a notebook without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure as matplotlib does, but with TrueType fonts."""
        # Publishers turn away matplotlib's default, Type 3 fonts.
        with mpl.rc_context({"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_NOTEBOOK_DPI)
        return buffer.getvalue()


def sheet(
    panels: list[Panel],
    columns: int | None = None,
    size: tuple[float, float] | None = None,
    title: str | None = None,
) -> Figure:
    """Lay the panels out in rows of `columns`, on a figure whose `size` is in inches."""
    count = len(panels)
    columns = min(columns or (2 if count in (2, 4) else 3), count)
    rows = math.ceil(count / columns)
    shared = _shared_keys(panels)
    most_keys = max(len(panel.legend) for panel in panels)
    if size is None and panels[0].canvas:
        width, height = (points / _POINTS_AN_INCH + _MARGIN for points in panels[0].canvas)
        size = width, height + _TITLE * bool(title)
    elif size is None:
        below = _SHARED_LEGEND if shared else rows * _KEY_ROW * math.ceil(most_keys / 2)
        height = _HEIGHT + _TALLER * any(len(panel.rows or ()) > _MANY_ROWS for panel in panels)
        size = _WIDTH * columns, height * rows + below + _TITLE * bool(title)
    figure = Sheet(figsize=size, dpi=_DPI, layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))
    width = size[0] / columns
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        _titled(axes, panel, width)
        if panel.legend and not shared:
            under = axes.transAxes + ScaledTranslation(0, -_UNDER_AXES, figure.dpi_scale_trans)
            place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under}
            _legend(axes, panel.legend, width - _BESIDE_AXES, **place)
    if shared:
        _legend(figure, shared, size[0], loc="outside lower center")
    if title:
        heading = textwrap.fill(str(title), int(_LETTERS_AN_INCH * max(size[0], 1)))
        figure.suptitle(heading, fontsize=FONT_SIZE + 2.5, color=INK, **_LITERAL)
    return figure


def _titled(axes: Axes, panel: Panel, width: float) -> None:
    """Draw a panel that is `width` inches wide, with its title and any bar of colours."""
    _draw(axes, panel)
    if not panel.canvas:
        # The title starts above the axes, to the right of any row names.
        indent = min(max(map(len, panel.rows or ()), default=0), LONGEST_ROW_NAME)
        letters = max(int(_LETTERS_AN_INCH * width) - indent, _LETTERS_AN_INCH)
        heading = textwrap.fill(shortened(panel.title, _LONGEST_TITLE), letters)
        axes.set_title(heading, loc="left", fontsize=FONT_SIZE + 1, color=INK, **_LITERAL)
    if panel.heat:
        labels = _TickLabels(partial(short_labels, percent="y" in panel.percent))
        bar = axes.figure.colorbar(axes.images[0], format=labels, pad=0.02)
        bar.locator = ticker.MaxNLocator(4)
        bar.ax.tick_params(labelsize=FONT_SIZE)


def on_axes(panels: list[Panel], given: Any, title: str | None, *, needs_all: bool) -> Any:
    """Draw the first panels on the user's own axes, and return their figure."""
    places = np.ravel(given).tolist()
    if not places or not all(isinstance(axes, Axes) for axes in places):
        raise InputError("plot: ax must be matplotlib axes, or a list of them.")
    if needs_all and len(panels) > len(places):
        raise InputError(f"plot: these variables need {len(panels)} axes. Pass a list of so many.")
    for axes, panel in zip(places, panels, strict=False):
        width = axes.bbox.width / axes.figure.dpi
        _titled(axes, replace(panel, title=title or panel.title), width)
        if panel.legend:
            _legend(axes, panel.legend, width / 2, loc="best")
    return places[0].figure


def _shared_keys(panels: list[Panel]) -> list[Line | Band]:
    """The entries of one legend for all the panels, if labels and looks match one to one."""
    keys: dict[tuple[str, object], Line | Band] = {}
    for mark in (mark for panel in panels for mark in panel.legend):
        look = (mark.dashes, mark.marker) if isinstance(mark, Line) else mark.opacity
        keys[mark.label, (mark.colour, look)] = mark
    clear = len({label for label, _ in keys}) == len({look for _, look in keys}) == len(keys)
    # An unlabelled line would seem to be whatever shares its look.
    for mark in (mark for panel in panels for mark in panel.marks if isinstance(mark, Line)):
        own = mark.colour, (mark.dashes, mark.marker)
        clear &= bool(mark.label) or all(own != look for _, look in keys)
    return list(keys.values()) if clear and len(keys) <= _MOST_SHARED_KEYS else []


def _legend(owner: Axes | Figure, keys: list[Line | Band], width: float, **place: Any) -> None:
    labels = [shortened(key.label, max(int(14 * width) - 6, 12)) for key in keys]
    fitting = int(width / (_KEY_WIDTH + _KEY_LETTER * max(map(len, labels))))
    legend = owner.legend(
        [_key_artist(key) for key in keys],
        ["key"] * len(keys),  # matplotlib would drop a label that starts with an underscore
        ncols=max(fitting, 1),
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


class _TickLabels(ticker.Formatter):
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


def _draw(axes: Axes, panel: Panel) -> None:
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
            for outline in band_outlines(mark, horizontal(panel, mark.x) + shift):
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
    axes.tick_params(axis="y", left=False, pad=0, grid_color=GRID, grid_linewidth=GRID_WIDTH)
    axes.set_axisbelow(True)
    axes.yaxis.grid(not panel.heat)
    up = y_scale(panel)
    axes.set(xlim=(across.low + shift, across.high + shift), ylim=(up.low, up.high))
    if across.log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_xlabel(across.title, fontsize=FONT_SIZE, color=INK, labelpad=2, **_LITERAL)
    _set_ticks(axes.xaxis, across, shift)
    if panel.rows or panel.named:
        rows = up.ticks(up.low, up.high)
        axes.set_yticks(list(rows), up.labels(rows), **_LITERAL)
    else:
        _set_ticks(axes.yaxis, up, 0.0)


def _set_ticks(axis: Axis, scale: Scale, shift: float) -> None:
    axis.set_major_locator(_Ticks(scale, shift))
    axis.set_major_formatter(_TickLabels(scale.labels, shift if scale.dated else None))


def _line_artist(line: Line, x: Any = (), y: Any = ()) -> Line2D:
    return Line2D(
        x,
        y,
        color=line.colour,
        linewidth=line.width,
        linestyle=(0, line.dashes) if line.dashes else "-" if line.width else "none",
        drawstyle="steps-post" if line.steps else "default",
        marker="o" if line.marker == "." else line.marker or "none",
        markersize=marker_size(line),
        markeredgewidth=0,
        zorder=3,
    )


def _key_artist(mark: Line | Band) -> Line2D | Patch:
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
    image.set_data(even_columns(heat, x))
    image.set_clim(*heat.range)
    axes.add_image(image)


def _box(axes: Axes, box: Box) -> None:
    if box.width:
        corner = box.x - box.width / 2, box.y - box.height / 2
        style = "round,pad=0,rounding_size=4"
        frame = FancyBboxPatch(
            corner, box.width, box.height, style, fc=BOX_FILL, ec=BLUE, lw=DIAGRAM_WIDTH
        )
        axes.add_artist(frame)
    size, colour, baseline = box_font(box)
    axes.text(box.x, baseline, box.text, size=size, color=colour, ha="center", **_LITERAL)


def _arrow(axes: Axes, arrow: Arrow) -> None:
    curves, head = arrow_parts(arrow)
    codes = [Path.MOVETO, *[Path.CURVE4] * 3] * len(curves)
    axes.add_artist(
        PathPatch(Path(curves.reshape(-1, 2), codes), fill=False, ec=ARROW, lw=DIAGRAM_WIDTH)
    )
    axes.add_artist(Polygon(head, facecolor=ARROW, linewidth=0))
