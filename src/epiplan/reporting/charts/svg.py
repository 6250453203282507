"""This module draws panels as inline SVG. The page around them sets their titles and legends.

The SVG is written directly, as importing matplotlib and drawing with it takes longer than most
searches. Lengths are in points.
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

from epiplan.reporting.charts.panel import Band, Heat, Label, Line, Mark, Panel, stretches
from epiplan.reporting.charts.readout import readout
from epiplan.reporting.charts.scales import Scale, horizontal, x_scale, y_scale
from epiplan.reporting.charts.style import AXIS, BASELINE, FONT_SIZE, GRID, GRID_WIDTH, HEAT, INK

WIDTH = 246  # At 4/3 of a pixel a point, this fills a phone's width.
_BELOW = 28  # The labels and the title of the x axis need this much room.
_TICK = 3  # This is the length of a tick.
_MOST_POINTS = 300  # A longer curve is thinned to two points for about each pixel.
# These are the corners of each marker that is no dot, about its centre and at size 1.
_HALF_CROSS = np.array([(-1, -2), (0, -1), (1, -2), (2, -1), (1, 0), (2, 1)]) / 4
_CORNERS = {
    "D": np.array([(0, 1), (1, 0), (0, -1), (-1, 0)]) * 0.7,
    "^": np.array([(0, -1), (1, 1), (-1, 1)]) / 2,
    "X": np.vstack([_HALF_CROSS, -_HALF_CROSS]),
}


@dataclass(frozen=True)
class _Frame:
    """A frame says where a panel's axes lie in the drawing, whose y runs downward."""

    across: Scale
    up: Scale
    left: float
    right: float
    top: float
    bottom: float

    def x(self, values: np.ndarray) -> np.ndarray:
        return self.left + (self.right - self.left) * self.across.share(values)

    def y(self, values: np.ndarray) -> np.ndarray:
        return self.bottom + (self.top - self.bottom) * self.up.share(values)


def inline_svg(panel: Panel, with_values: bool = False, width: float = WIDTH) -> str:
    """Draw a panel, `width` points wide. `with_values` adds the data that `readout.js` shows."""
    axes = more = ""
    if panel.canvas:
        width, height = panel.canvas
        frame = _Frame(Scale(0, width), Scale(0, height), 0, width, 0, height)
        more = f' style="max-width:{1.5 * width:.0f}px"'
    else:
        frame, axes = _axes(panel, width)
        height = frame.bottom + _BELOW
        if with_values and (values := readout(panel)):
            across, up = frame.across, frame.up
            values["frame"] = {k: getattr(frame, k) for k in ("left", "right", "top", "bottom")}
            values["frame"] |= {"low": across.low, "high": across.high, "log": across.log}
            values["frame"] |= {"least": up.low, "most": up.high}
            more = f' data-readout="{html.escape(json.dumps(values, separators=(",", ":")))}"'
    return (
        f'<svg class="plot" viewBox="0 0 {width:.1f} {height:.1f}" role="img" '
        f'aria-label="{html.escape(panel.title)}"{more} font-size="{FONT_SIZE}" fill="{INK}" '
        f'text-anchor="middle">{axes}{"".join(_marks(panel, frame))}</svg>'
    )


def _axes(panel: Panel, width: float) -> tuple[_Frame, str]:
    """Return a frame that leaves room for the labels, and the SVG of the grid and the labels."""
    across, up = x_scale(panel, max(int(width / WIDTH), 1)), y_scale(panel)
    xs, ys = (scale.ticks(scale.low, scale.high) for scale in (across, up))
    below, beside = across.labels(xs), up.labels(ys)
    left = max(32, 5 + max(map(_length, beside), default=0), _length("".join(below[:1])) / 2 + 2)
    right = width - max(14, _length("".join(below[-1:])) / 2 + 1)
    bottom = max(122, 11.5 * len(ys) + 6)  # Many named rows make the chart taller.
    frame = _Frame(across, up, left, right, 6, bottom)
    columns, rows = frame.x(np.array(xs)), frame.y(np.array(ys))

    grid = "".join(f"M{left:.1f} {y:.1f}H{right:.1f}" for y in rows if not panel.heat)
    edge = f"M{left:.1f} {bottom:.1f}H{right:.1f}"
    edge += "".join(f"M{x:.1f} {bottom:.1f}v{_TICK}" for x in columns)
    parts = [_stroke(grid, GRID, GRID_WIDTH), _stroke(edge, AXIS, 0.8)]
    for y, label in zip(rows, beside, strict=True):
        parts.append(_text(left - _TICK, y + BASELINE * FONT_SIZE, label, ' text-anchor="end"'))
    taken = -np.inf
    for x, label in zip(columns, below, strict=True):
        if x - _length(label) / 2 > taken:  # Otherwise it would run into the one before.
            parts.append(_text(x, bottom + _TICK + FONT_SIZE, label))
            taken = x + _length(label) / 2
    parts.append(_text((left + right) / 2, bottom + _BELOW - 5, across.title))
    return frame, "".join(parts)


def _marks(panel: Panel, frame: _Frame) -> Iterator[str]:
    """Yield the SVG of each mark, with the areas first so that they hide nothing."""
    marks = sorted(map(_thinned, panel.marks), key=lambda mark: isinstance(mark, Line | Label))
    if shade := panel.after_the_end:
        marks.insert(
            0, replace(shade, low=np.full(2, frame.up.low), high=np.full(2, frame.up.high))
        )
    for mark in marks:
        x = frame.x(horizontal(panel, mark.x))
        if isinstance(mark, Line):
            yield from _line(mark, np.column_stack([x, frame.y(mark.y)]))
        elif isinstance(mark, Band):
            for outline in Band(x, frame.y(mark.low), frame.y(mark.high)).outlines:
                yield _fill(_path(outline), mark.colour, f' opacity="{mark.opacity}"')
        elif isinstance(mark, Heat):
            yield (
                f'<image x="{x[0]:.1f}" y="{frame.top}" width="{x[-1] - x[0]:.1f}" '
                f'height="{frame.bottom - frame.top:.1f}" preserveAspectRatio="none" '
                f'href="data:image/png;base64,{base64.b64encode(_png(mark)).decode()}"/>'
            )
        else:
            y = frame.bottom - mark.y + BASELINE * mark.size
            yield _text(x[0], y, mark.text, f' font-size="{mark.size}" fill="{mark.colour}"')


def _line(line: Line, points: np.ndarray) -> Iterator[str]:
    if line.width:
        twice = np.repeat(points, 2, axis=0)
        corners = np.column_stack([twice[1:, 0], twice[:-1, 1]]) if line.steps else points
        path = "".join(_path(corners[k]) for k in stretches(np.isfinite(corners).all(axis=1)))
        dashes = " ".join(f"{line.width * length:g}" for length in line.dashes)
        yield _stroke(path, line.colour, line.width, dashes and f' stroke-dasharray="{dashes}"')
    points, size = points[np.isfinite(points).all(axis=1)], line.marker_size
    if line.marker in _CORNERS:
        yield _fill("".join(_path(p + size * _CORNERS[line.marker]) for p in points), line.colour)
    elif line.marker:
        dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points.tolist())
        yield _stroke(dots, line.colour, size, ' stroke-linecap="round"')


def _png(heat: Heat) -> bytes:
    """Return a heat map as a PNG file, in which an undefined value is transparent."""
    values, stops = heat.pixels[::-1], np.linspace(*heat.range, len(HEAT))
    colours = np.array([list(bytes.fromhex(colour[1:])) for colour in HEAT])
    channels = [np.interp(np.nan_to_num(values), stops, channel) for channel in colours.T]
    pixels = np.stack([*channels, 255 * np.isfinite(values)], axis=-1).round().astype(np.uint8)
    header = struct.pack(">II5B", pixels.shape[1], len(pixels), 8, 6, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + rows, b"IEND")
    )


def _path(points: np.ndarray) -> str:
    """Write a path through points, without those that lie between two others at one height."""
    points = points.round(2)
    across, up = (points[1:] - points[:-1]).T
    is_needed = np.ones(len(points), bool)
    is_needed[1:-1] = (up[:-1] != 0) | (up[1:] != 0) | (across[:-1] * across[1:] <= 0)
    numbers = points[is_needed].ravel().tolist()
    return "M" + " ".join(["%g"] * len(numbers)) % tuple(numbers)


def _stroke(path: str, colour: str, width: float, more: str = "") -> str:
    return path and f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{more}/>'


def _fill(path: str, colour: str, more: str = "") -> str:
    return path and f'<path d="{path}" fill="{colour}"{more}/>'


def _text(x: float, y: float, text: str, more: str = "") -> str:
    return text and f'<text x="{x:.1f}" y="{y:.1f}"{more}>{html.escape(text)}</text>'


def _length(text: str) -> float:
    """Estimate the width of a label in a wide font, since the reader's font is not known."""
    wide = sum(letter in "mwMW%…=+<>−" or letter > "\u2fff" for letter in text)
    return FONT_SIZE * (0.64 * len(text) + 0.36 * wide - 0.3 * text.count("."))


def _thinned(mark: Mark) -> Mark:
    """Return a long curve with fewer points. Each stretch keeps its highest and its lowest."""
    if isinstance(mark, Heat | Label) or mark.x.size <= 2 * _MOST_POINTS:
        return mark
    if isinstance(mark, Line) and not mark.width:
        return mark
    curves: dict = {"y": mark.y} if isinstance(mark, Line) else {"low": mark.low, "high": mark.high}
    kept = {0, mark.x.size - 1}
    for stretch in np.array_split(np.arange(mark.x.size), _MOST_POINTS):
        for y in curves.values():
            kept |= {stretch[y[stretch].argmin()], stretch[y[stretch].argmax()]}
    rows = sorted(kept)
    return replace(mark, x=mark.x[rows], **{name: y[rows] for name, y in curves.items()})
