"""This module writes the sections as the text of a problem file."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.sbml.sections import Flow, Sections, Steps

_DEFAULT_END = 200  # or the first multiple of 100 after the last event


def problem_text(sections: Sections, title: str, source: str, unit: str | None) -> str:
    """Return the TOML. `unit` is the unit of time, if the SBML file names one."""
    changes = [x[-1][0] for x in sections.parameters.values() if isinstance(x, list)]
    changes += [event.time for event in sections.events.values()]
    end = max(_DEFAULT_END, 100 * int(max(changes, default=0) // 100 + 1))
    lines = [f"title = {_quoted(title)}", f"source = {_quoted(source)}", ""]
    lines += [f"# {_one_line(remark)}" for remark in sections.remarks]
    lines += ["[time]", f"end = {end}  # SBML gives no horizon: set your own"]
    lines.append(
        f'unit = "{unit}"' if unit else "# The file names no unit of time; days are assumed."
    )
    tables: dict[str, Mapping[str, Node | Steps | Flow]] = {
        "parameters": sections.parameters,
        "compartments": sections.compartments,
        "flows": sections.flows,
        "equations": sections.equations,
        "derived": sections.derived,
    }
    for heading, entries in tables.items():
        if entries:
            lines += ["", f"[{heading}]"]
        for name, entry in entries.items():
            comment = heading != "equations" and sections.comments.get(name)
            lines.append(
                f"{name} = {_entry(entry)}" + (f"  # {_one_line(comment)}" if comment else "")
            )
    for name, event in sections.events.items():
        lines += ["", f"[events.{name}]", f"at = {_number(event.time)}"]
        lines.append(f"move = [{', '.join(map(_entry, event.moves))}]")
    return "\n".join(lines) + "\n"


def _entry(entry: Node | Steps | Flow) -> str:
    if isinstance(entry, Flow):
        return _quoted(
            f"{entry.source} -> {entry.target}".strip() + f": {ex.to_text(entry.amount)}"
        )
    if isinstance(entry, list):
        times = ", ".join(_number(time) for time, _ in entry)
        values = ", ".join(_entry(value) for _, value in entry)
        return f'{{ times = [{times}], values = [{values}], between = "step", hold = true }}'
    if isinstance(entry, ex.Negation) and isinstance(entry.operands[0], ex.Number):
        return _number(-entry.operands[0].value)
    return _number(entry.value) if isinstance(entry, ex.Number) else _quoted(ex.to_text(entry))


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text).strip()


def _quoted(text: str) -> str:
    return json.dumps(_one_line(text), ensure_ascii=False)
