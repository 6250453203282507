"""This module writes result tables and reads them back. It also reads plans typed by hand."""

from __future__ import annotations

import csv
import io
import re
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import is_total, listing
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import Table
from epiplan.tables.times import parse_times, time_text

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet would run such text as a formula, or turn it into a number, a date or a truth value.
_NOT_PLAIN_TEXT = re.compile(
    r"[=+\-@'\s＝＋－＠]|[\d.][\d.,:/eE+\-% T]*$|(?i:true|false|inf|nan)$|$"
)
_NUMBER = re.compile(r"-?(\d+\.?\d*(e[-+]?\d+)?|inf)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")


def _guard(text: str) -> str:
    """Return the text, after an apostrophe if a spreadsheet needs one to keep it as text."""
    return f"'{text}" if _NOT_PLAIN_TEXT.match(text) else text


def write_csv(frame: pd.DataFrame) -> bytes:
    """Return the frame as UTF-8 CSV, without its index.

    Text that a spreadsheet would not keep as text gets a leading apostrophe.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer)  # it quotes a lone \r only if \r is part of the line end
    writer.writerow(_guard(str(name)) for name in frame.columns)
    writer.writerows(zip(*(_texts(column) for _, column in frame.items()), strict=True))
    text = buffer.getvalue()
    # Excel takes a file with no byte-order mark for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _texts(column: pd.Series) -> list[str]:
    """Return the text of each of a column's cells. Numbers keep all their digits."""
    if column.dtype.kind == "f":
        values = column.to_numpy(dtype=float, na_value=np.nan).tolist()
        return [repr(value) if value == value else "" for value in values]
    codes, distinct = column.factorize()
    if column.dtype.kind == "M":
        texts = list(distinct.astype(str))
    else:
        texts = [_guard(value) if isinstance(value, str) else str(value) for value in distinct]
    texts.append("")  # a missing cell has the code -1
    return [texts[code] for code in codes.tolist()]


def read_own_csv(content: bytes) -> pd.DataFrame:
    """Return the frame that `write_csv` was given, with dates in pandas' default resolution."""
    import pandas as pd

    try:
        header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
        columns = list(zip(header, *rows, strict=True))
        frame = pd.DataFrame({at: _restore(cells[1:]) for at, cells in enumerate(columns)})
    except (ValueError, csv.Error):
        raise InputError("A result table is damaged or was re-saved. Run the job again.") from None
    frame.columns = pd.Index([name.removeprefix("'") for name in header])
    return frame


def _restore(cells: tuple[str, ...]) -> Any:
    """Return a column's values, with the type that `_texts` wrote them from."""
    import pandas as pd

    distinct = set(cells)
    present = distinct - {""}
    if distinct and distinct <= {"True", "False"}:
        return np.array([cell == "True" for cell in cells])
    if distinct and all(re.fullmatch(r"-?\d{1,18}", cell) for cell in distinct):
        return np.array([int(cell) for cell in cells], dtype=np.int64)
    if all(map(_NUMBER.fullmatch, present)):
        return np.array([float(cell or "nan") for cell in cells])
    if all(map(_DATE.fullmatch, present)):
        return pd.to_datetime([cell or None for cell in cells], format="ISO8601")
    values: dict[str, Any] = {"": None, "True": True, "False": False}
    for cell in present - values.keys():
        values[cell] = float(cell) if _NUMBER.fullmatch(cell) else cell.removeprefix("'")
    return [values[cell] for cell in cells]


def read_plan(
    source: AnySource, *, prefer_dates: bool = False, **layout: Unpack[Layout]
) -> tuple[np.ndarray, bool, dict[str, np.ndarray]]:
    """Return a plan's sorted times, whether they are dates, and its columns of numbers by name.

    Of a `time` and a `date` column, `time` is used unless `prefer_dates`.
    """
    table = Table(source, expect=["time", "date"], **layout)
    clocks = [table.find(name) for name in ("time", "date") if table.matches(name)]
    if not clocks:
        raise InputError(
            f"{table.name}: a plan needs a column 'time' or 'date', and one for each control. "
            f"It has {listing(table.header)}."
        )
    others = [table.find(name) for at, name in enumerate(table.header) if name and at not in clocks]
    controls = [at for at in others if not table.holds_words(at)]
    clock, *columns = table.columns([clocks[-1 if prefer_dates else 0], *controls])
    if not (keep := ~clock.marked(is_total)).any():
        raise InputError(f"{table.name} holds only a total. A plan needs a row for each time.")
    clock = clock.take(keep)
    times, _ = parse_times(table, [clock])
    clock.refuse(np.isnan(times), "is not a time. Fill it in.")
    order = np.argsort(times, kind="stable")
    times = times[order]
    if (repeats := np.flatnonzero(times[1:] == times[:-1])).size:
        first, second = clock.rows[order[repeats[0] : repeats[0] + 2]]
        raise InputError(
            f"{table.name}: rows {first} and {second} are both for "
            f"{time_text(times[repeats[0]])}. Keep one."
        )
    plan, advice = {}, "For no action write 0, or the control's `rest` if it has one."
    for column in (column.take(keep) for column in columns):
        values = table.numbers(column)
        column.refuse(np.isnan(values), f"is not a value. {advice}")
        plan[column.name] = values[order]
    dated = times.dtype.kind == "M"
    if dated and (times == times.astype("datetime64[D]")).all():
        times = times.astype("datetime64[D]")
    return times, dated, plan
