"""This module cuts a plan into a few phases, in each of which a control holds, ramps or varies.

The cuts minimise the sum, over phases, of a price for the phase and of each control's misfit in
it. The misfit is the integral of the squared distance from the level or straight line that is
told, with each control scaled by its largest move and the horizon by its length. Dynamic
programming finds the least sum with at most so many phases, among cuts at the plan's corners
(Bellman, "On the approximation of curves by line segments using dynamic programming", 1961).

What a phase says is true however the cuts fall: its numbers are the plan's own, and it is a hold
or a ramp only if every value in it passes that shape's test. So the numbers below affect only
how well a plan reads. They are plain choices, which tests/reporting/test_phases.py tries on plans
whose phases are known.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

# The first three are shares of a control's largest move from rest.
FLAT = 0.002  # A smaller change hardly shows in three digits.
_STRAIGHT = 0.1  # A ramp may stray this far from a straight line.
_OVERSHOOT = 0.01  # It may go this far past its two ends.
# The next four are in units of the misfit.
_PHASE_PRICE = 0.001  # A further phase costs as much as missing by 3% throughout.
_INEXACT_PRICE = 0.03  # This is paid while not holding, so a hold of 3% of the time earns a phase.
_RANGE_PRICE = 0.05  # This is paid for giving only a range that is as wide as the largest move.
_MOST_SCATTER = 0.04  # Without this cap, single values would be split off a plan that chatters.
_CUTS_OF_A_KIND = 12  # This is twice the usual phases. The work grows with its square.


class PhaseShape(IntEnum):
    """A PhaseShape says what a control does within a phase."""

    HOLD = 0
    RAMP = 1
    RANGE = 2


@dataclass(frozen=True)
class Phase:
    """A Phase is a stretch of a plan's rows that one sentence can describe."""

    rows: slice
    shapes: tuple[PhaseShape, ...]  # There is one for each control.
    in_steps: bool  # This is true if each value lasts for several rows.


def phases_of(edges: np.ndarray, scaled: np.ndarray, most: int) -> list[Phase]:
    """Cut a plan into at most `most` phases.

    Row k of `scaled` holds from edges[k] to edges[k + 1], and it has a column for each control.
    """
    count, levels = len(scaled), _level_starts(scaled, most)
    if len(levels) <= most:
        holds = (PhaseShape.HOLD,) * scaled.shape[1]
        return [Phase(slice(a, b), holds, False) for a, b in pairwise([*levels, count])]
    # A plan that changes weekly is judged week by week.
    changes = np.flatnonzero(np.diff(scaled, axis=0).any(axis=1)) + 1
    period = int(np.gcd.reduce(np.diff(changes)))
    starts = np.union1d(0, np.arange(changes[0] % period, count, period))
    ends, values = np.append(starts, count), scaled[starts]
    shares = np.diff(edges[ends]) / (edges[-1] - edges[0])
    cuts = _candidates(values)
    costs = np.full((cuts.size, cuts.size), np.inf)
    shapes = np.zeros((cuts.size, cuts.size, values.shape[1]), int)
    for i, first in enumerate(cuts[:-1]):
        costs[i, i + 1 :] = _PHASE_PRICE
        for k, column in enumerate(values.T):
            misfits = _misfits(column[first:], shares[first:], cuts[i + 1 :] - first)
            costs[i, i + 1 :] += misfits.min(axis=0)
            shapes[i, i + 1 :, k] = misfits.argmin(axis=0)
    return [
        Phase(slice(ends[cuts[i]], ends[cuts[j]]), tuple(map(PhaseShape, shapes[i, j])), period > 1)
        for i, j in pairwise(cheapest_path(costs, most))
    ]


def cheapest_path(costs: np.ndarray, most: int) -> list[int]:
    """Return the cheapest path of at most `most` steps, where i to j costs costs[i, j]."""
    totals, parents = [costs[0]], []
    for _ in range(most - 1):
        onward = totals[-1][:, None] + costs
        parents.append(onward.argmin(axis=0))
        totals.append(onward.min(axis=0))
    path = [len(costs) - 1]
    for parent in reversed(parents[: int(np.argmin([total[-1] for total in totals]))]):
        path.append(int(parent[path[-1]]))
    return [0, *reversed(path)]


def _level_starts(scaled: np.ndarray, most: int) -> list[int]:
    """Return the first row of each stretch without change, stopping at one more than `most`."""
    starts = [0]
    while len(starts) <= most:
        rest = scaled[starts[-1] :]
        moved = (np.maximum.accumulate(rest) - np.minimum.accumulate(rest) > FLAT).any(axis=1)
        if not moved.any():
            break
        starts.append(starts[-1] + int(moved.argmax()))
    return starts


def _misfits(values: np.ndarray, shares: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the cost of describing the first so many values by each shape, as (shapes, lengths).

    `shares` gives each value's share of the time. A shape that does not fit costs infinitely much.
    """
    last, moments = lengths - 1, np.cumsum(shares) - shares
    low, high = np.minimum.accumulate(values)[last], np.maximum.accumulate(values)[last]
    duration, total, squares = (np.cumsum(shares * values**power)[last] for power in (0, 1, 2))
    rise = values[last] - values[0]
    slopes = rise / np.where(last, moments[last], 1)
    misses = values - values[0] - slopes[:, None] * moments
    misses *= np.arange(values.size) <= last[:, None]
    distinct = np.cumsum(np.diff(values, prepend=np.inf) != 0)[last]
    is_ramp = (np.abs(misses).max(axis=1) <= _STRAIGHT) & (distinct > 2)  # Two are a jump.
    is_ramp &= high - low - np.abs(rise) <= np.minimum(_OVERSHOOT, _STRAIGHT * np.abs(rise))
    scatter = np.minimum(squares - total**2 / duration, _MOST_SCATTER * duration)
    inexact = _INEXACT_PRICE * duration
    return np.array(
        [
            np.where(high - low <= FLAT, np.where(lengths == 1, inexact, 0), np.inf),
            np.where(is_ramp, inexact + misses**2 @ shares, np.inf),
            inexact + scatter + _RANGE_PRICE * (high - low) ** 2,
        ]
    )


def _candidates(values: np.ndarray) -> np.ndarray:
    """Return the rows to try cuts at: the largest jumps, the longest holds' ends, and the bends."""
    count, cuts = len(values), {0, len(values)}
    jumps = np.abs(np.diff(values, axis=0))
    cuts.update(np.argsort(-jumps.max(axis=1))[:_CUTS_OF_A_KIND] + 1)
    for moves in jumps.T:
        changes = np.r_[0, np.flatnonzero(moves > FLAT / count**0.5) + 1, count]
        longest = np.argsort(-np.diff(changes))[: _CUTS_OF_A_KIND // len(jumps.T)]
        cuts.update(changes[longest], changes[longest + 1])
    rows, corners = np.arange(count), [0, count - 1]
    # Each new corner goes where the lines through the earlier ones miss most.
    for _ in range(2 * _CUTS_OF_A_KIND):
        lines = np.array([np.interp(rows, corners, column[corners]) for column in values.T])
        corners = sorted({*corners, int(np.abs(values.T - lines).max(axis=0).argmax())})
    return np.array(sorted(cuts.union(corners, values.argmax(axis=0), values.argmin(axis=0))))
