"""What is said of a forecast and of a backtest."""

from __future__ import annotations

from epiplan.outcomes.forecasts import Score
from epiplan.outcomes.formatting import number, percent
from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.report.blocks import Note, Section, figures, table


def forecast(run: Run) -> Section:
    summary, blocks = run.outcome.forecast, figures(panels_of(run, "forecast"), 9, "forecast")
    if summary is None:
        return Section("")
    if summary.reports is None:
        note = "Each fan was made from the data as they stood then. forecast.csv has every origin."
        return Section("Forecasts, and what then happened", [*blocks, Note(note)])
    rows = [
        [
            name,
            run.problem.time.label(x.time),
            number(x.value),
            " to ".join(map(number, x.interval)),
        ]
        for name, reports in summary.reports.items()
        for x in reports
    ]
    blocks += table(["Series", "Report", "Median", "95% interval"], rows, "forecast.csv", 32)
    return Section("The forecast", [*blocks, Note("These are reports, so they include noise.")])


def scores(run: Run) -> Section:
    found = (run.outcome.forecast.scores if run.outcome.forecast else None) or {}
    rows = [
        [name, horizon, f"{x.forecasts:,}", number(x.wis), *_ratios(x), *_coverages(x)]
        for name, series in found.items()
        for horizon, x in {"all": series.overall, **series.by_horizon}.items()
    ]
    head = ["Series", "Reports ahead", "Forecasts", "Score", "Against no change", "On a log scale"]
    blocks = figures(panels_of(run, "scores"), 3, "scores")
    blocks += table([*head, "Within 50%", "Within 95%"], rows, "scores.csv", 32)
    note = (
        "The score is the weighted interval score, in the series' own units. A ratio below 1 "
        "beats a forecast of no change."
    )
    return Section("How the forecasts did", [*blocks, Note(note)] if blocks else [])


def _ratios(score: Score) -> list[str]:
    return [number(x, 2) for x in (score.relative_wis, score.relative_wis_log)]


def _coverages(score: Score) -> list[str]:
    return [percent(score.coverage_50), percent(score.coverage_95)]
