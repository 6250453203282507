"""This module is tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, "Sequential Monte
Carlo samplers").

Particles that follow prior * likelihood^b come to follow prior * likelihood^b' when they are
resampled with weights likelihood^(b' - b), and Metropolis steps then spread the copies apart. Each
b' is the largest that keeps a set share of the particles effective. The population finds the whole
of a ridge, and weighs separate modes.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from epiplan.inference.sampling.proposals import DifferentialEvolution, Proposal
from epiplan.inference.sampling.target import Particles, Target, kish_size, resample

_MOST_STAGES = 150
_EFFECTIVE_SHARE = 0.5
_ACCEPTANCE = 0.25  # near the optimum for a random walk in many dimensions
_LEAST_LOG_INCREMENT = -300.0  # far under any that a finite likelihood needs
_BISECTIONS = 16  # which find the increment to 0.5%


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
    """Return the largest rise in inverse temperature that leaves `share` effective."""
    finite = log_likelihoods[np.isfinite(log_likelihoods)]

    def is_gentle(increment: float) -> bool:
        return kish_size(np.exp(increment * finite)) >= share * finite.size

    if is_gentle(most):
        return most
    low, high = _LEAST_LOG_INCREMENT, np.log(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
