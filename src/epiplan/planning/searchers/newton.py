"""This searcher uses Newton's method, with exact derivatives, on controls that take any value.

The stages are in `planning/newton/`. Among whole people it follows the mean rates, and shifts its
estimates to samples of the random events themselves.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.outcomes.findings import Findings, plan_table
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.planning.budget import FEASIBLE
from epiplan.planning.formulation.program import TranscribedNlp, has_formula_on_peak
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.newton.calming import calm
from epiplan.planning.newton.candidate import Candidate, Formulation
from epiplan.planning.newton.diagnosis import diagnose
from epiplan.planning.newton.formulate import formulation_of
from epiplan.planning.newton.shifting import reaimed
from epiplan.planning.newton.stages import solve
from epiplan.planning.pontryagin.optimality import check_optimality
from epiplan.planning.searcher import Found, Request, Strategy, WarmStart, objective_of
from epiplan.planning.space import Space
from epiplan.planning.transcription.solver import Solution, SolveStatus
from epiplan.simulation.galerkin.propagation import truncation

# A limit binds if loosening it by its own size gains this share of the cost's scale.
_BINDS = 1e-3


def accepts(space: Space) -> bool:
    """Return whether continuous controls are all that is open, and there is one scenario."""
    is_plain = not (space.decisions or space.has_rules or space.has_levels or space.has_scenarios)
    return space.has_values and is_plain


def search(space: Space, request: Request, start: WarmStart | None) -> Found:
    """Return a locally optimal plan. Its `memory` is the `Candidate` that holds it."""
    earlier = start.memory if start else None
    if isinstance(earlier, Candidate) and earlier.formulation.stated is space.model:
        candidate = _resumed(earlier, request)
    else:
        candidate = _afresh(_watched(formulation_of(space.model, request)), start)
    if not (request.rough or candidate.calming):
        candidate = calm(candidate)

    solution, solver = candidate.solution, candidate.formulation.solver
    return Found(
        Strategy(space.problem, space.model, candidate.stated_plan),
        solution.cost,
        _margins(candidate),
        Numerics(
            method=solver.transcription.name,
            iterations=solver.iterations,
            starts=candidate.starts,
            correction_rounds=candidate.shifts,
        ),
        unfinished=solution.message if solution.status == SolveStatus.STOPPED else None,
        refinement=candidate.refinement,
        binding=frozenset(name for name, price in _shadow_prices(candidate).items() if price),
        memory=candidate,
        explain=partial(_explained, candidate),
        diagnose=partial(diagnose, candidate, space.problem.time.label),
    )


def neighbourly(memory: object) -> Solution | None:
    """Return the solution from which a nearby problem may start, if it shows one basin alone."""
    if not isinstance(memory, Candidate) or memory.starts > 1 or memory.solution.nonconvex:
        return None
    return memory.solution


def _watched(formulation: Formulation) -> Formulation:
    """Have the solver send a draft of each optimum that it reaches."""
    model, send = formulation.stated, formulation.request.on_draft

    def on_optimum(program: TranscribedNlp, solution: Solution) -> None:
        plan = regridded(program.variables.plan(solution.values), program.model.grid, model.grid)
        if send:
            send(plan_table(model, plan), objective_of(model, solution.cost))

    formulation.solver.on_optimum = on_optimum if send else None
    return formulation


def _afresh(formulation: Formulation, start: WarmStart | None) -> Candidate:
    """Solve from a start if one fits, and without it if that fails."""
    first, request = _first_guess(formulation, start), formulation.request
    if first is None and formulation.solver.transcription.name == "adjoint":
        # On fewer times, exact Hessians may be affordable. That problem is a relaxation, so its
        # optimum stands if it keeps the limits at every time, and otherwise it is a good start.
        # Daily limits on weekly doses for nine ages do not converge without it.
        sparse = _watched(formulation_of(formulation.stated, request, sparse=True))
        if sparse.solver.transcription.name != "adjoint" and (near := solve(sparse)).converged:
            if not near.reference and _holds_throughout(near, formulation.program):
                return near
            first = near.plan_on(formulation.model.grid, near.solution.values)
    candidate = solve(formulation, first, changed=not request.rough)
    is_stuck = first is not None and candidate.solution.status == SolveStatus.STOPPED
    return solve(formulation) if is_stuck and not request.stop.reached else candidate


def _holds_throughout(sparse: Candidate, program: TranscribedNlp) -> bool:
    """Return whether a sparse search's plan keeps each row of the whole program."""
    values, formulation = sparse.solution.values, sparse.formulation
    program = program.with_rule(sparse.program.rule).integrated_to(
        formulation.accuracy.time_tolerance, values
    )
    sizes = np.ones(len(program.functions.names))
    sizes[sparse.program.functions.limit] = sparse.program.scales[1:]
    excess = program.excess(program.evaluate(values)) / sizes[program.functions.limit]
    return bool((excess <= formulation.accuracy.tolerance / 4).all())


def _first_guess(formulation: Formulation, start: WarmStart | None) -> np.ndarray | Solution | None:
    """Return a neighbour's whole solution if it has this program's shape, or else its plan."""
    program, solution = formulation.program, start.memory if start else None
    shape = program.variables.count, program.functions.limit.size
    if isinstance(solution, Solution) and solution.shape == shape:
        return solution
    return start.plan(formulation.model) if start else None


def _resumed(earlier: Candidate, request: Request) -> Candidate:
    """Solve the same model for a changed request, with as little work as the change allows."""
    before = earlier.formulation.request
    if (before.nonnegative, before.checked_times) == (request.nonnegative, request.checked_times):
        return reaimed(earlier, request)
    again = _watched(formulation_of(earlier.formulation.stated, request))
    again.solver.iterations = earlier.formulation.solver.iterations
    if before.nonnegative != request.nonnegative or not earlier.converged:
        return solve(again)
    found = solve(again, earlier.plan_on(again.model.grid, earlier.solution.values))
    return replace(found, starts=earlier.starts, warnings=earlier.warnings)


def _margins(candidate: Candidate) -> dict[str, float]:
    """Return the margins of the rows that no control changes, and one for all the others.

    That one is their least violation or, if they hold, the room under the safer of the two extreme
    plans. So it passes smoothly through zero where a control at its bound only just suffices, and a
    search over decisions can follow it.
    """
    program, solution = candidate.program, candidate.solution
    excess, functions = program.excess(program.evaluate(solution.values)), program.functions
    margins: dict[str, float] = {}
    for index in np.unique(functions.limit[program.fixed]):
        name = functions.names[index]
        worst = excess[program.fixed & (functions.limit == index)].max()
        margins[name] = max(float(worst), margins.get(name, -np.inf))
    if candidate.broken_at_start is not None:
        name = max(margins, key=margins.__getitem__)
        return margins | {name: max(margins[name], 2 * FEASIBLE)}
    margins = {name: min(margin, 0) for name, margin in margins.items()}
    is_broken = not candidate.converged and solution.violation > FEASIBLE
    if solution.status == SolveStatus.INFEASIBLE or is_broken:
        return margins | {"": max(solution.violation, 2 * FEASIBLE)}
    extremes = (program.evaluate(np.full(solution.values.size, x)) for x in (0.0, 1.0))
    room = min(program.excess(results)[~program.fixed].max(initial=-1) for results in extremes)
    return margins | {"": min(float(room), 0)}


def _shadow_prices(candidate: Candidate) -> dict[str, float]:
    """Return what the objective gains when each limit is loosened by one unit at all its times."""
    program, multipliers = candidate.program, candidate.solution.multipliers
    names = np.array(program.functions.names, object)[program.functions.limit]
    prices = {}
    for name in dict.fromkeys(limit.name for limit in program.model.constraints):
        own = names == name
        binds = np.abs(multipliers * program.scales[1:])[own].sum() > _BINDS * program.scales[0]
        prices[name] = float(multipliers[own].sum()) if binds else 0.0
    return prices


def _explained(candidate: Candidate, verified: Outcome) -> Findings:
    """Return the prices, the check of optimality, and what the search's shortcuts got wrong."""
    findings, program = Findings(warnings=list(candidate.warnings)), candidate.program
    if not candidate.converged:
        return findings
    priced = {
        name: replace(verified.constraints[name], active=price != 0, shadow_price=price)
        for name, price in _shadow_prices(candidate).items()
    }
    findings.add(Outcome(constraints=priced, calming=candidate.calming))
    steps, tolerance = candidate.formulation.stated.grid, candidate.formulation.accuracy.tolerance
    findings.describe(
        "the check of optimality", partial(check_optimality, program, candidate.solution, steps)
    )
    if program.galerkin and verified.objective:
        unshifted = tuple(replace(m, offset=0 * m.offset) for m in program.averages)
        promised = replace(program, averages=unshifted).cost(candidate.solution.values)
        error = abs(objective_of(program.model, promised) / verified.objective - 1)
        findings.add(truncation(program.galerkin.basis.degree, error, tolerance, "the objective"))
    if candidate.rule_change > tolerance and has_formula_on_peak(program.model):
        findings.warnings.append(
            f"The chance formula still moved by {candidate.rule_change:.2%} when the cubature was "
            "last refined, as the moments of a peak settle slowly. The risk is measured, so it "
            'stands. Use method = "auto", or raise solver.points.'
        )
    return findings
