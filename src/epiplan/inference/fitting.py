"""A whole fit: the best values, the posterior, its checks, and the problem that carries it."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from epiplan.analysis.trajectories import check_size
from epiplan.expressions import listed
from epiplan.inference.estimates import estimates
from epiplan.inference.fitted import check_plan_from, fitted_problem
from epiplan.inference.mode import STARTS, Modes, find_modes, maximise
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import predictive
from epiplan.inference.sampler import ROUGH, sample_posterior
from epiplan.inference.sampling.metropolis import CHAINS, GOOD_RHAT, Sample, Stop
from epiplan.inference.tracking.findings import Tracked
from epiplan.inference.tracking.follow import follow
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.trajectories import posterior_trajectories
from epiplan.outcomes.findings import Findings, Progress
from epiplan.outcomes.fits import Sampling
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.stopwatch import Stopwatch
from epiplan.problem import Element, Problem
from epiplan.simulation.faults import growth_warnings
from epiplan.simulation.simulator import resting_plan

_TOLERABLE_ERROR = 1e-3

LAWS_AT_REST = "A fit does not apply feedback laws"


def fit_problem(problem: Problem, progress: Progress) -> tuple[Findings, dict[str, bytes]]:
    """The findings, and the files of the fitted problem."""
    watch, deadline = Stopwatch(), time.perf_counter() + (problem.solver.time_limit or np.inf)
    progress("Reading the model and the data")
    posterior = Posterior(problem)
    model = posterior.model
    check_size(model)
    check_plan_from(posterior)
    watch.lap("build")
    generator = np.random.default_rng([problem.solver.seed, 2])
    solve = _track if model.drifts or model.chance else _sample
    findings, files = solve(posterior, generator, progress, deadline, watch)
    findings.warnings += [note for series in posterior.series for note in series.notes]
    findings.warnings += [*_feedback_warnings(posterior), *model.warnings]
    watch.lap("verify")
    findings.add(Outcome(seconds=watch.seconds))
    return findings, files


def _track(
    posterior: Posterior,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
    watch: Stopwatch,
) -> tuple[Findings, dict[str, bytes]]:
    space = EpidemicSpace(posterior)
    followed = follow(space, posterior.spec.draws, generator, progress, deadline)
    watch.lap("solve")
    progress("Comparing the fit with the data")
    tracked = Tracked(space, followed, generator)
    findings = tracked.findings()
    files, carried = fitted_problem(posterior, tracked.at(posterior.last_time)[0], tracked)
    findings.add(carried)
    return findings, files


def _sample(
    posterior: Posterior,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
    watch: Stopwatch,
) -> tuple[Findings, dict[str, bytes]]:
    modes, sample = explore(posterior, generator, progress, deadline)
    watch.lap("solve")
    model, mesh = posterior.model, posterior.predictor.mesh
    progress("Comparing the fit with the data")
    findings = Findings(warnings=list(_sampler_warnings(posterior, sample)))
    findings.add(predictive(posterior, modes.best, sample.points, generator))
    findings.add(estimates(posterior, modes.best, sample))
    findings.warnings += growth_warnings(model, resting_plan(model))

    # Inputs that the data say nothing about keep their own distributions.
    inputs = model.inputs.sample(sample.points.shape[1], generator)
    inputs[posterior.rows] = posterior.inputs(sample.points)[posterior.rows]
    findings.tables["trajectories"] = posterior_trajectories(posterior, inputs)
    files, carried = fitted_problem(posterior, inputs)
    findings.add(carried)
    sampler = Sampling(
        method="tempering, then adaptive Metropolis chains",
        converged=sample.stopped is Stop.CONVERGED,
        stopped=sample.stopped.value,
        draws=sample.points.shape[1],
        chains=CHAINS,
        steps=sample.steps,
        evaluations=sample.evaluations,
        ess=float(sample.ess.min()),
        rhat=float(sample.rhat.max()),
        starts=STARTS,
    )
    numerics = Numerics(integrator=mesh.scheme.name, time_error=float(mesh.error))
    findings.add(Outcome(sampler=sampler, numerics=numerics))
    return findings, files


def explore(
    posterior: Posterior, generator: np.random.Generator, progress: Progress, deadline: float
) -> tuple[Modes, Sample]:
    progress("Searching for the best fit")
    modes = find_modes(posterior, generator)
    for _ in range(3):
        sample = sample_posterior(posterior, modes, generator, progress, deadline)
        # The draws may lead to a higher mode, or to where the steps were too long.
        is_stale = posterior.predictor.adapt(posterior.inputs(sample.points), slack=ROUGH)
        modes = maximise(posterior, np.hstack([modes.points, sample.points[:, -16:]]))
        if not is_stale or sample.stopped is not Stop.CONVERGED:
            break
    return modes, sample


def _sampler_warnings(posterior: Posterior, sample: Sample) -> Iterator[str]:
    if sample.stopped is not Stop.CONVERGED:
        worst = posterior.priors.names[sample.rhat.argmax()]
        limit = "solver.time_limit" if sample.stopped is Stop.TIME_LIMIT else "its budget"
        yield (
            f"The sampler reached {limit} before it converged: R-hat is {sample.rhat.max():.3f} "
            f"for {worst} (good is under {GOOD_RHAT}), with {sample.ess.min():,.0f} effective "
            "draws. The intervals are unreliable. Narrow the priors, or estimate fewer parameters."
        )
    if posterior.predictor.mesh.error > _TOLERABLE_ERROR:
        yield (
            f"The integration is only accurate to about {posterior.predictor.mesh.error:.1%}. "
            "Look for a jump or an extreme rate in the model."
        )


def _feedback_warnings(posterior: Posterior) -> Iterator[str]:
    followed = {Element.of(name).variable for name in posterior.spec.followed}
    if resting := [name for name in posterior.problem.feedback if name not in followed]:
        yield (
            f"{LAWS_AT_REST}, so {listed(resting, most=8)} stayed at rest. Keep "
            "fit.during to the time before they act, or give what was done in fit.followed."
        )
