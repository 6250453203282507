"""This module reads the files of a problem: its TOML, and the tables that it then keeps."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from epiplan.errors import InputError
from epiplan.problem.entry import Entry
from epiplan.tables import Source

# TOML wants quotes around a key such as β. Strings and comments are matched to be left alone.
_WIDE_KEY = re.compile(
    r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
    r"|(?P<key>[\w\u0300-\u036f]+)(?P<follows>(?=[ \t]*[=.]|\][ \t]*(?:\#.*)?$))?",
    re.MULTILINE,
)


def is_frame(value: Any) -> bool:
    """Return whether this is a DataFrame, without importing pandas."""
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


@dataclass
class Files:
    """This keeps each table's bytes, by its name in the problem, and what was parsed of it."""

    folder: Path  # relative paths start here
    contents: dict[str, bytes] = field(default_factory=dict)
    parsed: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # about the problem file itself
    # Those of a result folder, which must open even if this release would refuse one of them.
    stored: bool = False

    def copy(self) -> Files:
        """Return a copy to which tables can be added without changing this one."""
        return replace(self, contents=dict(self.contents), parsed=dict(self.parsed))

    def read(self, entry: Entry, reader: Callable[..., Any], **options: Any) -> Any:
        """Return what `reader` makes of the path or the DataFrame in `entry`."""
        return self._parse(entry, self._source(entry), reader, options)

    def read_all(self, entry: Entry, reader: Callable[..., Any], **options: Any) -> Any:
        """Return what a reader of several tables makes of those that `entry` lists."""
        return self._parse(entry, [self._source(x) for x in entry.one_or_more()], reader, options)

    def _parse(
        self, entry: Entry, source: Any, reader: Callable[..., Any], options: dict[str, Any]
    ) -> Any:
        options = {key: value for key, value in options.items() if value is not None}
        with entry.blamed():
            if any(map(is_frame, source if isinstance(source, list) else [source])):
                return reader(source, **options)
            key = repr((reader.__name__, entry.value, options))
            if key not in self.parsed:
                self.parsed[key] = reader(source, **options)
        return self.parsed[key]

    def _source(self, entry: Entry) -> Any:
        name = entry.value
        if is_frame(name):
            return name
        if not isinstance(name, str):
            raise entry.expected("a file's path in quotes, or a DataFrame")
        if name not in self.contents:
            as_written = name.startswith(("~", "http:", "https:"))
            with entry.blamed():
                self.contents[name] = Source.open(name if as_written else self._find(name)).content
        return Source(name, self.contents[name])

    def _find(self, name: str) -> Path:
        path = self.folder / name
        # A path that was written on Windows.
        return self.folder / name.replace("\\", "/") if "\\" in name and not path.exists() else path


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Return the sections of a problem file. An error begins with its `name`."""
    try:
        return tomllib.loads(text if text.isascii() else _WIDE_KEY.sub(_quote_key, text))
    except RecursionError:
        raise InputError(
            f"{name}: lists are nested too deeply; a matrix needs two levels"
        ) from None
    except ValueError as fault:
        raise InputError(f"{name}: {_explain(str(fault), text)}") from None


def _quote_key(match: re.Match[str]) -> str:
    is_wide_key = match["follows"] is not None and not match["key"].isascii()
    return f'"{match[0]}"' if is_wide_key else match[0]


def _explain(fault: str, text: str) -> str:
    """Return TOML's complaint, with the line and its likely cause."""
    lines = text.split("\n")
    found = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", fault)
    if found is None:
        return f"this is not valid TOML: {fault}"
    row = int(found[1] or len(text.rstrip().split("\n")))
    line = lines[row - 1]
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
    first = max(0, column - 60)
    shown = re.sub(r"[\x00-\x1f]", " ", line[first : column + 60])
    return f"line {row}: {cause}.\n    {shown}\n    {' ' * (column - 1 - first)}^"
