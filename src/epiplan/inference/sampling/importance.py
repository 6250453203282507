"""This module is adaptive importance sampling (Cappe et al., "Adaptive importance sampling in
general mixture classes").

Each round fits a mixture q to the last round's points, draws from it, and resamples with weights

    w(x) = prior(x) likelihood(x)^b / q(x),

truncated at sqrt(n) times their mean (Ionides, "Truncated importance sampling"). Chains are slow
to find the thin ends of a curved ridge; a mixture fitted at a lower b covers them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiplan.inference.sampling.proposals import Mixture
from epiplan.inference.sampling.target import Target, kish_size, resample

_DRAWS_PER_UNKNOWN = 800
_MOST_DRAWS = 8192
_LEAST_EFFECTIVE_PER_UNKNOWN = 20


def adaptive_importance_sampling(
    target: Target,
    pool: np.ndarray,
    inverse_temperatures: Sequence[float],
    generator: np.random.Generator,
) -> tuple[np.ndarray | None, Mixture | None]:
    """Return points at the last inverse temperature, and the best mixture for the first.

    `pool` roughly covers the first. There are no points if the weights degenerate.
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
