"""Put the page together."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.reporting.figures import HEAT, Panel, Run, inline_svgs, panels_of
from epiplan.reporting.report import choices, evidence, findings, forecasts, policy
from epiplan.reporting.report.answer import alerts, answer
from epiplan.reporting.report.blocks import Block, Columns, Figures, Section
from epiplan.reporting.report.curve import curve
from epiplan.reporting.report.outbreak import outbreak
from epiplan.reporting.report.readings import what_was_read
from epiplan.reporting.wording import when

_SECTIONS = (
    findings.diagnosis,
    findings.tradeoff,
    findings.plans,
    forecasts.forecast,
    forecasts.scores,
    findings.fit,
    findings.tracking,
    findings.estimates,
    choices.worth,
    choices.decisions,
    policy.rule,
    findings.plan,
    policy.behaviour,
    findings.feedback,
    outbreak,
    findings.trajectories,
    findings.groups,
    findings.limits,
    findings.rebound,
    findings.alternatives,
    curve,
    findings.reproduction,
    findings.drivers,
    what_was_read,
    evidence.model,
    findings.prices,
    evidence.checks,
    evidence.optimality,
    evidence.caveats,
)
_KINDS = {
    "optimize": "Plan",
    "worth": "The worth of knowing more",
    "simulate": "Simulation",
    "fit": "Fit to data",
    "forecast": "Forecast",
    "backtest": "Backtest",
    "sweep": "Sweep",
}


def report_html(record: Record) -> str:
    """One file that needs no network. Its script only adds the values under the pointer."""
    run = Run(record)
    return _render("report.html", run, [section(run) for section in _SECTIONS], _script())


def notebook_html(record: Record) -> str:
    """The answer and the overview, styled so as to leave the rest of the notebook alone."""
    run = Run(record)
    return _render("notebook.html", run, [Section("", [Figures(panels_of(run, "overview"))])])


@cache
def _script() -> str:
    return resources.files(__package__).joinpath("templates/readout.js").read_text("utf-8")


def _render(template: str, run: Run, sections: list[Section], script: str = "") -> str:
    sections = [section for section in sections if section.blocks]
    panels = [panel for section in sections for panel in _panels(section.blocks)]
    span, outcome, problems = run.problem.time, run.outcome, alerts(run)
    kind = "Policy" if outcome.policy else _KINDS[outcome.command]
    values: dict[str, Any] = {
        "title": run.problem.title or kind,
        "source": run.problem.source,
        "kind": kind,
        "horizon": f"{when(span, span.start)} to {when(span, span.end)}"
        + f", and on to {when(span, span.last)}" * (span.after > 0),
        "summary": outcome,
        "good": outcome.status in GOOD_STATUSES and not problems,
        "alerts": problems,
        "answer": answer(run),
        "sections": sections,
        "drawings": dict(zip(panels, map(Markup, inline_svgs(panels, bool(script))), strict=True)),
        # The page lets a browser run the script with this digest, and no other.
        "script": Markup(script),
        "digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    return _environment().get_template(template).render(values)


def _panels(blocks: Iterable[Block]) -> Iterator[Panel]:
    for block in blocks:
        if isinstance(block, Figures):
            yield from block.panels
        elif isinstance(block, Columns):
            yield from _panels(inner for column in block.columns for inner in column)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "kind": lambda x: type(x).__name__,
        "number": number,
        "percent": percent,
    }
    environment.globals["heat_colours"] = ", ".join(HEAT)
    return environment
