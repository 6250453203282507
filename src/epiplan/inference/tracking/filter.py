"""This module is a regularised particle filter and its smoother. It knows no epidemics.

A particle x holds the fixed unknowns and the state. It moves by the model, which need only be
simulated. At a time with data it is weighed by their likelihood L, resampled, and moved a little to
part the copies (see `update.py`).

Where L would leave few effective particles, the filter would collapse. L is then applied in parts,
L^a L^b ..., with a move after each (progressive correction: Musso, Oudjane and Le Gland, "Improving
regularised particle filters").

The smoother draws backward in time by the regression of each cloud on the one that it became:

    x[k] = G x[k + 1] + residual,    G = cov(x[k], x[k + 1]) var(x[k + 1])^-1

(Raanes, "On the ensemble Rauch-Tung-Striebel smoother and its equivalence to the ensemble Kalman
smoother"). For a linear, normal model both tend to Kalman's answer. Their cost is linear in the
number of times. Particles are shaped (rows, particles).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epiplan.inference.sampling.smc import gentle_increment
from epiplan.inference.sampling.target import kish_size, resample
from epiplan.inference.tracking.clouds import Coordinates, Moments, regression
from epiplan.inference.tracking.update import resampled, updated

# Each part of a likelihood must leave this share of the particles effective. A higher share takes
# more parts, and each part blurs the cloud.
_EFFECTIVE_SHARE = 0.4
# The blur h^2, over the root of the share of particles that were lost: for the rows that set a
# scatter, and for the rest. With less, data that keep pulling one way use up the cloud's tail.
_BLURS = np.array([0.1, 1.0])
# Between a likelihood's parts, 1 - h^2 is also multiplied by this for each part so far, so that a
# cloud which is led far regrows its tail.
_KEPT_BETWEEN = 0.7
_JUDGED = 1024  # particles, which give an effective share or a mean to about 3%
# Added to the correlation matrix of a regression. With less, the smoother magnifies the curvature
# of nearly exact relations, and its paths can blow up.
_RIDGE = 1e-4
_REGRESSED = 4000  # particles, which give its correlations to 1 / sqrt(4000) = 0.016
PARTICLES_PER_ROW = 55  # at least, so that a regression explains under 2% of a row by chance


@dataclass(frozen=True, eq=False)
class Evidence:
    """Evidence is the likelihood of the data at one time."""

    # This returns the particles' log likelihoods, and rows that say how widely the model scatters.
    judge: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    focus: np.ndarray  # the rows of a particle that the likelihood reads
    most_parts: int = 100  # each of which moves the cloud by about one standard deviation


class StateSpace(Protocol):
    """A state space is what the filter needs of a model."""

    fixed: slice  # the rows of the fixed unknowns, which come first
    pools: list[np.ndarray]  # the rows of amounts whose total must be kept
    is_whole: bool  # whether the state is in whole numbers, which must not be blurred

    def advance(
        self, step: int, particles: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Return new particles, moved on to time `step`, with NaN where the model broke down."""

    def evidence(self, step: int) -> Evidence | None:
        """Return the evidence of the data at this time, if there are any."""

    def coordinates(self, particles: np.ndarray) -> Coordinates:
        """Return coordinates in which this cloud is nearly normal."""


class Collapse(ArithmeticError):
    """No particle can be brought to the data at `step`."""

    def __init__(self, step: int) -> None:
        super().__init__(f"the filter collapsed at step {step}")
        self.step = step


@dataclass(frozen=True, eq=False)
class BackwardLink:
    """A link regresses the changing rows of a cloud on the cloud that it became."""

    gain: np.ndarray  # G
    offset: np.ndarray  # a column
    spread: np.ndarray  # the largest size of each row's residuals, as a column
    residuals: np.ndarray  # in multiples of the spread, and in half precision, since they are kept


@dataclass(eq=False)
class FilterStep:
    """A step holds what the filter leaves at one time."""

    particles: np.ndarray | None  # given the data so far. Most steps let go of them
    floors: np.ndarray  # of the coordinates
    link: BackwardLink | None = None  # back to the step before
    parts: int = 0  # in which the likelihood was applied
    # The farthest that the data moved a row's mean, in its forecast's standard deviations. It is
    # measured only if they took several parts.
    surprise: float = 0.0


def filtered(
    space: StateSpace, step: int, earlier: FilterStep, paths: int, generator: np.random.Generator
) -> FilterStep:
    """Take one step on from the `earlier` one, and keep what it takes to smooth `paths` paths."""
    before = earlier.particles
    assert before is not None
    particles = space.advance(step, before, generator)
    if not (is_sound := np.isfinite(particles).all(axis=0)).all():
        if is_sound.sum() <= len(particles):
            raise Collapse(step)
        chosen = generator.permutation(resample(is_sound.astype(float), is_sound.size, generator))
        before, particles = before[:, chosen], particles[:, chosen]
    coordinates = space.coordinates(particles)
    found = FilterStep(particles, coordinates.floors)
    if paths and step:
        count = max(_REGRESSED, PARTICLES_PER_ROW * len(before), paths)
        x = Coordinates(earlier.floors, space.pools).forward(before[:, :count])[space.fixed.stop :]
        found.link = _link(x, coordinates.forward(particles[:, :count]), paths)
    if evidence := space.evidence(step):
        found.particles, found.parts = condition(
            space, particles, coordinates, evidence, generator, step
        )
        if found.parts > 1:
            forecast = Moments(coordinates.forward(particles[:, :_JUDGED]))
            mean = coordinates.forward(found.particles[:, :_JUDGED]).mean(axis=1, keepdims=True)
            found.surprise = float(np.abs((mean - forecast.mean) * forecast.inverse).max())
    return found


def condition(
    space: StateSpace,
    particles: np.ndarray,
    coordinates: Coordinates,
    evidence: Evidence,
    generator: np.random.Generator,
    step: int,
) -> tuple[np.ndarray, int]:
    """Apply the evidence. Return equally weighted particles, and the number of parts it took."""
    left, count = 1.0, particles.shape[1]
    for part in range(1, evidence.most_parts + 1):
        logs, scatter = evidence.judge(particles)
        if (possible := np.isfinite(logs)).sum() <= len(particles):
            break
        logs = np.where(possible, logs - logs[possible].max(), -np.inf)
        if space.is_whole:
            return resampled(particles, np.exp(logs), space.fixed, coordinates, generator), 1
        judged = logs[possible][:_JUDGED]
        power = gentle_increment(judged - judged.max(), left, _EFFECTIVE_SHARE)
        weights, left = np.exp(power * logs), left - power
        lost = max(1 - kish_size(weights) / count, 0)
        blur = 1 - (1 - np.sqrt(lost) * _BLURS) * (_KEPT_BETWEEN ** (part - 1) if left > 0 else 1)
        points = coordinates.forward(particles, scatter)
        sizes = np.arange(len(points) - len(scatter), len(points))
        particles = coordinates.inverse(
            updated(points, weights, sizes, evidence.focus, blur, generator)
        )
        if left <= 0:
            return particles, part
        if not np.isfinite(particles).all():
            break
        coordinates = space.coordinates(particles)
    raise Collapse(step)


def smoothed(space: StateSpace, steps: Sequence[FilterStep], last: np.ndarray) -> np.ndarray:
    """Return paths that end in the particles `last`, shaped (steps, rows, paths)."""
    coordinates = [Coordinates(x.floors, space.pools) for x in steps]
    paths = np.empty((len(steps), *last.shape))
    paths[-1] = last
    for k in range(len(steps) - 1, 0, -1):
        link = steps[k].link
        assert link is not None
        x = link.gain @ coordinates[k].forward(paths[k]) + link.offset
        x += link.spread * link.residuals[:, : last.shape[1]]
        paths[k - 1] = coordinates[k - 1].inverse(np.concatenate([last[space.fixed], x]))
    return paths


def _link(x: np.ndarray, y: np.ndarray, paths: int) -> BackwardLink:
    gain, residuals = regression(x, y, _RIDGE)
    offset = x[:, :1] - gain @ y[:, :1] - residuals[:, :1]
    spread = np.abs(residuals[:, :paths]).max(axis=1, keepdims=True) + np.finfo(float).tiny
    return BackwardLink(gain, offset, spread, (residuals[:, :paths] / spread).astype(np.float16))
