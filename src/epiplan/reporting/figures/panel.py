"""What one small plot shows, apart from how it is drawn."""

from __future__ import annotations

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


@dataclass(frozen=True, eq=False)
class Line:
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
    title: str
    marks: list[Mark] = field(default_factory=list)
    time: TimeSpan | None = None  # given if x is time
    x_label: str = ""
    log_x: bool = False
    percent: str = ""  # which of "x" and "y" (or a heat map's colour) are shares
    from_zero: bool = True
    rows: tuple[str, ...] | None = None  # names in place of numbers on the y axis
    canvas: tuple[float, float] | None = None  # a diagram's size in points; it has no axes

    @property
    def heat(self) -> Heat | None:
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
        marks = [mark for mark in self.marks if isinstance(mark, Line | Band) and mark.label]
        marks += [self.after_the_end] if self.after_the_end else []
        marks.sort(key=lambda mark: (mark.colour == ALARM, isinstance(mark, Band)))
        return list({mark.label: mark for mark in marks}.values())


def nth_line(index: int, x: np.ndarray, y: np.ndarray, label: str, steps: bool = False) -> Line:
    """One of several lines. Past the last colour, the dashes shift so that no two are alike."""
    turn, place = divmod(index, MOST_LINES)
    return Line(x, y, label, COLOURS[place], DASHES[(place + turn) % MOST_LINES], steps=steps)


def limit_line(x: np.ndarray, y: np.ndarray, label: str = "limit") -> Line:
    if np.ptp(x) == 0:
        return Line(x[:1], y[:1], f"{label} at one time", ALARM, width=0, marker="D")
    return Line(x, y, label, ALARM, GUIDE_DASHES, width=1.3)


def shortened(text: str, length: int) -> str:
    """Cut in the middle, since similar names often differ only at their ends."""
    text, tail = " ".join(text.split()), length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"
