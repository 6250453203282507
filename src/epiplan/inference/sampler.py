"""This module fits fixed parameters, with draws that come from three samplers in turn.

Tempered sequential Monte Carlo carries particles from the prior to a flattened posterior. With each
parameter's profile they start adaptive importance sampling, whose points shape the proposals of the
Metropolis chains that give the draws.

The middle stage pays for itself where priors are wide. Twelve simulated SEIR outbreaks, fitted with
the priors of `test_the_thin_arm_of_a_ridge_gets_its_share`, took 2.5 times as long without it and
the profiles. One of those fits did not converge, and another missed the ridge's thin arm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from epiplan.inference.estimates import estimates
from epiplan.inference.fit import Fit, PathDraws
from epiplan.inference.mode import STARTS, Modes, find_modes, maximise, profiles
from epiplan.inference.posterior import Posterior, influential
from epiplan.inference.predictive import PredictiveCheck, compare
from epiplan.inference.sampling.metropolis import (
    CHAINS,
    GOOD_RHAT,
    Sample,
    Stopped,
    adaptive_metropolis,
)
from epiplan.inference.sampling.smc import adaptive_importance_sampling, tempered_smc
from epiplan.inference.sampling.target import Target
from epiplan.model.model import NOISE_INPUT
from epiplan.observation.predictor import Predictor
from epiplan.outcomes.findings import Findings, Progress
from epiplan.outcomes.fits import Sampling
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.simulation.faults import growth_warnings
from epiplan.simulation.simulator import Simulator, resting_plan

# The numbers in this block only shape the chains' proposals. A poor choice costs time, and cannot
# bias the draws.
_FLATTENED = 0.4  # Importance sampling takes over from tempering at this inverse temperature.
_INVERSE_TEMPERATURES = (_FLATTENED, _FLATTENED, 0.65, 1.0)  # It has a round at each of these.
_PARTICLES_PER_UNKNOWN = 128  # Tempering has this many particles for each unknown.
_PARTICLES = (384, 2048)  # Their number is kept within this range.
_DRAWS_PER_PROFILE_POINT = 128  # This many points are added around each point of a profile.

_ROUGH = 30  # The integrator's tolerance is this much looser where only a gross error matters.
_TOLERABLE_ERROR = 1e-3  # This error of integration is a tenth of the noise of a count of 10,000.
_BAND_TOLERANCE = 1e-4  # The bands are integrated more finely than a chart can show.
_HELD_VALUES = 10_000_000  # These take 80 MB. A larger table is made from fewer draws.
_FEWEST_DRAWS = 200  # These leave five beyond each end of a 95% band.


class SampledFit(Fit):
    """This is a fit of parameters that do not change, in a model without chance."""

    def __init__(
        self,
        posterior: Posterior,
        ahead: float,
        generator: np.random.Generator,
        modes: Modes,
        sample: Sample,
    ) -> None:
        super().__init__(posterior, ahead, generator)
        self.modes, self.sample = modes, sample
        self.values = posterior.priors.values(sample.points)
        # Inputs that the data say nothing about keep their own distributions.
        self.inputs = self.model.inputs.sample(self.values.shape[1], generator)
        self.inputs[posterior.rows] = self.values[: len(posterior.rows)]

    @property
    def sampling(self) -> Sampling:
        sample = self.sample
        return Sampling(
            method="tempering, then adaptive Metropolis chains",
            converged=sample.stopped is Stopped.CONVERGED,
            stopped=sample.stopped.value,
            draws=sample.points.shape[1],
            chains=CHAINS,
            steps=sample.steps,
            evaluations=sample.evaluations,
            ess=float(sample.ess.min()),
            rhat=float(sample.rhat.max()),
            starts=STARTS,
        )

    def along(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        grid = np.union1d(self.model.grid[0], times)
        model = replace(self.model, grid=grid if grid.size > 1 else self.model.grid[:2])
        simulate = Simulator(model, expressions, resting_plan(model), self.inputs)
        rows, names = np.searchsorted(grid, times), model.inputs.names
        values = simulate(self.inputs)[rows]
        kept = {*self.posterior.parameters, *model.inputs.draw_names}
        if len(kept) < len(names):
            kept.update(influential(lambda x: simulate(x)[rows], names, self.inputs[:, :8]))
        kept.discard(NOISE_INPUT)
        inputs = {name: x for name, x in zip(names, self.inputs, strict=True) if name in kept}
        return PathDraws(values, inputs, self.sampling.ess)

    def findings(self) -> Findings:
        model, mesh, outputs = self.model, self.posterior.predictor.mesh, self.posterior.outputs
        findings = estimates(self.posterior, self.modes.best, self.sample)
        plan = resting_plan(model)
        findings.warnings += growth_warnings(model, plan)
        inputs = self.inputs[:, : _affordable(model.grid.size * len(outputs))]
        simulate = Simulator(model, [*outputs.values()], plan, inputs, tolerance=_BAND_TOLERANCE)
        shown = model.grid >= self.posterior.problem.time.start
        values = simulate(inputs)[shown]
        findings.tables["trajectories"] = self._bands(list(outputs), model.grid[shown], values)
        numerics = Numerics(integrator=mesh.scheme.name, time_error=float(mesh.error))
        findings.add(Outcome(numerics=numerics))
        return findings

    @cached_property
    def comparison(self) -> PredictiveCheck:
        posterior = self.posterior
        fitted = posterior.predictor(posterior.inputs(self.modes.best))[:, 0]
        values = self.values[:, : _affordable(fitted.size)]
        expected = posterior.predictor(posterior.inputs_at(values))
        return compare(posterior, fitted, expected, values, self.generator)

    def _faults(self) -> list[str]:
        sample, error, faults = self.sample, self.posterior.predictor.mesh.error, []
        if sample.stopped is not Stopped.CONVERGED:
            faults.append(
                f"The sampler reached {sample.stopped.limit} before it converged: R-hat is "
                f"{sample.rhat.max():.3f} for {self.posterior.priors.names[sample.rhat.argmax()]} "
                f"(good is under {GOOD_RHAT}), with {sample.ess.min():,.0f} effective draws. "
                f"{sample.stopped.advice}"
            )
        if error > _TOLERABLE_ERROR:
            faults.append(
                f"The integration is only accurate to about {error:.1%}. Look for a jump or an "
                "extreme rate in the model."
            )
        return faults

    def next_reports(self) -> dict[str, np.ndarray]:
        predictor = Predictor(self.model, self.extended)
        predictor.adapt(self.inputs[:, :_FEWEST_DRAWS], afresh=True)
        edges = np.cumsum([series.values.size for series in self.extended])[:-1]
        parts = zip(np.split(predictor(self.inputs), edges), self.posterior.series, strict=True)
        return self._with_noise(self.values, [x[series.values.size :] for x, series in parts])


def _affordable(values_per_draw: int) -> int:
    """Return how many draws a table may be made from, if each adds so many values to hold."""
    return max(_FEWEST_DRAWS, _HELD_VALUES // values_per_draw)


def sampled_fit(
    posterior: Posterior,
    ahead: float,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
) -> SampledFit:
    """Find the best fit, and draw from the posterior until the chains converge or time is up."""
    progress("Searching for the best fit")
    modes = find_modes(posterior, generator)
    for _ in range(3):
        sample = _sample(posterior, modes, generator, progress, deadline)
        # The draws may lead to a higher mode, or to where the steps were too long.
        is_stale = posterior.predictor.adapt(posterior.inputs(sample.points), slack=_ROUGH)
        modes = maximise(posterior, np.hstack([modes.points, sample.points[:, -16:]]))
        if not is_stale or sample.stopped is not Stopped.CONVERGED:
            break
    return SampledFit(posterior, ahead, generator, modes, sample)


def _sample(
    posterior: Posterior,
    modes: Modes,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
) -> Sample:
    """Run the three samplers in turn, and return the chains' draws."""
    priors, predictor = posterior.priors, posterior.predictor
    target = Target(
        lambda points: priors.log_densities(points).sum(axis=0),
        posterior.log_likelihood,
        priors.low,
        priors.high,
        refine=lambda points: predictor.adapt(posterior.inputs(points)),
        work=lambda: predictor.work,
    )
    count = int(np.clip(_PARTICLES_PER_UNKNOWN * priors.size, *_PARTICLES))
    extra = [modes.mixture()]  # it leads into a narrow mode that the tempering passed by
    temper = partial(
        tempered_smc, target, count=count, generator=generator, extra=extra, deadline=deadline
    )
    progress("Approaching the posterior")
    with np.errstate(all="ignore"):
        start = priors.from_scores(generator.standard_normal((priors.size, count)))
        flat = temper(target.evaluate(start), (0, _FLATTENED)).points
        predictor.adapt(posterior.inputs(flat), slack=_ROUGH)
        covering = flat
        # Tempering can lose a ridge where it is thin.
        if (ridges := profiles(posterior, modes)).log_densities.size:
            more = min(_DRAWS_PER_PROFILE_POINT * ridges.log_densities.size, 4 * count)
            near = ridges.mixture().sample(more, generator)[0]
            covering = np.hstack([flat, near[:, np.isfinite(target.log_prior(near))]])
        pool, wide = adaptive_importance_sampling(
            target, covering, _INVERSE_TEMPERATURES, generator
        )
        tunings = 2 if pool is not None else 3
        if pool is None:
            pool = temper(target.evaluate(flat), (_FLATTENED, 1)).points
        proposals, draws = [*extra, wide] if wide else extra, posterior.spec.draws
        return adaptive_metropolis(
            target, pool, draws, generator, proposals, tunings, deadline, progress
        )
