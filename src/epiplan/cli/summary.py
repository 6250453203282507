"""This printer fits a result, a week, a rule's advice or a checked problem into a terminal."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from epiplan.cli.terminal import field, say
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.reporting.blocks import Alert, Grid, Section, as_text, few
from epiplan.reporting.run import Run
from epiplan.reporting.topics import TOPICS, Summary, reproduction, rule, status

if TYPE_CHECKING:
    from epiplan.api.checking import Check
    from epiplan.policies.advice import Advice
    from epiplan.results import Result
    from epiplan.results.season import Season

_MOST_LINES = 12  # So many warnings or limits fill half a screen.


def print_json(value: object) -> None:
    """Print a record as JSON."""
    say(json.dumps(to_json(value), indent=2))


def _print_opening(run: Run, title: str, alerts: list[Alert], detail: str = "") -> None:
    if title:
        say(title, "bold")
    colour = "green" if run.outcome.status in GOOD_STATUSES else "red"
    field("Status", [run.outcome.status + detail], colour)
    field("Mind", [" ".join(alert).strip() for alert in alerts], "red")


def _print_passages(passages: Iterable[Section], warnings: Iterable[str]) -> None:
    for passage in passages:
        for index, block in enumerate(passage.blocks):
            title = "" if index else passage.title
            field(title, as_text([block]), is_wrapped=not isinstance(block, Grid))
    field("Warnings", warnings, "yellow")


def print_result(result: Result, folder: Path) -> None:
    """Print the summary with which the report opens, and the main files in `folder`."""
    summary = Summary(run := Run(result))
    seconds = sum(run.outcome.seconds.values())
    _print_opening(run, run.problem.title, summary.alerts, f" ({seconds:.1f} s)")
    field("In short", filter(None, [status.headline(run)]), "bold")
    _print_passages(summary.passages, as_text(few(result.warnings, _MOST_LINES)))
    names = ["report.html", *(name for topic in TOPICS for name in topic.files), "summary.json"]
    if run.outcome.policy:
        names.remove("plan.csv")  # It has only the rule's mean levels.
    field("Files", [f"{folder}: " + ", ".join(name for name in names if (folder / name).exists())])


def print_week(result: Result, season: Season) -> None:
    """Print the first screen of a week's briefing."""
    from epiplan.reporting.week import WeekView

    assert result._outcome.week
    date = result._outcome.week.date
    view = WeekView(Run(result), Run(season.fit_of(date)))
    _print_opening(view.run, f"{result.problem.title}: {date}".removeprefix(": "), view.alerts())
    _print_passages(view.first_screen(), as_text(few(result.warnings, _MOST_LINES)))
    field("Files", [f"{season.folder / 'index.html'}, {season.path(date)}"])


def print_advice(advice: Advice, result: Result, as_json: bool) -> None:
    """Print the levels to hold now, and what would change them. `result` holds the rule."""
    warnings = rule.advice_warnings(run := Run(result), advice)
    if as_json:
        print_json(replace(advice, warnings=warnings))
    else:
        _print_passages(rule.advice_passages(run.words, advice), warnings)


def print_check(report: Check) -> None:
    """Print what a problem says, and how large its job is."""
    size = report.size
    if report.title:
        say(report.title, "bold")
    field("Equations", report.equations)
    field("Objective", [report.objective] if report.objective else [])
    limits = [f"{name}: {text}" for name, text in report.constraints.items()]
    field("Limits", as_text(few(limits, _MOST_LINES, "--json")))
    weights = [f"{name} ({percent(x)})" for name, x in (report.scenarios or {}).items()]
    field("Scenarios", [", ".join(weights)] if weights else [])
    taken = [f"It is taken in {report.R0.at}."] if report.R0 else []
    field("R0", reproduction.basic_number(report.R0, report.R0_undefined) + taken)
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
