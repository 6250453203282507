"""This module declares what every transcription provides."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from epiplan.nlp.feasibility import Relaxation
from epiplan.nlp.problem import Iterate, Monitor, Start
from epiplan.planning.formulation.program import TranscribedNlp


class Transcription(Protocol):
    """A Transcription hands a program to a solver of `nlp/`."""

    @property
    def name(self) -> str:
        """Return what a result reports as its method."""

    def memory(self, program: TranscribedNlp) -> float:
        """Return roughly the bytes that a solve needs."""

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
        """Return what to try when this one fails, if there is anything."""
        return None
