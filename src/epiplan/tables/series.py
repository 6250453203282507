"""This module reads one time series from a table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import fold, key_of, listing, text_of
from epiplan.tables.points import Points, Selection, read_points, times_across
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.sums import one_per_time, without_totals
from epiplan.tables.table import Table, Where, as_names
from epiplan.tables.times import Dating
from epiplan.tables.vintages import Vintages, read_triangle, read_vintages

_COUNTS = re.compile(r"n|(n|num|number|new)?.?(of.)?(count|case|freq(uency)?|total|value)s?")


@dataclass(frozen=True, eq=False)
class TableSeries:
    """A TableSeries holds values in order of time. Times are floats, or datetime64 if `dated`."""

    times: np.ndarray
    values: np.ndarray
    dated: bool
    rows: np.ndarray  # these number the values' rows in the file
    notes: tuple[str, ...] = ()  # these are warnings
    skipped: np.ndarray = field(default_factory=lambda: np.empty(0))  # these times have no value
    name: str = "the table"
    dating: Dating = field(default_factory=Dating)
    column: str = ""
    is_line_list: bool = False
    vintages: Vintages | None = None  # the series is the newest of these
    remarks: tuple[str, ...] = ()  # these say how it was read
    skipped_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def points(self) -> Points:
        """Return all the rows in order of time, with NaN where a value is missing."""
        times, rows = np.r_[self.times, self.skipped], np.r_[self.rows, self.skipped_rows]
        values = np.r_[self.values, np.full(self.skipped.size, np.nan)]
        return Points(times, values, rows, self.dating).take(np.argsort(times))

    def until(self, when: float) -> TableSeries:
        """Return the vintage that was the newest at a time or, without any, the rows up to it."""
        points = self.points
        if history := self.vintages and self.vintages.until(when):
            times, values = history.at(when)
            points = replace(points.take(np.searchsorted(points.times, times)), values=values)
        return replace(self, **_fields(points.take(points.times <= when)), vintages=history)


def _fields(points: Points) -> dict[str, Any]:
    """Return the fields of a `TableSeries` that hold the points, with missing values apart."""
    kept, lost = points.take(~np.isnan(points.values)), points.take(np.isnan(points.values))
    skipped = {"skipped": lost.times, "skipped_rows": lost.rows}
    return {"times": kept.times, "values": kept.values, "rows": kept.rows, **skipped}


def read_series(
    source: AnySource,
    *,
    time: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    line_list: bool = False,
    by: tuple[str, Sequence[str]] | None = None,
    **keys: Any,
) -> Any:
    """Return `column` (or the sum of several) against `time`, in the rows that `where` keeps.

    The other keys are those of `Selection` and `Layout`. With `line_list` and no `column`, the rows
    of each time are counted. With `revisions` and no `as_of`, the columns are the vintages or the
    delays of a reporting triangle.

    The result is a `TableSeries`. If `by` gives a column and some labels, it is a dict that holds,
    for each label, either its series or the `InputError` that says why it has none.
    """
    layout = {key: keys.pop(key, None) for key in Layout.__annotations__}
    selection = Selection(as_names(time), as_names(column), **keys)
    where = selection.where or {}
    table = Table(source, [*selection.time, *selection.columns, *where, *(by or ())[:1]], **layout)
    if by is None:
        return _series(table, selection, line_list)
    found: dict[str, TableSeries | InputError] = {}
    for label in by[1]:
        own = replace(selection, where={**where, by[0]: label})
        try:
            found[label] = _series(table, own, line_list)
        except InputError as fault:
            found[label] = fault
        table.notes, table.remarks = [], []
    if any(isinstance(x, TableSeries) for x in found.values()):
        _account_for_others(table, by[0], where, found)
    return found


def _account_for_others(table: Table, name: str, where: Where, found: dict[str, Any]) -> None:
    """Name the labels that are no group's. One such as `Ash*` puts the series of Ash in doubt."""
    groups = {key_of(label): label for label in found}
    labels = table.column(name, {k: x for k, x in (where or {}).items() if k != name})
    others = {code: x for code, x in enumerate(labels.distinct) if key_of(x) not in groups}
    for code, cell in others.items():
        if meant := groups.get(key_of(text_of(cell).strip(".,;:*†‡ "))):
            found[meant] = labels.error(code, f"is no group, but looks like {meant!r}. Correct it.")
    first = next((k for k, x in found.items() if isinstance(x, TableSeries)), None)
    if others and first:
        shown = listing(others.values())
        remark = f"{table.name}: rows for {shown} are in no group, so are unused."
        found[first] = replace(found[first], remarks=(*found[first].remarks, remark))


def _series(table: Table, selection: Selection, allow_line_list: bool) -> TableSeries:
    """Return the series that a selection chooses, with one value for each time."""
    names, vintages = selection.columns, None
    are_cases = not names and not times_across(table, selection)
    if are_cases and not allow_line_list:
        raise InputError(f"{table.name}: name the `column` to read: {listing(table.header)}.")
    read = read_triangle if selection.revisions and not selection.as_of else read_points
    points = read(table, selection)
    if selection.combine and not are_cases:
        points = without_totals(table, points, selection.where)
    if points.known is not None:
        vintages, points = read_vintages(table, points, selection, are_cases)
    points = one_per_time(table, points, selection, are_cases)
    if are_cases:
        _check_line_list(table, points.values)
    if np.isnan(points.values).all():
        label = f" of {listing(names)}" if names else ""
        parts = " A sum is missing if any part is." if selection.combine or len(names) > 1 else ""
        causes = "".join(f" {note}" for note in table.notes)
        raise InputError(
            f"{table.name}: every value{label} is missing in the chosen rows.{parts}{causes}"
        )
    return TableSeries(
        **_fields(points),
        dated=points.times.dtype.kind == "M",
        notes=tuple(table.notes),
        name=table.name,
        dating=points.dating,
        column=" + ".join(names),
        is_line_list=are_cases,
        vintages=vintages,
        remarks=tuple(table.remarks),
    )


def _check_line_list(table: Table, counts: np.ndarray) -> None:
    """Refuse a table of counts whose `column` was forgotten, since each row would be one case."""
    start = f"{table.name}: with no `column`, each row is one case, but"
    for at, name in enumerate(table.header):
        if _COUNTS.fullmatch(fold(name)) and not table.holds_words(at):
            (cells,) = table.columns([at])
            if 1 < len(cells.distinct) < cells.rows.size:  # a case's own number would not repeat
                raise InputError(
                    f'{start} {name!r} seems to count cases. Add column = "{name}", and with '
                    '`as_of` also revisions = "additions". If it counts something else, rename it.'
                )
    if counts.size > 1 and not np.ptp(counts):
        raise InputError(
            f"{start} every time has {counts[0]:g} row(s). Name the `column` to read: "
            f"{listing(table.header)}."
        )
