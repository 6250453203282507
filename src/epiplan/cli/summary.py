"""The printer for the terminal: a result, a rule's advice or a checked problem, in a screenful."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from epiplan.cli.terminal import field, say
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.outcomes.words import Words
from epiplan.reporting.blocks import Grid, Section, as_text, few
from epiplan.reporting.run import Run
from epiplan.reporting.topics import TOPICS, summary_of
from epiplan.reporting.topics.reproduction import basic_number
from epiplan.reporting.topics.rule import advice_passages
from epiplan.reporting.topics.status import headline
from epiplan.reporting.week import WeekView

if TYPE_CHECKING:
    from epiplan.api.checking import Check
    from epiplan.policies.advice import Advice
    from epiplan.problem import Problem
    from epiplan.results import Result
    from epiplan.results.season import Season

_MOST_LINES = 12


def print_json(value: object) -> None:
    """Print a record as JSON."""
    say(json.dumps(to_json(value), indent=2))


def _print_passages(passages: Iterable[Section]) -> None:
    for passage in passages:
        title = passage.title
        for block in passage.blocks:
            field(title, as_text([block]), is_wrapped=not isinstance(block, Grid))
            title = ""


def print_result(result: Result, folder: Path) -> None:
    """Print the summary with which the report opens, and the main files in `folder`."""
    run = Run(result)
    outcome, summary = run.outcome, summary_of(run)
    if run.problem.title:
        say(run.problem.title, "bold")
    colour = "green" if outcome.status in GOOD_STATUSES else "red"
    field("Status", [f"{outcome.status} ({sum(outcome.seconds.values()):.1f} s)"], colour)
    field("Mind", [f"{x.headline} {x.detail}".strip() for x in summary.alerts], "red")
    field("In short", list(filter(None, [headline(run)])), "bold")
    _print_passages(summary.passages)
    field("Warnings", as_text(few(result.warnings, _MOST_LINES)), "yellow")
    names = ["report.html", *(name for topic in TOPICS for name in topic.files), "summary.json"]
    if outcome.policy:
        names.remove("plan.csv")  # it has only the rule's mean levels
    field("Files", [f"{folder}: " + ", ".join(name for name in names if (folder / name).exists())])


def print_week(result: Result, season: Season) -> None:
    """Print the first screen of a week's briefing."""
    assert result._outcome.week
    date = result._outcome.week.date
    view = WeekView(Run(result), Run(season.fit_of(date)))
    say(f"{result.problem.title}: {date}".removeprefix(": "), "bold")
    field("Status", [result.status], "green" if result.status in GOOD_STATUSES else "red")
    field("Mind", [f"{x.headline} {x.detail}".strip() for x in view.alerts], "red")
    _print_passages(view.first_screen())
    field("Warnings", as_text(few(result.warnings, _MOST_LINES)), "yellow")
    field("Files", [f"{season.folder / 'index.html'}, {season.path(date)}"])


def print_advice(advice: Advice, problem: Problem) -> None:
    """Print the levels to hold now, and what would change them."""
    _print_passages(advice_passages(Words(problem), advice))
    field("Warnings", advice.warnings, "yellow")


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
    field("R0", basic_number(report.R0, report.R0_undefined) + taken)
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
