"""This module adds up the points that share a time, and sees that none is counted twice."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import is_total, listing, rows_text, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.points import Points, Selection
from epiplan.tables.table import Table, Where
from epiplan.tables.times import time_text

# A total is within these multiples of its parts' sum, since it may hold cases that no part has.
# A wider range would catch more totals, and refuse more tables that have one large region.
_NEARLY = (0.98, 1.15)
_ROUNDING = 2  # a total may differ from its parts by this many counts, however small they are
_MOSTLY = 0.9  # this share of the times must show a total, and no one part may be this share of it
_FEWEST_TIMES = 3  # once or twice, a row may equal the sum of the others by chance


def one_per_time(
    table: Table, points: Points, selection: Selection, are_cases: bool = False
) -> Points:
    """Return the points in order of time, with those that share a time added up.

    That needs `combine`, unless the points are the cases of a line list. `absent` says what a sum
    is where it lacks a part that it has at other times.
    """
    points = points.take(np.argsort(points.times, kind="stable"))
    times, starts, sizes = np.unique(points.times, return_index=True, return_counts=True)
    if sizes.max(initial=1) == 1:
        return points
    sums = replace(points.take(starts), values=np.add.reduceat(points.values, starts))
    if are_cases:
        return sums
    if not selection.combine:
        time = times[sizes > 1][0]
        raise _several_rows(table, time_text(time), points.rows[points.times == time])
    most = np.lexsort((np.nan_to_num(sums.values), sizes))[-1]
    _check_repeats(table, points.take(points.times == times[most]))
    if selection.absent is None and np.ptp(sizes):
        least = sizes.argmin()
        raise InputError(
            f"{table.name}, row {sums.rows[least]}: the sum for {time_text(times[least])} has "
            f"{sizes[least]} row(s), and that for {time_text(times[most])} has {sizes[most]}. Add "
            'absent = "zero" if a part with no row had none, or absent = "missing" if it did not '
            "report. If a row is there twice, remove it."
        )
    if selection.absent == "missing":
        sums.values[sizes < sizes.max()] = np.nan
    return sums


def without_totals(table: Table, points: Points, where: Where) -> Points:
    """Return the points without those labelled Total, and refuse a total under any other label.

    A column whose labels `where` lists is taken to hold parts, unless one is exactly the sum of the
    others.
    """
    chosen = [name for name, x in (where or {}).items() if isinstance(x, list | tuple | set)]
    listed = {table.header[table.find(name)] for name in chosen}
    values, rows, keep = np.nan_to_num(points.values), points.rows, np.ones(points.rows.size, bool)
    labels = [column.take(np.searchsorted(column.rows, rows)) for column in points.labels]
    for column in labels:
        marked = keep & column.marked(is_total)
        total, parts = values[marked].sum(), values[keep & ~marked].sum()
        if total and abs(parts / total - 1) <= _NEARLY[1] - 1:
            table.remark(f"{rows_text(np.unique(rows[marked]))}: left out of the sum, as a total.")
            keep &= ~marked
        elif total and parts and column.name not in listed:
            column.refuse(marked, "names a total, but not of the rest. List the parts in `where`.")
    values[~keep] = 0
    # The points of one time in one vintage are to be added up, and share a number in `occasions`.
    occasions = _ranks(points.times)
    if points.known is not None:
        occasions = _ranks(occasions + occasions.size * _ranks(points.known))
    # A total that no column of words labels is still the largest row at each time.
    order, places = np.lexsort((-values, occasions)), np.empty(values.size, int)
    places[order] = np.arange(values.size) - np.searchsorted(occasions[order], occasions[order])
    groupings = [(column.codes, column.name in listed) for column in labels]
    for codes, is_listed in [*groupings, (places, bool(listed))]:
        if (total := _total_among(codes, occasions, values, is_listed)) is not None:
            row = rows[np.argmax(values * (codes == total))]
            name = listing((x for x in _cells_of(table, np.array([row]))[0] if _is_word(x)), 2)
            raise InputError(
                f"{table.name}, row {row}{name and f' ({name})'} is the total of the other rows, "
                "or nearly, time after time, so the sum would count everything twice. Choose the "
                "total with `where`, or list there all the parts that are to be added."
            )
    return points.take(keep)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's position among the distinct values."""
    return np.unique(values, return_inverse=True)[1]


def _total_among(
    codes: np.ndarray, occasions: np.ndarray, values: np.ndarray, exactly: bool
) -> int | None:
    """Return the code of the group that is the sum of two or more others, if there is one.

    It has to be so, `exactly` or nearly, on most of the occasions that have three values or more.
    """
    sums = np.bincount(codes, values)
    if (sums > 0).sum() < 3:
        return None
    second, first = np.argsort(sums)[-2:]
    own, rest = (np.bincount(occasions, values * x) for x in (codes == first, codes != first))
    telling = np.bincount(occasions, values > 0) > 2
    near = np.isclose(own, rest, rtol=1e-9)
    low, high = _NEARLY
    # Women are about as many as men and the unknown together, and are no total.
    is_spread = sums[second] < _MOSTLY * rest.sum()
    if not exactly and is_spread and low * rest.sum() <= own.sum() <= high * rest.sum():
        slack = 0 if (values % 1).any() else _ROUNDING
        near = (own >= low * rest - slack) & (own <= high * rest + slack)
    enough = max(_FEWEST_TIMES, _MOSTLY * telling.sum())
    return int(first) if (near & telling).sum() >= enough else None


def _check_repeats(table: Table, points: Points) -> None:
    """Refuse the rows of one time if each is there twice, as when a download is appended again."""
    rows, values = points.rows, points.values
    if np.unique(values, return_counts=True)[1].min() > 1 and (values > 1).any():
        counts = Counter(_cells_of(table, rows))
        if len(counts) > 1 and min(counts.values()) > 1:
            raise InputError(f"{table.name}, {rows_text(rows)}: each is there twice. Keep one.")


def _cells_of(table: Table, rows: np.ndarray) -> list[tuple[str, ...]]:
    """Return the text of every cell in the rows that have these numbers."""
    wanted = set(rows.tolist())
    found = (tuple(map(text_of, cells)) for row, cells in table.body() if row in wanted)
    return list(islice(found, len(wanted)))


def _is_word(text: str) -> bool:
    return bool(re.search(r"[^\W\d]", text)) and not is_date(text)


def _several_rows(table: Table, time: str, rows: np.ndarray) -> InputError:
    """Return the error for rows that share a time, with a `where` that would choose one."""
    pair = _cells_of(table, rows[:2])
    start = f"{table.name}, {rows_text(rows)}: several rows for {time}."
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
