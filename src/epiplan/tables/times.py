"""A column of times: numbers, dates or weeks, with doubts settled by the column as a whole."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import Cell, Column, fold, is_missing, is_total, text_of
from epiplan.tables.dates import readings, week_of
from epiplan.tables.numbers import is_number
from epiplan.tables.table import Table
from epiplan.tables.weeks import CALENDARS, bare_week, calendar_named, week_ends, week_pattern

DATE_WORD = re.compile(r"dat[ae]|datum|fecha|\bjour\b")
WEEK_WORD = re.compile(r"week|woche|semaine|semana|settimana|\bkw\b")
_UNDATED = re.compile(
    r"(date |week )?(unk|unknown|undated|unspecified|unassigned|pending|missing|no date|tb[cd]"
    r"|not (known|stated|specified|recorded|given)|under investigation|unbekannt|inconnue?"
    r"|sconosciut[ao]|non not[ao]|desconocid[ao]|ignorad[ao]|onbekend)( date| week)?"
)
_EXCEL_EPOCHS = {1900: np.datetime64("1899-12-30", "s"), 1904: np.datetime64("1904-01-01", "s")}
_FORMATS = {"day": "%d{0}%m{0}{1}", "month": "%m{0}%d{0}{1}", "year": "%y{0}%m{0}%d"}
# Seconds, in 1979 and 2096: other numbers are not taken for dates.
_UNIX_FIRST, _UNIX_LAST = 3e8, 4e9


def parse_times(table: Table, parts: list[Column], date_format: str | None = None) -> np.ndarray:
    """A float64 or datetime64[s] per row; NaN or NaT for a blank, "unknown" or "Total".

    `parts` is one column, or the year and the week, or the year, the month and the day.
    """
    if date_format is not None and not isinstance(date_format, str):
        raise InputError(f'`date_format` is text such as "%d/%m/%Y", not {date_format!r}.')
    column = parts[0] if len(parts) == 1 else _joined(parts)
    absent = np.array([_is_no_time(cell) for cell in column.distinct])
    present = ~absent[column.codes]
    if not present.any():
        raise InputError(f"{table.name}: column {column.name!r} holds no times.")
    found = _parse(table, column.take(present), date_format, len(parts) == 2)
    times = np.full(len(present), "NaT" if found.dtype.kind == "M" else np.nan, dtype=found.dtype)
    times[present] = found
    return times


def _is_no_time(cell: Cell) -> bool:
    return is_missing(cell) or is_total(cell) or _UNDATED.fullmatch(fold(cell)) is not None


def time_text(time: np.generic) -> str:
    return str(time).removesuffix("T00:00:00") if time.dtype.kind == "M" else f"time {time:g}"


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 2 and WEEK_WORD.search(fold(parts[0].name)):
        parts = parts[::-1] if not WEEK_WORD.search(fold(parts[1].name)) else parts
    if len(parts) > 3 or (len(parts) == 2 and re.search("month|monat|mois", fold(parts[1].name))):
        raise InputError(
            f"{parts[0].file}: `time` is a column, [year, week] or [year, month, day]."
        )
    texts = [["" if _is_no_time(c) else text_of(c) for c in part.distinct] for part in parts]
    texts = [[text.removesuffix(".0") for text in part] for part in texts]
    fields = zip(
        *([t[c] for c in p.codes.tolist()] for t, p in zip(texts, parts, strict=True)), strict=True
    )
    cells = ("-".join(row) if all(row) else "" for row in fields)
    return Column.of(parts[0].file, ", ".join(p.name for p in parts), cells, parts[0].rows)


def _parse(table: Table, column: Column, date_format: str | None, weekly: bool) -> np.ndarray:
    cells, title = column.distinct, fold(column.name)
    calendar = date_format.lower() if date_format and date_format.lower() in CALENDARS else None
    if date_format and not calendar:
        return _moments(column, [_strptime(column, i, date_format) for i in range(len(cells))])
    bare = bare_week(cells[0])
    named = bare and (calendar or WEEK_WORD.search(title))
    dashed = (
        bare and "-" in text_of(cells[0]) and any((bare_week(c) or bare)[1] > 12 for c in cells)
    )
    if weekly or named or dashed or week_of(cells[0]):
        return _weeks(table, column, calendar or calendar_named(title))
    if is_number(cells[0]) and not readings(cells[0]):
        return _numbers(table, column)
    return _dates(table, column)


def _moments(column: Column, moments: Sequence[date]) -> np.ndarray:
    return np.array(moments, dtype="datetime64[s]")[column.codes]


def _strptime(column: Column, code: int, date_format: str) -> datetime:
    cell = column.distinct[code]
    if isinstance(cell, date):
        return readings(cell)[""]
    if not re.search("%[YyGcx]", date_format):
        raise InputError(
            f'date_format = {date_format!r} has no year. Write it like "%d/%m/%Y" or "%m/%d/%y", '
            'or as "iso" or "mmwr" for numbered weeks.'
        )
    pattern, weekday = week_pattern(date_format) or (date_format, "")
    for text in (text_of(cell), re.sub(r"[ T]\d\d?:.*", "", text_of(cell))):
        try:
            return datetime.strptime(text + weekday, pattern).replace(tzinfo=None)
        except (ValueError, re.error):
            continue
    raise column.error(code, f"does not match date_format = {date_format!r}. Correct one of them.")


def _weeks(table: Table, column: Column, calendar: str | None) -> np.ndarray:
    weeks = []
    for code, cell in enumerate(column.distinct):
        if not (week := week_of(cell) or bare_week(cell)):
            raise column.error(code, "is not a year and a week, such as 2020-W13. Correct it.")
        weeks.append(week)
    if week_of(column.distinct[0]):
        calendar = calendar or "iso"  # 2020-W13 is ISO 8601's own notation
    ends = week_ends(weeks, calendar, column.error)
    table.note(f"column {column.name!r}: each week is dated by its last day, a {ends[0]:%A}.")
    return _moments(column, ends)


def _numbers(table: Table, column: Column) -> np.ndarray:
    values = table.numbers(column)
    new_year = (np.abs(np.diff(values)) >= 51) & (np.minimum(values[1:], values[:-1]) == 1)
    if WEEK_WORD.search(fold(column.name)) and values.max() <= 53 and new_year.any():
        # Several regions, each from week 1 to 52, turn back too, but they repeat every week.
        at = int(new_year.argmax()) + 1
        if values[0] not in (values.min(), values.max()):
            raise column.error(
                column.codes[at], 'starts another year. Give both columns: time = ["year", "week"].'
            )
    if DATE_WORD.search(fold(column.name)):
        if values.min() > 10_000 and values.max() < 80_000:
            year = 1904 if table.records.counts_from_1904 else 1900
            table.note(
                f"column {column.name!r}: the numbers are read as Excel's dates, from {year}."
            )
            return _EXCEL_EPOCHS[year] + np.round(values * 86400).astype("timedelta64[s]")
        for per_second in (1, 1000):
            if values.min() > _UNIX_FIRST * per_second and values.max() < _UNIX_LAST * per_second:
                table.note(f"column {column.name!r}: the numbers are read as Unix time, in UTC.")
                return (values // per_second).astype(np.int64).astype("datetime64[s]")
    return values


def _dates(table: Table, column: Column) -> np.ndarray:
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
    table.note(
        f"row {column.row_of(code)}: {text!r} is read as {chosen[code]:%d %B %Y}, going by the "
        "spacing of the dates. Give date_format if that is wrong."
    )
    return _moments(column, chosen)


def _refuse_half_converted(column: Column, options: list[dict[str, datetime]]) -> None:
    """A spreadsheet in another locale converts 01/02 wrongly, and leaves 13/02 as text."""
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
    """The one reading that is evenly spaced, or else far denser than the others."""
    if len(candidates) == 2 and "year" in candidates.values():
        spans = {order: max(dates) - min(dates) for dates, order in candidates.items()}
        if spans.pop("year") > 5 * spans.popitem()[1]:
            return next(dates for dates, order in candidates.items() if order != "year")
    gaps = {dates: np.diff(sorted({day.toordinal() for day in dates})) for dates in candidates}
    if any(len(gap) < 2 for gap in gaps.values()):
        return None
    monthly = [dates for dates in gaps if all(day.day == 1 for day in dates)]
    if monthly:  # the first of each month, or the first days of January?
        return monthly[0] if len(gaps[monthly[0]]) > 12 and gaps[monthly[0]].max() <= 31 else None
    even = [dates for dates, gap in gaps.items() if gap.min() == gap.max() < 28]
    if len(even) == 1:
        return even[0]
    densest, runner_up = sorted(gaps, key=lambda dates: gaps[dates].sum())[:2]
    return densest if gaps[densest].sum() * 5 <= gaps[runner_up].sum() else None
