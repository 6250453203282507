"""What knowing each input would save."""

from __future__ import annotations

import numpy as np

from epiplan.reporting.figures.panel import BLUE, INK, Band, Line, Mark, Panel
from epiplan.reporting.figures.run import Run

_MOST_BARS = 12
_HALF_HEIGHT = 0.3  # of a bar, in rows


def worth(runs: list[Run], names: list[str] | None) -> list[Panel]:
    (run,) = runs
    found = {k: x for k, x in (run.outcome.worth or {}).items() if not names or k in names}
    if not found:
        return []
    # The row for all the inputs comes last, and is always shown.
    shown = list(dict.fromkeys([*list(found)[: _MOST_BARS - 1], list(found)[-1]]))[::-1]
    marks: list[Mark] = []
    for row, name in enumerate(shown):
        x, middle = found[name], np.full(2, float(row))
        ends = middle - _HALF_HEIGHT, middle + _HALF_HEIGHT
        marks.append(Band(np.array([0, x.saving]), *ends, colour=BLUE, opacity=0.6))
        marks.append(Line(np.array([x.low, x.high]), middle, "interval", INK, width=1.2))
    label = "gain in the objective" if run.maximises else "saving in the cost"
    return [Panel("The worth of knowing it first", marks, x_label=label, rows=tuple(shown))]
