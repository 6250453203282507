"""What one small plot shows, and the geometry of its marks, which both ways of drawing share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epiplan.problem import TimeSpan

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes differ as well.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#333333")
DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (2.5, 1.2), (8, 2))
BLUE, ALARM, GREY, INK = COLOURS[0], "#d55e00", "#8a9199", "#1f2933"
HEAT = ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b")
MOST_LINES = len(COLOURS)
INNER_OPACITY = 0.3  # of the middle 50%, drawn over the middle 95%
GUIDE_DASHES, GUIDE_WIDTH = (3, 2), 1.2  # of a line to compare with
# They mark where there is no result, so their distance from the axis means nothing.
NO_VALUE_MARKERS = INFEASIBLE_MARKER, UNVERIFIED_MARKER = "X", "^"
FONT_SIZE = 8.5  # in points, as are all lengths
EDGE, GRID, ARROW, BOX_FILL = "#9aa3ad", "#e3e7eb", "#5b6570", "#e3f0f8"
GRID_WIDTH, EDGE_WIDTH, DIAGRAM_WIDTH = 0.6, 0.8, 0.9  # of lines
_HEAT_COLUMNS = 720
_DOT_SIZES, _MARKER_SIZE = {".": 2.5, "o": 4.5}, 6.5
_BOX_FONT, _ARROW_FONT = 10, 7.5
BASELINE = 0.35  # how far it lies below the middle of a line of text, as a share of the font's size
_HEAD_LENGTH, _HEAD_HALF_WIDTH = 5, 2.4  # of an arrow


@dataclass(frozen=True, eq=False)
class Line:
    """A curve through points, or the points alone. It breaks wherever a value is not finite."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""
    colour: str = BLUE
    dashes: tuple[float, ...] = ()
    width: float = 1.6  # 0 leaves only the markers
    marker: str = ""
    steps: bool = False  # each value holds until the next x


@dataclass(frozen=True, eq=False)
class Band:
    """The area between two curves."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    label: str = ""
    colour: str = BLUE
    opacity: float = 0.18


@dataclass(frozen=True, eq=False)
class Heat:
    """Column k of `values` holds from x[k] to x[k + 1]. There is a row for each of `Panel.rows`."""

    x: np.ndarray
    values: np.ndarray

    @property
    def range(self) -> tuple[float, float]:
        """The values that the palest and the darkest colour stand for."""
        finite = self.values[np.isfinite(self.values)]
        low, high = float(finite.min(initial=0)), float(finite.max(initial=0))
        return low, high if high > low else low + 1


@dataclass(frozen=True)
class Box:
    """Centred text, in a frame if it has a width."""

    x: float
    y: float
    text: str
    width: float = 0
    height: float = 0


@dataclass(frozen=True, eq=False)
class Arrow:
    """A smooth path through points that run up or down the page."""

    points: np.ndarray


Mark = Line | Band | Heat | Box | Arrow


@dataclass(eq=False)
class Panel:
    """One small plot: its marks, and what its axes stand for."""

    title: str
    marks: list[Mark] = field(default_factory=list)
    time: TimeSpan | None = None  # given if x is time
    x_label: str = ""
    log_x: bool = False
    percent: str = ""  # which of "x" and "y" (or a heat map's colour) are shares
    from_zero: bool = True
    rows: tuple[str, ...] | None = None  # names in place of numbers on the y axis
    named: Mapping[float, str] = field(default_factory=dict)  # the only values marked on the y axis
    reach: tuple[float, ...] = ()  # values that the y axis takes in, besides the marks'
    canvas: tuple[float, float] | None = None  # a diagram's size in points; it has no axes

    @property
    def heat(self) -> Heat | None:
        """Its heat map, if it is one."""
        return next((mark for mark in self.marks if isinstance(mark, Heat)), None)

    @property
    def after_the_end(self) -> Band | None:
        """The stretch past the end time. Its height is a share of the panel's."""
        if self.time is None or not self.time.after:
            return None
        x = np.array([self.time.end, self.time.last])
        return Band(x, np.zeros(2), np.ones(2), "after the end", GREY, 0.16)

    @property
    def legend(self) -> list[Line | Band]:
        """One mark for each label: lines first, then bands, then limits."""
        marks = [mark for mark in self.marks if isinstance(mark, Line | Band) and mark.label]
        marks += [self.after_the_end] if self.after_the_end else []
        marks.sort(key=lambda mark: (mark.colour == ALARM, isinstance(mark, Band)))
        return list({mark.label: mark for mark in marks}.values())


def nth_line(index: int, x: np.ndarray, y: np.ndarray, label: str, steps: bool = False) -> Line:
    """Return one of several lines. Past the last colour the dashes shift, so no two are alike."""
    turn, place = divmod(index, MOST_LINES)
    return Line(x, y, label, COLOURS[place], DASHES[(place + turn) % MOST_LINES], steps=steps)


def shortened(text: str, length: int) -> str:
    """Cut a text in its middle, since similar names often differ only at their ends."""
    text, tail = " ".join(text.split()), length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"


def stretches(known: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each unbroken run of two or more known points."""
    rows = np.flatnonzero(known)
    return [run for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if run.size > 1]


def band_outlines(band: Band, x: np.ndarray) -> list[np.ndarray]:
    """Return a polygon, shaped (corners, 2), for each unbroken stretch of a band."""
    return [
        np.r_[np.c_[x, band.low][rows], np.c_[x, band.high][rows[::-1]]]
        for rows in stretches(np.isfinite(band.low) & np.isfinite(band.high))
    ]


def even_columns(heat: Heat, x: np.ndarray) -> np.ndarray:
    """Return a heat map's values in columns of equal width, as the pixels of an image."""
    if np.allclose(np.diff(x), x[1] - x[0]):
        return heat.values
    middles = x[0] + (np.arange(_HEAT_COLUMNS) + 0.5) * (x[-1] - x[0]) / _HEAT_COLUMNS
    return heat.values[:, np.searchsorted(x, middles) - 1]


def marker_size(line: Line) -> float:
    """Return the width of a line's markers, in points."""
    return _DOT_SIZES.get(line.marker, _MARKER_SIZE)


def box_font(box: Box) -> tuple[float, str, float]:
    """Return the size and the colour of a box's text, and the height of its baseline."""
    size, colour = (_BOX_FONT, INK) if box.width else (_ARROW_FONT, ARROW)
    return size, colour, box.y - BASELINE * size


def arrow_parts(arrow: Arrow) -> tuple[np.ndarray, np.ndarray]:
    """Return the four points of each Bezier curve, and the corners of the head.

    The arrow's points come in pairs, each the two ends of one curve. Text stands in the gaps.
    """
    ends = arrow.points.reshape(-1, 2, 2).copy()
    tip = ends[-1, 1].copy()
    back = _HEAD_LENGTH * np.sign(ends[-1, 0, 1] - tip[1])
    ends[-1, 1, 1] += back
    curves = np.repeat(ends, 2, axis=1)
    curves[:, 1:3, 1] = ends[..., 1].mean(axis=1, keepdims=True)
    return curves, tip + np.array([[0, 0], [-_HEAD_HALF_WIDTH, back], [_HEAD_HALF_WIDTH, back]])
