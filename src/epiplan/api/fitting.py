"""The verb `fit`."""

from __future__ import annotations

from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.inference.penalty import fit_in_steps
from epiplan.outcomes.findings import Progress, silent
from epiplan.problem import Problem
from epiplan.results import Result, make_result


def fit(problem: Problem, *, progress: Progress | None = None) -> Result:
    """Estimate parameters from the problem's data.

    The result has the estimates, joint draws and predictive bands. Its `fitted` is the problem
    with those draws in place of the priors, ready for `optimize`.
    """
    require_problem(problem, "fit")
    require_values(problem, "fit", of_controls=False)
    with sole_use_of_cores():
        findings, files = fit_in_steps(problem, progress or silent)
    return make_result("fit", problem, findings, files)
