"""This module reads values by group: contact matrices, populations, and tables in long format."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from statistics import mode
from typing import NamedTuple, Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.bands import band_of, finest_bands
from epiplan.tables.cells import (
    Cell,
    Column,
    Record,
    fold,
    is_missing,
    is_number,
    is_total,
    key_of,
    listing,
    parse_numbers,
    rows_text,
    text_of,
)
from epiplan.tables.dates import is_date
from epiplan.tables.source import AnySource, Layout, open_records
from epiplan.tables.table import Table, Where, as_names, filled, is_comment, is_remark

_SEXES = ({"m", "f"}, {"male", "female"}, {"males", "females"}, {"men", "women"})
_NO_AMOUNT = "is missing or negative. Write a number, 0 for none."
_LABEL_WORD = re.compile(r"\bage|group|band|alter|\beta\b|edad|leeftijd")


class ContactMatrix(NamedTuple):
    """A ContactMatrix holds in values[i, j] the contacts of one person of group i with group j."""

    values: np.ndarray
    labels: tuple[str, ...] | None


class Population(NamedTuple):
    """A Population holds the size of each group, in the file's order."""

    labels: tuple[str, ...] | None
    values: np.ndarray


def read_matrix(source: AnySource, **layout: Unpack[Layout]) -> ContactMatrix:
    """Read a square matrix, with or without labels above it and to its left."""
    records = open_records(source, **layout)
    name = records.name
    rows = _block(list(records.scan()), name)
    if len(rows) > 2 and is_total(rows[-1][1][0]):
        rows.pop()
    if len(rows[0][1]) > 2 and is_total(rows[0][1][-1]):
        rows = [(row, cells[:-1]) for row, cells in rows]
    rows = _without_text_on_the_right(rows)
    width = len(rows[-1][1])
    top, left = _margins(rows, width, records.frame is not None)
    body = rows[top:]
    size = width - left
    if len(body) != size or not size:
        raise InputError(
            f"{name} has {len(body)} row(s) of {size} numbers, but a contact matrix is square. "
            "Keep one matrix, with at most one row and one column of labels."
        )
    numbers = np.repeat([row for row, _ in body], size)
    cells = Column.of(name, "", (cell for _, row in body for cell in row[left:]), numbers)
    values = parse_numbers(cells, layout.get("decimal"), records.delimiter)
    cells.refuse(~(values >= 0), _NO_AMOUNT)
    values = values.reshape(size, size)
    above = _labels(name, rows[0][1][left:]) if top else None
    beside = _labels(name, [row[0] for _, row in body]) if left else None
    if above and beside:
        across, down = _keys(above, beside)
        if sorted(across) == sorted(down) and len(set(down)) == size:
            values = values[:, [across.index(key) for key in down]]
        elif across != down:
            raise InputError(
                f"{name}, row {rows[0][0]}: the columns are {listing(above)} but the rows are "
                f"{listing(beside)}. Use the same groups for both."
            )
    return ContactMatrix(values, beside or above)


def _without_text_on_the_right(rows: list[Record]) -> list[Record]:
    """Drop a last column of text if there are labels on the left, or else make it the labels."""
    first, last = ([cells[at] for _, cells in rows[1:]] for at in (0, -1))
    if len(last) < 2 or any(is_number(cell) or is_missing(cell) for cell in last):
        return rows
    labelled = not all(map(is_number, first))
    numbers = len(rows[-1][1]) - (2 if labelled else 1)
    if numbers not in (len(rows), len(rows) - 1):
        return rows
    return [(row, cells[:-1] if labelled else [cells[-1], *cells[:-1]]) for row, cells in rows]


def _keys(*margins: tuple[str, ...]) -> list[list[str]]:
    """Return the keys by which two margins' labels are matched. R writes New York as New.York."""
    if all(band_of(label) for labels in margins for label in labels):
        return [[str(band[0]) for band in map(band_of, labels) if band] for labels in margins]
    return [[re.sub(r"^x(?=\d)|\W", "", fold(label)) for label in labels] for labels in margins]


def _block(records: list[Record], name: str) -> list[Record]:
    """Return the rows of the matrix and its labels, of one width, without titles and margins."""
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
    end = mode(filled(cells)[-1] + 1 for _, cells in rows[::-1])
    block: list[Record] = []
    for index, (row, cells) in enumerate(rows):
        extent = filled(cells)[-1] + 1
        if index == 0 and extent == end - 1 and len(rows) == end - start:
            # R writes no corner cell. It belongs above the labels, on whichever side they are.
            last = rows[-1][1]
            corner = extent if is_number(last[start]) and not is_number(last[extent]) else start
            cells = [*cells[:corner], "", *cells[corner:]]
        elif extent != end:
            raise InputError(
                f"{name}, row {row} has {extent - start} cells, while most rows have "
                f"{end - start}. Fill the gap (0 for no contact) or remove the extra cell."
            )
        block.append((row, cells[start:end]))
    return block


def _margins(rows: list[Record], width: int, is_frame: bool) -> tuple[int, int]:
    """Return how many rows of labels are above the numbers, and how many columns to their left."""
    first_row, first_column = rows[0][1], [cells[0] for _, cells in rows]
    corner = len(rows) == width and not is_number(first_row[0])

    def words(cells: Sequence[Cell]) -> bool:
        return 2 * sum(not is_number(cell) for cell in cells) > len(cells)

    def ages(cells: Sequence[Cell]) -> bool:
        texts = [text_of(cell).rstrip("+") for cell in cells]
        # Without a corner cell to mark them, only ages from birth can be told from contacts.
        plausible = all(map(str.isdecimal, texts)) and (corner or texts[:1] == ["0"])
        return plausible and bool((np.diff([*map(int, texts)]) > 0).all())

    top = int(is_frame or words(first_row[1:]) or (len(rows) > width and ages(first_row)))
    left = words(first_column[1:]) or (len(rows) - top < width and ages(first_column[top:]))
    if corner and (top or left or (ages(first_row[1:]) and ages(first_column[1:]))):
        return 1, int(width > 1)
    return top, int(left)


def _labels(name: str, cells: Sequence[Cell]) -> tuple[str, ...] | None:
    """Return the cells as labels, or None for mere counters such as X1, X2, X3."""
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


def read_population(
    source: AnySource,
    *,
    column: str | Sequence[str] | None = None,
    label: str | None = None,
    where: Where = None,
    groups: Sequence[str] = (),
    **layout: Unpack[Layout],
) -> Population:
    """Read a size per group. Several columns are summed, and totals and subtotals are left out.

    `groups` are the labels that are wanted, which help to find their column.
    """
    names = as_names(column)
    table = Table(source, [*names, *as_names(label), *(where or ())], **layout)
    if not names and is_number(table.header[-1]):
        raise table.error("needs a header such as `age,population`, or else name its `column`.")
    used = [table.find(name) for name in [*names, *(where or ())]]
    free = [at for at in range(len(table.header)) if at not in used]
    label_at = _label_column(table, free, where, groups) if label is None else [table.find(label)]
    value_at = used[: len(names)] or _size_columns(table, [x for x in free if x not in label_at])
    found, sizes = _labelled(table, label_at, value_at, where)
    if not found:
        return Population(None, sizes)
    once = finest_bands(found[0], sizes)
    return Population(tuple(compress(found[0], once)), sizes[once])


def read_labels(
    source: AnySource, *, column: str, where: Where = None, **layout: Unpack[Layout]
) -> list[str]:
    """Read the distinct labels of a column in order, without blanks and rows called "total"."""
    table = Table(source, [column, *(where or ())], **layout)
    table.keeps_labels = True  # or a group whose other cells are blank would vanish
    cells = [x for x in table.column(column, where).distinct if text_of(x) and not is_total(x)]
    if not cells:
        raise InputError(f"{table.name}: column {column!r} is blank. Name the column of labels.")
    return list({key_of(cell): text_of(cell) for cell in cells}.values())


def read_long(
    source: AnySource,
    *,
    labels: Sequence[str],
    column: str | Sequence[str],
    where: Where = None,
    **layout: Unpack[Layout],
) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """Read a row for each combination of groups, from a column of `labels` for each axis.

    Return the groups along each axis, in the file's order, and an array with NaN for no row.
    """
    names = as_names(column)
    table = Table(source, [*names, *labels, *(where or ())], **layout)
    try:
        label_at = [table.find(name) for name in labels]
    except InputError as fault:
        raise InputError(f"{fault} Name the columns of groups with label = [...].") from None
    found, amounts = _labelled(table, label_at, [table.find(name) for name in names], where)
    axes = [{text: k for k, text in enumerate(dict.fromkeys(texts))} for texts in found]
    places = tuple([axis[x] for x in texts] for axis, texts in zip(axes, found, strict=True))
    values = np.full([len(axis) for axis in axes], np.nan)
    values[places] = amounts
    return [tuple(axis) for axis in axes], values


def _labelled(
    table: Table, label_at: list[int], value_at: list[int], where: Where
) -> tuple[list[list[str]], np.ndarray]:
    """Return each column's label for every row, in one spelling, and the rows' summed values."""
    keep = table.select([*value_at, *label_at], where)
    for column in table.columns(label_at):
        keep &= ~column.marked(is_total)
    if not keep.any():
        raise InputError(f"{table.name} has no rows but totals.")
    spellings: dict[str, str] = {}
    found = []
    for groups in (column.take(keep) for column in table.columns(label_at)):
        groups.refuse(~groups.marked(text_of), "is no label. Name the group, or remove the row.")
        _labels(table.name, groups.distinct)  # this refuses bands that were turned into dates
        found.append(groups.each(lambda cell: spellings.setdefault(fold(cell), text_of(cell))))
    combinations = list(zip(*found, strict=True))
    for repeated, count in Counter(combinations).most_common(1):
        if count > 1:
            rows = groups.rows[[x == repeated for x in combinations]]
            raise InputError(
                f"{table.name}, {rows_text(rows)}: all are for {listing(repeated)}, and a "
                "group cannot have several rows. Choose one with `where`."
            )
    sums = np.zeros(keep.sum())
    for part in (column.take(keep) for column in table.columns(value_at)):
        values = table.numbers(part)
        part.refuse(~(values >= 0), _NO_AMOUNT)
        sums += values
    return found, sums


def _is_numeric(table: Table, at: int) -> bool:
    """Tell whether most of a column's first cells are numbers."""
    cells = table.first_cells(at)
    return 2 * sum(map(is_number, cells)) > len(cells)


def _label_column(table: Table, free: list[int], where: Where, groups: Sequence[str]) -> list[int]:
    """Return the column that holds the groups, or else the likeliest to hold labels, or none."""
    if not free:
        return []
    keep = table.select(free, where)
    held = {at: {*map(key_of, table.columns([at])[0].take(keep).distinct)} for at in free}
    wanted, worded = set(map(key_of, groups)), [at for at in free if not _is_numeric(table, at)]
    # Numbers that only include the groups may be ages that are to be merged.
    own = [at for at in free if held[at] == wanted or (at in worded and held[at] > wanted != set())]
    named = [at for at in free if _LABEL_WORD.search(fold(table.header[at]))]
    varied = [at for at in worded if len(held[at]) > 1]
    return (own or [at for at in named if at in varied] or named or varied)[:1]


def _size_columns(table: Table, free: list[int]) -> list[int]:
    """Return the columns that add up to the sizes: a total, both sexes, or the only numbers."""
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
    raise table.error("has no obvious column of sizes. Name the `column`, or a list to add up.")
