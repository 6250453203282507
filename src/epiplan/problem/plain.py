"""A problem's sections as plain data, safe from later changes by the caller."""

from __future__ import annotations

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.problem.files import is_frame
from epiplan.problem.time import as_moment

_MAX_DEPTH = 12


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """A deep copy made of dicts, lists and Python's own numbers, without keys set to None."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{key}: lists and tables are nested more than {_MAX_DEPTH} deep")
    if is_frame(value):
        return value.copy() if key == "file" else {"file": value.copy()}
    if isinstance(value, Mapping):
        return {str(k): plain(v, str(k), depth + 1) for k, v in value.items() if v is not None}
    if isinstance(value, np.datetime64) or type(value).__name__ == "Timestamp":
        return as_moment(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        value = value.astype("datetime64[us]")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item, key, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def read_only(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: read_only(item) for key, item in value.items()})
    if isinstance(value, list):
        return tuple(map(read_only, value))
    return value.copy() if is_frame(value) else value
