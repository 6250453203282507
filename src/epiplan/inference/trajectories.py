"""The fitted epidemic over the whole horizon, with bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.analysis.trajectories import QUANTILES
from epiplan.inference.posterior import Posterior
from epiplan.model import Model
from epiplan.observation.observed import label_of
from epiplan.outcomes.findings import Table
from epiplan.simulation.simulator import Simulator, resting_plan

_HELD_VALUES = 12_000_000
_FEWEST_DRAWS, _TOLERANCE = 128, 1e-4


def reported_outputs(posterior: Posterior) -> dict[str, ca.SX]:
    internal = {label_of(spec) for spec in posterior.problem.data.values()}
    return {name: x for name, x in posterior.model.outputs.items() if name not in internal}


def posterior_trajectories(posterior: Posterior, inputs: np.ndarray) -> Table:
    """The trajectories table, over the draws `inputs`."""
    model, outputs = posterior.model, reported_outputs(posterior)
    inputs = inputs[:, : max(_FEWEST_DRAWS, _HELD_VALUES // (model.grid.size * len(outputs)))]
    simulator = Simulator(
        model, list(outputs.values()), resting_plan(model), inputs, tolerance=_TOLERANCE
    )
    shown = model.grid >= posterior.problem.time.start
    return bands(model, list(outputs), model.grid[shown], simulator(inputs)[shown])


def bands(model: Model, names: Sequence[str], times: np.ndarray, values: np.ndarray) -> Table:
    """From `values` shaped (times, names, draws), which it sorts."""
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
