"""Among whole people, this searcher screens, closes in on response surfaces, and matches the risk.

Noise limits how many numbers a search can tell apart. Each decision is one coordinate from 0 to 1.
A control with few periods has one for each, and one with many has evenly spaced knots, joined by
straight lines. Each round simulates new epidemics at points in a box around the best point so far,
fits surfaces (`surface.py`), and moves to their minimum. The box shrinks from round to round. The
result is a local optimum, to within the noise.

With no decisions, Newton's method on the mean rates gives a guide. It has a value for every period,
and in a large population it is nearly right. The search starts from it, and it competes at the end.
Alone it would not do: in a school of 200, where an outbreak may die out, it costs twice as much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.outcomes.outcome import Numerics
from epiplan.planning.evaluator import Evaluator
from epiplan.planning.matching import Match, matched
from epiplan.planning.reference import USUAL_TAIL
from epiplan.planning.searcher import Found, Request, Strategy, WarmStart
from epiplan.planning.searchers import newton
from epiplan.planning.searchers.surface import Surface, monomials
from epiplan.planning.space import Space
from epiplan.uncertainty.sobol_sequence import sobol_points

# The numbers below were chosen on benchmarks/stochastic.py. All the controls share these knots,
# though each gets at least one.
_KNOTS = 10
# The work grows with the square of this, and the manual states it as a limit.
MOST_COORDINATES = 32
_DIGITS = 3  # A decision whose range is from 1 to 10 gets so many decimals. More would be noise.
_RADII = 0.25, 0.07  # The box's half-width falls from the first share of each range to the second.
_FEWEST_ROUNDS = 5  # There is one more round for each two coordinates.
_POINTS_PER_TERM = 3  # Each round simulates so many points for each term of the quadratic.
# A move is at most so many radii long, since a box's corners lie far from its points.
_STRIDE = 2.0
_REUSED_WITHIN = 1.5  # Earlier points within so many radii join the fit.
# The first screen tries so many points for each decision or, with none, so many constant levels.
_SCREENED_PER_DECISION = 24
_SCREENED_LEVELS = 9
# The rarest tail has at least so many epidemics at each point, and so many in each round.
_IN_POINT = 10
_IN_ROUND = 1000
_WIDTH = 0.1  # An excess is fitted through asinh(excess / this), so that far points weigh little.
_LOG_ODDS_PER_EXCESS = 20.0  # The guide's risk follows a limit's excess about this fast.
_MISGUIDED = 0.07  # A guide whose excess is larger than this is not corrected.


@dataclass(frozen=True, eq=False)
class _Explored:
    space: Space
    point: np.ndarray
    surface: Surface | None
    guide: Found | None
    rounds: int


def accepts(space: Space) -> bool:
    """Return whether whole people leave decisions or continuous controls, and nothing else."""
    is_plain = not (space.has_rules or space.has_levels)
    return space.has_chance and is_plain and bool(space.decisions or space.has_values)


def search(space: Space, request: Request, start: WarmStart | None) -> Found:
    """Return the better of the surfaces' minimum and the guide, each matched to the risk."""
    run, earlier = _Search(space, request), start.memory if start else None
    if not (isinstance(earlier, _Explored) and earlier.space is space):
        guide = run.guide()
        if guide and request.rough:
            return guide
        earlier = run.explored(start, guide)
    tried = [run.near_the_minimum(earlier), *run.guided(earlier.guide)]
    found, passes = min(tried, key=lambda pair: pair[0].rank())[0], sum(n for _, n in tried)
    numerics = Numerics(
        method="response surfaces", iterations=earlier.rounds, correction_rounds=passes
    )
    return replace(found, numerics=numerics, memory=earlier)


class KnotMap:
    """A KnotMap maps between a strategy and a point, each of whose coordinates is from 0 to 1."""

    def __init__(self, space: Space) -> None:
        self._space = space
        periods = np.bincount(space.variables.control, minlength=len(space.model.controls))
        self._knots = np.minimum(periods, max(_KNOTS // max(int((periods > 0).sum()), 1), 1))
        # The distance between the values that each coordinate may take; 0 if it is continuous.
        pitch = [1 / (x.high - x.low) if x.integer else 0.0 for x in space.decisions.values()]
        self.pitch = np.append(pitch, np.zeros(self._knots.sum()))
        self.size = self.pitch.size
        if self.size > MOST_COORDINATES:
            raise InputError(
                f"{space.problem.place('controls')}: a stochastic model may have "
                f"{MOST_COORDINATES} controls and decisions, counting each group's, and this has "
                f"{self.size}. Let groups share a control, or optimise with dynamics.stochastic = "
                "false and `simulate` that plan."
            )

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points at which each whole number is whole."""
        whole = np.rint(points / np.where(self.pitch > 0, self.pitch, 1)) * self.pitch
        return np.clip(np.where(self.pitch > 0, whole, points), 0, 1)

    def strategy(self, point: np.ndarray) -> Strategy:
        """Return the strategy at a point, with steps cut to each control's `max_change`."""
        values = {}
        for (name, x), share in zip(self._space.decisions.items(), point, strict=False):
            digits = 0 if x.integer else _DIGITS - math.floor(math.log10(x.high - x.low))
            value = round(x.low + float(share) * (x.high - x.low), digits)
            values[name] = min(max(value, x.low), x.high)
        rest = self._space.decided(values)
        shares = np.zeros(rest.variables.count)
        knots = np.split(point[len(values) :], np.cumsum(self._knots)[:-1])
        for index, (control, own) in enumerate(zip(rest.model.controls, knots, strict=False)):
            periods = np.flatnonzero(rest.variables.control == index)
            if not (own.size and periods.size):
                continue
            span, last, most = control.high - control.low, control.before, control.max_change
            levels = control.low + span * _resampled(own, periods.size)
            for k in range(levels.size):
                if last is not None and most is not None:
                    levels[k] = np.clip(levels[k], last - most, last + most)
                last = levels[k]
            shares[periods] = (levels - control.low) / span
        return Strategy(rest.problem, rest.model, rest.variables.plan(shares))

    def nearest(self, start: WarmStart) -> np.ndarray | None:
        """Return the point most like an earlier answer, or None if that lacks a part."""
        specs = self._space.decisions
        if not specs.keys() <= start.decisions.keys():
            return None
        values = {k: min(max(start.decisions[k], x.low), x.high) for k, x in specs.items()}
        found = [np.array([(values[k] - x.low) / (x.high - x.low) for k, x in specs.items()])]
        rest = self._space.decided(values)
        for index in np.flatnonzero(self._knots):
            if (plan := start.plan(rest.model)) is None:
                return None
            own = rest.variables.nearest(plan)[rest.variables.control == index]
            hats = np.column_stack([_resampled(x, own.size) for x in np.eye(self._knots[index])])
            found.append(np.linalg.lstsq(hats, own)[0])
        return self.rounded(np.concatenate(found))


def _resampled(knots: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(np.interp(np.linspace(0, 1, count), np.linspace(0, 1, knots.size), knots))


class _Search:
    def __init__(self, space: Space, request: Request) -> None:
        self._space, self._request, self._coordinates = space, request, KnotMap(space)
        self._evaluator = Evaluator(space.problem, space.models, request)
        self._generator = np.random.default_rng([request.settings.seed, 3])
        self._seen: list[tuple[np.ndarray, np.ndarray, int]] = []  # points, values, epidemics

    def guide(self) -> Found | None:
        """Return Newton's plan, unless there are decisions or scenarios, or it finds none."""
        if self._space.decisions or self._space.has_scenarios:
            return None
        self._request.progress("Planning for the mean rates")
        try:
            found = newton.search(self._space, self._request.aside, None)
        except InputError:
            return None
        return found if found.is_feasible and not found.unfinished else None

    def explored(self, start: WarmStart | None, guide: Found | None) -> _Explored:
        """Close in on the minimum, round by round, from the best point of a first screen."""
        coordinates, request = self._coordinates, self._request
        surface, path = None, list[np.ndarray]()
        size, pitch = coordinates.size, coordinates.pitch
        starts = [coordinates.nearest(x) for x in (start, guide and guide.start) if x]
        point = self._screened([x for x in starts if x is not None], is_guided=guide is not None)
        pairs = math.ceil(_POINTS_PER_TERM * monomials(np.zeros((1, size))).size / 2) + 2
        for share in np.geomspace(*_RADII, _FEWEST_ROUNDS + size // 2):
            if request.stop.reached:
                return _Explored(self._space, point, surface, guide, len(path))
            request.progress(f"Searching the stochastic model, round {len(path) + 1}")
            radius = np.maximum(share, pitch)
            low, high = (np.clip(point + side * radius, 0, 1) for side in (-1, 1))
            # Opposite points cancel the products that a surface leaves out.
            unit = sobol_points(size, pairs, int(self._generator.integers(2**32))).T
            self._try(low + (high - low) * np.vstack([unit, 1 - unit]), _IN_ROUND / (2 * pairs))
            points, values, counts = (np.array(part) for part in zip(*self._seen, strict=True))
            near = (np.abs(points - point) <= _REUSED_WITHIN * radius).all(axis=1)
            near &= np.isfinite(values).all(axis=1)
            if near.any():
                surface = Surface.through(points[near], values[near], counts[near], point, radius)
                stride = 1.0 if pitch.any() else min(_STRIDE / math.sqrt(size), 1.0)
                point = surface.minimum(pitch, reach=stride)
            path.append(point)
        # The last minima scatter around the true one.
        point = np.where(pitch > 0, point, np.mean(path[-1 - size // 3 :], axis=0))
        return _Explored(self._space, point, surface, guide, len(path))

    def near_the_minimum(self, explored: _Explored) -> tuple[Found, int]:
        surface, coordinates, pitch = explored.surface, self._coordinates, self._coordinates.pitch

        def measure(point: np.ndarray) -> Match:
            return self._match(coordinates.rounded(point), coordinates.strategy(point))

        def correct(point: np.ndarray, gaps: np.ndarray) -> np.ndarray:
            if surface is None:
                return point
            gaps = np.arcsinh(gaps / _WIDTH)
            if not (step := surface.correction(point, gaps, pitch == 0)).any():
                return surface.minimum(pitch, gaps - surface(point)[1:], reach=2)
            wanted = np.clip(point + step, 0, 1)
            is_free = gaps.max() <= 0 and surface(wanted)[0] >= surface(point)[0]
            return point if is_free else wanted

        match, passes = matched(explored.point, measure, correct, self._evaluator)
        margins = self._evaluator.margins(match.excess)
        return Found(coordinates.strategy(match.point), match.cost, margins), passes

    def guided(self, guide: Found | None) -> list[tuple[Found, int]]:
        """Match the guide too. Its one coordinate is the logarithm of a factor on every aim."""
        if guide is None or self._request.stop.reached:
            return []
        plans, request = {}, self._request
        names = [limit.name for limit in self._space.model.chance_constraints]

        def measure(point: np.ndarray) -> Match:
            factors = {k: request.risk_factors.get(k, 1) * math.exp(point[0]) for k in names}
            found = guide
            if point[0] or request.risk_factors:
                found = newton.search(
                    self._space, replace(request.aside, risk_factors=factors), guide.start
                )
            plans[point[0]] = found.strategy
            return self._match(point, found.strategy)

        def correct(point: np.ndarray, gaps: np.ndarray) -> np.ndarray:
            is_near = names and abs(gaps.max()) < _MISGUIDED
            return point - _LOG_ODDS_PER_EXCESS * gaps.max() if is_near else point

        match, passes = matched(np.zeros(1), measure, correct, self._evaluator)
        margins = self._evaluator.margins(match.excess)
        return [(Found(plans[match.point[0]], match.cost, margins), passes)]

    def _evaluator_of(self, strategy: Strategy) -> Evaluator:
        if strategy.model is self._space.model:
            return self._evaluator
        rest = Space(strategy.problem, strategy.model, {})
        return Evaluator(rest.problem, rest.models, self._request)

    def _match(self, point: np.ndarray, strategy: Strategy) -> Match:
        return Match.of(point, self._evaluator_of(strategy).measure(strategy.plan), self._evaluator)

    def _try(self, points: np.ndarray, in_tail: float) -> None:
        count = math.ceil(max(in_tail, _IN_POINT) / min(self._evaluator.tail, USUAL_TAIL))
        for point in self._coordinates.rounded(points):
            if self._seen and self._request.stop.reached:
                return
            strategy = self._coordinates.strategy(point)
            found = self._evaluator_of(strategy).measure(
                strategy.plan, count=count, generator=self._generator
            )
            self._seen.append(
                (point, np.append(found.cost, np.arcsinh(found.excess / _WIDTH)), count)
            )

    def _screened(self, starts: list[np.ndarray], *, is_guided: bool) -> np.ndarray:
        """Return the best of the starts and, with no guide, of constant plans and decisions."""
        if is_guided and len(starts) == 1:
            return starts[0]
        decisions, unit = len(self._space.decisions), np.linspace(0, 1, _SCREENED_LEVELS)[:, None]
        if decisions:
            spread = sobol_points(decisions + 1, _SCREENED_PER_DECISION * decisions, 0).T
            corners = np.arange(2 ** min(decisions + 1, 4))[:, None] >> np.arange(decisions + 1)
            unit = np.vstack([spread, corners & 1])
        points = unit[:, np.minimum(np.arange(self._coordinates.size), decisions)]
        self._try(np.vstack(starts if is_guided else [*starts, points]), 2 * _IN_POINT)
        ranked = [(np.nan_to_num(v, nan=np.inf), point) for point, v, _ in self._seen]
        return min(ranked, key=lambda pair: (pair[0][1:].max(initial=0), pair[0][0]))[1]
