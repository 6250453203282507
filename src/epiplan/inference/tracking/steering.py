"""Paths ahead that have the corrected distribution, so that a plan inherits the correction.

Each particle is run on at random, and its expected reports y are ranked among the others. Its
target is the corrected forecast at that rank, less the part of the spread that is the reports' own
noise. Then its state and its drift over the coming periods, u, are moved by the regression

    u' = u + cov(u, y) (var(y) + r)^-1 (target - y),

which is the smallest move that would reach the target in a linear model. That is done a few times.
The fixed unknowns stay, so both moments are taken given those, and y is on a logarithmic scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from epiplan.inference.fit import noisy_reports
from epiplan.inference.record.correction import Correction, even_scores
from epiplan.inference.record.learning import Learnt
from epiplan.inference.tracking.space import EpidemicSpace

_ROUNDS = 4
_DAMPING = 0.85  # of each move, since the response differs from draw to draw
_RIDGE = 0.02**2  # r: a miss of 2% is not worth a jagged drift
_LEAST_SPREAD = 0.5  # the share of the corrected spread that is left, however large the noise


@dataclass(frozen=True, eq=False)
class CorrectedPaths:
    """The corrected paths, from the last observation to the end of the record's reach."""

    clouds: np.ndarray  # shaped (steps, rows, particles)
    knots: np.ndarray  # the steps between which each deviation runs along a line


def joint_ranks(draws: np.ndarray, common: np.ndarray | None, together: np.ndarray) -> np.ndarray:
    """Return the draws' ranks in each row, once their scores share any `common` normal part.

    `draws` is shaped (rows, draws). `together` is the correlation that two such regions then have.
    """
    if common is None:
        return draws.argsort().argsort()
    scores = even_scores(draws.shape[1])[draws.argsort().argsort()]
    mixed = np.sqrt(1 - together)[:, None] * scores + np.sqrt(together)[:, None] * common
    return mixed.argsort().argsort()


def sound_paths(paths: np.ndarray) -> np.ndarray:
    """Replace each path that broke down by a copy of a sound one. The last axis is of paths."""
    sound = np.isfinite(paths).all(axis=tuple(range(paths.ndim - 1)))
    copies = np.resize(np.flatnonzero(sound), sound.size)
    return paths if sound.all() else paths[..., np.where(sound, np.arange(sound.size), copies)]


def steered(
    space: EpidemicSpace,
    particles: np.ndarray,
    learnt: Learnt,
    common: np.ndarray | None,
    generator: np.random.Generator,
) -> CorrectedPaths | None:
    """Return corrected paths from these particles, or None if no series has a correction.

    If this is one of many regions, `common` has the normal number that they share in each draw.
    """
    now, own = space.times[space.last], enumerate(space.posterior.series)
    found = {k: learnt.corrections.get(x.name) for k, x in own}
    if not (corrections := {k: x for k, x in found.items() if x and x.until > now}):
        return None
    with np.errstate(all="ignore"):
        steering = _Steering(space, corrections, generator)
        clouds = sound_paths(steering.run(particles))
        target = steering.target(clouds, learnt, common)
        return CorrectedPaths(steering.moved(clouds, target), steering.knots)


class _Steering:
    """The steps of `steered`. Clouds are shaped (steps, rows, particles), from the last report."""

    def __init__(
        self,
        space: EpidemicSpace,
        corrections: dict[int, Correction],
        generator: np.random.Generator,
    ) -> None:
        """`corrections` are keyed by the place of their series."""
        self.space, self.corrections, self.generator = space, corrections, generator
        step_at, now = space.schedule.step_at, space.times[space.last]
        until = max(x.until for x in corrections.values())
        period = min(x.period for x in corrections.values())
        self.knots = np.unique([space.last, *map(step_at, np.arange(until, now, -period))])
        self.series = [x.extended(until) for x in space.posterior.series]
        # Of each corrected series, the ends of the rows to come, and which of them are at a knot.
        after = now + space.posterior.problem.time.slack
        self.ends = {k: self.series[k].ends[self.series[k].ends > after] for k in corrections}
        self.rows = {k: np.isin([*map(step_at, x)], self.knots) for k, x in self.ends.items()}

    def run(self, start: np.ndarray, later: np.ndarray | None = None) -> np.ndarray:
        """Return the clouds at random, or with the deviations at the `later` knots given."""
        space, knots = self.space, self.knots
        path = None if later is None else [self._deviations(space.last, start), *later]

        def between(step: int) -> np.ndarray | None:
            place = np.interp(space.times[step], space.times[knots], np.arange(knots.size))
            k = min(int(place), knots.size - 2)
            return None if path is None else path[k] + (place - k) * (path[k + 1] - path[k])

        steps = islice(space.onward(start, self.generator, between), knots[-1] - space.last)
        return np.array([start, *(cloud for _, cloud in steps)])

    def target(self, clouds: np.ndarray, learnt: Learnt, common: np.ndarray | None) -> np.ndarray:
        """Return the y that, with the reports' noise, would have the corrected distribution."""
        space, means = self.space, self._expected(clouds)
        values = space.values(clouds[0])
        drawn = noisy_reports(space.posterior, self.series, values, means, self.generator)
        corrected = {k: x.applied(drawn[k], self.ends[k]) for k, x in self.corrections.items()}
        together = [
            learnt.together(self.series[k].name.variable, ends[self.rows[k]])
            for k, ends in self.ends.items()
        ]
        expected, reports, wanted = self._logs(means), self._logs(drawn), self._logs(corrected)
        ranks = joint_ranks(expected, common, np.concatenate(together))
        noise, centre = reports - expected, wanted.mean(axis=1, keepdims=True)
        left = 1 - noise.var(axis=1, keepdims=True) / (wanted.var(axis=1, keepdims=True) + _RIDGE)
        apart = np.take_along_axis(wanted, ranks, axis=1) - centre
        centre -= noise.mean(axis=1, keepdims=True)
        return np.asarray(centre + np.sqrt(left.clip(_LEAST_SPREAD**2)) * apart)

    def moved(self, clouds: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the clouds once u has been moved. A move that breaks a draw is not taken."""
        space, start = self.space, clouds[0]
        later = np.array([self._deviations(k, clouds[k - space.last]) for k in self.knots[1:]])
        coordinates = space.coordinates(start)
        point = coordinates.forward(start)
        is_free = np.arange(len(point)) >= space.fixed.stop
        is_free[space.states] = [x.is_compartment for x in space.model.states]  # the past stays
        movable = np.vstack([point[is_free], *later])

        clouds = self.run(start, later)
        found = self._logs(self._expected(clouds))
        gain = _gain(movable, np.where(np.isfinite(found), found, target), point[space.fixed])
        for _ in range(_ROUNDS):
            movable += _DAMPING * gain @ np.nan_to_num(target - found).clip(-1, 1)
            point[is_free], path = np.split(movable, [is_free.sum()])
            tried = self.run(coordinates.inverse(point.copy()), path.reshape(later.shape))
            clouds = np.where(np.isfinite(tried[-1]).all(axis=0), tried, clouds)
            found = self._logs(self._expected(clouds))
        return clouds

    def _expected(self, clouds: np.ndarray) -> list[np.ndarray]:
        return self.space.expected(enumerate(clouds[1:], self.space.last + 1), self.series)

    def _logs(self, amounts: dict[int, np.ndarray] | list[np.ndarray]) -> np.ndarray:
        """Return y: the corrected series' rows at the knots, on a logarithmic scale."""
        own = self.corrections.items()
        return np.vstack([np.log1p(amounts[k][self.rows[k]].clip(0) / x.unit) for k, x in own])

    def _deviations(self, step: int, particles: np.ndarray) -> np.ndarray:
        return self.space.inputs(step, particles)[self.space.transition.rows]


def _gain(movable: np.ndarray, outputs: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return the regression of the movable rows on the outputs, given the fixed rows."""
    design = np.vstack([fixed, np.ones(fixed.shape[1])]).T
    both = np.vstack([movable, outputs])
    u, y = np.split(both - (design @ np.linalg.lstsq(design, both.T)[0]).T, [len(movable)])
    ridge = _RIDGE * y.shape[1] * np.eye(len(y))
    return np.linalg.solve(y @ y.T + ridge, y @ u.T).T
