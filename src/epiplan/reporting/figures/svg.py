"""Panels as inline SVG, quickly: one pair of axes is reused, and the page sets titles and keys."""

from __future__ import annotations

import html
import io
import re
import threading
import warnings
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator

from epiplan.reporting.figures.drawing import FONT_SIZE, draw, prepare
from epiplan.reporting.figures.panel import Band, Line, Mark, Panel

# In points. At 4/3 of a pixel each, a panel fills a phone's width.
_WIDTH, _HEIGHT, _BOTTOM, _TOP, _RIGHT = 246, 150, 28, 6, 14
_MOST_POINTS = 300
_settings_in_use = threading.Lock()


def inline_svgs(panels: list[Panel]) -> list[str]:
    """They look the same whatever the user's matplotlib settings, which are left as they were."""
    settings: Any = {
        key: value
        for key, value in dict.items(mpl.rcParamsDefault)
        if key not in ("backend", "interactive", "date.epoch")
    } | {"svg.fonttype": "none", "svg.hashsalt": "epiplan"}
    with _settings_in_use, mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser sets the text
        shared = _axes()
        return [_svg(_axes() if p.canvas else shared, p, k) for k, p in enumerate(panels)]


def _axes() -> Axes:
    figure = Figure(dpi=72, frameon=False)
    FigureCanvasSVG(figure)
    axes = figure.add_axes((0, 0, 1, 1), facecolor="none")
    prepare(axes)
    # Fixed places spare matplotlib from measuring the tick labels again for each.
    axes.set_title("", y=1)
    axes.yaxis.set_label_coords(0, 0)
    return axes


def _svg(axes: Axes, panel: Panel, index: int) -> str:
    for artist in (*axes.lines, *axes.patches, *axes.images):
        artist.remove()
    draw(axes, replace(panel, marks=[_thinned(mark) for mark in panel.marks]))
    width, height = panel.canvas or (_WIDTH, max(_HEIGHT, 11.5 * _rows(axes) + _BOTTOM + _TOP))
    if not panel.canvas:
        across, up = (_frozen(axis) for axis in (axes.xaxis, axes.yaxis))
        left = max(32, 5 + max(map(_length, up), default=0), _length("".join(across[:1])) / 2 + 2)
        right = max(_RIGHT, _length("".join(across[-1:])) / 2 + 1)
        inner = height - _BOTTOM - _TOP
        axes.set_position(
            (left / width, _BOTTOM / height, 1 - (left + right) / width, inner / height)
        )
        axes.xaxis.set_label_coords(0.5, -16.5 / inner)
        _uncrowd(axes.xaxis, across, width - left - right)
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.set_size_inches(width / 72, height / 72)
    buffer = io.StringIO()
    FigureCanvasSVG(figure).print_svg(buffer, metadata=dict.fromkeys(("Date", "Creator")))
    body = _tidied(buffer.getvalue(), f"f{index}")
    size = f' style="max-width:{width * 1.5:.0f}px"' if panel.canvas else ""
    return (
        f'<svg class="plot" viewBox="0 0 {width:.1f} {height:.1f}" role="img" '
        f'aria-label="{html.escape(panel.title)}"{size}>{body}'
    )


def _rows(axes: Axes) -> int:
    return len(axes.yaxis.get_major_locator()())


def _length(text: str) -> float:
    """About how wide a label is in a wide font."""
    wide = sum(letter in "mwMW%…=+<>−" or letter > "\u2fff" for letter in text)
    return FONT_SIZE * (0.64 * len(text) + 0.36 * wide - 0.3 * text.count("."))


def _frozen(axis: Axis) -> list[str]:
    """Work the ticks out once; matplotlib would do so several times."""
    low, high = axis.get_view_interval()
    room = 1e-9 * (high - low)
    ticks = [x for x in axis.get_major_locator()() if low - room <= x <= high + room]
    labels = axis.get_major_formatter().format_ticks(ticks)
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(FixedFormatter(labels))
    return labels


def _uncrowd(axis: Axis, labels: list[str], width: float) -> None:
    """Blank each label that would run into the one before it."""
    ticks = np.array([*axis.get_major_locator()(), *axis.get_view_interval()])
    *places, low, high = axis.get_transform().transform(ticks)
    kept, taken = [], -np.inf
    for label, place in zip(labels, places, strict=True):
        middle, half = width * (place - low) / (high - low), _length(label) / 2
        kept.append(label if middle - half > taken else "")
        taken = middle + half if kept[-1] else taken
    axis.set_major_formatter(FixedFormatter(kept))


def _thinned(mark: Mark) -> Mark:
    """Fewer points, with every stretch's highest and lowest kept."""
    if not isinstance(mark, Line | Band) or mark.x.size <= 2 * _MOST_POINTS:
        return mark
    starts = np.linspace(0, mark.x.size, _MOST_POINTS, endpoint=False).astype(int)
    ends = np.append(starts[1:], mark.x.size)
    kept = {0, mark.x.size - 1}
    if isinstance(mark, Line) and not mark.width:
        return mark
    for values in (mark.y,) if isinstance(mark, Line) else (mark.low, mark.high):
        for first, last in zip(starts, ends, strict=True):
            kept |= {first + values[first:last].argmin(), first + values[first:last].argmax()}
    rows = sorted(kept)
    if isinstance(mark, Line):
        return replace(mark, x=mark.x[rows], y=mark.y[rows])
    return replace(mark, x=mark.x[rows], low=mark.low[rows], high=mark.high[rows])


def _tidied(document: str, prefix: str) -> str:
    """The drawing alone, short, in the page's font, and with identifiers of its own."""
    body = document[document.index("<g ") :]

    # Text is escaped, so this meets only matplotlib's own markup.
    def tag(match: re.Match[str]) -> str:
        text = re.sub(r'^<g id="[^"]*"', "<g", " ".join(match[0].split()))
        text = re.sub(r'(\bid="|url\(#|href="#)', rf"\1{prefix}", text)
        if text.startswith("<text"):
            text = re.sub(r"font: ([\d.]+px)[^;\"]*", r"font-size: \1", text)
            text = re.sub(r'font-family:[^;"]*;? ?', "", text)
        return text if text.startswith("<image") else re.sub(r"(\.\d\d)\d+\b", r"\1", text)

    return re.sub(r">\s+<", "><", re.sub(r"<[^>]*>", tag, body)).strip()
