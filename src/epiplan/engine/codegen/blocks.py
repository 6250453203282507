"""Samples in blocks of lanes, and a kernel run over the blocks."""

from __future__ import annotations

import numpy as np

from epiplan.engine.codegen.builder import LANES
from epiplan.engine.codegen.native import Kernel, aligned
from epiplan.engine.threads import in_parallel, thread_count

# Vectors updated in a call: enough to hide the call, few enough to notice Ctrl-C.
WORK_PER_CALL = 300_000


def in_lanes(array: np.ndarray) -> np.ndarray:
    """Return an aligned copy whose last axis is filled up to whole blocks with its last sample."""
    count = array.shape[-1]
    padded = aligned(*array.shape[:-1], -(-count // LANES) * LANES)
    padded[..., :count], padded[..., count:] = array, array[..., -1:]
    return padded


def as_lanes(array: np.ndarray, *shape: int) -> np.ndarray:
    """Return the array spread to a shape, for a kernel to read. It is copied only if it must be."""
    array = array if array.shape == shape else np.broadcast_to(array, shape)
    fits = not shape[-1] % LANES and array.flags.c_contiguous and array.dtype == float
    return array if fits else in_lanes(array)


def run_blocks(kernel: Kernel, arguments: dict[str, int], blocks: int, work: int) -> None:
    """Share the blocks, which cost `work` each, among the threads.

    The kernel takes those from `block` up to `last_block`.
    """
    batch = max(1, WORK_PER_CALL // max(work, 1))

    if blocks <= batch:
        kernel(arguments | {"last_block": blocks})
        return

    # Calls of one size, and as many for each thread, so that none waits for another.
    threads = thread_count()
    calls = min(-(-blocks // (batch * threads)) * threads, blocks)

    def call(_: None, item: int) -> None:
        first, last = blocks * item // calls, blocks * (item + 1) // calls
        kernel(arguments | {"block": first, "last_block": last})

    in_parallel(lambda _: None, call, calls, threads)
