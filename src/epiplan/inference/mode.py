"""This module finds the posterior's modes, by Levenberg-Marquardt from many starts side by side.

With g the gradient of the log posterior and H its Gauss-Newton curvature, each step d solves

    (H + damping diag(H + I)) d = g

for several dampings at once, and the best is kept (Marquardt 1963, doi:10.1137/0111030). The
inverse of H at a mode is the covariance of its Laplace approximation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.inference.sampling.proposals import Mixture
from epiplan.inference.sampling.transforms import Transform
from epiplan.simulation.faults import hazards

# The modes only give the best fit and seed the sampler, so these numbers cannot bias its draws.
STARTS = 32  # four blocks of the engine's eight lanes
_SCREENED = 1024  # points of the prior, from which the starts are chosen
_MOST_ITERATIONS = 200
_DAMPINGS = np.array([1e-3, 0.1, 1, 30])  # tried at once, as multiples of the last one
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-12  # keeps the system solvable
_MOST_DAMPING = 1e10  # beyond which a step is lost in rounding
_LEAST_GAIN = 1e-9  # in log density
_PROFILE_SCORES = np.array([-2.3, -1.7, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 1.7, 2.3])  # 1% to 99%
_MOST_PROFILES = 6
_PROFILE_ITERATIONS = 40
_MOST_MODES = 8
_DISTINCT = 4.0  # a squared distance in deviations: two normals show two modes from 2 apart
_NEGLIGIBLE = 12.0  # in log density below the best, which is a factor of 160,000
# After some steps, a start is dropped if many more like its last would leave it far below the best.
# On six simulated SEIR outbreaks that saved 40% of the search's time, and found the same best fits.
_PATIENCE = 20
_HORIZON = 300
_HOPELESS = 50.0
_STEP = 1e-4  # of a second difference, in prior spreads: the fourth root of the rounding error
_INSIDE = 1e-9  # the distance kept from a bound, in prior spreads


@dataclass(frozen=True, eq=False)
class Modes:
    """These are distinct local maxima, the best first. `points` is shaped (unknowns, modes)."""

    transform: Transform
    points: np.ndarray
    log_densities: np.ndarray
    covariances: np.ndarray

    @property
    def best(self) -> np.ndarray:
        """Return the highest mode, shaped (unknowns, 1)."""
        return self.points[:, :1]

    def mixture(self) -> Mixture:
        """Return a proposal with one component for each mode."""
        centres = self.transform.forward(self.points).T
        return Mixture(self.transform, np.ones(len(centres)), centres, self.covariances)


def find_modes(posterior: Posterior, generator: np.random.Generator) -> Modes:
    """Find the posterior's modes from many starts, and fit the integrator's steps to them."""
    scores = generator.standard_normal((posterior.priors.size, _SCREENED))
    scores[:, 0] = 0
    points = posterior.priors.from_scores(scores)
    likelihoods = posterior.log_likelihood(points)
    usable = np.flatnonzero(np.isfinite(likelihoods))
    if not usable.size:
        system = posterior.predictor.system
        causes = hazards(column([system.outputs, system.rate]))
        raise InputError(
            f"{posterior.problem.place('data')}: at no value of the parameters tried is what the "
            f"data observe a finite number. In `observes` and the flows, look for {causes}."
        )
    # The best of the screened points may share one basin, so some others start too.
    best = usable[np.argsort(-likelihoods[usable])[: 3 * STARTS // 4]]
    modes = maximise(posterior, points[:, np.union1d(best, usable[: STARTS // 4])])
    posterior.predictor.adapt(posterior.inputs(modes.points), afresh=True)
    return maximise(posterior, modes.points)


def maximise(posterior: Posterior, starts: np.ndarray) -> Modes:
    """Climb from `starts`, shaped (unknowns, starts), and return the distinct modes reached."""
    with np.errstate(all="ignore"):
        search = _LevenbergMarquardt(posterior)
        here = search.transform.forward(starts)
        return search.distinct(*search.run(here, np.zeros(here.shape, bool), _MOST_ITERATIONS))


def profiles(posterior: Posterior, modes: Modes) -> Modes:
    """Return the good ones among the best points with one parameter held at a prior quantile."""
    with np.errstate(all="ignore"):
        search, size = _LevenbergMarquardt(posterior), posterior.priors.size
        scores = np.tile(_PROFILE_SCORES, (size, 1))
        quantiles = search.transform.forward(posterior.priors.from_scores(scores))
        spread = np.sqrt(np.diag(modes.covariances[0])) / search.scale[:, 0]
        rows = np.argsort(-spread[: len(posterior.parameters)])[:_MOST_PROFILES]
        held = np.repeat(np.eye(size, dtype=bool)[:, rows], _PROFILE_SCORES.size, axis=1)
        here = np.where(held, quantiles[rows].ravel(), search.transform.forward(modes.best))
        here, levels = search.run(here, held, _PROFILE_ITERATIONS)
        good = levels > modes.log_densities[0] - _NEGLIGIBLE
        if not good.any():
            return Modes(search.transform, here[:, good], levels[good], np.empty((0, size, size)))
        # Each reaches about halfway to its neighbours.
        stiffness = held * (2 * search.scale / np.gradient(quantiles, axis=1)[rows].ravel()) ** 2
        precisions = search.derivatives(here[:, good])[1]
        precisions += (stiffness.T[good, None] + 0.5) * np.eye(size)
        return search.modes(here[:, good], levels[good], precisions)


class _LevenbergMarquardt:
    """This climbs in logarithms for unknowns bounded only below, and in the others' box."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.priors = posterior, posterior.priors
        self.transform = Transform.of("boxed", self.priors.low, self.priors.high)
        scores = np.tile([-1.0, 1.0], (self.priors.size, 1))
        marks = self.transform.forward(self.priors.from_scores(scores))
        self.scale = (marks[:, 1:] - marks[:, :1]) / 2
        bounds = np.column_stack([self.priors.low, self.priors.high])
        bounds[self.transform.logged] = -np.inf, np.inf
        # Just inside, where a density that vanishes on the bound still has a logarithm.
        self.low, self.high = (
            bounds[:, :1] + _INSIDE * self.scale,
            bounds[:, 1:] - _INSIDE * self.scale,
        )

    def run(
        self, starts: np.ndarray, held: np.ndarray, iterations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each start ends, and its log posterior. Coordinates `held` do not move."""
        here = starts.clip(self.low, self.high)
        levels, damping = self.log_posterior(here), np.full(here.shape[1], _FIRST_DAMPING)
        moving = np.arange(here.shape[1])
        for iteration in range(iterations):
            dampings = (damping[moving] * _DAMPINGS[:, None]).clip(_LEAST_DAMPING)
            trials = self.trials(here[:, moving], held[:, moving], dampings)
            reached = self.log_posterior(trials.reshape(len(here), -1)).reshape(dampings.shape)
            choice = reached.argmax(axis=0), np.arange(moving.size)
            gain = reached[choice] - levels[moving]
            better = gain > 0
            here[:, moving[better]] = trials[:, *choice][:, better]
            levels[moving[better]] = reached[choice][better]
            damping[moving] = np.where(better, dampings[choice], dampings[-1] / _DAMPINGS[0])
            hopeless = (iteration > _PATIENCE) & (
                levels[moving] + _HORIZON * gain.clip(0) < levels.max() - _HOPELESS
            )
            goes_on = np.where(better, gain > _LEAST_GAIN, damping[moving] < _MOST_DAMPING)
            moving = moving[goes_on & ~hopeless]
            if not moving.size:
                break
        return here, levels

    def log_priors(self, here: np.ndarray) -> np.ndarray:
        return self.priors.log_densities(
            self.transform.inverse(here)
        ) + self.transform.log_jacobian(here)

    def log_posterior(self, here: np.ndarray) -> np.ndarray:
        log_posterior = self.posterior.log_likelihood(self.transform.inverse(here))
        log_posterior += self.log_priors(here).sum(axis=0)
        return np.where(np.isfinite(log_posterior), log_posterior, -np.inf)

    def derivatives(self, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the curvature, in units of the priors' spread."""
        gradient, matrix = self.posterior.scoring(self.transform.inverse(here))
        jacobian = (np.exp(self.transform.log_jacobian(here)) * self.scale).T
        gradient, matrix = gradient * jacobian, matrix * jacobian[:, None] * jacobian[..., None]
        step = _STEP * self.scale
        centre = here.clip(self.low + step, self.high - step)
        below, middle, above = (self.log_priors(centre + sign * step) for sign in (-1, 0, 1))
        diagonal = np.arange(len(here))
        matrix[:, diagonal, diagonal] += ((2 * middle - below - above).T / _STEP**2).clip(0)
        gradient += (above - below).T / (2 * _STEP)
        return tuple(np.nan_to_num(x, posinf=0, neginf=0) for x in (gradient, matrix))

    def trials(self, here: np.ndarray, held: np.ndarray, dampings: np.ndarray) -> np.ndarray:
        """Return the point that each damping leads to, shaped (unknowns, dampings, starts)."""
        gradient, matrix = self.derivatives(here)
        free = ~np.where(gradient > 0, (here >= self.high).T, (here <= self.low).T) & ~held.T
        unit = free / np.sqrt(np.diagonal(matrix, axis1=1, axis2=2) + 1)
        scaled = matrix * unit[:, None] * unit[..., None]
        damped = scaled + dampings[..., None, None] * np.eye(len(here))
        steps = np.linalg.solve(damped, (gradient * unit)[..., None])[..., 0] * unit
        steps /= np.maximum(1, np.abs(steps).max(axis=-1, keepdims=True) / 2)
        trials = here[:, None] + steps.transpose(2, 0, 1) * self.scale[..., None]
        return trials.clip(self.low[..., None], self.high[..., None])

    def distinct(self, here: np.ndarray, levels: np.ndarray) -> Modes:
        order = np.argsort(-levels)
        order = order[levels[order] >= levels.max() - _NEGLIGIBLE]
        here, levels = here[:, order], levels[order]
        # Where neither the data nor the prior curve, the prior's width stands in.
        precisions = self.derivatives(here)[1] + 0.5 * np.eye(len(here))
        kept: list[int] = []
        for k in range(order.size):
            apart = ((here[:, kept] - here[:, [k]]) / self.scale).T
            if (np.einsum("mi,mij,mj->m", apart, precisions[kept], apart) > _DISTINCT).all():
                kept.append(k)
        kept = kept[:_MOST_MODES]
        return self.modes(here[:, kept], levels[kept], precisions[kept])

    def modes(self, here: np.ndarray, levels: np.ndarray, precisions: np.ndarray) -> Modes:
        covariances = np.linalg.pinv(precisions, hermitian=True) * self.scale * self.scale.T
        return Modes(self.transform, self.transform.inverse(here), levels, covariances)
