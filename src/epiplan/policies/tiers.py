"""Staged alerts: a few levels, with thresholds up and down and a least time held."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.engine import column
from epiplan.model import Model
from epiplan.policies.rule import Formula, recent
from epiplan.problem.policy import TiersSpec

_INSTANT = 1e-9  # as a share of `hold`


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiers(Formula):
    """A rule that rises at once to the highest tier whose `up` its reading is above.

    Once a tier has been held for `hold`, it falls past each `down` that the reading is below.
    The reading is the mean of the last few reports, or of all so far. The rule remembers the tier
    in force, and when that began.
    """

    levels: np.ndarray
    names: tuple[str, ...]  # of the tiers, if they have any
    # Places among the policy's numbers, one for each step between two levels.
    up: np.ndarray
    down: np.ndarray

    def name(self, level: float) -> str | None:
        """Return the name of the tier that has this level, if it has one."""
        return dict(zip(self.levels.tolist(), self.names, strict=False)).get(level)


def tiers_rule(
    spec: TiersSpec, model: Model, signal: int, up: np.ndarray, down: np.ndarray
) -> Tiers:
    """Return the rule at its first tier. It reads the signal in place `signal`."""
    reads = recent(signal, spec.average)
    *reports, known = values = ca.SX.sym("read", len(reads)).elements()
    rising, falling = ca.SX.sym("up", up.size), ca.SX.sym("down", down.size)
    tier, since = ca.SX.sym("memory", 2).elements()
    reading = sum(reports) / ca.fmin(ca.fmax(known, 1), len(reports))
    risen, fallen = ca.sum1(reading > rising), ca.fmin(ca.sum1(reading >= falling), tier)
    may_fall = since <= model.time - spec.hold * (1 - _INSTANT)
    new = ca.if_else(risen > tier, risen, ca.if_else(may_fall, fallen, tier))
    level = sum(ca.if_else(new == k, x, 0) for k, x in enumerate(spec.levels))
    return Tiers(
        column([level, new, ca.if_else(new == tier, since, model.time)]),
        model,
        reads,
        column([*values, rising, falling, tier, since]),
        np.append(up, down),
        memory=(0, -np.inf),
        levels=np.array(spec.levels),
        names=spec.names,
        up=up,
        down=down,
    )
