"""This module has the verb `fit`."""

from __future__ import annotations

from contextlib import closing
from typing import Any

from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.inference.penalty import fit_in_steps
from epiplan.outcomes.findings import Progress, silent
from epiplan.problem import Problem
from epiplan.problem.entry import Entry
from epiplan.problem.vintages import known_at
from epiplan.results import Result, make_result
from epiplan.studies.runners import choose_runner


def fit(
    problem: Problem,
    *,
    as_of: Any = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate parameters from the problem's data.

    The result has the estimates, joint draws and predictive bands. Its `fitted` is the problem
    with those draws in place of the priors, ready for `optimize`. With `as_of`, a time or a date,
    only the data that were known by then are used. Regions are shared out as points are in `sweep`.
    """
    require_problem(problem, "fit")
    require_values(problem, "fit", of_controls=False)
    problem = as_known(problem, as_of)
    runner = choose_runner(count_regions(problem), workers, client, scheduler)
    with closing(runner), sole_use_of_cores():
        findings, files = fit_in_steps(problem, progress or silent, runner)
    return make_result("fit", problem, findings, files)


def as_known(problem: Problem, as_of: Any) -> Problem:
    """Return the problem with the data that were known at a time or a date, or with all of them."""
    if as_of is None or not problem.data:
        return problem
    with Entry(as_of, keys=("as_of",)).blamed():
        when = problem.time.to_time(as_of)
    return known_at(problem, when)


def count_regions(problem: Problem) -> int:
    """Return the number of groups that have series of their own."""
    return len({x.group for x in problem.data.values()} - {None})
