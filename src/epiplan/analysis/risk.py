"""Count how often a chance limit is broken."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epiplan.model.model import ChanceLimit
from epiplan.uncertainty import risk_interval

DEFAULT_SAMPLES = 100_000
_MOST_TO_CONFIRM, _MOST_TO_REPORT = 20_000_000, 2_000_000
# This many expected breaches measure a risk to 2% of itself.
_BREACHES = 2500


def samples_for(risk: float, *, promised: bool) -> int:
    needed = math.ceil(_BREACHES / max(risk, 1e-12))
    return min(max(DEFAULT_SAMPLES, needed), _MOST_TO_CONFIRM if promised else _MOST_TO_REPORT)


class Breaches:
    """For each time of a limit's window, the samples in which some event failed."""

    def __init__(self, limit: ChanceLimit, times: np.ndarray) -> None:
        self.limit = limit
        self.times, self._firsts = np.unique(times, return_index=True)
        self._merged = self.times.size < times.size
        self.by_time = np.zeros(self.times.size, np.int64)
        self.by_event = np.zeros((len(limit.events), self.times.size), np.int64)
        self.ever = self.count = self.broken_down = 0

    def add(self, margins: np.ndarray, slack: np.ndarray | float = 0.0) -> None:
        """Shaped (slots, events, samples). A sample that broke down counts as a breach."""
        failed: np.ndarray = ~(margins <= slack)
        if self._merged:
            failed = np.logical_or.reduceat(failed, self._firsts, axis=0)
        by_event = _count(failed)
        self.by_event += by_event.T
        either = failed[:, 0] if failed.shape[1] == 1 else np.asarray(failed.any(axis=1))
        self.by_time += by_event[:, 0] if failed.shape[1] == 1 else _count(either)
        self.ever += int(either.any(axis=0).sum())
        self.broken_down += int((~np.isfinite(margins[-1])).any(axis=0).sum())
        self.count += margins.shape[-1]

    def interval(self, breaches: int) -> list[float]:
        if self.count == 1:  # nothing is uncertain
            return [float(breaches)] * 2
        return [float(end) for end in risk_interval(int(breaches), self.count)]

    def report(self) -> dict[str, Any]:
        """`holds` unless the samples show otherwise; `confirmed` if they show that it does."""
        worst = int(self.by_time.argmax())
        breaches, allowed = int(self.by_time[worst]), self.limit.risk
        interval = self.interval(breaches)
        error = math.sqrt(allowed * (1 - allowed) / self.count) if self.count > 1 else 0.0
        report = {
            "require": self.limit.text,
            "holds": breaches / self.count <= allowed + 3 * error,
            "confirmed": interval[1] <= allowed,
            "method": self.limit.method,
            "allowed_risk": allowed,
            "risk": breaches / self.count,
            "risk_interval": interval,
            "risk_ever": self.ever / self.count,
            "risk_ever_interval": self.interval(self.ever),
            "worst_time": float(self.times[worst]),
            "samples": self.count,
        }
        if len(self.limit.events) > 1:
            risks = self.by_event.max(axis=1) / self.count
            texts = (event.text for event in self.limit.events)
            report["event_risks"] = dict(zip(texts, risks.tolist(), strict=True))
        return report


def _count(flags: np.ndarray) -> np.ndarray:
    return np.bitwise_count(np.packbits(flags, axis=-1)).sum(axis=-1, dtype=np.int64)
