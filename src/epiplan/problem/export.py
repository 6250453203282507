"""This module writes a problem as files that open anywhere: its TOML, and each table it uses."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from pathlib import PurePath, PureWindowsPath
from typing import Any

import numpy as np
import tomli_w

from epiplan import uncertainty
from epiplan.problem.entry import KeyPath
from epiplan.problem.files import is_frame

_QUANTILES = 10_000  # which get any probability to 1e-4


def export(
    sections: Mapping[str, Any],
    contents: Mapping[str, bytes],
    paths: list[KeyPath],
    stem: str,
    rivals: Mapping[str, Mapping[str, Any]],
) -> dict[str, bytes]:
    """Return the files by name. `paths` are the keys that name a table in `contents`.

    `rivals` holds the sections of each scenario that has a file.
    """
    exporter = _Exporter(contents, [x for x in paths if x[0] != "scenarios"], stem)
    portable = exporter.portable(sections, ())
    for name, own in rivals.items():
        text = tomli_w.dumps(exporter.portable(own, ("scenarios", name)))
        portable["scenarios"][name]["file"] = exporter.add(f"{name}.toml", text.encode())
    text = tomli_w.dumps(portable)
    return {f"{stem}.toml": (exporter.notes + text).encode(), **exporter.files}


class _Exporter:
    def __init__(self, contents: Mapping[str, bytes], paths: list[KeyPath], stem: str) -> None:
        self.contents, self.paths, self.stem = contents, set(paths), stem
        self.files: dict[str, bytes] = {}
        self.notes = ""

    def add(self, name: str, content: bytes) -> str:
        """Keep a table under a name that is legal everywhere and is not yet another's."""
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

    def portable(self, value: Any, path: KeyPath) -> Any:
        if isinstance(value, dict):
            table = {key: self.portable(item, (*path, key)) for key, item in value.items()}
            # Otherwise a reader has to wonder whether 1.234 is above a thousand.
            is_plan = path[:1] == ("options",) and "column" not in value
            return (
                {"decimal": ".", **table} if is_frame(value.get("file")) and not is_plan else table
            )
        if isinstance(value, list):
            return [self.portable(item, (*path, k)) for k, item in enumerate(value)]
        if is_frame(value):
            label = path[0] if path[0] == "draws" else path[1]
            labelled = any(value.index.names) or value.index.dtype.kind not in "iu"
            return self.add(f"{label}.csv", value.to_csv(index=labelled).encode())
        # A scenario's tables are read by its own problem, so they are known by their key.
        keys = ".".join(x for x in path if isinstance(x, str))
        is_scenarios = path[0] == "scenarios" and len(path) > 3 and keys.endswith(".file")
        if (path in self.paths or is_scenarios) and value in self.contents:
            return self.add(PureWindowsPath(value).name, self.contents[value])
        if isinstance(value, str | int | float | dt.date):
            return value
        return self.distribution(value, path)

    def distribution(self, value: Any, path: KeyPath) -> Any:
        distribution = uncertainty.as_distribution(value)
        assert distribution is not None  # the problem has accepted it
        if distribution.text is not None:
            return distribution.text
        if not isinstance(distribution, uncertainty.Empirical):
            self.notes += f"# {path[1]} has no written form, so its quantiles stand in for it.\n"
            values = distribution.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        elif np.ptp(distribution.weights) > 0:
            return {
                "values": distribution.values.tolist(),
                "weights": distribution.weights.tolist(),
            }
        else:
            values = distribution.values
        rows = "\n".join(["value", *map(repr, values.tolist()), ""])
        name = self.add(f"{path[1]}.csv", rows.encode())
        return {"file": name, "column": "value", "decimal": ".", "as": "distribution"}
