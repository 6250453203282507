"""Among plans of nearly the best cost, prefer one that people could follow.

A cost that is linear in a control hardly tells a steady level from rapid switching around it, and
the optimum then chatters. Such a plan is solved again for

    cost + w sum_k (v_{k+1} - v_k)^2,

with v each control scaled to [0, 1], and w as large as `solver.calm` allows the cost to rise. A
plan is left alone unless it chatters and this makes it chatter less, so true bang-bang plans stay.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.outcomes.plans import Calming
from epiplan.planning.formulation.variables import Variables
from epiplan.planning.newton.candidate import Candidate
from epiplan.planning.newton.refinement import refine
from epiplan.planning.newton.shifting import shift_until_matched

# A reversal is a change of over this share of a control's range that is undone within so many
# periods. These three are a judgement of what people would find hard to follow.
_JUMP = 0.1
_SOON = 4
# A plan with fewer reversals than this is calm.
_CHATTERING = 3
# One switch on and off adds 2 w, so this first w makes it weigh as much as the cost may rise.
_FIRST_WEIGHT = 0.5
# Each trial is a whole solve, so w is bisected only a few times, in steps of this ratio.
_MOST_TRIALS = 4
_WEIGHT_RATIO = 4.0


def reversals(variables: Variables, values: np.ndarray) -> int:
    """Return the largest number of quick reversals in any one control."""
    count = 0
    for index in np.unique(variables.control):
        changes = np.diff(values[variables.control == index])
        jumps = np.flatnonzero(np.abs(changes) > _JUMP)
        undone = changes[jumps[:-1]] * changes[jumps[1:]] < 0
        count = max(count, int((undone & (np.diff(jumps) <= _SOON)).sum()))
    return count


def calm(best: Candidate) -> Candidate:
    """Return a calmer plan if this one chatters and calm is cheap enough, or else the same."""
    formulation, program = best.formulation, best.program
    before = reversals(program.variables, best.solution.values)
    allowed = formulation.accuracy.settings.calm * program.cost_size(best.solution.cost)
    if not best.converged or before < _CHATTERING or not allowed:
        return best
    formulation.request.progress("Calming the plan")
    # Bisect, on a logarithmic scale, between weights that do too little and that cost too much.
    weight = _FIRST_WEIGHT * allowed / np.unique(program.variables.control).size
    low, high, kept, trial = 0.0, np.inf, best, best
    for _ in range(_MOST_TRIALS):
        trial = _solved_for(best, trial if trial.converged else best, weight)
        if formulation.stop.reached:
            break
        unpenalised = replace(trial.program, functions=program.functions)
        extra = unpenalised.cost(trial.solution.values) - best.solution.cost
        after = reversals(program.variables, trial.solution.values)
        if trial.converged and extra <= allowed:
            low = weight
            if after < (kept.calming.reversals if kept.calming else before):
                share = max(extra, 0) / (abs(best.solution.cost) or 1)
                kept = replace(trial, calming=Calming(before, after, max(extra, 0), share))
            if after < _CHATTERING:
                break
        else:
            high = weight
        if high == np.inf:
            weight *= _WEIGHT_RATIO
        else:
            weight = float(np.sqrt(low * high)) if low else weight / _WEIGHT_RATIO
    return kept


def _solved_for(best: Candidate, start: Candidate, weight: float) -> Candidate:
    control = best.program.variables.control
    order = np.argsort(control, kind="stable")
    same = np.diff(control[order]) == 0
    earlier, later = order[:-1][same].tolist(), order[1:][same].tolist()
    program = replace(start.program, functions=best.program.functions)
    trial = start.solved(program.penalised(lambda v: weight * ca.sumsqr(v[later] - v[earlier])))
    if not trial.converged:
        return trial
    return shift_until_matched(trial) if trial.reference else refine(trial)
