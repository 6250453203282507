"""The fitted epidemic over the whole horizon, with bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiplan.analysis.trajectories import QUANTILES
from epiplan.model import Model
from epiplan.outcomes.findings import Table
from epiplan.simulation.simulator import Simulator, resting_plan

_HELD_VALUES = 12_000_000


def posterior_trajectories(
    model: Model, names: Sequence[str], inputs: np.ndarray, start: float
) -> Table:
    """The trajectories table from `start` on, over the draws `inputs`."""
    outputs = [model.outputs[name] for name in names]
    inputs = inputs[:, : max(128, _HELD_VALUES // (model.grid.size * len(names)))]
    values = Simulator(model, outputs, resting_plan(model), inputs, tolerance=1e-4)(inputs)
    values, times = values[model.grid >= start], model.grid[model.grid >= start]
    with np.errstate(all="ignore"):
        columns = {"mean": values.mean(axis=-1), "std": values.std(axis=-1)}
        values.sort(axis=-1)
    for name, level in QUANTILES.items():
        columns[name] = values[..., round(level * (values.shape[-1] - 1))]
    table = {"time": np.tile(times, len(names)), "variable": np.repeat(names, times.size)}
    table |= {name: column.T.ravel() for name, column in columns.items()}
    meant = ~np.isin(table["variable"], list(model.final_outputs)) | (table["time"] == times[-1])
    return {name: column[meant] for name, column in table.items()}


def values_at(model: Model, names: Sequence[str], inputs: np.ndarray, time: float) -> np.ndarray:
    """Outputs at one time, shaped (outputs, samples)."""
    endpoint = int(time > model.grid[0])
    model = replace(model, grid=np.array([model.grid[0], time if endpoint else model.grid[1]]))
    outputs = [model.outputs[name] for name in names]
    return Simulator(model, outputs, resting_plan(model), inputs)(inputs)[endpoint]
