"""This module reads cells as people write them: text, missing marks, and numbers in any style."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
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
_PLAIN = re.compile(r"-?\d+(?:\.(?:\d{1,2}|\d{4,}))?")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
_CODE = re.compile(r"-(9+[789]|8{2,}|7{2,}|6{3,})(\.9+)?|9{4,}")
_FAR = 10  # a code lies this many times as far from 0 as any real value of its sign
_TIDY = str.maketrans(" \xa0\u202f\u2009'’−–‐－．，", "______----.,")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}_]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Uncomputed(float):
    """This is a formula with no stored result. It is infinite, so no reader accepts it."""

    formula: str

    def __new__(cls, formula: str) -> Uncomputed:
        cell = super().__new__(cls, math.inf)
        cell.formula = formula
        return cell

    def __str__(self) -> str:
        return self.formula


def as_cell(value: Any) -> Cell:
    """Return a value from a workbook or a DataFrame as a cell."""
    if isinstance(value, str):
        return value
    if value is None or value != value:
        return ""
    if isinstance(value, date):
        return value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)


@dataclass(frozen=True)
class Column:
    """A column is kept as its distinct cells and a code per row, so each cell is parsed once."""

    file: str
    name: str
    distinct: list[Cell]
    codes: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, file: str, name: str, cells: Iterable[Cell], rows: np.ndarray) -> Column:
        """Build a column from its cells and their row numbers in the file."""
        seen: dict[Cell, int] = {}
        codes = [seen.setdefault(cell, len(seen)) for cell in cells]
        return cls(file, name, list(seen), np.array(codes, dtype=np.intp), rows)

    def take(self, keep: np.ndarray) -> Column:
        """Return the rows that a mask, or an array of positions, picks."""
        used, codes = np.unique(self.codes[keep], return_inverse=True)
        distinct = [self.distinct[code] for code in used.tolist()]
        return Column(self.file, self.name, distinct, codes, self.rows[keep])

    def marked(self, test: Callable[[Cell], object]) -> np.ndarray:
        """Return a mask of the rows whose cell passes the test."""
        return np.array([bool(test(cell)) for cell in self.distinct])[self.codes]

    def refuse(self, bad: np.ndarray, complaint: str) -> None:
        """Raise an error about the first row that the mask `bad` marks, if there is one."""
        if bad.any():
            raise self.error(self.codes[bad.argmax()], complaint)

    def error(self, code: int, complaint: str) -> InputError:
        """Return an error about the first row that holds the distinct cell `code`."""
        row = self.rows[np.argmax(self.codes == code)]
        place = f"{self.file}, row {row}" + (f", column {self.name!r}" if self.name else "")
        if isinstance(self.distinct[code], Uncomputed):
            complaint = (
                "is a formula whose result is not stored. Open the workbook in a spreadsheet and "
                "save it, or write values in place of the formulas."
            )
        return InputError(f"{place}: {text_of(self.distinct[code])[:60]!r} {complaint}")


def text_of(cell: object) -> str:
    """Return the cell without its padding, or the quotes that keep it text in a spreadsheet."""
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
    """Tell whether the cell is blank, or a mark such as NA."""
    return isinstance(cell, str) and text_of(cell).lower() in _MISSING


def is_total(cell: Cell) -> bool:
    """Tell whether the cell is a word such as Total or All."""
    return isinstance(cell, str) and _TOTAL.fullmatch(text_of(cell)) is not None


def fold(cell: object) -> str:
    """Return the cell's text without its case, accents and padding."""
    return folded(text_of(cell))


def key_of(cell: object) -> str:
    """Return what a label is matched by. A spreadsheet drops leading zeros, and adds a midnight."""
    text = fold(cell).removesuffix(" 00:00:00")
    whole = re.fullmatch(r"0*(\d+?)(\.0+)?", text)
    return whole[1] if whole and len(whole[2] or "") < 4 else text


def encoding_hint(cells: Iterable[object]) -> str:
    """Return a sentence on `encoding`, after a space, if it may be why a name is not found."""
    if all(str(cell).isascii() for cell in cells):
        return ""
    return ' If those letters look wrong, name the code page, as in encoding = "windows-1250".'


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Return the first few names in quotes, for a message."""
    shown = [repr(text_of(name)[:50]) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def _readings(cell: Cell) -> tuple[float | None, float | None]:
    """Return the value with a decimal point and with a decimal comma; None is no number."""
    if not isinstance(cell, str):
        return (None, None) if isinstance(cell, date) else (cell, cell)
    if _PLAIN.fullmatch(cell):
        value = float(cell)
        return value, None if "." in cell else value
    if is_missing(cell):
        return math.nan, math.nan
    text = text_of(cell).rstrip("*†‡ ").translate(_TIDY)
    point = comma = None
    if _PATTERNS["."].fullmatch(text):
        point = float(text.replace(",", ""))
    if _PATTERNS[","].fullmatch(text):
        comma = float(text.replace(".", "").replace(",", "."))
    return point, comma


def is_number(cell: Cell) -> bool:
    """Tell whether the cell is a number with either decimal mark."""
    return any(value is not None and value == value for value in _readings(cell))


def parse_numbers(
    column: Column, decimal: str | None, delimiter: str | None, others: Iterable[Cell] = ()
) -> np.ndarray:
    """Return a value per row, NaN where missing. `others` may show the decimal mark."""
    both = np.empty((len(column.distinct), 2))
    for code, cell in enumerate(column.distinct):
        point, comma = _readings(cell)
        both[code] = (math.inf if point is None else point, math.inf if comma is None else comma)
    invalid = np.isinf(both)
    if (neither := invalid.all(axis=1)).any():
        code = int(neither.argmax())
        text = text_of(column.distinct[code])
        is_first_word = code == column.codes[0] and text[:1].isalpha()
        hint = " If its row is part of the header, join the two rows." if is_first_word else ""
        raise column.error(code, _why_not(text) + hint)
    decimal = decimal or _decimal_mark(column, both, delimiter, others)
    side = ".,".index(decimal)
    column.refuse(
        invalid[column.codes, side],
        f"is not a number with the decimal mark {decimal!r}. Write the whole column one way.",
    )
    return both[column.codes, side]


def placeholders(values: np.ndarray) -> list[float]:
    """Return the codes among the values, such as -99 or 99999, which lie far from the rest."""
    distinct = np.unique(values[np.isfinite(values)])
    likely = [x for x in distinct.tolist() if _CODE.fullmatch(f"{x:.12g}")]
    others = distinct[~np.isin(distinct, likely)]
    if not others.size:
        return []
    low, high = min(others[0], 0), max(others[-1], 0)
    return [x for x in likely if x < _FAR * low or x > _FAR * high]


def _why_not(text: str) -> str:
    if text.endswith("%"):
        return "is a percentage. Write it as a plain number, such as 0.05 for 5%."
    if text.startswith(("<", ">", "≤", "≥")):
        return "is a bound, not a number. Replace it by a number or a blank (see `recode`)."
    return "is not a finite number. Correct it, or leave the cell blank if the value is missing."


def _decimal_mark(
    column: Column, both: np.ndarray, delimiter: str | None, others: Iterable[Cell]
) -> str:
    not_point, not_comma = np.isinf(both).sum(axis=0)
    if not_point or not_comma:
        return "," if not_point > not_comma else "."
    differ = (both[:, 0] != both[:, 1]) & ~np.isnan(both[:, 0])
    if not differ.any():
        return "."
    # Every mark in the column is followed by exactly three digits, as in 1.234 or 1,234.
    code = int(differ.argmax())
    dotted = both[code, 0] ** 2 < both[code, 1] ** 2
    whole = np.abs(both[~differ & ~np.isnan(both[:, 0]), 0])
    # 870, 950, 1.020 reads as a count that passes a thousand.
    counts = whole.size > 0 and 10 * np.abs(both[differ]).min() < whole.max() < 1000
    others = list(others)
    pairs = map(_readings, others)
    shown = {"," if a is None else "." for a, b in pairs if (a is None) != (b is None)}
    if len(shown) == 1 and not (counts and dotted == (shown == {"."})):
        return shown.pop()
    # Semicolons and dates such as 24.03.2020 come from places where a point groups thousands.
    continental = delimiter == ";" or any(_DOTTED_DATE.match(str(cell)) for cell in others)
    if dotted and not counts and not continental:
        return "."
    if not dotted and delimiter == "," and not shown:
        return "."
    small, large = sorted(both[code], key=abs)
    raise column.error(
        code,
        f"could be {small:g} or {large:.0f}. Say which mark is the decimal one, with "
        'decimal = "." or decimal = ",", or save the file without thousands separators.',
    )
