"""This module simulates a plan at any number of samples, to a tolerance, in bounded memory."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.engine import Ensemble, IntegrationError, Mesh, System, depends
from epiplan.engine.stochastic.kernel import JUMPS
from epiplan.model import Model
from epiplan.simulation.closed_loop import ClosedLoop, JumpLoop
from epiplan.simulation.faults import explained
from epiplan.simulation.integrators import (
    Integrator,
    JumpIntegrator,
    Keep,
    OdeIntegrator,
    chunk_slices,
)

# Samples are drawn in batches of one size, so that they depend on nothing but the seed.
_BATCH = 1 << 14
_DRAWN_AT_ONCE = 1 << 19  # So many numbers take 4 MB.
# To learn that no step integrates a sample is slow, so a simulator gives up after so many.
_MOST_FAILURES = 3
_STATES_AT_ONCE = 256  # Only so many samples' whole paths are held at once, to bound the memory.
# So many pilots reach about the 0.05% tails of each input. Rarer samples go to the second mesh.
_PILOTS = 2048
# Gauss nodes lighter than this lie over 11 standard deviations out, where a rate can be absurd.
NEGLIGIBLE_WEIGHT = 1e-30


def integrator_for(
    model: Model, outputs: Sequence[ca.SX], plan: np.ndarray, *, smooth: bool = False
) -> Integrator:
    """Return the integrator that suits the model. This is the one place that asks its kind.

    With `smooth`, a rule that steers differential equations can be differentiated.
    """
    if model.chance:
        return (JumpLoop if model.policy else JumpIntegrator)(model, outputs, plan)
    if model.policy:
        return ClosedLoop(model, outputs, plan, smooth=smooth)
    return OdeIntegrator(model, outputs, plan)


class Simulator:
    """A Simulator gives the paths of some sample expressions under a plan.

    It reads them at *endpoints*: at each grid time or, if it is `two_sided`, on both sides of each.
    It serves every kind of model: differential equations or whole people, under a plan or a rule.
    Samples are shaped (inputs, samples), and a sample is always the same epidemic.

    The `pilots` are samples that choose the mesh. Samples beyond their range, and any that break
    down on it, are redone on a second mesh, which is refined as they come. With `only`, just those
    endpoints are given, and they must include the last.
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
        only: np.ndarray | None = None,
    ) -> None:
        self.model, self._expressions = model, outputs
        self.integrator = integrator_for(model, outputs, plan)
        # Random events come at each sample's own times, so only equations can use finer steps.
        self.is_deterministic = model.chance is None
        self._is_leap = np.zeros(model.constant_values.size, bool)  # This marks `dynamics.leap`.
        if model.chance:
            self._is_leap = depends(model.chance.leap, [model.constants])
        self._tolerance, self._failures = tolerance, 0
        self._hopeless: tuple[np.ndarray, ...] = ()  # No step integrates these samples.
        # Once the steps are halved, a rule still chooses its levels on this mesh.
        self._choosing: Mesh | None = None
        mesh = replace(Mesh.over(self.system, model.grid, two_sided=two_sided), only=only)
        with explained(model, self.system, plan):
            self.mesh = self.integrator.refined(mesh, pilots, tolerance)
        self._hard_mesh = self.mesh
        # Each mesh suits the samples between these lowest and highest values of the inputs.
        self._range = self._hard_range = pilots.min(axis=1), pilots.max(axis=1)

    @property
    def system(self) -> System:
        """Return the part of the model that the outputs depend on."""
        return self.integrator.system

    @property
    def plan(self) -> np.ndarray:
        """Return the plan, shaped (grid intervals, controls)."""
        return self.integrator.plan

    def __call__(self, samples: np.ndarray, keep: Keep | None = None) -> np.ndarray:
        """Return the outputs, shaped (endpoints, outputs, samples).

        Samples that `keep` does not mark may be left out.
        """
        if keep:
            kept, outputs = self.integrator.sifted(
                self.mesh,
                samples,
                lambda y: keep(y) | ~np.isfinite(y[-1]).all(axis=0),
                _outside(samples, *self._range),
            )
            samples = samples[:, kept]
        else:
            outputs = self._outputs(self.mesh, samples)
        if not self.is_deterministic:
            return outputs
        hard = _outside(samples, *self._range) | self._broken(self.mesh, samples, outputs)
        if hard.any():
            outputs[..., hard] = self._redone(samples[:, hard], outputs[..., hard])
        return outputs

    def _outputs(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        plans = None
        if self._choosing and mesh is self.mesh:
            # Else a count could round the other way, and that would pass for numerical error.
            plans = self.integrator.own_plans(self._choosing, samples)
        return self.integrator.outputs(mesh, samples, plans)

    def own_plans(self, samples: np.ndarray) -> np.ndarray:
        """Return the controls in each epidemic, shaped (grid intervals, controls, samples)."""
        return self.integrator.own_plans(self._hard_mesh, samples)

    def under(self, plans: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return the outputs if any rule sets the levels in `plans`, which `own_plans` gave."""
        if isinstance(self.integrator, ClosedLoop):
            return self.integrator.outputs(self._hard_mesh, samples, plans)
        return self(samples)

    def with_plan(self, plan: np.ndarray) -> Simulator:
        """Return a simulator of another plan on the same mesh, which is not refined for it."""
        other = copy.copy(self)
        other.integrator = copy.copy(self.integrator)
        other.integrator.plan = plan
        return other

    def _redone(self, samples: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return hard samples' outputs from the second mesh, refined until it suits them all."""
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
                mesh = self.integrator.refined(used, samples[:, pending], self._tolerance)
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
        """Mark the samples whose states end undefined. No step mends an undefined output."""
        broken = ~np.isfinite(outputs[-1]).all(axis=0)
        suspects, smooth = np.flatnonzero(broken), self.system.states.numel()
        smooth -= self.system.peaks.numel()
        for start in range(0, suspects.size, _STATES_AT_ONCE):
            part = suspects[start : start + _STATES_AT_ONCE]
            last = Ensemble(self.system, mesh, samples[:, part]).states(self.plan)[-1, :smooth]
            broken[part] = ~np.isfinite(last).all(axis=0)
        return broken

    def halved(self) -> Simulator:
        """Return the same simulator with every step halved or, for whole people, every leap.

        The two differ by about this one's numerical error.
        """
        finer, model = copy.copy(self), self.model
        if not self.is_deterministic:
            values = np.where(self._is_leap, model.constant_values / 2, model.constant_values)
            finer.model = replace(model, constant_values=values)
            finer.integrator = integrator_for(finer.model, self._expressions, self.plan)
            return finer
        finer.mesh, finer._choosing = self.mesh.halved(), self._choosing or self.mesh
        finer._hard_mesh = finer.mesh if self._hard_mesh is self.mesh else self._hard_mesh.halved()
        return finer

    def chunks(
        self, samples: np.ndarray, keep: Keep | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few megabytes of outputs at a time, each with its slice of the samples."""
        parts = list(chunk_slices(self.system, self.mesh, samples.shape[1]))
        if len(parts) > 1 and self.is_deterministic:
            # The extremes go first, so that the second mesh is refined once and not in each chunk.
            extremes = samples[:, np.union1d(samples.argmin(axis=1), samples.argmax(axis=1))]
            if _outside(extremes, *self._hard_range).any():
                self(extremes)
        for part in parts:
            yield part, self(samples[:, part], keep)

    def moments(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance by a rule, each shaped (endpoints, outputs)."""
        kept = np.abs(weights) > NEGLIGIBLE_WEIGHT
        nodes, weights = nodes[:, kept], weights[kept]
        # Moments about one node's outputs keep a small variance from being lost in rounding.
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
        """Return the name of the numerical method."""
        return (self.mesh.scheme if self.is_deterministic else JUMPS).name

    @property
    def leap(self) -> float:
        """Return the largest share of a compartment that one leap moves; 0 if nothing leaps."""
        return float(self.model.constant_values[self._is_leap].sum())

    @property
    def work(self) -> float:
        """Return roughly how many arithmetic operations one sample takes."""
        return float(self.mesh.first_rows[-1]) * self.system.operations * self.mesh.scheme.cost


def _outside(samples: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Mark the samples in which some input lies outside its range."""
    return np.asarray(((samples < low[:, None]) | (samples > high[:, None])).any(axis=0))


def fresh_samples(model: Model, count: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield `count` independent random samples, a few megabytes at a time."""
    sizes = np.diff([*range(0, count, _BATCH), count]).tolist()
    together = max(_DRAWN_AT_ONCE // (_BATCH * max(model.inputs.dimension, 1)), 1)
    for first in range(0, len(sizes), together):
        yield np.hstack(
            [model.inputs.sample(n, generator) for n in sizes[first : first + together]]
        )


def pilot_samples(model: Model) -> np.ndarray:
    """Return random samples whose extremes stand for the hardest that a large run will meet."""
    count = _PILOTS if model.inputs.dimension else 1
    return model.inputs.sample(count, np.random.default_rng([0, 0]))


def resting_plan(model: Model) -> np.ndarray:
    """Return the plan of no action, shaped (grid intervals, controls)."""
    return np.tile(np.array([c.rest for c in model.controls], float), (model.grid.size - 1, 1))
