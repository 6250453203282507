"""This module tabulates each output's mean, spread and quantiles over time, under a plan."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epiplan.analysis.sensitivity import sobol_table
from epiplan.engine import System, column, thread_count
from epiplan.engine.threads import in_parallel
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Table, attempt
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.simulation.accuracy import Accuracy, time_tolerance
from epiplan.simulation.faults import growth_warnings, hazards
from epiplan.simulation.galerkin.propagation import (
    galerkin_degree,
    moment_error,
    propagate,
    truncation,
)
from epiplan.simulation.simulator import Simulator, pilot_samples
from epiplan.simulation.summaries import evaluate_summaries, time_endpoints

QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
MOST_ROWS = 5_000_000  # A table of this length already takes about half a gigabyte as text.
# The samples behind the quantiles are held at once, in single precision, so they take 100 MB.
_HELD_VALUES = 25_000_000
# These leave from 3 to 200 samples beyond each end of a 95% band.
_FEWEST_SAMPLES = 128
_MOST_SAMPLES = 8192
# A compartment that falls below zero by this share of its largest value does so by more than the
# integrator's tolerance.
_NEGATIVE = 1e-6
_MOST_WARNINGS = 8  # One fault may show in every group, and a longer list would hide the rest.


def quantile_columns(values: np.ndarray, method: Any = "linear") -> Table:
    """Return the usual quantiles over the last axis of `values`, by the names of their columns."""
    found = np.quantile(values, list(QUANTILES.values()), axis=-1, method=method)
    return dict(zip(QUANTILES, found, strict=True))


def check_size(model: Model) -> None:
    """Refuse a model whose table of trajectories would be too long."""
    rows = model.grid.size * len(model.outputs)
    if rows > MOST_ROWS:
        raise InputError(
            f"The trajectories would have {rows:,} rows ({model.grid.size:,} times by "
            f"{len(model.outputs):,} outputs), and the limit is {MOST_ROWS:,}. Raise time.step."
        )


def trajectories(
    model: Model,
    plan: np.ndarray,
    accuracy: Accuracy,
    label: Callable[[float], str],
    statistics: np.ndarray,
    refinement: int = 0,
    *,
    verifying: bool = False,
) -> Findings:
    """Return the tables of trajectories, peaks and Sobol indices under a plan.

    `statistics` are an assessment's, for the derived values that are summaries.
    When `verifying`, the model itself is simulated, whatever solver.propagation says.
    """
    names = list(model.outputs)
    outputs, tolerance = [*model.outputs.values()], time_tolerance(sampled=accuracy.samples_moments)
    simulator = Simulator(model, outputs, plan, pilot_samples(model), tolerance=tolerance)
    rule = accuracy.reported_rule(refinement)
    mean, variance = simulator.moments(rule.nodes, rule.weights)
    bands, peaks = _bands(simulator, mean, np.sqrt(variance), accuracy.seed)
    lowest, count = bands.pop("lowest"), peaks.shape[-1]
    expansion, checked = None, Findings()
    degree = galerkin_degree(accuracy)
    # No polynomial follows the noise within an epidemic, so moments then stay those of samples.
    if degree is not None and not (verifying or accuracy.samples_moments):
        expansion = propagate(simulator, degree)
        error = moment_error(expansion, mean, variance)
        checked = truncation(expansion.basis.degree, error, accuracy.tolerance, "a mean or a std")
        mean, variance = expansion.mean, expansion.variance
    columns = {"mean": mean, "std": np.sqrt(variance)} | bands

    summaries = evaluate_summaries(model, list(model.summary_outputs.values()), statistics, plan)
    summaries = summaries[:, time_endpoints(model.grid)].T
    table: Table = {
        "time": np.tile(model.grid, len(names) + len(model.summary_outputs)),
        "variable": np.repeat([*names, *model.summary_outputs], model.grid.size),
    }
    for name, values in columns.items():
        table[name] = np.hstack([values, 0 * summaries if name == "std" else summaries]).T.ravel()
    # An output that uses `final` has a row only at the end.
    is_final = np.isin(table["variable"], list(model.final_outputs))
    meant = ~is_final | (table["time"] == model.grid[model.end_index])

    findings = Findings(
        outcome=Outcome(numerics=Numerics(integrator=simulator.method, band_samples=count)),
        tables={
            "trajectories": {name: values[meant] for name, values in table.items()},
            "peaks": _peak_table(model, peaks),
        },
        warnings=growth_warnings(model, plan) + _sign_warnings(model, mean, lowest, label),
    )
    if simulator.mesh.error > accuracy.tolerance:
        findings.warnings.append(
            f"Some trajectories are only accurate to about {percent(simulator.mesh.error, 2)}, "
            "even with the shortest steps allowed. Look for a very sharp switch or a very fast "
            "rate."
        )
    indices = partial(sobol_table, simulator, names, accuracy, rule, expansion)
    findings.add(attempt("the Sobol indices", indices))
    findings.add(checked)
    return findings


def _bands(
    simulator: Simulator, mean: np.ndarray, std: np.ndarray, seed: int
) -> tuple[Table, np.ndarray]:
    """Return the lowest sample and the quantiles, each (times, outputs), and the `_peaks`."""
    inputs, names = simulator.model.inputs, ("lowest", *QUANTILES)
    if not inputs.dimension:
        return dict.fromkeys(names, mean), _peaks(mean[..., None])
    count = 2 ** int(np.log2(np.clip(_HELD_VALUES / mean.size, _FEWEST_SAMPLES, _MOST_SAMPLES)))
    # Single precision must not cost small outputs their digits, nor large ones their range.
    centre = np.where(std < 0.01 * np.abs(mean), mean, 0)
    spread = np.where(std == 0, np.abs(mean), std)  # A rule of one node sees no spread.
    unit = np.nan_to_num(np.abs(mean - centre) + spread, nan=1) + 1e-300
    held = np.empty((*mean.shape, count), np.float32)
    peaks = np.empty((2, mean.shape[1], count))
    with np.errstate(all="ignore"):
        for part, outputs in simulator.chunks(inputs.quasi_random(count, seed)):
            peaks[..., part] = _peaks(outputs)
            outputs -= centre[..., None]
            np.divide(outputs, unit[..., None], out=held[..., part], casting="same_kind")
    # numpy's vectorised sort is quicker than its selection of ten ranks.
    in_parallel(lambda _: None, lambda _, row: held[row].sort(), len(held), thread_count())
    places = np.clip(np.array([0, *QUANTILES.values()]) * count - 0.5, 0, count - 1.001)
    below, share = places.astype(int), places % 1
    bands = held[..., below] * (1 - share) + held[..., below + 1] * share
    return dict(zip(names, np.moveaxis(bands, -1, 0) * unit + centre, strict=True)), peaks


def _peaks(outputs: np.ndarray) -> np.ndarray:
    """Return each path's highest value and its grid row, shaped (2, outputs, samples)."""
    highest = outputs.max(axis=0)
    return np.array([highest, (outputs == highest).argmax(axis=0)])


def _peak_table(model: Model, peaks: np.ndarray) -> Table:
    """Tabulate the quantiles of each epidemic's own peak, and of the time at which it comes."""
    is_path = np.array([name not in model.final_outputs for name in model.outputs])
    heights, rows = peaks[:, is_path]
    with np.errstate(invalid="ignore"):
        table = quantile_columns(heights)
    times = quantile_columns(model.grid[rows.astype(int)], "nearest")
    table |= {f"time_{name}": values for name, values in times.items()}
    return {"variable": np.array(list(model.outputs))[is_path], **table}


def _sign_warnings(
    model: Model, mean: np.ndarray, lowest: np.ndarray, label: Callable[[float], str]
) -> list[str]:
    """Return warnings about outputs that are not finite, and compartments that turn negative."""
    compartments = {state.name for state in model.compartments}
    broken = ~np.isfinite(mean[:, [name in compartments for name in model.outputs]]).all(axis=1)
    warnings = []
    for index, name in enumerate(model.outputs):
        undefined = ~np.isfinite(mean[:, index])
        negative = lowest[:, index] < -_NEGATIVE * np.abs(mean[:, index]).max()
        if undefined.any():
            first = label(float(model.grid[undefined.argmax()]))
            advice = "The simulation breaks down at extreme values of the inputs. Bound them."
            if not broken[undefined.argmax()]:
                own = System.of(model, [model.outputs[name]])
                advice = f"Look for {hazards(column([own.outputs, own.peaks]))}."
            warnings.append(
                f"{name} is not a finite number at time {first}, so it is left blank there. "
                + advice
            )
        elif name in compartments and negative.any():
            endpoint = negative.argmax()
            some = "" if mean[:, index].min() < 0 else " in some samples"
            warnings.append(
                f"{name} falls below zero{some} by time {label(float(model.grid[endpoint]))}. Make "
                f"what leaves it depend on what is left, as in min(50, {name})."
            )
    return warnings[:_MOST_WARNINGS]
