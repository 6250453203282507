"""Rows that share a time are added up if that was asked for, and none is counted twice."""

from __future__ import annotations

import re
from collections import Counter
from itertools import islice

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import Column, is_total, listing, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.table import Table, Where, rows_text

# A total is within these multiples of its parts' sum: it may hold cases that no part has.
_NEARLY = (0.98, 1.15)
_ROUNDING = 2  # counts by which a total may differ from its parts, however small they are
_MOSTLY = 0.9  # of the times must show a total, and no one part may be this share of it
_FEWEST_TIMES = 3  # once or twice, a row may equal the sum of the others by chance


def parts_only(
    table: Table,
    labels: list[Column],
    occasions: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    where: Where,
) -> np.ndarray:
    """Return a mask without the rows labelled Total, and refuse a total under any other label.

    Values with the same whole number in `occasions` are to be added up. A column whose labels
    `where` lists is taken to hold parts, unless one is exactly the sum of the others.
    """
    chosen = [name for name, x in (where or {}).items() if isinstance(x, list | tuple | set)]
    listed = {table.header[table.find(name)] for name in chosen}
    values, keep = np.nan_to_num(values), np.ones(values.size, bool)
    for column in labels:
        marked = keep & column.marked(is_total)
        total, parts = values[marked].sum(), values[keep & ~marked].sum()
        if total and abs(parts / total - 1) <= _NEARLY[1] - 1:
            table.remark(f"{rows_text(np.unique(rows[marked]))}: left out of the sum, as a total.")
            keep &= ~marked
        elif total and parts and column.name not in listed:
            column.refuse(marked, "names a total, but not of the rest. List the parts in `where`.")
    values, occasions = values * keep, np.unique(occasions, return_inverse=True)[1]
    # A total that no column of words labels is still the largest row at each time.
    order, ranks = np.lexsort((-values, occasions)), np.empty(values.size, int)
    ranks[order] = np.arange(values.size) - np.searchsorted(occasions[order], occasions[order])
    groupings = [(column.codes, column.name in listed) for column in labels]
    for codes, is_listed in [*groupings, (ranks, bool(listed))]:
        if (total := _total_among(codes, occasions, values, is_listed)) is not None:
            row = rows[np.argmax(values * (codes == total))]
            name = listing((x for x in _cells_of(table, np.array([row]))[0] if _is_word(x)), 2)
            raise InputError(
                f"{table.name}, row {row}{name and f' ({name})'} is the total of the other rows, "
                "or nearly, time after time, so the sum would count everything twice. Choose the "
                "total with `where`, or list there all the parts that are to be added."
            )
    return keep


def _total_among(
    codes: np.ndarray, occasions: np.ndarray, values: np.ndarray, exactly: bool
) -> int | None:
    """Return the group whose values are the sum of two or more others', if there is one."""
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
        slack = _ROUNDING * (values % 1 == 0).all()
        near = (own >= low * rest - slack) & (own <= high * rest + slack)
    enough = max(_FEWEST_TIMES, _MOSTLY * telling.sum())
    return int(first) if (near & telling).sum() >= enough else None


def check_repeats(table: Table, rows: np.ndarray, values: np.ndarray) -> None:
    """Refuse the rows of one time if each is there twice, as when a download is appended again."""
    if np.unique(values, return_counts=True)[1].min() > 1 and (values > 1).any():
        counts = Counter(_cells_of(table, rows))
        if len(counts) > 1 and min(counts.values()) > 1:
            raise InputError(f"{table.name}, {rows_text(rows)}: each is there twice. Keep one.")


def _cells_of(table: Table, rows: np.ndarray) -> list[tuple[str, ...]]:
    wanted = set(rows.tolist())
    found = (tuple(map(text_of, cells)) for row, cells in table.body() if row in wanted)
    return list(islice(found, len(wanted)))


def _is_word(text: str) -> bool:
    return bool(re.search(r"[^\W\d]", text)) and not is_date(text)


def several_rows(table: Table, time: str, rows: np.ndarray) -> InputError:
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
