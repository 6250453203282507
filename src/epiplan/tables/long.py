"""Tables in long format: a column for each grouping, and a row for each combination of groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import is_total, listing, text_of
from epiplan.tables.source import AnySource
from epiplan.tables.table import Table, Where, as_names, rows_text


class Crossed(NamedTuple):
    labels: tuple[tuple[str, ...], ...]  # along each axis, in the file's order
    values: np.ndarray  # NaN where there is no row


def read_long(
    source: AnySource,
    *,
    labels: Sequence[str],
    column: str | Sequence[str],
    where: Where = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Crossed:
    """`labels` names a column for each axis. Several `column`s are summed; totals are left out."""
    names = as_names(column)
    table = Table(source, sheet, [*names, *labels, *(where or ())], decimal)
    try:
        label_at = [table.find(name) for name in labels]
    except InputError as fault:
        raise InputError(f"{fault} Name the columns of groups with label = [...].") from None
    value_at = [table.find(name) for name in names]
    columns, keep = table.select([*label_at, *value_at], where)
    for at in label_at:
        keep &= ~np.array([is_total(cell) for cell in columns[at].distinct])[columns[at].codes]
    if not keep.any():
        raise InputError(f"{table.name} has no rows but totals.")
    axes, places = [], []
    for at in label_at:
        groups = columns[at].take(keep)
        texts = [text_of(cell) for cell in groups.distinct]
        if "" in texts:
            raise groups.error(texts.index(""), "is no label. Name the group, or remove the row.")
        axes.append(tuple(dict.fromkeys(texts[code] for code in groups.codes)))
        order = {label: k for k, label in enumerate(axes[-1])}
        places.append(np.array([order[text] for text in texts])[groups.codes])
    shape = tuple(map(len, axes))
    cells = np.ravel_multi_index(places, shape)
    distinct, counts = np.unique(cells, return_counts=True)
    if counts.max() > 1:
        same = np.flatnonzero(cells == distinct[counts.argmax()])
        groups_of = [axis[place[same[0]]] for axis, place in zip(axes, places, strict=True)]
        raise InputError(
            f"{table.name}, {rows_text(columns[label_at[0]].take(keep).rows[same])}: all are for "
            f"{listing(groups_of)}. Choose one for each combination with `where`."
        )
    values = np.full(shape, np.nan)
    values.flat[cells] = 0
    for at in value_at:
        part = columns[at].take(keep)
        numbers = table.numbers(part)
        if (bad := ~(numbers >= 0)).any():
            raise part.error(
                part.codes[bad.argmax()], "is missing or negative. Write a number, 0 for none."
            )
        values.flat[cells] += numbers
    return Crossed(tuple(axes), values)
