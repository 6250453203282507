"""This module reads [options], which are named plans that are shown beside the optimum."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from epiplan import tables
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.groups import Element
from epiplan.problem.quantities import QUANTITY, Quantity, TimeSeries
from epiplan.problem.schema import FILE, NUMBER_OR_DATE, Kind, by_name
from epiplan.spelling import suggestion

# What results call the plan itself, and the alternatives that epiplan adds.
_TAKEN = (
    *("this plan", "no action", "best constant", "mean parameters"),
    *("fixed plan", "perfect information", "base alone"),
)
FOLLOWED = "followed"  # what a fit calls the levels that were in force
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")


@dataclass(frozen=True, eq=False)
class OptionSpec:
    """An option gives levels for some controls, and values for some decisions."""

    # By control, or by one group's control such as `v[old]` if it is a column of a plan's table.
    controls: Mapping[str, Quantity]
    decisions: Mapping[str, float]


def _read_option(entry: Entry, context: Context) -> OptionSpec:
    name = str(entry.keys[-1])
    controls, decisions = context.sections["controls"], context.sections["decisions"]
    if not name.strip() or name.casefold() in _TAKEN:
        raise entry.error(f"results use the name {name!r} for a plan of their own; choose another")
    given: dict[str, Quantity] = {}
    decided = {}
    for key, part in entry.entries().items():
        if key in decisions:
            decided[key] = NUMBER_OR_DATE.read(part, context)
        elif key in controls and (file := _plan_file(part)):
            given |= _columns(file, context, controls, only=key)
        elif key in controls:
            given[key] = QUANTITY.read(part, context)
        elif key == "file":
            given = _columns(part, context, controls) | given
        else:
            hint = suggestion(key, [*controls, *decisions])
            raise entry.error(f"{key!r} is not a control or a decision. {hint}")
    return OptionSpec(given, decided)


OPTION = Kind("table", _read_option, by_name(QUANTITY))


def read_plan(entry: Entry, context: Context) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the times of a table like plan.csv, and its levels by column."""
    FILE.read(entry, context)
    has_dates = context.time.start_date is not None
    times, dated, columns = context.files.read(entry, tables.read_plan, prefer_dates=has_dates)
    if dated and not has_dates:
        raise entry.error("the plan has dates, but [time] has none. Add a `time` column.")
    return context.time.to_times(times), columns


def _plan_file(entry: Entry) -> Entry | None:
    """Return the entry of a file that is named alone, and so is read like plan.csv."""
    if isinstance(entry.value, dict) and entry.value.keys() == {"file"}:
        return entry["file"]
    is_path = isinstance(entry.value, str) and entry.value.lower().endswith(_TABLE_SUFFIXES)
    return entry if is_path else None


def _columns(
    entry: Entry, context: Context, controls: Collection[str], only: str | None = None
) -> dict[str, Quantity]:
    span = context.time
    times, columns = read_plan(entry, context)
    if times[0] > span.start + span.slack:
        raise entry.error(
            f"the plan must give the controls from the start, time {span.label(span.start)}. "
            "Add a first row for it."
        )
    found: dict[str, Quantity] = {}
    for name, values in columns.items():
        control = Element.of(name).variable
        if only is None and control not in controls:
            raise entry.error(f"the column {name!r} is not a control. {suggestion(name, controls)}")
        if only in (None, control):
            found[name] = TimeSeries(times, np.asarray(values, float), "step")
    if not found:
        raise entry.error(f"the table has no column for {only or 'any control'}. Add one.")
    return found
