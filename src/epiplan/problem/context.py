"""What the readers of a problem's sections share, and the table options common to them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.groups import Groups
from epiplan.problem.reading import Reading
from epiplan.problem.time import TimeSpan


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

    def warn(self, entry: Entry, message: str) -> None:
        if (warning := f"{entry.path}: {message}") not in self.warnings:
            self.warnings.append(warning)
