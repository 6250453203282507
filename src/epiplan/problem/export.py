"""A problem as files that open anywhere: its TOML, and each table that it uses."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import tomli_w

from epiplan import uncertainty
from epiplan.errors import InputError
from epiplan.problem.files import is_frame

# In these sections `file` is a name of the user's, unless it is a key of an inner table.
_FILE_DEPTH = {"draws": 2}


def export(
    sections: Mapping[str, Any], contents: Mapping[str, bytes], stem: str
) -> dict[str, bytes]:
    exporter = _Exporter(contents, stem)
    text = tomli_w.dumps(exporter.portable(sections, ()))
    return {f"{stem}.toml": text.encode(), **exporter.files}


class _Exporter:
    def __init__(self, contents: Mapping[str, bytes], stem: str) -> None:
        self.contents, self.stem = contents, stem
        self.files: dict[str, bytes] = {}

    def add(self, name: str, content: bytes) -> str:
        """Keeps a table under a name that is legal everywhere and is not yet another's."""
        path = PurePath(re.sub(r"[^\w.-]", "_", name).removeprefix(f"{self.stem}-"))
        taken = {key.casefold(): (key, kept) for key, kept in self.files.items()}
        name, count = f"{self.stem}-{path}", 1
        while name.casefold() in taken:
            if taken[name.casefold()][1] == content:
                return taken[name.casefold()][0]
            count += 1
            name = f"{self.stem}-{path.stem}-{count}{path.suffix}"
        self.files[name] = content
        return name

    def portable(self, value: Any, path: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            return {key: self.portable(item, (*path, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [self.portable(item, path) for item in value]
        label = path[min(1, len(path) - 2)] if len(path) > 1 else ""
        if is_frame(value):
            labelled = value.index.name is not None or value.index.dtype.kind not in "iu"
            return self.add(f"{label}.csv", value.to_csv(index=labelled).encode())
        is_path = path[-1] == "file" and len(path) >= _FILE_DEPTH.get(path[0], 3)
        if is_path and "where" not in path[2:] and value in self.contents:
            return self.add(PurePath(value).name, self.contents[value])
        if isinstance(value, str | int | float | dt.date):
            return value
        return self.distribution(value, path)

    def distribution(self, value: Any, path: tuple[str, ...]) -> Any:
        distribution = uncertainty.as_distribution(value)
        if distribution is not None and distribution.text is not None:
            return distribution.text
        if not isinstance(distribution, uncertainty.Empirical):
            raise InputError(
                f"{'.'.join(path)}: this has no form in a problem file. Give it as one of the "
                "named distributions, or as samples."
            )
        if np.ptp(distribution.weights) > 0:
            return {
                "values": distribution.values.tolist(),
                "weights": distribution.weights.tolist(),
            }
        rows = "\n".join(["value", *map(repr, distribution.values.tolist()), ""])
        name = self.add(f"{path[1]}.csv", rows.encode())
        return {"file": name, "column": "value", "as": "distribution"}
