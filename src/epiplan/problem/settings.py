"""Changes to a problem: by a parameter's name, or by any key's dotted path."""

from __future__ import annotations

import tomllib
from collections.abc import Collection
from typing import Any

from epiplan.errors import InputError
from epiplan.problem.draws import stem_of
from epiplan.problem.plain import plain
from epiplan.problem.policy import FORMS
from epiplan.problem.statement import SECTIONS
from epiplan.spelling import suggestion

_ALTERNATIVES = [
    {("solver", "points"), ("solver", "level")},
    {("objective", "minimize"), ("objective", "maximize")},
]
# Sections in which a dotted path may begin a new entry.
_OPEN = ("solver", "events", "dynamics", "feedback", "data", "signals", "policy", "options")


def parse_setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE as a pair. The value is TOML, or else bare text; `none` removes the key."""
    name, sign, value = (part.strip() for part in text.partition("="))
    if not (name and sign and value):
        raise InputError(f"cannot read {text!r}. Write NAME=VALUE, as in solver.points=3.")
    if value.lower() == "none":
        return name, None
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError):
        return name, value
    return name, parsed["value"] if len(parsed) == 1 else value


def change(
    sections: dict[str, Any],
    key: str,
    value: Any,
    parameters: Collection[str],
    drawn: Collection[str],
) -> None:
    """Sets `key` in `sections`, or removes it if `value` is None."""
    path = _path(sections, key, parameters)
    table = sections
    for depth, part in enumerate(path[:-1]):
        if path[0] == "constraints" and depth == 1 and isinstance(table.get(part), str):
            table[part] = {"require": table[part]}
        if part not in table and value is None:
            break
        if part not in table and depth == 1 and path[0] not in _OPEN:
            raise InputError(
                f"cannot set {key}: [{path[0]}] has no {part!r}. {suggestion(part, table)}"
            )
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            whole = ".".join(path[: depth + 1])
            raise InputError(f"cannot set {key}: {whole} has no parts. Set {whole} itself.")
    else:
        if value is not None:
            table[path[-1]] = plain(value, path[-1])
            _displace(sections, path, drawn)
        elif path[-1] in table:
            del table[path[-1]]
        elif len(path) == 2 and path[0] not in ("solver", "time", "objective", "fit", "draws"):
            raise InputError(f"cannot remove {key}. {suggestion(path[-1], table)}")


def _displace(sections: dict[str, Any], path: tuple[str, ...], drawn: Collection[str]) -> None:
    """Removes what would contradict or override the value just set."""
    for alternatives in _ALTERNATIVES:
        if path[:2] in alternatives:
            for section, other in alternatives - {path[:2]}:
                sections[section].pop(other, None)
    if path[0] == "policy" and len(path) > 2 and path[2] in FORMS:
        for other in {*FORMS, "baseline"} - {path[2], "baseline" if path[2] == "rule" else ""}:
            sections["policy"][path[1]].pop(other, None)
    is_value = path[0] in ("parameters", "compartments") and len(path) > 1
    if is_value and isinstance(sections.get("draws"), dict) and path[1] in map(stem_of, drawn):
        sections["draws"].setdefault("ignore", []).append(path[1])


def _path(sections: dict[str, Any], key: str, parameters: Collection[str]) -> tuple[str, ...]:
    path = tuple(key.split("."))
    if path[0] in parameters and (len(path) == 1 or path[0] not in SECTIONS):
        return ("parameters", *path)
    if path[0] in (sections.get("decisions") or ()) and (len(path) == 1 or path[0] not in SECTIONS):
        return ("decisions", *path)
    if path[0] in SECTIONS:
        return path
    for section, table in sections.items():
        if isinstance(table, dict) and path[0] in table:
            raise InputError(f"cannot set {key}: it is not a parameter. Write {section}.{key}.")
    hint = suggestion(path[0], parameters if len(path) == 1 else SECTIONS)
    raise InputError(f"cannot set {key}: there is no parameter or section {path[0]!r}. {hint}")
