"""One step of a jump process, as expressions with no branch, so that all lanes take it at once.

**Exactly** (Gillespie, Exact stochastic simulation of coupled chemical reactions, 1977): with
propensities a_k and a = sum a_k, wait an exponential time of mean 1 / a, then fire event k with
probability a_k / a. An event whose source is empty has propensity 0.

**By a leap** (Cao, Gillespie and Petzold, Efficient step size selection for the tau-leaping
simulation method, 2006): events that touch only large compartments fire Poisson(a_k h) times in a
step h, and the others still fire exactly, one at most. With e the `leap`, h is so short that no
compartment gains or loses more than a share e of its people, and that no propensity changes by more
than 2 e. Propensities are taken at the step's expected middle (Anderson, Ganguly and Kurtz, Error
analysis of tau-leap simulation methods, 2011). Means are then off by O(e^2), and standard
deviations by about e / 2.

A peak within a leap is drawn as the maximum of a Brownian bridge: between values g0 and g1, with
variance v and an exponential E, it is (g0 + g1 + sqrt((g1 - g0)^2 + 2 v E)) / 2.

Rates that change with time are held at their values in the middle of each substep of the mesh.
"""

from __future__ import annotations

from itertools import accumulate

import casadi as ca
import numpy as np

from epiplan.engine.numeric import jacobian
from epiplan.engine.ode.system import BEFORE_ANY_PEAK, System, column
from epiplan.engine.stochastic.network import network_of
from epiplan.engine.stochastic.variates import Draw

# A compartment is large if a leap may move at least this many people. At the default leap, such a
# compartment is far from being emptied by one.
_LEAST_MOVED = 5
# A leap costs about as much as this many exact events, so it must replace more.
_WORTH_LEAPING = 10


class JumpStep:
    """A JumpStep writes the parts of a step, each of which reads the results of the last."""

    def __init__(self, system: System) -> None:
        assert system.chance is not None
        self.system, self.network, self.leap = system, network_of(system), system.chance.leap
        self.events, self.people = self.network.moves.shape[1], system.chance.compartments
        self.draw = Draw()
        self.half = ca.SX.sym("half")  # of the substep
        self.left = ca.SX.sym("left")  # the time until the substep ends
        self.reach = ca.SX.sym("reach")  # the longest that this step may be
        self.exact = ca.SX.sym("exact", self.events)  # the propensities that fire one by one
        self.leaping = ca.SX.sym("leaping", self.events)  # and the others
        self.length = ca.SX.sym("length")
        self.counts = ca.SX.sym("counts", self.events)

    def propose(self) -> list[ca.SX]:
        """Return `exact` and `reach` for a step with no leap, and whether a leap might pay."""
        rates = self._propensities(self.system.states)
        may_pay = ca.sum1(self._is_large() * rates) * self.left >= _WORTH_LEAPING
        return [rates, self.left, may_pay]

    def plan_leap(self) -> list[ca.SX]:
        """Return `exact`, `reach` and `leaping`, from what `propose` gave."""
        states, moves, rates = self.system.states, self.network.moves, self.exact
        is_large = self._is_large()
        leaping = is_large * rates
        gains, losses = (_times(np.maximum(sign * moves, 0), leaping) for sign in (1, -1))
        reach = self.left
        for i in np.flatnonzero(self.network.watched).tolist():
            turnover = ca.fmax(gains[i], losses[i])
            reach = ca.if_else(
                turnover > 0, ca.fmin(reach, self.leap * states[i] / turnover), reach
            )
        # z exact events are expected, and the first ends the step.
        z = (ca.sum1(rates) - ca.sum1(leaping)) * reach
        middle = reach * (3 + z) / (6 + z * (3 + z))  # near E[h^2] / 2 E[h]
        ahead = self._moved(middle * (gains - losses))
        change = self._propensities(ahead) - rates
        steepness = ca.mmax(ca.fabs(change) * reach / (rates * reach + 1))
        shorter = self.leap / ca.fmax(steepness, self.leap)
        pays = ca.sum1(leaping) * reach * shorter >= _WORTH_LEAPING * (1 + z * shorter)
        later = rates + shorter * change
        return [
            ca.if_else(pays, (1 - is_large) * later, rates),
            ca.if_else(pays, reach * shorter, self.left),
            ca.if_else(pays, is_large * later, 0),
        ]

    def fire(self) -> list[ca.SX]:
        """Return the states after the next exact event within reach, then `left` and `length`."""
        states, network = self.system.states, self.network
        sums = list(accumulate(self.exact.elements()))
        wait = self.draw.exponential / sums[-1]
        fires, length = wait < self.reach, ca.fmin(self.reach, wait)
        passed = column([0, *(ca.if_else(fires, self.draw.v * sums[-1] < s, 0) for s in sums)])
        left = self.left - length
        jumps = self._at(network.jumps, left)
        moved = states + self._midway(network.drift, states) * length
        moved = moved + ca.mtimes(jumps, passed[1:] - passed[:-1])
        # A propensity that is not a finite number ends the sample's path.
        is_sound = sums[-1] < ca.inf
        broken = ca.if_else(is_sound, 0, ca.SX(np.nan))
        return [moved + broken, ca.if_else(is_sound, left, 0), length]

    def take_leap(self) -> ca.SX:
        """Return the states after `counts` of each event, capped at the people who are there."""
        states, network = self.system.states, self.network
        remaining, counts = states.elements(), self.counts.elements()
        for k, source in enumerate(network.sources):
            if source is not None:
                counts[k] = ca.fmin(counts[k], remaining[source])
                remaining[source] = remaining[source] - counts[k]
        midway = self._moved(_times(network.moves, column(counts)) / 2)
        # `fire` took the drift at the step's start.
        drift = self._midway(network.drift, midway) - self._midway(network.drift, states)
        jumps = ca.substitute(self._at(network.jumps, self.left + self.length / 2), states, midway)
        return states + drift * self.length + ca.mtimes(jumps, column(counts))

    def peaks(self) -> ca.SX:
        """Return the peaks, raised to their arguments' present values."""
        return self._at(self.system.peaks, self.left)

    def peaks_within(self, after: ca.SX) -> ca.SX:
        """Return the peaks once a leap has led to the states `after`."""
        states, peaks, found = self.system.states, self.peaks(), []
        symbols = states[-peaks.numel() :].elements()
        for peak, updated in zip(symbols, peaks.elements(), strict=True):
            first = ca.substitute(updated, peak, ca.SX(BEFORE_ANY_PEAK))
            last = ca.substitute(first, states, after)
            effects = ca.densify(ca.mtimes(jacobian(first, states), self.network.jumps)).T
            variance, variation = (
                ca.dot(self.leaping * self.length, x) for x in (effects**2, ca.fabs(effects))
            )
            rise = ca.fabs(last - first)
            excess = (ca.sqrt(rise**2 + 2 * variance * self.draw.exponential) - rise) / 2
            # A walk's maximum is the bridge's, rounded down to a whole number of typical jumps.
            unit = variance / variation
            excess = ca.if_else(variance > 0, unit * ca.floor(excess / unit), 0)
            found.append(ca.fmax(peak, ca.fmax(first, last) + excess))
        return column(found)

    def _moved(self, people: ca.SX) -> ca.SX:
        """Return the states, with these added to the compartments."""
        others = self.system.states.numel() - self.people
        return self.system.states + column([people, ca.SX(others, 1)])

    def _is_large(self) -> ca.SX:
        """Return, for each event, whether each watched compartment that it touches is large."""
        is_large = self.leap * self.system.states >= _LEAST_MOVED
        found = []
        for move in self.network.moves.T:
            touched = np.flatnonzero((move != 0) & self.network.watched).tolist()
            found.append(ca.mmin(is_large[touched]) if touched else self.leap > 0)
        return column(found)

    def _propensities(self, states: ca.SX) -> ca.SX:
        rates = ca.fmax(self._midway(self.network.propensities, states), 0).elements()
        for k, source in enumerate(self.network.sources):
            if source is not None:
                rates[k] = ca.if_else(self.system.states[source] > 0, rates[k], 0)
        return column(rates)

    def _midway(self, expression: ca.SX, states: ca.SX) -> ca.SX:
        """Return the expression with each drifting state taken at the middle of the substep."""
        midway = states + self.network.drift * (self.left - self.half)
        return ca.substitute(expression, self.system.states, midway)

    def _at(self, expression: ca.SX, left: ca.SX) -> ca.SX:
        """Return the expression with the clock at `left` before the substep's end."""
        clock, slopes = self.system.clock, ca.vertcat(1, *self.system.pace.elements()[1:])
        return ca.substitute(expression, clock, clock + slopes * (self.half - left))


def _times(matrix: np.ndarray, vector: ca.SX) -> ca.SX:
    return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), vector))
