"""The [draws] section: joint samples of some parameters."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from epiplan import tables
from epiplan.errors import InputError
from epiplan.expressions import suggestion
from epiplan.problem.context import Context, table_options
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import MAX_TERMS, Quantity, RandomProcess, TimeSeries


def stem_of(name: str) -> str:
    """The parameter or compartment that `q[old]`, `beta.2` or `I(0)` belongs to."""
    return re.split(r"[\[.(]", name)[0]


def read_draws(
    entry: Entry,
    context: Context,
    parameters: Mapping[str, Quantity],
    compartments: Collection[str],
    undefined: Collection[str],
) -> dict[str, np.ndarray]:
    """The columns that name a parameter, an initial value or one of the `undefined` names."""
    if not entry.given:
        return {}
    entry.table("file", "ignore", "decimal")
    ignored = [x.text() for x in entry["ignore"].items()] if entry["ignore"].value else []
    columns = _columns(entry, context, [*parameters, *sorted(undefined)], compartments)
    found = {}
    for column, samples in columns.items():
        stem = stem_of(column)
        if stem in parameters:
            name = _element(column, parameters[stem], context)
        elif column in undefined or (stem in compartments and column.startswith(f"{stem}(0)")):
            name = column
        else:
            continue
        if stem not in ignored and name not in ignored:
            found[name] = np.asarray(samples, dtype=float)
    for column in columns.keys() - parameters.keys() - {*compartments, *undefined}:
        for name in parameters.keys() - columns.keys():
            if name.casefold() == column.casefold():
                context.warn(entry, f"column {column!r} is unused. Rename it if it means {name}.")
    if not found and not ignored:
        first = next(iter(parameters), "")
        raise entry.error(
            "no column names a parameter. Rename the columns to match [parameters]. For "
            f"{first!r}: {suggestion(first, columns)}"
        )
    return found


def _columns(
    entry: Entry, context: Context, parameters: list[str], compartments: Collection[str]
) -> dict[str, np.ndarray]:
    read = partial(context.files.read_all, entry["file"], tables.read_draws, **table_options(entry))
    try:
        return read()
    except InputError:  # the fault may lie in a column that nothing uses
        labels = context.groups.labels if context.groups else ()
        numbers = range(1, max(len(labels), MAX_TERMS) + 1)
        endings = ["", *(f"[{x}]" for x in (*labels, *numbers)), *(f".{k}" for k in numbers)]
        stems = [*parameters, *(f"{name}(0)" for name in compartments)]
        return read(wanted=[stem + ending for ending in endings for stem in stems])


def _element(column: str, quantity: Quantity, context: Context) -> str:
    """Stan numbers the groups from 1, as in `q.2` or `q[2]`; the model names them."""
    numbered = re.fullmatch(r"(\w+)(?:\.(\d+)|\[(\d+)\])", column)
    if not numbered or not context.groups or isinstance(quantity, TimeSeries | RandomProcess):
        return column
    labels, position = context.groups.labels, int(numbered[2] or numbered[3])
    if numbered[3] in labels or not 1 <= position <= len(labels):
        return column
    return f"{numbered[1]}[{labels[position - 1]}]"
