"""A result, or a checked problem, in a screenful."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from epiplan.cli.policies import rule_lines
from epiplan.cli.terminal import columns, field, say
from epiplan.outcomes.constraints import ConstraintResult, PlainResult, Risk
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.reporting.choices import decision_phrases, worth_phrases
from epiplan.reporting.curve import curve_rows
from epiplan.reporting.forecasts import forecast_sentences
from epiplan.reporting.outbreak import outbreak_sentences
from epiplan.reporting.plan_wording import plan_in_words
from epiplan.reporting.policy_wording import cost_spread, worse_reports
from epiplan.reporting.wording import (
    calming,
    estimate,
    sides,
    tracked_sentences,
    verdict,
)

if TYPE_CHECKING:
    from epiplan.api.checking import Check
    from epiplan.results import Result

_MOST_LINES, _MOST_POINTS = 12, 30
_DIGITS = 4  # of an estimate; a cost has one more


def print_json(value: object) -> None:
    say(json.dumps(to_json(value), indent=2))


def print_result(result: Result, folder: Path) -> None:
    outcome, problem, tables = result._outcome, result.problem, result.tables
    good = result.status in GOOD_STATUSES
    if problem.title:
        say(problem.title, "bold")
    seconds = sum(outcome.seconds.values())
    field("Status", [f"{result.status} ({seconds:.1f} s)"], "green" if good else "red")
    field("Why", [outcome.message] if outcome.message else [])
    if result.objective is not None:
        maximised = problem.objective is not None and problem.objective.maximize
        field(
            "Objective" if maximised else "Cost",
            [number(result.objective, 5), *cost_spread(result)],
        )
    field("R0", _reproduction(outcome))
    field("Outbreak", outbreak_sentences(outcome.outbreak))
    field("Decisions", _few(decision_phrases(result)))
    if outcome.policy:
        field("Closest rule" if outcome.status is Status.INFEASIBLE else "Rule", rule_lines(result))
    elif "plan" in tables:
        phases = _few(plan_in_words(result), _MOST_POINTS, "plan.csv")
        field("Closest plan" if outcome.status is Status.INFEASIBLE else "Plan", phases)
    field("Search", [outcome.search.message] if outcome.search else [])
    field("Worth", _few(worth_phrases(result)))
    field("Calming", calming(result))
    field("Feedback", [law.law for law in (outcome.feedback or {}).values()])
    limits = sorted(outcome.constraints.items(), key=lambda item: item[1].holds)
    field("Limits", _few([line for name, x in limits for line in _limit(name, x, result)]))
    field("Alternatives", _alternatives(outcome.alternatives or {}, result.objective))
    field("Curve", columns(curve_rows(result)))
    field("What if", worse_reports(result))
    estimates = [(name, estimate(x, _DIGITS)) for name, x in (outcome.estimates or {}).items()]
    field("Estimates", _few(columns(estimates), _MOST_POINTS))
    fixed = [(text, estimate(x, _DIGITS)) for text, x in (outcome.combinations or {}).items()]
    field("Combinations", _few(columns(fixed)))
    field("Tracked", _few(tracked_sentences(outcome.tracking)))
    if sampler := outcome.sampler:
        effective, rhat = number(sampler.ess), number(sampler.rhat, _DIGITS)
        field("Posterior", [f"{sampler.draws:,} draws, {effective} effective; R-hat {rhat}"])
    field("Forecast", _few(forecast_sentences(result)))
    field("Next", [outcome.fitted.message] if outcome.fitted else [])
    if penalty := outcome.penalty:
        field(
            "Penalty",
            [f"fitted in {penalty.windows} windows, last {number(penalty.last, _DIGITS)}"],
        )
    if outcome.points and "sweep" in tables:
        field("Points", [", ".join(f"{n} {status}" for status, n in outcome.points.items())])
        table = tables["sweep"].drop(columns="message")
        rows = [list(table.columns), *(list(map(_cell, row)) for row in table.to_numpy(object))]
        for line in _few(columns(rows), _MOST_POINTS + 1, "sweep.csv"):
            say(f"  {line}")
    field("Warnings", _few(result.warnings), "yellow")
    main = (
        "report.html",
        "worth.csv",
        "solved.toml" if outcome.policy else "plan.csv",
        "curve.csv",
        "sweep.csv",
        "forecast.csv",
        "scores.csv",
        "fitted.toml",
        "summary.json",
    )
    field("Files", [f"{folder}: " + ", ".join(name for name in main if (folder / name).exists())])


def print_check(report: Check) -> None:
    size = report.size
    if report.title:
        say(report.title, "bold")
    field("Equations", report.equations)
    field("Objective", [report.objective] if report.objective else [])
    field("Limits", _few([f"{name}: {text}" for name, text in report.constraints.items()]))
    taken = [f"taken in {report.R0.at}"] if report.R0 else []
    field("R0", _reproduction(report) + taken)
    lines = [f"{size.states:,} states at {size.grid_times:,} grid times"]
    if size.uncertain_inputs:
        lines += [
            f"{size.uncertain_inputs} uncertain inputs: {size.nodes:,} nodes to begin with "
            f"({size.rule}), {size.samples:,} samples to verify"
        ]
    if search := size.search:
        lines += [
            f"{search.control_values:,} control values, {search.constraint_rows:,} constraint "
            f"rows; about {max(search.memory_bytes / 1e6, 1):,.0f} MB of working memory "
            f"({search.method})"
        ]
    field("Size", lines)
    for key, read in report.tables.items():
        field("Read", [f"{key}:", *(f"  {line}" for line in read)])
    field("Warnings", report.warnings, "yellow")
    field("Valid for", [", ".join(report.commands)], "green")


def _reproduction(outcome: Outcome | Check) -> list[str]:
    if not (basic := outcome.R0):
        return [f"not defined: {outcome.R0_undefined}"] if outcome.R0_undefined else []
    ends = " to ".join(number(end, 3) for end in basic.range or ())
    return [estimate(basic, _DIGITS) + (f"; from {ends} over time" if ends else "")]


def _limit(name: str, report: ConstraintResult, result: Result) -> Iterator[str]:
    when = result.problem.time.label(report.worst_time)
    opening = f"{name} {verdict(report)}: {report.require}"
    if isinstance(report, PlainResult):
        value, bound = sides(report)
        yield f"{opening} ({value} against {bound} at time {when})"
        return
    low, high = map(percent, report.risk_interval)
    yield opening
    yield (
        f"  risk {percent(report.risk)} at worst (time {when}; 95% interval {low} to {high}), "
        f"{percent(report.allowed_risk)} allowed; risk ever {percent(report.risk_ever)}"
    )


def _alternatives(alternatives: Mapping[str, Alternative], objective: float | None) -> list[str]:
    rows = []
    for name, other in alternatives.items():
        change = ""
        if objective and other.objective is not None:
            share = (other.objective - objective) / abs(objective)
            change = f"{percent(-share)} less" if -1 < share < -0.999 else f"{share:+.1%}"
        reports = other.constraints
        worst = other.verdict
        names = ", ".join(_few([x for x in reports if reports[x].verdict is worst], 3, ""))
        standing = {
            Verdict.KEPT: "keeps the limits" if reports else "",
            Verdict.NOT_CONFIRMED: f"is not confirmed to keep {names}",
            Verdict.BROKEN: f"breaks {names}",
        }[worst]
        if risks := [report.risk for report in reports.values() if isinstance(report, Risk)]:
            standing += f" ({'highest ' if len(risks) > 1 else ''}risk {percent(max(risks))})"
        rows.append((name, number(other.objective, 5), change, standing))
    return columns(rows)


def _few(lines: Sequence[str], most: int = _MOST_LINES, home: str = "the result") -> list[str]:
    if len(lines) <= most + 1:
        return list(lines)
    return [*lines[:most], f"and {len(lines) - most} more" + (f" in {home}" if home else "")]


def _cell(value: object) -> str:
    if value is None or value != value:
        return "-"
    return number(value, 5) if isinstance(value, float) else str(value)
