"""Staged alerts: a few levels, with thresholds up and down and a least time held."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.policies.rule import Decide, Read

_INSTANT = 1e-9  # as a share of `hold`


@dataclass(frozen=True, eq=False)
class Tiers:
    """A rule that rises at once to the highest tier whose `up` its reading is above.

    Once a tier has been held for `hold`, it falls past each `down` that the reading is below.
    The reading is the mean of the last few reports, or of all so far.
    """

    reads: tuple[Read, ...]  # those reports and their count, as `recent` gives them
    levels: np.ndarray
    names: tuple[str, ...]  # of the tiers, if they have any
    hold: float
    # Places among the policy's numbers, one for each step between two levels.
    up: np.ndarray
    down: np.ndarray
    tier: int = 0  # in force at the start
    since: float = -np.inf  # when that tier began

    def begin(self, numbers: np.ndarray, count: int) -> Decide:
        """Return the function that moves each of `count` epidemics between the tiers."""
        up, down = numbers[self.up], numbers[self.down]
        tier, since = np.full(count, self.tier, np.int8), np.full(count, self.since)

        def decide(time: float, values: list[np.ndarray]) -> np.ndarray:
            nonlocal tier
            *reports, known = values
            reading = sum(reports) / known.clip(1, len(reports))
            risen = (reading > up).sum(axis=0, dtype=np.int8)
            fallen = np.minimum((reading >= down).sum(axis=0, dtype=np.int8), tier)
            may_fall = since <= time - self.hold * (1 - _INSTANT)
            new = np.where(risen > tier, risen, np.where(may_fall, fallen, tier))
            np.putmask(since, new != tier, time)
            tier = new
            return self.levels.take(tier)

        return decide

    def name(self, level: float) -> str | None:
        """Return the name of the tier that has this level, if it has one."""
        return dict(zip(self.levels.tolist(), self.names, strict=False)).get(level)
