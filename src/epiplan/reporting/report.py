"""This printer writes HTML: report.html, a result in a notebook, and parts of the live page."""

from __future__ import annotations

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.reporting.blocks import Figures, Section
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.charts.style import HEAT
from epiplan.reporting.charts.svg import WIDTH, inline_svg
from epiplan.reporting.figures import panels_of
from epiplan.reporting.run import Run
from epiplan.reporting.topics import Summary, sections_of
from epiplan.reporting.topics.status import headline

FOLDER = resources.files(__package__) / "templates"
# The templates escape all that they are given.
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    optimized=False,  # Optimising takes longer than it saves on the one page of a command.
)
TEMPLATES.filters |= {"kind": lambda x: type(x).__name__, "number": number, "percent": percent}
TEMPLATES.globals["heat_colours"] = ", ".join(HEAT)
_KINDS = {
    "optimize": "Plan",
    "worth": "The worth of knowing more",
    "simulate": "Simulation",
    "fit": "Fit to data",
    "compare": "Comparison of options",
}


def report_html(record: Record, *, alone: bool = False) -> str:
    """Return one file that needs no network. With `alone`, it points to no other file."""
    run = Run(record)
    values = {"blocks": html_macros(alone=alone), **scripts("readout.js", "sort.js")}
    return _render("report.html", run, sections_of(run), alone=alone, **values)


def scripts(*names: str) -> dict[str, str]:
    """Return a page's script, and the digest by which a browser runs that one and no other."""
    script = "".join((FOLDER / name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return {"script": Markup(script), "digest": digest}


def notebook_html(record: Record) -> str:
    """Return the summary and the overview, styled so as to leave the rest of a notebook alone."""
    run = Run(record)
    overview = Section("", Figures(panels_of([run], "overview")))
    return _render("notebook.html", run, [overview], blocks=html_macros(with_values=False))


def html_macros(*, alone: bool = True, with_values: bool = True, width: float = WIDTH) -> Any:
    """Return the macros of blocks.html, each of which turns blocks into escaped HTML.

    `with_values` and `width` are those of `inline_svg`.
    """

    def draw(panel: Panel) -> Markup:
        return Markup(inline_svg(panel, with_values, width))

    return TEMPLATES.get_template("blocks.html").make_module({"draw": draw, "alone": alone})


def _render(template: str, run: Run, sections: list[Section], **values: Any) -> str:
    span, outcome, summary = run.problem.time, run.outcome, Summary(run)
    kind = "Policy" if outcome.policy else _KINDS.get(outcome.command, outcome.command.capitalize())
    horizon = run.words.during(span.start, span.end)
    return TEMPLATES.get_template(template).render(
        values,
        title=run.problem.title or kind,
        source=run.problem.source,
        kind=kind,
        horizon=f"{horizon}, and on to {run.words.when(span.last)}" if span.after else horizon,
        outcome=outcome,
        good=outcome.status in GOOD_STATUSES and not summary.alerts,
        headline=headline(run),
        summary=summary,
        sections=sections,
    )
