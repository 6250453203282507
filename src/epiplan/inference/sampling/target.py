"""This module holds the density to sample, and the Metropolis-Hastings step that keeps it.

At inverse temperature b the target is

    p_b(x) ~ prior(x) likelihood(x)^b,

the prior at 0 and the posterior at 1. A proposal x' ~ q(x' | x) is accepted with probability
min(1, p_b(x') q(x | x') / (p_b(x) q(x' | x))) (Hastings 1970, doi:10.1093/biomet/57.1.97).

Points are shaped (unknowns, samples).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiplan.inference.sampling.proposals import Proposal, Transform


@dataclass(frozen=True, eq=False)
class Particles:
    """These are points, shaped (unknowns, count), with their log priors and log likelihoods."""

    points: np.ndarray
    log_priors: np.ndarray
    log_likelihoods: np.ndarray

    def take(self, chosen: np.ndarray) -> Particles:
        """Return the particles at these indices."""
        return Particles(
            self.points[:, chosen], self.log_priors[chosen], self.log_likelihoods[chosen]
        )


@dataclass(eq=False)
class Target:
    """A target is a prior and a likelihood. It counts the likelihood's evaluations."""

    log_prior: Callable[[np.ndarray], np.ndarray]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray  # These two bound the prior's support.
    high: np.ndarray
    # This makes the likelihood accurate near some points, and returns whether that changed it.
    refine: Callable[[np.ndarray], bool] = lambda points: False
    work: Callable[[], float] = lambda: 0.0  # This counts the operations of one likelihood.
    evaluations: int = 0

    @property
    def size(self) -> int:
        """Return the number of unknowns."""
        return self.low.size

    @property
    def transforms(self) -> list[Transform]:
        """Return the transforms in which proposals are shaped. The last has no bounds."""
        return [Transform.of(kind, self.low, self.high) for kind in ("plain", "log", "free")]

    def evaluate(self, points: np.ndarray) -> Particles:
        """Return the points with their log priors and log likelihoods."""
        log_priors = self.log_prior(points)
        possible = np.isfinite(log_priors)
        log_likelihoods = np.full(log_priors.size, -np.inf)
        if possible.any():
            log_likelihoods[possible] = self.log_likelihood(points[:, possible])
        self.evaluations += int(possible.sum())
        return Particles(points, np.where(possible, log_priors, -np.inf), log_likelihoods)

    def step(
        self,
        old: Particles,
        proposal: Proposal,
        generator: np.random.Generator,
        inverse_temperature: float = 1.0,
    ) -> tuple[Particles, float]:
        """Take one Metropolis-Hastings step, and return the particles and the share accepted."""
        points, log_correction = proposal(old.points, generator)
        new = self.evaluate(points)
        gain = inverse_temperature * (new.log_likelihoods - old.log_likelihoods)
        gain = gain + new.log_priors - old.log_priors
        accepted = -generator.standard_exponential(gain.size) < gain + log_correction
        return Particles(
            np.where(accepted, new.points, old.points),
            np.where(accepted, new.log_priors, old.log_priors),
            np.where(accepted, new.log_likelihoods, old.log_likelihoods),
        ), float(accepted.mean())


def resample(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Return indices in proportion to `weights`, by systematic resampling."""
    totals = weights.cumsum()
    return np.searchsorted(totals, (np.arange(count) + generator.random()) / count * totals[-1])


def kish_size(weights: np.ndarray) -> float:
    """Return the effective sample size of weighted points."""
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares > 0 else 0.0
