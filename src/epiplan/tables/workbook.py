"""A sheet of an .xlsx, .xls, .xlsb or .ods workbook, as rows of cells.

python-calamine reads the values. It does not say which day a workbook counts from, and gives a
blank for an error and for a formula with no stored result, so those are looked up in the file.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from html import unescape
from xml.etree import ElementTree

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Cell, Uncomputed, as_cell, fold, listing
from epiplan.tables.numbers import is_number
from epiplan.tables.source import MAX_BYTES, Source

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# A sheet is loaded as a full rectangle of about 50 bytes a cell, and running out of memory aborts.
_MOST_CELLS = 50_000_000
_XLSX_BOOK = "xl/workbook.xml"
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"  # the records Date1904, CalcPrecision
_XML_1904 = re.compile(rb"date1904=.(1|true)|null-date[^>]*date-value=.1904")
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*[^/>])>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')
_FILLED_ADDRESS = re.compile(rb"<(?:\w+:)?c [^>]*?" + _ADDRESS.pattern + rb"[^>]*(?<!/)>")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b[^>]*>([^<]*)")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages: the file's, and the sheet's if there are several
    rows: list[list[Cell]]
    counts_from_1904: bool


def read_sheet(source: Source, wanted: str | int | None) -> Sheet:
    """The sheet of that name or number, or else the only visible one that holds more than notes."""
    try:
        book = _Workbook(source)
        title, rows = book.choose(wanted)
        name = f"{source.name}, sheet {title!r}" if len(book.titles) > 1 else source.name
        return Sheet(name, rows, book.counts_from_1904())
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"{source.name} is not a readable workbook ({error}). Unpack it if it is an archive, "
            "remove its password if it has one, or save it again as .xlsx or CSV."
        ) from None


class _Workbook:
    def __init__(self, source: Source) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.source, self.archive = source, None
        if source.content.startswith(ZIP_MARK):
            self.archive = zipfile.ZipFile(io.BytesIO(source.content))
            if sum(entry.file_size for entry in self.archive.infolist()) > MAX_BYTES:
                raise InputError(f"{source.name} unpacks to over 2 GB. Save the sheet as CSV.")
        self.book = CalamineWorkbook.from_filelike(io.BytesIO(source.content))
        sheets = [x for x in self.book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
        self.titles = [x.name for x in sheets]
        self.visible = [x.name for x in sheets if x.visible == SheetVisibleEnum.Visible]

    def counts_from_1904(self) -> bool:
        if self.archive is None:
            return _XLS_1904 in self.source.content
        return bool(_XML_1904.search(self._part(_XLSX_BOOK) or self._part("content.xml")))

    def choose(self, wanted: str | int | None) -> tuple[str, list[list[Cell]]]:
        name, titles = self.source.name, self.titles
        if wanted is None:
            sheets = ((title, self._rows(title)) for title in self.visible)
            used = [sheet for sheet in sheets if any(map(any, sheet[1]))]
            used = [sheet for sheet in used if not _holds_only_notes(sheet[1])] or used
            if len(used) < 2:
                return used[0] if used else (titles[0], self._rows(titles[0]))
            raise InputError(
                f"{name} has several sheets: {listing(titles)}. Name one with `sheet`."
            )
        found = [title for title in titles if fold(title) == fold(wanted)]
        if isinstance(wanted, int) and 1 <= wanted <= len(titles):
            found.append(titles[wanted - 1])
        if not found:
            raise InputError(
                f"{name} has no sheet {wanted!r}.{did_you_mean(str(wanted), titles)} "
                f"Its sheets: {listing(titles)}."
            )
        return found[0], self._rows(found[0])

    def _rows(self, title: str) -> list[list[Cell]]:
        xml = self._sheet_xml(title)
        self._check_size(title, xml)
        values = self.book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        rows = [[as_cell(value) for value in row] for row in values]
        recalculates = bool(re.search(rb"fullCalcOnLoad=.(1|true)", self._part(_XLSX_BOOK)))
        for row, column, cell in _cells_without_values(xml, recalculates):
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = cell
        return rows

    def _check_size(self, title: str, xml: bytes) -> None:
        height = width = 0
        for match in _FILLED_ADDRESS.finditer(xml):
            row, column = _position(*match.groups())
            height, width = max(height, row + 1), max(width, column + 1)
        if height * width > _MOST_CELLS:
            raise InputError(
                f"{self.source.name}, sheet {title!r} spans {height:,} rows and {width:,} columns. "
                "Delete stray cells far from the table, or save it as CSV."
            )

    def _part(self, path: str) -> bytes:
        return self.archive.read(path) if self.archive and path in self.archive.namelist() else b""

    def _sheet_xml(self, title: str) -> bytes:
        """Empty unless this is an .xlsx."""
        if not (book := self._part(_XLSX_BOOK)):
            return b""
        links = ElementTree.fromstring(self._part("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet"):
            if sheet.get("name") == title:
                target = next(targets[x] for key, x in sheet.items() if key.endswith("}id"))
                return self._part(target[1:] if target.startswith("/") else f"xl/{target}")
        return b""


def _holds_only_notes(rows: list[list[Cell]]) -> bool:
    return not any(cell != "" and is_number(cell) for row in rows for cell in row)


def _position(letters: bytes, digits: bytes) -> tuple[int, int]:
    """The row and the column of an address such as AB12, from 0."""
    return int(digits) - 1, reduce(lambda n, x: 26 * n + x - ord("A") + 1, letters, 0) - 1


def _cells_without_values(xml: bytes, recalculates: bool) -> Iterator[tuple[int, int, Cell]]:
    """Errors such as #DIV/0!, and formulas that were never computed.

    Some writers store 0 for every formula, and ask the spreadsheet to recalculate on opening.
    """
    if not _FORMULA.search(xml) and b't="e"' not in xml:
        return
    formulas: list[tuple[int, int, bytes, bytes]] = []
    for attributes, content in _FILLED_CELL.findall(xml):
        formula, is_error = _FORMULA.search(content), b't="e"' in attributes
        if (formula or is_error) and (address := _ADDRESS.search(attributes)):
            value = found[1] if (found := _VALUE.search(content)) else b""
            if is_error:
                yield *_position(*address.groups()), value.decode()
            elif formula and (value or b't="str"' not in attributes):  # "" is a text's result
                formulas.append((*_position(*address.groups()), formula[1], value))
    placeholders = recalculates and all(value in (b"", b"0") for *_, value in formulas)
    for row, column, text, value in formulas:
        if placeholders or not value:
            yield row, column, Uncomputed(f"={unescape(text.decode())}")
