"""What a topic gives to the printers. All text is plain; a printer escapes it as it needs to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from epiplan.outcomes.formatting import aligned
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Run


@dataclass(frozen=True)
class Note:
    """Small print. `cites` points to another file, and is left out of a report that goes alone."""

    text: str = ""
    cites: str = ""


@dataclass(frozen=True)
class Bullets:
    """A list of sentences."""

    items: list[str]


@dataclass(frozen=True)
class Code:
    """Formulas, which are shown as they were written."""

    lines: list[str]


@dataclass(frozen=True)
class Grid:
    """A table. The first cell of a row names it. On a phone, a wide table's rows become cards."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_matrix: bool = False  # it is read by row and column, so it keeps its shape on a phone too
    # A table that can be sorted has a number for each cell but the first of its row.
    keys: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Figures:
    """Panels that stand side by side."""

    panels: list[Panel]

    @property
    def common_keys(self) -> set[str]:
        """Return the labels that every legend has, which only the first of many need explain."""
        legends = [{(key.label, key.colour) for key in panel.legend} for panel in self.panels]
        used = [legend for legend in legends if legend]
        return {label for label, _ in set.intersection(*used)} if len(used) > 3 else set()


@dataclass(frozen=True)
class Beside:
    """Columns of blocks, side by side where there is room."""

    columns: list[list[Block]]


Block = str | Note | Bullets | Code | Grid | Figures | Beside


@dataclass(frozen=True)
class Section:
    """Blocks under a heading. A section with no blocks is not shown."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Alert:
    """Something that the reader must not miss. It comes before all else."""

    headline: str
    detail: str = ""


@dataclass(frozen=True)
class Tile:
    """One large number, for the live page. `tone` is good, doubtful, bad or empty."""

    name: str
    value: str
    note: str
    tone: str = ""


Said = Alert | Tile | Section
Names = list[str] | None  # the variables that a figure is asked for; None gives the usual ones


def _nothing(run: Run) -> list[Section]:
    return []


@dataclass(frozen=True, kw_only=True)
class Topic:
    """One kind of answer. Each function gives nothing if the result has no such answer."""

    # The summary: the same in the terminal, at the head of the report, and on the live page.
    say: Callable[[Run], Iterable[Said]] = _nothing
    # The report's sections, which the live page shows as well if `is_live`.
    show: Callable[[Run], Iterable[Section]] = _nothing
    is_live: bool = False
    # The kinds of `plot`: those of one result, and those that can overlay several.
    figures: Mapping[str, Callable[[Run, Names], list[Panel]]] = field(default_factory=dict)
    overlays: Mapping[str, Callable[[list[Run], Names], list[Panel]]] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # of the result folder, which the terminal points to


def figures(panels: list[Panel], most: int = 6) -> list[Block]:
    """Return the first so many panels as a block, with a note if there are more."""
    if len(panels) <= most:
        return [Figures(panels)] if panels else []
    note = f"These are {most} of {len(panels)} charts. In Python, result.plot draws any of them."
    return [Figures(panels[:most]), Note(note)]


def table(
    head: Sequence[str], rows: Sequence[Sequence[str]], home: str = "summary.json", most: int = 24
) -> list[Block]:
    """Return a table without its empty columns. `home` is the file that has every row."""
    if not rows:
        return []
    used = [k for k in range(len(head)) if any(row[k] for row in rows)]
    shown = Grid([head[k] for k in used], [[row[k] for k in used] for row in rows[:most]])
    note = Note(f"These are {most} of {len(rows):,} rows.", f"{home} has them all.")
    return [shown, note] if len(rows) > most else [shown]


def few(sentences: Sequence[str], most: int = 6, home: str = "summary.json") -> list[Block]:
    """Return the first so many sentences, with a note if there are more."""
    if len(sentences) <= most + 1:
        return [*sentences]
    note = Note(f"There are {len(sentences) - most:,} more.", f"{home} has them all.")
    return [*sentences[:most], note]


def as_text(blocks: Iterable[Block]) -> list[str]:
    """Return blocks as lines of plain text, without their figures."""
    lines: list[str] = []
    for block in blocks:
        match block:
            case str():
                lines.append(block)
            case Note(text, cites):
                lines.append(f"{text} {cites}".strip())
            case Bullets(items) | Code(items):
                lines += items
            case Grid(head, body):
                lines += aligned([head, *body] if head else body)
            case Beside(columns):
                lines += [line for column in columns for line in as_text(column)]
    return lines
