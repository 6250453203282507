"""Cells as they were written, and loose matching of names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import folded

# Text files hold only str; workbooks and DataFrames also hold numbers and dates. Blank is "".
Cell: TypeAlias = str | float | date

_MISSING = {"", "x", "-", "--", "---", "–", "—", "−", ".", "..", "...", "…", ":", "?", "*", "**"}
_MISSING |= {"na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "null", "none"}
_MISSING |= {"nd", "n.d.", "n/d", "nr", "k.a.", "#nv", "\\n", "[x]", "[c]", "[z]", "missing"}
_MISSING |= {"unknown", "not available", "not reported", "no data", "suppressed"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad\u202a\u202c"))
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble|all ages|all)\W*",
    re.IGNORECASE,
)


class Uncomputed(float):
    """A workbook's formula with no stored result: a cell of numbers that no reader can accept."""

    formula: str

    def __new__(cls, formula: str) -> Uncomputed:
        cell = super().__new__(cls, math.inf)
        cell.formula = formula
        return cell

    def __str__(self) -> str:
        return self.formula


def as_cell(value: Any) -> Cell:
    """A value from a workbook or a DataFrame."""
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, date):
        return value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class Column:
    """A column as its distinct cells and a code per row, so that each cell is parsed once."""

    file: str
    name: str
    distinct: list[Cell]
    codes: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, file: str, name: str, cells: Iterable[Cell], rows: np.ndarray) -> Column:
        seen: dict[Cell, int] = {}
        codes = [seen.setdefault(cell, len(seen)) for cell in cells]
        return cls(file, name, list(seen), np.array(codes, dtype=np.intp), rows)

    def take(self, keep: np.ndarray) -> Column:
        used, codes = np.unique(self.codes[keep], return_inverse=True)
        distinct = [self.distinct[code] for code in used.tolist()]
        return Column(self.file, self.name, distinct, codes, self.rows[keep])

    def row_of(self, code: int) -> int:
        return int(self.rows[np.argmax(self.codes == code)])

    def error(self, code: int, complaint: str) -> InputError:
        """An error about the first row that holds the distinct cell `code`."""
        place = f"{self.file}, row {self.row_of(code)}" + (self.name and f", column {self.name!r}")
        if isinstance(self.distinct[code], Uncomputed):
            complaint = (
                "is a formula whose result is not stored. Open the workbook in a spreadsheet and "
                "save it, or write values in place of the formulas."
            )
        return InputError(f"{place}: {text_of(self.distinct[code])[:60]!r} {complaint}")


def text_of(cell: object) -> str:
    """The cell without padding or the guards that keep text as text in a spreadsheet."""
    if not isinstance(cell, str):
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    text = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    if len(text) > 1 and text[0] in "='\"":
        if text.startswith('="') and text.endswith('"'):
            return text[2:-1].strip()
        if text[0] == text[-1] != "=":
            return text[1:-1].strip()
        return text.removeprefix("'")
    return text


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and text_of(cell).lower() in _MISSING


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(text_of(cell)) is not None


def fold(cell: object) -> str:
    return folded(text_of(cell))


def listing(names: Iterable[object], limit: int = 12) -> str:
    shown = [repr(text_of(name)[:50]) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more
