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

import numpy as np

from epiplan.inference.fit import noisy_reports
from epiplan.inference.record.correction import even_scores
from epiplan.inference.record.learning import Learnt
from epiplan.inference.tracking.space import EpidemicSpace

_ROUNDS = 4
_DAMPING = 0.85  # of each move, since the response differs from draw to draw
_RIDGE = 0.02**2  # r: a miss of 2% is not worth a jagged drift
_LEAST_SPREAD = 0.5  # the share of the corrected spread that is left, however large the noise


@dataclass(frozen=True, eq=False)
class Steered:
    """The corrected paths, from the last observation to the end of the record's reach."""

    clouds: list[np.ndarray]  # the particles at each step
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
    """Return paths (times, rows, paths) with copies of sound ones for any that broke down."""
    sound = np.isfinite(paths).all(axis=(0, 1))
    copies = np.resize(np.flatnonzero(sound), sound.size)
    return paths if sound.all() else paths[..., np.where(sound, np.arange(sound.size), copies)]


def steered(
    space: EpidemicSpace,
    particles: np.ndarray,
    learnt: Learnt,
    common: np.ndarray | None,
    generator: np.random.Generator,
) -> Steered | None:
    """Return corrected paths from these particles, or None if no series has a correction.

    If this is one of many regions, `common` has the normal number that they share in each draw.
    """
    posterior, last, times = space.posterior, space.last, space.times
    own = {
        k: learnt.corrections[x.name]
        for k, x in enumerate(posterior.series)
        if x.name in learnt.corrections
    }
    if not own:
        return None
    until, period = max(x.until for x in own.values()), min(x.period for x in own.values())
    wanted = np.r_[np.arange(until, times[last], -period), times[last]]
    knots = np.unique([space.schedule.step_at(x) for x in wanted])
    extended = [x.extended(until) for x in posterior.series]

    def run(start: np.ndarray, deviations: np.ndarray | None) -> list[np.ndarray]:
        def between(step: int) -> np.ndarray | None:
            if deviations is None:
                return None
            place = np.interp(times[step], times[knots], np.arange(knots.size))
            below, path = (
                min(int(place), knots.size - 2),
                [_deviations(space, last, start), *deviations],
            )
            return np.asarray(path[below] + (place - below) * (path[below + 1] - path[below]))

        later = space.onward(start, generator, between)
        return [start, *(next(later)[1] for _ in range(last, knots[-1]))]

    def expected(clouds: list[np.ndarray]) -> list[np.ndarray]:
        return space.expected(enumerate(clouds[1:], last + 1), extended)

    def logs(amounts: dict[int, np.ndarray] | list[np.ndarray]) -> np.ndarray:
        return np.vstack([np.log1p(amounts[k][rows[k]].clip(0) / x.unit) for k, x in own.items()])

    with np.errstate(all="ignore"):
        clouds = list(sound_paths(np.array(run(particles, None))))
        means = expected(clouds)
        reports = noisy_reports(posterior, extended, space.values(clouds[0]), means, generator)
        ends = {k: extended[k].ends[extended[k].ends.size - len(means[k]) :] for k in own}
        rows = {
            k: np.isin(np.searchsorted(times, x - posterior.problem.time.slack), knots)
            for k, x in ends.items()
        }
        corrected = {k: x.applied(reports[k], ends[k]) for k, x in own.items()}
        together = np.concatenate(
            [learnt.together(extended[k].name.variable, ends[k][rows[k]]) for k in own]
        )
        target = _target(logs(means), logs(reports), logs(corrected), common, together)

        deviations = np.array([_deviations(space, k, clouds[k - last]) for k in knots[1:]])
        coordinates = space.coordinates(clouds[0])
        point = coordinates.forward(clouds[0])
        totals = [
            space.states.start + k for k, x in enumerate(space.model.states) if not x.is_compartment
        ]
        free = np.setdiff1d(np.arange(space.fixed.stop, len(point)), totals)
        clouds, gain = run(clouds[0], deviations), None
        for _ in range(_ROUNDS):
            found = logs(expected(clouds))
            if gain is None:
                movable = np.vstack([point[free], deviations.reshape(-1, point.shape[1])])
                gain = _gain(
                    movable, np.where(np.isfinite(found), found, target), point[space.fixed]
                )
            moves = _DAMPING * gain @ np.nan_to_num(target - found).clip(-1, 1)
            point[free] += moves[: free.size]
            deviations += moves[free.size :].reshape(deviations.shape)
            tried = run(coordinates.inverse(point.copy()), deviations)
            sound = np.isfinite(tried[-1]).all(axis=0)
            clouds = [np.where(sound, new, old) for new, old in zip(tried, clouds, strict=True)]
    return Steered(clouds, knots)


def _deviations(space: EpidemicSpace, step: int, particles: np.ndarray) -> np.ndarray:
    return space.inputs(step, particles)[space.transition.rows]


def _target(
    expected: np.ndarray,
    reports: np.ndarray,
    corrected: np.ndarray,
    common: np.ndarray | None,
    together: np.ndarray,
) -> np.ndarray:
    """Return the expected reports that, with their noise, would have the corrected distribution."""
    ranked = np.take_along_axis(corrected, joint_ranks(expected, common, together), axis=1)
    noise = np.var(reports - expected, axis=1, keepdims=True)
    share = np.sqrt(
        (1 - noise / (corrected.var(axis=1, keepdims=True) + _RIDGE)).clip(_LEAST_SPREAD**2)
    )
    centre = corrected.mean(axis=1, keepdims=True)
    return np.asarray(
        centre + share * (ranked - centre) + np.mean(expected - reports, axis=1, keepdims=True)
    )


def _gain(movable: np.ndarray, outputs: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return the regression of the movable rows on the outputs, given the fixed rows."""
    design = np.vstack([fixed, np.ones(fixed.shape[1])]).T
    both = np.vstack([movable, outputs])
    u, y = np.split(both - (design @ np.linalg.lstsq(design, both.T)[0]).T, [len(movable)])
    ridge = _RIDGE * y.shape[1] * np.eye(len(y))
    return np.linalg.solve(y @ y.T + ridge, y @ u.T).T
