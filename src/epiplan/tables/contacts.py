"""Contact matrices and population tables, as published."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.bands import band_of, finest_bands
from epiplan.tables.cells import Cell, Column, fold, is_missing, is_total, listing, text_of
from epiplan.tables.dates import is_date
from epiplan.tables.numbers import is_number, parse_numbers
from epiplan.tables.records import Record, open_records
from epiplan.tables.source import AnySource
from epiplan.tables.table import Table, Where, as_names, filled, is_comment, is_remark

_SEXES = ({"m", "f"}, {"male", "female"}, {"males", "females"}, {"men", "women"})
_LABEL_WORD = re.compile(r"\bage|group|band|alter|\beta\b|edad|leeftijd")


class Matrix(NamedTuple):
    """values[i, j]: the contacts that one person of group i has with group j."""

    values: np.ndarray
    labels: tuple[str, ...] | None


class Population(NamedTuple):
    """The size of each group, in the file's order."""

    labels: tuple[str, ...] | None
    values: np.ndarray


def read_matrix(
    source: AnySource, *, sheet: str | int | None = None, decimal: str | None = None
) -> Matrix:
    """A square matrix, with or without labels above it and to its left."""
    records = open_records(source, sheet)
    name = records.name
    rows = _block(list(records.scan()), name)
    if len(rows) > 2 and is_total(rows[-1][1][0]):
        rows.pop()
    if len(rows[0][1]) > 2 and is_total(rows[0][1][-1]):
        rows = [(row, cells[:-1]) for row, cells in rows]
    rows = _without_text_on_the_right(rows)
    width = len(rows[-1][1])
    top, left = _margins(rows, width, records.is_frame)
    body = rows[top:]
    size = width - left
    if len(body) != size or not size:
        raise InputError(
            f"{name} has {len(body)} row(s) of {size} numbers, but a contact matrix is square. "
            "Keep one matrix, with at most one row and one column of labels."
        )
    numbers = np.repeat([row for row, _ in body], size)
    cells = Column.of(name, "", (cell for _, row in body for cell in row[left:]), numbers)
    values = parse_numbers(cells, decimal, records.delimiter)
    _require_amounts(cells, values)
    values = values.reshape(size, size)
    above = _labels(name, rows[0][1][left:]) if top else None
    beside = _labels(name, [row[0] for _, row in body]) if left else None
    if above and beside:
        keys = [fold(label) for label in above]
        if sorted(keys) == sorted(map(fold, beside)):
            values = values[:, [keys.index(fold(label)) for label in beside]]
        elif all(map(band_of, above + beside)) and _starts(above) != _starts(beside):
            raise InputError(
                f"{name}, row {rows[0][0]}: the columns are {listing(above)} but the rows are "
                f"{listing(beside)}. Use the same groups for both."
            )
    return Matrix(values, beside or above)


def _without_text_on_the_right(rows: list[Record]) -> list[Record]:
    """A last column of text holds remarks if there are labels on the left, and else the labels."""
    first, last = ([cells[at] for _, cells in rows[1:]] for at in (0, -1))
    if len(last) < 2 or any(is_number(cell) or is_missing(cell) for cell in last):
        return rows
    labelled = not all(map(is_number, first))
    if len(rows[-1][1]) - labelled - 1 not in (len(rows), len(rows) - 1):
        return rows
    return [(row, cells[:-1] if labelled else [cells[-1], *cells[:-1]]) for row, cells in rows]


def _starts(labels: Sequence[str]) -> list[float]:
    return [band[0] for band in map(band_of, labels) if band]


def _block(records: list[Record], name: str) -> list[Record]:
    """The rows of the matrix and its labels, of one width, without titles and margins."""
    rows = [
        (row, cells)
        for row, cells in records
        if filled(cells) and not is_comment(cells) and not all(map(is_missing, cells))
    ]
    if not rows:
        raise InputError(f"{name} is empty.")
    usual = Counter(len(filled(cells)) for _, cells in rows if any(map(is_number, cells)))
    size = max(usual, key=lambda count: (usual[count], count), default=1)
    rows = [
        (row, cells)
        for row, cells in rows
        if not is_remark(cells[filled(cells)[0] :], size)
        and (len(filled(cells)) >= size - 1 or any(map(is_number, cells)))
    ]
    if not usual or not rows:
        raise InputError(f"{name} holds no matrix of numbers.")
    start = min(filled(cells)[0] for _, cells in rows)
    ends = Counter(filled(cells)[-1] + 1 for _, cells in rows[::-1])
    end = ends.most_common(1)[0][0]
    block: list[Record] = []
    for index, (row, cells) in enumerate(rows):
        extent = filled(cells)[-1] + 1
        if index == 0 and extent == end - 1 and len(rows) == end - start:
            cells = [*cells[:start], "", *cells[start:]]  # R writes no corner cell
        elif extent != end:
            raise InputError(
                f"{name}, row {row} has {extent - start} cells, while most rows have "
                f"{end - start}. Fill the gap (0 for no contact) or remove the extra cell."
            )
        block.append((row, cells[start:end]))
    return block


def _margins(rows: list[Record], width: int, is_frame: bool) -> tuple[int, int]:
    """Whether the first row, and the first column, hold labels."""
    first_row, first_column = rows[0][1], [cells[0] for _, cells in rows]
    corner = len(rows) == width and not is_number(first_row[0])

    def words(cells: Sequence[Cell]) -> bool:
        return 2 * sum(not is_number(cell) for cell in cells) > len(cells)

    def ages(cells: Sequence[Cell]) -> bool:
        texts = [text_of(cell).rstrip("+") for cell in cells]
        # Without a corner cell to mark them, only ages from birth can be told from contacts.
        plausible = all(map(str.isdecimal, texts)) and (corner or texts[:1] == ["0"])
        return plausible and bool((np.diff([*map(int, texts)]) > 0).all())

    top = is_frame or words(first_row[1:]) or (len(rows) > width and ages(first_row))
    left = words(first_column[1:]) or (len(rows) - top < width and ages(first_column[top:]))
    if corner and (top or left or (ages(first_row[1:]) and ages(first_column[1:]))):
        return 1, int(width > 1)
    return int(top), int(left)


def _labels(name: str, cells: Sequence[Cell]) -> tuple[str, ...] | None:
    """None for mere counters, such as X1, X2, ..."""
    for cell in cells:
        if is_date(cell) or re.fullmatch(r"\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d", text_of(cell)):
            raise InputError(
                f"{name}: the label {text_of(cell)!r} is a date. A spreadsheet does that to age "
                "bands such as 5-9. Type it again as '5-9, with the apostrophe."
            )
    labels = tuple(text_of(cell) for cell in cells)
    counters = [re.sub(r"^(X|V|\.\.\.)", "", label) for label in labels]
    if any(counters == [str(n + first) for n in range(len(labels))] for first in (0, 1)):
        return None
    return labels


def _require_amounts(column: Column, values: np.ndarray) -> None:
    if (bad := ~(values >= 0)).any():
        raise column.error(
            column.codes[bad.argmax()], "is missing or negative. Write a number, 0 for none."
        )


def read_population(
    source: AnySource,
    *,
    column: str | Sequence[str] | None = None,
    label: str | None = None,
    where: Where = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Population:
    """A size per group. Several columns are summed, and totals and subtotals are left out."""
    names = as_names(column)
    table = Table(source, sheet, [*names, *as_names(label), *(where or ())], decimal)
    if not names and is_number(table.header[-1]):
        raise InputError(f"{table.name}: add a header such as `age,population`, or name `column`.")
    used = [table.find(name) for name in [*names, *(where or ())]]
    free = [at for at in range(len(table.header)) if at not in used]
    label_at = table.find(label) if label is not None else _label_column(table, free)
    value_at = used[: len(names)] or _size_columns(table, [at for at in free if at != label_at])
    columns, keep = table.select([*value_at, *([] if label_at is None else [label_at])], where)
    labels = None
    if label_at is not None:
        groups = columns[label_at]
        keep &= ~np.array([is_total(cell) for cell in groups.distinct])[groups.codes]
        groups = groups.take(keep)
        if (repeated := np.bincount(groups.codes) > 1).any():
            raise groups.error(
                int(repeated.argmax()), "has several rows. Choose one for each group with `where`."
            )
        for code, cell in enumerate(groups.distinct):
            if not text_of(cell):
                raise groups.error(code, "is no label. Name the group, or remove the row.")
        cells = [groups.distinct[code] for code in groups.codes]
        labels = _labels(table.name, cells) or tuple(map(text_of, cells))
    sizes = np.zeros(keep.sum())
    for at in value_at:
        part = columns[at].take(keep)
        values = table.numbers(part)
        _require_amounts(part, values)
        sizes += values
    if labels is not None and not (once := finest_bands(labels, sizes)).all():
        labels, sizes = tuple(compress(labels, once)), sizes[once]
    return Population(labels, sizes)


def _is_numeric(table: Table, at: int) -> bool:
    cells = [row[at] for row in table.sample if at < len(row) and not is_missing(row[at])]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _label_column(table: Table, free: list[int]) -> int | None:
    named = [at for at in free if _LABEL_WORD.search(fold(table.header[at]))]
    worded = [at for at in free if not _is_numeric(table, at)]
    varied = [at for at in worded if len({row[at] for row in table.sample if at < len(row)}) > 1]
    found = [at for at in named if at in varied] or named or varied
    return found[0] if found else None


def _size_columns(table: Table, free: list[int]) -> list[int]:
    numeric = [at for at in free if table.header[at] and _is_numeric(table, at)]
    totals = [
        at for at in numeric if is_total(table.header[at]) or fold(table.header[at]) == "population"
    ]
    if len(totals) == 1:
        return totals
    for sexes in _SEXES:
        pair = [at for at in free if fold(table.header[at]) in sexes]
        if len(pair) == 2 and set(numeric) <= set(pair):
            return pair
    if len(numeric) == 1:
        return numeric
    raise InputError(
        f"{table.name}: name the `column` of sizes, or a list to add up: {listing(table.header)}."
    )
