"""The parts that a report is made of. All their text is plain; the template escapes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from epiplan.reporting.figures import Panel


@dataclass(frozen=True)
class Note:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: list[str]


@dataclass(frozen=True)
class Code:
    lines: list[str]


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it. On a phone, the rows of a wide table become cards."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Figures:
    panels: list[Panel]

    @property
    def common_keys(self) -> set[str]:
        """The labels that every panel with a legend has, which only the first need explain."""
        legends = [{(key.label, key.colour) for key in panel.legend} for panel in self.panels]
        used = [legend for legend in legends if legend]
        return {label for label, _ in set.intersection(*used)} if len(used) > 3 else set()


@dataclass(frozen=True)
class Columns:
    """Side by side where there is room."""

    columns: list[list[Block]]


Block = str | Note | Bullets | Code | Table | Figures | Columns


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def figures(panels: list[Panel], most: int, kind: str) -> list[Block]:
    if len(panels) <= most:
        return [Figures(panels)] if panels else []
    note = f'These are {most} of {len(panels)}. In Python, result.plot("{kind}") draws any of them.'
    return [Figures(panels[:most]), Note(note)]


def table(
    head: Sequence[str], rows: Sequence[Sequence[str]], home: str, most: int = 24
) -> list[Block]:
    """Without the columns that are empty. `home` is the file that has every row."""
    if not rows:
        return []
    used = [k for k in range(len(head)) if any(row[k] for row in rows)]
    shown = Table([head[k] for k in used], [[row[k] for k in used] for row in rows[:most]])
    note = Note(f"These are {most} of {len(rows):,} rows; {home} has them all.")
    return [shown, note] if len(rows) > most else [shown]


def few(lines: list[str], most: int) -> list[str]:
    if len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"There are {len(lines) - most} more below."]
