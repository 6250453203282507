"""What happens: each output over time, its peak, its groups, and the size of an outbreak."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outbreak import Outbreak, Size
from epiplan.reporting.blocks import Beside, Names, Note, Said, Section, Topic, figures, table
from epiplan.reporting.charts.panel import INK, Line, Panel, nth_line
from epiplan.reporting.run import Columns, Run, families, group_of
from epiplan.reporting.views import by_group, fan, has_spread, limit_line

_RISE = 0.02  # an output has a peak on the way if that is this share above both of its ends
_NEARLY_ALWAYS = 0.999  # an outbreak that is over in this share of epidemics has its final size
_LOGARITHMIC_FROM = 1000  # cases; beside so many, minor outbreaks would not show otherwise
_DOTTED = (1, 1.2)


def _spread(run: Run, name: str, quantiles: Columns, row: int, kind: str = "") -> str:
    middle, low, high = (float(quantiles[key][row]) for key in ("q50", "q025", "q975"))
    if number(low) == number(high):
        return run.words.amount(name, middle)
    return run.words.estimate(name, middle, (low, high), kind)


def _at_the_end(run: Run, name: str, kind: str = "") -> str:
    series = run.series[name]
    row = int(np.abs(series["time"] - run.problem.time.end).argmin())
    return _spread(run, name, series, row, kind)


def _peak(run: Run, name: str) -> Columns | None:
    """Return the quantiles of each epidemic's own peak and of its time, if they are known.

    A band at one time is no such thing, unless there is only one epidemic.
    """
    series = run.series[name]
    if peak := run.parts("peaks", "variable").get(name):
        return peak if np.isfinite(peak["q50"][0]) else None
    if has_spread(series) or series["time"].size == 1 or not np.isfinite(series["q50"]).all():
        return None
    top = [series["q50"].argmax()]
    peak = {key: series[key][top] for key in ("q025", "q50", "q975")}
    return peak | {f"time_{key}": series["time"][top] for key in peak}


def _peak_time(run: Run, peak: Columns, kind: str = "") -> str:
    first, middle, last = (peak[f"time_{key}"][0] for key in ("q025", "q50", "q975"))
    ends = f" ({f'{kind} {run.words.during(first, last)}'.lstrip()})" if first < last else ""
    return run.words.when(middle) + ends


def _say(run: Run) -> Iterator[Said]:
    outcome = run.outcome
    if outcome.outbreak:
        yield Section("The outbreak", _outbreak_sentences(outcome.outbreak))
    if run.is_fit:
        return
    peaks, ends, kind = [], [], "95% range"
    for name in run.focus:
        middle, told, peak = run.series[name]["q50"], run.words.name(name), _peak(run, name)
        if not np.isfinite(middle).all():
            continue
        if peak and peak["q50"][0] > max(middle[[0, -1]]) + _RISE * abs(peak["q50"][0]):
            height, time = _spread(run, name, peak, 0, kind), _peak_time(run, peak, kind)
            peaks.append(f"The peak of {told} is {height}, around {time}.")
        else:
            ends.append(f"At the end, the value of {told} is {_at_the_end(run, name, kind)}.")
    most = 1 if outcome.constraints and outcome.command != "simulate" else 3
    yield Section("What happens", (peaks or ends)[:most])


def _outbreak_sentences(outbreak: Outbreak) -> list[str]:
    def size(x: Size) -> str:
        low, median, high = (f"{n:,.0f}" for n in (x.interval[0], x.median, x.interval[1]))
        return f"{number(x.mean)} on average (median {median}; 95% range {low} to {high})"

    low, high = map(percent, outbreak.dies_out_interval)
    sentences = [
        f"It dies out early, with at most {outbreak.minor_up_to:,} cases, with chance "
        f"{percent(outbreak.dies_out)} (95% interval {low} to {high}).",
        f"Its size, counting the first cases, is {size(outbreak.size)}.",
    ]
    if outbreak.size_otherwise and outbreak.dies_out:
        sentences.append(f"If it does not die out early, it is {size(outbreak.size_otherwise)}.")
    if outbreak.over < _NEARLY_ALWAYS:
        sentences.append(
            f"In {percent(1 - outbreak.over)} of epidemics it is not over at the last time, so "
            "those may grow further."
        )
    return sentences


def _show(run: Run) -> Iterator[Section]:
    if found := run.outcome.outbreak:
        note = Note(
            f"This is from {found.samples:,} epidemics, simulated in whole people. An outbreak dies"
            " out early if it ends before the new cases pass the square root of the population."
        )
        yield Section("The size of the outbreak", [Beside([figures(sizes([run], None)), [note]])])
    blocks, rows = figures(trajectories([run], None), 12), []
    for name in (name for name in run.series if not group_of(name)):
        peak = _peak(run, name)
        highest = [_spread(run, name, peak, 0), _peak_time(run, peak)] if peak else ["", ""]
        rows.append([run.words.opening(name), *highest, _at_the_end(run, name)])
    blocks += table(["Output", "Highest", "When", "At the end"], rows, "trajectories.csv")
    if any(map(has_spread, run.series.values())):
        text = (
            "The bands hold the middle 50% and 95% of simulated epidemics at each time. The table "
            "gives the median, then the middle 95%."
        )
        if "peaks" in run.tables:
            text += (
                " “Highest” is each epidemic's own peak, at the times of the grid. Epidemics peak "
                "at different times, so it can lie above the bands."
            )
        blocks.append(Note(text))
    yield Section("What happens in the fitted model" if run.is_fit else "What happens", blocks)
    yield Section(f"By {run.grouping}", figures(groups(run, None)))


def trajectories(runs: list[Run], names: Names) -> list[Panel]:
    """Draw each output's median and bands, with the limits that bear on it."""
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        summed = families(name for name in run.series if group_of(name))
        for name in (name for name in names or run.focus if name in run.series):
            series, caps = run.series[name], [cap for cap in run.caps if cap.variable == name]
            detail = ", all groups" if name in summed else ""
            marks = panels.setdefault(name, run.panel(name, detail)).marks
            marks += fan(series, index, run.label)
            if not run.label and has_spread(series) and any(cap.on_mean for cap in caps):
                marks.append(Line(series["time"], series["mean"], "mean", INK, _DOTTED))
            for cap in caps:
                line = limit_line(cap.times, cap.levels)
                if cap.on_mean and has_spread(series):
                    line = replace(line, label=f"{line.label} on the mean", dashes=_DOTTED)
                marks.append(line)
    return list(panels.values())


def groups(run: Run, names: Names) -> list[Panel]:
    """Draw each output's mean in each group."""
    found, panels = families(name for name in run.series if group_of(name)), []
    for name in (name for name in names or families([*run.focus, *found]) if name in found):
        first = run.series[found[name][0]]
        if first["time"].size > 1:
            means = {member: run.series[member]["mean"] for member in found[name]}
            detail = f", {'mean ' if has_spread(first) else ''}by {run.grouping}"
            panels.append(by_group(run.panel(name, detail), first["time"], means))
    return panels


def sizes(runs: list[Run], names: Names) -> list[Panel]:
    """Draw the distribution of an outbreak's size."""
    tables = [(run.label, run.tables["outbreak"]) for run in runs if "outbreak" in run.tables]
    lines = [
        nth_line(index, rows["size"].to_numpy(), rows["at_most"].to_numpy(), label, steps=True)
        for index, (label, rows) in enumerate(tables)
    ]
    if not lines:
        return []
    is_wide = max(x.x[-1] for x in lines) >= _LOGARITHMIC_FROM and min(x.x[0] for x in lines) > 0
    title = "Chance of at most so many cases"
    return [Panel(title, [*lines], x_label="cases", log_x=bool(is_wide), percent="y")]


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"groups": groups},
    overlays={"trajectories": trajectories, "outbreak": sizes},
)
