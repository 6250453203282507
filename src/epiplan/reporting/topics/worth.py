"""These topics say what knowing each uncertain input would save, and how much spread it causes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.words import OBJECTIVE
from epiplan.reporting.blocks import Bullets, Note, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import Line, Panel, bar, nth_line
from epiplan.reporting.charts.style import BLUE, INK, MOST_LINES
from epiplan.reporting.run import Columns, Names, Run, split

_DRAWN_FROM = 0.02  # An input that never causes this share of the variance would lie on the axis.
_TOLD_FROM = 0.05  # One that causes less than this share would only lengthen the sentence.


def _name(run: Run, name: str) -> str:
    if name == "scenario" and run.outcome.scenarios:
        return "the scenario"
    return "all the inputs" if name == "all" else run.words.name(name)


def _say(run: Run) -> Iterator[Section]:
    objective, verb, sentences = run.outcome.objective, "gains" if run.maximises else "saves", []
    for name, x in (run.outcome.worth or {}).items():
        saving = run.words.estimate(OBJECTIVE, x.saving, (x.low, x.high), "")
        share = f", or {percent(x.saving / abs(objective), 2)}" if objective and x.saving else ""
        sentences.append(f"Knowing {_name(run, name)} {verb} {saving}{share}.")
    yield Section("Knowing first", few(sentences, 12, "worth.csv"))


def _show(run: Run) -> Iterator[Section]:
    rows = [
        [_name(run, name), *(run.words.value(OBJECTIVE, y) for y in (x.saving, x.low, x.high))]
        for name, x in (run.outcome.worth or {}).items()
    ]
    note = (
        "Each figure is the average gain from learning that input exactly before choosing the "
        "plan, with the limits kept as often overall. A study that costs more than its input's "
        "figure cannot pay for itself. The figures do not add up to the one for all the inputs. "
        "The rest of this report is about the best plan without that knowledge."
    )
    savings = table(["Input", "Saving", "Low", "High"], rows, "worth.csv")
    yield Section("The worth of knowing more", figures(bars(run)), savings, note=note)


def bars(run: Run, names: Names = None) -> list[Panel]:
    """Draw a bar for each input's worth."""
    found = {k: x for k, x in (run.outcome.worth or {}).items() if not names or k in names}
    if not found:
        return []
    # The row for all the inputs comes last, and is always shown.
    shown = list(dict.fromkeys([*list(found)[:11], list(found)[-1]]))[::-1]
    label = "gain in the objective" if run.maximises else "saving in the cost"
    panel = Panel("The worth of knowing it first", x_label=label)
    panel.rows = tuple(map(run.words.name, shown))
    for row, x in enumerate(found[name] for name in shown):
        interval = Line(np.array([x.low, x.high]), np.full(2, row), "interval", INK, width=1.2)
        panel.marks += [bar(row, x.saving, BLUE, 0.6), interval]
    return [panel]


def _total_indices(run: Run, name: str) -> dict[str, Columns]:
    """Return an output's total Sobol indices over time, by input, if they are ever defined."""
    indices = run.tables.get("sobol")
    if indices is None or indices.empty:
        return {}
    rows = indices[indices["variable"] == name]
    return split(rows, "parameter") if rows["total"].notna().any() else {}


def _show_sensitivity(run: Run) -> Iterator[Section]:
    words, sentences, title = run.words, {}, "What drives the uncertainty"
    notes = [Note(note) for note in run.outcome.sobol_notes or ()]
    for name in run.focus:
        indices, series = _total_indices(run, name), run.series[name]
        if len(indices) == 1:
            only = f"The only uncertain input that was analysed is {words.name(min(indices))}."
            yield Section(title, only, notes)
            return
        time, why = series["time"][np.nan_to_num(series["std"]).argmax()], "it is least certain"
        for report in (run.chances.get(cap.constraint) for cap in run.caps if cap.variable == name):
            if report and report.risk and "peak" not in report.require:
                time, why = report.worst_time, "its limit is most at risk"
        shares = [(x["total"][np.abs(x["time"] - time).argmin()], k) for k, x in indices.items()]
        if ranked := sorted((pair for pair in shares if pair[0] >= _TOLD_FROM), reverse=True):
            sources = [f"{words.name(k)} ({percent(x, 1 if x < 0.1 else 2)})" for x, k in ranked]
            subject = f"The spread of {words.name(name)} {words.on(time)}, when {why},"
            sentences[name] = f"{subject} comes from {listed(sources[:3])}."
        if len(sentences) == 3:
            break
    meaning = Note(
        "Each share is a total Sobol index: the part of the variance that involves that input. "
        "Inputs that act together are counted in each, so shares can add up to more than 100%."
    )
    charts = [*figures(sobol(run, [*sentences])), meaning] if sentences else []
    yield Section(title, Bullets(sentences.values()), charts, notes)


def sobol(run: Run, names: Names = None) -> list[Panel]:
    """Draw each output's total Sobol indices. An input keeps its colour from panel to panel."""
    found = {name: parts for name in names or run.focus if (parts := _total_indices(run, name))}
    highest = {
        (name, key): np.nan_to_num(part["total"]).max()
        for name, parts in found.items()
        for key, part in parts.items()
    }
    ranked = list(dict.fromkeys(key for _, key in sorted(highest, key=lambda x: -highest[x])))
    panels = []
    for name, parts in found.items():
        title = f"Variance of {run.words.name(name)}, by input"
        panels.append(Panel(title, time=run.problem.time, percent="y"))
        for key in [x for x in ranked if highest.get((name, x), 0) >= _DRAWN_FROM][:MOST_LINES]:
            x, y = parts[key]["time"], parts[key]["total"]
            panels[-1].marks.append(nth_line(ranked.index(key), x, y, run.words.name(key)))
    return panels


TOPIC = Topic(say=_say, show=_show, figures={"worth": bars}, files=("worth.csv",))
SENSITIVITY = Topic(show=_show_sensitivity, figures={"sobol": sobol})
