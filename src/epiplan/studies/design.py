"""This module makes a sweep's points from lists of values and from a table of scenarios.

The points form chains, along which each starts from its neighbour's plan.
"""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.problem import Problem, parse_setting
from epiplan.problem.files import is_frame
from epiplan.spelling import CLOSE, nearest
from epiplan.tables.cells import Column, is_missing, is_number, text_of
from epiplan.tables.table import Table

MAX_POINTS = 100_000  # The manual states this limit.
_LONGEST_CHAIN = 8  # Longer chains would make more starts warm, and leave more workers idle.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
_DEPTHS = dict.fromkeys("([{", 1) | dict.fromkeys(")]}", -1)
_LABEL_NAMES = ("scenario", "name", "label", "id", "code", "region", "country")


@dataclass(frozen=True)
class Design:
    """A design holds each point's values by name. A blank cell of a scenario has no entry."""

    names: list[str]
    label: str | None  # This one name sets nothing, and only tells the scenarios apart.
    points: list[dict[str, Any]]
    warnings: list[str]
    run: int = 1  # The points come in runs of this many, along which only one value changes.

    def settings(self, index: int) -> dict[str, Any]:
        """Return what to set in the problem to make this point."""
        return {name: value for name, value in self.points[index].items() if name != self.label}

    @property
    def chains(self) -> list[list[int]]:
        """Return the runs cut into chains of indices, which never depend on the number of workers.

        A length of sqrt(points) gives as many chains to run at once as warm starts within each.
        """
        count = len(self.points)
        pieces = math.ceil(self.run / min(round(math.sqrt(count)), _LONGEST_CHAIN))
        runs = np.arange(count).reshape(-1, self.run)
        return [chain.tolist() for line in runs for chain in np.array_split(line, pieces)]


def design_sweep(problem: Problem, vary: Mapping[str, Any] | None, scenarios: Any) -> Design:
    """Return every scenario with every combination of values. The last name changes fastest."""
    if vary is not None and not isinstance(vary, Mapping):
        raise InputError('vary: give values by name, as in vary={"risk": [0.01, 0.05]}.')
    axes = {str(name): _values(name, values) for name, values in (vary or {}).items()}
    if not axes and scenarios is None:
        raise InputError(
            "There is nothing to sweep. Give values to vary, as in --vary risk=0.01,0.05, or a "
            "table of scenarios."
        )
    table = Design([], None, [{}], []) if scenarios is None else _scenarios(problem, scenarios)
    for name in axes:
        _check_settable(problem, name)
        if name in table.names:
            raise InputError(f"{name} is both varied and a column of the scenarios. Keep one.")
    sizes = [len(table.points), *map(len, axes.values())]
    _check_count(math.prod(sizes))
    points = [
        row | dict(zip(axes, values, strict=True))
        for row in table.points
        for values in itertools.product(*axes.values())
    ]
    run = next((size for size in reversed(sizes) if size > 1), 1)
    return Design([*table.names, *axes], table.label, points, table.warnings, run)


def parse_vary(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Return the values by name, from options like `risk=0.01,0.05` and `limit=0.005:0.008:4`."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition("="))
        items = _split(listed)
        if not (name and all(items)):
            raise InputError(f"--vary: cannot read {text!r}. Write NAME=A,B,C or NAME=A:B:N.")
        if name in axes:
            raise InputError(f"--vary: {name} is given twice. List all its values in one option.")
        axes[name] = [value for item in items for value in _expand(name, item)]
    return axes


def _split(text: str) -> list[str]:
    """Split the text at the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += _DEPTHS.get(token, 0)
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    if depth:
        raise InputError(f"--vary: the brackets in {text!r} do not match.")
    return [item.strip() for item in items]


def _expand(name: str, item: str) -> list[Any]:
    """Return the values of one item of `--vary`, which is a single value or a range A:B:N."""
    if not re.fullmatch(r"[-+.\deE\s]*:[-+.\deE\s:]*", item):
        return [parse_setting(f"{name}={item}")[1]]
    try:
        first, last, count = map(float, item.split(":"))
        if not (count.is_integer() and count >= 2 and math.isfinite(last - first)):
            raise ValueError
    except ValueError:
        raise InputError(
            f"--vary: cannot read the range {item!r}. Write A:B:N for N values from A to B, with "
            "N a whole number from 2 up."
        ) from None
    _check_count(int(count))
    values = [float(f"{value:.14g}") for value in np.linspace(first, last, int(count))]
    return list(map(int, values)) if all(map(float.is_integer, values)) else values


def _values(name: str, values: Any) -> list[Any]:
    """Return the values that Python's `vary` gives a name, as a list."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"vary: give {name} a list of values, as in [0.01, 0.05].")
    listed = list(itertools.islice(values, MAX_POINTS + 1))
    if not listed:
        raise InputError(f"vary: {name} has no values. Give it at least one.")
    return [value.item() if isinstance(value, np.number) else value for value in listed]


def _check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"The sweep has {count:,} points, and the limit is {MAX_POINTS:,}. Give fewer values, "
            "or split it."
        )


def _check_settable(problem: Problem, name: str) -> None:
    """Refuse a name that no value could be given to."""
    try:
        problem.set({name: 1})
    except InputError as error:
        if str(error).startswith("cannot set "):
            raise


def _scenarios(problem: Problem, source: Any) -> Design:
    """Return the scenarios in a DataFrame, or in the CSV or Excel file at a path."""
    if is_frame(source):
        place, notes, columns = "scenarios", [], _frame_columns(source)
    elif isinstance(source, str | os.PathLike):
        table = Table(source, expect=[*problem.parameters, *_LABEL_NAMES])
        loaded = table.columns(table.find(name) for name in table.header if name)
        columns = {column.name: _cells(table, column) for column in loaded}
        place, notes = table.name, table.notes
        first = loaded[0]
        if _is_label(problem, first.name, columns[first.name]):
            columns[first.name] = first.each(text_of)
    else:
        raise InputError("scenarios: give a DataFrame, or the path of a CSV or Excel file.")
    names = list(columns)
    if not names or not columns[names[0]]:
        raise InputError(f"{place} is empty. Give it a row for each scenario.")
    label = names[0] if _is_label(problem, names[0], columns[names[0]]) else None
    if names == [label]:
        raise InputError(f"{place}: add a column for each parameter that differs by {label}.")
    for name in names[1:] if label else names:
        try:
            _check_settable(problem, name)
        except InputError as error:
            raise InputError(
                f"{place}: {error} Only the first column may hold the scenarios' names."
            ) from None
        if blanks := sum(value is None for value in columns[name]):
            notes.append(f"{place}: {blanks} blank in {name}; there the problem's value is used.")
    rows = [
        {name: value for name, value in zip(names, row, strict=True) if value is not None}
        for row in zip(*columns.values(), strict=True)
    ]
    return Design(names, label, rows, notes)


def _frame_columns(frame: Any) -> dict[str, list[Any]]:
    """Return a DataFrame's columns, after its index if that has labels. A blank cell is None."""
    has_labels = frame.index.name or frame.index.dtype.kind not in "iu"
    if has_labels and frame.index.name not in frame.columns:
        frame = frame.reset_index(names=frame.index.name or "scenario")
    if frame.columns.has_duplicates:
        raise InputError("scenarios: two columns have the same name. Rename one.")
    return {
        str(name): [None if blank else x for x, blank in zip(cells, cells.isna(), strict=True)]
        for name, cells in frame.items()
    }


def _cells(table: Table, column: Column) -> list[Any]:
    """Return a column's numbers as any table's are read, and the rest as `--set` reads it."""
    numeric = np.array([is_number(cell) for cell in column.distinct])[column.codes]
    numbers = iter(table.numbers(column.take(numeric)).tolist() if numeric.any() else [])
    cells: list[Any] = []
    for code, is_numeric in zip(column.codes, numeric, strict=True):
        cell = column.distinct[code]
        if is_numeric:
            number = next(numbers)
            cells.append(int(number) if number.is_integer() and abs(number) < 1e15 else number)
        elif is_missing(cell):
            cells.append(None)
        else:
            cells.append(parse_setting(f"cell={text_of(cell)}")[1])
    return cells


def _is_label(problem: Problem, name: str, cells: list[Any]) -> bool:
    """Return whether a column names the scenarios. A misspelt parameter must not pass for one."""
    try:
        _check_settable(problem, name)
    except InputError:
        known = [*problem.parameters, *problem.compartments]
        misspelt = "." in name or nearest(name, known, CLOSE)
        words = any(isinstance(cell, str) and "(" not in cell for cell in cells)
        return name.casefold() in _LABEL_NAMES or (words and not misspelt)
    return False
