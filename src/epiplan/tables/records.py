"""Any source as numbered rows of cells: delimited text, a sheet, or a DataFrame."""

from __future__ import annotations

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from epiplan.errors import InputError
from epiplan.tables.cells import Cell, as_cell
from epiplan.tables.source import AnySource, Source, decode_text
from epiplan.tables.workbook import XLS_MARK, ZIP_MARK, read_sheet

Record = tuple[int, Sequence[Cell]]

_NO_DELIMITER = "\x1f"
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 400, 1_000_000  # the start of a file decides its delimiter
# A comma also serves inside numbers and sentences, so it has to be clearly better than the others.
_HANDICAPS = {"\t": 1.0, ";": 1.0, "|": 0.99, ",": 0.8}
_LEAST_SHARE = 0.2  # of the lines that a delimiter splits alike; below it, spaces are tried
_FRAME_CHUNK = 20_000  # rows of a DataFrame turned into cells at once


@dataclass(frozen=True)
class Records:
    """`scan()` starts a pass over the rows. Only text has a delimiter."""

    name: str
    scan: Callable[[], Iterator[Record]]
    delimiter: str | None = None
    is_frame: bool = False
    counts_from_1904: bool = False  # a workbook's day numbers; they usually count from 1900


def open_records(source: AnySource, sheet: str | int | None = None) -> Records:
    if isinstance(source, str | os.PathLike):
        source = Source.open(source)
    if not isinstance(source, Source):
        return _from_frame(source)
    name, content = source.name, source.content
    if content.startswith((ZIP_MARK, XLS_MARK)):
        page = read_sheet(source, sheet)
        return Records(
            page.name, lambda: enumerate(page.rows, 1), counts_from_1904=page.counts_from_1904
        )
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{name} is compressed. Unpack it and give the table inside.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Remove `sheet`.")
    return _from_text(name, decode_text(content, name))


def _from_text(name: str, text: str) -> Records:
    start = text[:200].lstrip().lower()
    if start.startswith(("<!doctype", "<html", "<?xml", '{"', "[{", "{\n", "[\n", "%pdf")):
        raise InputError(f"{name} is a web page, JSON, XML or PDF, not a table. Get it as CSV.")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the table. Run `git lfs pull`.")
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text = hint[1], text[hint.end() - 1 :]
    else:
        delimiter = _find_delimiter(text)
    content = text.encode()  # a StringIO would take four bytes a character

    def scan() -> Iterator[Record]:
        lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")
        return _split(name, lines, delimiter)

    return Records(name, scan, delimiter)


def _split(name: str, lines: Iterator[str], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row = 1
    try:
        for cells in reader:
            end = reader.line_num
            if end > row and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield row, cells
            row = end + 1
    except csv.Error:
        raise InputError(
            f'{name}, row {row}: a quotation mark (") is opened and not closed. Remove it.'
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds rows of data, rather than a long remark."""
    mark = re.escape(delimiter)
    data_row = re.compile(rf"\n(?:[^\n]*{mark})?[-\d./: T]+(?:{mark}[\d.]*(?:{mark}|\n|$)|\n)")
    return any(data_row.search(cell) for cell in cells)


def _find_delimiter(text: str) -> str:
    start = text[:_SNIFFED_CHARACTERS].split("\n", _SNIFFED_LINES)
    lines = [line for line in start[:_SNIFFED_LINES] if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines or [""]
    best, best_share = _NO_DELIMITER, 0.0
    for delimiter, handicap in _HANDICAPS.items():
        widths = Counter(len(cells) for cells in _try_split(lines, delimiter))
        count = max((count for width, count in widths.items() if width > 1), default=0)
        share = handicap * count / max(widths.total(), 1)
        if share > best_share and (count > 1 or len(lines) <= 2):
            best, best_share = delimiter, share
    numeric = [line for line in lines if re.fullmatch(r"[-+\d\s.,:/eE]+", line)]
    single = all(re.fullmatch(r"\s*-?[\d.]+(,\d+([eE].\d+)?)?\s*", line) for line in numeric)
    if best == "," and single and "," not in lines[0] and len(numeric) == len(lines) - 1:
        return _NO_DELIMITER  # one column, with decimal commas
    if best_share < _LEAST_SHARE:
        spaced = [line for line in lines if re.search(r"\S\s+([-+.]?\d\S*|NA)\s*$", line)]
        grouped = all(re.fullmatch(r"\s*\d{1,3}(\s\d{3})+\s*", line) for line in spaced)
        if len(spaced) >= len(lines) / 2 and not (grouped and len(lines[0].split()) == 1):
            return " "
    return best


def _try_split(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        ]
    except csv.Error:
        return []


def _from_frame(frame: Any) -> Records:
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A table is a path or a DataFrame, not {type(frame).__name__}.")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        unnamed = "date" if isinstance(frame.index, pd.DatetimeIndex) else ""
        names = [name or unnamed for name in frame.index.names]
        if not any(name in frame.columns for name in names):
            frame = frame.reset_index(names=names, allow_duplicates=True)

    def scan() -> Iterator[Record]:
        yield 0, [as_cell(name) for name in frame.columns]
        for start in range(0, len(frame), _FRAME_CHUNK):
            columns = []
            for _, column in frame.iloc[start : start + _FRAME_CHUNK].items():
                codes, distinct = pd.factorize(column.astype(str) if _nested(column) else column)
                cells = [*map(as_cell, distinct), ""]  # a missing cell has the code -1
                columns.append([cells[code] for code in codes.tolist()])
            yield from enumerate(zip(*columns, strict=True), start + 1)

    return Records("the DataFrame", scan, is_frame=True)


def _nested(column: Any) -> bool:
    return column.dtype == object and any(type(value).__hash__ is None for value in column)
