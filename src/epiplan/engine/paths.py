"""Each sample's own path of the random processes, in the form that the kernels read.

The kernels take the samples' inputs as rows of one array. The remainder of each process follows
as further rows, one for each of its steps, and a kernel interpolates between two of them.
"""

from __future__ import annotations

import functools
import zlib
from dataclasses import replace

import numpy as np

from epiplan.engine.codegen.blocks import Pointwise, in_lanes
from epiplan.engine.codegen.native import aligned
from epiplan.engine.ode.system import System, column
from epiplan.engine.stochastic.variates import fill_with_normals
from epiplan.model.model import Forcing, Model, Remainder, forcing_values


def with_paths(system: System, samples: np.ndarray) -> np.ndarray:
    """Return the samples with their remainders below them, filled up to whole blocks of lanes.

    `samples` is shaped (inputs, samples). A path depends on its own sample alone.
    """
    inputs = in_lanes(samples)
    if not system.path_rows:
        return inputs
    rows = aligned(len(inputs) + system.path_rows, inputs.shape[1])
    rows[: len(inputs)] = inputs
    first = len(inputs)
    for forcing in system.forcings:
        if forcing.remainder:
            rows[first : first + forcing.times.size] = _paths(system, forcing.remainder, inputs)
            first += forcing.times.size
    return rows


def clock_at(system: System, lanes: np.ndarray, time: float) -> np.ndarray:
    """Return the time and the forcings in each sample, from the rows that `with_paths` gave."""
    now, first = np.array(time), system.inputs.numel()
    rows = [now]
    for forcing in system.forcings:
        if not forcing.remainder:
            rows.append(forcing_values(forcing, now, now))
            continue
        size = forcing.times.size
        place = float(np.interp(time, forcing.times, np.arange(size)))
        step = min(int(place), size - 2)
        before, after = lanes[first + step :][:2]
        rows.append(before + (place - step) * (after - before))
        first += size
    return np.array([np.broadcast_to(row, lanes.shape[1]) for row in rows])


def forcings_in(model: Model, sample: np.ndarray) -> tuple[Forcing, ...]:
    """Return the model's forcings as one epidemic meets them, each a known function of time."""
    forcings = list(model.forcings)
    for k, forcing in enumerate(forcings):
        if forcing.remainder:
            system = System.of(model, [forcing.symbol])
            paths = _paths(system, forcing.remainder, in_lanes(sample[:, None]))
            forcings[k] = replace(forcing, values=paths[:, 0], remainder=None)
    return tuple(forcings)


def _paths(system: System, remainder: Remainder, inputs: np.ndarray) -> np.ndarray:
    if not len(inputs):  # a Galerkin system follows the expansion alone
        return np.zeros((1, 1))
    values = _reader(system, remainder)(inputs, system.constant_values)
    times, terms = values[0], values[1:]
    noise = aligned(remainder.process.noise_size, inputs.shape[1])
    fill_with_normals(noise, inputs[system.noise_row], zlib.crc32(remainder.name.encode()))
    # The epidemic whose inputs are all at their means follows the mean path.
    noise[:, inputs[system.noise_row] == 0.5] = 0
    return remainder.process.remainder(terms, noise, times if np.ptp(times) else times[:1])


@functools.lru_cache(maxsize=64)
def _reader(system: System, remainder: Remainder) -> Pointwise:
    wanted = column([remainder.correlation_time, remainder.terms])
    return Pointwise(system.inputs, system.constants, wanted)
