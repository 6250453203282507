"""What the readers of a problem's sections share, and the table options common to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from epiplan.errors import InputError
from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.groups import Groups
from epiplan.problem.reading import Reading
from epiplan.problem.time import TimeSpan

Read = TypeVar("Read")


def table_options(entry: Entry) -> dict[str, Any]:
    """The keys that pick rows and a sheet, and say how numbers are written."""
    for item in entry["where"].entries().values():
        if isinstance(item.value, dict):
            raise item.expected("a value, or a list of values")
    sheet = entry["sheet"]
    return {
        "decimal": entry["decimal"].choice((".", ",")) if entry["decimal"].given else None,
        "where": entry["where"].value,
        "sheet": sheet.whole(0, 10_000) if isinstance(sheet.value, int) else sheet.text(None),
    }


def column_names(entry: Entry) -> str | list[str] | None:
    return [x.text() for x in entry.items()] if isinstance(entry.value, list) else entry.text(None)


@dataclass
class Context:
    time: TimeSpan
    groups: Groups | None
    files: Files
    warnings: list[str] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # by key; only of stored files

    def unless_refused(self, read: Callable[..., Read], entry: Entry, *more: Any) -> Read | None:
        """What `read` makes of the entry; None if it is stored, and would now be refused."""
        try:
            return read(entry, self, *more)
        except InputError as error:
            if not self.files.stored:
                raise
            self.refusals[entry.path] = str(error)
            return None

    def warn(self, entry: Entry, message: str) -> None:
        if (warning := f"{entry.path}: {message}") not in self.warnings:
            self.warnings.append(warning)
