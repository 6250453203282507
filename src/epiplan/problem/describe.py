"""A problem's dynamics as text, in the user's own names."""

from __future__ import annotations

from typing import NamedTuple

from epiplan.expressions import to_text
from epiplan.problem.element import Element
from epiplan.problem.statement import Statement


class FlowText(NamedTuple):
    name: str
    source: Element | None  # None is the outside
    target: Element | None
    text: str


def describe_flows(problem: Statement) -> list[FlowText]:
    """The flows, then the events' moves."""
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
    """Each compartment's derivative, then the flows and the derived values that those use."""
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
