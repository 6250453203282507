"""This module takes each particle through one step of a model whose parameters drift.

Over a step of length d, a deviation z moves exactly as its process does,

    exponential   z' = a z + sqrt(1 - a^2) e,  a = exp(-d / T)
    random-walk   z' = z + sqrt(d / T) e,      e ~ Normal(0, 1),

and along a straight line in between, while the engine advances the compartments.

A *point* is an array with a row for each of the model's inputs and then for each of its states, and
a column for each particle. A drift's input holds its deviation at that time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.engine import (
    IntegrationError,
    Mesh,
    Pointwise,
    Stepper,
    System,
    column,
    forcing_values,
    refine,
)
from epiplan.model import Control, Model, State
from epiplan.model.substitution import substituted

_BLOCK = 64  # steps share one choice of substeps, since choosing costs as much as several steps
_PILOTS = 16  # particles make that choice. More would cost more, and only serve rarer particles
_TOLERANCE = 1e-2  # relative, over a block; doubling the substeps then divides it by 16
_MOST_SUBSTEPS = 64  # to a segment, beyond which only the typical particle is served


class Readout:
    """A readout evaluates some expressions of a model at one time."""

    def __init__(self, model: Model, expressions: Sequence[ca.SX]) -> None:
        self.model = model
        varying = column([model.input_symbols, *(state.symbol for state in model.states)])
        shared = column([model.constants, model.time, *(x.symbol for x in model.forcings)])
        self._evaluate = Pointwise(varying, shared, column(expressions))

    def __call__(self, time: float, point: np.ndarray) -> np.ndarray:
        """Return the values at a point, shaped (expressions, particles)."""
        at = np.array([time])
        forcings = [forcing_values(x, at, at) for x in self.model.forcings]
        return self._evaluate(point, np.concatenate([self.model.constant_values, at, *forcings]))


class Transition:
    """A transition moves points from one of the `times` to the next."""

    def __init__(self, model: Model, times: np.ndarray) -> None:
        self.times, self.drifts = times, model.drifts
        self.rows = [model.inputs.names.index(f"{x.name}.deviation") for x in model.drifts]
        # Each deviation becomes a state, and its slope a control.
        now, slopes = (ca.SX.sym(name, len(self.rows)) for name in ("deviation", "slope"))
        moving = substituted(model, column(x.deviation for x in model.drifts), now)
        names = [x.name for x in model.drifts]
        states = (
            *moving.states,
            *(State(x, now[k], ca.SX(0), slopes[k], False) for k, x in enumerate(names)),
        )
        controls = tuple(Control(x, slopes[k], -np.inf, np.inf) for k, x in enumerate(names))
        moving = replace(moving, states=states, controls=controls, peaks=())
        system = System.of(moving, [state.symbol for state in states])
        self._system = replace(system, initial=ca.SX.zeros(len(states)), outputs=states[0].symbol)
        start = ca.SX.sym("start", len(states))
        self._restarted = replace(
            self._system, initial=start, inputs=column([system.inputs, start])
        )
        self._steppers: dict[int, tuple[Stepper, int]] = {}  # by step, with its place in the block

    def drifted(
        self, step: int, point: np.ndarray, correlation_times: np.ndarray, shocks: np.ndarray
    ) -> np.ndarray:
        """Return the deviations at time `step`, from those of the point and normal `shocks`."""
        lags = (self.times[step] - self.times[step - 1]) / correlation_times
        after = point[self.rows]
        for k, drift in enumerate(self.drifts):
            kept = np.exp(-lags[k]) if drift.reverts else 1.0
            variance = 1 - kept**2 if drift.reverts else lags[k]
            after[k] = kept * after[k] + np.sqrt(variance) * shocks[k]
        return after

    def __call__(
        self, step: int, point: np.ndarray, after: np.ndarray, generator: np.random.Generator
    ) -> None:
        """Move a point on to time `step`, in place, while its deviations move to `after`."""
        size = self._system.inputs.numel()
        inputs, states, before = point[:size], point[size:], point[self.rows]
        start = np.concatenate([states, before])
        slopes = (after - before) / (self.times[step] - self.times[step - 1])
        if step not in self._steppers:
            stepper = self._stepper(step, np.concatenate([inputs, start]))
            self._steppers = {step + k: (stepper, k) for k in range(_BLOCK)} | self._steppers
        (stepper, place), seed = self._steppers[step], int(generator.integers(2**63))
        end, _ = stepper.advance(start, inputs, slopes, place, place + 1, seed)
        states[:], point[self.rows] = end[: len(states)], after

    @property
    def integrator(self) -> str:
        """Return the names of the integration schemes used so far."""
        return " and ".join(sorted({x.mesh.scheme.name for x, _ in self._steppers.values()}))

    def _stepper(self, step: int, samples: np.ndarray) -> Stepper:
        """Return a stepper for the block from this step on, as fine as the samples need."""
        grid = self.times[step - 1 :][: _BLOCK + 1]
        mesh, plan = Mesh.over(self._system, grid), np.zeros((grid.size - 1, len(self.rows)))
        for pilots in (samples[:, :_PILOTS], np.nanmedian(samples, axis=1, keepdims=True)):
            try:
                found = refine(self._restarted, mesh, pilots, plan, _TOLERANCE)
            except IntegrationError:
                continue  # a particle that breaks down is dropped by the filter
            if found.substeps.mean() <= _MOST_SUBSTEPS or pilots.shape[1] == 1:
                mesh = found
                break
        return Stepper(self._system, mesh.stepping(2 * mesh.substeps))
