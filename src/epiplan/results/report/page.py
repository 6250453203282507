"""Put the page together."""

from __future__ import annotations

import jinja2

from epiplan.results.record import Record
from epiplan.results.wording import plan_phrases


def report_html(record: Record) -> str:
    """One file that needs no network and no script."""
    loader = jinja2.PackageLoader(__package__)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
    return template.render(summary=record.summary, plan=plan_phrases(record))


def notebook_html(record: Record) -> str:
    return report_html(record)
