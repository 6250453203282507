"""Numbers as people write them: either decimal mark, grouped digits, marks for missing."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from datetime import date

import numpy as np

from epiplan.tables.cells import Cell, Column, is_missing, text_of


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}_]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?\d+(?:\.(?:\d{1,2}|\d{4,}))?")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
_CODE = re.compile(r"-(9+[789]|8{2,}|7{2,}|6{3,})(\.9+)?|9{4,}")
_MOST_CODES = 4  # in one column
_FAR = 10  # times as far from 0 as any other value on that side
_TIDY = str.maketrans(
    {
        **dict.fromkeys(" \xa0\u202f\u2009'’", "_"),
        **dict.fromkeys("−–‐－", "-"),
        "．": ".",
        "，": ",",
    }
)


def _readings(cell: Cell) -> tuple[float | None, float | None]:
    """The value with a decimal point, and with a decimal comma; None where that is no number."""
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
    return any(value is not None and value == value for value in _readings(cell))


def parse_numbers(
    column: Column, decimal: str | None, delimiter: str | None, others: Iterable[Cell] = ()
) -> np.ndarray:
    """A value per row, NaN where missing. `others` are cells that may show the decimal mark."""
    both = np.empty((len(column.distinct), 2))
    for code, cell in enumerate(column.distinct):
        point, comma = _readings(cell)
        both[code] = (math.inf if point is None else point, math.inf if comma is None else comma)
    invalid = np.isinf(both)
    if (neither := invalid.all(axis=1)).any():
        code = int(neither.argmax())
        raise column.error(code, _why_not(text_of(column.distinct[code])))
    decimal = decimal or _decimal_mark(column, both, delimiter, others)
    side = ".,".index(decimal)
    if invalid[:, side].any():
        raise column.error(
            int(invalid[:, side].argmax()),
            f"is not a number with the decimal mark {decimal!r}. Write the whole column one way.",
        )
    return both[column.codes, side]


def placeholders(values: np.ndarray) -> list[float]:
    """The values, such as -99 and 99999, that are codes: they lie far beyond all the others."""
    distinct = np.unique(values[np.isfinite(values)])
    extremes = np.unique(np.r_[distinct[:_MOST_CODES], distinct[-_MOST_CODES:]]).tolist()
    likely = [x for x in extremes if _CODE.fullmatch(f"{x:.12g}")]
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
        if not_point > not_comma:
            return ","
        return "."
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
    shown = _marks_shown(others)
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


def _marks_shown(cells: Iterable[Cell]) -> set[str]:
    marks = set()
    for cell in cells:
        point, comma = _readings(cell)
        if (point is None) != (comma is None):
            marks.add("," if point is None else ".")
    return marks
