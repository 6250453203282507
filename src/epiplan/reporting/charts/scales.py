"""This module chooses a panel's axes: their ranges, and a few short labels along each."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplan.outcomes.formatting import number
from epiplan.reporting.charts.panel import Band, Label, Line, Panel, shortened

EPOCH = dt.datetime(1970, 1, 1)  # Dates are drawn as days since this one.
LONGEST_ROW_NAME = 16  # A name with more letters would take half of a phone's chart.
_DAY = dt.timedelta(days=1)
# These are the round steps between dates, in numpy's hours, days, months and years.
_DATE_STEPS = {
    "h": (1, 3, 6, 12),
    "D": (1, 2, 4, 7, 14, 21),
    "M": (1, 2, 3, 4, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100, 1000),
}
_ROUNDING = 1e-9  # A smaller share of an axis is rounding error.
_ROOM = 0.06  # An axis runs this share of the data's range past them, so that markers are whole.
_NO_RANGE = 1e-5  # Values that differ by a smaller share are drawn as level, not magnified.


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
    """Return labels such as 0.25, 12k, 3.5M or 5%. They share one form, unless `each_alone`."""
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


@dataclass(frozen=True)
class Scale:
    """A Scale is one axis. Its ticks are a function of its range, which a user may change."""

    low: float
    high: float
    ticks: Callable[[float, float], Sequence[float]] = round_ticks
    labels: Callable[[Sequence[float]], list[str]] = short_labels
    title: str = ""
    log: bool = False
    dated: bool = False

    def share(self, values: np.ndarray) -> np.ndarray:
        """Return where values lie, from 0 at the low end to 1 at the high end."""
        numbers = np.append([self.low, self.high], values)
        with np.errstate(all="ignore"):
            numbers = np.log(numbers) if self.log else numbers
            return (numbers[2:] - numbers[0]) / (numbers[1] - numbers[0])


def horizontal(panel: Panel, values: np.ndarray | float) -> np.ndarray:
    """Return x as it is drawn: in days since `EPOCH` if it is time and the problem has dates."""
    span, x = panel.time, np.asarray(values, float)
    if span is None or span.start_date is None:
        return x
    start = (np.datetime64(span.start_date) - np.datetime64(EPOCH)) / np.timedelta64(1, "D")
    return start + x * (span.unit_length / _DAY)


def x_scale(panel: Panel, density: int = 1) -> Scale:
    """Return the horizontal axis for a panel's marks, with `density` times the usual ticks."""
    span, title = panel.time, shortened(panel.time.unit if panel.time else panel.x_label, 34)
    low, high = _extremes([mark.x for mark in panel.marks if not isinstance(mark, Label)])
    labels = partial(short_labels, percent="x" in panel.percent, each_alone=panel.log_x)
    ticks = partial(round_ticks, intervals=density * (5 if span else 4), steps=(1, 2, 2.5, 5))
    if span:
        is_dotted = any(isinstance(mark, Line) and mark.marker for mark in panel.marks)
        if low == high or not is_dotted:
            low, high = min(low, span.start), max(high, span.last)
        room = 0.02 if is_dotted else 0
        low, high = horizontal(panel, np.array(_padded(low, high, room, room)))
        if span.start_date:
            return Scale(low, high, partial(_date_ticks, 4 * density), _date_labels, dated=True)
        return Scale(low, high, ticks, labels, title)
    if panel.log_x:
        low, high = np.exp(_padded(math.log(low), math.log(high)))
        return Scale(low, high, _decades, labels, title, log=True)
    return Scale(*_padded(low, high), ticks, labels, title)


def y_scale(panel: Panel) -> Scale:
    """Return the vertical axis that takes in all of a panel's marks."""
    if panel.rows:
        names = [shortened(row, LONGEST_ROW_NAME) for row in panel.rows]
        shown = range(0, len(names), math.ceil(len(names) / 16))
        return _named(-0.5, len(names) - 0.5, {row: names[row] for row in shown})
    ys = [mark.y for mark in panel.marks if isinstance(mark, Line)]
    ys += [y for mark in panel.marks if isinstance(mark, Band) for y in (mark.low, mark.high)]
    low, high = _extremes([*ys, np.array([*panel.reach, *panel.named])])
    if panel.from_zero:
        low, high = min(low, 0), max(high, 0)
    low, high = _padded(low, high, below=_ROOM / 4 if panel.from_zero and not low else _ROOM)
    if panel.named or panel.rows == ():
        return _named(low, high, dict(panel.named))
    labels = partial(short_labels, percent="y" in panel.percent)
    return Scale(low, high, partial(round_ticks, fewest=3), labels)


def _named(low: float, high: float, names: dict[float, str]) -> Scale:
    return Scale(low, high, lambda *_: sorted(names), lambda ticks: [names[y] for y in ticks])


def _decades(low: float, high: float) -> list[float]:
    """Return at most six powers of ten, or round ticks if the range holds fewer than two."""
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    if len(powers) < 2:
        return round_ticks(low, high, 4)
    return [10.0**power for power in powers[:: math.ceil(len(powers) / 6)]]


def _date_ticks(most: int, low: float, high: float) -> list[float]:
    """Return at most `most` round dates, in days since `EPOCH`."""
    ends = [np.datetime64(moment(x)) for x in (low, high)]
    for unit, steps in _DATE_STEPS.items():
        first, last = (int(end.astype(f"M8[{unit}]").astype(int)) for end in ends)
        origin = {"D": first, "Y": -EPOCH.year}.get(unit, 0)
        for step in (step for step in steps if last - first <= (most + 1) * step):
            counts = np.arange(first - (first - origin) % step, last + 1, step)
            seconds = counts.astype(f"M8[{unit}]").astype("M8[s]").astype(float)
            ticks = [x for x in seconds / _DAY.total_seconds() if low - 1e-6 <= x <= high + 1e-6]
            if len(ticks) <= most:
                return ticks
    return [low, high]


def _date_labels(values: Sequence[float]) -> list[str]:
    """Return labels such as `Mar 2020, May, Jul`, in which a year is shown when it is new."""
    moments, labels, year = [moment(value) for value in values], [], None
    is_monthly = all(m.day == 1 for m in moments)
    for m in moments:
        if any(other.time() != dt.time() for other in moments):
            labels.append(f"{m:%H:%M}" if m.time() != dt.time() else f"{m.day} {m:%b}")
        elif is_monthly and all(other.month == 1 for other in moments):
            labels.append(f"{m.year}")
        else:
            day = "" if is_monthly else f"{m.day} "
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


def _padded(
    low: float, high: float, below: float = _ROOM, above: float = _ROOM
) -> tuple[float, float]:
    """Widen a range by these shares of itself. A single value first gets 5% on each side."""
    if high - low <= _NO_RANGE * abs(high):
        low, high = (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high else (0, 1)
    return low - below * (high - low), high + above * (high - low)
