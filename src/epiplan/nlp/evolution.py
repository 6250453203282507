"""This search only compares values, so it suits a function of a few numbers with steps or noise.

It is the CMA evolution strategy (Hansen, The CMA Evolution Strategy: A Tutorial, arXiv:1604.00772)
with the rank-mu update alone, since the searches here are too short for evolution paths to pay.
Each generation draws points x = m + y with y ~ N(0, C), weighs the better half by w, and sets

    m <- m + sum(w y),    C <- (1 - c) C + c sum(w y y').
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epiplan.nlp.problem import Monitor

# A larger one is less misled by noise and plateaus, but each point is a simulation.
POPULATION = 16
_LEARNING = 0.2  # This is c for up to six numbers. With more, each direction is sampled less often.


def evolve(
    merits: Callable[[np.ndarray], np.ndarray],
    size: int,
    generations: int,
    generator: np.random.Generator,
    monitor: Monitor,
) -> np.ndarray:
    """Return the point with the least merit that is met. The search begins at N(0, I).

    `merits` takes points shaped (points, size), and returns a value for each.
    """
    weights = np.log(POPULATION / 2 + 0.5) - np.log(np.arange(1, POPULATION // 2 + 1))
    weights, rate = weights / weights.sum(), _LEARNING * min(6 / size, 1)
    mean, covariance, best, least = np.zeros(size), np.eye(size), np.zeros(size), np.inf
    for _ in range(generations):
        if monitor():
            break
        steps = generator.standard_normal((POPULATION, size)) @ np.linalg.cholesky(covariance).T
        steps[0] = 0  # the mean itself is often the best
        found = merits(mean + steps)
        order = np.argsort(found, kind="stable")[: weights.size]
        if found[order[0]] < least:
            best, least = mean + steps[order[0]], found[order[0]]
        mean = mean + weights @ steps[order]
        covariance = (1 - rate) * covariance + rate * (steps[order].T * weights) @ steps[order]
    return best
