"""Run a kernel over many samples, which the threads share out in blocks of lanes.

A thread claims its next few blocks from a counter inside the kernel, so it needs the GIL only
now and then. Arrays have their samples along the last axis, and `stride` is that axis's length.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import casadi as ca
import numpy as np

from epiplan.engine.codegen.builder import WIDE_LANES, Builder
from epiplan.engine.codegen.native import Arguments, Kernel, aligned, kept_kernel
from epiplan.engine.codegen.translate import emit
from epiplan.engine.threads import on_threads, thread_count

# Work is counted in vectors updated, each of which takes about a nanosecond. A claim is long beside
# the 0.1 microseconds of a contended counter, and a call is short enough to notice Ctrl-C.
_WORK_PER_CLAIM = 20_000
_WORK_PER_CALL = 1_000_000
# Waking another thread and waiting for it take about as long as half of this.
WORTH_A_THREAD = 200_000


def padded(count: int) -> int:
    """Return a count of samples filled up to whole blocks, for a kernel of any width."""
    return -(-count // WIDE_LANES) * WIDE_LANES


def in_lanes(array: np.ndarray) -> np.ndarray:
    """Return an aligned copy whose last axis is filled up to whole blocks with its last sample."""
    count = array.shape[-1]
    copy = aligned(*array.shape[:-1], padded(count))
    copy[..., :count], copy[..., count:] = array, array[..., -1:]
    return copy


def as_lanes(array: np.ndarray, *shape: int) -> np.ndarray:
    """Return the array broadcast to a shape, for a kernel to read. It is copied only if need be."""
    array = array if array.shape == shape else np.broadcast_to(array, shape)
    fits = shape[-1] == padded(shape[-1]) and array.flags.c_contiguous and array.dtype == float
    return array if fits else in_lanes(array)


@contextmanager
def claimed_blocks(code: Builder) -> Iterator[str]:
    """Open the loop over the blocks of a kernel that `run_blocks` runs, and yield its index."""
    blocks, claim = code.integer("blocks"), code.integer("claim")
    with code.repeating(code.integer("claims")) as (_, again):
        first = code.assign(f"atomicrmw add ptr {code.pointer('claimed')}, i64 {claim} monotonic")
        last = code.math("add", first, claim)
        again.append(code.test("slt", last, blocks))
        with code.loop(first, code.either(again[0], last, blocks)) as index:
            yield index


def run_blocks(
    kernel: Kernel,
    arguments: Arguments,
    count: int,
    work: int,
    own: Callable[[], Arguments] = dict,
) -> None:
    """Run a kernel on `count` samples, at so much `work` a block.

    `own` gives further arguments, such as working arrays, of which each thread needs its own.
    """
    blocks, claimed = -(-count // kernel.lanes), ctypes.c_int64(0)
    claim = max(_WORK_PER_CLAIM // max(work, 1), 1)
    sizes = {"blocks": blocks, "claim": claim, "claims": _WORK_PER_CALL // max(claim * work, 1)}
    shared = {**arguments, **sizes, "claimed": ctypes.addressof(claimed)}

    def run(_: int) -> None:
        call = kernel.bound({**shared, **own()})
        while claimed.value < blocks:
            call()

    threads = min(thread_count(), blocks, 1 + blocks * work // WORTH_A_THREAD)
    on_threads(run, threads, lambda: setattr(claimed, "value", blocks))


class Pointwise:
    """A Pointwise evaluates `results` from symbols that vary by sample and some that all share."""

    def __init__(self, varying: ca.SX, shared: ca.SX, results: ca.SX) -> None:
        self.varying, self.shared, self.results = varying, shared, results
        self._sizes, self._rows = (varying.numel(), shared.numel()), results.numel()
        self.form = ca.Function("pointwise", [varying, shared], [results]).serialize()
        self._kernel = kept_kernel(Pointwise._write, self)

    def _write(self) -> Builder:
        code = Builder("pointwise")
        stride = code.integer("stride")
        common = code.view(code.pointer("shared"), self._sizes[1], vector=False)
        with code.loop(0, code.integer("count"), code.lanes) as first:
            own = code.read_all(code.at(code.pointer("varying"), first), self._sizes[0], stride)
            (values,) = emit(code, [(self.varying, own), (self.shared, common)], [self.results])
            code.write_all(values, code.at(code.pointer("results"), first), stride)
        return code

    def __call__(self, varying: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return (results, samples), from arrays shaped (symbols, samples) and (symbols,)."""
        if (len(varying), len(shared)) != self._sizes:
            raise ValueError(f"expected {self._sizes} values, not {len(varying), len(shared)}")
        count, lanes = varying.shape[1], as_lanes(varying, *varying.shape)
        results = aligned(self._rows, lanes.shape[1])
        arrays = {"varying": lanes, "shared": np.ascontiguousarray(shared, float)}
        self._kernel({**arrays, "results": results, "stride": lanes.shape[1], "count": count})
        return results[:, :count]
