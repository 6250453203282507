"""This module measures how long each stage of a run took."""

from __future__ import annotations

import time


class Stopwatch:
    """A Stopwatch runs from when it is made. Each stage begins where the last one ended."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        """End the stage of this name."""
        now = time.perf_counter()
        self.seconds[stage], self._last = now - self._last, now
