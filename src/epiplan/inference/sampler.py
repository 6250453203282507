"""Draws from a problem's posterior, by three samplers in turn.

Tempered sequential Monte Carlo carries particles from the prior to a flattened posterior. With each
parameter's profile they start adaptive importance sampling, whose points shape the proposals of the
Metropolis chains that give the draws.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from epiplan.inference.mode import Modes, profiles
from epiplan.inference.posterior import Posterior
from epiplan.inference.sampling.importance import adaptive_importance_sampling
from epiplan.inference.sampling.metropolis import Sample, adaptive_metropolis
from epiplan.inference.sampling.smc import tempered_smc
from epiplan.inference.sampling.target import Target
from epiplan.outcomes.findings import Progress

_FLATTENED = 0.4  # the inverse temperature at which importance sampling takes over
_INVERSE_TEMPERATURES = (_FLATTENED, _FLATTENED, 0.65, 1.0)
_PARTICLES_PER_UNKNOWN, _PARTICLES = 128, (384, 2048)
_DRAWS_PER_PROFILE_POINT = 128
ROUGH = 30  # times the integrator's tolerance, where only a gross error matters


def sample_posterior(
    posterior: Posterior,
    modes: Modes,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
) -> Sample:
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
    extra = [modes.mixture()]  # a way into a narrow mode that the tempering passed by
    temper = partial(
        tempered_smc, target, count=count, generator=generator, extra=extra, deadline=deadline
    )
    progress("Approaching the posterior")
    with np.errstate(all="ignore"):
        start = priors.from_scores(generator.standard_normal((priors.size, count)))
        flat = temper(target.evaluate(start), (0, _FLATTENED)).points
        predictor.adapt(posterior.inputs(flat), slack=ROUGH)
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
