"""This module reads delimited text, a workbook's sheet or a DataFrame as numbered rows of cells."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

import numpy as np
from charset_normalizer import from_bytes

from epiplan.errors import InputError
from epiplan.spelling import CLOSE, did_you_mean
from epiplan.tables.cells import Column, Record, Records, as_cell
from epiplan.tables.workbook import MAX_BYTES, WORKBOOK_MARKS, read_sheet

if TYPE_CHECKING:
    import pandas as pd

_GZIP_MARK = b"\x1f\x8b"
_USUAL = ["utf_8", "utf_16", "utf_32", "cp1252"]
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]  # their text is full of zero bytes
_NO_DELIMITER = "\x1f"  # no text holds this, so each line is one cell
_SNIFFED_LINES = 400  # these decide the delimiter, and are enough to outnumber any titles
# A comma also serves inside numbers and sentences, so it has to be clearly better than the others.
_HANDICAPS = {"\t": 1.0, ";": 1.0, "|": 0.99, ",": 0.8}
_LEAST_SHARE = 0.2  # if no delimiter splits this share of the lines alike, spaces are tried


class Layout(TypedDict, total=False):
    """These keys say how a file is written, and every reader takes them."""

    sheet: str | int | None
    decimal: str | None
    encoding: str | None
    delimiter: str | None


@dataclass(frozen=True)
class Source:
    """A source holds a file in memory, so that it can travel to a worker with no shared disk."""

    name: str
    content: bytes = field(repr=False)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Source:
        """Read the file at `path`."""
        name = os.fspath(path)
        if re.match(r"https?:/", name):
            raise InputError(f"{name} is a web address. Download the file and give its path.")
        try:
            file = Path(name).expanduser()
            if file.is_dir():
                raise InputError(f"{name} is a folder. Give the path of a file in it.")
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"{name} is larger than 2 GB. Keep only the rows that you need.")
            return cls(name, file.read_bytes())
        except FileNotFoundError:
            guess = did_you_mean(file.name, (x.name for x in file.parent.glob("*")), CLOSE)
            advice = guess.lstrip() or "Check the path."
            raise InputError(f"{name}: there is no such file. {advice}") from None
        except (OSError, ValueError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{name} cannot be opened: {reason}.") from None


AnySource: TypeAlias = "str | os.PathLike[str] | Source | pd.DataFrame"


def decode_text(content: bytes, name: str, encoding: str | None = None) -> str:
    """Return the text, with \\n line ends. By default it is UTF-8, -16 or -32, or Windows-1252."""
    if encoding is None:
        tried = _WIDE if content.count(0) > len(content) / 4 else _USUAL
        found = from_bytes(content, cp_isolation=tried, threshold=100, preemptive_behaviour=False)
        # The library ranks by language, and so takes a lone ° or ± in UTF-8 for two other signs.
        encoding = min((x.encoding for x in found), key=lambda x: x != "utf_8", default="utf_8")
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f'{encoding!r} is no encoding. Write it like "windows-1250".') from None
    except ValueError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"{name} holds zero bytes, or is in another encoding. Save it as UTF-8 text, or name a "
            'table\'s code page, as in encoding = "shift-jis".'
        )
    return re.sub(r"\r\r?\n|\r", "\n", text)


def open_records(source: AnySource, **layout: Unpack[Layout]) -> Records:
    """Open a path, a `Source` or a DataFrame. A file's kind is told from its first bytes."""
    if isinstance(source, str | os.PathLike):
        source = Source.open(source)
    if not isinstance(source, Source):
        return _from_frame(source)
    name, content, sheet = source.name, _unpacked(source), layout.get("sheet")
    if content.startswith(WORKBOOK_MARKS):
        return read_sheet(name, content, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Remove `sheet`.")
    text = decode_text(content, name, layout.get("encoding"))
    return _from_text(name, text, layout.get("delimiter"))


def _unpacked(source: Source) -> bytes:
    """Return a source's content, unpacked if it is compressed with gzip."""
    if not source.content.startswith(_GZIP_MARK):
        return source.content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(source.content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source.name} is damaged ({error}). Download it again.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{source.name} unpacks to over 2 GB. Keep only the rows that you need.")
    return content


def _from_text(name: str, text: str, delimiter: str | None) -> Records:
    """Return the rows of delimited text. A first line such as `sep=;` names the delimiter."""
    start = text[:200].lstrip().lower()
    if start.startswith(("<!doctype", "<html", "<?xml", '{"', "[{", "{\n", "[\n", "%pdf")):
        raise InputError(f"{name} is a web page, JSON, XML or PDF, not a table. Get it as CSV.")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the table. Run `git lfs pull`.")
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _find_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'`delimiter` is one character, such as ";", or "tab", not {delimiter!r}.')
    content = text.encode()  # a StringIO would take four bytes a character
    return Records(name, lambda: _split(name, content, delimiter), delimiter)


def _split(name: str, content: bytes, delimiter: str) -> Iterator[Record]:
    """Yield the rows of UTF-8 text, each numbered by the line on which it begins."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")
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
    """Tell whether a cell that spans lines holds rows of data, rather than a long remark."""
    mark = re.escape(delimiter)
    data_row = re.compile(rf"\n(?:[^\n]*{mark})?[-\d./: T]+(?:{mark}[\d.]*(?:{mark}|\n|$)|\n)")
    return any(data_row.search(cell) for cell in cells)


def _find_delimiter(text: str) -> str:
    """Return the mark that splits the most lines into the same number of cells."""
    start = text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES]
    lines = [line for line in start if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines or [""]
    best, best_share = _NO_DELIMITER, 0.0
    for delimiter, handicap in _HANDICAPS.items():
        widths = _widths(lines, delimiter)
        count = max((count for width, count in widths.items() if width > 1), default=0)
        share = handicap * count / max(widths.total(), 1)
        if share > best_share and (count > 1 or len(lines) <= 2):
            best, best_share = delimiter, share
    numeric = [line for line in lines if re.fullmatch(r"[-+\d\s.,:/eE]+", line)]
    single = all(re.fullmatch(r"\s*-?[\d.]+(,\d+([eE].\d+)?)?\s*", line) for line in numeric)
    if best == "," and single and "," not in lines[0] and len(numeric) == len(lines) - 1:
        return _NO_DELIMITER  # this is one column, with decimal commas
    if best_share < _LEAST_SHARE:
        spaced = [line for line in lines if re.search(r"\S\s+([-+.]?\d\S*|NA)\s*$", line)]
        # One column of numbers such as 1 234 is not two columns.
        grouped = all(re.fullmatch(r"\s*\d{1,3}(\s\d{3})+\s*", line) for line in spaced)
        if len(spaced) >= len(lines) / 2 and not (grouped and len(lines[0].split()) == 1):
            return " "
    return best


def _widths(lines: list[str], delimiter: str) -> Counter[int]:
    """Count the lines by the number of cells that a delimiter gives them."""
    try:
        readers = (csv.reader([line], delimiter=delimiter, skipinitialspace=True) for line in lines)
        return Counter(len(next(reader)) for reader in readers)
    except csv.Error:
        return Counter()


def _from_frame(frame: Any) -> Records:
    """Return a DataFrame's rows. An index that is more than row numbers counts as columns."""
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
        for row, values in enumerate(chain([frame.columns], frame.itertuples(False, None))):
            yield row, ["" if value is pd.NA else as_cell(value) for value in values]

    return Records("the DataFrame", scan, frame=frame)


def frame_column(records: Records, at: int, name: str) -> Column:
    """Return a column of a DataFrame, without going through its rows."""
    values = records.frame.iloc[:, at]
    if values.dtype == object and any(type(value).__hash__ is None for value in values):
        values = values.astype(str)
    codes, distinct = values.factorize(use_na_sentinel=False)
    cells = distinct.astype(object).fillna("").tolist()
    cells = cells if values.dtype.kind == "f" else [as_cell(value) for value in cells]
    return Column(records.name, name, cells, codes, np.arange(codes.size) + 1)
