"""What a large quasi-random sample says about the statistics of tails under one plan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.analysis.simulator import Simulator
from epiplan.analysis.tails import Tail
from epiplan.control.program import Measure
from epiplan.control.reformulation import ChanceBound


@dataclass(frozen=True, eq=False)
class Reading:
    values: np.ndarray  # of the statistic, at the measure's slots
    spread: np.ndarray  # of the outputs near the part that decides it
    accuracy: np.ndarray  # how closely the estimate must come to `values`
    importance: np.ndarray  # of each sample to the statistic; sums to one


class _Reader:
    def __init__(self, measure: Measure, count: int) -> None:
        self.measure, self.count = measure, count
        level = measure.statistic.level
        self.tail = None if level is None else Tail(level, count)
        self.met = np.zeros(measure.slots.size)
        self.scores: list[np.ndarray] = []

    def add(self, y: np.ndarray) -> None:
        if not self.scores:
            self._take_bearings(y)
        if self.tail:
            self.tail.add(y)
            scaled = (y - self.threshold[:, None]) * (self.tail.sign / self.unit[:, None])
            self.scores.append(scaled.max(axis=0))
        else:
            self.met += (y <= 0).sum(axis=1)
            self.scores.append(-np.abs(y / self.unit[:, None]).min(axis=0))

    def _take_bearings(self, y: np.ndarray) -> None:
        """From the first samples: where each slot's tail begins, and how wide it is."""
        y = np.nan_to_num(y, posinf=0, neginf=0)
        statistic = self.measure.statistic
        size = statistic.size if isinstance(statistic, ChanceBound) else 0.0
        self.size = size or float(np.abs(y).max()) or 1.0
        self.unit = y.std(axis=1) + 1e-6 * self.size
        if self.tail:
            self.threshold = np.quantile(y, self.tail.level, axis=1)
            if isinstance(statistic, ChanceBound):
                # Only times that come near the bound matter.
                self.threshold = np.maximum(self.threshold, min(self.threshold.max(), 0))
        else:
            self.distance = np.quantile(np.abs(y), 0.1, axis=1)

    def reading(self) -> Reading:
        scores = np.nan_to_num(np.concatenate(self.scores), nan=-np.inf)
        place = np.empty(self.count)
        place[np.argsort(-scores, kind="stable")] = (np.arange(self.count) + 0.5) / self.count
        if not self.tail:
            values = self.met / self.count
            spread = 3 * self.distance + 1e-6 * self.size
            accuracy = 0.01 * np.minimum(values, 1 - values) + 1 / self.count
            return Reading(values, spread, accuracy, _importance(place, 0.1))
        values = self.tail.cvar if self.measure.statistic.kind == "cvar" else self.tail.quantile
        spread = self.tail.spread
        accuracy = 0.004 * spread + 2e-5 * self.size
        within = max(self.tail.share, min(float((scores > 0).mean()), 4 * self.tail.share))
        spread = spread + 0.01 * self.unit + 1e-4 * self.size
        return Reading(values, spread, accuracy, _importance(place, 2 * within))


def _importance(place: np.ndarray, within: float) -> np.ndarray:
    """Nearly even over the share `within` that matter most, in their order, then falling away."""
    importance = (2 - place) / np.maximum(place, within) ** 2
    return importance / importance.sum()


def read_tails(simulator: Simulator, measures: list[Measure], samples: np.ndarray) -> list[Reading]:
    readers = [_Reader(measure, samples.shape[1]) for measure in measures]
    for _, outputs in simulator.chunks(samples):
        for reader in readers:
            slots = reader.measure.slots
            with np.errstate(all="ignore"):
                rows = slots if simulator.mesh.two_sided else (slots + 1) // 2
                reader.add(outputs[rows, reader.measure.output])
    with np.errstate(all="ignore"):
        return [reader.reading() for reader in readers]


def representatives(readings: list[Reading], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A few weighted samples that stand for all, drawn systematically in order of importance."""
    importance = np.mean([reading.importance for reading in readings], axis=0)
    importance = 0.94 * importance + 0.06 / importance.size
    order = np.argsort(-importance, kind="stable")
    ends = np.searchsorted(np.cumsum(importance[order]), np.arange(1, count) / count)
    edges = np.unique(np.concatenate([[0], ends, [order.size]]))
    return order[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / order.size
