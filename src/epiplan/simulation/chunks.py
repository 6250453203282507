"""Many samples on one mesh, a few at a time, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.engine import Ensemble, Mesh, System

_CHUNK_BYTES = 16 << 20
_MOST_BLOCKS = 1024  # of eight samples, so that the states of a closed loop stay in the cache


def chunk_slices(system: System, mesh: Mesh, count: int) -> Iterator[slice]:
    """Yield slices of `count` samples whose outputs and paths take about 16 MB each."""
    per_sample = 8 * (mesh.endpoint_marks.size * max(system.outputs.numel(), 1) + system.path_rows)
    # An odd number of cache lines keeps the rows of a chunk from evicting each other.
    size = 8 * (int(np.clip(_CHUNK_BYTES // per_sample // 8, 3, _MOST_BLOCKS)) | 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def chunked_outputs(
    system: System, mesh: Mesh, plan: np.ndarray, samples: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the outputs chunk by chunk, each shaped (endpoints, outputs, samples).

    Unlike a `Simulator`, it gives hard samples no finer steps. So the outputs are a smooth function
    of the inputs, as a likelihood or a comparison of plans needs.
    """
    for part in chunk_slices(system, mesh, samples.shape[1]):
        yield Ensemble(system, mesh, samples[:, part]).outputs(plan)
