"""This topic sets a fitted model against its data, and gives each parameter's estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number
from epiplan.reporting.blocks import Alert, Said, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import Band, Line, Panel, dots, guide
from epiplan.reporting.charts.style import BLUE, INK, ORANGE
from epiplan.reporting.drawing import bands, fan, overlaid
from epiplan.reporting.run import Columns, Names, Run

_BINS = 30  # More bins would show a posterior's shape more finely, but more raggedly.
_MOST_DOTS = 300  # More draws would hide one another in a small chart.
_CUT_TAIL = 0.002  # This share of the draws on each side would squeeze a histogram.


def _say(run: Run) -> Iterator[Said]:
    outcome, words, sampler = run.outcome, run.words, run.outcome.sampler
    if sampler and not sampler.converged:
        yield Alert("The sampler did not converge. Do not rely on the intervals.")
    tracked = [
        f"{words.opening(k)} at the last observation: {words.estimate(k, x.value, x.interval)}."
        for k, x in run.in_brief(outcome.tracking.parameters if outcome.tracking else {}).items()
    ]
    fixed = [
        f"{words.opening(k)}: {words.estimate(k, x.value, x.interval)}."
        for k, x in (run.in_brief(outcome.combinations) | run.in_brief(outcome.estimates)).items()
    ]
    if penalty := outcome.penalty:
        fixed.append(
            f"The penalty on {listed([*map(words.name, penalty.controls)])} was fitted in "
            f"{penalty.windows} sliding windows. In the last it is {number(penalty.last)}."
        )
    yield Section("What the data say", few(tracked, 8), few(fixed, 12))
    matches = []
    for name, part in run.in_brief(run.parts("predictive", "series")).items():
        seen = np.isfinite(part["observed"]) & np.isfinite(part["q025"])
        inside = (part["q025"] <= part["observed"]) & (part["observed"] <= part["q975"])
        if seen.any():
            matches.append(
                f"{words.opening(name)}: {inside.sum():,} of {seen.sum():,} observations lie "
                "within the band that should hold about 95% of them."
            )
    yield Section("How well it fits", few(matches, home="predictive.csv"))
    if sampler:
        worth = f"The {sampler.draws:,} draws are worth {number(sampler.ess)} independent ones"
        rhat = f"their largest R-hat is {number(sampler.rhat, 4)}, where 1 is ideal"
        yield Section("How well it fits", f"{worth}, and {rhat}.")
    if outcome.tracking and outcome.tracking.resumed is not None:
        since = words.on(outcome.tracking.resumed)
        yield Section("How well it fits", f"The filters took over from an earlier result {since}.")
    yield Section("To plan from it", outcome.fitted.message if outcome.fitted else None)


def _show(run: Run) -> Iterator[Section]:
    words, rows = run.words, []
    note = "The bands are for observations, so they include the data's noise."
    section = Section("The model against the data", figures(against_data(run), 9), note=note)
    yield Section(section.title, section.blocks, figures(penalty(run)))
    note = "Each time is judged by all the data. After the last, it drifts on at random."
    yield Section("What changed over time", figures(tracking(run), 9), note=note)
    for kind in (run.outcome.estimates, run.outcome.combinations, run.outcome.noise):
        for name, x in (kind or {}).items():
            value, interval = words.value(name, x.value, 4), words.between(name, *x.interval, 4)
            ess = number(x.ess) if (x.ess or 0) > 0 else ""
            rhat = f"{x.rhat:.3f}" if (x.rhat or 0) > 0 else ""
            rows.append([words.title(name), value, interval, ess, rhat])
    head = ["Parameter", "Estimate", "95% interval", "Effective draws", "R-hat"]
    panels = estimates(run)
    panels[9:9] = pairs(run)
    yield Section("The estimates", table(head, rows, most=60), figures(panels, 12))


def against_data(run: Run, names: Names = None) -> list[Panel]:
    """Draw each series' observations over the band in which the fit expects them."""
    panels = []
    for name, part in run.parts("predictive", "series", names).items():
        panel, line = run.panel(name), run.line(part["time"], part["fitted"], "best fit")
        if np.isfinite(part["q975"]).any():
            outer = Band(line.x, part["q025"], part["q975"], colour=line.colour)
            panel.marks += [outer] if run.label else bands(part)
        panel.marks += [line, dots(line.x, part["observed"], "observed", marker=".")]
        if (final := run.parts("nowcast", "series").get(name)) and not run.label:
            panel.marks.append(Band(final["time"], final["q025"], final["q975"], "", ORANGE, 0.3))
            panel.marks.append(
                Line(final["time"], final["q50"], "once complete", ORANGE, marker=".")
            )
        panels.append(panel)
    return panels


def tracking(run: Run, names: Names = None) -> list[Panel]:
    """Draw each parameter that drifts."""
    panels = []
    for name, part in run.parts("tracking", "variable", names).items():
        panel = run.panel(name)
        panel.marks += fan(part, run.place, run.label)
        if run.outcome.fitted and not run.label:
            ends = [part["q025"].min(), part["q975"].max()]
            panel.marks.append(guide(run.outcome.fitted.last_observation, ends, "last observation"))
        panels.append(panel)
    return panels


def penalty(run: Run, names: Names = None) -> list[Panel]:
    """Draw a feedback law's penalty, as it was fitted in each window."""
    if "penalty" not in run.tables:
        return []
    x, y = (run.tables["penalty"][name].to_numpy(float) for name in ("time", "penalty"))
    line = run.line(x, y, marker=".")
    return [Panel("Fitted penalty of the feedback law", [line], run.problem.time)]


def _draws(run: Run, names: Names) -> Columns:
    """Return the posterior draws of the named parameters, or of the first sixty."""
    draws, found = run.tables.get("draws"), run.outcome.estimates or {}
    if draws is None or len(draws) < 2:
        return {}
    names = names or list(run.in_brief(found) or found)[:60]
    return {name: draws[name].to_numpy(float) for name in names if name in draws}


def estimates(run: Run, names: Names = None) -> list[Panel]:
    """Draw a histogram of each parameter's draws."""
    panels = []
    for name, draws in _draws(run, names).items():
        low, high = np.quantile(draws, [_CUT_TAIL, 1 - _CUT_TAIL])
        counts, edges = np.histogram(draws, _BINS, (low, high))
        x, y = np.repeat(edges, 2), np.pad(np.repeat(counts / counts.max(), 2), 1)
        share, line = "x" if run.words.is_share(name) else "", run.line(x, y, "draws", width=1.2)
        panel = Panel(run.words.title(name), x_label="value", percent=share, rows=(), key=name)
        panel.marks += [Band(x, 0 * y, y, colour=line.colour), line]
        if (estimate := (run.outcome.estimates or {}).get(name)) and not run.label:
            ends, tall = np.repeat(estimate.interval, 3), np.array([0, 1, np.nan] * 2)
            centre = Line(np.full(2, estimate.value), tall[:2], "estimate", INK, width=1.2)
            panel.marks += [centre, guide(ends, tall, "95% interval")]
        panels.append(panel)
    return panels


def pairs(run: Run, names: Names = None) -> list[Panel]:
    """Draw every pair of the names given, or else the three most strongly correlated pairs."""
    draws = {name: values for name, values in _draws(run, names).items() if np.ptp(values)}
    links = {(a, b): np.corrcoef(draws[a], draws[b])[0, 1] for a, b in combinations(draws, 2)}
    words, panels = run.words, []
    for a, b in links if names else sorted(links, key=lambda pair: -abs(links[pair]))[:3]:
        every = math.ceil(draws[a].size / _MOST_DOTS)
        cloud = dots(draws[a][::every], draws[b][::every], "", BLUE, ".")
        title = f"{words.opening(b)} against {words.name(a)} (r = {links[a, b]:.2f})"
        shares = "".join(axis for axis, key in (("x", a), ("y", b)) if words.is_share(key))
        panels.append(Panel(title, [cloud], x_label=words.name(a), percent=shares, from_zero=False))
    return panels


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"pairs": pairs},
    overlays={
        "fit": overlaid(against_data),
        "estimates": overlaid(estimates),
        "tracking": overlaid(tracking),
        "penalty": overlaid(penalty),
    },
    files=("fitted.toml",),
)
