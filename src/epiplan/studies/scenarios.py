"""A table with a row for each scenario and a column for each thing that differs."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np

from epiplan.errors import InputError
from epiplan.problem import Problem, parse_setting
from epiplan.problem.files import is_frame
from epiplan.spelling import CLOSE, nearest
from epiplan.tables.cells import Column, is_missing, is_number, text_of
from epiplan.tables.table import Table

_LABEL_NAMES = ("scenario", "name", "label", "id", "code", "region", "country")


class Scenarios(NamedTuple):
    """A table's columns, the one of them that names the scenarios, and its rows."""

    names: list[str]
    label: str | None
    rows: list[dict[str, Any]]  # without the cells that are blank
    warnings: list[str]


def check_settable(problem: Problem, name: str) -> None:
    """Refuse a name that no value could be given to."""
    try:
        problem.set({name: 1})
    except InputError as error:
        if str(error).startswith("cannot set "):
            raise


def read_scenarios(problem: Problem, source: Any) -> Scenarios:
    """Return the scenarios in a DataFrame, or in the CSV or Excel file at a path."""
    if is_frame(source):
        place, notes, columns = "scenarios", [], _frame_columns(source)
    elif isinstance(source, str | os.PathLike):
        table = Table(source, expect=[*problem.parameters, *_LABEL_NAMES])
        loaded = table.load(table.find(name) for name in table.header if name)
        columns = {column.name: _cells(table, column) for column in loaded.values()}
        place, notes = table.name, table.notes
        first = next(iter(loaded.values()))
        if _is_label(problem, first.name, columns[first.name]):
            columns[first.name] = [text_of(first.distinct[code]) for code in first.codes]
    else:
        raise InputError("scenarios: give a DataFrame, or the path of a CSV or Excel file.")
    names = list(columns)
    if not names or not columns[names[0]]:
        raise InputError(f"{place} is empty. Give it a row for each scenario.")
    label = names[0] if _is_label(problem, names[0], columns[names[0]]) else None
    if names == [label]:
        raise InputError(f"{place}: add a column for each parameter that differs by {label}.")
    for name in names[bool(label) :]:
        try:
            check_settable(problem, name)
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
    return Scenarios(names, label, rows, notes)


def _frame_columns(frame: Any) -> dict[str, list[Any]]:
    if frame.index.name not in frame.columns and (
        frame.index.name or frame.index.dtype.kind not in "iu"
    ):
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
        check_settable(problem, name)
    except InputError:
        known = [*problem.parameters, *problem.compartments]
        misspelt = "." in name or nearest(name, known, CLOSE)
        words = any(isinstance(cell, str) and "(" not in cell for cell in cells)
        return name.casefold() in _LABEL_NAMES or (words and not misspelt)
    return False
