"""This module reads one cell as the dates, or the numbered week, that it could mean."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime, timedelta

from epiplan.tables.cells import Cell, fold

# The names are in English, German, French, Italian, Spanish, Portuguese and Dutch.
_MONTHS = (
    "january januar janner janvier gennaio enero janeiro januari",
    "february februar fevrier febbraio febrero fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juni juin giugno junio junho",
    "july juli juillet luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october oktober octobre ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre dicembre diciembre dezembro",
)
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(?:z|utc|gmt|[a-z]{1,3}t)? ?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. 年년] ?(\d\d?)[-/. 月월] ?(\d\d?)[.日일]?|(\d{4})(\d\d)(\d\d)"
)
# A period, such as 2020-05-13/2020-05-19, stands for its last day.
_PERIOD_START = re.compile(r"^\d{4}-\d\d-\d\d ?(?:-|/|to) ?(?=\d{4}-\d\d-\d\d$)")
_YEAR_LAST = re.compile(r"x?(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_WEEK = re.compile(r"(\d{4})[-/ ]?(?:w|wk|week|kw|s) ?(\d\d?)|(?:w|week|kw) ?(\d\d?)[-/, ]+(\d{4})")


def readings(cell: Cell) -> dict[str, datetime]:
    """Return the moments that the cell could mean, or none if it is no date.

    Each is keyed by what comes first in it: "day", "month" or "year". A moment that is in no doubt
    has the key "".
    """
    if isinstance(cell, datetime):
        return {"": cell.replace(tzinfo=None)}
    if isinstance(cell, date):
        return {"": datetime(cell.year, cell.month, cell.day)}
    text = _PERIOD_START.sub("", _WEEKDAY.sub("", fold(cell).rstrip("*† ")))
    clock, found = timedelta(), {}
    if match := _CLOCK.search(text):
        hour = int(match[1])
        if match[4]:
            hour = hour % 12 + (12 if match[4] == "pm" else 0)
        clock = timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
        clock = min(clock, timedelta(seconds=86399))  # 24:00 still belongs to its own day
        text = text[: match.start()]
    for order, (year, month, day) in _fields(text).items():
        with suppress(ValueError):
            century = 0 if year > 99 else 2000 if year < 69 else 1900  # as strptime has it
            if year + century >= 1000:
                found[order] = datetime(year + century, month, day) + clock
    return found


def week_of(cell: Cell) -> tuple[int, int] | None:
    """Return the year and the week of a cell such as 2020-W13."""
    match = _WEEK.fullmatch(fold(cell))
    return (int(match[1] or match[4]), int(match[2] or match[3])) if match else None


def bare_week(cell: Cell) -> tuple[int, int] | None:
    """Return the year and the week of a cell such as 2020-13 or 202013."""
    match = re.fullmatch(r"(\d{4})(?:[-/ ]w?(\d\d?)|(\d\d))", fold(cell))
    return (int(match[1]), int(match[2] or match[3])) if match else None


def week_pattern(pattern: str) -> tuple[str, str] | None:
    """Return a strptime pattern of weeks with a day added, and the text of the week's last day.

    Without a day, strptime ignores the week. Any other pattern gives None.
    """
    if re.search("%[aAuwdj]", pattern):
        return None
    if "%V" in pattern:
        return pattern.replace("%Y", "%G") + " %u", " 7"
    last = " 0" if "%W" in pattern else " 6" if "%U" in pattern else None
    return (f"{pattern} %w", last) if last else None


def is_period(text: str) -> bool:
    """Tell whether the text is a period written out, such as 2020-05-13/2020-05-19."""
    return _PERIOD_START.match(text) is not None


def is_date(cell: Cell) -> bool:
    """Tell whether the cell is a date or a numbered week."""
    return bool(readings(cell) or week_of(cell))


def _fields(text: str) -> dict[str, tuple[int, int, int]]:
    """Return the year, the month and the day for each order in which the text can be read."""
    if match := _YEAR_FIRST.fullmatch(text.removeprefix("x")):
        year, month, day = (int(field) for field in match.groups() if field)
        return {"": (year, month, day)}
    if match := _YEAR_LAST.fullmatch(text):
        a, b, c = int(match[1]), int(match[3]), int(match[4])
        orders = {"day": (c, b, a), "month": (c, a, b)}
        if match[2] == "." and len(match[4]) == 4 and b <= 12:
            del orders["month"]  # nobody who writes dots puts the month first
        if len(match[1]) == len(match[3]) == len(match[4]) == 2 and match[2] != ".":
            orders["year"] = (a, b, c)
        return orders
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b", " ", text)
    words, digits = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(digits) != 2:
        return {}
    months = [n for n, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
    day_text, year_text = digits[::-1] if len(digits[0]) == 4 else digits
    if len(months) != 1 or len(year_text) not in (2, 4) or len(day_text) > 2:
        return {}
    return {"": (int(year_text), months[0], int(day_text))}
