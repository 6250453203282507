"""This module words a problem in the user's own names, for `check`, the report and a notebook."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np

from epiplan.expressions import to_text
from epiplan.problem.groups import Element
from epiplan.problem.statement import SECTIONS, Statement

_MOST_ITEMS = 8  # A list shows this many items, which fit a line.
_MOST_ROWS = 40  # A section shows this many rows, which fit a screen.
# A notebook shows the flows among the equations, and the title and the time at the top.
_UNLISTED = ("title", "source", "time", "flows")
_CELL = 'style="text-align:left;vertical-align:top;overflow-wrap:anywhere"'


class FlowText(NamedTuple):
    """A `FlowText` is a flow, or one move of an event, with its amount as text."""

    name: str
    source: Element | None  # None stands for the outside of the model.
    target: Element | None
    text: str


def describe_flows(problem: Statement) -> list[FlowText]:
    """Return the flows, and then the events' moves."""
    found = []
    for name, flow in problem.flows.items():
        text = to_text(flow.amount.root)
        if flow.wait:
            text = f"{'those' if text == '1' else f'{text} of those'} in {flow.source}"
            text += f" who end a wait of {to_text(flow.wait.root)}"
        found.append(FlowText(name, flow.source, flow.target, text))
    for name, event in problem.events.items():
        found += [FlowText(name, x.source, x.target, to_text(x.amount.root)) for x in event.moves]
    return found


def describe_equations(problem: Statement) -> list[str]:
    """Return each compartment's derivative, and the flows and derived values that those use."""
    terms: dict[str, list[str]] = {name: [] for name in problem.compartments}
    for name, source in problem.equations.items():
        terms[name].append(f"+ {to_text(source.root)}")
    moves = describe_flows(problem)
    flows = moves[: len(problem.flows)]
    for flow in flows:
        for end, sign in ((flow.source, "-"), (flow.target, "+")):
            if end:
                terms.setdefault(end, []).append(f"{sign} {flow.name}")
    lines = []
    for name, parts in terms.items():
        total = " ".join(parts) or "+ 0"
        # A flow between single groups adds to the equation that all the groups share.
        relation = "=" if name in problem.compartments else "+="
        lines.append(f"d{name}/dt {relation} {'-' if total[0] == '-' else ''}{total[2:]}")
    lines += [f"{flow.name} = {flow.text}" for flow in flows]
    lines += [
        f"at {x.name}, {x.text} move from {x.source or 'outside'} to {x.target or 'outside'}"
        for x in moves[len(flows) :]
    ]
    driving = [name for name in problem.derived if name in problem.order.dynamics]
    return lines + [f"{name} = {to_text(problem.derived[name].root)}" for name in driving]


def given_values(problem: Statement, section: str) -> list[tuple[str, str]]:
    """Return each name in a section with what was given for it. Long lists are cut short."""
    entries = problem.sections.get(section) or {}
    rows = [(str(name), _text(value)) for name, value in entries.items()]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], ("…", f"{len(rows)} in all")]


def scipy_call(value: Any) -> str | None:
    """Return a frozen scipy distribution as it was written, such as `norm(0.5, scale=0.1)`."""
    if not (hasattr(value, "dist") and hasattr(value, "kwds")):
        return None
    arguments = [*map(_text, value.args), *(f"{k}={_text(x)}" for k, x in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


def _text(value: Any, depth: int = 0) -> str:
    """Return a value as it was written, in short. `depth` says how deeply it is nested."""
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
    """Return the table that a notebook shows for a problem."""
    span = problem.time
    horizon = f"{span.label(span.start)} to {span.label(span.end)}"
    parts = {"time": [f"{horizon}, step = {span.step:g}, unit = {span.unit}"]}
    for section in (name for name in SECTIONS if name not in _UNLISTED):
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
