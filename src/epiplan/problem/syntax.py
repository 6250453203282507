"""TOML text to sections, with the likely cause of each fault."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from epiplan.errors import InputError

# TOML wants quotes around a key such as β. Strings and comments are matched to be left alone.
_WIDE_KEY = re.compile(
    r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
    r"|(?P<key>[\w\u0300-\u036f]+)(?P<follows>(?=[ \t]*[=.]|\][ \t]*(?:\#.*)?$))?",
    re.MULTILINE,
)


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
