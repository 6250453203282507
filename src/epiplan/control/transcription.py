"""The ways of turning a program into a nonlinear program and solving it, and the choice of one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from epiplan.control.condensed import Condensed
from epiplan.control.dense import FAR, Iterate, LeastViolation, Monitor, Relaxation
from epiplan.control.interior import solve_interior
from epiplan.control.ipopt import solve_with_ipopt
from epiplan.control.program import Program
from epiplan.control.sequential import solve_sequentially
from epiplan.control.sweep import Sweep
from epiplan.errors import InputError

MEMORY_LIMIT = 6e9


class Transcription(Protocol):
    @property
    def name(self) -> str: ...

    def memory(self, program: Program) -> float:
        """An estimate in bytes."""

    def solve(
        self,
        program: Program,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Iterate,
        monitor: Monitor,
    ) -> Iterate:
        """Minimise the cost or, with a relaxation, the violation, subject to the given rows."""

    def second_opinion(self) -> Transcription | None:
        """What to try when this one fails."""


@dataclass(frozen=True)
class Condensing:
    ipopt: bool = False
    name: str = "condensed"

    def memory(self, program: Program) -> float:
        decisions, rows = program.decisions.count, program.outer.starts[-1] + program.scales.size
        outputs = program.mesh.slot_marks.size * program.system.outputs.numel()
        by_sample = 6 * outputs + 10 * program.outer.starts[-1]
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
        problem = Condensed(program, rows, with_cost=relaxation is None)
        if relaxation is not None:
            relaxed = LeastViolation(problem, relaxation)
            return relaxed.inner(solver(relaxed, Iterate(relaxed.start(start.point)), monitor))
        if self.ipopt:
            return solver(problem, start, monitor)
        if start.multipliers is None:
            found = solve_interior(problem, start, monitor, pause=True)
            return _without_slack_rows(problem, rows, found, monitor) if found.barrier else found
        factorising = problem.size**2 * (rows.size + problem.size / 3)
        costly = program.work * max(program.samples.shape[1], 8) > 3 * factorising
        return (solve_sequentially if costly else solve_interior)(problem, start, monitor)

    def second_opinion(self) -> Transcription | None:
        return None if self.ipopt else replace(self, ipopt=True)


def _without_slack_rows(
    problem: Condensed, rows: np.ndarray, paused: Iterate, monitor: Monitor
) -> Iterate:
    """Finish a paused search on the rows near their bounds or, if that breaks another, on all."""
    assert paused.multipliers is not None
    near = (problem.values(paused.point)[1:] >= -FAR) | problem.equality
    fewer = Condensed(problem.program, rows[near])
    found = solve_interior(fewer, replace(paused, multipliers=paused.multipliers[near]), monitor)
    if found.converged and (problem.values(found.point)[1:][~near] <= 0).all():
        multipliers = np.zeros(rows.size)
        multipliers[near] = found.multipliers
        found = replace(found, multipliers=multipliers)
    else:
        found = solve_interior(problem, paused, monitor)
    return replace(found, nonconvex=found.nonconvex + paused.nonconvex)


def choose_transcription(method: str, program: Program) -> Transcription:
    """For `auto`, the faster by the program's shape. One too large for memory is refused."""
    from epiplan.control.collocation import Collocation

    chosen: Transcription = Sweep.for_program(program) if method == "sweep" else Condensing()
    if method == "collocation" or (method == "auto" and _suits_collocation(program)):
        chosen = Collocation()
    check_memory(chosen, program)
    return chosen


def _suits_collocation(program: Program) -> bool:
    """Compares the seconds that a solve takes, as fitted to benchmarks/transcriptions.py."""
    decisions, nodes = program.decisions.count, program.integrator.count
    dense = 4e-10 * decisions**2 * (program.scales.size + decisions / 3)
    dense += 2e-9 * program.work * -(-nodes // 8)
    width = nodes * program.integrator.system.states.numel()
    return 0.1 + 4e-5 * program.mesh.substeps.sum() * width * (1 + width / 50) < dense


def check_memory(transcription: Transcription, program: Program) -> None:
    needed = transcription.memory(program)
    if needed <= MEMORY_LIMIT:
        return
    other = ' or set solver.method = "condensed"' if transcription.name != "condensed" else ""
    raise InputError(
        f"Solving would need about {needed / 1e9:.0f} GB of memory, past the limit of "
        f"{MEMORY_LIMIT / 1e9:.0f} GB: there are {program.decisions.count:,} control values, "
        f"{program.scales.size - 1:,} constraint rows and {program.samples.shape[1]:,} cubature "
        "nodes. Raise time.step, give the controls a `period`, lower solver.points or "
        f"solver.level{other}."
    )
