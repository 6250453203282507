"""This module tries other starts, where there are signs that an optimum is only local.

A cost that is concave in a control v in [0, 1] has a local minimum at nearly every on/off plan.
Adding c v (v - 1), with 2 c the most negative second derivative, removes the concavity and leaves
the cost of every on/off plan as it was. The optimum of that relaxed program is turned into on/off
starts by sum-up rounding (Sager, Bock and Diehl, "The integer approximation error in mixed-integer
optimal control", 2012), and each is improved by local search. They are warm starts, since a cold
interior-point method would begin by leaving the bounds.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import cycle, islice, pairwise

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.engine.codegen.builder import LANES
from epiplan.expressions import listed
from epiplan.planning.budget import FEASIBLE, WORK
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.newton.candidate import Candidate
from epiplan.planning.newton.starts import InitialGuess, other_starts
from epiplan.planning.transcription.solver import Solution, SolveStatus

# A constant plan beats the first solution if its scaled cost is less by the default tolerance.
_BEATEN = 1e-3
# After a failure, only so many starts get the solver's recovery, which takes several solves.
_RECOVERED_STARTS = 2
# The relaxed plan is multiplied by each of these before it is rounded. A larger gain is on more
# often, and so is likelier to keep the limits.
_GAINS = (1.0, 1.35, 1.7, 2.5)
# The cost is probed at these levels. It is concave if it passes its chord by this share of its
# range.
_PROBES = np.linspace(0, 1, 5)
_CONCAVE = 1e-3
# The local search makes at most so many trials from each start, since each is a simulation.
_MOST_TRIALS = 600
_COST_DECIMALS = 6  # Scaled costs that agree this far are equal, as the solvers round so much.


def multistart(candidate: Candidate, initial: InitialGuess) -> Candidate:
    """Return the best of this solution and of those from other starts, if any are called for."""
    formulation, program, first = candidate.formulation, candidate.program, candidate.solution
    if formulation.request.rough or formulation.stop.reached:
        return candidate
    beaten = (
        initial.is_feasible
        and program.evaluate(initial.best)[0] < first.cost / program.scales[0] - _BEATEN
    )
    suspect = beaten or not candidate.converged
    concavity = _concavity(program)
    starts: list[np.ndarray | Solution] = []
    if concavity.any():
        starts += _on_off_starts(candidate, concavity)
    # A quantile of few samples always has some negative curvature, which is no sign of anything.
    curved = first.nonconvex and not candidate.reference
    if suspect or curved or initial.several_basins:
        work = program.work * max(program.samples.shape[1], 8) + 30 * program.variables.count**3
        starts += other_starts(program)[: max(int(WORK.multistart / work), 2 if suspect else 0)]
    for start in starts:
        if formulation.stop.reached:
            break
        candidate = replace(candidate, starts=candidate.starts + 1)
        found = _attempt(candidate, start)
        if found.rank() < candidate.solution.rank():
            candidate = replace(candidate, solution=found)
    if not concavity.any():
        return candidate
    controls = np.unique(program.variables.control[concavity > 0])
    return candidate.warning(
        f"The cost is concave in {listed([program.model.controls[c].name for c in controls])}, so "
        f"it favours on/off plans and has many local optima. This plan is the best from "
        f"{candidate.starts} starts; a cheaper one may exist."
    )


def _attempt(candidate: Candidate, start: np.ndarray | Solution) -> Solution:
    solver, program, best = candidate.formulation.solver, candidate.program, candidate.solution
    recovers = candidate.starts <= 1 + _RECOVERED_STARTS
    if isinstance(start, Solution):
        return solver.attempt(program, start)
    if best.status == SolveStatus.INFEASIBLE:
        return solver.from_closest(program, start) if recovers else best
    if best.status == SolveStatus.STOPPED and recovers:
        return solver.solve(program, start)
    return solver.attempt(program, start)


def _curved_controls(program: TranscribedNlp) -> list[int]:
    controls = program.model.controls
    totals = column(state.rate for state in program.model.states if not state.is_compartment)
    read = depends(totals, [control.symbol for control in controls])
    return [
        index
        for index in np.unique(program.variables.control)
        if read[index] and not ca.is_linear(totals, controls[index].symbol)
    ]


def _concavity(program: TranscribedNlp) -> np.ndarray:
    """Return each variable's c, which makes convex the cost that reads no epidemic."""
    variables = program.variables
    concavity = np.zeros(variables.count)
    for index in _curved_controls(program):
        own = variables.control == index
        costs = _direct_costs(program, own)
        bend = np.diff(costs, 2).min() / (_PROBES[1] - _PROBES[0]) ** 2
        above_chord = costs[1:-1] - np.interp(_PROBES[1:-1], [0, 1], costs[[0, -1]])
        if above_chord.max() > _CONCAVE * np.ptp(costs) > 0 or (
            above_chord.max() > 0 and not np.ptp(costs[[0, -1]])
        ):
            concavity[own] = -bend / 2 / own.sum()
    return np.maximum(concavity, 0)


def _direct_costs(program: TranscribedNlp, own: np.ndarray) -> np.ndarray:
    """Return the cost as some variables take each probed level, with compartments held still."""
    frozen = _held_still(program)
    return np.array([frozen.evaluate(level * own)[0] for level in _PROBES]) * program.scales[0]


def _held_still(program: TranscribedNlp) -> TranscribedNlp:
    system, model = program.system, program.model
    still = depends(column(s.symbol for s in model.states if s.is_compartment), [system.states])
    rate = column(
        ca.SX(0) if held else r for held, r in zip(still, system.rate.elements(), strict=True)
    )
    return replace(program, system=replace(system, rate=rate), galerkin=None)


def _on_off_starts(candidate: Candidate, concavity: np.ndarray) -> list[Solution]:
    program, solver = candidate.program, candidate.formulation.solver
    relaxed = program.penalised(lambda v: ca.dot(ca.DM(concavity), v * (v - 1)))
    shares = solver.solve(relaxed, np.full(concavity.size, 0.5)).values
    # From "always on", the first pass of the local search acts only when it must.
    starts = [np.where(concavity > 0, 1.0, shares)]
    for gain in _GAINS:
        start = shares.copy()
        for index in np.unique(program.variables.control[concavity > 0]):
            own = program.variables.control == index
            # A larger gain also switches on sooner.
            total = np.ceil(np.cumsum(np.minimum(gain * shares[own], 1)) - 0.5 / gain**4)
            start[own] = np.diff(total, prepend=0)
        starts.append(start)
    starts = [_switched(candidate, start, np.flatnonzero(concavity)) for start in starts]
    return [
        solver.unsolved(program, start, SolveStatus.CONVERGED)
        for start in np.unique(starts, axis=0)
    ]


def _switched(candidate: Candidate, values: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """Flip one period, or swap two neighbours, for as long as that does any good.

    Of two plans with the same cost, the one with more room in its tightest row is the better.
    """
    program = candidate.program

    def merit(values: np.ndarray) -> tuple[float, float, float]:
        results = program.evaluate(values)
        tightest = program.excess(results)[~program.fixed].max(initial=-1)
        return max(tightest, FEASIBLE), round(results[0], _COST_DECIMALS), tightest

    control = program.variables.control[switches]
    moves = [[index] for index in switches]
    for own in (switches[control == index] for index in np.unique(control)):
        moves += [list(pair) for pair in pairwise(own)]
    trial_work = program.simulation_work * max(program.samples.shape[1], LANES)
    best, since_gain = merit(values), 0
    for move in islice(cycle(moves), min(_MOST_TRIALS, int(WORK.multistart / trial_work))):
        if since_gain == len(moves) or candidate.formulation.stop.reached:
            break
        trial, since_gain = values.copy(), since_gain + 1
        trial[move] = 1 - trial[move]
        if (found := merit(trial)) < best:
            values, best, since_gain = trial, found, 0
    return values
