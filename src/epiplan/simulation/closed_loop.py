"""Epidemics under a policy, which pause at each of its stops so that it can read and act."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from epiplan.engine import Loop, Mesh, Steering, Stepper, System, refine
from epiplan.engine.ode.stepping import pilots
from epiplan.engine.steering import LEVELS, READINGS
from epiplan.model import Model
from epiplan.model.model import SteeringPolicy
from epiplan.problem import SAME_TIME
from epiplan.simulation.integrators import Integrator

# So many epidemics show the range of a rule's levels. A rough mesh is enough for that, since the
# steps are then chosen afresh for the two extremes.
_PILOTS = 256
_FIRST_TOLERANCE = 1e-2


class ClosedLoop(Integrator):
    """A ClosedLoop lets the policy set its controls in each epidemic. The `plan` gives the others.

    A `smooth` loop can be differentiated: it rounds its peaks, and does not round its reports.
    """

    def __init__(
        self, model: Model, outputs: Sequence[ca.SX], plan: np.ndarray, *, smooth: bool = False
    ) -> None:
        assert model.policy is not None
        self.model, self.policy, self.plan, self._smooth = model, model.policy, plan, smooth
        self.system = System.of(model, outputs, smooth=smooth)
        self.steering: Steering = self.policy.steering(smooth=smooth)
        self.numbers = self.policy.numbers[:, 0]
        instant = SAME_TIME * np.ptp(model.grid)
        stops = self.policy.stops[self.policy.stops < model.grid[-1] - instant]
        nearest = model.grid[np.searchsorted(model.grid, stops - instant)]
        self._stops = np.where(nearest - stops > instant, stops, nearest)

    @property
    def _levels(self) -> np.ndarray:
        """Return the ledger's rows of the levels that each stop sets, shaped (stops, steered)."""
        return np.array(self.steering.pauses)[1 : 1 + self._stops.size, LEVELS:]

    def under(self, policy: SteeringPolicy) -> ClosedLoop:
        """Return the same loop under a policy that differs only in its numbers or its bounds."""
        other = copy.copy(self)
        other.policy, other.numbers = policy, policy.numbers[:, 0]
        other.steering = policy.steering(smooth=self._smooth)
        return other

    def refined(self, mesh: Mesh, samples: np.ndarray, tolerance: float) -> Mesh:
        """Return the mesh with an edge at each stop, and steps that suit the rule's extremes."""
        mesh = mesh if np.isin(self._stops, mesh.edges).all() else mesh.through(self._stops)
        if np.isnan(mesh.error):
            rough = max(tolerance, _FIRST_TOLERANCE)
            mesh = refine(self.system, mesh, pilots(samples), self.plan, rough)
        plans = self.own_plans(mesh, samples[:, :_PILOTS])
        for extreme in (np.fmin, np.fmax):
            plan = extreme.reduce(plans, axis=-1)
            plan = np.where(np.isnan(plan), self.plan, plan)
            mesh = refine(self.system, mesh, samples, plan, tolerance)
        return mesh

    def loop(self, mesh: Mesh, *, open: bool = False) -> Loop:
        """Return the engine's loop on a mesh that `refined` gave."""
        segments = np.searchsorted(mesh.edges, self._stops)
        return Loop(self.system, mesh, self.plan, self.steering, segments, open=open)

    def outputs(
        self, mesh: Mesh, samples: np.ndarray, plans: np.ndarray | None = None
    ) -> np.ndarray:
        if plans is not None:
            ledger = self.steering.ledger(self.numbers, samples.shape[1])
            intervals = np.searchsorted(self.model.grid, self._stops, side="right") - 1
            ledger[self._levels, : samples.shape[1]] = plans[intervals][:, self.policy.steered]
            return self.loop(mesh, open=True).outputs(samples, self.numbers, ledger)
        outputs = self._run(mesh, samples, None)
        if (undefined := np.isnan(outputs[-1]).any(axis=0)).any():  # the rule may be to blame
            self.recorded(mesh, samples[:, undefined][:, :_PILOTS])
        return outputs

    def recorded(self, mesh: Mesh, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs, and the ledger of the policy's steps, shaped (rows, samples)."""
        ledger = self.steering.ledger(self.numbers, samples.shape[1])
        outputs, ledger = self._run(mesh, samples, ledger), ledger[:, : samples.shape[1]]
        self.policy.history(ledger)  # it raises if a rule was undefined
        return outputs, ledger

    def own_plans(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        return self.plans(self.recorded(mesh, samples)[1])

    def plans(self, ledger: np.ndarray) -> np.ndarray:
        """Return each epidemic's controls, shaped (the model's intervals, controls, samples)."""
        stops = np.searchsorted(self._stops, self.model.grid[:-1], side="right") - 1
        plans = np.repeat(self.plan[..., None], ledger.shape[1], axis=-1)
        plans[:, self.policy.steered] = ledger[self._levels[stops]]
        return plans

    def _run(self, mesh: Mesh, samples: np.ndarray, ledger: np.ndarray | None) -> np.ndarray:
        return self.loop(mesh).outputs(samples, self.numbers, ledger)


class JumpLoop(ClosedLoop):
    """A JumpLoop is a closed loop of whole people. It pauses in Python, as events cost far more."""

    def __init__(self, model: Model, outputs: Sequence[ca.SX], plan: np.ndarray) -> None:
        super().__init__(model, outputs, plan)
        watching = System.of(model, [*outputs, *self.policy.watched])
        grid = self._grid = np.union1d(model.grid, self._stops)
        self._stepper = functools.cache(lambda mesh: Stepper(watching, replace(mesh, grid=grid)))

    def _run(self, mesh: Mesh, samples: np.ndarray, ledger: np.ndarray | None) -> np.ndarray:
        stepper, size, count = self._stepper(mesh), self.system.outputs.numel(), samples.shape[1]
        ledger = self.steering.ledger(self.numbers, count) if ledger is None else ledger
        plan = self.plan[np.searchsorted(self.model.grid, self._grid[:-1], side="right") - 1]
        endpoints = np.searchsorted(stepper.mesh.endpoint_marks, mesh.endpoint_marks)
        states, parts = stepper.initial(samples), []
        # A first step shows what is watched at the start.
        readings = stepper.advance(states, samples, plan[0, :, None], 0, 1)[1][0, size:]
        firsts = np.searchsorted(self._grid, self._stops).tolist()
        for stop, (first, last) in enumerate(pairwise([*firsts, len(plan)])):
            ledger[self.steering.pauses[stop][READINGS] :][: len(readings), :count] = readings
            controls = np.repeat(plan[first:last, :, None], count, axis=-1)
            controls[:, self.policy.steered] = self.steering.run(ledger, stop)[:, :count]
            states, outputs = stepper.advance(states, samples, controls, first, last)
            rows = endpoints[(endpoints >= 2 * first) & (endpoints < 2 * last)] - 2 * first
            parts.append(outputs[rows, :size])
            readings = outputs[-1, size:]
        return np.concatenate(parts)
