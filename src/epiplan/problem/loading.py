"""This module loads problems from files, and from the examples."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epiplan.errors import InputError
from epiplan.problem.files import Files, parse_toml
from epiplan.problem.plain import plain
from epiplan.problem.problem import Problem, assemble
from epiplan.problem.settings import SettingsEditor
from epiplan.spelling import suggestion
from epiplan.tables import Source, decode_text

MAX_FILE_BYTES = 2_000_000  # The manual states this limit.
_EXAMPLES = Path(__file__).parent.parent / "examples"


def load(
    path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None, *, stored: bool = False
) -> Problem:
    """Read a problem file, apply the `settings`, and then read and keep the tables it names.

    `stored` marks a result folder's problem, which opens even if a table would be refused today.
    """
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
    return assemble(parse_toml(text, str(path)), str(path), files, settings)._whole()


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
    sections = parse_toml(example_text(name), name)
    if name in example_names():
        return assemble(sections, name, Files(_EXAMPLES), settings)._whole()
    changed = SettingsEditor(plain(sections), settings or {}).sections.get("data", {})
    for key, series in sections["data"].items():
        file = series["file"]
        is_used = isinstance(x := changed.get(key), dict) and str(x.get("file")) == file
        if is_used and not Path(file).is_file():
            raise InputError(
                f"{name}: this example needs {file} in the current folder. Get it from its "
                f"publisher. {sections['source']}"
            )
    return assemble(sections, name, Files(Path.cwd()), settings)._whole()
