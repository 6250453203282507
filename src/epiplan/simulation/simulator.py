"""Simulate one plan at any number of samples, to a tolerance and in bounded memory."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence

import casadi as ca
import numpy as np

from epiplan.engine import Ensemble, IntegrationError, Mesh, Stepper, System, refine
from epiplan.engine.stochastic.kernel import JUMPS
from epiplan.model import Model
from epiplan.simulation.chunks import chunk_slices
from epiplan.simulation.closed_loop import ClosedLoop
from epiplan.simulation.faults import explained
from epiplan.simulation.summaries import time_endpoints

# Samples are drawn in batches of one size, so that they depend on nothing but the seed.
_BATCH = 1 << 14
_DRAWN_AT_ONCE = 1 << 19  # numbers
# To learn that no step integrates a sample is slow, so a simulator gives up after so many.
_MOST_FAILURES = 3
_STATES_AT_ONCE = 256
_SORTED_AFTER = 12  # random epidemics are sorted by their size after one such part of the grid
# Gauss nodes lighter than this lie over 11 standard deviations out, where a rate can be absurd.
NEGLIGIBLE_WEIGHT = 1e-30

# From the outputs of some samples, those that are wanted. Any thread may call it.
Keep = Callable[[np.ndarray], np.ndarray]


class Simulator:
    """Sample expressions under a plan, at each grid time or, `two_sided`, on both its sides.

    The pilots choose the mesh. Samples beyond their range, and any that break down on it, are
    redone on a second mesh, which is refined as they come. If the model has a policy, that sets
    its own controls in each sample. If it is stochastic, each sample is one chain of events.
    """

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
        self.loop = ClosedLoop(model, outputs, plan) if model.policy else None
        self.system = self.loop.system if self.loop else System.of(model, outputs)
        self._tolerance, self._failures = tolerance, 0
        self._hopeless: tuple[np.ndarray, ...] = ()  # samples that no step integrates
        # Once the steps are halved: the mesh on which a policy still chooses its levels.
        self._choosing: Mesh | None = None
        self._stepper: tuple[Mesh, Stepper] | None = None
        mesh = Mesh.over(self.system, model.grid, two_sided=two_sided)
        with explained(model, self.system, plan):
            self.mesh = self._refined(mesh, pilots)
        self._hard_mesh = self.mesh
        self._range = self._hard_range = pilots.min(axis=1), pilots.max(axis=1)

    def __call__(self, samples: np.ndarray, keep: Keep | None = None) -> np.ndarray:
        """Shaped (endpoints, outputs, samples). Those that `keep` does not mark may be left out."""
        if keep and not (self.loop or self.system.chance):
            kept, outputs = Ensemble(self.system, self.mesh, samples).sifted(
                self.plan,
                lambda y: keep(y) | ~np.isfinite(y[-1]).all(axis=0),
                _outside(samples, *self._range),
            )
            samples = samples[:, kept]
        else:
            outputs = self._outputs(self.mesh, samples)
        if self.system.chance:  # each sample takes its own steps
            return outputs
        hard = _outside(samples, *self._range) | self._broken(self.mesh, samples, outputs)
        if hard.any():
            outputs[..., hard] = self._redone(samples[:, hard], outputs[..., hard])
        return outputs

    def _refined(self, mesh: Mesh, samples: np.ndarray) -> Mesh:
        if self.loop:
            return self.loop.refined(mesh, samples, self._tolerance)
        return refine(self.system, mesh, samples, self.plan, self._tolerance)

    def _outputs(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        if self.system.chance and not self.loop:
            return self._events(mesh, samples)
        if not self.loop:
            return Ensemble(self.system, mesh, samples).outputs(self.plan)
        if self._choosing and mesh is self.mesh:
            # Else a count could round the other way, and that would pass for numerical error.
            return self.loop.repeat(mesh, samples, self.loop.run(self._choosing, samples)).outputs
        return self.loop.run(mesh, samples).outputs

    def _events(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        if not (self._stepper and self._stepper[0] is mesh):
            self._stepper = mesh, Stepper(self.system, mesh)
        stepper, plan = self._stepper[1], self.plan[..., None]
        start, middle = stepper.initial(samples), len(plan) // _SORTED_AFTER + 1
        states, early = stepper.advance(start, samples, plan[:middle], 0, middle)
        if middle == len(plan):
            return early if mesh.two_sided else early[time_endpoints(mesh.grid)]
        # Eight samples step together until the last is done, so those that began alike go together.
        people = len(self.model.compartments)
        order = np.abs(states[:people] - start[:people]).sum(axis=0).argsort(kind="stable")
        _, late = stepper.advance(
            states[:, order], samples[:, order], plan[middle:], middle, len(plan)
        )
        rows = np.arange(2 * len(plan)) if mesh.two_sided else time_endpoints(mesh.grid)
        outputs, back = np.empty((rows.size, *early.shape[1:])), order.argsort()
        for output, row in zip(outputs, rows.tolist(), strict=True):
            if row < len(early):
                output[:] = early[row]
            else:
                late[row - len(early)].take(back, axis=1, out=output, mode="clip")
        return outputs

    def own_plans(self, samples: np.ndarray) -> np.ndarray:
        """The levels that the policy sets, shaped (intervals, controls, samples)."""
        assert self.loop is not None
        return self.loop.plans(self.loop.run(self._hard_mesh, samples))

    def under(self, plans: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The outputs if the policy had set those levels."""
        assert self.loop is not None
        return self.loop.run(self._hard_mesh, samples, self.loop.recorded(plans)).outputs

    def _redone(self, samples: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        used = self.mesh
        while True:
            if self._hard_mesh is not used:
                used = self._hard_mesh
                outputs = self._outputs(used, samples)
            if self._failures >= _MOST_FAILURES:
                return outputs
            new = _outside(samples, *self._hard_range)
            pending = new | self._broken(used, samples, outputs)
            for sample in self._hopeless:
                pending &= (samples != sample[:, None]).any(axis=0)
            if not pending.any():
                return outputs
            try:
                mesh = self._refined(used, samples[:, pending])
            except IntegrationError as error:
                self._failures += 1
                self._hopeless += (error.sample,)
                continue
            seen = np.column_stack([*self._hard_range, samples[:, pending]])
            self._hard_range = seen.min(axis=1), seen.max(axis=1)
            if mesh.scheme is not used.scheme or not np.array_equal(mesh.substeps, used.substeps):
                self._hard_mesh = mesh
            elif not new[pending].any():
                self._failures += 1

    def _broken(self, mesh: Mesh, samples: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The samples whose states end undefined. No step mends an output that alone is."""
        broken = ~np.isfinite(outputs[-1]).all(axis=0)
        suspects, smooth = np.flatnonzero(broken), self.system.states.numel()
        smooth -= self.system.peaks.numel()
        for start in range(0, suspects.size, _STATES_AT_ONCE):
            part = suspects[start : start + _STATES_AT_ONCE]
            last = Ensemble(self.system, mesh, samples[:, part]).states(self.plan)[-1, :smooth]
            broken[part] = ~np.isfinite(last).all(axis=0)
        return broken

    def halved(self) -> Simulator:
        """The same with every step halved. The two differ by about this one's numerical error."""
        finer = copy.copy(self)
        finer.mesh, finer._choosing = self.mesh.halved(), self._choosing or self.mesh
        finer._hard_mesh = finer.mesh if self._hard_mesh is self.mesh else self._hard_mesh.halved()
        return finer

    def chunks(
        self, samples: np.ndarray, keep: Keep | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        parts = list(chunk_slices(self.system, self.mesh, samples.shape[1]))
        if len(parts) > 1 and not (self.system.chance or self.loop):
            # The extremes go first, so that the second mesh is refined once and not in each chunk.
            extremes = samples[:, np.union1d(samples.argmin(axis=1), samples.argmax(axis=1))]
            if _outside(extremes, *self._hard_range).any():
                self(extremes)
        for part in parts:
            yield part, self(samples[:, part], keep)

    def moments(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance by a cubature rule, each shaped (endpoints, outputs)."""
        kept = np.abs(weights) > NEGLIGIBLE_WEIGHT
        nodes, weights = nodes[:, kept], weights[kept]
        centre = first = second = np.zeros(())
        for part, outputs in self.chunks(nodes):
            if part.start == 0:
                centre = outputs[..., np.abs(weights[part]).argmax()].copy()
            with np.errstate(invalid="ignore"):
                outputs -= centre[..., None]
            first = first + outputs @ weights[part]
            second = second + np.einsum("son,son,n->so", outputs, outputs, weights[part])
        return centre + first, np.maximum(second - first**2, 0)

    @property
    def method(self) -> str:
        return JUMPS.name if self.system.chance else self.mesh.scheme.name

    @property
    def work(self) -> float:
        """Roughly, the arithmetic operations for one sample."""
        return float(self.mesh.first_rows[-1]) * self.system.operations * self.mesh.scheme.cost


def _outside(samples: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(((samples < low[:, None]) | (samples > high[:, None])).any(axis=0))


def fresh_samples(model: Model, count: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """So many independent random samples, a few megabytes at a time."""
    sizes = np.diff([*range(0, count, _BATCH), count]).tolist()
    together = max(_DRAWN_AT_ONCE // (_BATCH * max(model.inputs.dimension, 1)), 1)
    for first in range(0, len(sizes), together):
        yield np.hstack(
            [model.inputs.sample(n, generator) for n in sizes[first : first + together]]
        )


def pilot_samples(model: Model, seed: int = 0) -> np.ndarray:
    """Random samples whose extremes stand for the hardest ones that a large run will meet."""
    count = 2048 if model.inputs.dimension else 1
    return model.inputs.sample(count, np.random.default_rng([seed, 0]))


def resting_plan(model: Model) -> np.ndarray:
    """No action."""
    return np.tile(np.array([c.rest for c in model.controls], float), (model.grid.size - 1, 1))
