"""A panel says what one small chart shows, in marks that both ways of drawing understand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epiplan.problem import TimeSpan
from epiplan.reporting.charts.style import ALARM, BLUE, COLOURS, DASHES, GREY, INK, MOST_LINES

# These mark where there is no result, so their distance from the axis means nothing.
NO_VALUE_MARKERS = ("X", "^")
_HEAT_COLUMNS = 720  # This gives a column for each pixel of a wide chart.


@dataclass(frozen=True, eq=False)
class Line:
    """A Line is a curve through points. It breaks wherever a value is not finite."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""
    colour: str = BLUE
    dashes: tuple[float, ...] = ()
    width: float = 1.6  # A width of 0 leaves only the markers.
    marker: str = ""  # Markers have matplotlib's names.
    steps: bool = False  # If this is true, each value holds until the next x.

    @property
    def marker_size(self) -> float:
        """Return the width of the markers, in points."""
        return {".": 2.5, "o": 4.5}.get(self.marker, 6.5)


@dataclass(frozen=True, eq=False)
class Band:
    """A Band fills the area between two curves."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    label: str = ""
    colour: str = BLUE
    opacity: float = 0.18

    @property
    def outlines(self) -> list[np.ndarray]:
        """Return a polygon, shaped (corners, 2), for each stretch where both curves are known."""
        low, high = np.column_stack([self.x, self.low]), np.column_stack([self.x, self.high])
        is_known = np.isfinite(self.low) & np.isfinite(self.high)
        return [np.vstack([low[rows], high[rows[::-1]]]) for rows in stretches(is_known)]


@dataclass(frozen=True, eq=False)
class Heat:
    """A Heat is a heat map. It has a row for each of `Panel.rows`, and column k starts at x[k]."""

    x: np.ndarray  # Its shape is (columns + 1,).
    values: np.ndarray  # Its shape is (rows, columns).

    @property
    def range(self) -> tuple[float, float]:
        """Return the values that the palest and the darkest colour stand for."""
        finite = self.values[np.isfinite(self.values)]
        low, high = float(finite.min(initial=0)), float(finite.max(initial=0))
        return low, high if high > low else low + 1

    @property
    def pixels(self) -> np.ndarray:
        """Return the values in columns of equal width, as an image needs them."""
        x = self.x
        if np.allclose(np.diff(x), x[1] - x[0]):
            return self.values
        middles = x[0] + (np.arange(_HEAT_COLUMNS) + 0.5) * (x[-1] - x[0]) / _HEAT_COLUMNS
        return self.values[:, np.searchsorted(x, middles) - 1]


@dataclass(frozen=True)
class Label:
    """A Label is text in a diagram, centred on a point."""

    x: float
    y: float
    text: str
    size: float
    colour: str


Mark = Line | Band | Heat | Label


@dataclass(eq=False)
class Panel:
    """A Panel holds the marks of one small chart, and says what its axes stand for."""

    title: str
    marks: list[Mark] = field(default_factory=list)
    time: TimeSpan | None = None  # This is given if x is time.
    x_label: str = ""
    log_x: bool = False
    percent: str = ""  # This holds "x" or "y" for an axis of shares. A heat map's colour is "y".
    from_zero: bool = True
    rows: tuple[str, ...] | None = None  # These names take the place of the y axis's numbers.
    named: Mapping[float, str] = field(default_factory=dict)  # Only these y values get a tick.
    reach: tuple[float, ...] = ()  # The y axis takes in these values as well as the marks.
    canvas: tuple[float, float] | None = None  # A diagram has this size in points, and no axes.
    key: str = ""  # When results are overlaid, panels with the same key or title become one.

    @property
    def heat(self) -> Heat | None:
        """Return the panel's heat map, if it has one."""
        return next((mark for mark in self.marks if isinstance(mark, Heat)), None)

    @property
    def after_the_end(self) -> Band | None:
        """Return the shading of the time past the end. It is drawn at the panel's full height."""
        if self.time is None or not self.time.after:
            return None
        x = np.array([self.time.end, self.time.last])
        return Band(x, np.zeros(2), np.ones(2), "after the end", GREY, 0.16)

    @property
    def legend(self) -> list[Line | Band]:
        """Return one mark for each label: lines first, then guides, bands and limits."""
        marks = [mark for mark in self.marks if isinstance(mark, Line | Band) and mark.label]
        marks += [self.after_the_end] if self.after_the_end else []
        marks.sort(key=lambda x: (x.colour == ALARM, isinstance(x, Band), x.colour == GREY))
        return list({mark.label: mark for mark in marks}.values())


def nth_line(index: int, x: np.ndarray, y: np.ndarray, label: str, **style: Any) -> Line:
    """Return one of several lines. Past the last colour the dashes shift, so no two are alike."""
    turn, place = divmod(index, MOST_LINES)
    return Line(x, y, label, COLOURS[place], DASHES[(place + turn) % MOST_LINES], **style)


def dots(x: ArrayLike, y: ArrayLike, label: str, colour: str = INK, marker: str = "o") -> Line:
    """Return one or more points with no line between them."""
    return Line(np.atleast_1d(x), np.atleast_1d(y), label, colour, width=0, marker=marker)


def guide(x: ArrayLike, y: ArrayLike, label: str, colour: str = GREY, width: float = 1.2) -> Line:
    """Return a dashed line to compare with. One number for x or for y makes it straight."""
    x, y = np.array(np.broadcast_arrays(x, y), float)
    return Line(x, y, label, colour, (3, 2), width)


def limit_line(x: ArrayLike, y: ArrayLike, label: str = "limit") -> Line:
    """Return the line of a limit, or a marker if the limit applies at only one time."""
    line = guide(x, y, label, ALARM, 1.3)
    if np.ptp(line.x) or np.ptp(line.y):
        return line
    return dots(line.x[0], line.y[0], f"{label} at one time", ALARM, "D")


def bar(row: int, length: float, colour: str, opacity: float) -> Band:
    """Return a horizontal bar from 0, in one of a panel's `rows`."""
    middle = np.full(2, row)
    return Band(np.array([0, length]), middle - 0.3, middle + 0.3, "", colour, opacity)


def shortened(text: str, length: int) -> str:
    """Cut a text in its middle, since similar names often differ only at their ends."""
    text, tail = " ".join(text.split()), length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"


def stretches(known: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each unbroken run of two or more true values."""
    rows = np.flatnonzero(known)
    return [run for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if run.size > 1]
