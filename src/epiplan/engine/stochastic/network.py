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
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.engine.numeric import jacobian
from epiplan.engine.ode.system import System, column, depends


@dataclass(frozen=True, eq=False)
class Network:
    """The jump process of a system. Vectors have an entry for each marked flow or move."""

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


def whole_people(amounts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Round (compartments, samples) up or down at random, keeping each mean and the sum.

    The running sums are shifted by one uniform number and cut, as in systematic sampling.
    """
    shifted = np.cumsum(np.maximum(amounts, 0), axis=0) + generator.random(amounts.shape[1])
    return np.diff(np.floor(shifted), axis=0, prepend=0)
