"""This module decides which dense solver takes a condensed program, and on which rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine.codegen.builder import LANES
from epiplan.nlp.feasibility import LeastViolation, Relaxation
from epiplan.nlp.interior import InteriorPoint
from epiplan.nlp.lagrangian import AugmentedLagrangian
from epiplan.nlp.problem import (
    INACTIVE,
    Iterate,
    Monitor,
    Nlp,
    NlpSolver,
    Start,
    Termination,
    point_of,
)
from epiplan.nlp.sqp import Sqp
from epiplan.planning.formulation.program import TranscribedNlp, tail_indices
from epiplan.planning.transcription.condensed import Condensed
from epiplan.planning.transcription.solver import Transcription

# SQP factorises about this many times as often as the interior-point method, to save derivatives.
# Without it a plan for 8 ages takes twice as long, and without dropping rows covid-vaccination
# takes 1.4 times as long (benchmarks/groups.py and benchmarks/solving.py).
_SQP_FACTORISATIONS = 3
# Far past its bound, a quantile of a few samples is nearly flat and full of corners, so a search
# that goes there does not come back. Its scaled row is held within this.
_TAIL_FUNNEL = 0.05


@dataclass(frozen=True)
class Condensing(Transcription):
    """In this transcription only the controls are unknown, and a dense method solves for them."""

    name: str = "condensed"

    def memory(self, program: TranscribedNlp) -> float:
        """Return the bytes of the Hessian's and Jacobian's copies, and of each sample's data."""
        variables, estimates = program.variables.count, program.functions.starts[-1]
        outputs = program.mesh.endpoint_marks.size * program.system.outputs.numel()
        doubles = variables * (7 * variables + 4 * (estimates + program.scales.size))
        doubles += (6 * outputs + 10 * estimates) * program.samples.shape[1]
        return 8.0 * doubles + program.ensemble.working_bytes(variables)

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        solver = self._solver(program)
        problem = Condensed(program, rows, with_cost=relaxation is None)
        if relaxation is not None:
            relaxed = LeastViolation(problem, relaxation)
            return relaxed.original(solver.solve(relaxed, relaxed.start(point_of(start)), monitor))
        if not isinstance(solver, InteriorPoint):
            return solver.solve(problem, start, monitor)
        if not isinstance(start, Iterate):
            return _dropping_inactive_rows(solver, program, problem, rows, start, monitor)
        return _finisher(solver, program, rows).solve(problem, start, monitor)

    def _solver(self, program: TranscribedNlp) -> NlpSolver:
        return InteriorPoint(funnel=_TAIL_FUNNEL if tail_indices(program) else np.inf)


@dataclass(frozen=True)
class MatrixFree(Condensing):
    """This solves a large condensed program from gradients alone, by the augmented Lagrangian.

    A Hessian costs the cube of the number of states, and a Jacobian its square. One backward pass
    gives the gradient of any weighted sum of the rows for about the cost of two simulations.
    """

    name: str = "adjoint"
    second_order: Transcription | None = None  # This is the fallback, if a Hessian is affordable.

    def memory(self, program: TranscribedNlp) -> float:
        """Return the bytes of each sample's outputs, their seeds, and its costates."""
        system, mesh = program.system, program.mesh
        doubles = 6 * mesh.endpoint_marks.size * system.outputs.numel()
        doubles += mesh.segments * (system.states.numel() + system.controls.numel())
        return 8.0 * doubles * program.samples.shape[1]

    def _solver(self, program: TranscribedNlp) -> NlpSolver:
        return AugmentedLagrangian()

    def fallback(self) -> Transcription | None:
        return self.second_order


def _finisher(interior: InteriorPoint, program: TranscribedNlp, rows: np.ndarray) -> NlpSolver:
    """Choose SQP or the interior-point method, whichever is cheaper from a warm start."""
    size = program.variables.count
    factorising = size**2 * (rows.size + size / 3)
    if program.work * max(program.samples.shape[1], LANES) > _SQP_FACTORISATIONS * factorising:
        return Sqp(interior=interior)
    return interior


def _dropping_inactive_rows(
    interior: InteriorPoint,
    program: TranscribedNlp,
    problem: Nlp,
    rows: np.ndarray,
    start: np.ndarray,
    monitor: Monitor,
) -> Iterate:
    """Get close, then finish on the rows near their bounds or, if that breaks another, on all."""
    paused = replace(interior, pause=True).solve(problem, start, monitor)
    if paused.termination is not Termination.PAUSED:
        return paused
    near = (problem.values(paused.point)[1:] >= -INACTIVE) | problem.equality
    resumed = replace(paused, multipliers=paused.multipliers[near])
    finisher = _finisher(interior, program, rows[near])

    def strays() -> bool:
        """Stop once a dropped row is plainly broken, since the model may mean nothing there."""
        point = paused.point if program.latest is None else program.latest
        return monitor() or bool((program.evaluate(point)[1 + rows[~near]] > INACTIVE).any())

    found = finisher.solve(Condensed(program, rows[near]), resumed, strays)
    has_gained = found.converged or found.termination is Termination.ITERATION_LIMIT
    if has_gained and (problem.values(found.point)[1:][~near] <= 0).all():
        multipliers = np.zeros(rows.size)
        multipliers[near] = found.multipliers
        found = replace(found, multipliers=multipliers)
    else:
        found = interior.solve(problem, paused, monitor)
    return replace(found, nonconvex=found.nonconvex or paused.nonconvex)
