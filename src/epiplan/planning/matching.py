"""Move a strategy until the reference sample puts it on its limits, and just inside them.

A search on few samples ends near the limits, but its estimates are off, sometimes far off. Each
pass measures the present point on the reference and asks the search for a correction. Corrections
grow until points on both sides of the limits are known, and then the next lies between those two
(regula falsi). The cheapest point that keeps the limits wins.

The Newton search measures on the same reference. But it has a row for each time and a solver that
is cheap to restart, so it corrects its estimates row by row instead (`newton/shifting.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiplan.planning.evaluator import Evaluator, Measurement

_MOST_PASSES = 7  # Each pass simulates the whole reference, so this bounds the time.
_GROWTH = 2.0  # A correction grows by this factor if the last closed less than half of the gap.
_LEAST_SHARE = 0.1  # Each pass shrinks a bracket by at least this share, or regula falsi may stall.
# A limit that is not a chance limit is kept by so many standard errors, so that verification
# agrees.
_PLAIN_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Match:
    """A Match is a point that was measured on the reference, with an array entry for each limit."""

    point: np.ndarray
    cost: float
    excess: np.ndarray  # This is counted from the most that verification can be trusted to pass.
    room: np.ndarray  # A limit with less room than this counts as binding.

    @classmethod
    def of(cls, point: np.ndarray, measured: Measurement, evaluator: Evaluator) -> Match:
        """Allow for the measurement's noise. A chance limit's aim already does."""
        request, noise = evaluator.request, measured.noise
        # A rule may hold many epidemics right on a bound, and then a lower aim alone moves nothing.
        least = evaluator.scenarios[0].accuracy.tolerance / (2 if request.risk_factors else 4)
        allowance = np.maximum(noise / 2, least)
        most = np.where(evaluator.is_chance, noise - allowance, allowance - _PLAIN_MARGIN * noise)
        return cls(point, measured.cost, measured.excess - most, 2 * allowance)

    @property
    def gaps(self) -> np.ndarray:
        """Return how far each limit's excess lies above the middle of its room."""
        return np.asarray(np.nan_to_num(self.excess + self.room / 2, posinf=1))

    @property
    def rank(self) -> tuple[float, float]:
        """Return the largest violation and then the cost, so that lower is better."""
        return float(self.excess.max(initial=0)), self.cost

    @property
    def is_settled(self) -> bool:
        """Return whether the point keeps every limit, and rests on one of them or has none."""
        binds = (self.excess >= -self.room).any() or not self.excess.size
        return bool(binds and not self.rank[0])


def matched(
    point: np.ndarray,
    measure: Callable[[np.ndarray], Match],
    correct: Callable[[np.ndarray, np.ndarray], np.ndarray],
    evaluator: Evaluator,
) -> tuple[Match, int]:
    """Return the best match, and the number of corrections that were made.

    `measure` may round the point that it is given. `correct` takes a point and what to take off
    each limit's excess. It returns the next point, or the same one if no move is worth making.
    """
    request, gain = evaluator.request, 1.0
    tried: list[Match] = []
    sides: dict[bool, Match] = {}  # This has the latest match on either side of the limits.
    while True:
        request.progress(f"Matching the risk, pass {len(tried) + 1}")
        last = measure(point)
        is_known = any(np.array_equal(last.point, x.point) for x in tried)
        is_broken, before = bool(last.rank[0]), sides.get(bool(last.rank[0]))
        # Using up room that was left has stopped paying.
        is_free = before is not None and not is_broken and last.cost > before.cost
        tried.append(last)
        sides[is_broken] = last
        if last.is_settled or is_free or len(tried) == _MOST_PASSES or request.stop.reached:
            break
        if len(sides) == 2:
            if is_known:
                break
            below, above = sides[False].gaps.max(), sides[True].gaps.max()
            share = np.clip(below / (below - above), _LEAST_SHARE, 1 - _LEAST_SHARE)
            point = sides[False].point + share * (sides[True].point - sides[False].point)
            continue
        if before and abs(last.gaps.max()) > abs(before.gaps.max()) / 2:
            gain *= _GROWTH
        point = correct(last.point, gain * last.gaps)
        if np.allclose(point, last.point):
            break
    return min(tried, key=lambda x: x.rank), len(tried) - 1
