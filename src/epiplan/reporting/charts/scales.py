"""A panel's axes: their ranges, and few, short tick labels. Both ways of drawing use these."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplan.outcomes.formatting import number
from epiplan.reporting.charts.panel import Band, Heat, Line, Panel, shortened

# Dates are drawn as days since this.
EPOCH = dt.datetime(1970, 1, 1)
_DAY = dt.timedelta(days=1)
_MOST_ROW_LABELS, _MOST_DATES, _MOST_DECADES = 16, 4, 6
_DATE_STEPS = (
    *(("h", n) for n in (1, 3, 6, 12)),
    *(("D", n) for n in (1, 2, 4, 7, 14, 21)),
    *(("M", n) for n in (1, 2, 3, 4, 6)),
    *(("Y", n) for n in (1, 2, 5, 10, 20, 50, 100, 1000)),
)
_ROUNDING = 1e-9  # relative to a range
_LONGEST_AXIS_NAME, LONGEST_ROW_NAME = 34, 16  # letters
# Room past the data, as shares of their range: as a rule, below zero, and for dots in time.
_ROOM, _ROOM_BELOW_ZERO, _ROOM_FOR_DOTS = 0.06, 0.015, 0.02
# A range narrower than the first share of its values is widened by the second, on each side.
_NO_RANGE, _WIDENED = 1e-5, 0.05


@dataclass(frozen=True)
class Scale:
    """One axis. Its ticks are functions, since a matplotlib figure can be given another range."""

    low: float
    high: float
    ticks: Callable[[float, float], Sequence[float]]
    labels: Callable[[Sequence[float]], list[str]]
    title: str = ""
    log: bool = False
    dated: bool = False

    def share(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        """Return where values lie, from 0 at the low end to 1 at the high end."""
        numbers = np.append([self.low, self.high], values)
        with np.errstate(all="ignore"):
            numbers = np.log(numbers) if self.log else numbers
            return (numbers[2:] - numbers[0]) / (numbers[1] - numbers[0])


def horizontal(panel: Panel, x: np.ndarray) -> np.ndarray:
    """Return x as it is drawn: in days since `EPOCH` if it is time and the problem has dates."""
    span, x = panel.time, np.asarray(x, float)
    if span is None or span.start_date is None:
        return x
    start = (np.datetime64(span.start_date) - np.datetime64(EPOCH)) / np.timedelta64(1, "D")
    return start + x * (span.unit_length / _DAY)


def x_scale(panel: Panel, times: int = 1) -> Scale:
    """Return the horizontal axis for a panel's marks, with so many `times` the usual ticks."""
    span, title = panel.time, shortened(panel.x_label, _LONGEST_AXIS_NAME)
    low, high = _extremes([mark.x for mark in panel.marks if isinstance(mark, Line | Band | Heat)])
    labels = partial(short_labels, percent="x" in panel.percent, each_alone=panel.log_x)
    ticks = partial(round_ticks, intervals=times * (5 if span else 4), steps=(1, 2, 2.5, 5))
    if span:
        dotted = any(isinstance(mark, Line) and mark.marker for mark in panel.marks)
        if low == high or not dotted:
            low, high = min(low, span.start), max(high, span.last)
        room = _ROOM_FOR_DOTS * dotted
        low, high = horizontal(panel, np.array(_padded(low, high, room, room)))
        if span.start_date:
            return Scale(
                low, high, partial(_date_ticks, times * _MOST_DATES), _date_labels, dated=True
            )
        return Scale(low, high, ticks, labels, shortened(span.unit, _LONGEST_AXIS_NAME))
    if panel.log_x:
        low, high = np.exp(_padded(math.log(low), math.log(high), _ROOM, _ROOM))
        return Scale(low, high, _decades, labels, title, log=True)
    return Scale(*_padded(low, high, _ROOM, _ROOM), ticks, labels, title)


def y_scale(panel: Panel) -> Scale:
    """Return the vertical axis that takes in all of a panel's marks."""
    if rows := panel.rows:
        return Scale(
            -0.5, len(rows) - 0.5, partial(_row_ticks, len(rows)), partial(_row_labels, rows)
        )
    ys = [mark.y for mark in panel.marks if isinstance(mark, Line)]
    ys += [y for mark in panel.marks if isinstance(mark, Band) for y in (mark.low, mark.high)]
    low, high = _extremes([*ys, np.array([*panel.reach, *panel.named])])
    if panel.from_zero:
        low, high = min(low, 0), max(high, 0)
    low, high = _padded(
        low, high, _ROOM_BELOW_ZERO if panel.from_zero and not low else _ROOM, _ROOM
    )
    if named := panel.named:
        return Scale(low, high, lambda *_: sorted(named), lambda ys: [named[y] for y in ys])
    ticks = partial(round_ticks, fewest=3) if rows is None else partial(_row_ticks, 0)
    return Scale(low, high, ticks, partial(short_labels, percent="y" in panel.percent))


def round_ticks(
    low: float, high: float, intervals: int = 5, steps: Sequence[float] = (1, 2, 5), fewest: int = 2
) -> list[float]:
    """Return ticks at the least round step that makes at most `intervals`, but `fewest` ticks."""
    least, room = (high - low) / intervals, _ROUNDING * (high - low)
    if not 0 < least < math.inf:
        return []
    decade = 10.0 ** math.floor(math.log10(least))
    choices = [step * decade * power for power in (0.1, 1, 10) for step in steps]
    for step in choices[int(np.searchsorted(choices, least - room)) :: -1]:
        multiples = range(math.ceil((low - room) / step), math.floor((high + room) / step) + 1)
        if len(multiples) >= fewest:
            break
    return [multiple * step for multiple in multiples]


def short_labels(
    values: Sequence[float], percent: bool = False, each_alone: bool = False
) -> list[str]:
    """Return labels such as 0.25, 12k, 3.5M or 5%, in the same form all along an axis."""
    if each_alone:
        return [short_labels([value], percent)[0] for value in values]
    scaled = np.array(values, float) * (100 if percent else 1)
    size = np.abs(scaled).max(initial=0)
    power, suffix = 0, ""
    if 1e4 <= size < 1e12:
        power = 3 * int(math.log10(size) // 3)
        suffix = {3: "k", 6: "M", 9: "bn"}[power]
    elif size and not 1e-5 <= size < 1e4:
        power = math.floor(math.log10(size))
        suffix = f"e{power}"
    texts = [
        f"{number(value / 10.0**power, 7)}{suffix}" if abs(value) > _ROUNDING * size else "0"
        for value in scaled
    ]
    return [text.replace("-", "−") + ("%" if percent else "") for text in texts]


def _decades(low: float, high: float) -> list[float]:
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    if len(powers) < 2:
        return round_ticks(low, high, 4)
    return [10.0**power for power in powers[:: math.ceil(len(powers) / _MOST_DECADES)]]


def _row_ticks(count: int, low: float, high: float) -> Sequence[float]:
    return range(0, count, math.ceil(count / _MOST_ROW_LABELS) or 1)


def _row_labels(rows: Sequence[str], values: Sequence[float]) -> list[str]:
    return [
        shortened(rows[k], LONGEST_ROW_NAME) if 0 <= k < len(rows) else ""
        for k in map(round, values)
    ]


def _date_ticks(most: int, low: float, high: float) -> list[float]:
    ends = [np.datetime64(moment(x)) for x in (low, high)]
    for unit, step in _DATE_STEPS:
        first, last = (int(end.astype(f"M8[{unit}]").astype(int)) for end in ends)
        if last - first > (most + 1) * step:
            continue
        origin = {"D": first, "Y": -EPOCH.year}.get(unit, 0)
        counts = np.arange(first - (first - origin) % step, last + 1, step)
        ticks = counts.astype(f"M8[{unit}]").astype("M8[s]").astype(float) / _DAY.total_seconds()
        ticks = ticks[(ticks >= low - 1e-6) & (ticks <= high + 1e-6)]
        if ticks.size <= most:
            return list(ticks)
    return [low, high]


def _date_labels(values: Sequence[float]) -> list[str]:
    """`Mar 2020, May, Jul` or `1 Mar 2020, 15 Mar`: the year is shown when it is new."""
    moments, labels, year = [moment(value) for value in values], [], None
    monthly = all(m.day == 1 for m in moments)
    for m in moments:
        if any(other.time() != dt.time() for other in moments):
            labels.append(f"{m:%H:%M}" if m.time() != dt.time() else f"{m.day} {m:%b}")
        elif monthly and all(other.month == 1 for other in moments):
            labels.append(f"{m.year}")
        else:
            day = "" if monthly else f"{m.day} "
            labels.append(f"{day}{m:%b}" + (f" {m.year}" if m.year != year else ""))
        year = m.year
    return labels


def moment(days: float) -> dt.datetime:
    """Return the date and time that is so many days after `EPOCH`, to the second."""
    return EPOCH + dt.timedelta(seconds=round(days * _DAY.total_seconds()))


def _extremes(arrays: list[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([[], *arrays]).astype(float)
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)


def _padded(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    if high - low <= _NO_RANGE * abs(high):
        low, high = (low - _WIDENED * abs(low), high + _WIDENED * abs(high)) if high else (0, 1)
    return low - below * (high - low), high + above * (high - low)
