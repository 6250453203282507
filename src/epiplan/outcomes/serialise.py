"""This module writes records as JSON and reads them back, guided by their annotations.

- A field is a key of the same name, less a trailing underscore (`from_`).
- A field whose default is None is left out while it is None, unless it is marked `ALWAYS`.
- A record in a field marked `INLINE` puts its keys among its parent's.
- The properties that a record names in `DERIVED` are written, and not read.
- A number that is not finite is null. It is read back as NaN, or as None if that is written too.
- A record with a static method `migrated` passes its keys through that before they are read.
- Of a union, the first member that fits is read. Unknown keys are passed over.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

ALWAYS = {"always": True}
INLINE = {"inline": True}

T = TypeVar("T")


def to_json(value: object) -> Any:
    """Return plain data for records, enums, mappings, sequences and arrays, nested in any way."""
    if is_dataclass(value):
        return _write(value)
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_json(kind: type[T], data: object) -> T:
    """Return a record of this kind, or raise a ValueError that names the key which does not fit."""
    return _read(kind, data, "")


def _write(record: Any) -> dict[str, Any]:
    """Return a record's fields and derived properties as plain data."""
    data: dict[str, Any] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if value is None and _is_optional(field):
            continue
        data |= to_json(value) if field.metadata == INLINE else {_key(field): to_json(value)}
    return data | {name: to_json(getattr(record, name)) for name in getattr(record, "DERIVED", ())}


def _read(kind: Any, data: Any, place: str) -> Any:
    """Return plain data as the type `kind`. `place` holds the keys that lead to it."""
    shape, parts = get_origin(kind) or kind, get_args(kind)
    if shape is UnionType:
        errors = []
        for member in sorted(parts, key=lambda member: member is not NoneType):
            try:
                return _read(member, data, place)
            except ValueError as error:
                errors.append(error)
        raise errors[-1]
    if is_dataclass(shape) and isinstance(data, dict):
        return _read_record(shape, data, place)
    if shape in (Mapping, dict) and isinstance(data, dict):
        return {key: _read(parts[1], item, f"{place}{key}.") for key, item in data.items()}
    if shape in (tuple, list) and isinstance(data, list):
        kinds = parts[:1] * len(data) if shape is list or parts[-1] is ... else parts
        if len(kinds) == len(data):
            return shape(_read(*pair, place) for pair in zip(kinds, data, strict=True))
    elif shape is np.ndarray and isinstance(data, list):
        return np.array(data, float)
    elif shape is float and isinstance(data, int | float | None):
        return math.nan if data is None else float(data)
    elif issubclass(shape, Enum) and data in list(shape):
        return shape(data)
    elif isinstance(data, shape):
        return data
    raise ValueError(f"{place.removesuffix('.') or 'the whole'} cannot be {data!r:.40}")


def _read_record(kind: Any, data: dict[str, Any], place: str) -> Any:
    """Return the record of this class that a JSON object describes."""
    values = {}
    if hasattr(kind, "migrated"):
        data = kind.migrated(data)
    for field in fields(kind):
        key, hint = _key(field), _hints(kind)[field.name]
        members = get_args(hint) if _is_optional(field) else ()
        if field.metadata == INLINE:
            if any(_key(inner) in data for inner in fields(members[0])):
                values[field.name] = _read(members[0], data, place)
        elif key not in data:
            if field.default is MISSING and field.default_factory is MISSING:
                raise ValueError(f"{place}{key} is missing")
        elif data[key] is None and float in members:
            values[field.name] = math.nan
        elif not (data[key] == {} and any(map(is_dataclass, members))):
            values[field.name] = _read(hint, data[key], f"{place}{key}.")
    return kind(**values)


def _is_optional(field: Field[Any]) -> bool:
    """Return whether a field is left out while it is None."""
    return field.default is None and field.metadata != ALWAYS


def _key(field: Field[Any]) -> str:
    return field.name.removesuffix("_")


_hints = cache(get_type_hints)
