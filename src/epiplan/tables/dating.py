"""What a column of times itself says about them: which end of a period they name, in what unit."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

from epiplan.tables.cells import Column, fold, text_of
from epiplan.tables.dates import is_period, readings, week_of
from epiplan.tables.weeks import CALENDARS, bare_week, week_pattern

Label: TypeAlias = Literal["start", "end"]

_PERIOD = r"(?:week|wk|period|month|interval|woche|semaine|semana|settimana)"
_FIRST = r"(?:start|begin|commenc|debut|inizio|inicio|anfang)"
_HEADINGS: dict[Label, re.Pattern[str]] = {
    "start": re.compile(
        rf"{_PERIOD}.*{_FIRST}|{_FIRST}.*{_PERIOD}|^(start ?date|date ?start|week of|w/[cb])$"
    ),
    "end": re.compile(
        rf"{_PERIOD}( end| ?ending| fin)|\b(end|fin)\b.*{_PERIOD}|^(end ?date|date ?end|w/e)$"
    ),
}
_UNITS = {
    "hour": "hours?",
    "day": "days?|tag|jour|giorno|dia",
    "week": "weeks?|wk|woche|kw|semaine|semana|settimana",
    "month": "months?|monat|mois|mese?",
    "year": "years?|jahr|annee|anno",
}


@dataclass(frozen=True)
class Dating:
    heading: str = ""
    label: Label | None = None
    is_certain: bool = False  # the cells are periods. Otherwise `label` comes from the heading
    days: float | None = None  # the length of each period, if the cells give it
    unit: str | None = None  # that which the heading gives to plain numbers


def dating_of(parts: list[Column], date_format: str | None, dated: bool) -> Dating:
    """`parts` have been read as times, and hold no cell that is not one."""
    heading, cell = ", ".join(part.name for part in parts), parts[0].distinct[0]
    title = fold(heading)
    if not dated:
        return Dating(heading, unit=_unit(title))
    pattern = date_format if date_format and date_format.lower() not in CALENDARS else None
    if pattern:
        numbered = week_pattern(pattern) is not None
    else:
        numbered = len(parts) == 2 or bool(
            week_of(cell) or (bare_week(cell) and not readings(cell))
        )
    if numbered:
        return Dating(heading, "end", True, 7.0)
    if is_period(text_of(cell)):
        return Dating(heading, "end", True)
    if pattern and isinstance(cell, str) and not re.search("%-?[djcxaAuwF]", pattern):
        return Dating(heading, "start", True)  # a month or a year, read as its first day
    return Dating(heading, next((k for k, x in _HEADINGS.items() if x.search(title)), None))


def _unit(title: str) -> str | None:
    for unit, words in _UNITS.items():
        before, after = r"((epi|iso|mmwr|calendar|study|time|t|time in) ?\(?)?", r"\)?( ?n[ou]\w*)?"
        if re.fullmatch(rf"{before}({words}){after}\.?( since .*)?", title):
            return unit
    return None
