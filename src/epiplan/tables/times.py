"""This module reads a column of times. The column as a whole settles what one cell leaves open."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal, TypeAlias

import numpy as np
from epiweeks import Week, Year

from epiplan.errors import InputError
from epiplan.tables.cells import Cell, Column, fold, is_missing, is_number, is_total, text_of
from epiplan.tables.dates import bare_week, is_period, readings, week_of, week_pattern
from epiplan.tables.table import Table

PeriodEnd: TypeAlias = Literal["start", "end"]

EXCEL_DAYS = (10_000, 80_000)  # these are Excel's day numbers in 1927 and 2119
_UNIX_SECONDS = (3e8, 4e9)  # these fall in 1979 and 2096
_CALENDARS = {"iso": "iso", "mmwr": "cdc"}  # the values are epiweeks' names for them
_CALENDAR_WORDS = {"mmwr": r"mmwr|\bcdc", "iso": r"\biso|kalenderwoche|meldewoche|\bkw\b"}
_DATE_WORD = re.compile(r"dat[ae]|datum|fecha|\bjour\b")
_WEEK_WORD = re.compile(r"week|woche|semaine|semana|settimana|\bkw\b")
_UNDATED = re.compile(
    r"(date |week )?(unk|unknown|undated|unspecified|unassigned|pending|missing|no date|tb[cd]"
    r"|not (known|stated|specified|recorded|given)|under investigation|unbekannt|inconnue?"
    r"|sconosciut[ao]|non not[ao]|desconocid[ao]|ignorad[ao]|onbekend)( date| week)?"
)
_EXCEL_EPOCHS = {1900: np.datetime64("1899-12-30", "s"), 1904: np.datetime64("1904-01-01", "s")}
_FORMATS = {"day": "%d{0}%m{0}{1}", "month": "%m{0}%d{0}{1}", "year": "%y{0}%m{0}%d"}
_PERIOD = r"(?:week|wk|period|month|interval|woche|semaine|semana|settimana)"
_FIRST = r"(?:start|begin|commenc|debut|inizio|inicio|anfang)"
_HEADINGS = {
    "start": rf"{_PERIOD}.*{_FIRST}|{_FIRST}.*{_PERIOD}|^(start ?date|date ?start|week of|w/[cb])$",
    "end": rf"{_PERIOD}( end| ?ending| fin)|\b(end|fin)\b.*{_PERIOD}|^(end ?date|date ?end|w/e)$",
}
_UNITS = {
    "hour": "hours?",
    "day": "days?|tag|jour|giorno|dia",
    "week": "weeks?|wk|woche|kw|semaine|semana|settimana",
    "month": "months?|monat|mois|mese?",
    "year": "years?|jahr|annee|anno",
}
_QUALIFIER = r"((epi|iso|mmwr|calendar|study|time|t|time in) ?\(?)?"
_UNIT_HEADINGS = {
    unit: rf"^{_QUALIFIER}({words})\)?( ?n[ou]\w*)?\.?( since .*)?$"
    for unit, words in _UNITS.items()
}
# Of two readings of the same dates, one that spans under a fifth of the time is taken. A lower
# ratio would ask for `date_format` less often, and guess wrongly more often.
_DENSER = 5


@dataclass(frozen=True)
class Dating:
    """A Dating holds what a column of times says about the periods that its rows cover."""

    heading: str = ""
    label: PeriodEnd | None = None  # this is the end of its period that a time names
    is_certain: bool = False  # the cells are periods; otherwise `label` comes from the heading
    days: float | None = None  # this is the length of each period, if the cells give it
    unit: str | None = None  # the heading gives this unit to plain numbers


def parse_times(
    table: Table, parts: list[Column], date_format: str | None = None
) -> tuple[np.ndarray, Dating]:
    """Return a float64 or datetime64[s] for each row, and what the column says of its periods.

    `parts` is one column, or the year and the week, or the year, the month and the day. A blank,
    "unknown" or "Total" gives NaN or NaT.
    """
    column = parts[0] if len(parts) == 1 else _joined(parts)
    present = ~column.marked(_is_no_time)
    if not present.any():
        raise InputError(f"{table.name}: column {column.name!r} holds no times.")
    found, dating = _parse(table, column.take(present), date_format or "", len(parts) == 2)
    times = np.full(len(present), "NaT" if found.dtype.kind == "M" else np.nan, dtype=found.dtype)
    times[present] = found
    return times, dating


def _is_no_time(cell: Cell) -> bool:
    return is_missing(cell) or is_total(cell) or _UNDATED.fullmatch(fold(cell)) is not None


def time_text(time: np.generic) -> str:
    """Return a date or a numbered time as a message shows it."""
    return str(time).removesuffix("T00:00:00") if time.dtype.kind == "M" else f"time {time:g}"


def _joined(parts: list[Column]) -> Column:
    """Return one column of cells such as 2020-13, from those of the year and the week or date."""
    if len(parts) == 2:
        parts = sorted(parts, key=lambda part: bool(_WEEK_WORD.search(fold(part.name))))
    if len(parts) > 3 or (len(parts) == 2 and re.search("month|monat|mois", fold(parts[1].name))):
        raise InputError(
            f"{parts[0].file}: `time` is a column, [year, week] or [year, month, day]."
        )
    fields = [
        x.each(lambda c: "" if _is_no_time(c) else text_of(c).removesuffix(".0")) for x in parts
    ]
    cells = ("-".join(row) if all(row) else "" for row in zip(*fields, strict=True))
    return Column.of(parts[0].file, ", ".join(p.name for p in parts), cells, parts[0].rows)


def _parse(table: Table, column: Column, form: str, is_weekly: bool) -> tuple[np.ndarray, Dating]:
    """Read a column with a time in every row, by the date_format `form` or by its first cell."""
    cells, first, title = column.distinct, column.distinct[0], fold(column.name)
    weeks = Dating(column.name, "end", is_certain=True, days=7.0)
    days = Dating(column.name, _key_matching(_HEADINGS, title))
    calendar = form.lower() if form.lower() in _CALENDARS else None
    if form and not calendar and form != "excel":
        moments = [_strptime(column, code, form) for code in range(len(cells))]
        if isinstance(first, str) and not re.search("%-?[djcxaAuwF]", form):
            days = Dating(column.name, "start", True)  # a month or a year reads as its first day
        return _moments(column, moments), weeks if week_pattern(form) else days
    if bare := bare_week(first):  # 2020-03 may be a month, but not beside 2020-13
        is_weekly |= "-" in text_of(first) and any((bare_week(c) or bare)[1] > 12 for c in cells)
        is_weekly |= bool(calendar or _WEEK_WORD.search(title))
    if is_weekly or week_of(first):
        notation = "iso" if week_of(first) else None  # 2020-W13 is ISO 8601's own
        calendar = calendar or _key_matching(_CALENDAR_WORDS, title) or notation
        return _week_ends(column, calendar), weeks
    if is_number(first) and not readings(first):
        times = _numbers(table, column, form == "excel")
        numbered = Dating(column.name, unit=_key_matching(_UNIT_HEADINGS, title))
        return times, days if times.dtype.kind == "M" else numbered
    if is_period(text_of(first)):
        days = Dating(column.name, "end", is_certain=True)
    return _dates(table, column), days


def _key_matching(patterns: Mapping[Any, str], heading: str) -> Any:
    """Return the key of the first pattern that is found in a heading, or None."""
    return next((key for key, pattern in patterns.items() if re.search(pattern, heading)), None)


def _moments(column: Column, moments: Sequence[date]) -> np.ndarray:
    """Return each row's moment, given that of each distinct cell."""
    return np.array(moments, dtype="datetime64[s]")[column.codes]


def _strptime(column: Column, code: int, date_format: str) -> datetime:
    """Read a distinct cell by `date_format`. A time of day that the format lacks is dropped."""
    cell = column.distinct[code]
    if isinstance(cell, date):
        return readings(cell)[""]
    if not re.search("%[YyGcx]", date_format):
        raise InputError(
            f'date_format = {date_format!r} has no year. Write it like "%d/%m/%Y" or "%m/%d/%y", '
            'as "iso" or "mmwr" for numbered weeks, or as "excel" for day numbers.'
        )
    pattern, weekday = week_pattern(date_format) or (date_format, "")
    for text in (text_of(cell), re.sub(r"[ T]\d\d?:.*", "", text_of(cell))):
        try:
            return datetime.strptime(text + weekday, pattern).replace(tzinfo=None)
        except (ValueError, re.error):
            continue
    raise column.error(code, f"does not match date_format = {date_format!r}. Correct one of them.")


def _week_ends(column: Column, calendar: str | None) -> np.ndarray:
    """Return the last day of each row's week. With no calendar given, the 53rd weeks settle it."""
    systems, weeks = [_CALENDARS[calendar]] if calendar else [*_CALENDARS.values()], []
    for code, cell in enumerate(column.distinct):
        year, week = week_of(cell) or bare_week(cell) or (0, 0)
        if not 1000 <= year <= 9000:
            raise column.error(code, "is not a year and a week, such as 2020-W13. Correct it.")
        systems = [x for x in systems if 1 <= week <= Year(year, x).totalweeks()]
        if not systems:
            raise column.error(code, f"is not a week of {year}. Correct it, or the date_format.")
        weeks.append((year, week))
    # A year whose week 52 is followed by week 1 has no 53rd week.
    short = [y for y, w in weeks if w == 52 and (y + 1, 1) in weeks and (y, 53) not in weeks]
    if len(systems) > 1:
        systems = [x for x in systems if all(Year(year, x).totalweeks() == 52 for year in short)]
    if len(systems) != 1:
        raise column.error(
            0,
            "could be an ISO week (Monday to Sunday) or an MMWR week (Sunday to Saturday). Add "
            'date_format = "iso" or date_format = "mmwr".',
        )
    return _moments(column, [Week(year, week, systems[0]).enddate() for year, week in weeks])


def _numbers(table: Table, column: Column, are_day_numbers: bool) -> np.ndarray:
    """Return numbered times, or the dates that Excel's day numbers or Unix times stand for."""
    values = table.numbers(column)
    new_year = (np.abs(np.diff(values)) >= 51) & (np.minimum(values[1:], values[:-1]) == 1)
    if _WEEK_WORD.search(fold(column.name)) and values.max() <= 53 and new_year.any():
        # Several regions, each from week 1 to 52, turn back too, but they repeat every week.
        at = int(new_year.argmax()) + 1
        if values[0] not in (values.min(), values.max()):
            raise column.error(
                column.codes[at], 'starts another year. Give both columns: time = ["year", "week"].'
            )
    is_named = _DATE_WORD.search(fold(column.name))
    outside = (values <= EXCEL_DAYS[0]) | (values >= EXCEL_DAYS[1])
    if are_day_numbers or (is_named and not outside.any()):
        column.refuse(outside, "is not a spreadsheet's day number. Correct it.")
        year = 1904 if table.records.counts_from_1904 else 1900
        table.remark(f"column {column.name!r}: the numbers are Excel's dates, from {year}.")
        return _EXCEL_EPOCHS[year] + np.round(values * 86400).astype("timedelta64[s]")
    for seconds in (values, values // 1000) if is_named else ():
        if seconds.min() > _UNIX_SECONDS[0] and seconds.max() < _UNIX_SECONDS[1]:
            table.remark(f"column {column.name!r}: the numbers are Unix time, in UTC.")
            return seconds.astype(np.int64).astype("datetime64[s]")
    return values


def _dates(table: Table, column: Column) -> np.ndarray:
    """Return each row's date, with the one order of day and month that suits the whole column."""
    options = [readings(cell) for cell in column.distinct]
    orders = set(_FORMATS)
    for code, option in enumerate(options):
        if not option:
            raise column.error(
                code, 'is not a date. Correct it, or give a date_format such as "%d/%m/%Y".'
            )
        if "" not in option:
            if not orders & set(option):
                raise column.error(
                    code, "has its day and month in another order than the rows above. Use one."
                )
            orders &= set(option)
    _refuse_half_converted(column, options)
    candidates: dict[tuple[datetime, ...], str] = {}
    for order in sorted(orders):
        candidates.setdefault(tuple(option.get("") or option[order] for option in options), order)
    if len(candidates) == 1:
        return _moments(column, next(iter(candidates)))
    code = next(i for i in range(len(options)) if len({dates[i] for dates in candidates}) > 1)
    chosen = _settle_by_spacing(candidates)
    text = text_of(column.distinct[code])
    if chosen is None:
        mark = next(character for character in text if character in "-/._ ")
        year = "%Y" if re.search(r"\d{4}", text) else "%y"
        choices = " or ".join(
            f'"{_FORMATS[order].format(mark, year)}" for {dates[code]:%d %B %Y}'
            for dates, order in candidates.items()
        )
        raise column.error(code, f"is ambiguous. Add date_format = {choices}.")
    table.remark(f"by the spacing of the dates, {text!r} is {chosen[code]:%d %B %Y}.")
    return _moments(column, chosen)


def _refuse_half_converted(column: Column, options: list[dict[str, datetime]]) -> None:
    """Refuse dates from a spreadsheet that converted 01/02 wrongly, and left 13/02 as text."""
    typed = [cell for cell in column.distinct if isinstance(cell, date)]
    texts = [code for code, option in enumerate(options) if "" not in option]
    unconvertible = all(len(options[code].keys() - {"year"}) == 1 for code in texts)
    if texts and typed and unconvertible and all(day.day <= 12 for day in typed):
        raise column.error(
            texts[0],
            "is text among cells that the spreadsheet turned into dates, perhaps with day and "
            "month swapped. Use the original file.",
        )


def _settle_by_spacing(
    candidates: dict[tuple[datetime, ...], str],
) -> tuple[datetime, ...] | None:
    """Return the one reading of the dates that is evenly spaced or far the densest, or None."""
    if len(candidates) == 2 and "year" in candidates.values():
        spans = {order: max(dates) - min(dates) for dates, order in candidates.items()}
        if spans.pop("year") > _DENSER * spans.popitem()[1]:
            return next(dates for dates, order in candidates.items() if order != "year")
    gaps = {dates: np.diff(sorted({day.toordinal() for day in dates})) for dates in candidates}
    if any(len(gap) < 2 for gap in gaps.values()):
        return None
    monthly = [dates for dates in gaps if all(day.day == 1 for day in dates)]
    if monthly:  # up to 12 firsts of months may as well be the first days of January
        return monthly[0] if len(gaps[monthly[0]]) > 12 and gaps[monthly[0]].max() <= 31 else None
    even = [dates for dates, gap in gaps.items() if gap.min() == gap.max() < 28]
    if len(even) == 1:
        return even[0]
    densest, runner_up = sorted(gaps, key=lambda dates: gaps[dates].sum())[:2]
    return densest if gaps[densest].sum() * _DENSER <= gaps[runner_up].sum() else None
