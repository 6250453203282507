"""Search a stochastic model: screen the whole space, close in on response surfaces, and match.

Each round simulates new epidemics at points in a box around the best point so far, fits surfaces,
and moves to their minimum. The box shrinks from round to round. Matching then measures that point
on a large sample, and takes the shortest steps from it until the risk is the one aimed at
(see `formulation/reference.py`). The result is a local optimum, to within the noise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiplan.outcomes.findings import Progress
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.reference import aimed_risk
from epiplan.planning.stochastic.guide import Guide
from epiplan.planning.stochastic.measure import measure, rarest_tail
from epiplan.planning.stochastic.space import Choice, Space
from epiplan.planning.stochastic.surface import Surface, terms
from epiplan.simulation.accuracy import Accuracy
from epiplan.uncertainty.inputs import sobol_points

# Half the box's width, as a share of each range, in the first round and the last.
_FIRST_RADIUS, _LAST_RADIUS = 0.25, 0.07
_FEWEST_ROUNDS = 5  # and one more for each two coordinates
_POINTS_PER_TERM = 3
_STRIDE = 2.0
_REUSED_WITHIN = 1.5  # radii: earlier points this near join the fit
_SCREENED_PER_DECISION, _SCREENED_LEVELS = 12, 9
# The guide is tried so often, unless its g is above this. Log odds move faster than g.
_MOST_GUIDED, _MISGUIDED, _LOG_ODDS_PER_G = 3, 0.7, 2.0
# Epidemics in the rarest tail: at one point, in one round, and in one batch of a match.
_IN_POINT, _IN_ROUND, _IN_BATCH = 10, 1000, 400
_USUAL_TAIL = 0.05  # a wider tail gets as many epidemics as this one
_BATCHES, _MOST_MATCHES = 8, 7
_MOST_VALUES = 2**24  # times by epidemics, of one output that is held at once
# A plain limit is kept by this many standard errors, so that verification agrees.
_PLAIN_MARGIN = 2.0
# A match may end with this many standard errors of room, or this much g, and it aims halfway.
_ROOM, _LEAST_ROOM = 2.0, 0.004
_OVERSHOOT = 1.2  # of a correction, so that it soon brackets the limit
_LEAST_SHARE = 0.05  # of a bracket, by which each match shrinks it
# `aimed_risk` counts on Sobol points, and random epidemics are worth this share of as many.
_WORTH = 0.25


@dataclass(frozen=True, eq=False)
class Found:
    choice: Choice
    values: np.ndarray  # on a large sample: the cost, then each g
    errors: np.ndarray  # their standard errors

    @property
    def is_feasible(self) -> bool:
        return bool((self.values[1:] <= 0).all())

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first the largest violation, then the cost."""
        return float(self.values[1:].max(initial=0)), float(self.values[0])


class Search:
    def __init__(self, space: Space, stop: Stop, progress: Progress) -> None:
        self.space, self.stop, self.progress, model = space, stop, progress, space.model
        accuracy = Accuracy(model, space.problem.solver)
        self._generator = np.random.default_rng([accuracy.seed, 3])
        self._per_tail = 1 / min(rarest_tail(model), _USUAL_TAIL)
        self._most, self._plain = _MOST_VALUES // model.grid.size, len(model.constraints)
        reference = max(int(_WORTH * _BATCHES * self._count(_IN_BATCH)), 1)
        self.aims: Mapping[str, float] = {
            limit.name: aimed_risk(limit.risk, accuracy.samples, reference)
            for limit in model.chance_constraints
        }
        self.rounds = self.matches = 0
        self._guide: Guide | None = None
        self._seen: list[tuple[np.ndarray, np.ndarray, int]] = []  # points, values, epidemics
        self._surface: Surface | None = None
        self._point = np.empty(0)
        # In radii. The corners of a box of many coordinates lie far from the points in it.
        self._stride = 1.0 if space.pitch.any() else min(_STRIDE / math.sqrt(space.size), 1.0)

    def explore(self, guide: Guide | None) -> None:
        """The guide's plan is where the search starts, and it competes at the end."""
        self._guide, space = guide, self.space
        self._point = space.nearest(guide.plan(space.model.grid)) if guide else self._screened()
        size, path = self.space.size, []
        pairs = math.ceil(_POINTS_PER_TERM * terms(np.zeros((1, size))).size / 2) + 2
        for share in np.geomspace(_FIRST_RADIUS, _LAST_RADIUS, _FEWEST_ROUNDS + size // 2):
            if self.stop.reached:
                return
            self.progress(f"Searching the stochastic model, round {self.rounds + 1}")
            radius = np.maximum(share, self.space.pitch)
            low, high = (np.clip(self._point + side * radius, 0, 1) for side in (-1, 1))
            # Opposite points cancel the products that a surface leaves out.
            unit = sobol_points(size, pairs, int(self._generator.integers(2**32))).T
            points = self.space.rounded(low + (high - low) * np.vstack([unit, 1 - unit]))
            self._try(points, _IN_ROUND / len(points))
            points, values, counts = (np.array(part) for part in zip(*self._seen, strict=True))
            near = (np.abs(points - self._point) <= _REUSED_WITHIN * radius).all(axis=1)
            near &= np.isfinite(values).all(axis=1)
            if near.any():
                self._surface = Surface.through(
                    points[near], values[near], counts[near], self._point, radius
                )
                self._point = self._surface.minimum(self.space.pitch, reach=self._stride)
            self.rounds += 1
            path.append(self._point)
        # The last minima scatter around the true one.
        self._point = np.where(
            self.space.pitch > 0, self._point, np.mean(path[-1 - size // 3 :], axis=0)
        )

    def matched(self) -> Found:
        """The best of all that is measured closely."""
        tried = self._near_the_minimum() + self._guided()
        return min(tried, key=lambda found: found.rank)

    def _near_the_minimum(self) -> list[Found]:
        surface, pitch = self._surface, self.space.pitch
        tried = [self.measured(self.space.choice(self._point))]
        point, bracket = self._point, _Bracket()
        while surface and len(tried) < _MOST_MATCHES and not self._is_settled(tried[-1]):
            excess = np.nan_to_num(self._aimed(tried[-1]), posinf=1)
            step = surface.correction(point, excess, pitch == 0)
            wanted = np.clip(point + _OVERSHOOT * step, 0, 1)
            if (
                tried[-1].is_feasible
                and not bracket.is_closed
                and surface(wanted)[0] >= surface(point)[0]
            ):
                break  # the room is free
            if step.any():
                wanted = bracket.next(point, float(excess.max()), wanted)
            else:
                wanted = surface.minimum(pitch, excess - surface(point)[1:], len(tried))
                bracket = _Bracket()
            if np.allclose(wanted, point):
                break
            point = wanted
            tried.append(self.measured(self.space.choice(point)))
        return tried

    def _guided(self) -> list[Found]:
        guide, space, tried = self._guide, self.space, list[Found]()
        while guide and not self.stop.reached:
            tried.append(
                self.measured(Choice(space.problem, space.model, guide.plan(space.model.grid)))
            )
            excess = float(self._aimed(tried[-1]).max(initial=0))
            if tried[-1].is_feasible or len(tried) == _MOST_GUIDED or excess > _MISGUIDED:
                break
            guide = guide.safer(math.exp(-_LOG_ODDS_PER_G * excess))
        return tried

    def measured(self, choice: Choice) -> Found:
        self.matches += 1
        self.progress(f"Matching the risk, pass {self.matches}")
        count = self._count(_IN_BATCH)
        batches = np.array(
            [measure(choice, count, self.aims, self._generator) for _ in range(_BATCHES)]
        )
        values = np.nan_to_num(batches.mean(axis=0), nan=np.inf, posinf=np.inf)
        errors = np.nan_to_num(batches.std(axis=0, ddof=1)) / math.sqrt(_BATCHES)
        values[1 : 1 + self._plain] += _PLAIN_MARGIN * errors[1 : 1 + self._plain]
        return Found(choice, values, errors)

    def _room(self, found: Found) -> np.ndarray:
        return np.maximum(_ROOM * found.errors[1:], _LEAST_ROOM)

    def _aimed(self, found: Found) -> np.ndarray:
        """Each g, as far as it is from where a match aims."""
        return np.asarray(found.values[1:] + self._room(found) / 2)

    def _is_settled(self, found: Found) -> bool:
        excess = found.values[1:]
        binds = (excess >= -self._room(found)).any()
        return self.stop.reached or not excess.size or bool((excess <= 0).all() and binds)

    def _count(self, in_tail: float) -> int:
        return min(math.ceil(in_tail * self._per_tail), self._most)

    def _try(self, points: np.ndarray, in_tail: float) -> None:
        count = self._count(max(in_tail, _IN_POINT))
        for point in points:
            if self._seen and self.stop.reached:
                return
            values = measure(self.space.choice(point), count, self.aims, self._generator)
            self._seen.append((point, values, count))

    def _screened(self) -> np.ndarray:
        """The best of constant plans, with the decisions spread evenly."""
        space, decisions = self.space, len(self.space.decisions)
        unit = np.linspace(0, 1, _SCREENED_LEVELS)[:, None]
        if decisions:
            spread = sobol_points(decisions + 1, 2 * _SCREENED_PER_DECISION * decisions, 0).T
            corners = (
                np.arange(2 ** min(decisions + 1, 4))[:, None] >> np.arange(decisions + 1)
            ) & 1
            unit = np.vstack([spread, corners])
        self._try(
            space.rounded(unit[:, np.minimum(np.arange(space.size), decisions)]), 2 * _IN_POINT
        )
        ranked = [(np.nan_to_num(v, nan=np.inf), point) for point, v, _ in self._seen]
        return min(ranked, key=lambda pair: (pair[0][1:].max(initial=0), pair[0][0]))[1]


class _Bracket:
    """Once points on both sides of a limit are known, the next lies between the latest two."""

    def __init__(self) -> None:
        self._sides: dict[bool, tuple[np.ndarray, float]] = {}

    @property
    def is_closed(self) -> bool:
        return len(self._sides) == 2

    def next(self, point: np.ndarray, excess: float, wanted: np.ndarray) -> np.ndarray:
        self._sides[excess > 0] = point, excess
        if not self.is_closed:
            return wanted
        (safe, below), (unsafe, above) = self._sides[False], self._sides[True]
        share = np.clip(np.nan_to_num(below / (below - above)), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return np.asarray(safe + share * (unsafe - safe))
