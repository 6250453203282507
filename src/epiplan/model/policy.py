"""What a simulator needs of a policy: something that sets controls in each epidemic by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import casadi as ca
import numpy as np


class Steering(Protocol):
    """A policy at work in one batch of epidemics."""

    def at(self, stop: int, readings: np.ndarray) -> np.ndarray:
        """From what is watched at a stop, (watched, samples), to the levels that hold until the
        next, (steered, samples). It is called at each stop in turn."""


class Policy(Protocol):
    @property
    def steered(self) -> Sequence[int]:
        """Places among the model's controls. A plan's columns for them are only typical values."""

    @property
    def watched(self) -> Sequence[ca.SX]:
        """The sample expressions from which reports are made."""

    @property
    def stops(self) -> np.ndarray:
        """The times at which it reads or acts, from the model's first."""

    def begin(self, samples: np.ndarray) -> Steering:
        """All that is random follows from a sample, so a sample is always the same epidemic."""
