"""Simulate one plan at any number of samples, to a tolerance and in bounded memory."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from epiplan.analysis.faults import explained
from epiplan.engine import Ensemble, Mesh, System, refine
from epiplan.model import Model

_CHUNK_BYTES = 16 << 20
# Samples are drawn in batches of one size, so that they depend on nothing but the seed.
_BATCH = 1 << 14
# How often a search reads a peak that nothing corrects.
PEAK_READINGS = 600


class Simulator:
    """Sample expressions under a plan, at each grid time or, `two_sided`, on both its sides."""

    def __init__(
        self,
        model: Model,
        outputs: Sequence[ca.SX],
        plan: np.ndarray,
        pilots: np.ndarray,
        *,
        tolerance: float = 1e-6,
        two_sided: bool = False,
    ) -> None:
        self.model, self.plan = model, plan
        self.system = System.of(model, outputs)
        mesh = Mesh.over(self.system, model.grid, two_sided=two_sided)
        with explained(model, self.system, plan):
            self.mesh = refine(self.system, mesh, pilots, plan, tolerance)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """Shaped (slots, outputs, samples)."""
        return Ensemble(self.system, self.mesh, samples).outputs(self.plan)

    def halved(self) -> Simulator:
        """The same with every step halved. The two differ by about this one's numerical error."""
        finer = copy.copy(self)
        finer.mesh = self.mesh.halved()
        return finer

    def chunks(self, samples: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        per_sample = 8 * self.mesh.slot_marks.size * max(self.system.outputs.numel(), 1)
        # An odd number of cache lines keeps the rows of a chunk from evicting each other.
        size = 8 * (max(_CHUNK_BYTES // per_sample // 8, 3) | 1)
        for start in range(0, samples.shape[1], size):
            part = slice(start, start + size)
            yield part, self(samples[:, part])

    def fresh(self, count: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """The outputs at `count` independent random samples, a chunk at a time."""
        for start in range(0, count, _BATCH):
            samples = self.model.inputs.sample(min(_BATCH, count - start), generator)
            for _, outputs in self.chunks(samples):
                yield outputs

    def moments(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance by a cubature rule, each shaped (slots, outputs)."""
        centre = first = second = np.zeros(())
        for part, outputs in self.chunks(nodes):
            if part.start == 0:
                centre = outputs[..., np.abs(weights[part]).argmax()].copy()
            outputs -= centre[..., None]
            first = first + outputs @ weights[part]
            second = second + np.einsum("son,son,n->so", outputs, outputs, weights[part])
        return centre + first, np.maximum(second - first**2, 0)

    @property
    def work(self) -> float:
        """Roughly, the arithmetic operations for one sample."""
        return float(self.mesh.first_rows[-1]) * self.system.operations * self.mesh.scheme.cost


def pilot_samples(model: Model, seed: int = 0) -> np.ndarray:
    """Random samples whose extremes stand for the hardest ones that a large run will meet."""
    count = 2048 if model.inputs.dimension else 1
    return model.inputs.sample(count, np.random.default_rng([seed, 0]))


def resting_plan(model: Model) -> np.ndarray:
    """No action."""
    return np.tile(np.array([c.rest for c in model.controls], float), (model.grid.size - 1, 1))
