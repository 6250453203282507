"""A problem as it is shown in a notebook and in a report."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from epiplan.problem.describe import describe_equations
from epiplan.problem.statement import Statement

_MOST_ITEMS, _MOST_ROWS = 8, 40
_LISTED = (
    "groups",
    "compartments",
    "parameters",
    "draws",
    "controls",
    "events",
    "feedback",
    "derived",
)
_ASKED = ("objective", "constraints", "options", "data", "fit")
_CELL = 'style="text-align:left;vertical-align:top;overflow-wrap:anywhere"'


def given_values(problem: Statement, section: str) -> list[tuple[str, str]]:
    """Each name in a section with what was given for it, long lists cut short."""
    entries = problem.sections.get(section) or {}
    rows = [(str(name), _text(value)) for name, value in entries.items()]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], ("…", f"{len(rows)} in all")]


def scipy_call(value: Any) -> str | None:
    """A frozen scipy distribution as it was written, such as `norm(0.5, scale=0.1)`."""
    if not (hasattr(value, "dist") and hasattr(value, "kwds")):
        return None
    arguments = [*map(_text, value.args), *(f"{k}={_text(x)}" for k, x in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


def _text(value: Any, depth: int = 0) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        text = ", ".join(f"{key} = {_text(item, depth + 1)}" for key, item in value.items())
        return f"{{{text}}}" if depth else text
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) > 3 and isinstance(value[0], list | tuple | np.ndarray):
            return f"a {len(value)} by {len(value[0])} matrix"
        items = [_text(item, depth + 1) for item in value[:_MOST_ITEMS]]
        more = f", … {len(value):,} in all" if len(value) > _MOST_ITEMS else ""
        return f"[{', '.join(items)}{more}]"
    if hasattr(value, "columns"):
        return f"a table of {len(value):,} rows"
    if call := scipy_call(value):
        return call
    return f"{value:.{5 if depth else 10}g}" if isinstance(value, float) else str(value)


def problem_html(problem: Statement) -> str:
    span = problem.time
    horizon = f"{span.label(span.start)} to {span.label(span.end)}"
    parts = {"time": [f"{horizon}, step = {span.step:g}, unit = {span.unit}"]}
    for section in (*_LISTED, "equations", *_ASKED):
        if section == "equations":
            parts[section] = describe_equations(problem)
        else:
            parts[section] = [f"{name}: {text}" for name, text in given_values(problem, section)]
    # The class keeps a notebook from reading text between dollar signs as mathematics.
    rows = "".join(
        f"<tr><th {_CELL}>{name}</th><td {_CELL}>"
        + "<br>".join(f"<code>{escape(line)}</code>" for line in lines)
        + "</td></tr>"
        for name, lines in parts.items()
        if lines
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(problem.title or "Problem")}</b>'
        f"<table>{rows}</table></div>"
    )
