"""Numbered weeks, each standing for its last day."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import date, timedelta

from epiplan.errors import InputError
from epiplan.tables.cells import Cell, fold

CALENDARS = ("iso", "mmwr")


def _first_day(year: int, calendar: str) -> date:
    """Week 1 holds 4 January in both calendars; ISO weeks start on Monday, MMWR on Sunday."""
    fourth = date(year, 1, 4)
    return fourth - timedelta((fourth.weekday() + (calendar == "mmwr")) % 7)


def _length(year: int, calendar: str) -> int:
    return (_first_day(year + 1, calendar) - _first_day(year, calendar)).days // 7


def bare_week(cell: Cell) -> tuple[int, int] | None:
    """The year and week of a cell such as 2020-13 or 202013, if that is what it is."""
    match = re.fullmatch(r"(\d{4})(?:[-/ ]w?(\d\d?)|(\d\d))", fold(cell))
    return (int(match[1]), int(match[2] or match[3])) if match else None


def week_pattern(pattern: str) -> tuple[str, str] | None:
    """For a strptime pattern with a week but no day: one with a day, and the week's last day.

    strptime itself ignores such a week, and reads the first of January.
    """
    if re.search("%[aAuwdj]", pattern):
        return None
    if "%V" in pattern:
        return pattern.replace("%Y", "%G") + " %u", " 7"
    last = " 0" if "%W" in pattern else " 6" if "%U" in pattern else None
    return (f"{pattern} %w", last) if last else None


def calendar_named(title: str) -> str | None:
    """The calendar that a column's name declares."""
    if "mmwr" in title:
        return "mmwr"
    return "iso" if re.search(r"\biso|kalenderwoche|meldewoche|\bkw\b|semaine", title) else None


def week_ends(
    weeks: list[tuple[int, int]], calendar: str | None, error: Callable[[int, str], InputError]
) -> list[date]:
    """The last day of each (year, week). With no calendar given, the 53rd weeks settle it."""
    calendars = [calendar] if calendar else list(CALENDARS)
    for index, (year, week) in enumerate(weeks):
        if not 1000 <= year <= 9000:
            raise error(index, f"has the year {year}. Write the year with four digits.")
        names = " or ".join(calendars).upper()
        calendars = [name for name in calendars if 1 <= week <= _length(year, name)]
        if not calendars:
            raise error(index, f"is not a week of {year} in the {names} calendar. Correct it.")
    if len(calendars) > 1:
        present = set(weeks)
        no_53rd = [y for y, w in present if w == 52 and (y + 1, 1) in present]
        no_53rd = [year for year in no_53rd if (year, 53) not in present]
        calendars = [c for c in calendars if all(_length(year, c) == 52 for year in no_53rd)]
    if len(calendars) != 1:
        raise error(
            0,
            "could be an ISO week (Monday to Sunday) or an MMWR week (Sunday to Saturday). Add "
            'date_format = "iso" or date_format = "mmwr".',
        )
    return [_first_day(year, calendars[0]) + timedelta(7 * week - 1) for year, week in weeks]
