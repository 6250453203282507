"""This module reads a sheet of an .xlsx, .xls, .xlsb or .ods workbook as rows of cells.

python-calamine reads the values and the errors. It does not say which day a workbook counts from,
and gives a blank for a formula with no stored result, so those two are looked up in the file.
"""

from __future__ import annotations

import io
import re
import zipfile
from functools import reduce
from html import unescape
from xml.etree import ElementTree

from epiplan.errors import InputError
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import Cell, Records, Uncomputed, as_cell, fold, is_number, listing

MAX_BYTES = 2 * 1024**3  # the manual states this limit, which holds for any file once unpacked
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive and an .xls begin so

# A sheet is loaded as a full rectangle of about 50 bytes a cell, and running out of memory aborts.
_MOST_CELLS = 50_000_000
_XLSX_BOOK = "xl/workbook.xml"
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"  # these are Date1904 and CalcPrecision
_XML_1904 = re.compile(rb"date1904=.(1|true)|null-date[^>]*date-value=.1904")
# A filled cell is <c r="B2"><f>formula</f><v>result</v></c>. Its tags may have a prefix.
_CELL = rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>'
_FORMULA = re.compile(
    rb"(%b)\s*<(?:\w+:)?f\b[^>]*?(?:/>|>([^<]*)</[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?" % _CELL
)


def read_sheet(name: str, content: bytes, wanted: str | int | None) -> Records:
    """Return the rows of the sheet whose title or number is `wanted`.

    By default it is the one visible sheet that holds numbers.
    """
    try:
        book = _Workbook(name, content)
        title, rows = book.sheet(wanted)
        place = f"{name}, sheet {title!r}" if len(book.titles) > 1 else name
        return Records(place, lambda: enumerate(rows, 1), counts_from_1904=book.counts_from_1904())
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"{name} is not a readable workbook ({error}). Unpack it if it is an archive, "
            "remove its password if it has one, or save it again as .xlsx or CSV."
        ) from None


class _Workbook:
    """This is an open workbook. All formats but .xls are zip archives of XML files."""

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
        """Tell whether the day numbers count from 1904, as on old Macs, and not from 1900."""
        if self.archive is None:
            return _XLS_1904 in self.content
        return bool(_XML_1904.search(self._part(_XLSX_BOOK) or self._part("content.xml")))

    def sheet(self, wanted: str | int | None) -> tuple[str, list[list[Cell]]]:
        """Return the title and the rows of the sheet that is wanted, or else of the obvious one."""
        name, titles = self.name, self.titles
        if wanted is None:
            sheets = ((title, self._rows(title)) for title in self.visible)
            used = [sheet for sheet in sheets if any(map(any, sheet[1]))]
            numeric = [x for x in used if any(is_number(c) for row in x[1] for c in row if c != "")]
            if len(used := numeric or used) < 2:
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
        """Return a sheet's cells, with errors as their text and uncomputed formulas marked."""
        from python_calamine import CellError

        xml = self._sheet_xml(title)
        height = max((int(cell[2]) for cell in re.finditer(_CELL, xml)), default=0)
        width = max(map(_column_number, {cell[1] for cell in re.finditer(_CELL, xml)}), default=0)
        if height * width > _MOST_CELLS:
            raise InputError(
                f"{self.name}, sheet {title!r} spans {height:,} rows and {width:,} columns. "
                "Delete stray cells far from the table, or save it as CSV."
            )
        sheet = self.book.get_sheet_by_name(title, load_merged_cells=False)
        rows = [
            [x.value if isinstance(x, CellError) else as_cell(x) for x in row]
            for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)
        ]
        formulas = _FORMULA.findall(xml)
        # Some writers store 0 for every formula, and ask the spreadsheet to recalculate on opening.
        recalculates = re.search(rb"fullCalcOnLoad=.(1|true)", self._part(_XLSX_BOOK))
        are_placeholders = recalculates and all(result in (b"", b"0") for *_, result in formulas)
        for tag, letters, digits, formula, result in formulas:
            # A formula that gives text may truly give "".
            if are_placeholders if result else b't="str"' not in tag:
                row, column = int(digits), _column_number(letters)
                rows += [[] for _ in range(row - len(rows))]
                rows[row - 1] += [""] * (column - len(rows[row - 1]))
                rows[row - 1][column - 1] = Uncomputed(f"={unescape(formula.decode())}")
        return rows

    def _part(self, path: str) -> bytes:
        """Return a file of the archive, which is empty if there is none."""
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


def _column_number(letters: bytes) -> int:
    """Return the number of a column, which is 1 for A and 28 for AB."""
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)
