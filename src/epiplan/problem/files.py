"""This module reads the files of a problem, keeps its tables, and writes them all out again."""

from __future__ import annotations

import datetime as dt
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

import numpy as np
import tomli_w

from epiplan import uncertainty
from epiplan.errors import InputError
from epiplan.expressions.tree import pointed_error
from epiplan.problem.entry import Entry, KeyPath
from epiplan.tables import Source

_QUANTILES = 10_000  # So many quantiles give any probability of a distribution to 1e-4.
# TOML wants quotes around a key such as β. Strings and comments are matched to be left alone.
_WIDE_KEY = re.compile(
    r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
    r"|(?P<key>[\w\u0300-\u036f]+)(?P<follows>(?=[ \t]*[=.]|\][ \t]*(?:\#.*)?$))?",
    re.MULTILINE,
)


def is_frame(value: Any) -> bool:
    """Return whether this is a DataFrame, without importing pandas."""
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


@dataclass(eq=False, repr=False)
class Files:
    """A `Files` keeps each table's bytes, by its name in the problem, and what was parsed of it.

    Relative paths start at `folder`. `warnings` are about the problem file itself. `stored` marks
    the files of a result folder, which must open even if this release would refuse one of them.
    """

    folder: Path
    contents: dict[str, bytes] = field(default_factory=dict)
    parsed: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    stored: bool = False
    # A copy starts without the next two, which hold only for one problem. `keys` are the keys that
    # name a file. `_frames` is `parsed` for DataFrames, which have no name and so go by their keys.
    keys: set[KeyPath] = field(default_factory=set, init=False)
    _frames: dict[str, Any] = field(default_factory=dict, init=False)

    def copy(self) -> Files:
        """Return a copy to which tables can be added without changing this one."""
        return replace(self, contents=dict(self.contents), parsed=dict(self.parsed))

    def read(
        self, entry: Entry, reader: Callable[..., Any], several: bool = False, **options: Any
    ) -> Any:
        """Return what `reader` makes of the path or the DataFrame in `entry`, parsing it only once.

        With `several`, the entry may be a list, and the reader is always given one. An option of
        None is not passed on.
        """
        sources = [self._source(x) for x in (entry.one_or_more() if several else [entry])]
        options = {name: value for name, value in options.items() if value is not None}
        has_frame = any(map(is_frame, sources))
        cache = self._frames if has_frame else self.parsed
        asked = repr((reader.__name__, entry.keys if has_frame else entry.value, options))
        if asked not in cache:
            with entry.blamed():
                cache[asked] = reader(sources if several else sources[0], **options)
        return cache[asked]

    def _source(self, entry: Entry) -> Any:
        name = entry.value
        if is_frame(name):
            return name
        if not isinstance(name, str):
            raise entry.expected("a file's path in quotes, or a DataFrame")
        self.keys.add(entry.keys)
        if name not in self.contents:
            path = self.folder / name
            if "\\" in name and not path.exists():  # The path was written on Windows.
                path = self.folder / name.replace("\\", "/")
            as_written = name.startswith(("~", "http:", "https:"))
            with entry.blamed():
                self.contents[name] = Source.open(name if as_written else path).content
        return Source(name, self.contents[name])


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Return the sections of a problem file. An error begins with its `name`."""
    try:
        return tomllib.loads(text if text.isascii() else _WIDE_KEY.sub(_quote_key, text))
    except RecursionError:
        raise InputError(
            f"{name}: lists are nested too deeply; a matrix needs two levels"
        ) from None
    except ValueError as fault:
        raise _explained(str(fault), text, name) from None


def _quote_key(match: re.Match[str]) -> str:
    is_wide_key = match["follows"] is not None and not match["key"].isascii()
    return f'"{match[0]}"' if is_wide_key else match[0]


def _explained(fault: str, text: str, name: str) -> InputError:
    """Return the TOML parser's complaint as an error that shows the line and a likely cause."""
    found = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", fault)
    if found is None:
        return InputError(f"{name}: this is not valid TOML: {fault}")
    row = int(found[1] or len(text.rstrip().split("\n")))
    line = text.split("\n")[row - 1]
    column = min(int(found[2] or len(line) + 1), len(line) + 1)
    cause = fault[: found.start()]
    if text.lstrip().startswith("<"):
        cause = "this is XML. For an SBML model, run `epiplan import` first"
    elif line.startswith("```"):
        cause = "remove this line: it is the fence of a Markdown code block"
    elif re.search("[“”‘’„]", line):
        cause = 'this line has curly quotes, as word processors write. Use straight ones, "'
    elif "\xa0" in line:
        cause = "this line has a non-breaking space. Type an ordinary one in its place"
    elif re.search(r"overwrite|twice|Duplicate", cause):
        cause = "this name is given twice. Remove one"
    elif "\\" in line:
        cause += ". Write paths with / in place of \\"
    elif re.search(r"=\s*-?\d+,\d+\s*(#.*)?$", line):
        cause = "write numbers with a decimal point and no commas, as in 1234.5"
    elif re.search(r"=\s*-?\.\d", line):
        cause = "write a digit before the decimal point, as in 0.5"
    elif "=" in line and re.match("Invalid value|Expected newline|Unclosed inline", cause):
        cause += '. Expressions, distributions and text go in quotes, as in gamma = "1 / 7"'
    return pointed_error(f"{name}: line {row}", line, (column - 1, column), f"{cause}.")


class Exporter:
    """An exporter gathers the files of one problem, all of whose names begin with `stem`.

    `contents` holds the tables that the problem has read, and `keys` are the keys that name them.
    """

    def __init__(self, contents: Mapping[str, bytes], keys: Collection[KeyPath], stem: str) -> None:
        self.contents, self.keys, self.stem = contents, keys, stem
        self.files: dict[str, bytes] = {}
        self.notes = ""

    def export(self, sections: dict[str, Any], rivals: Mapping[str, Any]) -> dict[str, bytes]:
        """Return the files by name. `rivals` has the sections of each scenario with a `file`."""
        portable = self._portable(sections, ())
        for name, own in rivals.items():
            text = tomli_w.dumps(self._portable(own, ("scenarios", name)))
            portable["scenarios"][name]["file"] = self._add(f"{name}.toml", text.encode())
        return {f"{self.stem}.toml": (self.notes + tomli_w.dumps(portable)).encode(), **self.files}

    def _add(self, name: str, content: bytes) -> str:
        """Keep a table, and return its name, which is legal everywhere and is no other table's."""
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

    def _portable(self, value: Any, path: KeyPath) -> Any:
        """Return a value as TOML can hold it, and keep each table that it names or holds."""
        if isinstance(value, dict):
            table = {key: self._portable(item, (*path, key)) for key, item in value.items()}
            is_plan = path[:1] == ("options",) and "column" not in value
            if is_frame(value.get("file")) and not is_plan:
                return {"decimal": ".", **table}  # Without it, 1.234 might be above a thousand.
            return table
        if isinstance(value, list):
            return [self._portable(item, (*path, k)) for k, item in enumerate(value)]
        if is_frame(value):
            label = path[0] if path[0] == "draws" else path[1]
            labelled = any(value.index.names) or value.index.dtype.kind not in "iu"
            return self._add(f"{label}.csv", value.to_csv(index=labelled).encode())
        names_table = path in self.keys
        if path[0] == "scenarios":  # Its own problem reads its tables, so the key has to tell.
            dotted = ".".join(x for x in path if isinstance(x, str))
            names_table = len(path) > 3 and dotted.endswith(".file")
        if names_table and value in self.contents:
            return self._add(PureWindowsPath(value).name, self.contents[value])
        if isinstance(value, str | int | float | dt.date):
            return value
        return self._distribution(value, path)

    def _distribution(self, value: Any, path: KeyPath) -> Any:
        """Return a distribution that was given as a Python object, as a problem file gives it."""
        distribution = uncertainty.as_distribution(value)
        assert distribution is not None  # The problem has accepted it.
        if distribution.text is not None:
            return distribution.text
        if not isinstance(distribution, uncertainty.Empirical):
            self.notes += f"# {path[1]} has no written form, so its quantiles stand in for it.\n"
            values = distribution.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        elif np.ptp(distribution.weights) > 0:
            return {name: getattr(distribution, name).tolist() for name in ("values", "weights")}
        else:
            values = distribution.values
        rows = "\n".join(["value", *map(repr, values.tolist()), ""])
        name = self._add(f"{path[1]}.csv", rows.encode())
        return {"file": name, "column": "value", "decimal": ".", "as": "distribution"}
