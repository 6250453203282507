"""This module reads [groups], and brings the vectors and matrices of tables to those groups."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from epiplan import tables
from epiplan.errors import InputError
from epiplan.problem.context import Context, Reading, amount
from epiplan.problem.entry import Entry
from epiplan.problem.groups import MAX_COMBINATIONS, Axes, Grouping, Groups, shape_of
from epiplan.problem.kinds import BY, COLUMNS, FLAG, TEXT, TableKeys
from epiplan.problem.samples import FORM
from epiplan.problem.schema import Kind, by_name, choice, key, list_of, table
from epiplan.spelling import did_you_mean
from epiplan.tables.cells import encoding_hint, key_of, listing

MAX_GROUPS = 200  # The manual states this limit on the groups of one grouping.
_MOST_SHOWN = 8  # The values of this many groups fit in one line of `check`.
_OR_DISTRIBUTION = 'If the column holds samples of one number, add as = "distribution".'
# Values that add up to 1 or 100, within this relative error, are shares that have been rounded.
# A wider margin would add up more columns of rates without asking.
_ROUNDED_SUM = 0.02

Labels = Sequence[str]
# A reader gives the values by group, and the sentences that say how they were read.
Described = tuple[np.ndarray, list[str]]


class LabelKeys(TableKeys):
    """These are the keys of a grouping whose labels are a column of a table."""

    column: str = key(TEXT, "The column of labels. Each counts once.", needed=True)
    left_out: tuple[str, ...] = key(
        list_of(TEXT, empty=True),
        "Labels that are no group, such as that of a total. They need not be there.",
        (),
        name="except",
    )


def _read_labels(entry: Entry, context: Context) -> tuple[str, ...]:
    """Read the labels of one grouping, which are a list or the column of a table."""
    if isinstance(entry.value, dict):
        keys = LabelKeys.read(entry, context)
        found = keys.load(context, tables.read_labels, column=keys.column)
        kept = [x for x in found if key_of(x) not in map(key_of, keys.left_out)]
        entry = replace(entry, value=kept)
    items = entry.items('a list of names, such as ["young", "old"]')
    if len(items) > MAX_GROUPS:
        raise entry.error(
            f"there are {len(items)} groups and the limit is {MAX_GROUPS}; merge some"
        )
    labels: list[str] = []
    for item in items:
        label = f"{item.number():g}" if isinstance(item.value, int | float) else item.text()
        if not label.strip() or re.search(r'[\[\],"\x00-\x1f]', label):
            raise item.expected("a name without square brackets, commas or quotes")
        if label in labels:
            raise item.error(f"{label!r} is listed twice; rename one")
        labels.append(label)
    return tuple(labels)


def _read_groups(entry: Entry, context: Context) -> Groups | None:
    """Read [groups]. The name of a grouping by bands, such as ages, stands for their midpoints."""
    entry.named()
    axes = tuple(Grouping(k, *pair) for k, pair in enumerate(_LABELS.read(entry, context).items()))
    if (count := math.prod(shape_of(axes))) > MAX_COMBINATIONS:
        raise entry.error(
            f"the groupings make {count:,} combinations and the limit is {MAX_COMBINATIONS:,}; "
            "merge some groups"
        )
    context.names |= {axis.name: "groups" for axis in axes if axis.midpoints is not None}
    return Groups(axes) if axes else None


_LISTED = {"type": "array", "items": {"type": ["string", "number"]}}
_LABELS = by_name(Kind("list", _read_labels, {"anyOf": [_LISTED, LabelKeys]}))
GROUPS = _LABELS.read_by(_read_groups)


class VectorKeys(TableKeys):
    """These are the keys of a table with a row for each group."""

    column: str | list[str] | None = key(COLUMNS, "A vector's column, or several to add up.")
    label: str | list[str] | None = key(
        COLUMNS, "The column of group names, or one for each of `by`. It is usually found for you."
    )


class GroupedKeys(VectorKeys):
    """These are the keys of a vector or a matrix that is read from a table."""

    population: VectorKeys | None = key(
        table(VectorKeys),
        "The weights by which bands are merged. A matrix needs them, and so does a vector of "
        "rates.",
    )
    combine: str | None = key(
        choice("sum"), "Adds up a vector's bands, though its values look like rates."
    )
    transpose: bool = key(FLAG, "The matrix's *columns* are the people who report contacts.", False)
    by: Axes = key(BY, "The [groupings](groups.md#several-groupings) that the table is by.", ())
    form: str | None = key(
        FORM, "How to read the table. `distribution` takes samples of one number.", name="as"
    )


def read_along(keys: GroupedKeys, context: Context, by: Axes) -> np.ndarray:
    """Return an array with an axis for each grouping in `by`, and note how it was read."""
    if len(by) == 1:
        values, lines = _read_vector(keys, context, by[0].labels)
    elif by == (by[0], by[0]) and not (keys.by and keys.column):
        values, lines = _read_matrix(keys, context, by[0].labels)
    else:
        values, lines = _read_long(keys, context, by)
    context.readings.append(Reading(keys.entry.path, tuple(lines)))
    return values


def _read_vector(keys: GroupedKeys, context: Context, groups: Labels) -> Described:
    """Read a table with a row for each group, or for each band of one."""
    keys.allow(keys.entry, without=["transpose"])
    try:
        labels, rows = _column(keys, context, groups)
    except InputError as fault:
        raise InputError(
            f"{fault} For a time series, name its `time` column. {_OR_DISTRIBUTION}"
        ) from None
    values = _vector_by(keys, context, groups, labels, rows)
    span = f", from {labels[0]} to {labels[-1]}" if labels else ""
    return values, [
        f"{rows.size:,} rows{span}, with a total of {amount(rows.sum())}. Any row that is the "
        "total of others is left out.",
        f"By group: {_by_group(groups, values)}.",
    ]


def _read_matrix(keys: GroupedKeys, context: Context, groups: Labels) -> Described:
    """Read a square table, with the same groups or bands along its rows and its columns."""
    keys.allow(keys.entry, without=["where", "label"])
    try:
        values, labels = keys.load(context, tables.read_matrix)
    except InputError as fault:
        raise InputError(
            f"{fault} (Without `column`, the table is read as a matrix. One with a row for each "
            "pair needs `column`, `label` and `by`.)"
        ) from None
    values = _matrix_by(keys, context, groups, labels, values.T if keys.transpose else values)
    return values, [f"A matrix whose rows add up to: {_by_group(groups, values.sum(axis=1))}."]


def _read_long(keys: GroupedKeys, context: Context, by: Axes) -> Described:
    """Read a table with a row for each combination of groups."""
    keys.allow(keys.entry, without=["transpose", "as"])
    if not keys.column:
        raise keys.entry["column"].expected(
            "the column of values, in a table with a row for each pair"
        )
    names = keys.label or [axis.name for axis in by]
    if isinstance(names, str) or not len(set(names)) == len(names) == len(by):
        raise keys.entry["label"].expected(
            f"{len(by)} columns of groups, one for each name in `by`"
        )
    labels, values = keys.load(context, tables.read_long, labels=names, column=keys.column)
    line = f"{np.isfinite(values).sum():,} rows, with a total of {amount(np.nansum(values))}."
    for axis in dict.fromkeys(by):
        places = [k for k, other in enumerate(by) if other == axis]
        last = list(range(-len(places), 0))
        values = np.moveaxis(values, places, last)
        values = _last_axes_by(keys, context, axis.labels, [labels[k] for k in places], values)
        values = np.moveaxis(values, last, places)
    if np.isnan(values).any():
        cell = np.argwhere(np.isnan(values))[0]
        groups = ", ".join(axis.labels[k] for axis, k in zip(by, cell, strict=True))
        raise keys.error(f"a row is missing for {groups}. Add it, with 0 for none.")
    sums = values.reshape(len(values), -1).sum(axis=1)
    return values, [line, f"Added up by {by[0].name}: {_by_group(by[0].labels, sums)}."]


def _last_axes_by(
    keys: GroupedKeys, context: Context, groups: Labels, labels: list[Labels], values: np.ndarray
) -> np.ndarray:
    """Bring the last axis or two of `values`, which have these `labels`, to the groups."""
    if set(labels[0]) != set(labels[-1]):
        odd = min(set(labels[0]) ^ set(labels[-1]))
        raise keys.error(f"{odd!r} is in only one of the two columns of groups; use it in both")
    values = values[..., [labels[-1].index(label) for label in labels[0]]]
    bring = _vector_by if len(labels) == 1 else _matrix_by
    others = values.shape[: -len(labels)]
    parts = [bring(keys, context, groups, labels[0], values[at]) for at in np.ndindex(others)]
    return np.reshape(parts, (*others, *parts[0].shape))


def _by_group(groups: Labels, values: np.ndarray) -> str:
    pairs = [f"{group} {amount(value)}" for group, value in zip(groups, values, strict=True)]
    return "; ".join(pairs[:_MOST_SHOWN]) + ("; and so on" if len(pairs) > _MOST_SHOWN else "")


def _vector_by(
    keys: GroupedKeys, context: Context, groups: Labels, labels: Any, values: np.ndarray
) -> np.ndarray:
    """Bring a vector from the table's `labels` to the groups, by picking or by merging bands."""
    if (rows := _matching(groups, labels, len(values))) is not None:
        return values[rows]
    if labels is None or _bands(labels) is None or _bands(groups) is None:
        hint = "" if keys.by else f" {_OR_DISTRIBUTION}"
        raise keys.error(_mismatch(groups, labels, len(values)) + hint)
    if keys.population:
        people = _column(keys.population, context, groups)
        # Merging averages a matrix's rows, and a diagonal matrix's row sums to its one value.
        with keys.entry.blamed():
            return tables.merge_matrix((np.diag(values), labels), people, groups).sum(axis=1)
    are_shares = np.isclose(values.sum(), [1, 100], rtol=_ROUNDED_SUM).any()
    if values.max() <= 100 and (values % 1).any() and not are_shares and not keys.combine:
        raise keys.error(
            "the rows have to be merged into the groups, and they look like rates. Add population "
            '= { file, column } to average them, or combine = "sum" to add them up.'
        )
    with keys.entry.blamed():
        return tables.merge_bands((labels, values), groups)


def _matrix_by(
    keys: GroupedKeys, context: Context, groups: Labels, labels: Any, values: np.ndarray
) -> np.ndarray:
    """Bring a matrix from the table's `labels` to the groups, by picking or by merging bands."""
    rows = _matching(groups, labels, len(values))
    people = _column(keys.population, context, groups) if keys.population else None
    if rows is not None:
        merged = values[np.ix_(rows, rows)]
        if keys.population:
            counts = replace(GroupedKeys.read(keys.population.entry, context), combine="sum")
            _check_reciprocity(keys, context, merged, _read_vector(counts, context, groups)[0])
        return merged
    if _bands(groups) is None:
        raise keys.error(_mismatch(groups, labels, len(values)))
    if people is None:
        raise keys.error(
            f"merging the table's {len(values)} bands into your {len(groups)} groups takes their "
            "sizes. Add population = { file, column }."
        )
    with keys.entry.blamed():
        merged = tables.merge_matrix((values, labels), people, groups)
    # Merging blurs the asymmetry, so check the published bands, if the population covers them.
    with suppress(InputError):
        sizes = tables.merge_bands(people, labels or tables.usual_labels(len(values)))
        _check_reciprocity(keys, context, values, sizes)
    return merged


def _check_reciprocity(keys: GroupedKeys, context: Context, matrix: np.ndarray, sizes: Any) -> None:
    """Warn if the contacts would balance better with the matrix the other way round."""
    if warning := tables.reciprocity_warning(matrix, sizes):
        advice = "Remove transpose = true" if keys.transpose else "Add transpose = true"
        context.warn(keys.entry, f"{warning} {'Swap the labels' if keys.label else advice}.")


def _column(keys: VectorKeys, context: Context, groups: Labels) -> Any:
    """Return the labels of a table's rows, if it has any, and their values."""
    label = keys.label and keys.entry["label"].text()
    return keys.load(
        context, tables.read_population, column=keys.column, label=label, groups=groups
    )


def _bands(labels: Labels) -> list[tuple[float, float]] | None:
    """Return the band, such as of age, that each label names, or None if one names none."""
    try:
        return tables.parse_bands(labels)
    except InputError:
        return None


def _matching(groups: Labels, labels: Labels | None, count: int) -> list[int] | None:
    """Return the table's row for each group, or None if they have to be merged or do not match."""
    if labels is None:
        return list(range(count)) if count == len(groups) else None
    theirs, ours = _bands(labels), _bands(groups)
    if theirs is not None and ours is not None:
        return [theirs.index(band) for band in ours] if set(ours) <= set(theirs) else None
    found, wanted = [*map(key_of, labels)], [*map(key_of, groups)]
    if all(found.count(group) == 1 for group in wanted) and len({*wanted}) == len(wanted):
        return [found.index(group) for group in wanted]
    return [labels.index(group) for group in groups] if {*groups} <= {*labels} else None


def _mismatch(groups: Labels, labels: Labels | None, count: int) -> str:
    """Return the message for a table whose `count` rows cannot be brought to the groups."""
    advice = (
        'Give one row for each group, under its name, or name both as age bands such as "0-19".'
    )
    start = f"the table's {count} rows do not match the {len(groups)} groups"
    lacking = [x for x in groups if key_of(x) not in map(key_of, labels or ())]
    if not labels or not lacking:
        return f"{start}. {advice}"
    return (
        f"{start}: none is for {listing(lacking, 4)}.{did_you_mean(lacking[0], labels)} The table "
        f"has {listing(labels, 6)}.{encoding_hint(labels)} {advice}"
    )
