"""The condensed transcription: which dense solver takes a program, and on which rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine.codegen.builder import LANES
from epiplan.nlp.dense import FAR, Dense, Iterate, LeastViolation, Monitor, Relaxation
from epiplan.nlp.interior import solve_interior
from epiplan.nlp.ipopt import solve_with_ipopt
from epiplan.nlp.secant import Secant
from epiplan.nlp.sqp import solve_sequentially
from epiplan.planning.budget import WORK
from epiplan.planning.formulation.program import Program
from epiplan.planning.transcription.condensed import Condensed
from epiplan.planning.transcription.protocol import Transcription


@dataclass(frozen=True)
class Condensing:
    ipopt: bool = False
    name: str = "condensed"

    def memory(self, program: Program) -> float:
        decisions, rows = (
            program.decisions.count,
            program.functions.starts[-1] + program.scales.size,
        )
        outputs = program.mesh.endpoint_marks.size * program.system.outputs.numel()
        by_sample = 6 * outputs + 10 * program.functions.starts[-1]
        dense = 8.0 * decisions * (7 * decisions + 4 * rows)
        return (
            dense
            + 8.0 * by_sample * program.samples.shape[1]
            + program.ensemble.working_bytes(decisions)
        )

    def solve(
        self,
        program: Program,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Iterate,
        monitor: Monitor,
    ) -> Iterate:
        solver = solve_with_ipopt if self.ipopt else solve_interior
        problem = _dense(program, rows, with_cost=relaxation is None)
        if relaxation is not None:
            relaxed = LeastViolation(problem, relaxation)
            return relaxed.inner(solver(relaxed, Iterate(relaxed.start(start.point)), monitor))
        if self.ipopt:
            return solver(problem, start, monitor)
        if start.multipliers is None:
            found = solve_interior(problem, start, monitor, pause=True)
            return (
                _without_slack_rows(program, problem, rows, found, monitor)
                if found.barrier
                else found
            )
        factorising = problem.size**2 * (rows.size + problem.size / 3)
        costly = program.work * max(program.samples.shape[1], 8) > 3 * factorising
        return (solve_sequentially if costly else solve_interior)(problem, start, monitor)

    def second_opinion(self) -> Transcription | None:
        return None if self.ipopt else replace(self, ipopt=True)


def _dense(program: Program, rows: np.ndarray, *, with_cost: bool = True) -> Dense:
    """In a large model with few rows, a Hessian costs many Jacobians, so most are spared."""
    problem = Condensed(program, rows, with_cost=with_cost)
    is_large = program.work * LANES > WORK.exact_hessian
    return (
        Secant(problem)
        if is_large and program.integrator.favours_adjoints(rows.size + 1)
        else problem
    )


def _without_slack_rows(
    program: Program, problem: Dense, rows: np.ndarray, paused: Iterate, monitor: Monitor
) -> Iterate:
    """Finish a paused search on the rows near their bounds or, if that breaks another, on all."""
    assert paused.multipliers is not None
    near = (problem.values(paused.point)[1:] >= -FAR) | problem.equality
    fewer = _dense(program, rows[near])
    found = solve_interior(fewer, replace(paused, multipliers=paused.multipliers[near]), monitor)
    if found.converged and (problem.values(found.point)[1:][~near] <= 0).all():
        multipliers = np.zeros(rows.size)
        multipliers[near] = found.multipliers
        found = replace(found, multipliers=multipliers)
    else:
        found = solve_interior(problem, paused, monitor)
    return replace(found, nonconvex=found.nonconvex + paused.nonconvex)
