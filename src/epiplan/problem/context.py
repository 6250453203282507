"""What the readers of a problem's sections share, and the table options common to them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.groups import Groups
from epiplan.problem.time import TimeSpan

SERIES_KEYS = ("file", "time", "column", "where", "sheet", "date_format", "combine")


def table_options(entry: Entry) -> dict[str, Any]:
    """The keys that pick rows and a sheet."""
    for item in entry["where"].entries().values():
        if isinstance(item.value, dict):
            raise item.expected("a value, or a list of values")
    sheet = entry["sheet"]
    return {
        "where": entry["where"].value,
        "sheet": sheet.whole(0, 10_000) if isinstance(sheet.value, int) else sheet.text(None),
    }


@dataclass
class Context:
    time: TimeSpan
    groups: Groups | None
    files: Files
    warnings: list[str] = field(default_factory=list)

    def warn(self, entry: Entry, message: str) -> None:
        self.warnings.append(f"{entry.path}: {message}")

    def series(self, entry: Entry) -> tuple[np.ndarray, np.ndarray]:
        """The times, in the problem's own, and the values of a table's column."""
        from epiplan import tables

        time = entry["time"]
        series = self.files.read(
            entry["file"],
            tables.read_series,
            time=[x.text() for x in time.items()]
            if isinstance(time.value, list)
            else time.text(None),
            column=entry["column"].text(None),
            date_format=entry["date_format"].text(None),
            combine=entry["combine"].text(None),
            **table_options(entry),
        )
        for note in series.notes:
            self.warn(entry, note)
        values = np.array(series.values, dtype=float)
        if not series.dated:
            return np.array(series.times, dtype=float), values
        if self.time.start_date is None:
            raise entry.error(
                "the table has dates, but [time] has none. Give its start and end as dates."
            )
        elapsed = np.asarray(series.times, "datetime64[us]") - np.datetime64(self.time.start_date)
        return elapsed / np.timedelta64(self.time.unit_length), values
