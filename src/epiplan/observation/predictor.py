"""This module finds what the model expects of each observation, and its slopes by the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import IntegrationError, Mesh, System, refine
from epiplan.model import Model
from epiplan.observation.observed import label_of
from epiplan.observation.series import Observations
from epiplan.problem import SAME_TIME
from epiplan.simulation.faults import explained
from epiplan.simulation.integrators import chunked_outputs

TOLERANCE = 1e-5  # This relative error of integration is far under the noise of any real count.
# The steps are refined for each of these tolerances in turn. The first is met whatever it costs.
_ROUGH_TOLERANCES = (1e-2, 1e-3)
# A finer one is given up if it needs more steps than this. That trades accuracy for time in a model
# with a jump, and the fit reports an error that is too large.
_MOST_SUBSTEPS = 4000
_MOST_PER_SEGMENT = 8  # The cap rises by this for each segment, so a long series is not coarser.
_WORK_PER_ROW = 400  # The sampler's budget counts this many operations for scoring one observation.


class Predictor:
    """A predictor maps inputs, shaped (inputs, samples), to reports (observations, samples)."""

    def __init__(self, model: Model, series: Sequence[Observations]) -> None:
        times = np.concatenate([x.needed_times(model.grid[0]) for x in series])
        grid = np.unique(np.r_[model.grid[0], times])
        grid = grid[np.r_[True, np.diff(grid) > SAME_TIME * np.ptp(model.grid)]]
        self.model = replace(model, grid=grid if grid.size > 1 else model.grid[:2])
        self.system = System.of(model, [model.outputs[label_of(x.spec)] for x in series])
        self.mesh = Mesh.over(self.system, self.model.grid)
        self._plan = np.empty((self.model.grid.size - 1, 0))
        self._weights = [x.weights(self.model.grid) for x in series]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the expected reports of all the series in turn."""
        return self._predict(self.system, inputs)

    def sensitivities(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return derivatives (observations, d, samples) along directions (inputs, d, samples)."""
        size, count = directions.shape[1:]
        lanes = np.vstack([np.tile(inputs, size), directions.reshape(len(inputs), -1)])
        return self._predict(self._tangent, lanes).reshape(-1, size, count)

    def prepare(self, typical: np.ndarray, others: np.ndarray) -> None:
        """Choose rough steps for the `typical` inputs and, if that is affordable, for `others`."""
        with explained(self.model, self.system, self._plan):
            self.mesh = refine(self.system, self.mesh, typical, self._plan, _ROUGH_TOLERANCES[0])
        with suppress(IntegrationError):
            wide = refine(self.system, self.mesh, others, self._plan, _ROUGH_TOLERANCES[0])
            if self._is_affordable(wide):
                self.mesh = wide

    def adapt(self, inputs: np.ndarray, *, afresh: bool = False, slack: float = 1) -> bool:
        """Refine the steps for these inputs, and return whether they changed.

        With `afresh`, it starts from the longest steps. `slack` multiplies the tolerance.
        """
        before = self.mesh
        mesh = Mesh.over(self.system, self.model.grid) if afresh else before
        with explained(self.model, self.system, self._plan):
            for tolerance in (*_ROUGH_TOLERANCES, TOLERANCE * slack):
                finer = refine(self.system, mesh, inputs, self._plan, tolerance)
                if tolerance < _ROUGH_TOLERANCES[0] and not self._is_affordable(finer):
                    break
                mesh = finer
        self.mesh = mesh
        return mesh.scheme is not before.scheme or bool((mesh.substeps != before.substeps).any())

    @property
    def work(self) -> float:
        """Return the rough number of arithmetic operations for one sample."""
        stages = float(self.mesh.first_rows[-1]) * self.mesh.scheme.cost
        scoring = sum(_WORK_PER_ROW * x.shape[0] + x.nnz for x in self._weights)
        return stages * self.system.operations + scoring

    def _is_affordable(self, mesh: Mesh) -> bool:
        return bool(mesh.substeps.sum() <= _MOST_SUBSTEPS + _MOST_PER_SEGMENT * mesh.segments)

    def _predict(self, system: System, inputs: np.ndarray) -> np.ndarray:
        parts = [
            np.vstack([x @ outputs[:, k] for k, x in enumerate(self._weights)])
            for outputs in chunked_outputs(system, self.mesh, self._plan, inputs)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    @cached_property
    def _tangent(self) -> System:
        """Return the system's forward sensitivity equations, with the direction as more inputs."""
        system = self.system
        change = ca.SX.sym("change", system.states.numel())
        direction = ca.SX.sym("direction", system.inputs.numel())
        point = ca.vertcat(system.states, system.inputs)

        def along(expression: ca.SX) -> ca.SX:
            return ca.densify(ca.jtimes(expression, point, ca.vertcat(change, direction)))

        return replace(
            system,
            names=(*system.names, *(f"{name}'" for name in system.names)),
            states=ca.vertcat(system.states, change),
            initial=ca.vertcat(system.initial, along(system.initial)),
            rate=ca.vertcat(system.rate, along(system.rate)),
            outputs=along(system.outputs),
            inputs=ca.vertcat(system.inputs, direction),
        )
