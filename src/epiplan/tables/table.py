"""This module finds the table among a file's rows, and the rows of it that `where` keeps."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise, zip_longest
from statistics import mode
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import (
    Cell,
    Column,
    Record,
    encoding_hint,
    fold,
    is_missing,
    is_number,
    key_of,
    listing,
    parse_numbers,
    rows_text,
    text_of,
)
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource, Layout, frame_column, open_records

Where = Mapping[str, object] | None

_HEAD = 200  # these first rows show the header and the kinds of cell; more would cost time
_MOST_REMEMBERED = 100_000  # this caps the memory for first cells, which may all differ
_FOOTNOTE = re.compile(
    r"(sources?|notes?|quelle|stand|fonte|fuente|bron|data as of|(last )?updated"
    r"|generated|exported)\b.*[: ]|[*†‡©¹²³]+\s*\w|[(\[]\w[)\]]\s",
    re.IGNORECASE,
)
_RULE = re.compile(r":?[-=_]{4,}:?|```\w*")
_LONE_LABEL = re.compile(r"\w[\w.'’-]*( [\w.'’-]+){0,2}")  # this is up to three words
_YEAR = re.compile(r"(19|20)\d\d")
NUMBERED_TIME = re.compile(r"(hour|day|week|month|t|x)?[ .]?(\d+)")


def filled(cells: Sequence[Cell]) -> list[int]:
    """Return the positions of the cells that are not blank."""
    return [i for i, cell in enumerate(cells) if cell != "" and text_of(cell)]


def is_comment(cells: Sequence[Cell]) -> bool:
    """Tell whether a row begins with #, other than in an error such as #DIV/0!."""
    if not cells or not isinstance(first := cells[0], str) or not first.startswith("#"):
        return False
    return not is_missing(first) and not re.fullmatch(r"#[A-Z/0]+[!?]|###+", first)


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
    """A Table finds a source's header, with the help of the names in `expect`, and reads columns.

    Attributes:
        header: These are the columns' names.
        header_cells: These are the cells of the header's row, which is row `header_row`.
        sample: These are the first rows of data.
        notes: These warn of values that could not be used.
        remarks: These say how things were read, where that is in no doubt.
        keeps_labels: This says that a short name alone in its row is data, and not a heading.
    """

    keeps_labels = False

    def __init__(
        self, source: AnySource, expect: Iterable[str] = (), **layout: Unpack[Layout]
    ) -> None:
        self.records = open_records(source, **layout)
        self.name, self.decimal = self.records.name, layout.get("decimal")
        self.notes: list[str] = []
        self.remarks: list[str] = []
        self._loaded: dict[int, Column] = {}
        self._is_file = self.records.frame is None
        rows = (record for record in self.records.scan() if any(map(text_of, record[1])))
        if not (head := list(islice(rows, _HEAD))):
            raise InputError(f"{self.name} is empty.")
        above, found = _find_header(head, {*map(fold, expect)}) if self._is_file else ((), head[0])
        self.header_row, self.header_cells = found
        self.header = _names(self.header_cells)
        self._headings: list[str] = []  # in a header of two rows, these span the columns
        if above:
            self._join_headings(_names(above))
        if self._is_file and is_comment(self.header) and len(self.header[0]) > 1:
            self.header[0] = self.header[0].lstrip("# ")
        below = [(row, c) for row, c in head if row > self.header_row and not is_comment(c)]
        has_units = self._is_file and len(below) > 1 and _is_units(below[0][1])
        self._last_heading = below.pop(0)[0] if has_units else self.header_row
        self.sample = [cells for _, cells in below]

    def _join_headings(self, above: list[str]) -> None:
        """Give each column whose own name is blank or repeated the heading above it too."""
        pairs = list(zip_longest(above, self.header, fillvalue=""))
        for heading, _ in pairs:  # a blank is spanned by the heading on its left
            self._headings.append(heading or "".join(self._headings[-1:]))
        self.header = [
            f"{heading} {name}".strip() if self.header.count(name) > 1 and name else name or own
            for heading, (own, name) in zip(self._headings, pairs, strict=True)
        ]

    def matches(self, name: str) -> list[int]:
        """Return the positions of the columns called `name`: exactly, or else loosely."""
        # In a header of two rows, a column also goes by either row's text, or by both.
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
        hint = encoding_hint(self.header)
        if len(self.header) == 1 and self.records.delimiter:
            hint = ' If that is several columns, say what parts them, as in delimiter = ";".'
        header = f"The header (row {self.header_row}) has {listing(self.header, 25)}."
        return InputError(f"{self.name} {complaint} {header}{hint}")

    def body(self) -> Iterator[Record]:
        """Yield the rows of data, each at least as wide as the header."""
        width = len(self.header)
        plain: set[Cell] = set()  # these first cells are known to start a row of data
        short = []
        for record in self.records.scan():
            row, cells = record
            if row <= self._last_heading or not cells:
                continue
            # Nearly all the rows of a long table take this path, which keeps reading fast.
            if len(cells) == width and cells[0] in plain and (cells[-1] != "" or cells[1] != ""):
                yield record
                continue
            if self._is_file and not self._holds_data(row, cells):
                continue
            if len(cells) < width:
                short.append(row)
                cells = [*cells, *[""] * (width - len(cells))]
            if cells[0] != "" and len(plain) < _MOST_REMEMBERED:
                plain.add(cells[0])
            yield row, cells
        if short and self.records.delimiter:
            self.remark(f"{rows_text(short)}: cells are lacking at the end, and count as blank.")

    def _holds_data(self, row: int, cells: Sequence[Cell]) -> bool:
        """Tell whether a row is no blank, remark or repeated header. Refuse it if too wide."""
        width, length, first = len(self.header), len(self.header_cells), cells[0]
        is_numeric = not isinstance(first, str) or first.lstrip("-")[:1].isdigit()
        if is_numeric and len(cells) == width and cells[-1]:
            return True
        if not (used := filled(cells)) or is_comment(cells):
            return False
        is_label = self.keeps_labels and used == [0] and _LONE_LABEL.fullmatch(text_of(first))
        is_header = [text_of(cell) for cell in cells[:width]] == self.header
        if is_header or (is_remark(cells, width) and not is_label):
            return False
        if self.records.delimiter and len(cells) > length:
            # Where rows end in blanks, an unquoted 1,234 only pushes a blank off the end.
            usual = mode(map(len, self.sample)) if self.sample else length
            is_split = len(cells) > usual and re.search(r"\d,\d{3},", ",".join(map(str, cells)))
            if used[-1] >= length or (is_split and self.records.delimiter == ","):
                raise InputError(
                    f"{self.name}, row {row} has {len(cells)} cells, but the header (row "
                    f"{self.header_row}) has {length}. If a number or a name holds the separator "
                    f"{self.records.delimiter!r}, put it in quotation marks. If another mark "
                    "parts the cells, name it in `delimiter`."
                )
        return True

    def columns(self, positions: Iterable[int]) -> list[Column]:
        """Return the columns at these positions. Those not yet read are read in one pass."""
        positions = list(positions)
        if unread := [at for at in positions if at not in self._loaded]:
            columns = self._read(unread)
            if not columns[0].rows.size:
                raise InputError(
                    f"{self.name} has no rows below its header (row {self.header_row})."
                )
            self._loaded.update(zip(unread, columns, strict=True))
        return [self._loaded[at] for at in positions]

    def _read(self, positions: list[int]) -> list[Column]:
        """Read some columns, holding only a few rows of text at a time."""
        if not self._is_file:
            return [frame_column(self.records, at, self.header[at]) for at in positions]
        seen: dict[int, dict[Cell, int]] = {at: {} for at in positions}
        codes, numbers, body = {at: array("i") for at in seen}, array("i"), self.body()
        while chunk := list(islice(body, 256)):
            numbers.extend([row for row, _ in chunk])
            for at, known in seen.items():
                codes[at].extend([known.setdefault(cells[at], len(known)) for _, cells in chunk])
        rows = np.array(numbers)
        return [
            Column(self.name, self.header[at], list(seen[at]), np.array(codes[at]), rows)
            for at in positions
        ]

    def select(self, positions: Iterable[int], where: Where) -> np.ndarray:
        """Return a mask of the rows that `where` keeps, and load these columns in the same pass."""
        conditions = where or {}
        columns = self.columns([*map(self.find, conditions), *positions])
        keep = np.ones(columns[0].rows.size, dtype=bool)
        for column, wanted in zip(columns, conditions.values(), strict=False):
            keep &= rows_holding(column, wanted)
        if not keep.any():
            raise InputError(f"{self.name}: no row meets all of where = {where}. Drop a condition.")
        return keep

    def column(self, name: str, where: Where) -> Column:
        """Return the column called `name`, in the rows that `where` keeps."""
        keep = self.select([at := self.find(name)], where)
        return self._loaded[at].take(keep)

    def numbers(self, column: Column) -> np.ndarray:
        """Return the column's value in each row, with NaN where it is missing."""
        others = (cell for cells in self.sample for cell in cells)
        return parse_numbers(column, self.decimal, self.records.delimiter, others)

    def first_cells(self, at: int) -> list[Cell]:
        """Return a column's cells in the first rows, without those that are missing."""
        return [row[at] for row in self.sample if at < len(row) and not is_missing(row[at])]

    def holds_words(self, at: int) -> bool:
        """Tell whether a column starts with text, and has no number in its first rows."""
        return bool(cells := self.first_cells(at)) and not any(map(is_number, cells))

    def note(self, text: str) -> None:
        """Warn of values that could not be used."""
        if (note := f"{self.name}, {text}") not in self.notes:
            self.notes.append(note)

    def remark(self, text: str) -> None:
        """Record how something was read, where that is in no doubt."""
        if (remark := f"{self.name}, {text}") not in self.remarks:
            self.remarks.append(remark)


def _names(cells: Sequence[Cell]) -> list[str]:
    """Return the text of a row's cells, up to the last that is not blank."""
    return [text_of(cell) for cell in cells[: filled(cells)[-1] + 1]]


def _find_header(head: list[Record], expected: set[str]) -> tuple[Sequence[Cell], Record]:
    """Return the headings that span columns, if there are any, and the row of the columns' names.

    The header is the first row that is about as wide as the data, unless another row has more of
    the `expected` names.
    """

    def score(record: Record) -> tuple[int, int]:
        names = {fold(cell).lstrip("# ") for cell in record[1]}
        return len(expected & names), len(filled(record[1]))

    rows = [record for record in head if not is_comment(record[1])] or head
    usual = mode(len(filled(cells)) for _, cells in rows[len(rows) // 3 :])
    wide_enough = max(min(usual, 2), usual - 1 if usual < 8 else usual * 3 // 4)
    header = next(record for record in rows if len(filled(record[1])) >= wide_enough)
    for record, following in pairwise(rows[rows.index(header) :][:3]):
        # A row of headings that span columns has fewer names than the row below it.
        names, below = ({fold(cell) for cell in r[1]} - {""} for r in (record, following))
        if record is header and len(below) > len(names) and not any(map(_is_data, following[1])):
            header = following
    # With times across the top, an expected name may be a row's label.
    if expected and sum(map(is_date, header[1])) <= 2 and not numbered_times(header[1]):
        named = max(head, key=score)
        header = named if score(named)[0] > score(header)[0] else header
    at = head.index(header)
    for first in (at, at - 1):
        rows = head[first : first + 3] if first >= 0 else []
        if len(rows) == 3 and _spans(*(cells for _, cells in rows)):
            return rows[0][1], rows[1]
    return (), header


def _spans(upper: Sequence[Cell], lower: Sequence[Cell], data: Sequence[Cell]) -> bool:
    """Tell whether a heading in one row spans columns of numbers that the next row names."""
    columns = list(zip_longest(upper, lower, data, fillvalue=""))[1:]
    headings = [text_of(heading) for heading, _, value in columns if is_number(value)]
    names = [text_of(name) for _, name, value in columns if is_number(value) and name != ""]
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
                f"{listing(column.distinct)}.{encoding_hint(column.distinct)}"
            )
        if not str(choice).isascii():  # rows in UTF-8 among rows in Windows-1252 would be lost
            garbled = str(choice).encode().decode("cp1252", "replace")
            column.refuse(column.marked(garbled.__eq__), "is in another encoding. Save it in one.")
    return np.isin(keys, [*map(key_of, choices)])[column.codes]


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """Return one name, several or none as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [str(names)]
