"""This module writes the JSON Schema, with which an editor completes keys and marks mistakes."""

from __future__ import annotations

import re
from typing import Any

from epiplan.problem.quantities import QUANTITY
from epiplan.problem.schema import Key, Keys, Kind
from epiplan.problem.statement import SECTIONS


def json_schema() -> dict[str, Any]:
    """Return the schema, in draft 7. A TOML date counts as a string.

    It checks each key by itself. Names, expressions and rules across keys are left to `Problem`.
    """
    definitions: dict[str, Any] = {}

    def resolve(part: Any) -> Any:
        if part is QUANTITY or (isinstance(part, type) and issubclass(part, Keys)):
            name = "Value" if isinstance(part, Kind) else part.__name__
            if name not in definitions:
                definitions[name] = {}  # it may refer to itself
                own = part.json if isinstance(part, Kind) else _table(part.declared())
                definitions[name] = resolve(own)
            # Draft 7 ignores a description that stands beside a reference.
            return {"allOf": [{"$ref": f"#/definitions/{name}"}]}
        if isinstance(part, Kind):
            return resolve(part.json)
        if isinstance(part, Key):
            text = re.sub(r"\[(.+?)\]\(\S+?\.md\S*?\)", r"\1", part.description)
            default = {"default": part.default} if part.has_default else {}
            return {**resolve(part.kind), "description": text, **default}
        if isinstance(part, dict):
            return {name: resolve(item) for name, item in part.items()}
        return [resolve(item) for item in part] if isinstance(part, list | tuple) else part

    sections = {
        name: Key(section.kind, section.description, needed=name in ("time", "compartments"))
        for name, section in SECTIONS.items()
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "An epiplan problem",
        **resolve(_table(sections)),
        "definitions": definitions,
    }


def _table(keys: dict[str, Key]) -> dict[str, Any]:
    required = [name for name, declared in keys.items() if declared.needed]
    schema = {"type": "object", "properties": keys, "additionalProperties": False}
    return {**schema, "required": required} if required else schema
