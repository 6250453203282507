"""The most probable values: Levenberg-Marquardt from many starts, side by side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.inference.transforms import Chart
from epiplan.simulation.faults import hazards

STARTS = 32
_SCREENED, _MOST_ITERATIONS = 1024, 200
_DAMPINGS = np.array([1e-3, 0.1, 1, 30])  # tried at once, as multiples of the last one
_PROFILE_SCORES = np.array([-2.3, -1.7, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 1.7, 2.3])
_MOST_PROFILES = 6
_NEGLIGIBLE = 12.0  # in log density below the best


@dataclass(frozen=True, eq=False)
class Modes:
    """Distinct local maxima, the best first, with their normal approximations in `chart`."""

    chart: Chart
    points: np.ndarray
    log_densities: np.ndarray
    covariances: np.ndarray

    @property
    def best(self) -> np.ndarray:
        return self.points[:, :1]


def find_modes(posterior: Posterior, generator: np.random.Generator) -> Modes:
    """Also fits the integrator's steps to the modes."""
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
    modes = climb(posterior, points[:, np.union1d(best, usable[: STARTS // 4])])
    posterior.predictor.adapt(posterior.inputs(modes.points), afresh=True)
    return climb(posterior, modes.points)


def climb(posterior: Posterior, starts: np.ndarray) -> Modes:
    with np.errstate(all="ignore"):
        search = _Climb(posterior)
        here = search.chart.coordinates(starts)
        return search.distinct(*search.run(here, np.zeros(here.shape, bool), _MOST_ITERATIONS))


def profiles(posterior: Posterior, modes: Modes) -> Modes:
    """The best points with one parameter held at a quantile of its prior, where they are good."""
    with np.errstate(all="ignore"):
        search, size = _Climb(posterior), posterior.priors.size
        scores = np.tile(_PROFILE_SCORES, (size, 1))
        levels = search.chart.coordinates(posterior.priors.from_scores(scores))
        spread = np.sqrt(np.diag(modes.covariances[0])) / search.scale[:, 0]
        rows = np.argsort(-spread[: len(posterior.parameters)])[:_MOST_PROFILES]
        held = np.repeat(np.eye(size, dtype=bool)[:, rows], _PROFILE_SCORES.size, axis=1)
        here = np.where(held, levels[rows].ravel(), search.chart.coordinates(modes.best))
        here, heights = search.run(here, held, 40)
        good = heights > modes.log_densities[0] - _NEGLIGIBLE
        if not good.any():
            return Modes(search.chart, here[:, good], heights[good], np.empty((0, size, size)))
        # Each reaches about halfway to its neighbours.
        stiffness = held * (2 * search.scale / np.gradient(levels, axis=1)[rows].ravel()) ** 2
        precisions = search.slope(here[:, good])[1]
        precisions += (stiffness.T[good, None] + 0.5) * np.eye(size)
        return search.modes(here[:, good], heights[good], precisions)


class _Climb:
    """Works in logarithms for unknowns that are bounded only below, and within the others' box."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.priors = posterior, posterior.priors
        self.chart = Chart.of("boxed", self.priors.low, self.priors.high)
        scores = np.tile([-7.0, -1.0, 1.0, 7.0], (self.priors.size, 1))
        marks = self.chart.coordinates(self.priors.from_scores(scores))
        self.scale = (marks[:, 2:3] - marks[:, 1:2]) / 2
        bounds = np.column_stack([self.priors.low, self.priors.high])
        bounds[self.chart.logged] = -np.inf, np.inf
        # Just inside, where a density that vanishes on the bound still has a logarithm.
        self.low, self.high = bounds[:, :1] + 1e-9 * self.scale, bounds[:, 1:] - 1e-9 * self.scale

    def run(
        self, starts: np.ndarray, held: np.ndarray, iterations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each start ends, and how high. The coordinates `held` do not move."""
        here = starts.clip(self.low, self.high)
        heights, damping = self.height(here), np.full(here.shape[1], 1e-2)
        moving = np.arange(here.shape[1])
        for iteration in range(iterations):
            dampings = (damping[moving] * _DAMPINGS[:, None]).clip(1e-12)
            trials = self.trials(here[:, moving], held[:, moving], dampings)
            reached = self.height(trials.reshape(len(here), -1)).reshape(dampings.shape)
            choice = reached.argmax(axis=0), np.arange(moving.size)
            gain = reached[choice] - heights[moving]
            better = gain > 0
            here[:, moving[better]] = trials[:, *choice][:, better]
            heights[moving[better]] = reached[choice][better]
            damping[moving] = np.where(better, dampings[choice], 1e3 * dampings[-1])
            hopeless = (iteration > 20) & (
                heights[moving] + 300 * gain.clip(0) < heights.max() - 50
            )
            moving = moving[np.where(better, gain > 1e-9, damping[moving] < 1e10) & ~hopeless]
            if not moving.size:
                break
        return here, heights

    def log_priors(self, here: np.ndarray) -> np.ndarray:
        return self.priors.log_densities(self.chart.points(here)) + self.chart.log_stretch(here)

    def height(self, here: np.ndarray) -> np.ndarray:
        height = self.posterior.log_likelihood(self.chart.points(here))
        height += self.log_priors(here).sum(axis=0)
        return np.where(np.isfinite(height), height, -np.inf)

    def slope(self, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature, in units of the priors' spread."""
        gradient, matrix = self.posterior.scoring(self.chart.points(here))
        stretch = (np.exp(self.chart.log_stretch(here)) * self.scale).T
        gradient, matrix = gradient * stretch, matrix * stretch[:, None] * stretch[..., None]
        step = 1e-4 * self.scale
        centre = here.clip(self.low + step, self.high - step)
        below, middle, above = (self.log_priors(centre + sign * step) for sign in (-1, 0, 1))
        diagonal = np.arange(len(here))
        matrix[:, diagonal, diagonal] += ((2 * middle - below - above).T / 1e-8).clip(0)
        gradient += (above - below).T / 2e-4
        return tuple(np.nan_to_num(x, posinf=0, neginf=0) for x in (gradient, matrix))

    def trials(self, here: np.ndarray, held: np.ndarray, dampings: np.ndarray) -> np.ndarray:
        """Shaped (unknowns, dampings, starts)."""
        gradient, matrix = self.slope(here)
        free = ~np.where(gradient > 0, (here >= self.high).T, (here <= self.low).T) & ~held.T
        unit = free / np.sqrt(np.diagonal(matrix, axis1=1, axis2=2) + 1)
        scaled = matrix * unit[:, None] * unit[..., None]
        damped = scaled + dampings[..., None, None] * np.eye(len(here))
        steps = np.linalg.solve(damped, (gradient * unit)[..., None])[..., 0] * unit
        steps /= np.maximum(1, np.abs(steps).max(axis=-1, keepdims=True) / 2)
        trials = here[:, None] + steps.transpose(2, 0, 1) * self.scale[..., None]
        return trials.clip(self.low[..., None], self.high[..., None])

    def distinct(self, here: np.ndarray, heights: np.ndarray) -> Modes:
        order = np.argsort(-heights)
        order = order[heights[order] >= heights.max() - _NEGLIGIBLE]
        here, heights = here[:, order], heights[order]
        # Where neither the data nor the prior curve, the prior's width stands in.
        precisions = self.slope(here)[1] + 0.5 * np.eye(len(here))
        kept: list[int] = []
        for k in range(order.size):
            apart = ((here[:, kept] - here[:, [k]]) / self.scale).T
            if (np.einsum("mi,mij,mj->m", apart, precisions[kept], apart) > 4).all():
                kept.append(k)
        kept = kept[:8]
        return self.modes(here[:, kept], heights[kept], precisions[kept])

    def modes(self, here: np.ndarray, heights: np.ndarray, precisions: np.ndarray) -> Modes:
        covariances = np.linalg.pinv(precisions, hermitian=True) * self.scale * self.scale.T
        return Modes(self.chart, self.chart.points(here), heights, covariances)
