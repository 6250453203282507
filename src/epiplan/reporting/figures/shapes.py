"""The geometry and the look of marks, which are the same in a page and in a matplotlib figure."""

from __future__ import annotations

import numpy as np

from epiplan.reporting.figures.panel import INK, Arrow, Band, Box, Heat, Line

FONT_SIZE = 8.5  # in points, as are all lengths
EDGE, GRID, ARROW, BOX_FILL = "#9aa3ad", "#e3e7eb", "#5b6570", "#e3f0f8"
GRID_WIDTH, EDGE_WIDTH, DIAGRAM_WIDTH = 0.6, 0.8, 0.9  # of lines
_HEAT_COLUMNS = 720
_DOT_SIZES, _MARKER_SIZE = {".": 2.5, "o": 4.5}, 6.5
_BOX_FONT, _ARROW_FONT = 10, 7.5
BASELINE = 0.35  # how far it lies below the middle of a line of text, as a share of the font's size
_HEAD_LENGTH, _HEAD_HALF_WIDTH = 5, 2.4  # of an arrow


def stretches(known: np.ndarray) -> list[np.ndarray]:
    """The rows of each unbroken run of two or more known points."""
    rows = np.flatnonzero(known)
    return [run for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if run.size > 1]


def band_outlines(band: Band, x: np.ndarray) -> list[np.ndarray]:
    return [
        np.r_[np.c_[x, band.low][rows], np.c_[x, band.high][rows[::-1]]]
        for rows in stretches(np.isfinite(band.low) & np.isfinite(band.high))
    ]


def even_columns(heat: Heat, x: np.ndarray) -> np.ndarray:
    """The values as the pixels of an image."""
    if np.allclose(np.diff(x), x[1] - x[0]):
        return heat.values
    middles = x[0] + (np.arange(_HEAT_COLUMNS) + 0.5) * (x[-1] - x[0]) / _HEAT_COLUMNS
    return heat.values[:, np.searchsorted(x, middles) - 1]


def marker_size(line: Line) -> float:
    return _DOT_SIZES.get(line.marker, _MARKER_SIZE)


def box_font(box: Box) -> tuple[float, str, float]:
    """Its size, its colour and the height of its baseline."""
    size, colour = (_BOX_FONT, INK) if box.width else (_ARROW_FONT, ARROW)
    return size, colour, box.y - BASELINE * size


def arrow_parts(arrow: Arrow) -> tuple[np.ndarray, np.ndarray]:
    """The four points of each Bezier curve, and the corners of the head.

    The arrow's points come in pairs, each the two ends of one curve. Text stands in the gaps.
    """
    ends = arrow.points.reshape(-1, 2, 2).copy()
    tip = ends[-1, 1].copy()
    back = _HEAD_LENGTH * np.sign(ends[-1, 0, 1] - tip[1])
    ends[-1, 1, 1] += back
    curves = np.repeat(ends, 2, axis=1)
    curves[:, 1:3, 1] = ends[..., 1].mean(axis=1, keepdims=True)
    return curves, tip + np.array([[0, 0], [-_HEAD_HALF_WIDTH, back], [_HEAD_HALF_WIDTH, back]])
