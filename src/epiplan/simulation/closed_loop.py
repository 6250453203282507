"""Epidemics under a policy: advance to the next stop, let the policy read and act, and repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import Mesh, Stepper, System, column, refine
from epiplan.model import Model
from epiplan.model.model import Steering
from epiplan.problem import SAME_TIME
from epiplan.simulation.integrators import Integrator

# Enough to see the range of the levels, and loose enough for a first look at them.
_PILOTS = 256
_FIRST_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Span:
    """Reaches from one stop to the next, as places in the loop's grid."""

    first: int
    last: int


@dataclass(frozen=True, eq=False)
class Paths:
    """Holds what happened in each epidemic of one run of a closed loop."""

    outputs: np.ndarray  # (endpoints, outputs, samples)
    levels: list[np.ndarray]  # from each stop on, (steered controls, samples)
    states: list[np.ndarray]  # at each stop, if they were asked for


class ClosedLoop(Integrator):
    """Lets the model's rule set its controls in each epidemic, while `plan` gives the others.

    Meshes are over the model's grid. The stepper's `grid` has the policy's stops as well.
    """

    def __init__(
        self, model: Model, outputs: Sequence[ca.SX], plan: np.ndarray, *, smooth: bool = False
    ) -> None:
        assert model.policy is not None
        self.model, self.policy, self.plan = model, model.policy, plan
        self.watching = System.of(model, [*outputs, *self.policy.watched], smooth=smooth)
        self.system = replace(self.watching, outputs=column(outputs))
        instant = SAME_TIME * np.ptp(model.grid)
        stops = self.policy.stops[self.policy.stops < model.grid[-1] - instant]
        apart = model.grid[np.searchsorted(model.grid, stops - instant)] - stops > instant
        self.grid = np.union1d(model.grid, stops[apart])
        firsts = np.searchsorted(self.grid, stops - instant).tolist()
        self.spans = list(map(Span, firsts, [*firsts[1:], self.grid.size - 1]))
        self._intervals = np.searchsorted(model.grid, self.grid[:-1], side="right") - 1
        self._stepper: tuple[Mesh, Stepper] | None = None

    def refined(self, mesh: Mesh, samples: np.ndarray, tolerance: float) -> Mesh:
        """Return the mesh with an edge at each stop, and steps that suit the rule's extremes."""
        system = self.watching
        mesh = mesh if np.isin(self.grid, mesh.edges).all() else mesh.through(self.grid)
        if np.isnan(mesh.error):
            mesh = refine(system, mesh, samples, self.plan, max(tolerance, _FIRST_TOLERANCE))
        plans = self.plans(self.run(mesh, samples[:, :_PILOTS]))
        for extreme in (np.fmin, np.fmax):
            plan = extreme.reduce(plans, axis=-1)
            plan = np.where(np.isnan(plan), self.plan, plan)
            mesh = refine(system, mesh, samples, plan, tolerance)
        return mesh

    def stepper(self, mesh: Mesh) -> Stepper:
        """Return the stepper for a mesh, which stops wherever the rule reads or acts."""
        if not (self._stepper and self._stepper[0] is mesh):
            self._stepper = mesh, Stepper(self.watching, replace(mesh, grid=self.grid))
        return self._stepper[1]

    def endpoints(self, mesh: Mesh) -> np.ndarray:
        """Return the stepper's endpoint for each endpoint of the mesh."""
        return np.searchsorted(self.stepper(mesh).mesh.endpoint_marks, mesh.endpoint_marks)

    def run(
        self,
        mesh: Mesh,
        samples: np.ndarray,
        steering: Steering | None = None,
        *,
        keep_states: bool = False,
    ) -> Paths:
        """Run the samples to the end, with levels from `steering` or else from the rule."""
        steering, stepper = steering or self.policy.begin(samples), self.stepper(mesh)
        endpoints, count = self.endpoints(mesh), self.system.outputs.numel()
        paths = Paths(np.empty((endpoints.size, count, samples.shape[1])), [], [])
        states = stepper.initial(samples)
        # A first step shows what is watched at the start.
        readings = stepper.advance(states, samples, self.plan[0, :, None], 0, 1)[1][0, count:]
        for stop, span in enumerate(self.spans):
            paths.levels.append(steering.at(stop, readings))
            if keep_states:
                paths.states.append(states)
            controls = self._controls(span, paths.levels[-1])
            states, outputs = stepper.advance(states, samples, controls, span.first, span.last)
            low, high = np.searchsorted(endpoints, [2 * span.first, 2 * span.last]).tolist()
            for row in range(low, high):
                paths.outputs[row] = outputs[endpoints[row] - 2 * span.first, :count]
            readings = outputs[-1, count:]
        return paths

    def outputs(
        self, mesh: Mesh, samples: np.ndarray, plans: np.ndarray | None = None
    ) -> np.ndarray:
        if plans is None:
            return self.run(mesh, samples).outputs
        intervals = self._intervals[[span.first for span in self.spans]]
        return self.run(mesh, samples, Recorded(plans[intervals][:, self.policy.steered])).outputs

    def own_plans(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        return self.plans(self.run(mesh, samples))

    def plans(self, paths: Paths) -> np.ndarray:
        """Return each epidemic's controls, shaped (the model's intervals, controls, samples)."""
        starts = self.grid[[span.first for span in self.spans]]
        stops = np.searchsorted(starts, self.model.grid[:-1], side="right") - 1
        plans = np.repeat(self.plan[..., None], paths.outputs.shape[-1], axis=-1)
        plans[:, self.policy.steered] = np.array(paths.levels)[stops]
        return plans

    def _controls(self, span: Span, levels: np.ndarray) -> np.ndarray:
        steered, given = self.policy.steered, self.plan[self._intervals[span.first : span.last]]
        if len(steered) == given.shape[1]:
            given = given[0]
        controls = np.empty((*given.shape, levels.shape[1]))
        controls[:] = given[..., None]
        controls[..., steered, :] = levels
        return controls


@dataclass(frozen=True, eq=False)
class Recorded:
    """Steers by levels that are settled beforehand, though each epidemic has its own."""

    levels: Sequence[np.ndarray] | np.ndarray

    def at(self, stop: int, readings: np.ndarray) -> np.ndarray:
        """Return the levels recorded for that stop, whatever the readings."""
        return self.levels[stop]
