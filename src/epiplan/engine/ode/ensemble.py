"""A system integrated at many samples of its inputs, and its derivatives by a plan's decisions."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiplan.engine.codegen.blocks import WORTH_A_THREAD, in_lanes, padded, run_blocks
from epiplan.engine.codegen.builder import LANES, WIDE_LANES, Builder
from epiplan.engine.codegen.native import Arguments, Kernel, address, aligned, kept_kernel
from epiplan.engine.ode.adjoint import adjoint_kernel
from epiplan.engine.ode.condense import condense_kernel
from epiplan.engine.ode.forward import forward_kernel
from epiplan.engine.ode.linearise import linearise_kernel
from epiplan.engine.ode.mesh import Mesh, Scheme
from epiplan.engine.ode.system import System
from epiplan.engine.paths import with_paths
from epiplan.engine.threads import in_parallel, thread_count
from epiplan.errors import InputError

# The costates of rows that share a backward pass, and the sums of runs of blocks, each take at most
# so many values (16 MB). More would save a few calls, at the price of memory.
_HELD_VALUES = 2_000_000
_CACHED_OUTPUTS = 4096  # wide vectors (512 kB), which fit in a core's own cache
_SIFTED_AT_ONCE = 2_000_000  # work, as in `run_blocks`, after which Ctrl-C is noticed
# Derivatives pass over each vector of their working memory about so many times.
_WORK_PER_VECTOR = 3
# With several runs of blocks for each thread, a faster core can take more of them.
_RUNS_PER_THREAD = 12


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """WeightedSums holds sums of outputs, each of which gives one row of a Jacobian.

    Term e adds `weights[e] @ outputs[endpoint[e], output[e]]` to `row[e]`.
    """

    endpoint: np.ndarray
    output: np.ndarray
    row: np.ndarray
    weights: np.ndarray
    rows: int


class Ensemble:
    """An Ensemble integrates a system at many samples. A plan is shaped (intervals, controls).

    `columns`, shaped like a plan, numbers the decision behind each value in order of first use,
    with -1 where the value is fixed. Results are fresh arrays; one instance is not thread-safe.
    """

    def __init__(self, system: System, mesh: Mesh, samples: np.ndarray) -> None:
        self.system, self.mesh, self.samples = system, mesh, samples
        self.count = samples.shape[1]
        self._inputs = with_paths(system, samples)
        self._blocks, self._stride = -(-self.count // LANES), padded(self.count)
        self._size, self._controls = system.states.numel(), system.controls.numel()
        self._outputs = system.outputs.numel()
        self._work = int(mesh.first_rows[-1]) * self._size  # of one block
        self._tape = int(mesh.first_rows[-1]) * system.point.numel()  # in vectors
        self._scratch: dict[int, dict[str, np.ndarray]] = {}
        self._buffers: dict[str, np.ndarray] = {}

    def outputs(self, plan: np.ndarray) -> np.ndarray:
        """Return the outputs under a plan, shaped (endpoints, outputs, samples)."""
        if self.system.chance:  # its mean rates must not pass for its paths
            raise InputError(
                "dynamics.stochastic: this needs differential equations, and cannot follow random "
                "events. Set stochastic = false for it."
            )
        outputs = aligned(self.mesh.endpoint_marks.size, self._outputs, self._stride)
        self._integrate(plan, outputs=outputs)
        return outputs[..., : self.count]

    def sifted(
        self, plan: np.ndarray, keep: Callable[[np.ndarray], np.ndarray], always: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and outputs of the samples that `keep` or `always` marks.

        The rest never leave the processor's cache.
        """
        kernel, arguments = self._forward(), self._arguments(plan)
        shape, found = (self.mesh.endpoint_marks.size, self._outputs), {}
        blocks = min(_CACHED_OUTPUTS // math.prod(shape), _SIFTED_AT_ONCE // self._work)
        width = (blocks | 1) * WIDE_LANES  # an odd stride keeps rows from evicting each other

        def work(_: None, item: int) -> None:
            part = slice(item * width, (item + 1) * width)
            inputs, marked = in_lanes(self._inputs[:, part]), always[part]
            outputs = aligned(*shape, inputs.shape[1])
            own = {"inputs": inputs, "outputs": outputs, "stride": inputs.shape[1]}
            run_blocks(kernel, {**arguments, **own}, marked.size, work=0)
            (picked,) = (marked | keep(outputs[..., : marked.size])).nonzero()
            found[item] = part.start + picked, outputs.take(picked, axis=-1)

        in_parallel(lambda _: None, work, -(-self.count // width), thread_count())
        indices, outputs = zip(*(found[item] for item in sorted(found)), strict=True)
        return np.concatenate(indices), np.concatenate(outputs, axis=-1)

    def states(
        self, plan: np.ndarray, marks: np.ndarray | None = None, restart: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the states at some marks or at all of them, shaped (marks, states, samples).

        With `restart`, shaped (segments, states, samples), each segment starts from those states.
        """
        marks = np.arange(2 * self.mesh.segments) if marks is None else marks
        states = aligned(marks.size, self._size, self._stride)
        arrays = {} if restart is None else {"restart": in_lanes(restart)}
        self._integrate(plan, states=states, endpoints=self.mesh.numbered(marks), **arrays)
        return states[..., : self.count]

    def costates(self, plan: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of `sum(seeds * outputs)` by each segment's state and controls.

        They are shaped (segments, states, samples) and (segments, controls, samples).
        """
        costates = aligned(self.mesh.segments, self._size + self._controls, self._stride)
        arrays = {"seeds": self._padded("seeds", seeds), "costates": costates}
        self._per_block(plan, self._kernels(adjoint_kernel), arrays, {"points": self._tape})
        return costates[:, : self._size, : self.count], costates[:, self._size :, : self.count]

    def jacobian(self, plan: np.ndarray, columns: np.ndarray, terms: WeightedSums) -> np.ndarray:
        """Return the derivatives of `terms`, shaped (rows, decisions)."""
        if self.favours_adjoints(terms.rows):
            return self._by_adjoints(plan, columns, terms)
        kernels = self._kernels(linearise_kernel)
        arrays = {"weights": self._padded("weights", terms.weights)}
        return self._condense(plan, columns, kernels, arrays, self._entries(terms), terms.rows)

    def favours_adjoints(self, rows: int) -> bool:
        """Return whether a backward pass a row is cheaper than a forward one a state."""
        blocks = -(-rows * self.count // LANES)
        return blocks < (self._size + self._controls) * self._blocks

    def _by_adjoints(
        self, plan: np.ndarray, columns: np.ndarray, terms: WeightedSums
    ) -> np.ndarray:
        """Return the Jacobian by backward passes, with a copy of its own samples for each row."""
        by_segment = columns[self.mesh.interval]
        jacobian = np.zeros((terms.rows, columns.max() + 2))
        held = self.mesh.segments * (self._size + self._controls) * self.count
        batch = max(_HELD_VALUES // held, 1)
        for first in range(0, terms.rows, batch):
            rows = min(batch, terms.rows - first)
            own = (terms.row >= first) & (terms.row < first + rows)
            seeds = np.zeros((self.mesh.endpoint_marks.size, self._outputs, rows, self.count))
            place = terms.endpoint[own], terms.output[own], terms.row[own] - first
            np.add.at(seeds, place, terms.weights[own])
            row, sample = np.nonzero(seeds.any(axis=(0, 1)))
            if row.size:
                copies = Ensemble(self.system, self.mesh, self.samples[:, sample])
                slopes = copies.costates(plan, seeds[..., row, sample])[1]
                weighed, starts = np.unique(row, return_index=True)
                totals = np.add.reduceat(slopes, starts, axis=2).reshape(by_segment.size, -1)
                np.add.at(jacobian, (first + weighed, by_segment.reshape(-1, 1)), totals)
        return jacobian[:, :-1]  # the last column took the fixed values

    def derivatives(
        self,
        plan: np.ndarray,
        columns: np.ndarray,
        terms: WeightedSums,
        seeds: np.ndarray,
        curvatures: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobian of `terms` and, from the same pass, a Hessian by the decisions.

        The Hessian is the sum over outputs y of `seed * y'' + curvature * y' y'^T`.
        """
        by_segment = columns[self.mesh.interval]
        segment, control = np.nonzero(by_segment >= 0)
        vectors = 2 * self.mesh.segments * self._outputs + segment * self._controls + control
        couplings = [segment, vectors, 0 * vectors, terms.rows + by_segment[segment, control]]
        entries = np.vstack([self._entries(terms), np.column_stack(couplings)])
        given = {"weights": terms.weights, "seeds": seeds, "curvatures": curvatures}
        arrays = {name: self._padded(name, array) for name, array in given.items()}
        arrays["weights"][0] = 1
        kernels = self._kernels(adjoint_kernel, linearise_kernel)
        rows = terms.rows + columns.max() + 1
        both = self._condense(plan, columns, kernels, arrays, entries, rows)
        return both[: terms.rows], both[terms.rows :] + both[terms.rows :].T

    def _entries(self, terms: WeightedSums) -> np.ndarray:
        """Return each term's segment, vector, row of weights and target row."""
        marks = self.mesh.endpoint_marks[terms.endpoint]
        vectors = marks * self._outputs + terms.output
        return np.column_stack([marks // 2, vectors, 1 + np.arange(marks.size), terms.row])

    def compile_derivatives(self) -> None:
        """Start compiling all that derivatives need, in the order of use."""
        self._kernels(adjoint_kernel, linearise_kernel)
        kept_kernel(condense_kernel, self._size)

    def _kernels(self, *writers: Callable[[System, Scheme], Builder]) -> list[Kernel]:
        """Return the forward kernel that fills the tape, and then some that read it."""
        known = self.system, self.mesh.scheme
        forward = kept_kernel(forward_kernel, *known, True)
        return [forward, *(kept_kernel(write, *known) for write in writers)]

    def _forward(self) -> Kernel:
        """Return the kernel for values alone. If derivatives will follow, it is theirs."""
        taped = self.system.smooth and not self.system.steered
        return kept_kernel(forward_kernel, self.system, self.mesh.scheme, taped)

    def _padded(self, name: str, array: np.ndarray) -> np.ndarray:
        """Copy an array into the name's memory, with zeros in spare lanes and in a first row."""
        shape = (1 + array.shape[0], *array.shape[1:-1], self._stride)
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = aligned(*shape)
            self._buffers[name][0] = self._buffers[name][..., self.count :] = 0
        buffer = self._buffers[name]
        parts = thread_count() if array.size > WORTH_A_THREAD else 1

        def copy(_: None, part: int) -> None:
            rows = slice(len(array) * part // parts, len(array) * (part + 1) // parts)
            buffer[1:][rows, ..., : self.count] = array[rows]

        in_parallel(lambda _: None, copy, parts, parts)
        return buffer

    def _arguments(self, plan: np.ndarray) -> Arguments:
        if plan.shape != (self.mesh.grid.size - 1, self._controls):
            raise ValueError(f"a plan shaped {plan.shape} does not fit the mesh")
        return {
            **self.mesh.arguments,
            "plan": np.ascontiguousarray(plan, float),
            "inputs": self._inputs,
            "constants": np.ascontiguousarray(self.system.constant_values, float),
            "stride": self._stride,
        }

    def _integrate(self, plan: np.ndarray, **arrays: np.ndarray) -> None:
        run_blocks(self._forward(), {**self._arguments(plan), **arrays}, self.count, self._work)

    def _working_vectors(self, decisions: int) -> dict[str, int]:
        segments, width = self.mesh.segments, self._size + self._controls
        return {
            "points": self._tape,
            "multipliers": self._tape,
            "transitions": segments * width * self._size,
            "vectors": segments * (2 * self._outputs + self._controls) * width,  # slopes, couplings
            "sensitivities": 2 * decisions * self._size,
            "projected": decisions + LANES,
        }

    def working_bytes(self, decisions: int) -> int:
        """Return the memory that derivatives by so many decisions will need."""
        vectors = sum(self._working_vectors(decisions).values())
        return 8 * LANES * vectors * min(thread_count(), self._blocks)

    def _condense(
        self,
        plan: np.ndarray,
        columns: np.ndarray,
        kernels: list[Kernel],
        arrays: Arguments,
        entries: np.ndarray,
        rows: int,
    ) -> np.ndarray:
        """Run the kernels and then the condensing one, which adds each entry to one of the rows."""
        by_segment = np.ascontiguousarray(columns[self.mesh.interval], np.int64)
        decisions = int(columns.max()) + 1
        entries = entries[np.lexsort((entries[:, 1], entries[:, 0]))]
        segments, entries = entries[:, 0], entries[:, 1:] * [self._size + self._controls, 1, 1]
        is_new_vector = np.diff(entries[:, 0], prepend=-1) != 0
        first = np.searchsorted(segments, np.arange(self.mesh.segments + 1))
        arrays = {
            **arrays,
            "columns": by_segment,
            "begun": np.maximum.accumulate(by_segment.max(axis=1)) + 1,
            "entries": np.ascontiguousarray(np.column_stack([entries, is_new_vector]), np.int64),
            "first_entries": first.astype(np.int64),
            "controls": self._controls,
            "decisions": decisions,
            "second": int("curvatures" in arrays),
        }
        kernels = [*kernels, kept_kernel(condense_kernel, self._size)]
        working = self._working_vectors(decisions)
        return self._per_block(plan, kernels, arrays, working, (rows, decisions))

    def _per_block(
        self,
        plan: np.ndarray,
        kernels: list[Kernel],
        shared: Arguments,
        working: dict[str, int],
        target: tuple[int, int] = (0, 0),
    ) -> np.ndarray:
        """Run the kernels in turn on each block. The last may add to a target, which is returned.

        Each run of blocks has a target of its own, so the sum is the same whichever thread took it.
        """
        arguments, size = {**self._arguments(plan), **shared, "claim": 1}, math.prod(target)
        worthwhile = self._blocks * sum(working.values()) * _WORK_PER_VECTOR // WORTH_A_THREAD
        runs = threads = max(min(thread_count(), self._blocks, worthwhile), 1)
        if threads > 1:
            most = min(_RUNS_PER_THREAD * threads, _HELD_VALUES // (size + 1), self._blocks // 2)
            runs = max(threads, most)
        totals = np.zeros((runs, size + LANES))

        def start(thread: int) -> Callable[[int], None]:
            scratch, claimed = self._scratch.setdefault(thread, {}), ctypes.c_int64()
            for name, vectors in working.items():
                if name not in scratch or len(scratch[name]) < vectors:
                    scratch[name] = aligned(vectors, LANES)
            own = {**arguments, "claimed": ctypes.addressof(claimed)}
            own |= {name: scratch[name] for name in working}
            forward, *others = (kernel.bound(own) for kernel in kernels)

            def take(run: int) -> None:
                total = address(totals[run])
                for block in range(self._blocks * run // runs, self._blocks * (run + 1) // runs):
                    claimed.value = block
                    forward(blocks=block + 1)
                    for call in others:
                        call(block=block, target=total)

            return take

        in_parallel(start, lambda take, run: take(run), runs, threads)
        return (totals.sum(axis=0) if runs > 1 else totals[0])[:size].reshape(target)
