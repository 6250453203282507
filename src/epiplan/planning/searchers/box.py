"""This is a global search without derivatives over a few bounded numbers, some of them whole.

A decision can move a window's ends or the horizon, and so the grid: the cost is continuous in it,
but has kinks and plateaus. The search scans the box, then descends from each of the best points
that has no better neighbour (as in multi-level single linkage: Rinnooy Kan and Timmer,
doi:10.1007/BF02592071). A descent is COBYQA, which models the cost and the margins by quadratics
and so follows a curved limit (Ragonneau, *Model-Based Derivative-Free Optimization Methods and
Software*, 2022), then compass search, which only compares (Kolda, Lewis and Torczon,
doi:10.1137/S003614450242889). Whole numbers are relaxed, rounded, and moved one at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from epiplan.planning.budget import FEASIBLE, Stop
from epiplan.planning.searcher import Found
from epiplan.problem.decisions import DecisionSpec

# An objective takes the decisions and a trial nearby. It returns None if they make no model.
Objective = Callable[[np.ndarray, Found | None], Found | None]
_INVALID = (2, 0.0, 0.0)  # This ranks after every key of `Found.rank`.
_GOOD_SHARE = 0.2  # A descent may begin from this best share of the points that were scanned.


@dataclass(frozen=True)
class BoxOptions:
    """These options say how much a search may do. Each step is a share of a decision's range."""

    scan: int  # The scan has so many points for each decision.
    descents: int
    tolerance: float  # This is the last step, and the last relative change in the cost.
    exhaustive: int  # So few combinations of whole numbers are all tried.
    first_tolerance: float = 0.01  # This is enough to tell which descent is the best.
    # Where the cost stays steep, the last step is this share of the tolerance.
    sharpest: float = 2.0**-12
    model_trials: int = 30  # COBYQA makes at most so many trials for each decision.


class BoxSearch:
    """A BoxSearch searches the decisions in `specs`, and remembers each trial that it makes."""

    def __init__(
        self, objective: Objective, specs: Sequence[DecisionSpec], options: BoxOptions, stop: Stop
    ) -> None:
        self._objective, self._options, self._stop = objective, options, stop
        self._low, self._high = (np.array([getattr(x, k) for x in specs]) for k in ("low", "high"))
        self._width = self._high - self._low
        self._whole = np.array([x.integer for x in specs], bool)
        self.trials: dict[tuple[float, ...], Found | None] = {}

    @property
    def is_exhaustive(self) -> bool:
        """Return whether there are so few combinations that all are tried."""
        return bool(self._whole.all() and np.prod(self._width + 1) <= self._options.exhaustive)

    def trial(self, point: np.ndarray, near: np.ndarray | None = None) -> Found | None:
        """Return the answer at a point, which may start from the one at a point `near` it."""
        key = tuple(point.tolist())
        if key not in self.trials:
            if self._stop.reached and any(self.trials.values()):
                return None
            start = None if near is None else self.trials.get(tuple(near.tolist()))
            start = start if start and start.is_feasible else None
            self.trials[key] = self._objective(point, start)
        return self.trials[key]

    def best(self, guess: np.ndarray | None) -> np.ndarray:
        """Return the best point found in the whole box. A `guess` is scanned with the others."""
        if self.is_exhaustive:
            ranges = map(np.arange, self._low, self._high + 1)
            return min(map(np.array, product(*ranges)), key=self._rank)
        options, size = self._options, self._low.size
        points = [self._low + self._width * share for share in _scan(size, options.scan * size)]
        spacing = len(points) ** (-1 / size)
        points = [self._rounded(x) for x in (points if guess is None else [guess, *points])]
        starts = self._starts(sorted(points, key=self._rank), spacing)
        if self.trial(starts[0]) is None:
            return starts[0]
        found = [self.descent(x, spacing / 2, options.first_tolerance) for x in starts]
        return self.descent(min(found, key=self._rank), options.first_tolerance, options.tolerance)

    def _starts(self, ranked: list[np.ndarray], spacing: float) -> list[np.ndarray]:
        """Return the points that have no better neighbour, and then those farthest from them.

        A valley along a limit holds few points of the scan, each with a better neighbour outside
        it. With several decisions, the descents that are left therefore begin far apart.
        """
        shares, most = (np.array(ranked) - self._low) / self._width, self._options.descents
        distances = np.abs(shares[:, None] - shares).max(axis=2)
        chosen = [k for k, row in enumerate(distances) if (row[:k] > 1.5 * spacing).all()][:most]
        good = distances[: max(int(_GOOD_SHARE * len(ranked)), 1)]
        while shares.shape[1] > 1 and len(chosen) < min(most, 2 * shares.shape[1], len(good)):
            chosen.append(int(good[:, chosen].min(axis=1).argmax()))
        return [ranked[k] for k in chosen]

    def descent(self, point: np.ndarray, step: float, tolerance: float) -> np.ndarray:
        """Return a local optimum. The first step and the last are shares of each range."""
        if not self._whole.any():
            return self._over_reals(point, step, tolerance)
        coarse = self._options.first_tolerance
        if tolerance < coarse:
            # Which whole numbers are best shows early, so only the two best are taken further.
            found = self._over_wholes(point, step)
            return min((self._over_reals(x, coarse, tolerance) for x in found[:2]), key=self._rank)
        relaxed = self._rounded(self._by_models(point, np.ones(point.size, bool), step, coarse))
        return self._over_wholes(min(point, relaxed, key=self._rank), step)[0]

    def _over_wholes(self, point: np.ndarray, step: float) -> list[np.ndarray]:
        """Return the best point met for each choice of the whole numbers, the best first."""
        found: dict[bytes, np.ndarray] = {}

        def adjusted(x: np.ndarray) -> np.ndarray:
            key = (x[self._whole] + 0.0).tobytes()
            if key not in found:
                found[key] = self._over_reals(x, first_step, self._options.first_tolerance)
            return found[key]

        first_step = step
        point = adjusted(point)
        units = np.eye(point.size)[self._whole]
        trades = [a + sign * b for a, b in combinations(units, 2) for sign in (1, -1)]
        while True:
            reach = np.maximum(np.round(step * self._width), 1)
            is_last = (reach[self._whole] == 1).all()
            directions = [*units, *trades] if is_last else units
            moves = [sign * reach * x for x in directions for sign in (1, -1)]
            neighbours = (adjusted(self._rounded(point + move)) for move in moves)
            better = next((x for x in neighbours if self._rank(x) < self._rank(point)), None)
            if better is None and is_last:
                return sorted(found.values(), key=self._rank)
            point, step = (point, step / 2) if better is None else (better, step)

    def _rank(self, point: np.ndarray, near: np.ndarray | None = None) -> tuple[int, float, float]:
        trial = self.trial(point, near)
        return trial.rank() if trial else _INVALID

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self._whole, point.round(), point), self._low, self._high)

    def _over_reals(self, point: np.ndarray, step: float, tolerance: float) -> np.ndarray:
        """Descend with the whole numbers held."""
        free = ~self._whole
        if free.sum() > 1:
            point, step = self._by_models(point, free, step, tolerance), 2 * tolerance
        moves = [sign * x for x in np.diag(self._width)[free] for sign in (1, -1)]
        is_last, has_moved = tolerance < self._options.first_tolerance, False
        while moves and step > tolerance * self._options.sharpest:
            now, ranks = self._rank(point), []
            for k, move in enumerate(moves):
                neighbour = self._rounded(point + step * move)
                ranks.append(self._rank(neighbour, point))
                if ranks[-1] < now and (ranks[-1][:2] < now[:2] or step > tolerance):
                    point, step = neighbour, step * (2 if k == 0 and has_moved else 1)
                    has_moved = True
                    moves.insert(0, moves.pop(k))
                    break
            else:
                change = max((x[1] - now[1] for x in ranks if x[0] == now[0]), default=np.inf)
                if step <= tolerance and (not is_last or change <= tolerance * abs(now[1])):
                    break
                step, has_moved = step / 2, False
        return point

    def _by_models(
        self, point: np.ndarray, free: np.ndarray, step: float, tolerance: float
    ) -> np.ndarray:
        """Return the best point that COBYQA visits."""
        first = self.trial(point)
        if point.size == 1 or first is None or not np.isfinite([first.cost, first.excess]).all():
            return point
        from scipy import optimize

        best, names = point, list(first.margins)

        def values(shares: np.ndarray) -> np.ndarray:
            nonlocal best
            here = point.copy()
            here[free] = self._low[free] + self._width[free] * shares
            here = here.clip(self._low, self._high)
            if (trial := self.trial(here, best)) is None:
                return np.full(1 + len(names), np.nan)
            best = min(best, here, key=self._rank)
            margins = (trial.margins.get(name, first.margins[name]) for name in names)
            return np.array([trial.cost / (abs(first.cost) or 1), *margins])

        limits = optimize.NonlinearConstraint(lambda x: values(x)[1:], -np.inf, 0)
        optimize.minimize(
            lambda x: values(x)[0],
            ((point - self._low) / self._width)[free],
            method="COBYQA",
            bounds=[(0, 1)] * free.sum(),
            constraints=[limits] if names else [],
            options={
                "initial_tr_radius": max(step, tolerance),
                "final_tr_radius": tolerance / 10,
                "feasibility_tol": FEASIBLE,
                "maxfev": self._options.model_trials * free.sum(),
            },
        )
        return best


def _scan(size: int, count: int) -> np.ndarray:
    """Return evenly spread points of the unit box, with its first and its last corner."""
    if size == 1:
        return np.linspace(0, 1, count + 1)[:, None]
    from scipy.stats import qmc

    points = qmc.Sobol(size, scramble=False).random_base2(int(np.ceil(np.log2(count))))
    return np.vstack([points, np.ones(size)])
