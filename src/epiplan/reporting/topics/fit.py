"""A fit: the model against the data, and what the data say about each parameter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number
from epiplan.reporting.blocks import Alert, Names, Note, Said, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import INK, Band, Line, Panel, nth_line
from epiplan.reporting.run import Run
from epiplan.reporting.views import bands, each_part, fan, guide

_BINS = 30
_MOST_DOTS = 300
_MOST_PAIRS = 3
_MOST_DRAWN = 60
_CUT_TAIL = 0.002  # of the draws on each side, which would squeeze a histogram


def _say(run: Run) -> Iterator[Said]:
    outcome, words, sampler = run.outcome, run.words, run.outcome.sampler
    if sampler and not sampler.converged:
        yield Alert("The sampler did not converge. Do not rely on the intervals.")
    tracked = [
        f"{words.opening(name)} at the last observation: "
        f"{words.estimate(name, x.value, x.interval)}."
        for name, x in run.in_brief(outcome.tracking.parameters if outcome.tracking else {}).items()
    ]
    fixed = [
        f"{words.opening(name)}: {words.estimate(name, x.value, x.interval)}."
        for name, x in run.in_brief(
            {**(outcome.combinations or {}), **(outcome.estimates or {})}
        ).items()
    ]
    if penalty := outcome.penalty:
        fixed.append(
            f"The penalty on {listed([*map(words.name, penalty.controls)])} was fitted in "
            f"{penalty.windows} sliding windows. In the last it is {number(penalty.last)}."
        )
    yield Section("What the data say", few(tracked, 8) + few(fixed, 12))
    matches = []
    for name, part in run.in_brief(run.parts("predictive", "series")).items():
        seen = np.isfinite(part["observed"]) & np.isfinite(part["q025"])
        inside = (part["q025"] <= part["observed"]) & (part["observed"] <= part["q975"])
        if seen.any():
            matches.append(
                f"{words.opening(name)}: {inside.sum():,} of {seen.sum():,} observations lie "
                "within the band that should hold about 95% of them."
            )
    blocks = few(matches, home="predictive.csv")
    if sampler:
        blocks.append(
            f"The {sampler.draws:,} draws are worth {number(sampler.ess)} independent ones, and "
            f"their largest R-hat is {number(sampler.rhat, 4)}, where 1 is ideal."
        )
    yield Section("How well it fits", blocks)
    yield Section("To plan from it", [outcome.fitted.message] if outcome.fitted else [])


def _show(run: Run) -> Iterator[Section]:
    if blocks := figures(against_data([run], None), 9):
        blocks.append(Note("The bands are for observations, so they include the data's noise."))
    yield Section("The model against the data", blocks + figures(penalty([run], None)))
    if blocks := figures(tracking([run], None), 9):
        note = Note("Each time is judged by all the data. After the last, it drifts on at random.")
        yield Section("What changed over time", [*blocks, note])
    rows = [
        [
            run.words.title(name),
            run.words.value(name, x.value, 4),
            run.words.between(name, *x.interval, 4),
            number(x.ess) if (x.ess or 0) > 0 else "",
            f"{x.rhat:.3f}" if (x.rhat or 0) > 0 else "",
        ]
        for kind in (run.outcome.estimates, run.outcome.combinations, run.outcome.noise)
        for name, x in (kind or {}).items()
    ]
    head = ["Parameter", "Estimate", "95% interval", "Effective draws", "R-hat"]
    panels = estimates([run], None)
    panels[9:9] = pairs(run, None)
    yield Section("The estimates", table(head, rows, most=60) + figures(panels, 12))


def against_data(runs: list[Run], names: Names) -> list[Panel]:
    """Draw each series' observations over the band in which the fit expects them."""
    panels: dict[str, Panel] = {}
    for index, run, name, part in each_part(runs, "predictive", "series", names):
        marks, x = panels.setdefault(name, run.panel(name)).marks, part["time"]
        line = nth_line(index, x, part["fitted"], run.label or "best fit")
        if np.isfinite(part["q975"]).any():
            outer = Band(x, part["q025"], part["q975"], colour=line.colour)
            marks += [outer] if run.label else bands(part)
        marks += [line, Line(x, part["observed"], "observed", INK, width=0, marker=".")]
        if (final := run.parts("nowcast", "series").get(name)) and not run.label:
            x, colour = final["time"], nth_line(1, x, x, "").colour
            marks.append(Band(x, final["q025"], final["q975"], "", colour, 0.3))
            marks.append(Line(x, final["q50"], "once complete", colour, marker="."))
    return list(panels.values())


def tracking(runs: list[Run], names: Names) -> list[Panel]:
    """Draw each parameter that drifts."""
    panels: dict[str, Panel] = {}
    for index, run, name, part in each_part(runs, "tracking", "variable", names):
        marks = panels.setdefault(name, run.panel(name)).marks
        marks += fan(part, index, run.label)
        if run.outcome.fitted and not run.label:
            ends = [part["q025"].min(), part["q975"].max()]
            marks.append(guide([run.outcome.fitted.last_observation] * 2, ends, "last observation"))
    return list(panels.values())


def penalty(runs: list[Run], names: Names) -> list[Panel]:
    """Draw a feedback law's penalty, as it was fitted in each window."""
    panel = Panel("Fitted penalty of the feedback law", time=runs[0].problem.time)
    for index, run in enumerate(run for run in runs if "penalty" in run.tables):
        x, y = (run.tables["penalty"][name].to_numpy(float) for name in ("time", "penalty"))
        panel.marks.append(replace(nth_line(index, x, y, run.label), marker="."))
    return [panel] if panel.marks else []


def _draws(run: Run, names: Names) -> dict[str, np.ndarray]:
    draws = run.tables.get("draws")
    if draws is None or len(draws) < 2:
        return {}
    chosen = (
        names
        or list(run.in_brief(run.outcome.estimates or {}) or run.outcome.estimates or {})[
            :_MOST_DRAWN
        ]
    )
    return {name: draws[name].to_numpy(float) for name in chosen if name in draws}


def estimates(runs: list[Run], names: Names) -> list[Panel]:
    """Draw a histogram of each parameter's draws."""
    panels: dict[str, Panel] = {}
    for index, run in enumerate(runs):
        for name, draws in _draws(run, names).items():
            low, high = np.quantile(draws, [_CUT_TAIL, 1 - _CUT_TAIL])
            counts, edges = np.histogram(draws, _BINS, (low, high))
            x, y = np.repeat(edges, 2), np.r_[0, np.repeat(counts / counts.max(), 2), 0]
            share = "x" if run.words.is_share(name) else ""
            panel = Panel(run.words.title(name), x_label="value", percent=share, rows=())
            marks = panels.setdefault(name, panel).marks
            line = replace(nth_line(index, x, y, run.label or "draws"), width=1.2)
            marks += [Band(x, 0 * y, y, colour=line.colour), line]
            if (estimate := (run.outcome.estimates or {}).get(name)) and not run.label:
                ends, tall = np.repeat(estimate.interval, 3), np.array([0, 1, np.nan] * 2)
                marks.append(Line(np.full(2, estimate.value), tall[:2], "estimate", INK, width=1.2))
                marks.append(guide(ends, tall, "95% interval"))
    return list(panels.values())


def pairs(run: Run, names: Names) -> list[Panel]:
    """Draw every pair of the names given, or else the most strongly correlated pairs."""
    draws = {name: values for name, values in _draws(run, names).items() if np.ptp(values)}
    links = {(a, b): np.corrcoef(draws[a], draws[b])[0, 1] for a, b in combinations(draws, 2)}
    strongest = sorted(links, key=lambda pair: -abs(links[pair]))[:_MOST_PAIRS]
    words, panels = run.words, []
    for a, b in links if names else strongest:
        every = slice(None, None, -(-draws[a].size // _MOST_DOTS))
        dots = Line(draws[a][every], draws[b][every], width=0, marker=".")
        title = f"{words.opening(b)} against {words.name(a)} (r = {links[a, b]:.2f})"
        shares = "".join(axis for axis, key in (("x", a), ("y", b)) if words.is_share(key))
        panels.append(Panel(title, [dots], x_label=words.name(a), percent=shares, from_zero=False))
    return panels


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"pairs": pairs},
    overlays={
        "fit": against_data,
        "estimates": estimates,
        "tracking": tracking,
        "penalty": penalty,
    },
    files=("fitted.toml",),
)
