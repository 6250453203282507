"""Rewrite the manual's tables of keys from their declarations: `python docs/tools/keys.py`.

The table under `<!-- keys: ControlSpec -->` lists the keys that this class declares itself. A
marker may name several classes, or single keys as in `DataSpec.delay`.
"""

import json
import re
from pathlib import Path

from epiplan.problem.schema import Key, Keys

PAGES = sorted(Path(__file__).parent.parent.glob("*.md"))
TABLE = re.compile(r"^<!-- keys: (.+?) -->\n(?:\n?(?:\|.*\n)+)?", re.MULTILINE)


def classes(base: type[Keys] = Keys) -> dict[str, type[Keys]]:
    """Return every table of the problem file, by the name of its class."""
    found = {}
    for child in base.__subclasses__():
        if child.__module__.startswith("epiplan."):
            found |= {child.__name__: child, **classes(child)}
    return found


def keys_named(marker: str) -> dict[str, Key]:
    """Return the declarations that a marker names, by their spelling in the file."""
    keys = {}
    for word in marker.split():
        name, _, only = word.partition(".")
        own = classes()[name]
        inherited = [x for base in own.__bases__ for x in base.declared().values()]
        declared = {key: x for key, x in own.declared().items() if x not in inherited}
        keys |= {only: own.declared()[only]} if only else declared
    return keys


def row(name: str, key: Key) -> str:
    """Return a key's line of the table."""
    kind, default = key.kind.name, "required" if key.needed else ""
    if kind == "choice":
        kind = ", ".join(f'`"{word}"`' for word in key.kind.json["enum"])
    if key.has_default:
        default = f"`{json.dumps(key.default).removesuffix('.0')}`"
    return f"| `{name}` | {kind} | {default} | {key.description} |\n"


def current(text: str) -> str:
    """Return a page with its tables brought up to date."""

    def table(found: re.Match[str]) -> str:
        rows = "".join(row(*pair) for pair in keys_named(found[1]).items())
        head = "| Key | Takes | Default | Meaning |\n|---|---|---|---|\n"
        return f"<!-- keys: {found[1]} -->\n\n{head}{rows}"

    return TABLE.sub(table, text)


if __name__ == "__main__":
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        if current(text) != text:
            page.write_text(current(text), encoding="utf-8")
            print(f"Rewrote {page.name}")
