"""A forecast of the next reports, and how a backtest's forecasts did."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.forecasts import NextReport, Score, period_end
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.words import Words
from epiplan.reporting.blocks import Names, Note, Said, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import INK, Line, Panel, nth_line
from epiplan.reporting.run import Run, group_of
from epiplan.reporting.views import bands, guide

_SCORES = (
    ("Error against no change (lower is better)", "relative_wis", 1.0, "no change"),
    ("Reports within the 95% interval", "coverage_95", 0.95, "aim"),
    ("Reports within the 50% interval", "coverage_50", 0.5, "aim"),
)
_QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
_PAST_SHOWN = 4  # times the span of a forecast
_HALF_WIDTH = 0.15  # of a fan of one report, as a share of the time between reports


def _say(run: Run) -> Iterator[Said]:
    found, words = run.outcome.forecast, run.words
    if found is None or not run.problem.data:  # a week's plan leaves this to its fit's report
        return
    sentences = [
        f"{words.opening(name)}: {expected(words, name, reports)}."
        for name, reports in run.in_brief(found.reports or {}).items()
        if reports
    ]
    blocks = few(sentences, 12, "forecast.csv")
    if held := [
        f"{words.name(k)} at {words.amount(k, x)}" for k, x in (found.assumed or {}).items()
    ]:
        blocks.append(
            f"This assumes that what is in force goes on for as long as it may: {listed(held, 6)}."
        )
    yield Section("What to expect", blocks)
    if found.reports is None:
        count, origins = len(found.origins), words.during(found.origins[0], found.origins[-1])
        start = f"{count:,} origins, {origins}" if count > 1 else origins
        scored = [
            _verdict(words.opening(k), x.overall)
            for k, x in run.in_brief(found.scores or {}).items()
        ]
        blocks = few(scored, 12, "scores.csv")
        yield Section("How they did", [f"Forecasts were made from {start}.", *blocks])


def expected(words: Words, name: str, reports: Sequence[NextReport]) -> str:
    """Tell a series' next report, and the last one that is forecast."""
    told = [
        f"{words.estimate(name, x.value, x.interval)} for {words.when(x.time)}"
        for x in dict.fromkeys([reports[0], reports[-1]])
    ]
    return f"about {listed(told)}"


def _verdict(name: str, score: Score) -> str:
    skill = f"a mean score of {number(score.wis)}"
    if (ratio := score.relative_wis) is not None:
        standing = "better" if ratio < 1 else "no better" if ratio == 1 else "worse"
        skill = f"{number(ratio)} times the error of a no-change forecast, which is {standing}"
    return (
        f"{name}: {skill}. Of {score.forecasts:,} reports, {percent(score.coverage_95)} fell "
        f"within the 95% interval and {percent(score.coverage_50)} within the 50% one."
    )


def _show(run: Run) -> Iterator[Section]:
    found, words = run.outcome.forecast, run.words
    if found is None or not run.problem.data:
        return
    blocks = figures(fans(run, None), 60 if run.problem.groups else 9)
    if found.reports is not None:
        rows = [
            [words.title(k), words.when(x.time), words.value(k, x.value), ends]
            for k, reports in run.in_brief(found.reports).items()
            for x in reports
            for ends in [words.between(k, *x.interval)]
        ]
        blocks += table(["Series", "Report", "Median", "95% interval"], rows, "forecast.csv", 32)
        yield Section("The forecast", [*blocks, Note("These are reports, so they include noise.")])
        return
    note = Note("Each fan was made from the data as they stood then.", "forecast.csv has them all.")
    yield Section("Forecasts, and what then happened", [*blocks, note])
    rows = [
        [words.opening(name), horizon, f"{x.forecasts:,}", number(x.wis)]
        + [number(ratio, 2) for ratio in (x.relative_wis, x.relative_wis_log)]
        + [percent(share) for share in (x.coverage_50, x.coverage_95)]
        for name, series in (found.scores or {}).items()
        for horizon, x in {
            "all": series.overall,
            **({} if group_of(name) else series.by_horizon),
        }.items()
    ]
    head = ["Series", "Reports ahead", "Forecasts", "Score", "Against no change", "On a log scale"]
    note = Note(
        "The score is the weighted interval score, in the series' own units. A ratio below 1 "
        "beats a forecast of no change."
    )
    if blocks := table([*head, "Within 50%", "Within 95%"], rows, "scores.csv", 80):
        yield Section("How the forecasts did", [*figures(scores(run, None)), *blocks, note])


def fans(run: Run, names: Names) -> list[Panel]:
    """Draw each series' forecast over its reports. A backtest shows as many as fit side by side."""
    span, summary, panels = run.problem.time, run.outcome.forecast, []
    parts = run.parts("forecast", "target")
    for name, part in (run.in_brief(parts) | parts).items():
        if summary is None or not run.problem.data or (names and name not in names):
            continue
        origins, ends = (
            np.array([span.to_time(x) for x in part[key][part["output_type_id"] == 0.5]])
            for key in ("origin_date", "target_end_date")
        )
        shown = [origins.min()]
        for origin in np.unique(origins):
            if origin >= shown[-1] + summary.ahead - span.slack:
                shown.append(origin)
        # A fan of one report is given some width, and a gap between two keeps their bands apart.
        each = [np.flatnonzero(origins == origin) for origin in shown]
        rows = np.concatenate([[*np.repeat(fan, 1 + (fan.size == 1)), -1] for fan in each])
        series = {
            key: np.append(part["value"][part["output_type_id"] == level], np.nan)[rows]
            for key, level in _QUANTILES.items()
        }
        x = series["time"] = np.append(ends, np.nan)[rows]
        own, single = run.problem.series_named(name), np.flatnonzero(x[:-1] == x[1:])
        spec = own or next(iter(run.problem.data.values()))
        x[single] -= _HALF_WIDTH * spec.rows.usual
        x[single + 1] += _HALF_WIDTH * spec.rows.usual
        dates = spec.rows.dates + period_end(spec, run.problem)
        near = (dates >= origins.min() - _PAST_SHOWN * summary.ahead) & (dates <= ends.max())
        near &= own is not None
        reported = Line(dates[near], spec.rows.values[near], "reported", INK, width=0, marker=".")
        panels.append(run.panel(name))
        panels[-1].marks += [*bands(series), Line(x, series["q50"], "median forecast"), reported]
    return panels


def scores(run: Run, names: Names) -> list[Panel]:
    """Draw a backtest's error and coverage against the number of reports ahead."""
    scored, panels = (run.outcome.forecast.scores if run.outcome.forecast else None) or {}, []
    found = {
        name: scored[name].by_horizon for name in names or run.in_brief(scored) if name in scored
    }
    for title, key, aim, label in _SCORES if found else ():
        panel = Panel(title, x_label="reports ahead", percent="y" if aim < 1 else "")
        for index, (name, by_horizon) in enumerate(found.items()):
            y = np.array([getattr(score, key) for score in by_horizon.values()], float)
            line = nth_line(index, np.array(list(by_horizon), float), y, run.words.name(name))
            panel.marks.append(replace(line, marker="."))
        furthest = max(int(horizon) for by_horizon in found.values() for horizon in by_horizon)
        panel.marks.append(guide([1, furthest], [aim, aim], label))
        panels.append(panel)
    return panels


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"forecast": fans, "scores": scores},
    files=("forecast.csv", "scores.csv"),
)
