"""A system's flows, read as the events of a Markov jump process.

In a stochastic model flow k enters every expression as w_k a_k + m_k, with constants w_k = 1 and
m_k = 0. Its rates f then show the process, however the model was rewritten on its way here:

    what event k adds to state i     J_ik = df_i / dm_k
    its propensity                   a_k  = (df_i / dw_k) / J_ik,  for a compartment i that it moves
    what changes between events      f at w = 0

So `total(infection)` counts infections, and `total(I)` integrates. A total that is not linear in
the flows integrates their rates.

The moves of [events] are marked in the same way. They have no propensity, and a_k with their pulse
at 1 is the amount that they move at once.
"""

from __future__ import annotations

import functools
import zlib
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine.codegen.blocks import Pointwise
from epiplan.engine.codegen.native import aligned
from epiplan.engine.numeric import jacobian
from epiplan.engine.ode.system import System, column, depends
from epiplan.engine.stochastic.variates import binomial, fill_with_normals
from epiplan.model.model import Event


@dataclass(frozen=True, eq=False)
class Network:
    """A Network is a system's jump process. Its vectors have an entry for each flow or move."""

    propensities: ca.SX
    amounts: ca.SX  # what each move of [events] takes at once
    jumps: ca.SX  # J, sparse
    drift: ca.SX
    moves: np.ndarray  # the compartments' rows of J, which come first
    sources: list[int | None]  # the compartment that each event takes a person from
    watched: np.ndarray  # the compartments that some propensity reads, or that some event leaves
    is_autonomous: bool  # whether the rates are constant between events, within a segment


@functools.lru_cache(maxsize=16)
def network_of(system: System) -> Network:
    """Return the events that a stochastic system's rates stand for."""
    assert system.chance is not None
    weights, marks, people = system.chance.weights, system.chance.marks, system.chance.compartments
    events = system.chance.events
    pulses, others = column(x.pulse for x in events), column(x.others for x in events)
    pulsed = ca.substitute(system.rate, others, ca.SX.zeros(others.numel()))
    rate = ca.substitute(pulsed, pulses, ca.SX.zeros(pulses.numel()))
    jumps = jacobian(rate, marks)
    drift = ca.substitute(rate, weights, ca.SX.zeros(weights.numel()))
    for row in range(people, system.states.numel()):
        if ca.depends_on(jumps[row, :], marks):
            jumps[row, :], drift[row] = ca.SX(1, marks.numel()), rate[row]
    drift[:people] = 0

    moves = np.array(ca.evalf(jumps[:people, :]))
    slopes = jacobian(pulsed[:people], weights)
    moved = np.abs(moves).argmax(axis=0).tolist()
    flows = column(slopes[i, k] * moves[i, k] for k, i in enumerate(moved))
    propensities, amounts = (
        ca.substitute(flows, pulses, height * ca.SX.ones(pulses.numel())) for height in (0, 1)
    )
    sources = [int(move.argmin()) if move.min() < 0 else None for move in moves.T]
    watched = depends(propensities, [system.states[:people]]) | (moves < 0).any(axis=1)

    drifting = [
        x
        for x, f in zip(system.states.elements(), drift.elements(), strict=True)
        if not f.is_zero()
    ]
    changing = [system.time, *(x.symbol for x in system.forcings if x.between == "linear")]
    is_autonomous = not depends(column([propensities, drift]), [*changing, *drifting]).any()
    return Network(propensities, amounts, jumps, drift, moves, sources, watched, is_autonomous)


def whole_people(amounts: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Round (compartments, samples) up or down at random, keeping each mean and the sum.

    A sample's running sums are shifted by its uniform number and cut, as in systematic sampling.
    """
    shifted = np.cumsum(np.maximum(amounts, 0), axis=0) + uniforms
    return np.diff(np.floor(shifted), axis=0, prepend=0)


class SuddenTransfer:
    """A SuddenTransfer moves whole people for one entry of [events], at which a `Stepper` stops.

    An amount that is a share of its source takes each person with that chance, so its count is
    binomial, and several shares of one source are multinomial. Any other amount is rounded up or
    down at random, keeping its mean. No count exceeds the people who are there.
    """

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
        levels, is_share = special.ndtr(normals), np.array(self.event.shares)[:, None]
        counts = whole_people(np.where(is_share, 0, amounts), levels[-1])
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
