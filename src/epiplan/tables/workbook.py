"""This module reads a sheet of an .xlsx, .xls, .xlsb or .ods workbook as rows of cells.

python-calamine reads the values and the errors. It does not say which day a workbook counts from,
and gives a blank for a formula with no stored result, so those two are looked up in the file.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from html import unescape
from xml.etree import ElementTree

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Cell, Uncomputed, as_cell, fold, is_number, listing

MAX_BYTES = 2 * 1024**3  # of any file, once it is unpacked
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and .xls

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


def read_sheet(
    name: str, content: bytes, wanted: str | int | None
) -> tuple[str, list[list[Cell]], bool]:
    """Return a sheet's name for messages, its rows, and whether its days count from 1904.

    `wanted` is its title or number. By default it is the one visible sheet that holds numbers.
    """
    try:
        book = _Workbook(name, content)
        title, rows = book.choose(wanted)
        place = f"{name}, sheet {title!r}" if len(book.titles) > 1 else name
        return place, rows, book.counts_from_1904()
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"{name} is not a readable workbook ({error}). Unpack it if it is an archive, "
            "remove its password if it has one, or save it again as .xlsx or CSV."
        ) from None


class _Workbook:
    def __init__(self, name: str, content: bytes) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.name, self.content, self.archive = name, content, None
        if content.startswith(WORKBOOK_MARKS[0]):
            self.archive = zipfile.ZipFile(io.BytesIO(content))
            if sum(entry.file_size for entry in self.archive.infolist()) > MAX_BYTES:
                raise InputError(f"{name} unpacks to over 2 GB. Save the sheet as CSV.")
        self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [x for x in self.book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
        self.titles = [x.name for x in sheets]
        self.visible = [x.name for x in sheets if x.visible == SheetVisibleEnum.Visible]

    def counts_from_1904(self) -> bool:
        if self.archive is None:
            return _XLS_1904 in self.content
        return bool(_XML_1904.search(self._part(_XLSX_BOOK) or self._part("content.xml")))

    def choose(self, wanted: str | int | None) -> tuple[str, list[list[Cell]]]:
        name, titles = self.name, self.titles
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
        from python_calamine import CellError

        xml = self._sheet_xml(title)
        self._check_size(title, xml)
        sheet = self.book.get_sheet_by_name(title, load_merged_cells=False)
        rows = [
            [x.value if isinstance(x, CellError) else as_cell(x) for x in row]
            for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)
        ]
        recalculates = bool(re.search(rb"fullCalcOnLoad=.(1|true)", self._part(_XLSX_BOOK)))
        for row, column, cell in _uncomputed(xml, recalculates):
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
                f"{self.name}, sheet {title!r} spans {height:,} rows and {width:,} columns. "
                "Delete stray cells far from the table, or save it as CSV."
            )

    def _part(self, path: str) -> bytes:
        return self.archive.read(path) if self.archive and path in self.archive.namelist() else b""

    def _sheet_xml(self, title: str) -> bytes:
        """Return the sheet's XML, which is empty unless this is an .xlsx."""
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
    """Return the row and the column of an address such as AB12, counted from 0."""
    return int(digits) - 1, reduce(lambda n, x: 26 * n + x - ord("A") + 1, letters, 0) - 1


def _uncomputed(xml: bytes, recalculates: bool) -> Iterator[tuple[int, int, Cell]]:
    """Yield the row, the column and the cell of each formula that was never computed.

    Some writers store 0 for every formula, and ask the spreadsheet to recalculate on opening.
    """
    formulas: list[tuple[int, int, bytes, bytes]] = []
    for attributes, content in _FILLED_CELL.findall(xml) if _FORMULA.search(xml) else ():
        if (formula := _FORMULA.search(content)) and (address := _ADDRESS.search(attributes)):
            value = found[1] if (found := _VALUE.search(content)) else b""
            if value or b't="str"' not in attributes:  # "" is a text's result
                formulas.append((*_position(*address.groups()), formula[1], value))
    placeholders = recalculates and all(value in (b"", b"0") for *_, value in formulas)
    for row, column, text, value in formulas:
        if placeholders or not value:
            yield row, column, Uncomputed(f"={unescape(text.decode())}")
