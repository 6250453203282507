"""A result as a page: report.html, and its display in a notebook."""

from epiplan.reporting.report.page import notebook_html, report_html

__all__ = ["notebook_html", "report_html"]
