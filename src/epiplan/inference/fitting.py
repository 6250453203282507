"""This module goes from a problem to its `Fit`, and on to what `fit` and `forecast` report."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from epiplan.analysis.outcomes import check_outcomes
from epiplan.analysis.trajectories import check_size
from epiplan.expressions import listed
from epiplan.inference.fit import Fit
from epiplan.inference.fitted import check_plan_from, fitted_problem
from epiplan.inference.outcomes import outcomes_ahead
from epiplan.inference.posterior import Posterior
from epiplan.inference.regional_fit import folded
from epiplan.inference.regions import Workers, regional_fit
from epiplan.inference.sampler import sampled_fit
from epiplan.inference.tracking.follow import Effort
from epiplan.inference.tracking.resuming import from_bytes
from epiplan.inference.tracking.tracked import tracked_fit
from epiplan.model import Control
from epiplan.outcomes.findings import Findings, Progress, Stopwatch, attempt, doubted
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Element, Problem

DEFAULT_TIME_LIMIT = 300.0  # seconds, as for a search


def infer(
    posterior: Posterior,
    progress: Progress,
    ahead: float = 0.0,
    workers: Workers | None = None,
    *,
    is_quick: bool = False,
    earlier: bytes | None = None,
) -> Fit:
    """Fit by a particle filter if a parameter drifts or there is chance, and else by sampling.

    The fit can predict the reports that are due within `ahead` of the last observation. If there
    are any, they are what the filters must agree on, and with `is_quick` two filters may be enough.
    Regions that do not mix are shared out among the `workers`. Filters go on from the
    `earlier` ones, which are the content of a result's filters.zip.
    """
    solver, model = posterior.problem.solver, posterior.model
    deadline = time.perf_counter() + (solver.time_limit or DEFAULT_TIME_LIMIT)
    generator = np.random.default_rng([solver.seed, 2])
    effort = Effort(progress, deadline, "reports" if ahead else "unknowns", is_quick)
    if posterior.regions:
        return regional_fit(posterior, ahead, generator, effort, workers, from_bytes(earlier))
    if model.drifts or model.chance:
        return tracked_fit(posterior, ahead, generator, effort, from_bytes(earlier).get(""))
    return sampled_fit(posterior, ahead, generator, progress, deadline)


def fit_and_describe(
    posterior: Posterior,
    progress: Progress,
    watch: Stopwatch,
    ahead: float = 0.0,
    workers: Workers | None = None,
    earlier: bytes | None = None,
) -> tuple[Fit, Findings, dict[str, bytes]]:
    """Return the fit, all that it found, and the files of the problem that goes on from it."""
    check_size(posterior.model)
    check_plan_from(posterior)
    check_outcomes(posterior.problem)
    watch.lap("build")
    fit = infer(posterior, progress, ahead, workers, earlier=earlier)
    watch.lap("solve")
    progress("Comparing the fit with the data")
    outcome = Outcome(sampler=fit.sampling, track_record=fit.track_record)
    findings = Findings(warnings=list(fit.doubts), outcome=outcome)
    findings.add(fit.comparison.findings)
    findings.add(fit.findings())
    files, carried = fitted_problem(fit, findings.outcome.noise or {})
    findings.add(carried)
    if posterior.problem.outcomes:
        findings.add(attempt("the outcomes", lambda: outcomes_ahead(fit, findings.outcome, files)))
    notes: dict[str, list[str]] = {"": []}
    for series in posterior.series:
        notes.setdefault(series.spec.group or "", []).extend(series.notes)
    findings.warnings += [*notes.pop(""), *folded(notes)]
    if not posterior.regions:
        findings.warnings += [
            f"The rows of {k} are not used. {x}" for k, x in posterior.unread.items()
        ]
    findings.warnings += [*_feedback_warnings(posterior), *posterior.model.warnings]
    watch.lap("verify")
    findings.add(Outcome(seconds=watch.seconds))
    findings.outcome = doubted(findings.outcome, fit.doubts)
    return fit, findings, files


def fit_problem(
    problem: Problem, progress: Progress, workers: Workers | None = None
) -> tuple[Findings, dict[str, bytes]]:
    """Return a fit's findings, and the files of the fitted problem."""
    watch = Stopwatch()
    progress("Reading the model and the data")
    return fit_and_describe(Posterior(problem), progress, watch, 0, workers)[1:]


def onset(problem: Problem, control: Control) -> float:
    """Return the first time at which a control's feedback law acts."""
    windows = problem.feedback[control.name.variable].during, control.during
    return max(window[0] if window else problem.time.start for window in windows)


def _feedback_warnings(posterior: Posterior) -> Iterator[str]:
    problem = posterior.problem
    unfollowed = problem.feedback.keys() - {Element.of(x).variable for x in posterior.spec.followed}
    resting = {
        control.name.variable: None
        for control in posterior.controls
        if control.name.variable in unfollowed and onset(problem, control) < posterior.last_time
    }
    if resting:
        yield (
            f"A fit does not apply feedback laws, so {listed(list(resting), most=8)} stayed at "
            "rest. Keep fit.during to the time before they act, or give what was done in "
            "fit.followed."
        )
