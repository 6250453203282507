"""This module holds what the readers of a problem's sections share, and what they report."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.groups import Axes
from epiplan.problem.time import TimeSpan
from epiplan.spelling import suggestion
from epiplan.tables import TableSeries


@dataclass(frozen=True, eq=False)
class Reading:
    """A reading holds the sentences that say how one table was read, for `check` and the report.

    `key` is the key that names the table, such as `data.cases`. A series also gives its rows'
    `times` and `values`, and may mark in `left_out` the rows that are not used.
    """

    key: str
    lines: tuple[str, ...]
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    left_out: np.ndarray | None = None


def amount(value: float) -> str:
    """Return a number to four digits, or as a whole number with commas if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def source_of(series: TableSeries) -> str:
    """Return the words for where a series came from: its file and its column."""
    if series.name == "values":
        return "`values`"
    if series.is_line_list:
        return f"{series.name} (a line list of {amount(series.values.sum())} cases)"
    return f"{series.name} ({series.column})" if series.column else series.name


@dataclass(eq=False, repr=False)
class Context:
    """A context holds the problem so far, while its sections are read in the order of `Statement`.

    `root` is the whole problem as written, and `sections` holds those that have been read. `names`
    gives the section that defines each name. `refusals` says, by key, why a table of a stored
    result was left unread.
    """

    root: Entry
    files: Files
    sections: dict[str, Any] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)

    @property
    def time(self) -> TimeSpan:
        """Return the horizon, which turns dates into times."""
        return self.sections["time"]

    @property
    def axes(self) -> Axes:
        """Return the problem's groupings, of which there may be none."""
        return self.sections["groups"].axes if self.sections["groups"] else ()

    def warn(self, entry: Entry, message: str) -> None:
        """Note a warning about `entry`, once."""
        if (warning := f"{entry.path}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def require(self, name: str, section: str, entry: Entry) -> None:
        """Refuse `entry` unless the problem has `name` in `section`."""
        known = self.root[section].entries()
        if name not in known:
            raise entry.error(f"{name!r} is not in [{section}]. {suggestion(name, known)}")
