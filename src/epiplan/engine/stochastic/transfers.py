"""The [events] of a model of whole people: a `Stepper` stops at each, and moves them at once.

An amount that is a share of its source takes each person with that chance, so its count is
binomial, and several shares of one source are multinomial. Any other amount is rounded up or down
at random, keeping its mean. No count exceeds the people who are there.
"""

from __future__ import annotations

import zlib

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine.codegen.blocks import Pointwise
from epiplan.engine.codegen.native import aligned
from epiplan.engine.ode.system import System, column
from epiplan.engine.stochastic.network import network_of
from epiplan.engine.stochastic.variates import binomial, fill_with_normals
from epiplan.model.model import Event


class SuddenTransfer:
    """One entry of [events], as it acts on the states of a system."""

    def __init__(self, system: System, event: Event) -> None:
        network, marks = network_of(system), list(event.marks)
        self.event, self._constants = event, system.constant_values
        self._sources = [network.sources[k] for k in marks]
        effects = network.jumps[:, marks]
        self._rows, self._moves = effects.sparsity().get_triplet()
        known = column([system.states, system.inputs, system.controls, system.clock])
        wanted = column([network.amounts[marks], *effects.nonzeros()])
        self._read = Pointwise(known, system.constants, ca.densify(wanted))
        drawn = ca.SX.sym("binomial", 4)
        self._binomial = Pointwise(drawn, column([]), binomial(*drawn.elements()))

    def apply(self, states: np.ndarray, known: np.ndarray, keys: np.ndarray, time: float) -> None:
        """Change `states`, shaped (states, samples), by what happens at `time`.

        `known` has the rows of the inputs, the controls and the clock. The random numbers follow
        from each sample's 64-bit key.
        """
        count = len(self._sources)
        amounts, effects = np.split(
            self._read(np.vstack([states, known]), self._constants), [count]
        )
        normals = aligned(count + 1, states.shape[1])
        fill_with_normals(normals, keys, zlib.crc32(f"{self.event.name} {time:.9g}".encode()))
        counts = self._counts(np.maximum(amounts, 0), states, normals)
        for row, move, effect in zip(self._rows, self._moves, effects, strict=True):
            states[row] += effect * counts[move]

    @np.errstate(all="ignore")
    def _counts(self, amounts: np.ndarray, states: np.ndarray, normals: np.ndarray) -> np.ndarray:
        # One shift of the running sum rounds them all, so that a whole total stays exact.
        fixed = np.where(np.array(self.event.shares)[:, None], 0, amounts)
        levels = special.ndtr(normals)
        shifted = np.cumsum(fixed, axis=0) + levels[-1]
        counts = np.diff(np.floor(shifted), axis=0, prepend=0)
        left, expected = states.copy(), states.copy()
        for k, source in enumerate(self._sources):
            if source is None:
                continue
            if self.event.shares[k]:
                chance = np.where(amounts[k] < expected[source], amounts[k] / expected[source], 1)
                known = [left[source], chance * (amounts[k] > 0), levels[k], normals[k]]
                counts[k] = self._binomial(np.array(known), np.empty(0))[0]
            counts[k] = np.minimum(counts[k], left[source])
            left[source] -= counts[k]
            expected[source] -= amounts[k]
        return counts
