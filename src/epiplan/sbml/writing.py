"""This module writes the sections as the text of a problem file."""

from __future__ import annotations

import json
import math
import re
from typing import Any

from epiplan import expressions as ex
from epiplan.expressions import Node
from epiplan.sbml.sections import Flow, Sections, Steps

_DEFAULT_END = 200  # SBML has no horizon, so this only gives the user a first look
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


def problem_text(sections: Sections, file: str) -> str:
    """Return the TOML of the model that was read from `file`. Its horizon covers every event."""
    symbols, model = sections.symbols, sections.symbols.model
    changes = [x[-1][0] for x in sections.parameters.values() if isinstance(x, list)]
    changes += [time for time, _ in sections.events.values()]
    end = max(_DEFAULT_END, 100 * int(max(changes, default=0) // 100 + 1))
    lines = [f"title = {_quoted(model.getName() or model.getId() or file)}"]
    lines += [f"source = {_quoted(f'Imported from {file}')}", ""]
    lines += [f"# {_one_line(remark)}" for remark in sections.remarks]
    lines += ["[time]", f"end = {end}  # SBML gives no horizon: set your own"]
    unit = _time_unit(model)
    lines += [f'unit = "{unit}"' if unit else "# The file names no unit of time; days are assumed."]
    comments = {}
    for identifier, element in (symbols.variables | symbols.reactions).items():
        name, title = symbols.names[identifier], element.getName()
        if name != identifier:
            comments[name] = f"  # {identifier} in the SBML file"
        elif title and [*filter(str.isalnum, title)] != [*filter(str.isalnum, name)]:
            comments[name] = f"  # {_one_line(title)}"
    for heading in ("parameters", "compartments", "flows", "equations", "derived"):
        if entries := getattr(sections, heading):
            lines += ["", f"[{heading}]"]
        for name, entry in entries.items():
            comment = "" if heading == "equations" else comments.get(name, "")
            lines.append(f"{name} = {_entry(entry)}{comment}")
    for name, (time, moves) in sections.events.items():
        lines += ["", f"[events.{name}]", f"at = {_number(time)}"]
        lines.append(f"move = [{', '.join(map(_entry, moves))}]")
    return "\n".join(lines) + "\n"


def _time_unit(model: Any) -> str | None:
    """Return the model's unit of time, if it has one that a problem file knows."""
    name = model.getTimeUnits() or "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if name == "second" else None
    unit = definition.getUnit(0)
    if not unit.isSecond():
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    if math.isclose(seconds, 365.25 * 86400, rel_tol=1e-3):  # this takes 365 days too
        return "year"
    return next((word for word, n in _SECONDS.items() if math.isclose(seconds, n)), None)


def _entry(entry: Node | Steps | Flow) -> str:
    """Return the TOML value of an expression, a series of steps or a flow."""
    if isinstance(entry, Flow):
        arrow = f"{entry.source} -> {entry.target}".strip()
        return _quoted(f"{arrow}: {ex.to_text(entry.amount)}")
    if isinstance(entry, list):
        times = ", ".join(_number(time) for time, _ in entry)
        values = ", ".join(_entry(value) for _, value in entry)
        return f'{{ times = [{times}], values = [{values}], between = "step", hold = true }}'
    unsigned = entry.operands[0] if isinstance(entry, ex.Negation) else entry
    return ex.to_text(entry) if isinstance(unsigned, ex.Number) else _quoted(ex.to_text(entry))


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text).strip()


def _quoted(text: str) -> str:
    return json.dumps(_one_line(text), ensure_ascii=False)
