"""Panels as inline SVG, for the report and the live page. The page sets their titles and keys.

It is written directly: importing matplotlib and drawing with it takes longer than most solves.
"""

from __future__ import annotations

import base64
import html
import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from epiplan.reporting.charts.panel import (
    ARROW,
    BASELINE,
    BLUE,
    BOX_FILL,
    DIAGRAM_WIDTH,
    EDGE,
    EDGE_WIDTH,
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
    Mark,
    Panel,
    arrow_parts,
    band_outlines,
    box_font,
    even_columns,
    marker_size,
    stretches,
)
from epiplan.reporting.charts.readout import readout
from epiplan.reporting.charts.scales import Scale, horizontal, x_scale, y_scale

# In points. At 4/3 of a pixel each, a panel fills a phone's width.
_WIDTH, _HEIGHT, _BOTTOM, _TOP, _LEFT, _RIGHT = 246, 150, 28, 6, 32, 14
_ROW_HEIGHT, _TICK = 11.5, 3
_LARGEST_DIAGRAM = 1.5  # pixels for each point
_LETTER, _NARROWER = 0.64, 0.3  # in font sizes: a letter's width, and what a full stop lacks of it
_MOST_POINTS = 300
# Markers other than dots, about their centres and of size 1.
_CORNERS = {
    "D": np.array([(0, 1), (1, 0), (0, -1), (-1, 0)]) * 0.7,
    "^": np.array([(0, -1), (1, 1), (-1, 1)]) / 2,
    "X": np.array([(-1, -2), (0, -1), (1, -2), (2, -1), (1, 0), (2, 1)]) / 4,
}
_CORNERS["X"] = np.vstack([_CORNERS["X"], -_CORNERS["X"]])


@dataclass(frozen=True)
class _Frame:
    """Where a panel's axes lie in the drawing, whose y runs downward."""

    across: Scale
    up: Scale
    left: float
    right: float
    bottom: float

    def x(self, values: np.ndarray) -> np.ndarray:
        return self.left + (self.right - self.left) * self.across.share(values)

    def y(self, values: np.ndarray) -> np.ndarray:
        return self.bottom + (_TOP - self.bottom) * self.up.share(values)


def inline_svg(panel: Panel, with_values: bool = False, width: float = _WIDTH) -> str:
    """Draw a panel, `width` points wide. `with_values` adds the data that `readout.js` shows."""
    if panel.canvas:
        width, height = panel.canvas
        body = "".join(part for mark in panel.marks for part in _diagram(mark, height))
        more = f' style="max-width:{width * _LARGEST_DIAGRAM:.0f}px"'
    else:
        frame, axes = _axes(panel, width)
        height, body = frame.bottom + _BOTTOM, axes + "".join(_marks(panel, frame))
        more = _values(panel, frame) if with_values else ""
    return (
        f'<svg class="plot" viewBox="0 0 {width:.1f} {height:.1f}" role="img" '
        f'aria-label="{html.escape(panel.title)}"{more} font-size="{FONT_SIZE}" fill="{INK}" '
        f'text-anchor="middle">{body}</svg>'
    )


def _values(panel: Panel, frame: _Frame) -> str:
    if not (found := readout(panel)):
        return ""
    across = frame.across
    found["frame"] = {"left": frame.left, "right": frame.right, "top": _TOP, "bottom": frame.bottom}
    found["frame"] |= {"low": across.low, "high": across.high, "log": across.log}
    found["frame"] |= {"least": frame.up.low, "most": frame.up.high}
    text = json.dumps(found, separators=(",", ":"))
    return f' data-readout="{html.escape(text)}"'


def _axes(panel: Panel, width: float) -> tuple[_Frame, str]:
    """A frame that leaves room for the labels; and the grid, the ticks and the labels."""
    across, up = x_scale(panel, max(int(width / _WIDTH), 1)), y_scale(panel)
    xs, ys = (scale.ticks(scale.low, scale.high) for scale in (across, up))
    below, beside = across.labels(xs), up.labels(ys)
    left = max(_LEFT, 5 + max(map(_length, beside), default=0), _length("".join(below[:1])) / 2 + 2)
    right = width - max(_RIGHT, _length("".join(below[-1:])) / 2 + 1)
    bottom = max(_HEIGHT - _BOTTOM, _ROW_HEIGHT * len(ys) + _TOP)
    frame = _Frame(across, up, left, right, bottom)
    columns, rows = frame.x(np.array(xs)), frame.y(np.array(ys))

    grid = "".join(f"M{left:.1f} {y:.1f}H{right:.1f}" for y in rows if not panel.heat)
    edge = f"M{left:.1f} {bottom:.1f}H{right:.1f}"
    edge += "".join(f"M{x:.1f} {bottom:.1f}v{_TICK}" for x in columns)
    parts = [_stroke(grid, GRID, GRID_WIDTH), _stroke(edge, EDGE, EDGE_WIDTH)]
    for y, label in zip(rows, beside, strict=True):
        parts.append(_text(left - _TICK, y + BASELINE * FONT_SIZE, label, ' text-anchor="end"'))
    taken = -np.inf
    for x, label in zip(columns, below, strict=True):
        if x - _length(label) / 2 > taken:  # else it would run into the one before
            parts.append(_text(x, bottom + _TICK + FONT_SIZE, label))
            taken = x + _length(label) / 2
    parts.append(_text((left + right) / 2, bottom + _BOTTOM - 5, across.title))
    return frame, "".join(parts)


def _marks(panel: Panel, frame: _Frame) -> Iterator[str]:
    if shade := panel.after_the_end:
        edges = np.full((2, 2), [[frame.up.low], [frame.up.high]])
        yield from _band(replace(shade, low=edges[0], high=edges[1]), panel, frame)
    for mark in sorted(map(_thinned, panel.marks), key=lambda mark: isinstance(mark, Line)):
        if isinstance(mark, Line):
            yield from _line(mark, frame.x(horizontal(panel, mark.x)), frame.y(mark.y))
        elif isinstance(mark, Band):
            yield from _band(mark, panel, frame)
        elif isinstance(mark, Heat):
            yield _heat(mark, frame.x(horizontal(panel, mark.x)), frame)


def _line(line: Line, x: np.ndarray, y: np.ndarray) -> Iterator[str]:
    points = np.column_stack([x, y])
    if line.width:
        held = np.repeat(points, 2, axis=0)
        corners = np.column_stack([held[1:, 0], held[:-1, 1]]) if line.steps else points
        path = "".join(_path(corners[k]) for k in stretches(np.isfinite(corners).all(1)))
        dashes = " ".join(f"{line.width * length:g}" for length in line.dashes)
        yield _stroke(path, line.colour, line.width, dashes and f' stroke-dasharray="{dashes}"')
    points, size = points[np.isfinite(points).all(axis=1)], marker_size(line)
    if line.marker in _CORNERS:
        yield _fill("".join(_path(p + size * _CORNERS[line.marker]) for p in points), line.colour)
    elif line.marker:
        dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points.tolist())
        yield _stroke(dots, line.colour, size, ' stroke-linecap="round"')


def _band(band: Band, panel: Panel, frame: _Frame) -> Iterator[str]:
    placed = replace(band, low=frame.y(band.low), high=frame.y(band.high))
    for outline in band_outlines(placed, frame.x(horizontal(panel, band.x))):
        yield _fill(_path(outline), band.colour, f' opacity="{band.opacity}"')


def _heat(heat: Heat, x: np.ndarray, frame: _Frame) -> str:
    values, stops = even_columns(heat, x)[::-1], np.linspace(*heat.range, len(HEAT))
    colours = np.array([list(bytes.fromhex(colour[1:])) for colour in HEAT])
    channels = [np.interp(np.nan_to_num(values), stops, channel) for channel in colours.T]
    pixels = np.stack([*channels, 255 * np.isfinite(values)], axis=-1).round().astype(np.uint8)
    return (
        f'<image x="{x[0]:.1f}" y="{_TOP}" width="{x[-1] - x[0]:.1f}" '
        f'height="{frame.bottom - _TOP:.1f}" preserveAspectRatio="none" '
        f'href="data:image/png;base64,{base64.b64encode(_png(pixels)).decode()}"/>'
    )


def _png(pixels: np.ndarray) -> bytes:
    """From rows of red, green, blue and opacity."""
    header = struct.pack(">II5B", pixels.shape[1], len(pixels), 8, 6, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + rows, b"IEND")
    )


def _diagram(mark: Mark, height: float) -> Iterator[str]:
    if isinstance(mark, Arrow):
        curves, head = (points * [1, -1] + [0, height] for points in arrow_parts(mark))
        path = "".join(f"M{_numbers(curve[:1])}C{_numbers(curve[1:])}" for curve in curves)
        yield _stroke(path, ARROW, DIAGRAM_WIDTH) + _fill(_path(head), ARROW)
    elif isinstance(mark, Box):
        if mark.width:
            left, top = mark.x - mark.width / 2, height - mark.y - mark.height / 2
            yield (
                f'<rect x="{left:.1f}" y="{top:.1f}" '
                f'width="{mark.width:.1f}" height="{mark.height:.1f}" rx="4" fill="{BOX_FILL}" '
                f'stroke="{BLUE}" stroke-width="{DIAGRAM_WIDTH}"/>'
            )
        size, colour, baseline = box_font(mark)
        yield _text(mark.x, height - baseline, mark.text, f' font-size="{size}" fill="{colour}"')


def _path(points: np.ndarray) -> str:
    """Without the points that lie between two others on a level."""
    points = points.round(2)
    level = np.diff(points[:, 1]) == 0
    onward = np.sign(np.diff(points[:, 0]))
    idle = np.flatnonzero(level[:-1] & level[1:] & (onward[:-1] * onward[1:] > 0)) + 1
    return "M" + _numbers(np.delete(points, idle, axis=0))


def _numbers(points: np.ndarray) -> str:
    return " ".join(f"{number:g}" for number in points.round(2).ravel().tolist())


def _stroke(path: str, colour: str, width: float, more: str = "") -> str:
    return path and f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{more}/>'


def _fill(path: str, colour: str, more: str = "") -> str:
    return path and f'<path d="{path}" fill="{colour}"{more}/>'


def _text(x: float, y: float, text: str, more: str = "") -> str:
    return text and f'<text x="{x:.1f}" y="{y:.1f}"{more}>{html.escape(text)}</text>'


def _length(text: str) -> float:
    """About how wide a label is in a wide font."""
    wide = sum(letter in "mwMW%…=+<>−" or letter > "\u2fff" for letter in text)
    return FONT_SIZE * (_LETTER * len(text) + (1 - _LETTER) * wide - _NARROWER * text.count("."))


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
