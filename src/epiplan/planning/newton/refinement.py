"""Solve again until the cost's scale, the time steps and the cubature rule all suit the plan."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.planning.budget import WORK
from epiplan.planning.formulation.program import TranscribedNlp, has_formula_on_peak
from epiplan.planning.newton.candidate import Candidate
from epiplan.planning.transcription.choice import MEMORY_LIMIT

_MOST_PASSES = 8  # This only ends a loop that would not settle.
# The solvers' tolerances are absolute, so a cost far below its scale is solved too loosely. It is
# scaled again, but only so often and so far, since a cost that nears zero must not be chased.
_MOST_RESCALINGS = 2
_RESCALE_BELOW = 1 / 30
_LEAST_RESCALING = 1e-4
# No finer rule will mend a violation this large.
_FAR_FROM_FEASIBLE = 0.2


def refine(candidate: Candidate) -> Candidate:
    """Return the solution once rescaling, shorter steps and a finer rule no longer change it."""
    tolerance = candidate.formulation.accuracy.time_tolerance
    for turn in range(_MOST_PASSES):
        before, values = candidate.program, candidate.solution.values
        if candidate.formulation.stop.reached:
            break
        program = before.integrated_to(tolerance, values)
        if candidate.converged and turn < _MOST_RESCALINGS:
            program = _rescaled(program, candidate.solution.cost)
        candidate, program = _with_finer_rule(candidate, program)
        if program is before:
            break
        only_steps = program.rule is before.rule and program.scales[0] == before.scales[0]
        if only_steps and before.distance(program, values) <= tolerance:
            return replace(candidate, program=program)
        candidate = candidate.solved(program)
    return candidate


def _rescaled(program: TranscribedNlp, cost: float) -> TranscribedNlp:
    size, scale = abs(cost) / program.scaled_cost_size, program.scales[0]
    if not 0 < size < _RESCALE_BELOW * scale:
        return program
    unit = max(size, _LEAST_RESCALING * scale)
    return replace(program, scales=np.append(unit, program.scales[1:]))


def _with_finer_rule(
    candidate: Candidate, program: TranscribedNlp
) -> tuple[Candidate, TranscribedNlp]:
    """Return the program on the next rule, if that changes the answer and is affordable."""
    formulation, accuracy = candidate.formulation, candidate.formulation.accuracy
    if (
        formulation.request.rough
        or accuracy.is_fixed
        or candidate.solution.violation >= _FAR_FROM_FEASIBLE
    ):
        return candidate, program
    rule = accuracy.finer_rule(candidate.refinement + 1)
    budget = WORK.refining_formula if has_formula_on_peak(program.model) else WORK.refining
    if rule is None or program.work * rule.size > budget:
        return candidate, program
    finer = program.with_rule(rule)
    if formulation.solver.transcription.memory(finer) > MEMORY_LIMIT / 4:
        return candidate, program
    change = candidate.program.distance(finer, candidate.solution.values)
    candidate = replace(candidate, rule_change=change)
    if change <= accuracy.tolerance / 2:
        return candidate, program
    return replace(candidate, refinement=candidate.refinement + 1), finer
