"""This module moves a population of points from the prior to the posterior, in two ways.

The first is tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, "Sequential Monte Carlo
samplers"). Particles that follow prior * likelihood^b come to follow prior * likelihood^b' when
they are resampled with weights likelihood^(b' - b), and Metropolis steps then spread the copies
apart. Each b' is the largest that keeps a set share of the particles effective. The population
finds the whole of a ridge, and weighs separate modes.

The second is adaptive importance sampling (Cappe et al., "Adaptive importance sampling in general
mixture classes"). Each round fits a mixture q to the last round's points, draws n from it, and
resamples with weights

    w(x) = prior(x) likelihood(x)^b / q(x),

truncated at sqrt(n) times their mean (Ionides, "Truncated importance sampling"). Chains are slow
to find the thin ends of a curved ridge, but a mixture that is fitted at a lower b covers them.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from epiplan.inference.sampling.proposals import DifferentialEvolution, Mixture, Proposal
from epiplan.inference.sampling.target import Particles, Target, kish_size, resample

_ACCEPTANCE = 0.25  # This rate is near the optimum for a random walk in many dimensions.
_LEAST_LOG_INCREMENT = -300.0  # No finite likelihood needs a rise in b as small as this.
_BISECTIONS = 16  # From that bound, these find the rise to 0.5%.
# The rest trade time against how well the points cover the target. Metropolis chains follow, and
# correct what they miss.
_MOST_STAGES = 150  # Tempering jumps to its goal after this many stages.
_EFFECTIVE_SHARE = 0.5  # Each stage leaves this share of the particles effective.
_DRAWS_PER_UNKNOWN = 800  # Importance sampling draws this many from each mixture.
_MOST_DRAWS = 8192  # It draws no more than this, however many unknowns there are.
_LEAST_EFFECTIVE_PER_UNKNOWN = 20  # It gives up if the weights leave fewer than this.


def tempered_smc(
    target: Target,
    particles: Particles,
    span: tuple[float, float],
    count: int,
    generator: np.random.Generator,
    extra: Sequence[Proposal] = (),
    deadline: float = np.inf,
) -> Particles:
    """Carry particles from the first inverse temperature of `span` to the second.

    Each stage ends with one step of each `extra` proposal.
    """
    (power, goal), transforms = span, target.transforms
    scales = np.ones(len(transforms))
    for stage in range(1, _MOST_STAGES + 1):
        is_last = stage == _MOST_STAGES or time.perf_counter() > deadline
        relative = particles.log_likelihoods - particles.log_likelihoods.max()
        increment = goal - power if is_last else gentle_increment(relative, goal - power)
        power += increment
        pools = [transform.forward(particles.points) for transform in transforms]
        particles = particles.take(resample(np.exp(increment * relative), count, generator))
        for _ in range(2 + target.size // 4):
            for k, transform in enumerate(transforms):
                walk = DifferentialEvolution(transform, pools[k], scales[k])
                particles, accepted = target.step(particles, walk, generator, power)
                scales[k] = min(1, scales[k] * np.exp(2 * (accepted - _ACCEPTANCE)))
        for proposal in extra:
            particles, _ = target.step(particles, proposal, generator, power)
        if np.isclose(power, goal, rtol=1e-12, atol=0):
            break
    return particles


def gentle_increment(
    log_likelihoods: np.ndarray, most: float, share: float = _EFFECTIVE_SHARE
) -> float:
    """Return the largest rise in b, up to `most`, that leaves `share` of the points effective.

    The highest of the `log_likelihoods` should be 0.
    """
    finite = log_likelihoods[np.isfinite(log_likelihoods)]
    # Weights within a ratio r leave a share of at least 4 r / (1 + r)^2 (Kantorovich's inequality).
    log_ratio, spread = 2 * np.arccosh(share**-0.5), np.ptp(finite) if finite.size else 0.0

    def is_gentle(increment: float) -> bool:
        if increment * spread < log_ratio:
            return True
        return kish_size(np.exp(increment * finite)) >= share * finite.size

    if is_gentle(most):
        return most
    low, high = _LEAST_LOG_INCREMENT, np.log(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def adaptive_importance_sampling(
    target: Target,
    pool: np.ndarray,
    inverse_temperatures: Sequence[float],
    generator: np.random.Generator,
) -> tuple[np.ndarray | None, Mixture | None]:
    """Return points at the last inverse temperature, and the best mixture for the first.

    `pool` must roughly cover the target at the first. If the weights degenerate, None is returned
    in place of the points.
    """
    count, widest = min(_DRAWS_PER_UNKNOWN * target.size, _MOST_DRAWS), None
    for power in inverse_temperatures:
        mixtures = [Mixture.fitted(transform, pool) for transform in target.transforms]
        drawn, weights, sizes = [], [], []
        for mixture in mixtures:
            points, log_densities = mixture.sample(count, generator)
            found = target.evaluate(points)
            logs = power * found.log_likelihoods + found.log_priors - log_densities
            ratios = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
            ratios = ratios.clip(max=ratios.mean() * np.sqrt(count))
            sizes.append(kish_size(ratios))
            drawn.append(points)
            weights.append(np.nan_to_num(ratios / ratios.sum() * sizes[-1]))
        if sum(sizes) < _LEAST_EFFECTIVE_PER_UNKNOWN * target.size:
            return None, widest
        if power == inverse_temperatures[0]:
            widest = mixtures[int(np.argmax(sizes))]
        chosen = resample(np.concatenate(weights), count, generator)
        pool = np.hstack(drawn)[:, generator.permutation(chosen)]
    return pool, widest
