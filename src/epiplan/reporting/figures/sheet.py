"""Panels as one matplotlib figure."""

from __future__ import annotations

import io
import math
import textwrap
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from epiplan.reporting.figures.drawing import LITERAL, Labels, draw, key_artist
from epiplan.reporting.figures.panel import INK, Band, Line, Panel, shortened
from epiplan.reporting.figures.scales import LONGEST_ROW_NAME, short_labels
from epiplan.reporting.figures.shapes import FONT_SIZE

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


class Sheet(Figure):
    """A figure that shows in a notebook without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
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
        draw(axes, panel)
        if not panel.canvas:
            # The title starts above the axes, to the right of any row names.
            indent = min(max(map(len, panel.rows or ()), default=0), LONGEST_ROW_NAME)
            letters = max(int(_LETTERS_AN_INCH * width) - indent, _LETTERS_AN_INCH)
            heading = textwrap.fill(shortened(panel.title, _LONGEST_TITLE), letters)
            axes.set_title(heading, loc="left", fontsize=FONT_SIZE + 1, color=INK, **LITERAL)
        if panel.heat:
            labels = Labels(partial(short_labels, percent="y" in panel.percent))
            bar = figure.colorbar(axes.images[0], format=labels, pad=0.02)
            bar.locator = MaxNLocator(4)
            bar.ax.tick_params(labelsize=FONT_SIZE)
        if panel.legend and not shared:
            under = axes.transAxes + ScaledTranslation(0, -_UNDER_AXES, figure.dpi_scale_trans)
            place = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under}
            _legend(axes, panel.legend, width - _BESIDE_AXES, **place)
    if shared:
        _legend(figure, shared, size[0], loc="outside lower center")
    if title:
        heading = textwrap.fill(str(title), int(_LETTERS_AN_INCH * max(size[0], 1)))
        figure.suptitle(heading, fontsize=FONT_SIZE + 2.5, color=INK, **LITERAL)
    return figure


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
        [key_artist(key) for key in keys],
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
        text.set(text=label, color=INK, **LITERAL)
