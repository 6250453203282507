"""This module gives a panel's values to `templates/readout.js`, which shows them on hovering."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from epiplan.outcomes.formatting import number, percent
from epiplan.reporting.charts.panel import NO_VALUE_MARKERS, Band, Line, Panel
from epiplan.reporting.charts.scales import horizontal
from epiplan.reporting.charts.style import GREY

_MOST_POINTS = 750  # A curve then has two for each pixel. A longer one keeps every nth point.
_MOST_CELLS = 60_000  # A larger heat map would add over 300 kB to the page, so it has no readout.


def readout(panel: Panel) -> dict[str, Any] | None:
    """Return `series` to read along x, `notes` to read by row, or `heat` to read by both.

    They refer to `arrays` by index, so that an array which several marks share is sent once.
    """
    arrays: dict[str, int] = {}

    def index_of(values: np.ndarray) -> int:
        with np.errstate(over="ignore"):
            text = base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()
        return arrays.setdefault(text, len(arrays))

    found: dict[str, Any] = {}
    if heat := panel.heat:
        if heat.values.size <= _MOST_CELLS:
            found["heat"] = {"x": index_of(heat.x[:-1]), "values": index_of(heat.values)}
    elif panel.rows:
        found["notes"] = [_notes(panel, row) for row in range(len(panel.rows))]
    else:
        found["series"] = [_series(mark, index_of) for mark in _readable(panel)]
    if not any(found.values()):
        return None
    span, (origin, one) = panel.time, horizontal(panel, np.arange(2))
    return found | {
        "arrays": list(arrays),
        "rows": panel.rows,
        "percent": panel.percent,
        "name": span.unit.removesuffix("s") if span else panel.x_label,
        "dates": [origin, one - origin] if span and span.start_date else None,
    }


def _is_upright(mark: Line | Band) -> bool:
    """Return whether a mark only points to places along x, as an estimate does in a histogram."""
    if isinstance(mark, Band) or not mark.width or mark.x.size < 2:
        return False
    return not np.diff(mark.x)[np.isfinite(np.diff(mark.y))].any() and not mark.marker


def _readable(panel: Panel) -> list[Line | Band]:
    """Return the marks worth reading, which leaves out unnamed shading, guides and clouds."""
    marks = [mark for mark in panel.marks if isinstance(mark, Line | Band)]
    if panel.rows == ():  # The height means nothing.
        return [mark for mark in marks if _is_upright(mark)]
    lines = [x for x in marks if isinstance(x, Line) and not _is_upright(x)]
    unnamed = [x for x in lines if x.colour != GREY and x.width] if lines else marks
    chosen = [mark for mark in marks if mark.label or mark in unnamed]
    return sorted(chosen, key=lambda mark: isinstance(mark, Band))


def _series(mark: Line | Band, index_of: Callable[[np.ndarray], int]) -> dict[str, Any]:
    if isinstance(mark, Line):
        has_values = not (_is_upright(mark) or mark.marker in NO_VALUE_MARKERS)
        ys, steps = [mark.y] if has_values else [], mark.steps
    elif mark.label:
        ys, steps = [mark.low, mark.high], False
    else:  # These are a histogram's bars.
        ys, steps = [mark.high], True
    kept = np.arange(mark.x.size) % (math.ceil(mark.x.size / _MOST_POINTS) or 1) == 0
    kept[-1:] = True
    if steps and ys:  # A step that was left out would be read as the one before it.
        kept[1:] |= np.diff(ys[0]) != 0
    return {
        "label": mark.label,
        "colour": mark.colour,
        "x": index_of(mark.x[kept]),
        "ys": [index_of(y[kept]) for y in ys],
        "steps": steps,
        "joined": isinstance(mark, Line) and bool(mark.width and not mark.marker and kept.all()),
    }


def _notes(panel: Panel, row: int) -> list[str]:
    """Describe the bars, intervals and points in one row."""
    notes, write = [], percent if "x" in panel.percent else number
    for mark in panel.marks:
        if isinstance(mark, Band) and mark.low[0] < row < mark.high[0]:
            notes.append(f"{panel.x_label}: {write(mark.x[-1], 4)}".removeprefix(": "))
        elif isinstance(mark, Line) and (xs := mark.x[(mark.y == row) & np.isfinite(mark.x)]).size:
            note = f"{mark.label}: {' to '.join(write(x, 4) for x in xs)}"
            notes.append(mark.label if mark.marker in NO_VALUE_MARKERS else note)
    return notes
