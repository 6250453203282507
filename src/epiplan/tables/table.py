"""This module finds the table among a file's rows, and the rows of it that `where` keeps."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise, zip_longest
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables import cells as written
from epiplan.tables.cells import Cell, Column, fold, is_missing, is_number, key_of, listing, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource, Layout, Record, open_records

Where = Mapping[str, object] | None

_FOOTNOTE = re.compile(
    r"(sources?|notes?|quelle|stand|fonte|fuente|bron|data as of|(last )?updated"
    r"|generated|exported)\b.*[: ]|[*†‡©¹²³]+\s*\w|[(\[]\w[)\]]\s",
    re.IGNORECASE,
)
_RULE = re.compile(r":?[-=_]{4,}:?|```\w*")
_LONE_LABEL = re.compile(r"\w[\w.'’-]*( [\w.'’-]+){0,2}")  # up to three words
_YEAR = re.compile(r"(19|20)\d\d")
NUMBERED_TIME = re.compile(r"(hour|day|week|month|t|x)?[ .]?(\d+)")


def filled(cells: Sequence[Cell]) -> list[int]:
    """Return the positions of the cells that are not blank."""
    return [i for i, cell in enumerate(cells) if cell != "" and text_of(cell)]


def is_comment(cells: Sequence[Cell]) -> bool:
    """Tell whether a row begins with #, other than in an error such as #DIV/0!."""
    first = cells[0] if cells else ""
    return isinstance(first, str) and first.startswith("#") and not _is_error_value(first)


def _is_error_value(text: str) -> bool:
    return is_missing(text) or re.fullmatch(r"#[A-Z/0]+[!?]|###+", text) is not None


def is_remark(cells: Sequence[Cell], width: int) -> bool:
    """Tell whether a row is a title or a footnote, in a table `width` cells wide."""
    used = filled(cells)
    first = text_of(cells[used[0]])
    if _FOOTNOTE.match(first):
        return len(used) < width or ":" in first or not any(map(is_number, cells))
    if all(_RULE.fullmatch(text_of(cells[at])) for at in used):
        return True
    if used == [0] and width > 1:
        return bool(re.search(r"[^\W\d]{3}", first)) and not is_date(first)
    sentence = first.count(" ") > 1 and first[0].isalpha()
    return sentence and not any(_is_data(cells[at]) or is_missing(cells[at]) for at in used)


def _is_data(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def _is_units(cells: Sequence[Cell]) -> bool:
    """Tell whether a row just below the header reads like `-, (people), [%]`."""
    unlabelled = is_missing(cells[0]) or text_of(cells[0]).startswith(("(", "["))
    return unlabelled and not any(re.search(r"^\W?\d", text_of(cell)) for cell in cells)


class Table:
    """A table is a source whose header is found. `expect` names columns that help to find it."""

    keeps_labels = False  # whether a short name alone in its row is data, and not a heading

    def __init__(
        self, source: AnySource, expect: Iterable[str] = (), **layout: Unpack[Layout]
    ) -> None:
        self.records = open_records(source, **layout)
        self.name, self.decimal = self.records.name, layout.get("decimal")
        self.notes: list[str] = []  # warnings, each about values that could not be used
        self.remarks: list[str] = []  # for the account of what was read
        self._loaded: dict[int, Column] = {}
        head = list(islice((r for r in self.records.scan() if any(map(text_of, r[1]))), 200))
        if not head:
            raise InputError(f"{self.name} is empty.")
        found = head[0] if self.records.is_frame else _find_header(head, set(map(fold, expect)))
        above, found = ((), found) if self.records.is_frame else _with_headings(head, found)
        self.header_row, self.header_cells = found
        self.header = [text_of(cell) for cell in self.header_cells[: filled(found[1])[-1] + 1]]
        self._headings: list[str] = []  # in a header of two rows, the one that spans each column
        if above:
            self._join_headings([*map(text_of, above[: filled(above)[-1] + 1])])
        if is_comment(self.header) and len(self.header[0]) > 1 and not self.records.is_frame:
            self.header[0] = self.header[0].lstrip("# ")
        below = [(row, c) for row, c in head if row > self.header_row and not is_comment(c)]
        self._last_heading = self.header_row
        if len(below) > 1 and not self.records.is_frame and _is_units(below[0][1]):
            self._last_heading = below.pop(0)[0]
        self.sample = [cells for _, cells in below]

    def _join_headings(self, above: list[str]) -> None:
        """Give each column whose own name is blank or repeated the heading above it too."""
        pairs = list(zip_longest(above, self.header, fillvalue=""))
        for heading, _ in pairs:
            self._headings.append(heading or "".join(self._headings[-1:]))
        self.header = [
            f"{heading} {name}".strip() if self.header.count(name) > 1 and name else name or own
            for heading, (own, name) in zip(self._headings, pairs, strict=True)
        ]

    def matches(self, name: str) -> list[int]:
        """Return the positions of the columns called `name`: exactly, or else loosely."""
        own = [text_of(cell) for cell in self.header_cells[: len(self._headings)]]
        joined = [" ".join(pair) for pair in zip(self._headings, own, strict=False)]
        for titles in (self.header, own, joined, self._headings):
            for key in (text_of, fold, lambda text: re.sub(r"[ .\-#]", "", fold(text))):
                wanted = key(name)
                if found := [i for i, title in enumerate(titles) if key(title) == wanted]:
                    return found
        return []

    def find(self, name: str) -> int:
        """Return the position of the one column called `name`."""
        found = self.matches(name)
        if self._headings and len(names := dict.fromkeys(self.header[at] for at in found)) > 1:
            raise InputError(
                f"{self.name}: the header has two rows, and {name!r} could be any of "
                f"{listing(names)}. Name one of those, or list several to add them up."
            )
        if len(found) > 1:
            raise InputError(
                f"{self.name}, row {self.header_row}: columns {found[0] + 1} and {found[1] + 1} "
                f"are both called {name!r}. Rename one."
            )
        if not found:
            raise self.error(f"has no column {name!r}.{did_you_mean(name, self.header)}")
        return found[0]

    def error(self, complaint: str) -> InputError:
        """Return an error about the columns that lists them, and says what may have spoilt them."""
        hint = written.encoding_hint(self.header)
        if len(self.header) == 1 and self.records.delimiter:
            hint = ' If that is several columns, say what parts them, as in delimiter = ";".'
        header = f"The header (row {self.header_row}) has {listing(self.header, 25)}."
        return InputError(f"{self.name} {complaint} {header}{hint}")

    def body(self) -> Iterator[Record]:
        """Yield the rows of data, each at least as wide as the header."""
        width, length = len(self.header), len(self.header_cells)
        plain: set[Cell] = set()  # first cells already known to start a row of data
        short = []
        for record in self.records.scan():
            row, cells = record
            if row <= self._last_heading or not cells:
                continue
            if len(cells) == width and cells[0] in plain and (cells[-1] != "" or cells[1] != ""):
                yield record
                continue
            first = cells[0]
            ordinary = not isinstance(first, str) or first.lstrip("-")[:1].isdigit()
            if not self.records.is_frame and not (ordinary and len(cells) == width and cells[-1]):
                used = filled(cells)
                if not used or is_comment(cells):
                    continue
                is_label = self.keeps_labels and _LONE_LABEL.fullmatch(text_of(first))
                if is_remark(cells, width) and not (is_label and used == [0]):
                    continue
                if [text_of(cell) for cell in cells[:width]] == self.header:
                    continue
                self._check_width(row, cells, used[-1] + 1, length)
            if len(cells) < width:
                short.append(row)
                cells = [*cells, *[""] * (width - len(cells))]
            if first != "" and len(plain) < 100_000:
                plain.add(first)
            yield row, cells
        if short and self.records.delimiter:
            self.remark(f"{rows_text(short)}: cells are lacking at the end, and count as blank.")

    def _check_width(self, row: int, cells: Sequence[Cell], extent: int, length: int) -> None:
        if self.records.delimiter is None or len(cells) <= length:
            return
        usual = Counter(map(len, self.sample)).most_common(1)[0][0] if self.sample else length
        split_number = len(cells) > usual and re.search(r"\d,\d{3},", ",".join(map(str, cells)))
        if extent > length or (split_number and self.records.delimiter == ","):
            raise InputError(
                f"{self.name}, row {row} has {len(cells)} cells, but the header (row "
                f"{self.header_row}) has {length}. If a number or a name holds the separator "
                f"{self.records.delimiter!r}, put it in quotation marks. If another mark "
                "parts the cells, name it in `delimiter`."
            )

    def load(self, positions: Iterable[int]) -> dict[int, Column]:
        """Return the columns at these positions. Those not yet read are read in one pass."""
        positions = list(positions)
        if unread := [at for at in positions if at not in self._loaded]:
            self._loaded |= self._read(unread)
        return {at: self._loaded[at] for at in positions}

    def _read(self, positions: Iterable[int]) -> dict[int, Column]:
        seen: dict[int, dict[Cell, int]] = {position: {} for position in positions}
        codes = {position: array("i") for position in seen}
        numbers = array("i")
        body = self.body()
        while chunk := list(islice(body, 256)):
            numbers.extend([row for row, _ in chunk])
            for at, known in seen.items():
                codes[at].extend([known.setdefault(cells[at], len(known)) for _, cells in chunk])
        if not numbers:
            raise InputError(f"{self.name} has no rows below its header (row {self.header_row}).")
        rows = np.array(numbers)
        return {
            at: Column(self.name, self.header[at], list(known), np.array(codes[at]), rows)
            for at, known in seen.items()
        }

    def select(
        self, positions: Iterable[int], where: Where
    ) -> tuple[dict[int, Column], np.ndarray]:
        """Return these columns whole, and a mask of the rows that `where` keeps."""
        conditions = [(self.find(name), wanted) for name, wanted in (where or {}).items()]
        columns = self.load([*positions, *(at for at, _ in conditions)])
        keep = np.ones(len(next(iter(columns.values())).rows), dtype=bool)
        for at, wanted in conditions:
            keep &= rows_holding(columns[at], wanted)
        if not keep.any():
            raise InputError(f"{self.name}: no row meets all of where = {where}. Drop a condition.")
        return columns, keep

    def numbers(self, column: Column) -> np.ndarray:
        """Return the column's value in each row, with NaN where it is missing."""
        others = (cell for cells in self.sample for cell in cells)
        return written.parse_numbers(column, self.decimal, self.records.delimiter, others)

    def holds_words(self, at: int) -> bool:
        """Tell whether a column starts with text, not numbers."""
        cells = [row[at] for row in self.sample if at < len(row) and not is_missing(row[at])]
        return bool(cells) and not any(map(is_number, cells))

    def note(self, text: str) -> None:
        """Warn of values that could not be used."""
        if (note := f"{self.name}, {text}") not in self.notes:
            self.notes.append(note)

    def remark(self, text: str) -> None:
        """Record how something was read, where that is in no doubt."""
        if (remark := f"{self.name}, {text}") not in self.remarks:
            self.remarks.append(remark)


def _find_header(head: list[Record], expected: set[str]) -> Record:
    def score(record: Record) -> tuple[int, int]:
        names = {fold(cell).lstrip("# ") for cell in record[1]}
        return len(expected & names), len(filled(record[1]))

    rows = [record for record in head if not is_comment(record[1])] or head
    usual = Counter(len(filled(cells)) for _, cells in rows[len(rows) // 3 :]).most_common(1)[0][0]
    wide_enough = max(min(usual, 2), usual - 1 if usual < 8 else usual * 3 // 4)
    first = next(record for record in rows if len(filled(record[1])) >= wide_enough)
    for record, following in pairwise(rows[rows.index(first) :][:3]):
        # A row of headings that span columns sits above the columns' own names.
        names, below = ({fold(cell) for cell in r[1]} - {""} for r in (record, following))
        if record is first and len(below) > len(names) and not any(map(_is_data, following[1])):
            first = following
    if not expected or sum(map(is_date, first[1])) > 2 or numbered_times(first[1]):
        return first  # with times across, an expected name may be a row's label
    named = max(head, key=score)
    return named if score(named)[0] > score(first)[0] else first


def _with_headings(head: list[Record], header: Record) -> tuple[Sequence[Cell], Record]:
    """Return the upper row's cells and the lower row of a header of two, or none and `header`."""
    at = head.index(header)
    for first in (at, at - 1):
        rows = head[first : first + 3] if first >= 0 else []
        if len(rows) == 3 and _spans(*(cells for _, cells in rows)):
            return rows[0][1], rows[1]
    return (), header


def _spans(upper: Sequence[Cell], lower: Sequence[Cell], data: Sequence[Cell]) -> bool:
    """Tell whether a heading in one row spans columns of numbers that the next row names."""
    cells = [x for x in list(zip_longest(upper, lower, data, fillvalue=""))[1:] if is_number(x[2])]
    headings, names = [text_of(x[0]) for x in cells], [text_of(x[1]) for x in cells if x[1] != ""]
    is_spanning = any(headings) and len(set(headings) - {""}) < len(headings)
    others = (name for name in names if not _YEAR.fullmatch(name))
    has_values = any(_is_data(x) or is_missing(x) or x[0] in "<>" for x in others)
    return is_spanning and len(names) > 1 and not has_values and not _is_data(lower[0])


def numbered_times(cells: Sequence[Cell]) -> list[int]:
    """Return the positions of the headings that count evenly, as 1, 2, 3 or Day 1, Day 2, Day 3."""
    found = {at: x for at, cell in enumerate(cells) if (x := NUMBERED_TIME.fullmatch(fold(cell)))}
    steps = np.diff([float(match[2]) for match in found.values()])
    return list(found) if steps.size > 1 and 0 < steps.min() == steps.max() else []


def rows_holding(column: Column, wanted: object) -> np.ndarray:
    """Return a mask of the rows that hold `wanted`, or any item of it if it is a list."""
    choices = list(wanted) if isinstance(wanted, list | tuple | set | frozenset) else [wanted]
    keys = [key_of(cell) for cell in column.distinct]
    for choice in choices:
        if key_of(choice) not in keys:
            guess = did_you_mean(text_of(choice), map(text_of, column.distinct[:5000]))
            raise InputError(
                f"{column.file}: no row has {choice!r} in column {column.name!r}.{guess} It holds "
                f"{listing(column.distinct)}.{written.encoding_hint(column.distinct)}"
            )
        if not str(choice).isascii():  # rows in UTF-8 among rows in Windows-1252 would be lost
            garbled = str(choice).encode().decode("cp1252", "replace")
            column.refuse(column.marked(garbled.__eq__), "is in another encoding. Save it in one.")
    return np.isin(keys, [*map(key_of, choices)])[column.codes]


def rows_text(rows: Sequence[int] | np.ndarray) -> str:
    """Name the first few rows, for a message."""
    shown = ", ".join(str(row) for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{more}"


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """Return one name, several or none as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [str(names)]
