"""A problem as it would have stood at an earlier time, with only the data known by then."""

from __future__ import annotations

from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.problem.data import DataSpec
from epiplan.problem.entry import KeyPath
from epiplan.problem.files import Files
from epiplan.problem.plain import plain
from epiplan.problem.problem import Problem, assemble
from epiplan.problem.rows import TABLE_KEYS
from epiplan.problem.schema import FILE
from epiplan.problem.time import TimeSpan


def vintages(problem: Problem) -> np.ndarray:
    """Return the times of all the series' vintages, in order. There may be none."""
    found = [x.series.vintages.known for x in problem.data.values() if x.series.vintages]
    return np.unique(np.concatenate([np.empty(0), *found]))


def known_at(problem: Problem, when: Any) -> Problem:
    """Return the problem with each series written out as it was known at a time or a date.

    A series without vintages keeps the rows that had ended by then. The copy holds neither the
    later rows nor the files that they came from, so nothing that is done with it can see them.
    """
    time, sections = problem.time.to_time(when), plain(problem.sections)
    for name, spec in problem.data.items():
        section = {k: x for k, x in sections["data"][name].items() if k not in TABLE_KEYS}
        section |= _written_out(problem, spec, section, time)
        sections["data"][name] = {key: x for key, x in section.items() if x is not None}
    files = problem._files
    needed = [_value_at(sections, path) for path in problem.keys_of(FILE.name)]
    contents = {name: content for name, content in files.contents.items() if name in needed}
    return assemble(sections, problem._root.origin, Files(files.folder, contents))


def _written_out(
    problem: Problem, spec: DataSpec, section: dict[str, Any], when: float
) -> dict[str, Any]:
    time, rows, history = problem.time, spec.rows, spec.series.vintages
    if history:
        history = history.until(when + time.slack)
        dates, values = history.at(np.inf)
    else:
        ended = rows.periods(time, spec.gaps).ends <= when + time.slack
        dates, values = rows.dates[ended], rows.values[ended]
    if np.isnan(values).all():
        raise InputError(
            f"{problem.place('data', spec.name)}: no row was known by {time.label(when)}. "
            "Choose a later time."
        )
    written: dict[str, Any] = {"label": rows.label} if rows.label else {}
    if history:
        written["as_of"] = float(history.known[-1])
        written["revisions"] = spec.revisions
        if section.get("incomplete") == "estimate":
            news = history.changes()
            columns = {"as_of": news.known, "times": news.times, "values": news.values}
            written["incomplete"] = {key: x.tolist() for key, x in columns.items()}
    elif spec.as_of is None or spec.as_of > when:
        # These rows have been completed since, as far as they ever were.
        written |= {"incomplete": None, "as_of": when}
    if spec.series.is_line_list and section.get("absent") != "missing":
        until = written.get("as_of", when)
        later = rows.dates[
            (rows.dates > dates[-1] + time.slack) & (rows.dates <= until + time.slack)
        ]
        dates, values = np.r_[dates, later], np.r_[values, np.zeros(later.size)]
        written["absent"] = "zero"
    if spec.trials is not None:
        written["trials"] = _trials(spec, dates, when, time).tolist()
    return written | {"times": dates.tolist(), "values": values.tolist()}


def _trials(spec: DataSpec, dates: np.ndarray, when: float, time: TimeSpan) -> np.ndarray:
    assert spec.trials is not None
    times, trials = spec.rows.dates, spec.trials
    if spec.trials_table and spec.trials_table.vintages:
        times, trials = spec.trials_table.vintages.at(when + time.slack)
    places = np.searchsorted(times, dates - time.slack)
    found = np.abs(np.r_[times, np.inf][places] - dates) <= time.slack
    return np.where(found, np.r_[trials, np.nan][places], np.nan)


def _value_at(sections: dict[str, Any], path: KeyPath) -> str | None:
    """Return the text at a key, unless the key is gone or holds a DataFrame."""
    value: Any = sections
    for part in path:
        if isinstance(value, dict) and part not in value:
            return None
        value = value[part]
    return value if isinstance(value, str) else None
