"""This module declares the keys that every table has, whatever it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import read_by
from epiplan.problem.schema import FILE, TEXT, Keys, Kind, choice, key, list_of, simple


def _where(entry: Entry) -> dict[str, Any]:
    for item in entry.entries().values():
        if isinstance(item.value, dict):
            raise item.expected("a value, or a list of values")
    return entry.value


def _sheet(entry: Entry) -> int | str:
    return entry.whole(0, 10_000) if isinstance(entry.value, int) else entry.text()


def _columns(entry: Entry) -> str | list[str]:
    return [x.text() for x in entry.items()] if isinstance(entry.value, list) else entry.text()


_TEXTS = list_of(TEXT, or_one=True)
COLUMNS = simple("column or list", _columns, _TEXTS)
BY = Kind("name or list", lambda entry, context: read_by(entry, context.groups), _TEXTS)


@dataclass(frozen=True, kw_only=True, eq=False)
class TableKeys(Keys):
    """These keys say where a table is and how to read it. All but `file` go to its reader."""

    file: Any = key(
        FILE, "The path of a text table, perhaps `.gz`, or a workbook. In Python, a DataFrame."
    )
    where: dict[str, Any] | None = key(
        simple("table", _where, {"type": "object"}),
        'Keeps the rows that hold these values. A list means any of them, and `""` a blank cell.',
    )
    sheet: int | str | None = key(
        simple("text", _sheet, {"type": ["string", "integer"]}),
        "The sheet's name, which is needed if several sheets hold numbers.",
    )
    decimal: str | None = key(choice(".", ","), "The decimal mark, if the numbers leave a doubt.")
    encoding: str | None = key(TEXT, 'The encoding of a text file, such as `"cp1250"`.')
    delimiter: str | None = key(
        TEXT, 'What separates the cells of a text file, such as `";"` or `"tab"`.'
    )

    @property
    def options(self) -> dict[str, Any]:
        """Return the keyword arguments for a reader in `tables`. A None is not passed on."""
        return {name: getattr(self, name) for name in TableKeys.declared() if name != "file"}

    @property
    def layout(self) -> dict[str, Any]:
        """Return the `options` that say how the file is written, which leaves out `where`."""
        return {name: value for name, value in self.options.items() if name != "where"}

    def load(self, context: Context, reader: Any, **options: Any) -> Any:
        """Return what `reader` makes of the table."""
        return context.files.read(self.entry["file"], reader, **self.options | options)
