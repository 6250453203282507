"""This module records what a week was made from, and how it differs from the week before."""

from __future__ import annotations

import hashlib
import json
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan.outcomes.forecasts import Changes, NewReport, Shift
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Element, Problem

# These keys hold data, so a change in them is no edit to the problem.
_DATA_KEYS = ("file", "times", "values", "trials", "as_of", "until")
_DIGEST_LETTERS = 12  # few enough to show in a briefing, and two tables share them once in 16^12
Rows = dict[str, dict[str, float]]  # values by series, and then by date


@dataclass(frozen=True)
class WeekInputs:
    """These inputs decide a week. If they are the same, the week is not made again."""

    settings: Mapping[str, str]  # the problem's keys, and the options of `update`
    reports: Mapping[str, Mapping[str, float]]  # by series and then by date
    vintages: str  # a digest of the earlier vintages, and of any numbers of tests
    followed: Mapping[str, Mapping[str, float]]  # by control and then by date
    time_zero: str  # the date of time 0, by which the summary's times are read


def inputs_of(problem: Problem, followed: Rows, options: Mapping[str, Any]) -> WeekInputs:
    """Return the inputs of a problem that holds only the data known so far."""
    files = problem.export()
    sections = tomllib.loads(files["problem.toml"].decode())
    sections.get("fit", {}).pop("followed", None)
    for keys in sections["data"].values():
        for name in _DATA_KEYS:
            keys.pop(name, None)
    settings = dict(_flattened(sections, "", files))
    settings |= {f"--{k}": str(x) for k, x in options.items() if x is not None}
    digest = hashlib.sha256()
    for spec in problem.data.values():
        old = spec.series.vintages
        for array in (*((old.times, old.values, old.known) if old else ()), spec.trials):
            digest.update(np.asarray(array, float).tobytes())
    return WeekInputs(
        settings, _reports(problem), digest.hexdigest(), followed, problem.time.label(0)
    )


def _flattened(value: Any, key: str, files: Mapping[str, bytes]) -> Iterator[tuple[str, str]]:
    """Yield each dotted key with its value as text. A table stands as a digest of its content."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else name, files)
    elif isinstance(value, str) and value in files:
        yield key, f"table {hashlib.sha256(files[value]).hexdigest()[:_DIGEST_LETTERS]}"
    else:
        yield key, json.dumps(value, default=str, ensure_ascii=False).strip('"')


def _reports(problem: Problem) -> Rows:
    """Return every series' rows. A total is its groups' sum, on the dates that they all have."""
    found: Rows = {}
    for spec in problem.data.values():
        pairs = zip(spec.rows.dates.tolist(), spec.rows.values.tolist(), strict=True)
        found[str(spec.name)] = {problem.time.label(t): x for t, x in pairs if math.isfinite(x)}
    totals = {x.name.variable: x.total for x in problem.data.values() if x.total}
    for section, total in totals.items():
        parts = [found[x.name] for x in problem.data.values() if x.name.variable == section]
        dates = [date for date in parts[0] if all(date in part for part in parts)]
        found[str(Element(section, [total]))] = {t: sum(x[t] for x in parts) for t in dates}
    return found


def changes_since(
    old: Outcome,
    new: Outcome,
    inputs: tuple[WeekInputs, WeekInputs],
    problem: Problem,
    did: Mapping[str, float],
) -> Changes:
    """Compare two weeks' summaries, and the `inputs` from which each was made."""
    assert old.week and old.forecast and new.forecast
    (before, now), span = inputs, problem.time
    zero = span.to_time(before.time_zero)
    foreseen = {
        name: {span.label(zero + x.time): x for x in reports}
        for name, reports in (old.forecast.reports or {}).items()
    }
    reports, revisions, forecast = {}, {}, {}
    for name, rows in now.reports.items():
        known, said = before.reports.get(name, {}), foreseen.get(name, {})
        reports[name] = {
            t: NewReport(x, said[t].value, said[t].interval) if t in said else NewReport(x)
            for t, x in rows.items()
            if t not in known
        }
        revisions[name] = {
            t: Shift(x, rows.get(t, math.nan)) for t, x in known.items() if rows.get(t) != x
        }
        medians = {span.label(x.time): x.value for x in (new.forecast.reports or {}).get(name, ())}
        forecast[name] = _shifts({t: x.value for t, x in said.items()}, medians)
    # A level that was followed before last week, and has been changed since, counts as an edit.
    since, (first, second) = span.to_time(old.week.date), (dict(x.settings) for x in inputs)
    for name in {**now.followed, **before.followed}:
        for texts, week in ((first, before), (second, now)):
            rows = {t: x for t, x in week.followed.get(name, {}).items() if span.to_time(t) < since}
            texts[f"followed.{name}"] = json.dumps(rows)
    pairs = {key: (first.get(key, ""), second.get(key, "")) for key in second | first}
    means = ({k: x.expected for k, x in (y.outcomes or {}).items()} for y in (old, new))
    return Changes(
        since=old.week.date,
        advice=_shifts(old.advice or {}, new.advice or {}),
        outcomes=_shifts(*means),
        forecast={k: x for k, x in forecast.items() if x},
        reports={k: x for k, x in reports.items() if x},
        revisions={k: x for k, x in revisions.items() if x},
        edits={key: pair for key, pair in pairs.items() if pair[0] != pair[1]},
        did=did,
    )


def _shifts(before: Mapping[str, float], now: Mapping[str, float]) -> dict[str, Shift]:
    return {name: Shift(before[name], x) for name, x in now.items() if name in before}
