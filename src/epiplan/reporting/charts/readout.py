"""What a panel's marks stand for, as the data that `templates/readout.js` shows on hovering."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from epiplan.outcomes.formatting import number
from epiplan.reporting.charts.panel import GREY, NO_VALUE_MARKERS, Band, Heat, Line, Panel
from epiplan.reporting.charts.scales import horizontal

_MOST_POINTS = 750  # of a curve: two for each pixel. Of a longer one, every nth is kept
_MOST_CELLS = 60_000  # of a heat map; a larger one is left to its table
_DIGITS = 4

Json = dict[str, Any]
Send = Callable[[np.ndarray], int]  # gives the array its number


def readout(panel: Panel) -> Json | None:
    """Return `series` to read along x, `notes` by row, or `heat` by both. Arrays are sent once."""
    arrays: dict[str, int] = {}

    def sent(values: np.ndarray) -> int:
        with np.errstate(over="ignore"):
            text = base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()
        return arrays.setdefault(text, len(arrays))

    found: Json
    if heat := panel.heat:
        found = _cells(heat, sent)
    elif panel.rows:
        found = {"notes": [_notes(panel, row) for row in range(len(panel.rows))]}
    else:
        found = {"series": [_series(mark, sent) for mark in _readable(panel)]}
    if not any(found.values()):
        return None
    span, (origin, next_one) = panel.time, horizontal(panel, np.arange(2))
    return found | {
        "arrays": list(arrays),
        "rows": panel.rows,
        "percent": panel.percent,
        "name": span.unit.removesuffix("s") if span else panel.x_label,
        "dates": [origin, next_one - origin] if span and span.start_date else None,
    }


def _is_upright(mark: Line | Band) -> bool:
    """Whether it only marks places along x, as an estimate does in a histogram."""
    if isinstance(mark, Band) or not mark.width or mark.x.size < 2:
        return False
    return not np.diff(mark.x)[np.isfinite(np.diff(mark.y))].any() and not mark.marker


def _readable(panel: Panel) -> list[Line | Band]:
    """Without shading, grey guides and clouds of draws, which have no names."""
    marks = [mark for mark in panel.marks if isinstance(mark, Line | Band)]
    if panel.rows == ():  # the height means nothing
        return [mark for mark in marks if _is_upright(mark)]
    lines = [x for x in marks if isinstance(x, Line) and not _is_upright(x)]
    unnamed = [x for x in lines if x.colour != GREY and x.width] if lines else marks
    chosen = [mark for mark in marks if mark.label or mark in unnamed]
    return sorted(chosen, key=lambda mark: isinstance(mark, Band))


def _series(mark: Line | Band, sent: Send) -> Json:
    is_line = isinstance(mark, Line)
    ys = [mark.y] if isinstance(mark, Line) else [mark.low, mark.high]
    steps = isinstance(mark, Line) and mark.steps
    if not is_line and not mark.label:  # a histogram's bars
        ys, steps = ys[1:], True
    if _is_upright(mark) or (isinstance(mark, Line) and mark.marker in NO_VALUE_MARKERS):
        ys = []
    kept = np.arange(mark.x.size) % (math.ceil(mark.x.size / _MOST_POINTS) or 1) == 0
    kept[-1:] = True
    if steps and ys:  # a step that was left out would be read as the one before it
        kept[1:] |= np.diff(ys[0]) != 0
    return {
        "label": mark.label,
        "colour": mark.colour,
        "x": sent(mark.x[kept]),
        "ys": [sent(y[kept]) for y in ys],
        "steps": steps,
        "joined": isinstance(mark, Line) and bool(mark.width and not mark.marker and kept.all()),
    }


def _cells(heat: Heat, sent: Send) -> Json:
    if heat.values.size > _MOST_CELLS:
        return {}
    return {"heat": {"x": sent(heat.x[:-1]), "values": sent(heat.values)}}


def _notes(panel: Panel, row: int) -> list[str]:
    """The bars, intervals and points in one row."""
    notes = []
    for mark in panel.marks:
        if isinstance(mark, Band) and mark.low[0] < row < mark.high[0]:
            notes.append(f"{panel.x_label}: {number(mark.x[-1], _DIGITS)}")
        elif isinstance(mark, Line) and (xs := mark.x[(mark.y == row) & np.isfinite(mark.x)]).size:
            values = " to ".join(number(x, _DIGITS) for x in xs)
            notes.append(
                mark.label if mark.marker in NO_VALUE_MARKERS else f"{mark.label}: {values}"
            )
    return notes
