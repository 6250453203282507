"""This topic shows what happens: each output's course and peak, and the size of an outbreak."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.reproduction import Outbreak, Size
from epiplan.reporting.blocks import Beside, Note, Section, Topic, figures, table
from epiplan.reporting.charts.panel import Line, Panel, limit_line
from epiplan.reporting.charts.style import DASHES, INK
from epiplan.reporting.drawing import by_group, fan, has_spread, overlaid
from epiplan.reporting.run import Columns, Names, Run, families, groups_of

_RISE = 0.02  # A peak that is less than this share above an end is only where a rise levels off.
_NEARLY_ALWAYS = 0.999  # If so many outbreaks are over, the rest hardly move the sizes given.
_LOGARITHMIC_FROM = 1000  # Beside so many cases, a linear axis would hide the minor outbreaks.
_DOTTED = DASHES[2]


def _spread(run: Run, name: str, quantiles: Columns, row: int, kind: str = "") -> str:
    """Write the median in one row of quantiles, with its 95% range under the name `kind`."""
    middle, low, high = (float(quantiles[key][row]) for key in ("q50", "q025", "q975"))
    if number(low) == number(high):
        return run.words.amount(name, middle)
    return run.words.estimate(name, middle, (low, high), kind)


def _at_the_end(run: Run, name: str, kind: str = "") -> str:
    row = int(np.abs(run.series[name]["time"] - run.problem.time.end).argmin())
    return _spread(run, name, run.series[name], row, kind)


def _peak(run: Run, name: str) -> Columns | None:
    """Return the quantiles of each epidemic's own peak and of its time, if they are known.

    The trajectory's highest point serves only if there is one epidemic.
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
    ends = f"{kind} {run.words.during(first, last)}".lstrip()
    return run.words.when(middle) + (f" ({ends})" if first < last else "")


def _say(run: Run) -> Iterator[Section]:
    outcome, peaks, ends, kind = run.outcome, [], [], "95% range"
    if outcome.outbreak:
        yield Section("The outbreak", _outbreak_sentences(outcome.outbreak))
    if run.is_fit:
        return
    for name in run.focus:
        median, label, peak = run.series[name]["q50"], run.words.name(name), _peak(run, name)
        if not np.isfinite(median).all():
            continue
        if peak and peak["q50"][0] > max(median[[0, -1]]) + _RISE * abs(peak["q50"][0]):
            height, time = _spread(run, name, peak, 0, kind), _peak_time(run, peak, kind)
            peaks.append(f"The peak of {label} is {height}, around {time}.")
        else:
            ends.append(f"At the end, the value of {label} is {_at_the_end(run, name, kind)}.")
    most = 1 if outcome.constraints and outcome.command != "simulate" else 3
    yield Section("What happens", (peaks or ends)[:most])


def _outbreak_sentences(outbreak: Outbreak) -> Iterator[str]:
    def size(x: Size) -> str:
        low, median, high = (f"{n:,.0f}" for n in (x.interval[0], x.median, x.interval[1]))
        return f"{number(x.mean)} on average (median {median}; 95% range {low} to {high})"

    low, high = map(percent, outbreak.dies_out_interval)
    chance = f"{percent(outbreak.dies_out)} (95% interval {low} to {high})"
    yield f"It dies out early, with at most {outbreak.minor_up_to:,} cases, with chance {chance}."
    yield f"Its size, counting the first cases, is {size(outbreak.size)}."
    if outbreak.size_otherwise and outbreak.dies_out:
        yield f"If it does not die out early, it is {size(outbreak.size_otherwise)}."
    if outbreak.over < _NEARLY_ALWAYS:
        share = percent(1 - outbreak.over)
        yield f"In {share} of epidemics it is not over at the last time, so those may grow further."


def _show(run: Run) -> Iterator[Section]:
    if found := run.outcome.outbreak:
        method = Note(
            f"This is from {found.samples:,} epidemics, simulated in whole people. An outbreak dies"
            " out early if it ends before the new cases pass the square root of the population."
        )
        yield Section("The size of the outbreak", Beside([figures(sizes([run])), [method]]))
    rows = []
    for name in (name for name in run.series if not groups_of(name)):
        peak = _peak(run, name)
        highest = [_spread(run, name, peak, 0), _peak_time(run, peak)] if peak else ["", ""]
        rows.append([run.words.opening(name), *highest, _at_the_end(run, name)])
    note = (
        "The bands hold the middle 50% and 95% of simulated epidemics at each time. The table "
        "gives the median, then the middle 95%."
    )
    if "peaks" in run.tables:
        note += (
            " “Highest” is each epidemic's own peak, at the times of the grid. Epidemics peak "
            "at different times, so it can lie above the bands."
        )
    yield Section(
        "What happens in the fitted model" if run.is_fit else "What happens",
        figures(trajectories(run), 12),
        table(["Output", "Highest", "When", "At the end"], rows, "trajectories.csv"),
        note=note if any(map(has_spread, run.series.values())) else "",
    )
    yield Section(f"By {run.grouping}", figures(groups(run)))


def trajectories(run: Run, names: Names = None) -> list[Panel]:
    """Draw each output's median and bands, with the limits that bear on it."""
    grouped, panels = families(filter(groups_of, run.series)), []
    for name, series in run.parts("trajectories", "variable", names or run.focus).items():
        caps = [cap for cap in run.caps if cap.variable == name]
        panel = run.panel(name, ", all groups" if name in grouped else "")
        panel.marks += fan(series, run.place, run.label)
        if not run.label and has_spread(series) and any(cap.on_mean for cap in caps):
            panel.marks.append(Line(series["time"], series["mean"], "mean", INK, _DOTTED))
        for cap in caps:
            line = limit_line(cap.times, cap.levels)
            if cap.on_mean and has_spread(series):
                line = replace(line, label=f"{line.label} on the mean", dashes=_DOTTED)
            panel.marks.append(line)
        panels.append(panel)
    return panels


def groups(run: Run, names: Names = None) -> list[Panel]:
    """Draw each output's mean in each group."""
    grouped, panels = families(filter(groups_of, run.series)), []
    for name in names or families([*run.focus, *grouped]):
        if name in grouped and (first := run.series[grouped[name][0]])["time"].size > 1:
            means = {member: run.series[member]["mean"] for member in grouped[name]}
            detail = f", {'mean ' if has_spread(first) else ''}by {run.grouping}"
            panels.append(by_group(run.panel(name, detail), first["time"], means))
    return panels


def sizes(runs: list[Run], names: Names = None) -> list[Panel]:
    """Draw the distribution of an outbreak's size."""
    lines = [
        run.line(rows["size"].to_numpy(), rows["at_most"].to_numpy(), steps=True)
        for run in runs
        if (rows := run.tables.get("outbreak")) is not None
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
    overlays={"trajectories": overlaid(trajectories), "outbreak": sizes},
)
