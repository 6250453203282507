"""This module changes a problem, by a parameter's name or by any key's dotted path."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from typing import Any

from epiplan.errors import InputError
from epiplan.problem.draws import stem_of
from epiplan.problem.plain import plain
from epiplan.problem.policy import FORMS
from epiplan.problem.statement import SECTIONS, Statement, labelled_names, names_used
from epiplan.spelling import suggestion

# In each of these sections, setting one of the keys removes the other.
_ALTERNATIVES = {"solver": {"points", "level"}, "objective": {"minimize", "maximize"}}
# In these sections a dotted path may only change an entry, so that a misspelt name is caught.
_CLOSED = ("parameters", "compartments", "controls", "decisions", "constraints")


def parse_setting(text: str) -> tuple[str, Any]:
    """Return NAME=VALUE as a pair. The value is TOML, or else bare text; `none` is None."""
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


class SettingsEditor:
    """An editor applies settings to a problem's sections in place, without reading any table."""

    def __init__(self, sections: dict[str, Any], settings: Mapping[str, Any]) -> None:
        self.sections = sections
        self._values: list[str] = []  # These parameters and compartments have been set.
        self._presumed: dict[str, InputError] = {}  # These are faults, unless [draws] has the name.
        before = labelled_names(sections)
        for key, value in settings.items():
            self._set(str(key), value)
        if isinstance(labels := sections.get("labels"), dict):
            for name in {*before} - {*labelled_names(sections)}:
                labels.pop(name, None)

    def outrank_draws(self, problem: Statement) -> bool:
        """Add the values that were set to draws.ignore, and return whether any was drawn."""
        drawn = set(map(stem_of, problem.draws))
        for name, error in self._presumed.items():
            if name not in drawn & names_used(vars(problem)):
                raise error
        names = [name for name in self._values if name in drawn and problem.draws.overrule]
        if names:
            self.sections["draws"].setdefault("ignore", []).extend(dict.fromkeys(names))
        return bool(names)

    def _set(self, key: str, value: Any) -> None:
        """Give a key a new value, or remove it if the value is None."""
        path, table = self._path(key), self.sections
        item = SECTIONS[path[0]].kind.item  # This is None if the section's keys are fixed.
        for depth, part in enumerate(path[:-1]):
            if depth == 1 and item and item.short and isinstance(table.get(part), str):
                table[part] = {item.short: table[part]}
            if part not in table and value is None:
                return
            if part not in table and depth == 1 and path[0] in _CLOSED:
                raise InputError(
                    f"cannot set {key}: [{path[0]}] has no {part!r}. {suggestion(part, table)}"
                )
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                whole = ".".join(path[: depth + 1])
                raise InputError(f"cannot set {key}: {whole} has no parts. Set {whole} itself.")
        if value is not None:
            table[path[-1]] = plain(value, path[-1])
            self._displace(path)
        elif path[-1] in table:
            del table[path[-1]]
        elif len(path) == 2 and item:
            raise InputError(f"cannot remove {key}. {suggestion(path[-1], table)}")

    def _displace(self, path: tuple[str, ...]) -> None:
        """Remove what would contradict the value that was just set."""
        if len(path) > 1 and path[1] in _ALTERNATIVES.get(path[0], ()):
            for other in _ALTERNATIVES[path[0]] - {path[1]}:
                self.sections[path[0]].pop(other, None)
        if path[0] == "policy" and len(path) > 2 and path[2] in FORMS:
            kept = {"rule", "baseline"} if path[2] == "rule" else {path[2]}
            for other in {*FORMS, "baseline"} - kept:
                self.sections["policy"][path[1]].pop(other, None)
        if path[0] in ("parameters", "compartments") and len(path) > 1:
            self._values.append(path[1])

    def _path(self, key: str) -> tuple[str, ...]:
        """Return the keys that lead to a setting. A parameter or a decision needs no section."""
        path = tuple(key.split("."))
        if path[0] == "scenarios" and path[2:3] == ("set",) and path[3:]:
            return (*path[:3], ".".join(path[3:]))  # A scenario's own keys are dotted too.
        tables = {name: x for name, x in self.sections.items() if isinstance(x, dict)}
        for section in ("parameters", "decisions"):
            if path[0] in tables.get(section, ()) and (len(path) == 1 or path[0] not in SECTIONS):
                return (section, *path)
        if path[0] in SECTIONS:
            return path
        owners = [name for name, table in tables.items() if path[0] in table and name != "labels"]
        if owners:
            raise InputError(f"cannot set {key}: it is not a parameter. Write {owners[0]}.{key}.")
        hint = suggestion(path[0], tables.get("parameters", ()) if len(path) == 1 else SECTIONS)
        error = InputError(
            f"cannot set {key}: there is no parameter or section {path[0]!r}. {hint}"
        )
        if len(path) > 1 or "draws" not in tables:
            raise error
        self._presumed[key] = error
        return ("parameters", key)
