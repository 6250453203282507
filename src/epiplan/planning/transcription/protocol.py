"""What every way of turning a program into a nonlinear program, and solving it, provides."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from epiplan.nlp.feasibility import Relaxation
from epiplan.nlp.problem import Iterate, Monitor, Start
from epiplan.planning.formulation.program import TranscribedNlp


class Transcription(Protocol):
    @property
    def name(self) -> str: ...

    def memory(self, program: TranscribedNlp) -> float:
        """An estimate in bytes."""

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        """Minimise the cost or, with a relaxation, the violation, subject to the given rows."""

    def fallback(self) -> Transcription | None:
        """What to try when this one fails."""
        return None
