"""This module gives paths ahead the corrected distribution, so that a plan inherits it.

Each particle is run on at random, and its expected reports y are ranked among the others. Its
target is the corrected forecast at that rank, less the part of the spread that is the reports' own
noise. Then its state and its drift over the coming periods, u, are moved by the regression

    u' = u + cov(u, y) (var(y) + r)^-1 (target - y),

which is the smallest move that would reach the target in a linear model. That is done a few times.
The fixed unknowns stay, so both moments are taken given those, and y is on a logarithmic scale.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from epiplan.inference.fit import noisy_reports
from epiplan.inference.record.learning import Learnt, joint_ranks
from epiplan.inference.tracking.clouds import regression, sound_draws
from epiplan.inference.tracking.space import EpidemicSpace

_DAMPING = 0.85  # a move goes this share of the way, since the response differs from draw to draw
_ROUNDS = 4  # of moves, which in a linear model leave 0.15^4 of the miss
_RIDGE = 0.02**2  # r: a miss of 2% is not worth a jagged drift
# However large the noise, the paths keep this share of the corrected spread, so that no plan is
# made for a future that is certain.
_LEAST_SPREAD = 0.5


class PathSteering:
    """This steers paths from the last observation to the end of the record's reach.

    Clouds are shaped (steps, rows, particles). There is nothing to steer if `corrections` is empty.
    """

    def __init__(
        self, space: EpidemicSpace, learnt: Learnt, generator: np.random.Generator
    ) -> None:
        self.space, self.learnt, self.generator = space, learnt, generator
        step_at, now = space.schedule.step_at, space.times[space.last]
        self.corrections = {  # by the place of their series
            k: found
            for k, series in enumerate(space.posterior.series)
            if (found := learnt.corrections.get(series.name)) and found.until > now
        }
        until = max((x.until for x in self.corrections.values()), default=now)
        period = min((x.period for x in self.corrections.values()), default=1)
        # Each deviation runs along a line from one of these steps to the next.
        self.knots = np.unique([space.last, *map(step_at, np.arange(until, now, -period))])
        self.series = [x.extended(until) for x in space.posterior.series]
        # Each corrected series has rows to come with these ends, and those at a knot are steered.
        after = now + space.posterior.problem.time.slack
        self.ends = {k: self.series[k].ends[self.series[k].ends > after] for k in self.corrections}
        self.rows = {k: np.isin([*map(step_at, x)], self.knots) for k, x in self.ends.items()}

    def clouds(self, particles: np.ndarray, common: np.ndarray | None) -> np.ndarray:
        """Return the corrected clouds that go on from these particles.

        If this is one of many regions, `common` has the normal number that they share in each draw.
        """
        with np.errstate(all="ignore"):
            clouds = self._run(particles)
            clouds = clouds[..., sound_draws(clouds)]
            return self._moved(clouds, self._target(clouds, common))

    def _run(self, start: np.ndarray, later: np.ndarray | None = None) -> np.ndarray:
        """Return the clouds at random, or with the deviations at the `later` knots given."""
        space, knots = self.space, self.knots
        path = None if later is None else [self._deviations(space.last, start), *later]

        def between(step: int) -> np.ndarray | None:
            place = np.interp(space.times[step], space.times[knots], np.arange(knots.size))
            k = min(int(place), knots.size - 2)
            return None if path is None else path[k] + (place - k) * (path[k + 1] - path[k])

        steps = islice(space.onward(start, self.generator, between), knots[-1] - space.last)
        return np.array([start, *(cloud for _, cloud in steps)])

    def _target(self, clouds: np.ndarray, common: np.ndarray | None) -> np.ndarray:
        """Return the y that, with the reports' noise, would have the corrected distribution."""
        space, means = self.space, self._expected(clouds)
        values = space.values(clouds[0])
        drawn = noisy_reports(space.posterior, self.series, values, means, self.generator)
        corrected = {k: x.applied(drawn[k], self.ends[k]) for k, x in self.corrections.items()}
        together = [
            self.learnt.together(self.series[k].name.variable, ends[self.rows[k]])
            for k, ends in self.ends.items()
        ]
        expected, reports, wanted = self._logs(means), self._logs(drawn), self._logs(corrected)
        ranks = joint_ranks(expected, common, np.concatenate(together))
        noise, centre = reports - expected, wanted.mean(axis=1, keepdims=True)
        left = 1 - noise.var(axis=1, keepdims=True) / (wanted.var(axis=1, keepdims=True) + _RIDGE)
        apart = np.take_along_axis(wanted, ranks, axis=1) - centre
        centre -= noise.mean(axis=1, keepdims=True)
        return np.asarray(centre + np.sqrt(left.clip(_LEAST_SPREAD**2)) * apart)

    def _moved(self, clouds: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return the clouds once u has been moved. A move that breaks a draw is not taken."""
        space, start = self.space, clouds[0]
        later = np.array([self._deviations(k, clouds[k - space.last]) for k in self.knots[1:]])
        coordinates = space.coordinates(start)
        point = coordinates.forward(start)
        is_free = np.arange(len(point)) >= space.fixed.stop
        is_free[space.states] = [x.is_compartment for x in space.model.states]  # the past stays
        movable = np.vstack([point[is_free], *later])

        clouds = self._run(start, later)
        found = self._logs(self._expected(clouds))
        both = np.vstack([movable, np.where(np.isfinite(found), found, target)])
        u, y = np.split(regression(both, point[space.fixed])[1], [len(movable)])
        gain = np.linalg.solve(y @ y.T + _RIDGE * y.shape[1] * np.eye(len(y)), y @ u.T).T
        for _ in range(_ROUNDS):
            movable += _DAMPING * gain @ np.nan_to_num(target - found).clip(-1, 1)
            point[is_free], path = np.split(movable, [is_free.sum()])
            tried = self._run(coordinates.inverse(point.copy()), path.reshape(later.shape))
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
        return self.space.point(step, particles)[self.space.transition.rows]
