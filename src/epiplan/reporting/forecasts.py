"""A forecast, or a backtest's scores, in sentences."""

from __future__ import annotations

from epiplan.outcomes.forecasts import NextReport, Score
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.record import Record


def forecast_sentences(record: Record) -> list[str]:
    summary, label = record._outcome.forecast, record.problem.time.label
    if summary is None:
        return []

    def phrase(report: NextReport) -> str:
        low, high = map(number, report.interval)
        return f"{number(report.value)} for {label(report.time)} (95% interval {low} to {high})"

    sentences = [
        f"{name}: about {', and '.join(map(phrase, dict.fromkeys([reports[0], reports[-1]])))}."
        for name, reports in (summary.reports or {}).items()
        if reports
    ]
    if summary.reports is None:
        first, last = label(summary.origins[0]), label(summary.origins[-1])
        count = len(summary.origins)
        sentences += [
            f"{count:,} origins, from {first} to {last}." if count > 1 else f"From {last}."
        ]
    return sentences + [_verdict(name, x.overall) for name, x in (summary.scores or {}).items()]


def _verdict(name: str, score: Score) -> str:
    skill = f"a mean score of {number(score.wis)}"
    if (ratio := score.relative_wis) is not None:
        standing = "better" if ratio < 1 else "worse"
        skill = f"{number(ratio, 2)} times the error of a no-change forecast, which is {standing}"
    return (
        f"{name}: {skill}. Of {score.forecasts:,} reports, {percent(score.coverage_95)} fell "
        f"within the 95% interval and {percent(score.coverage_50)} within the 50% one."
    )
