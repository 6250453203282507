"""This module copies a problem's sections as plain data, safe from later changes by the caller."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.problem.entry import as_moment
from epiplan.problem.files import is_frame

_MAX_DEPTH = 12  # This is far deeper than any key needs, and stops a list that holds itself.


class Labelled(list[Any]):
    """A `Labelled` holds the values of a pandas Series, with the label of each.

    Where one value is wanted for each group, they are matched by label. Elsewhere, as for the
    `values` of a time series, this is an ordinary list.
    """

    def __init__(self, items: list[Any], labels: Iterable[Any], may_be_row_numbers: bool) -> None:
        super().__init__(items)
        self.labels = tuple(f"{x:g}" if isinstance(x, int | float) else str(x) for x in labels)
        self.may_be_row_numbers = may_be_row_numbers  # The index has whole numbers, and no name.


def _from_series(series: Any, key: str, depth: int) -> list[Any]:
    """Return a Series as a list, with one level of nesting for each level of its index."""
    index = series.index
    if index.nlevels > 1:
        parts = dict(iter(series.groupby(level=0, sort=False, observed=True, dropna=False)))
        items = [plain(part.droplevel(0), key, depth + 1) for part in parts.values()]
        return Labelled(items, index.unique(0).tolist(), False)
    items = plain(series.tolist(), key, depth)
    if type(index).__name__ == "RangeIndex" and index.name is None:
        return items
    return Labelled(items, index.tolist(), index.dtype.kind in "iu" and index.name is None)


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """Return a deep copy made of dicts, lists and Python's own numbers, without keys of None."""
    if type(value) in (str, int, float):
        return value
    if depth > _MAX_DEPTH:
        raise InputError(f"{key}: lists and tables are nested more than {_MAX_DEPTH} deep")
    if is_frame(value):
        return value.copy() if key == "file" else {"file": value.copy()}
    if isinstance(value, Labelled):
        return Labelled(plain(list(value), key, depth), value.labels, value.may_be_row_numbers)
    if any(kind.__name__ == "Series" for kind in type(value).__mro__) and hasattr(value, "index"):
        return _from_series(value, key, depth)
    if isinstance(value, Mapping):
        if "times" in value:  # A time series takes its columns in order, whatever their index.
            value = {
                k: x.tolist() if hasattr(x, "iloc") and x.ndim == 1 else x for k, x in value.items()
            }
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
    """Return a copy of plain data that cannot be changed."""
    if isinstance(value, dict):
        return MappingProxyType({key: read_only(item) for key, item in value.items()})
    if isinstance(value, list):
        return tuple(map(read_only, value))
    return value.copy() if is_frame(value) else value
