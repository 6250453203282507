"""These stages find a locally optimal plan, and bring its numerical errors within the tolerance.

Each stage takes the best plan so far and returns the next.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.planning.budget import FEASIBLE
from epiplan.planning.formulation.program import TranscribedNlp, tail_indices
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.newton.candidate import Candidate, Formulation
from epiplan.planning.newton.multistart import multistart
from epiplan.planning.newton.refinement import refine
from epiplan.planning.newton.shifting import (
    LOOSER_STEPS,
    Targets,
    match_reference,
    solve_coarsely,
    solve_roughly,
)
from epiplan.planning.newton.starts import InitialGuess, initial_guess
from epiplan.planning.transcription.solver import Solution, SolveStatus
from epiplan.uncertainty import Rule, tensor_rule

# The first solve only has to come near. So a rule with this many nodes gives way to one with these
# few.
_FEW_NODES = 64
_COARSE_NODES = 32
# A row that no variable can change is checked on the reference unless it has this much room.
_PLAINLY_KEPT = 0.5
# An unfinished plan is moved toward a safe one in so many halvings, which leave 3% of the way.
_BISECTIONS = 5


def solve(
    formulation: Formulation, start: np.ndarray | Solution | None = None, *, changed: bool = False
) -> Candidate:
    """Return a local optimum, or the least violation, or the best plan of an unfinished search.

    `start` is a plan on the model's grid, or a solution with the same variables and rows.
    If the problem has `changed` since that plan, it is first approached on fewer samples.
    """
    candidate, initial = _initialise(formulation, start)
    if candidate.broken_at_start is not None:
        return candidate
    if start is None:
        candidate = multistart(candidate, initial)
    candidate = _narrow_corners(candidate)
    if candidate.reference:
        if changed and isinstance(start, np.ndarray):
            candidate = solve_roughly(candidate, initial.safest)
        candidate = match_reference(candidate)
    else:
        candidate = refine(candidate)
    if formulation.stop.reached or candidate.solution.status == SolveStatus.STOPPED:
        return _salvage(candidate, initial)
    if isinstance(start, np.ndarray):
        given = regridded(start, formulation.model.grid, formulation.program.model.grid)
        least = formulation.accuracy.tolerance * candidate.program.cost_size(
            candidate.solution.cost
        )
        candidate = prefer(candidate, formulation.program.variables.nearest(given), least)
    return prefer(candidate, initial.best) if initial.is_feasible else candidate


def prefer(candidate: Candidate, values: np.ndarray, by: float = 0.0) -> Candidate:
    """Take these variables instead, if they keep the limits and save at least `by`.

    An interior-point method only nears a plan that rests on its bounds, and can be pushed out of a
    narrow basin there.
    """
    plain = candidate.formulation.solver.unsolved(candidate.program, values, SolveStatus.CONVERGED)
    if not (candidate.converged and plain.cost <= candidate.solution.cost - by):
        return candidate
    if plain.violation > FEASIBLE or not _keeps_limits(candidate, values):
        return candidate
    return candidate.moved_to(plain)


def _initialise(
    formulation: Formulation, start: np.ndarray | Solution | None
) -> tuple[Candidate, InitialGuess]:
    """Scale the program, and solve it once: on few samples, and with wide corners."""
    program, tolerance = formulation.program, formulation.accuracy.time_tolerance
    is_sampled = tail_indices(program) or program.model.chance
    has_tails = bool(is_sampled and not formulation.request.nodes)
    if has_tails:
        program = program.with_rule(_coarse_rule(program))
    if isinstance(start, np.ndarray):
        start = program.variables.nearest(
            regridded(start, formulation.model.grid, program.model.grid)
        )
    guess = start.values if isinstance(start, Solution) else start
    if guess is not None:
        program = program.integrated_to(tolerance * (LOOSER_STEPS if has_tails else 1), guess)
    initial = initial_guess(program, integrable=guess is not None)
    program, guess = initial.program, initial.best if guess is None else guess

    candidate = Candidate(
        formulation,
        program,
        formulation.solver.unsolved(program, guess, SolveStatus.STOPPED),
        is_warm=start is not None,
        reference=formulation.reference() if has_tails else None,
    )
    if (broken := _broken_from_the_start(candidate)).any():
        solution = replace(candidate.solution, status=SolveStatus.INFEASIBLE)
        return replace(candidate, solution=solution, broken_at_start=broken), initial

    if start is None:
        program = program.integrated_to(LOOSER_STEPS * tolerance, guess)
    widths = formulation.smoothing.stages(program)
    program = formulation.smoothing.applied(program, guess, widths[0]) if widths else program
    candidate = replace(candidate, program=program, rounding=widths[0] if widths else 0.0)
    if has_tails:
        return solve_coarsely(candidate) if start is None else candidate, initial
    solution = formulation.solver.solve(program, guess if start is None else start)
    return replace(candidate, solution=solution), initial


def _coarse_rule(program: TranscribedNlp) -> Rule:
    inputs, rule = program.model.inputs, program.rule
    if program.galerkin or rule.size < _FEW_NODES:
        return rule
    if 2**inputs.dimension < _COARSE_NODES and not inputs.correlated:
        return tensor_rule(inputs, 2)
    nodes = inputs.quasi_random(_COARSE_NODES, 0)
    return replace(rule, nodes=nodes, weights=np.full(_COARSE_NODES, 1 / _COARSE_NODES))


def _broken_from_the_start(candidate: Candidate) -> np.ndarray:
    program, values = candidate.program, candidate.solution.values
    if not program.fixed.any():
        return program.fixed
    excess = program.excess(program.evaluate(values))
    if candidate.reference and (excess[program.fixed] > -_PLAINLY_KEPT).any():
        excess = Targets.of(candidate, values).excess(program, values, back_off=0)[0]
    return program.fixed & (excess > 10 * FEASIBLE)


def _narrow_corners(candidate: Candidate) -> Candidate:
    """Solve with ever narrower corners, as far as the solver can follow."""
    formulation = candidate.formulation
    widths = formulation.smoothing.stages(candidate.program)
    if candidate.reference and (candidate.is_warm or len(widths) <= 1):
        # Matching the reference solves again in any case.
        return replace(candidate, rounding=widths[-1] if widths else 0.0)
    for width in widths:
        if formulation.stop.reached:
            break
        program = formulation.smoothing.applied(candidate.program, candidate.solution.values, width)
        if not candidate.converged or width == widths[0]:
            candidate = replace(candidate.solved(program), rounding=width)
            continue
        found = formulation.solver.attempt(program, candidate.solution)
        if found.status != SolveStatus.CONVERGED:
            break
        candidate = replace(candidate, program=program, solution=found, rounding=width)
    return candidate


def _keeps_limits(candidate: Candidate, values: np.ndarray) -> bool:
    program = candidate.program
    if candidate.reference:
        excess, negligible = Targets.of(candidate, values).excess(program, values)
        return bool((excess <= negligible)[~program.fixed].all())
    return bool((program.excess(program.evaluate(values)) <= FEASIBLE)[~program.fixed].all())


def _salvage(candidate: Candidate, initial: InitialGuess) -> Candidate:
    """Return the best plan that an unfinished search has, if possible within the limits.

    The solver's iterates need not keep them, so its last is moved toward the safest constant plan
    until it does.
    """
    formulation, program, last = candidate.formulation, candidate.program, candidate.solution
    message = formulation.stop.reason if formulation.stop.reached else last.message
    plans = [last.values]
    if not formulation.request.rough and not _keeps_limits(candidate, last.values):
        unsafe, safe = last.values, initial.safest
        if _keeps_limits(candidate, safe):
            for _ in range(_BISECTIONS):
                middle = (unsafe + safe) / 2
                if _keeps_limits(candidate, middle):
                    safe = middle
                else:
                    unsafe = middle
            plans = [safe, initial.best] if _keeps_limits(candidate, initial.best) else [safe]
    found = [formulation.solver.unsolved(program, values, SolveStatus.STOPPED) for values in plans]
    best = min(found, key=lambda solution: solution.cost)
    return replace(candidate, solution=replace(best, message=message))
