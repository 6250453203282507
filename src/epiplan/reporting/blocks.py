"""Topics give these blocks to the printers. All text is plain, and each printer escapes it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from epiplan.outcomes.formatting import aligned
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Names, Run


class Note(NamedTuple):
    """A Note is small print. `cites` points to a file, so a report that goes alone omits it."""

    text: str = ""
    cites: str = ""


class Bullets(list[str]):
    """Bullets are sentences in a list."""


class Code(list[str]):
    """Code holds lines of formulas, which are shown as they were written."""


class Grid(NamedTuple):
    """A Grid is a table. The first cell of a row names it. On a phone, wide rows become cards."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_matrix: bool = False  # A matrix keeps its shape on a phone too.
    keys: Sequence[Sequence[float]] = ()  # These sort the rows by any column but the first.


class Figures(list[Panel]):
    """Figures are panels that stand side by side."""

    @property
    def common_keys(self) -> set[str]:
        """Return the labels that every legend has, which only the first of many need explain."""
        legends = [{(key.label, key.colour) for key in x.legend} for x in self if x.legend]
        return {label for label, _ in set.intersection(*legends)} if len(legends) > 3 else set()


class Beside(list[list["Block"]]):
    """Beside holds columns of blocks, which stand side by side where there is room."""


Block = str | Note | Bullets | Code | Grid | Figures | Beside


class Section:
    """A Section holds blocks under a heading. A section with no blocks is not shown.

    Each part is a block or several, and an empty part is left out. `note` and `cites` make a last
    `Note`, if there is anything for it to follow.
    """

    def __init__(
        self, title: str, *parts: Block | Iterable[Block] | None, note: str = "", cites: str = ""
    ) -> None:
        self.title, self.blocks = title, list[Block]()
        for part in filter(None, parts):
            self.blocks += [part] if isinstance(part, Block) else part
        if self.blocks and (note or cites):
            self.blocks.append(Note(note, cites))


class Alert(NamedTuple):
    """An Alert is something that the reader must not miss. It comes before all else."""

    headline: str
    detail: str = ""


class Tile(NamedTuple):
    """A Tile is one large number on the live page. Its tone is good, doubtful, bad or empty."""

    name: str
    value: str
    note: str
    tone: str = ""


Said = Alert | Tile | Section


@dataclass(frozen=True, kw_only=True)
class Topic:
    """A Topic is one kind of answer. Each function gives nothing if a result has no such answer."""

    # This gives the summary, which the terminal, the report and the live page share.
    say: Callable[[Run], Iterable[Said]] = lambda run: ()
    # This gives the report's sections. The live page shows them too if `is_live`.
    show: Callable[[Run], Iterable[Section]] = lambda run: ()
    is_live: bool = False
    # These are the kinds of `plot`: those that draw one result, and those that can draw several.
    figures: Mapping[str, Callable[[Run, Names], list[Panel]]] = field(default_factory=dict)
    overlays: Mapping[str, Callable[[list[Run], Names], list[Panel]]] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # The terminal points to these files of the result folder.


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


def few(sentences: Iterable[str], most: int = 6, home: str = "summary.json") -> list[Block]:
    """Return the first so many sentences, with a note if there are several more."""
    blocks: list[Block] = list(sentences)
    if len(blocks) > most + 1:
        blocks[most:] = [Note(f"There are {len(blocks) - most:,} more.", f"{home} has them all.")]
    return blocks


def as_text(blocks: Iterable[Block]) -> list[str]:
    """Return the blocks of a summary as lines of plain text."""
    lines: list[str] = []
    for block in blocks:
        match block:
            case str():
                lines.append(block)
            case Note(text, cites):
                lines.append(f"{text} {cites}".strip())
            case Bullets() | Code():
                lines += block
            case Grid(head, body):
                lines += aligned([head, *body] if head else body)
    return lines
