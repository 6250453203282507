"""Join the pieces of one control into arcs, and place the switches between them.

On a bang arc the control is at a bound, on a boundary arc a path constraint holds it, and elsewhere
dH/du = 0: an interior arc if H is strictly convex in u, and a singular arc if not (Bryson and Ho,
*Applied Optimal Control*, chapters 3 and 8). A switch is placed inside a period by conserving the
control's integral, by the zero of the switching function, or by extrapolating the control.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from epiplan.outcomes.plans import Arc, ArcKind

# A relative change below this is the solver's rounding, and places no switch.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Pieces:
    """This holds the periods of one control in order. A period on a bang arc is `min` or `max`."""

    edges: np.ndarray
    values: np.ndarray  # These run from 0 at the control's min to 1 at its max.
    switching: np.ndarray
    kinds: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        """Return the time at the middle of each period."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    def arcs(self) -> tuple[Arc, ...]:
        """Return the arcs in order, with each switch placed as well as the periods allow."""
        runs = [list(run) for _, run in groupby(range(self.kinds.size), self.kinds.__getitem__)]
        runs = [run for run in runs if not self._straddles_a_switch(run)]
        times = [self._switch(before, after) for before, after in pairwise(runs)]
        edges = np.maximum.accumulate([self.edges[0], *times, self.edges[-1]])
        arcs: list[Arc] = []
        for run, start, end in zip(runs, edges, edges[1:], strict=False):
            kind = str(self.kinds[run[0]])
            at = kind if kind in ("min", "max") else None
            arc = Arc(ArcKind.BANG if at else ArcKind(kind), float(start), float(end), at)
            if arcs and (arcs[-1].kind, arcs[-1].at) == (arc.kind, at):
                arcs[-1] = replace(arcs[-1], end=arc.end)
            elif start < end:  # the switches on either side of one period can meet
                arcs.append(arc)
        return tuple(arcs)

    def _straddles_a_switch(self, run: list[int]) -> bool:
        """Return whether a run is one period whose value comes from a switch inside it."""
        k = run[0]
        if len(run) > 1 or not 0 < k < self.kinds.size - 1 or self.kinds[k] != "singular":
            return False
        return bool(self.kinds[k - 1] != self.kinds[k + 1])

    def _switch(self, before: list[int], after: list[int]) -> float:
        i, j, values = before[-1], after[0], self.values
        if j == i + 2:
            jump = values[i] - values[j]
            share = np.clip((values[i + 1] - values[j]) / jump, 0, 1) if jump else 0.5
            return float(self.edges[i + 1] + share * (self.edges[j] - self.edges[i + 1]))
        middles, edge = self.middles, float(self.edges[j])
        kinds = {self.kinds[i], self.kinds[j]}
        if kinds <= {"min", "max", "boundary"}:
            a, b = self.switching[[i, j]]
            if a * b < 0 and min(abs(a), abs(b)) > _NEGLIGIBLE * max(abs(a), abs(b)):
                return float(middles[i] + (middles[j] - middles[i]) * a / (a - b))
        # A control that runs into its bound meets it where its last two values point.
        for free, bound in ((before[-2:], j), (after[:2], i)):
            slope = values[free[-1]] - values[free[0]]
            if self.kinds[bound] in ("min", "max") and abs(slope) > _NEGLIGIBLE:
                reach = (values[bound] - values[free[0]]) / slope
                time = middles[free[0]] + reach * (middles[free[-1]] - middles[free[0]])
                if self.edges[i] <= time <= self.edges[j + 1]:
                    return float(time)
        return edge
