"""This module reads the real reports of a policy's signals, as [data] reads a table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.policies.signals import Signal
from epiplan.problem import TimeSpan
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.rows import (
    ReportKeys,
    Rows,
    absent_value,
    as_counts,
    note_blanks,
    read_table,
    rows_of,
    with_absent,
)
from epiplan.tables import looks_cumulative

_INSTANT = 1e-6  # Times within this share of a signal's period differ only by rounding.
# A first running total of more than so many times every later rise is not one period's count. A
# lower factor would drop true first counts, and a higher one would take old cases for new.
_BASELINE = 5
_HOW = "`advise` takes such keys as --set KEY=VALUE, and in Python as keywords."


def read_reports(
    source: Any, signals: Sequence[Signal], span: TimeSpan, options: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return each signal's reports since its start, oldest first, and any warnings.

    `options` are the table's keys. A table of them under a signal's name is for that signal alone.
    """
    context = Context(Entry({}), Files(Path()), {"time": span})
    names = {name for x in signals for name in (x.spec.name, str(x.name))} - {"where", "recode"}
    own = {name: x for name, x in options.items() if name in names and isinstance(x, dict)}
    shared = {name: x for name, x in options.items() if name not in own}
    file, found = os.fspath(source) if isinstance(source, os.PathLike) else source, {}
    for signal in signals:
        name = str(signal.name)
        given = {"column": name} | shared | own.get(signal.spec.name, {}) | own.get(name, {})
        keys = ReportKeys.read(Entry(given | {"file": file}, keys=(name,)), context)
        try:
            found[name] = _reports(keys, span, signal, _rows(keys, context, signal))
        except InputError as fault:
            raise InputError(f"{fault} {_HOW}") from None
    return found, context.warnings


def _rows(keys: ReportKeys, context: Context, signal: Signal) -> Rows:
    """Return a signal's rows, with a running total turned into new counts."""
    span, series, is_new = context.time, read_table(keys, context), signal.spec.kind == "new"
    rows = rows_of(keys, context, series, "end" if is_new else None)
    # If rows are further apart than reports, or there is only one, each covers a report's period.
    if not rows.length and not rows.usual_at(-np.inf) <= signal.spec.every:
        rows = replace(rows, length=signal.spec.every, label=rows.label or series.dating.label)
    if keys.cumulative and not is_new:
        raise keys.error('this applies only to a signal of kind = "new".', "cumulative")
    if keys.absent:
        rows = with_absent(keys.entry["absent"], span, rows, absent_value(keys))
    elif is_new and not keys.cumulative:
        rows = as_counts(keys.entry, span, rows, keys.gaps, keep_zeros=True)
    note_blanks(keys, context, series, rows)
    if not is_new:
        return rows
    spacing = rows.usual_at(-np.inf)
    if keys.cumulative:
        rows = rows.take(~np.isnan(rows.values))
        counts = np.diff(rows.values, prepend=0)
        if counts[0] > _BASELINE * counts[1:].max(initial=1) and counts.size > 1:
            counts[0] = np.nan  # It holds earlier periods too, so it is only the baseline.
        return replace(rows, values=counts)
    if keys.cumulative is None and looks_cumulative(series.values, series.column):
        raise keys.error(
            "the column only rises, as a running total does, and the rule reads new counts. Add "
            "cumulative = true if it is one, or cumulative = false if it is not."
        )
    # Only a first row that is dated at the policy's start, or just after, can be read in two ways.
    if rows.label or not -_INSTANT <= (rows.dates[0] - signal.dated_from) / spacing < 0.5:
        return rows
    if not series.dated and rows.dates[0] == span.origin:
        return replace(rows, label="start")  # Nothing is numbered before the clock starts.
    raise keys.error(
        f"the first row, for {span.label(rows.dates[0])}, could be the policy's first period or "
        'the one before it. Add label = "start" if each row is dated by the start of its period, '
        'or label = "end".'
    )


def _reports(keys: ReportKeys, span: TimeSpan, signal: Signal, rows: Rows) -> np.ndarray:
    """Gather the rows into the signal's periods: counts are added, and a level is the last one."""
    every, is_new = signal.spec.every, signal.spec.kind == "new"
    periods = rows.periods(span, "included" if keys.cumulative else keys.gaps)
    lengths = np.nan_to_num(periods.ends - periods.begins, nan=every)
    # A count belongs to the period that holds its middle, so a week may be off by a day or two.
    times = np.fmax(periods.ends, rows.dates) - (lengths / 2 if is_new else 0)
    places = np.ceil((times - signal.dated_from) / every - _INSTANT).astype(int) - 1
    used = (places >= 0) & ~np.isnan(rows.values)
    if signal.is_count and (negative := used & (rows.values < 0)).any():
        raise keys.error(f"row {rows.numbers[negative][0]} gives a negative count. Correct it.")
    if not used.any():
        return np.empty(0)
    # No more periods can be whole than there are rows, however late a mistyped date is.
    places, values = places[used].clip(max=used.sum()), rows.values[used]
    if is_new:
        lengths[periods.in_doubt] = np.inf
        reports, covered = np.bincount(places, values), np.bincount(places, lengths[used]) / every
        is_whole, is_open = np.abs(covered - 1) <= _INSTANT, covered[-1] < 1 - _INSTANT
    else:
        reports, latest = np.full((2, places[-1] + 1), np.nan)
        reports[places], latest[places] = values, times[used]
        due = signal.dated_from + every * np.arange(1, reports.size + 1)
        is_whole = due - latest < min(rows.usual, every) * (1 - _INSTANT)
        is_open = not is_whole[-1]
    # Rows that come more often than reports may stop within the last period.
    count = reports.size - 1 if is_open else reports.size
    if not is_whole[:count].all():
        missing = signal.dated_from + every * (is_whole.argmin() + 1)
        raise keys.error(
            f"the rule reads a report every {every:g} from the start, and where the one for "
            f"{span.label(missing)} should be, rows are missing or cover another length of time. "
            'If a time with no row had no cases, add absent = "zero".'
        )
    return reports[:count]
