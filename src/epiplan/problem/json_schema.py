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

    def reference(name: str, schema: Any) -> dict[str, Any]:
        if name not in definitions:
            definitions[name] = {}  # The schema may refer to itself.
            definitions[name] = resolve(schema)
        # Draft 7 ignores a description that stands beside a bare reference.
        return {"allOf": [{"$ref": f"#/definitions/{name}"}]}

    def resolve(part: Any) -> Any:
        if isinstance(part, type) and issubclass(part, Keys):
            return reference(part.__name__, _table(part.declared()))
        if isinstance(part, Kind):
            is_value = part.json is QUANTITY.json
            return reference("Value", part.json) if is_value else resolve(part.json)
        if isinstance(part, Key):
            unlinked = re.sub(r"\[(.+?)\]\(\S+?\.md\S*?\)", r"\1", part.description)
            default = {"default": part.default} if part.has_default else {}
            return {**resolve(part.kind), "description": unlinked, **default}
        if isinstance(part, dict):
            return {name: resolve(item) for name, item in part.items()}
        return [resolve(item) for item in part] if isinstance(part, list | tuple) else part

    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "An epiplan problem",
        **resolve(_table(SECTIONS)),
        "definitions": definitions,
    }


def _table(keys: dict[str, Key]) -> dict[str, Any]:
    required = [name for name, declared in keys.items() if declared.needed]
    schema = {"type": "object", "properties": keys, "additionalProperties": False}
    return {**schema, "required": required} if required else schema
