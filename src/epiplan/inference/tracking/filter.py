"""A regularised particle filter, and its smoother. It knows no epidemics.

A particle x holds the state and the fixed unknowns. It moves by the model, which need only be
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

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epiplan.inference.sampling.smc import gentle_increment
from epiplan.inference.sampling.target import kish_size, resample
from epiplan.inference.tracking.coordinates import Coordinates
from epiplan.inference.tracking.update import resampled, standardised, updated

_EFFECTIVE_SHARE = 0.4  # of the particles, that each part of a likelihood must leave
# The blur h^2, over the root of the share of particles that were lost: for the rows that set a
# scatter, and for the rest. With less, data that keep pulling one way use up the cloud's tail.
_BLURS = np.array([0.1, 1.0])
# Between a likelihood's parts, 1 - h^2 is also multiplied by this for each part so far.
_KEPT_BETWEEN = 0.7
_MOST_PARTS = 100
_JUDGED = 1024  # particles that choose the size of a part
# Added to the correlation matrix of a regression. With less, the smoother magnifies the curvature
# of nearly exact relations, and its paths can blow up.
_RIDGE = 1e-4
_REGRESSED = 4000  # particles that are enough to fit it
PARTICLES_PER_ROW = 55  # at least, so that chance correlations stay small


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data at one time, as a likelihood of the particles."""

    # From particles: the log likelihood, and rows that say how widely the model scatters there.
    judge: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    focus: np.ndarray  # the rows of a particle that the likelihood reads


class StateSpace(Protocol):
    """What the filter needs of a model."""

    # If the state is in whole numbers: the rows of the fixed unknowns, which alone may be moved.
    movable: slice | None = None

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
class _Regression:
    """A cloud on the one that it became, each in its own coordinates."""

    before: Coordinates
    after: Coordinates
    gain: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class Filtered:
    """What one pass through the data leaves, including what the smoother needs."""

    particles: np.ndarray  # at the last time
    parts: np.ndarray  # by time, in how many the likelihood was applied
    # By time, the farthest that the data moved a row's mean, in its forecast's standard deviations.
    surprises: np.ndarray
    regressions: list[_Regression]


def particle_filter(
    space: StateSpace,
    particles: np.ndarray,
    steps: range,
    generator: np.random.Generator,
    paths: int = 0,
    on_step: Callable[[int, np.ndarray], None] = lambda step, particles: None,
) -> Filtered:
    """Filter through the `steps`, and keep what it takes to smooth `paths` paths.

    The particles are those of the step before the first. `on_step` is shown them after each.
    """
    parts, surprises, regressions = np.zeros(steps.stop, int), np.zeros(steps.stop), []
    coordinates = space.coordinates(particles)
    for step in steps:
        before, particles = particles, space.advance(step, particles, generator)
        if not (sound := np.isfinite(particles.sum(axis=0))).all():
            if sound.sum() <= len(particles):
                raise Collapse(step)
            chosen = generator.permutation(resample(sound * 1.0, sound.size, generator))
            before, particles = before[:, chosen], particles[:, chosen]
        earlier, coordinates = coordinates, space.coordinates(particles)
        if paths and step:
            regressions.append(_regression(earlier, before, coordinates, particles, paths))
        if evidence := space.evidence(step):
            forecast = particles[:, :_JUDGED]
            particles, parts[step] = condition(
                space, particles, coordinates, evidence, generator, step
            )
            if parts[step] > 1:
                surprises[step] = _surprise(coordinates, forecast, particles[:, :_JUDGED])
        on_step(step, particles)
    return Filtered(particles, parts, surprises, regressions)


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
    for part in range(1, _MOST_PARTS + 1):
        logs, scatter = evidence.judge(particles)
        if (possible := np.isfinite(logs)).sum() <= len(particles):
            break
        logs = np.where(possible, logs - logs[possible].max(), -np.inf)
        if space.movable is not None:
            return resampled(particles, np.exp(logs), space.movable, coordinates, generator), 1
        judged = logs[possible][:_JUDGED]
        power = gentle_increment(judged - judged.max(), left, _EFFECTIVE_SHARE)
        weights, left = np.exp(power * logs), left - power
        lost = max(1 - kish_size(weights) / count, 0)
        blur = 1 - (1 - np.sqrt(lost) * _BLURS) * (_KEPT_BETWEEN ** (part - 1) if left > 0 else 1)
        points = np.vstack([scatter, coordinates.forward(particles)])
        focus = len(scatter) + evidence.focus
        points = updated(points, weights, len(scatter), focus, tuple(blur), generator)
        particles = coordinates.inverse(points[len(scatter) :])
        if left <= 0:
            return particles, part
        coordinates = space.coordinates(particles)
    raise Collapse(step)


def smooth(filtered: Filtered, last: np.ndarray) -> np.ndarray:
    """Return paths that end in the particles `last`, shaped (times, rows, paths)."""
    paths = [last]
    for link in reversed(filtered.regressions):
        paths.append(
            link.before.inverse(link.gain @ link.after.forward(paths[-1]) + link.residuals)
        )
    return np.array(paths[::-1])


def _regression(
    first: Coordinates, before: np.ndarray, second: Coordinates, after: np.ndarray, paths: int
) -> _Regression:
    count = max(_REGRESSED, PARTICLES_PER_ROW * len(before), paths)
    x, y = first.forward(before[:, :count]), second.forward(after[:, :count])
    scores, _, spread = standardised(y)
    correlation = scores @ scores.T / y.shape[1] + _RIDGE * np.eye(len(y))
    covariance = scores @ (x - x.mean(axis=1, keepdims=True)).T / y.shape[1]
    gain = (np.linalg.solve(correlation, covariance) / np.where(spread, spread, np.inf)).T
    return _Regression(first, second, gain, x[:, :paths] - gain @ y[:, :paths])


def _surprise(coordinates: Coordinates, forecast: np.ndarray, updated: np.ndarray) -> float:
    before, after = coordinates.forward(forecast), coordinates.forward(updated)
    shift = after.mean(axis=1) - before.mean(axis=1)
    spread = standardised(before)[2][:, 0]
    return float(np.abs(shift / np.where(spread, spread, np.inf)).max())
