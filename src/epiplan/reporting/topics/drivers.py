"""Which uncertain inputs each output owes its spread to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import percent
from epiplan.reporting.blocks import Block, Bullets, Names, Note, Section, Topic, figures
from epiplan.reporting.charts.panel import MOST_LINES, Panel, nth_line
from epiplan.reporting.run import Columns, Run, split

_DRAWN_FROM = 0.02  # an input is drawn if it is ever involved in this share of the variance
_TOLD_FROM = 0.05  # and it is named in a sentence from this share
_MOST_TOLD = 3  # outputs, and inputs for each


def _total_indices(run: Run, name: str) -> dict[str, Columns]:
    """Return an output's total Sobol indices over time, by input, if they are ever defined."""
    table = run.tables.get("sobol")
    if table is None or table.empty:
        return {}
    rows = table[table["variable"] == name]
    return split(rows, "parameter") if rows["total"].notna().any() else {}


def _show(run: Run) -> Iterator[Section]:
    words, sentences, title = run.words, {}, "What drives the uncertainty"
    blocks: list[Block] = [Note(note) for note in run.outcome.sobol_notes or ()]
    for name in run.focus:
        indices, series = _total_indices(run, name), run.series[name]
        if len(indices) == 1:
            only = f"The only uncertain input that was analysed is {words.name(min(indices))}."
            yield Section(title, [only, *blocks])
            return
        time, why = series["time"][np.nan_to_num(series["std"]).argmax()], "it is least certain"
        for cap in (cap for cap in run.caps if cap.variable == name):
            report = run.chances.get(cap.constraint)
            if report and report.risk and "peak" not in report.require:
                time, why = report.worst_time, "its limit is most at risk"
        shares = [(x["total"][np.abs(x["time"] - time).argmin()], k) for k, x in indices.items()]
        if ranked := sorted((pair for pair in shares if pair[0] >= _TOLD_FROM), reverse=True):
            sources = [f"{words.name(k)} ({percent(x, 1 if x < 0.1 else 2)})" for x, k in ranked]
            sentences[name] = (
                f"The spread of {words.name(name)} {words.on(time)}, when {why}, comes from "
                f"{listed(sources[:_MOST_TOLD])}."
            )
        if len(sentences) == _MOST_TOLD:
            break
    if sentences:
        meaning = Note(
            "Each share is a total Sobol index: the part of the variance that involves that input. "
            "Inputs that act together are counted in each, so shares can add up to more than 100%."
        )
        blocks[:0] = [Bullets([*sentences.values()]), *figures(sobol(run, [*sentences])), meaning]
    yield Section(title, blocks)


def sobol(run: Run, names: Names) -> list[Panel]:
    """Draw each output's total Sobol indices. An input keeps its colour from panel to panel."""
    found = {name: parts for name in names or run.focus if (parts := _total_indices(run, name))}
    peaks = {
        name: {key: np.nan_to_num(part["total"]).max() for key, part in parts.items()}
        for name, parts in found.items()
    }
    pairs = sorted((pair for x in peaks.values() for pair in x.items()), key=lambda pair: -pair[1])
    ranked, panels = list(dict.fromkeys(key for key, _ in pairs)), []
    for name, parts in found.items():
        title = f"Variance of {run.words.name(name)}, by input"
        panels.append(Panel(title, time=run.problem.time, percent="y"))
        for key in [key for key in ranked if peaks[name].get(key, 0) >= _DRAWN_FROM][:MOST_LINES]:
            x, y = parts[key]["time"], parts[key]["total"]
            panels[-1].marks.append(nth_line(ranked.index(key), x, y, run.words.name(key)))
    return panels


TOPIC = Topic(show=_show, figures={"sobol": sobol})
