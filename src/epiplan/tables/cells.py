"""This module reads cells as people write them: text, missing marks, and numbers in any style."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import chain
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from epiplan.errors import InputError
from epiplan.spelling import folded

# Text files hold only str; workbooks and DataFrames also hold numbers and dates. Blank is "".
Cell: TypeAlias = str | float | date
Record: TypeAlias = tuple[int, Sequence[Cell]]  # this is a row's number in the file, and its cells

_MISSING = {"", "x", "-", "--", "---", "–", "—", "−", ".", "..", "...", "…", ":", "?", "*", "**"}
_MISSING |= {"na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "null", "none"}
_MISSING |= {"nd", "n.d.", "n/d", "nr", "k.a.", "#nv", "\\n", "[x]", "[c]", "[z]", "missing"}
_MISSING |= {"unknown", "not available", "not reported", "no data", "suppressed"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad\u202a\u202c"))
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble|all ages|all)\W*",
    re.IGNORECASE,
)
# Most numbers are plain, and need no tidying. One with three decimals may be grouped, as 1.234 is.
_PLAIN = re.compile(r"-?\d+(?:\.(?:\d{1,2}|\d{4,}))?")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
# Spaces and apostrophes that group digits become underscores, and other signs become ASCII.
_TIDY = str.maketrans(" \xa0\u202f\u2009'’−–‐－．，", "______----.,")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number whose digits are grouped by threes, the Indian way, or not."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}_]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_WITH_POINT, _WITH_COMMA = _pattern(".", ","), _pattern(",", ".")


class Uncomputed(str):
    """This is a formula with no stored result. It stands for a number, but cannot be read."""


def as_cell(value: Any) -> Cell:
    """Return a value from a workbook or a DataFrame as a cell."""
    if isinstance(value, str | float | date):
        return value if value == value else ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return as_cell(float(value))
    return "" if value is None else str(value)


@dataclass(frozen=True)
class Records:
    """Records are the rows of a file or a DataFrame. Each call of `scan` starts a pass."""

    name: str
    scan: Callable[[], Iterator[Record]]
    delimiter: str | None = None  # only text has one
    frame: Any = None  # this is the DataFrame, if they come from one
    counts_from_1904: bool = False  # a workbook's day numbers usually count from 1900


@dataclass(frozen=True)
class Column:
    """A Column holds its distinct cells, so that each is parsed only once.

    `codes` gives each row's position in `distinct`, and `rows` its number in the file.
    """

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

    def each(self, function: Callable[[Cell], str]) -> list[str]:
        """Return the function's result for each row's cell."""
        results = [function(cell) for cell in self.distinct]
        return [results[code] for code in self.codes.tolist()]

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
    """Return the text by which a label is matched.

    It has no leading zeros and no time of midnight, since a spreadsheet may drop or add those.
    """
    text = fold(cell).removesuffix(" 00:00:00")
    whole = re.fullmatch(r"0*(\d+?)(\.0+)?", text)
    return whole[1] if whole and len(whole[2] or "") < 4 else text


def encoding_hint(cells: Iterable[object]) -> str:
    """Return a space and a sentence on `encoding`, if that may be why a name is not found."""
    if all(str(cell).isascii() for cell in cells):
        return ""
    return ' If those letters look wrong, name the code page, as in encoding = "windows-1250".'


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Return the first few names in quotes, for a message."""
    shown = [repr(text_of(name)[:50]) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def rows_text(rows: Sequence[int] | np.ndarray) -> str:
    """Name the first few rows, for a message."""
    shown = ", ".join(str(row) for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{more}"


def _values(cell: Cell) -> tuple[float, float]:
    """Return the cell's value with a decimal point, and with a decimal comma.

    A missing value is NaN, and what is no number with that mark is infinite.
    """
    if not isinstance(cell, str):
        return (math.inf, math.inf) if isinstance(cell, date) else (cell, cell)
    if _PLAIN.fullmatch(cell):
        value = float(cell)
        return value, math.inf if "." in cell else value
    if is_missing(cell):
        return math.nan, math.nan
    text = text_of(cell).rstrip("*†‡ ").translate(_TIDY)
    point = comma = math.inf
    if _WITH_POINT.fullmatch(text):
        point = float(text.replace(",", ""))
    if _WITH_COMMA.fullmatch(text):
        comma = float(text.replace(".", "").replace(",", "."))
    return point, comma


def is_number(cell: Cell) -> bool:
    """Tell whether the cell is a number with either decimal mark."""
    return isinstance(cell, float | Uncomputed) or any(map(math.isfinite, _values(cell)))


def parse_numbers(
    column: Column, decimal: str | None, delimiter: str | None, others: Iterable[Cell] = ()
) -> np.ndarray:
    """Return each row's value, or NaN if it is missing.

    If no `decimal` mark is given, the column shows it, or else the table's `others` cells do.
    """
    both = np.fromiter(chain.from_iterable(map(_values, column.distinct)), float).reshape(-1, 2)
    invalid = np.isinf(both)
    if (neither := invalid.all(axis=1)).any():
        code = int(neither.argmax())
        text = text_of(column.distinct[code])
        is_first_word = code == column.codes[0] and text[:1].isalpha()
        hint = " If its row is part of the header, join the two rows." if is_first_word else ""
        raise column.error(code, _why_no_number(text) + hint)
    decimal = decimal or _decimal_mark(column, both, delimiter, others)
    side = ".,".index(decimal)
    column.refuse(
        invalid[column.codes, side],
        f"is not a number with the decimal mark {decimal!r}. Write the whole column one way.",
    )
    return both[column.codes, side]


def _why_no_number(text: str) -> str:
    if text.endswith("%"):
        return "is a percentage. Write it as a plain number, such as 0.05 for 5%."
    if text.startswith(("<", ">", "≤", "≥")):
        return "is a bound, not a number. Replace it by a number or a blank (see `recode`)."
    return "is not a finite number. Correct it, or leave the cell blank if the value is missing."


def _decimal_mark(
    column: Column, both: np.ndarray, delimiter: str | None, others: Iterable[Cell]
) -> str:
    """Return the decimal mark, given `both` values of each distinct cell, or ask for it."""
    not_point, not_comma = np.isinf(both).sum(axis=0)
    differ = (both[:, 0] != both[:, 1]) & ~np.isnan(both[:, 0])
    if not_point or not_comma or not differ.any():
        return "," if not_point > not_comma else "."
    # Every mark in the column is followed by exactly three digits, as in 1.234 or 1,234.
    code = int(differ.argmax())
    mark = "." if abs(both[code, 0]) < abs(both[code, 1]) else ","
    whole = np.abs(both[~differ & ~np.isnan(both[:, 0]), 0])
    # 870, 950, 1.020 reads as a count that passes a thousand.
    are_counts = whole.size > 0 and 10 * np.abs(both[differ]).min() < whole.max() < 1000
    others = list(others)
    # A cell such as 0,5 is a number with only one of the marks, and so shows which is decimal.
    invalid = np.isinf([*map(_values, others)]).reshape(-1, 2).tolist()
    shown = {"," if point else "." for point, comma in invalid if point != comma}
    if len(shown) == 1 and not (are_counts and mark in shown):
        return shown.pop()
    # Semicolons and dates such as 24.03.2020 come from places where a point groups thousands.
    is_continental = delimiter == ";" or any(_DOTTED_DATE.match(str(cell)) for cell in others)
    if mark == "." and not are_counts and not is_continental:
        return "."
    if mark == "," and delimiter == "," and not shown:
        return "."
    small, large = sorted(both[code], key=abs)
    raise column.error(
        code,
        f"could be {small:g} or {large:.0f}. Say which mark is the decimal one, with "
        'decimal = "." or decimal = ",", or save the file without thousands separators.',
    )
