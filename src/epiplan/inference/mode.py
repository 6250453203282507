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
from epiplan.inference.sampling.proposals import Mixture, Transform
from epiplan.simulation.faults import hazards

STARTS = 32  # These fill four blocks of the engine's eight lanes.
_LEAST_DAMPING = 1e-12  # This keeps the system solvable.
_MOST_DAMPING = 1e10  # Beyond this, a step is lost in rounding.
_DISTINCT = 4.0  # Two normals show two modes once their squared distance is 4 variances.
_NEGLIGIBLE = 12.0  # A mode this far below the best in log density is 160,000 times less likely.
_STEP = 1e-4  # A second difference is best at the fourth root of the rounding error.
_INSIDE = 1e-9  # Points keep this many prior spreads from a bound, where the density may be 0.
# After _PATIENCE steps, a start is dropped if _HORIZON more like its last would leave it _HOPELESS
# below the best. On six simulated SEIR outbreaks that saved 40% of the search's time, and found the
# same best fits.
_PATIENCE, _HORIZON, _HOPELESS = 20, 300, 50.0
# The rest trade time against a thorough search. The modes only give the best fit and seed the
# sampler, so these numbers cannot bias its draws.
_SCREENED = 1024  # The starts are chosen from this many points of the prior.
_MOST_ITERATIONS = 200  # A climb stops after this many steps.
_LEAST_GAIN = 1e-9  # It also stops once a step gains less than this in log density.
_FIRST_DAMPING = 1e-2  # It begins near a plain Gauss-Newton step.
_DAMPINGS = np.array([1e-3, 0.1, 1, 30])  # Each step tries these multiples of the last damping.
_MOST_MODES = 8  # Only this many modes are kept.
_MOST_PROFILES = 6  # Only this many of the least certain parameters are profiled.
_PROFILE_ITERATIONS = 40  # Each point of a profile climbs for this many steps.
# A profile holds its parameter at these normal scores of its prior, from 1% to 99%.
_PROFILE_SCORES = np.array([-2.3, -1.7, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 1.7, 2.3])


@dataclass(frozen=True, eq=False)
class Modes:
    """These are distinct local maxima, the best first. `points` is shaped (unknowns, modes)."""

    transform: Transform
    points: np.ndarray
    log_densities: np.ndarray
    covariances: np.ndarray  # These are in the transform's coordinates, shaped (modes, d, d).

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
    """Return points along the posterior's ridges, as if they were modes.

    Each is the best point with one parameter held at a quantile of its prior. Those far below the
    best mode are left out.
    """
    with np.errstate(all="ignore"):
        search, size = _LevenbergMarquardt(posterior), posterior.priors.size
        scores = np.tile(_PROFILE_SCORES, (size, 1))
        quantiles = search.transform.forward(posterior.priors.from_scores(scores))
        spread = np.sqrt(np.diag(modes.covariances[0])) / search.scale[:, 0]
        rows = np.argsort(-spread[: len(posterior.parameters)])[:_MOST_PROFILES]
        held = np.repeat(np.eye(size, dtype=bool)[:, rows], _PROFILE_SCORES.size, axis=1)
        here = np.where(held, quantiles[rows].ravel(), search.transform.forward(modes.best))
        here, heights = search.run(here, held, _PROFILE_ITERATIONS)
        good = heights > modes.log_densities[0] - _NEGLIGIBLE
        if not good.any():
            return Modes(search.transform, here[:, good], heights[good], np.empty((0, size, size)))
        # Each point's covariance reaches about halfway to its neighbours.
        stiffness = held * (2 * search.scale / np.gradient(quantiles, axis=1)[rows].ravel()) ** 2
        precisions = search.derivatives(here[:, good])[1]
        precisions += (stiffness.T[good, None] + 0.5) * np.eye(size)
        return search.modes(here[:, good], heights[good], precisions)


class _LevenbergMarquardt:
    """This climbs the log posterior from many starts at once.

    `here` holds their coordinates, shaped (unknowns, starts). Those are logarithms for an unknown
    that is bounded only below. `scale` is each prior's spread in those coordinates.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.priors = posterior, posterior.priors
        self.transform = Transform.of("boxed", self.priors.low, self.priors.high)
        scores = np.tile([-1.0, 1.0], (self.priors.size, 1))
        marks = self.transform.forward(self.priors.from_scores(scores))
        self.scale = (marks[:, 1:] - marks[:, :1]) / 2
        bounds = np.column_stack([self.priors.low, self.priors.high])
        bounds[self.transform.logged] = -np.inf, np.inf
        self.low = bounds[:, :1] + _INSIDE * self.scale
        self.high = bounds[:, 1:] - _INSIDE * self.scale

    def run(
        self, starts: np.ndarray, held: np.ndarray, iterations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each start ends, and its log posterior. Coordinates `held` do not move."""
        here = starts.clip(self.low, self.high)
        heights, damping = self.log_posterior(here), np.full(here.shape[1], _FIRST_DAMPING)
        moving = np.arange(here.shape[1])
        for iteration in range(iterations):
            dampings = (damping[moving] * _DAMPINGS[:, None]).clip(_LEAST_DAMPING)
            trials = self.trials(here[:, moving], held[:, moving], dampings)
            reached = self.log_posterior(trials.reshape(len(here), -1)).reshape(dampings.shape)
            choice = reached.argmax(axis=0), np.arange(moving.size)
            gain = reached[choice] - heights[moving]
            better = gain > 0
            here[:, moving[better]] = trials[:, *choice][:, better]
            heights[moving[better]] = reached[choice][better]
            damping[moving] = np.where(better, dampings[choice], dampings[-1] / _DAMPINGS[0])
            prospect = heights[moving] + _HORIZON * gain.clip(0)
            hopeless = (iteration > _PATIENCE) & (prospect < heights.max() - _HOPELESS)
            goes_on = np.where(better, gain > _LEAST_GAIN, damping[moving] < _MOST_DAMPING)
            moving = moving[goes_on & ~hopeless]
            if not moving.size:
                break
        return here, heights

    def log_priors(self, here: np.ndarray) -> np.ndarray:
        """Return each coordinate's log prior density, shaped like `here`."""
        points = self.transform.inverse(here)
        return self.priors.log_densities(points) + self.transform.log_jacobian(here)

    def log_posterior(self, here: np.ndarray) -> np.ndarray:
        """Return each start's log posterior density, or minus infinity if it is not finite."""
        log_posterior = self.posterior.log_likelihood(self.transform.inverse(here))
        log_posterior += self.log_priors(here).sum(axis=0)
        return np.where(np.isfinite(log_posterior), log_posterior, -np.inf)

    def derivatives(self, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient (starts, d) and curvature (starts, d, d), in the priors' spreads."""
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
        # An unknown stays where it is if the gradient presses it against a bound.
        free = ~np.where(gradient > 0, (here >= self.high).T, (here <= self.low).T) & ~held.T
        unit = free / np.sqrt(np.diagonal(matrix, axis1=1, axis2=2) + 1)
        scaled = matrix * unit[:, None] * unit[..., None]
        damped = scaled + dampings[..., None, None] * np.eye(len(here))
        steps = np.linalg.solve(damped, (gradient * unit)[..., None])[..., 0] * unit
        # No step is longer than two prior spreads.
        steps /= np.maximum(1, np.abs(steps).max(axis=-1, keepdims=True) / 2)
        trials = here[:, None] + steps.transpose(2, 0, 1) * self.scale[..., None]
        return trials.clip(self.low[..., None], self.high[..., None])

    def distinct(self, here: np.ndarray, heights: np.ndarray) -> Modes:
        """Return the modes among the ends of some climbs, without repeats or negligible ones."""
        order = np.argsort(-heights)
        order = order[heights[order] >= heights.max() - _NEGLIGIBLE]
        here, heights = here[:, order], heights[order]
        # Where neither the data nor the prior curve, the prior's width stands in.
        precisions = self.derivatives(here)[1] + 0.5 * np.eye(len(here))
        kept: list[int] = []
        for k in range(order.size):
            apart = ((here[:, kept] - here[:, [k]]) / self.scale).T
            if (np.einsum("mi,mij,mj->m", apart, precisions[kept], apart) > _DISTINCT).all():
                kept.append(k)
        kept = kept[:_MOST_MODES]
        return self.modes(here[:, kept], heights[kept], precisions[kept])

    def modes(self, here: np.ndarray, heights: np.ndarray, precisions: np.ndarray) -> Modes:
        """Return these coordinates as `Modes`, from precisions in units of the priors' spread."""
        covariances = np.linalg.pinv(precisions, hermitian=True) * self.scale * self.scale.T
        return Modes(self.transform, self.transform.inverse(here), heights, covariances)
