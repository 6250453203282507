"""This module reads one time series from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import key_of, listing, text_of
from epiplan.tables.points import Request, one_per_time, read_points, times_across
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import Table, Where, as_names
from epiplan.tables.times import Dating
from epiplan.tables.vintages import Vintages, check_line_list, read_vintages, read_wide


@dataclass(frozen=True, eq=False)
class TableSeries:
    """This holds values in order of time. Times are floats, or datetime64 when `dated`.

    `rows` are the rows of the file `name`. `skipped` are the times whose value is missing.
    """

    times: np.ndarray
    values: np.ndarray
    dated: bool
    rows: np.ndarray
    notes: tuple[str, ...] = ()
    skipped: np.ndarray = field(default_factory=lambda: np.empty(0))
    name: str = "the table"
    dating: Dating = field(default_factory=Dating)
    column: str = ""
    is_line_list: bool = False
    vintages: Vintages | None = None  # of which this is the newest
    remarks: tuple[str, ...] = ()  # how it was read; `notes` are warnings
    skipped_rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    def until(self, when: float) -> TableSeries:
        """Return the vintage that was the newest at a time or, without any, the rows up to it."""
        times, values = np.r_[self.times, self.skipped], np.r_[self.values, np.nan * self.skipped]
        order, history = np.argsort(times), self.vintages and self.vintages.until(when)
        every, rows = times[order], np.r_[self.rows, self.skipped_rows][order]
        times, values = history.at(when) if history else (every, values[order])
        rows, is_blank = rows[np.searchsorted(every, times)], np.isnan(values)
        kept, skipped = (times <= when) & ~is_blank, (times <= when) & is_blank
        return replace(
            self,
            times=times[kept],
            values=values[kept],
            rows=rows[kept],
            skipped=times[skipped],
            skipped_rows=rows[skipped],
            vintages=history,
        )


def read_series(
    source: AnySource,
    *,
    time: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    where: Where = None,
    date_format: str | None = None,
    combine: str | None = None,
    absent: str | None = None,
    recode: Mapping[str, float] | None = None,
    as_of: str | None = None,
    revisions: str | None = None,
    line_list: bool = False,
    by: tuple[str, Sequence[str]] | None = None,
    **layout: Unpack[Layout],
) -> Any:
    """Return `column` (or the sum of several) against `time`, in the rows that `where` keeps.

    With `line_list` and no `column`, the rows of each time are counted. With `revisions` and no
    `as_of`, the columns are the vintages or the delays of a reporting triangle.

    The result is a `TableSeries`. If `by` gives a column and some labels, it is a dict that holds,
    for each label, either its series or the `InputError` that says why it has none.
    """
    names = as_names(column)
    request = Request(as_names(time), names, where, date_format, bool(combine), as_of, recode)
    table = Table(source, [*request.time, *names, *(where or ()), *(by or ())[:1]], **layout)
    if by is None:
        return _series(table, request, absent, revisions, line_list)
    found: dict[str, TableSeries | InputError] = {}
    for label in by[1]:
        own = replace(request, where={**(where or {}), by[0]: label})
        try:
            found[label] = _series(table, own, absent, revisions, line_list)
        except InputError as fault:
            found[label] = fault
        table.notes, table.remarks = [], []
    if any(isinstance(x, TableSeries) for x in found.values()):
        _account_for_others(table, by[0], where, found)
    return found


def _account_for_others(table: Table, name: str, where: Where, found: dict[str, Any]) -> None:
    """Name the labels that are no group's. One such as `Ash*` puts the series of Ash in doubt."""
    at, groups = table.find(name), {key_of(label): label for label in found}
    columns, keep = table.select([at], {k: x for k, x in (where or {}).items() if k != name})
    labels = columns[at].take(keep)
    others = {code: x for code, x in enumerate(labels.distinct) if key_of(x) not in groups}
    for code, cell in others.items():
        if meant := groups.get(key_of(text_of(cell).strip(".,;:*†‡ "))):
            found[meant] = labels.error(code, f"is no group, but looks like {meant!r}. Correct it.")
    first = next((k for k, x in found.items() if isinstance(x, TableSeries)), None)
    if others and first:
        remark = (
            f"{table.name}: rows for {listing(others.values())} are in no group, so are unused."
        )
        found[first] = replace(found[first], remarks=(*found[first].remarks, remark))


def _series(
    table: Table, request: Request, absent: str | None, revisions: str | None, line_list: bool
) -> TableSeries:
    names, as_of = request.columns, request.as_of
    counted = not names and not times_across(table, request)
    if counted and not line_list:
        raise InputError(f"{table.name}: name the `column` to read: {listing(table.header)}.")
    points, dating = (read_wide if revisions and not as_of else read_points)(table, request)
    vintages = None
    if points.known is not None:
        vintages, points = read_vintages(table, points, revisions, request.summed, counted)
    points = one_per_time(table, points, request.summed, counted, absent)
    if counted:
        check_line_list(table, points)
    missing = np.isnan(points.values)
    label = f" of {listing(names)}" if names else ""
    if missing.all():
        parts = " A sum is missing if any part is." if request.summed or len(names) > 1 else ""
        causes = "".join(f" {note}" for note in table.notes)
        raise InputError(
            f"{table.name}: every value{label} is missing in the chosen rows.{parts}{causes}"
        )
    kept = points.take(~missing)
    return TableSeries(
        kept.times,
        kept.values,
        kept.times.dtype.kind == "M",
        kept.rows,
        tuple(table.notes),
        points.times[missing],
        table.name,
        dating,
        " + ".join(names),
        counted,
        vintages,
        tuple(table.remarks),
        points.rows[missing],
    )
