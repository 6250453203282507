"""The condensed program of a large model, solved from gradients alone.

A Hessian costs the cube of the number of states, and a Jacobian its square. One backward pass
gives the gradient of any weighted sum of the rows for about the cost of two simulations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.nlp.feasibility import LeastViolation, Relaxation
from epiplan.nlp.lagrangian import AugmentedLagrangian
from epiplan.nlp.problem import Iterate, Monitor, Start, point_of
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.transcription.condensed import Condensed
from epiplan.planning.transcription.protocol import Transcription


@dataclass(frozen=True)
class MatrixFree(Transcription):
    """The condensed transcription, solved by the augmented Lagrangian method."""

    second_order: Transcription | None = None  # if it is affordable
    name: str = "adjoint"

    def memory(self, program: TranscribedNlp) -> float:
        """Return the bytes of each sample's outputs, their seeds, and its costates."""
        system, mesh = program.system, program.mesh
        doubles = 6 * mesh.endpoint_marks.size * system.outputs.numel()
        doubles += mesh.segments * (system.states.numel() + system.controls.numel())
        return 8.0 * doubles * program.samples.shape[1]

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        problem, solver = (
            Condensed(program, rows, with_cost=relaxation is None),
            AugmentedLagrangian(),
        )
        if relaxation is None:
            return solver.solve(problem, start, monitor)
        relaxed = LeastViolation(problem, relaxation)
        return relaxed.original(solver.solve(relaxed, relaxed.start(point_of(start)), monitor))

    def fallback(self) -> Transcription | None:
        return self.second_order
