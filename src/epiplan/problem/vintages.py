"""This module restates a problem as it stood at an earlier time, with the data known by then."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.data import DataSpec
from epiplan.problem.data_rows import with_rows
from epiplan.problem.plain import plain
from epiplan.problem.problem import Problem


def vintages(problem: Problem) -> np.ndarray:
    """Return the times of all the series' vintages, in order. There may be none."""
    found = [x.series.vintages.known for x in problem.data.values() if x.series.vintages]
    return np.unique(np.concatenate([np.empty(0), *found]))


def known_at(problem: Problem, when: Any) -> Problem:
    """Return the problem in which each series has only the rows known at a time or a date."""
    time, sections = problem.time.to_time(when), plain(problem.sections.get("data", {}))
    until = {"until": problem.time.to_date(time) or time}
    return problem.set({"data": {name: keys | until for name, keys in sections.items()}})


def series_at(problem: Problem, spec: DataSpec, when: float) -> DataSpec:
    """Return one series as it was known at a time, without reading the problem again.

    Before the problem's first vintage, that vintage's earlier rows stand in for what was known.
    """
    context = Context(problem._root, problem._files, {"time": problem.time})
    histories = [x.series.vintages for x in problem.data.values() if x.series.vintages]
    first, own = min((x.known[0] for x in histories), default=np.inf), spec.series.vintages
    if own and when < first == own.known[0]:
        series = replace(spec.series.until(first + problem.time.slack), vintages=None)
        spec = replace(spec, series=series, as_of=None)
    return with_rows(spec, context, when)
