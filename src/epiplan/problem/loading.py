"""Problems from files, and the examples."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epiplan.errors import InputError
from epiplan.problem.files import Files
from epiplan.problem.problem import Problem, assemble
from epiplan.problem.settings import Changes
from epiplan.spelling import suggestion
from epiplan.tables import Source, decode_text

MAX_FILE_BYTES = 2_000_000
_EXAMPLES = Path(__file__).parent.parent / "examples"
# TOML wants quotes around a key such as β. Strings and comments are matched to be left alone.
_WIDE_KEY = re.compile(
    r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
    r"|(?P<key>[\w\u0300-\u036f]+)(?P<follows>(?=[ \t]*[=.]|\][ \t]*(?:\#.*)?$))?",
    re.MULTILINE,
)


def load(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file, apply the `settings`, and then read and keep the tables it names."""
    return _load(path, settings, stored=False)


def load_stored(path: Path) -> Problem:
    """Read the problem of a result folder. A table that would be refused today is left unread."""
    return _load(path, None, stored=True)


def _load(
    path: str | os.PathLike[str], settings: Mapping[str, Any] | None, *, stored: bool
) -> Problem:
    file = Path(os.path.expanduser(path))
    if os.path.isfile(file) and file.stat().st_size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_FILE_BYTES / 1e6:g} MB for a problem file. Move "
            "long lists to CSV files, and name those with { file = ... }."
        )
    content = Source.open(path).content
    text, files = decode_text(content, str(path)), Files(file.absolute().parent, stored=stored)
    if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
        files.warnings = (
            f"{file.name} is not UTF-8, so its encoding was guessed. If a name or the title looks "
            "wrong, save it as UTF-8.",
        )
    return assemble(_parse(text, str(path)), str(path), files, settings)


def example_names(*, with_data: bool = False) -> list[str]:
    """Return the examples' names. `with_data` adds those that need a file from the user."""
    return sorted(path.stem for path in _EXAMPLES.glob("**/*.toml" if with_data else "*.toml"))


def example_text(name: str) -> str:
    """Return an example's problem file."""
    if name not in (names := example_names(with_data=True)):
        raise InputError(f"there is no example {name!r}. {suggestion(name, names)}")
    return next(_EXAMPLES.rglob(f"{name}.toml")).read_text(encoding="utf-8")


def example(name: str, settings: Mapping[str, Any] | None = None) -> Problem:
    """Return a problem that comes with epiplan. A user's file is sought in the current folder."""
    text = example_text(name)
    if name in example_names():
        return assemble(_parse(text, name), name, Files(_EXAMPLES), settings)
    sections = _parse(text, name)
    changed = Changes(_parse(text, name), settings or {}).sections.get("data", {})
    for key, series in sections["data"].items():
        file = series["file"]
        is_used = isinstance(x := changed.get(key), dict) and str(x.get("file")) == file
        if is_used and not Path(file).is_file():
            raise InputError(
                f"{name}: this example needs {file} in the current folder. Get it from its "
                f"publisher. {sections['source']}"
            )
    return assemble(sections, name, Files(Path.cwd()), settings)


def _parse(text: str, name: str) -> dict[str, Any]:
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
