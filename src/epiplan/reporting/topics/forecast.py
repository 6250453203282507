"""These topics give the forecast, set many regions side by side, and judge earlier forecasts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.forecasts import NextReport, Region, Score, period_end
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.words import Words
from epiplan.problem import Element
from epiplan.reporting.blocks import Grid, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import Line, Panel, dots, guide, nth_line
from epiplan.reporting.charts.style import MOST_LINES
from epiplan.reporting.drawing import bands
from epiplan.reporting.run import Names, Run, groups_of

# Each score that is drawn has a title, and a value to compare it with.
_SCORES = {
    "relative_wis": ("Error against no change (lower is better)", 1.0),
    "coverage_95": ("Reports within the 95% interval", 0.95),
    "coverage_50": ("Reports within the 50% interval", 0.5),
}
_QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
_PAST_SHOWN = 4  # With the past this many times as long, the forecast has a fifth of the chart.
_HALF_WIDTH = 0.15  # A forecast of one report reaches this share of the way to its neighbours.


def _say(run: Run) -> Iterator[Section]:
    found, words = run.outcome.forecast, run.words
    if found is None or not run.problem.data:  # A week's plan leaves this to its fit's report.
        return
    reports = run.in_brief(found.reports).items()
    sentences = [f"{words.opening(k)}: {expected(words, k, x)}." for k, x in reports if x]
    held = [f"{words.name(k)} at {words.amount(k, x)}" for k, x in (found.assumed or {}).items()]
    assumed = (
        f"This assumes that what is in force goes on for as long as it may: {listed(held, 6)}."
    )
    yield Section("What to expect", few(sentences, 12, "forecast.csv"), assumed if held else None)
    if found.reports is None:
        count, origins = len(found.origins), words.during(found.origins[0], found.origins[-1])
        start = f"{count:,} origins, {origins}" if count > 1 else origins
        scored = run.in_brief(found.scores).items()
        skill = few([_skill(words.opening(k), x.overall) for k, x in scored], 12, "scores.csv")
        yield Section("How they did", f"Forecasts were made from {start}.", skill)


def expected(words: Words, name: str, reports: Sequence[NextReport]) -> str:
    """Give a series' next report, and the last one that is forecast."""
    ends = dict.fromkeys([reports[0], reports[-1]])
    texts = [f"{words.estimate(name, x.value, x.interval)} for {words.when(x.time)}" for x in ends]
    return f"about {listed(texts)}"


def _skill(name: str, score: Score) -> str:
    skill = f"a mean score of {number(score.wis)}"
    if (ratio := score.relative_wis) is not None:
        standing = "better" if ratio < 1 else "no better" if ratio == 1 else "worse"
        skill = f"{number(ratio)} times the error of a no-change forecast, which is {standing}"
    return (
        f"{name}: {skill}. Of {score.forecasts:,} reports, {percent(score.coverage_95)} fell "
        f"within the 95% interval and {percent(score.coverage_50)} within the 50% one."
    )


def _show(run: Run) -> Iterator[Section]:
    found, words, rows = run.outcome.forecast, run.words, []
    if found is None or not run.problem.data:
        return
    charts = figures(fans(run), 60 if run.problem.groups else 9)
    if found.reports is not None:
        for name, reports in run.in_brief(found.reports).items():
            for x in reports:
                median, ends = words.value(name, x.value), words.between(name, *x.interval)
                rows.append([words.title(name), words.when(x.time), median, ends])
        numbers = table(["Series", "Report", "Median", "95% interval"], rows, "forecast.csv", 32)
        note = "These are reports, so they include noise."
        yield Section("The forecast", charts, numbers, note=note)
        return
    note, cites = (
        "Each fan was made from the data as they stood then.",
        "forecast.csv has them all.",
    )
    yield Section("Forecasts, and what then happened", charts, note=note, cites=cites)
    for name, series in (found.scores or {}).items():
        by_horizon = {} if groups_of(name) else series.by_horizon
        for horizon, score in {"all": series.overall, **by_horizon}.items():
            row = [words.opening(name), horizon, f"{score.forecasts:,}", number(score.wis)]
            row += [number(score.relative_wis, 2), number(score.relative_wis_log, 2)]
            rows.append([*row, percent(score.coverage_50), percent(score.coverage_95)])
    head = ["Series", "Reports ahead", "Forecasts", "Score", "Against no change", "On a log scale"]
    note = (
        "The score is the weighted interval score, in the series' own units. A ratio below 1 "
        "beats a forecast of no change."
    )
    numbers = table([*head, "Within 50%", "Within 95%"], rows, "scores.csv", 80)
    yield Section("How the forecasts did", figures(scores(run)), numbers, note=note)


def fans(run: Run, names: Names = None) -> list[Panel]:
    """Draw each series' forecast over its reports. A backtest shows as many as fit side by side."""
    span, found, panels = run.problem.time, run.outcome.forecast, []
    if found is None or not run.problem.data:
        return []
    parts = run.parts("forecast", "target", names)
    for name, part in (run.in_brief(parts) | parts).items():
        origins, ends = (
            np.array([span.to_time(x) for x in part[key][part["output_type_id"] == 0.5]])
            for key in ("origin_date", "target_end_date")
        )
        shown = [origins.min()]
        for origin in np.unique(origins):
            if origin >= shown[-1] + found.ahead - span.slack:
                shown.append(origin)
        # A single report is drawn twice, to give it width. Row -1 is NaN, which parts the fans.
        each = [np.flatnonzero(origins == origin) for origin in shown]
        rows = np.concatenate([[*fan, *fan, -1] if fan.size == 1 else [*fan, -1] for fan in each])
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
        near = (dates >= origins.min() - _PAST_SHOWN * found.ahead) & (dates <= ends.max())
        near &= own is not None
        reported = dots(dates[near], spec.rows.values[near], "reported", marker=".")
        panels.append(run.panel(name))
        panels[-1].marks += [*bands(series), Line(x, series["q50"], "median forecast"), reported]
    return panels


def scores(run: Run, names: Names = None) -> list[Panel]:
    """Draw a backtest's error and coverage against the number of reports ahead."""
    scored, panels = (run.outcome.forecast and run.outcome.forecast.scores) or {}, []
    found = {k: scored[k].by_horizon for k in names or run.in_brief(scored) if k in scored}
    for key, (title, aim) in _SCORES.items() if found else ():
        panel = Panel(title, x_label="reports ahead", percent="y" if aim < 1 else "")
        for place, (name, by_horizon) in enumerate(found.items()):
            x = np.array(list(by_horizon), float)
            y = np.array([getattr(score, key) for score in by_horizon.values()], float)
            panel.marks.append(nth_line(place, x, y, run.words.name(name), marker="."))
        furthest = max(int(horizon) for by_horizon in found.values() for horizon in by_horizon)
        panel.marks.append(guide([1, furthest], aim, "aim" if aim < 1 else "no change"))
        panels.append(panel)
    return panels


def regions_table(run: Run) -> Iterator[Section]:
    """Yield a table with a row for each region, if there are many."""
    if not (regions := run.outcome.regions):
        return
    spec = next(iter(run.problem.data.values()))
    totals = {spec.total: Region()} if spec.total and run.outcome.forecast else {}
    rows = {
        label: _region_cells(run, Element(spec.name.variable, [label]), region)
        for label, region in {**totals, **regions}.items()
    }
    head = [name for name in next(iter(rows.values())) if any(x[name][0] for x in rows.values())]
    texts = [[label, *(row[name][0] for name in head)] for label, row in rows.items()]
    keys = [[row[name][1] for name in head] for row in rows.values()]
    grid = Grid([run.words.opening(spec.by[0].name), *head], texts, keys=keys)
    yield Section(run.words.opening(spec.name.variable), grid)


def _region_cells(run: Run, name: str, region: Region) -> dict[str, tuple[str, float]]:
    """Return a region's cells by their headings. Each has its text, and a number to sort by."""
    words, forecast, own = run.words, run.outcome.forecast, run.problem.series_named(name)
    nowcast, growth = run.parts("nowcast", "series").get(name), region.R and region.R.growth
    last, final = own.values[-1] if own else np.nan, nowcast["q50"][-1] if nowcast else np.nan
    weekly = np.expm1(growth.value * 7 / run.problem.time.unit_days) if growth else np.nan
    cells = {
        "Last report": (words.value(name, last) if own else "", last),
        "Once complete": (words.value(name, final) if nowcast else "", final),
        "R": (number(region.R.value), region.R.value) if region.R else ("", np.nan),
        "Growth a week": (percent(round(weekly, 2)) if growth else "", weekly),
    }
    reports = (forecast.reports or {}).get(name, ()) if forecast else ()
    for x in [*reports[:1], *reports[-1:]]:
        text = f"{words.value(name, x.value)} ({words.between(name, *x.interval)})"
        cells[f"{words.when(x.time)} (95%)"] = text, x.value
    note = "borrowed" if region.borrowed else "doubtful" if region.doubts else ""
    return cells | {"Fit": (note, 1.0 if note else 0.0)}


def _say_record(run: Run) -> Iterator[Section]:
    if record := run.outcome.track_record:
        yield Section("Track record", record.message)
    if (rows := run.tables.get("calibration")) is not None and len(rows):
        upper, lower = (rows[rows["level"] == level] for level in (0.95, 0.05))
        above = np.average(upper["exceeded"], weights=upper["count"])
        under = 1 - np.average(lower["exceeded"], weights=lower["count"])
        yield Section(
            "Track record",
            f"The reports passed the 95% point {percent(above, 2)} of the time, and were at or "
            f"under the 5% point {percent(under, 2)} of the time. Each should be near 5%.",
        )


def _show_record(run: Run) -> Iterator[Section]:
    note = "Above the dashed line, reports passed a level more often than was stated."
    yield Section("Stated and observed chances", figures(calibration(run)), note=note)
    rows = []
    for name, x in ((run.outcome.track_record and run.outcome.track_record.series) or {}).items():
        alone, corrected = (
            [percent(y.above, 2), percent(y.below, 2)] for y in (x.model, x.corrected)
        )
        rows.append([f"{run.words.opening(name)}, by the model alone", *alone, ""])
        rows.append([f"{run.words.opening(name)}, corrected", *corrected, percent(x.weight, 2)])
    head = ["Forecasts", "Above the 95% point", "Under the 5% point"]
    tails = table([*head, "Statistical forecaster's weight"], rows)
    note = "Each forecast, and its correction, used only what was known when it was made."
    yield Section("How earlier forecasts fared", tails, note=note)


def calibration(run: Run, names: Names = None) -> list[Panel]:
    """Draw how often a backtest's reports passed each quantile, against the stated chance."""
    if not (parts := run.parts("calibration", "horizon")):
        return []
    panel = Panel("Observed chance of passing a level", x_label="stated chance", percent="xy")
    for place, horizon in enumerate(list(parts)[:: math.ceil(len(parts) / MOST_LINES)]):
        x, y = 1 - parts[horizon]["level"][::-1], parts[horizon]["exceeded"][::-1]
        panel.marks.append(nth_line(place, x, y, f"{horizon} ahead", marker="."))
    panel.marks.append(guide([0, 1], [0, 1], "as stated"))
    return [panel]


TOPIC = Topic(
    say=_say,
    show=_show,
    figures={"forecast": fans, "scores": scores},
    files=("forecast.csv", "scores.csv"),
)
REGIONS = Topic(say=regions_table)
TRACK_RECORD = Topic(
    say=_say_record,
    show=_show_record,
    figures={"calibration": calibration},
    files=("calibration.csv",),
)
