"""A panel's axes: their ranges, and few, short tick labels."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from epiplan.reporting.figures.panel import INK, Band, Heat, Line, Panel, shortened

# Users' text is never read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_ROW_LABELS = 16


class Short(ticker.Formatter):
    """0.25, 12k, 3.5M, 2e-5 or 5%, in the same form all along an axis."""

    def __init__(self, percent: bool = False, each_alone: bool = False) -> None:
        self.percent, self.each_alone = percent, each_alone

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        if self.each_alone and len(values) > 1:
            return [self(value) for value in values]
        scaled = np.array(values, float) * (100 if self.percent else 1)
        size = np.abs(scaled).max(initial=0)
        power, suffix = 0, ""
        if 1e4 <= size < 1e12:
            power = 3 * int(math.log10(size) // 3)
            suffix = {3: "k", 6: "M", 9: "bn"}[power]
        elif size and not 1e-3 <= size < 1e4:
            power = math.floor(math.log10(size))
            suffix = f"e{power}"
        texts = [
            f"{value / 10.0**power:.7g}{suffix}" if abs(value) > 1e-9 * size else "0"
            for value in scaled
        ]
        return [text.replace("-", "−") + "%" * self.percent for text in texts]


class Dates(ticker.Formatter):
    """`Mar 2020, May, Jul` or `1 Mar 2020, 15 Mar`: the year is shown when it is new."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(x, dt.UTC):%Y-%m-%d}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        moments, labels, year = [dates.num2date(value, dt.UTC) for value in values], [], None
        monthly = all(m.day == 1 for m in moments)
        for m in moments:
            if any(other.time() != dt.time() for other in moments):
                labels.append(f"{m:%H:%M}" if m.time() != dt.time() else f"{m.day} {m:%b}")
            elif monthly and all(other.month == 1 for other in moments):
                labels.append(f"{m.year}")
            else:
                day = "" if monthly else f"{m.day} "
                labels.append(f"{day}{m:%b}" + f" {m.year}" * (m.year != year))
            year = m.year
        return labels


class FewDates(ticker.Locator):
    """At most four round dates."""

    _STEPS = (
        *(("h", n) for n in (1, 3, 6, 12)),
        *(("D", n) for n in (1, 2, 4, 7, 14, 21)),
        *(("M", n) for n in (1, 2, 3, 4, 6)),
        *(("Y", n) for n in (1, 2, 5, 10, 20, 50, 100, 1000)),
    )

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        ends = [np.datetime64(dates.num2date(x, dt.UTC).replace(tzinfo=None)) for x in (low, high)]
        for unit, step in self._STEPS:
            first, last = (int(end.astype(f"M8[{unit}]").astype(int)) for end in ends)
            if last - first > 5 * step:
                continue
            origin = {"D": first, "Y": -1970}.get(unit, 0)
            counts = np.arange(first - (first - origin) % step, last + 1, step)
            ticks = dates.date2num(counts.astype(f"M8[{unit}]").astype("M8[s]"))
            ticks = ticks[(ticks >= low - 1e-6) & (ticks <= high + 1e-6)]
            if ticks.size <= 4:
                return list(ticks)
        return [low, high]


def horizontal(panel: Panel, x: np.ndarray) -> np.ndarray:
    """Times as matplotlib's dates, if the problem has dates."""
    span, x = panel.time, np.asarray(x, float)
    if span is None or span.start_date is None:
        return x
    return dates.date2num(span.start_date) + x * (span.unit_length / dt.timedelta(days=1))


def set_scales(axes: Axes, panel: Panel, font_size: float) -> None:
    xs = _finite([mark.x for mark in panel.marks if isinstance(mark, Line | Band | Heat)])
    ys = [mark.y for mark in panel.marks if isinstance(mark, Line)]
    ys += [y for mark in panel.marks if isinstance(mark, Band) for y in (mark.low, mark.high)]
    _set_x(axes, panel, xs, font_size)
    axes.yaxis.grid(not panel.heat)
    if panel.rows:
        count = len(panel.rows)
        rows = range(0, count, math.ceil(count / _MOST_ROW_LABELS))
        labels = [shortened(panel.rows[row], 16) for row in rows]
        axes.set_yticks(list(rows), labels, **LITERAL)
        axes.set_ylim(-0.5, count - 0.5)
        return
    values = _finite(ys)
    low, high = float(values.min()), float(values.max())
    if panel.from_zero:
        low, high = min(low, 0), max(high, 0)
    axes.set_ylim(*_padded(low, high, 0.015 if panel.from_zero and not low else 0.06, 0.06))
    numbers = ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3)
    axes.yaxis.set_major_locator(numbers if panel.rows is None else ticker.NullLocator())
    axes.yaxis.set_major_formatter(Short("y" in panel.percent))


def _set_x(axes: Axes, panel: Panel, xs: np.ndarray, font_size: float) -> None:
    span, axis, label = panel.time, axes.xaxis, panel.x_label
    low, high = float(xs.min()), float(xs.max())
    if (axes.get_xscale() == "log") != panel.log_x:
        axes.set_xlim(1, 2)
        axes.set_xscale("log" if panel.log_x else "linear")
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_locator(ticker.MaxNLocator(5 if span else 4, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(Short("x" in panel.percent, each_alone=panel.log_x))
    if span:
        dotted = any(isinstance(mark, Line) and mark.marker for mark in panel.marks)
        if low == high or not dotted:
            low, high = min(low, span.start), max(high, span.last)
        room = 0.02 * dotted
        axes.set_xlim(*horizontal(panel, np.array(_padded(low, high, room, room))))
        label = "" if span.start_date else span.unit
        if span.start_date:
            axis.set_major_locator(FewDates())
            axis.set_major_formatter(Dates())
    elif panel.log_x:
        axes.set_xlim(*np.exp(_padded(math.log(low), math.log(high), 0.06, 0.06)))
        axis.set_major_locator(ticker.LogLocator(numticks=6))
    else:
        axes.set_xlim(*_padded(low, high, 0.06, 0.06))
    axes.set_xlabel(shortened(label, 34), fontsize=font_size, color=INK, labelpad=2, **LITERAL)


def _finite(arrays: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([[], *arrays]).astype(float)
    values = values[np.isfinite(values)]
    return values if values.size else np.zeros(1)


def _padded(low: float, high: float, below: float, above: float) -> tuple[float, float]:
    if high - low <= 1e-5 * abs(high):
        low, high = (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high else (0, 1)
    return low - below * (high - low), high + above * (high - low)
