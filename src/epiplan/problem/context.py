"""This module holds what the readers of a problem's sections share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from epiplan.problem.entry import Entry, KeyPath
from epiplan.problem.files import Files
from epiplan.problem.groups import Groups
from epiplan.problem.reading import Reading
from epiplan.problem.time import TimeSpan
from epiplan.spelling import suggestion


@dataclass
class Context:
    """This is the problem so far. Its sections are read in the order of `Statement`."""

    root: Entry
    files: Files
    sections: dict[str, Any] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # the section that defines each
    kinds: dict[KeyPath, str] = field(default_factory=dict)  # of every value that has been read
    warnings: list[str] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # by key; only of stored files

    @property
    def time(self) -> TimeSpan:
        """Return the horizon, which turns dates into times."""
        return self.sections["time"]

    @property
    def groups(self) -> Groups | None:
        """Return the groupings, if there are any."""
        return self.sections["groups"]

    def warn(self, entry: Entry, message: str) -> None:
        """Note a warning about `entry`, once."""
        if (warning := f"{entry.path}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def require(self, name: str, section: str, entry: Entry) -> None:
        """Refuse `entry` unless the problem has `name` in `section`."""
        known = self.root[section].entries()
        if name not in known:
            raise entry.error(f"{name!r} is not in [{section}]. {suggestion(name, known)}")
