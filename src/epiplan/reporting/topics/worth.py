"""What knowing each uncertain input beforehand would save."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.outcomes.formatting import percent
from epiplan.outcomes.words import OBJECTIVE
from epiplan.reporting.blocks import Names, Note, Said, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import BLUE, INK, Band, Line, Panel
from epiplan.reporting.run import Run

_MOST_BARS = 12
_HALF_HEIGHT = 0.3  # of a bar, in rows


def _name(run: Run, name: str) -> str:
    if name == "scenario" and run.outcome.scenarios:
        return "the scenario"
    return "all the inputs" if name == "all" else run.words.name(name)


def _say(run: Run) -> Iterator[Said]:
    objective, verb, sentences = run.outcome.objective, "gains" if run.maximises else "saves", []
    for name, x in (run.outcome.worth or {}).items():
        saving = run.words.estimate(OBJECTIVE, x.saving, (x.low, x.high), "")
        share = f", or {percent(x.saving / abs(objective), 2)}" if objective and x.saving else ""
        sentences.append(f"Knowing {_name(run, name)} {verb} {saving}{share}.")
    yield Section("Knowing first", few(sentences, 12, "worth.csv"))


def _show(run: Run) -> Iterator[Section]:
    if not (found := run.outcome.worth):
        return
    rows = [
        [_name(run, name), *(run.words.value(OBJECTIVE, y) for y in (x.saving, x.low, x.high))]
        for name, x in found.items()
    ]
    note = Note(
        "Each figure is the average gain from learning that input exactly before choosing the "
        "plan, with the limits kept as often overall. A study that costs more than its input's "
        "figure cannot pay for itself. The figures do not add up to the one for all the inputs. "
        "The rest of this report is about the best plan without that knowledge."
    )
    blocks = figures(bars(run, None)) + table(["Input", "Saving", "Low", "High"], rows, "worth.csv")
    yield Section("The worth of knowing more", [*blocks, note])


def bars(run: Run, names: Names) -> list[Panel]:
    """Draw a bar for each input's worth."""
    found = {k: x for k, x in (run.outcome.worth or {}).items() if not names or k in names}
    if not found:
        return []
    # The row for all the inputs comes last, and is always shown.
    shown = list(dict.fromkeys([*list(found)[: _MOST_BARS - 1], list(found)[-1]]))[::-1]
    label = "gain in the objective" if run.maximises else "saving in the cost"
    panel = Panel("The worth of knowing it first", x_label=label)
    panel.rows = tuple(map(run.words.name, shown))
    for row, name in enumerate(shown):
        x, middle = found[name], np.full(2, float(row))
        ends = middle - _HALF_HEIGHT, middle + _HALF_HEIGHT
        panel.marks.append(Band(np.array([0, x.saving]), *ends, colour=BLUE, opacity=0.6))
        panel.marks.append(Line(np.array([x.low, x.high]), middle, "interval", INK, width=1.2))
    return [panel]


TOPIC = Topic(say=_say, show=_show, figures={"worth": bars}, files=("worth.csv",))
