"""Rows that share a time: added up if that was asked for, and never counted twice."""

from __future__ import annotations

import re

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import listing, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.points import Points
from epiplan.tables.table import Table, rows_text
from epiplan.tables.times import time_text

# A row is the total of the others if it equals their sum at this share of the times, and at least
# this many. It looks like one if it lies within these multiples of their sum.
_MOSTLY, _FEWEST_TIMES, _NEARLY = 0.9, 3, (0.98, 1.15)
_ROUNDING = 2  # counts by which a total may differ from its parts, however small they are


def one_per_time(table: Table, points: Points, summed: bool, counted: bool = False) -> Points:
    """In order of time. `counted` rows are those of a line list."""
    points = points.take(np.argsort(points.times, kind="stable"))
    times, values, rows = points.times, points.values, points.rows
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]][: len(times)])
    if len(starts) == len(times):
        return points
    sizes = np.diff(np.r_[starts, len(times)])
    if not summed and not counted:
        first = starts[np.argmax(sizes > 1)]
        raise _several_rows(table, times[first], rows[times == times[first]])
    if not counted:
        _check_for_total(table, points, starts)
    if sizes.min() < sizes.max() and not counted:
        fewest = starts[sizes.argmin()]
        table.note(
            f"row {rows[fewest]}: the sum for {time_text(times[fewest])} has {sizes.min()} "
            f"row(s), while others have up to {sizes.max()}."
        )
    return Points(times[starts], np.add.reduceat(values, starts), rows[starts])


def _check_for_total(table: Table, points: Points, starts: np.ndarray) -> None:
    values = np.nan_to_num(points.values)
    largest = np.maximum.reduceat(values, starts)
    rest = np.add.reduceat(values, starts) - largest
    telling = np.add.reduceat(values > 0, starts) > 2
    enough = max(_FEWEST_TIMES, _MOSTLY * telling.sum())
    equal = telling & np.isclose(rest, largest, rtol=1e-9)
    slack = _ROUNDING * (values % 1 == 0).all()
    near = telling & (largest >= _NEARLY[0] * rest - slack) & (largest <= _NEARLY[1] * rest + slack)
    excess = largest[near].sum() / (rest[near].sum() or 1)
    if near.sum() < enough or not _NEARLY[0] <= excess <= _NEARLY[1]:
        return
    group = np.split(np.arange(values.size), starts[1:])[np.argmax(largest * near)]
    row = points.rows[group[values[group].argmax()]]
    if equal.sum() >= enough:
        raise InputError(
            f"{table.name}, row {row} is the total of the other rows for its time, so the sum "
            "would count everything twice. Choose the total, or its parts, with `where`."
        )
    words = (text_of(x) for x in next(cells for at, cells in table.body() if at == row))
    name = listing((x for x in words if _is_word(x)), 2)
    table.note(
        f"row {row}{name and f' ({name})'} looks like the total of the other rows: time after "
        f"time, one row is about {excess:.0%} of their sum. If it is, everything is counted twice: "
        "choose the total, or its parts, with `where`."
    )


def _is_word(text: str) -> bool:
    return bool(re.search(r"[^\W\d]", text)) and not is_date(text)


def _several_rows(table: Table, time: np.generic, rows: np.ndarray) -> InputError:
    pair = []
    for row, cells in table.body():
        if row in rows[:2]:
            pair.append([text_of(cell) for cell in cells])
        if row >= rows[1]:
            break
    start = f"{table.name}, {rows_text(rows)}: several rows for {time_text(time)}."
    if len(pair) < 2 or pair[0] == pair[1]:
        return InputError(
            f'{start} Remove the repeat, choose rows with `where`, or add combine = "sum".'
        )
    differing = [(n, a) for n, a, b in zip(table.header, *pair, strict=False) if a != b]
    worded = [(n, a) for n, a in differing if _is_word(a)]
    name, value = (worded or [("column", "value")])[0]
    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name}"'
    return InputError(
        f"{start} They differ in {listing((n for n, _ in differing), 4)}. Choose one, as in "
        f'where = {{ {key} = "{value}" }}, or add them up with combine = "sum".'
    )
