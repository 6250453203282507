"""A system integrated at many samples of its inputs, and its derivatives by a plan's decisions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan.engine.codegen.blocks import WORK_PER_CALL, run_blocks
from epiplan.engine.codegen.builder import LANES
from epiplan.engine.codegen.native import Kernel, address, aligned, kept_kernel
from epiplan.engine.codegen.product import product_kernel
from epiplan.engine.ode.adjoint import adjoint_kernel
from epiplan.engine.ode.condense import condense_kernel
from epiplan.engine.ode.forward import forward_kernel
from epiplan.engine.ode.linearise import linearise_kernel, scratch_vectors
from epiplan.engine.ode.mesh import Mesh
from epiplan.engine.ode.system import System
from epiplan.engine.paths import with_paths
from epiplan.engine.threads import in_parallel, thread_count
from epiplan.errors import InputError

# Values of the costates held at once (16 MB), which sets how many rows share a backward pass.
_HELD_COSTATES = 2_000_000
_CACHED_OUTPUTS = 8192  # vectors (512 kB)
# Vectors of working memory, over all blocks. For fewer, waking a thread takes as long as it saves.
_WORTH_A_THREAD = 60_000
# Several runs of blocks for each thread let a faster core take more, if their sums fit in so many
# values (16 MB).
_RUNS_PER_THREAD = 12
_HELD_TARGETS = 2_000_000


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Weighted sums of outputs, each of which is one row of a Jacobian.

    Term e adds `weights[e] @ outputs[endpoint[e], output[e]]` to `row[e]`.
    """

    endpoint: np.ndarray
    output: np.ndarray
    row: np.ndarray
    weights: np.ndarray
    rows: int


def kernel_for(write: Callable[[System, bool], Kernel], system: System, mesh: Mesh) -> Kernel:
    """Return the kernel that `write` makes for a system and a mesh's scheme. It is made once."""
    implicit = mesh.scheme.diagonal > 0
    return kept_kernel((write, implicit, system.fingerprint), lambda: write(system, implicit))


class Ensemble:
    """Integrates a system at many samples. A plan is shaped (grid intervals, controls).

    `columns`, shaped like a plan, numbers the decision behind each value in order of first use,
    with -1 where the value is fixed. Results are fresh arrays; one instance is not thread-safe.
    """

    def __init__(self, system: System, mesh: Mesh, samples: np.ndarray) -> None:
        self.system, self.mesh, self.samples = system, mesh, samples
        self.count = samples.shape[1]
        self._blocks = -(-self.count // LANES)
        self._stride = self._blocks * LANES
        self._inputs = with_paths(system, samples)
        self._constants = np.ascontiguousarray(system.constant_values, float)
        self._size, self._controls = system.states.numel(), system.controls.numel()
        self._outputs = system.outputs.numel()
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
        self._integrate(plan, outputs=address(outputs))
        return outputs[..., : self.count]

    def sifted(
        self, plan: np.ndarray, keep: Callable[[np.ndarray], np.ndarray], always: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and outputs of the samples that `keep` or `always` marks.

        The rest never leave the processor's cache.
        """
        kernel, by_segment = self._kernel(forward_kernel), self._by_segment(plan)
        shape = self.mesh.endpoint_marks.size, self._outputs
        arguments = self._arguments(by_segment)
        affordable = WORK_PER_CALL // (arguments["rows"] * self._size)
        blocks = min(_CACHED_OUTPUTS // math.prod(shape), affordable) | 1  # odd, as chunks are
        width, found = blocks * LANES, {}

        def start(_: int) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
            inputs, outputs = aligned(len(self._inputs), width), aligned(*shape, width)
            own = {"inputs": address(inputs), "outputs": address(outputs), "stride": width}
            return inputs, outputs, arguments | own

        def work(state: tuple[np.ndarray, np.ndarray, dict[str, int]], item: int) -> None:
            (inputs, outputs, own), part = state, slice(item * width, (item + 1) * width)
            lanes, marked = self._inputs[:, part], always[part]
            inputs[:, : lanes.shape[1]] = lanes
            kernel(own | {"last_block": lanes.shape[1] // LANES})
            (picked,) = (marked | keep(outputs[..., : marked.size])).nonzero()
            found[item] = part.start + picked, outputs.take(picked, axis=-1)

        in_parallel(start, work, -(-self.count // width), thread_count())
        indices, outputs = zip(*(found[item] for item in sorted(found)), strict=True)
        return np.concatenate(indices), np.concatenate(outputs, axis=-1)

    def states(self, plan: np.ndarray, restart: np.ndarray | None = None) -> np.ndarray:
        """Return the states after each mark, shaped (2 * segments, states, samples).

        With `restart`, shaped alike, the integration resumes from it in every segment.
        """
        states = aligned(2 * self.mesh.segments, self._size, self._stride)
        padded = None if restart is None else self._padded("restart", restart)
        self._integrate(plan, states=address(states), restart=address(padded))
        return states[..., : self.count]

    def costates(self, plan: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of `sum(seeds * outputs)` by each segment's state and controls.

        They are shaped (segments, states, samples) and (segments, controls, samples).
        """
        costates = aligned(self.mesh.segments, self._size + self._controls, self._stride)
        padded = self._padded("seeds", seeds, leading=1)
        kernels = [self._kernel(forward_kernel), self._kernel(adjoint_kernel)]
        self._per_block(
            plan, kernels, {"seeds": padded, "costates": costates}, {"points": self._tape}
        )
        return costates[:, : self._size, : self.count], costates[:, self._size :, : self.count]

    def jacobian(self, plan: np.ndarray, columns: np.ndarray, terms: WeightedSums) -> np.ndarray:
        """Return the derivatives of `terms`, shaped (rows, decisions)."""
        if self.favours_adjoints(terms.rows):
            return self._by_adjoints(plan, columns, terms)
        kernels = [self._kernel(forward_kernel), self._kernel(linearise_kernel)]
        arrays = {"weights": self._padded("weights", terms.weights, leading=1)}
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
        batch = max(_HELD_COSTATES // held, 1)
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
        kernels = [self._kernel(k) for k in (forward_kernel, adjoint_kernel, linearise_kernel)]
        arrays = {
            "weights": self._padded("weights", terms.weights, leading=1),
            "seeds": self._padded("seeds", seeds, leading=1),
            "curvatures": self._padded("curvatures", curvatures, leading=1),
        }
        arrays["weights"][0] = 1
        both = self._condense(
            plan, columns, kernels, arrays, entries, terms.rows + columns.max() + 1
        )
        return both[: terms.rows], both[terms.rows :] + both[terms.rows :].T

    def _entries(self, terms: WeightedSums) -> np.ndarray:
        """Return each term's segment, vector, row of weights and target row."""
        marks = self.mesh.endpoint_marks[terms.endpoint]
        vectors = marks * self._outputs + terms.output
        return np.column_stack([marks // 2, vectors, 1 + np.arange(marks.size), terms.row])

    def compile_derivatives(self) -> None:
        """Start compiling all that derivatives need, in the order of use."""
        for write in (forward_kernel, adjoint_kernel, linearise_kernel):
            self._kernel(write)
        condense_kernel(self._size)

    def _kernel(self, write: Callable[[System, bool], Kernel]) -> Kernel:
        return kernel_for(write, self.system, self.mesh)

    def _padded(self, name: str, array: np.ndarray, leading: int = 0) -> np.ndarray:
        """Copy an array into the name's memory, with zeros in spare lanes and `leading` rows."""
        shape = (leading + array.shape[0], *array.shape[1:-1], self._stride)
        if name not in self._buffers or self._buffers[name].shape != shape:
            self._buffers[name] = aligned(*shape)
            self._buffers[name][:leading] = self._buffers[name][..., self.count :] = 0
        padded = self._buffers[name]
        parts = thread_count() if array.size > WORK_PER_CALL else 1

        def copy(_: None, part: int) -> None:
            rows = slice(len(array) * part // parts, len(array) * (part + 1) // parts)
            padded[leading:][rows, ..., : self.count] = array[rows]

        in_parallel(lambda _: None, copy, parts, parts)
        return padded

    def _arguments(self, by_segment: np.ndarray) -> dict[str, int]:
        return self.mesh.arguments | {
            "plan": address(by_segment),
            "inputs": address(self._inputs),
            "constants": address(self._constants),
            "stride": self._stride,
        }

    def _by_segment(self, plan: np.ndarray) -> np.ndarray:
        if plan.shape != (self.mesh.grid.size - 1, self._controls):
            raise ValueError(f"a plan shaped {plan.shape} does not fit the mesh")
        return np.ascontiguousarray(plan[self.mesh.interval], float)

    def _integrate(self, plan: np.ndarray, **targets: int) -> None:
        kernel, by_segment = self._kernel(forward_kernel), self._by_segment(plan)
        arguments = self._arguments(by_segment) | targets
        run_blocks(kernel, arguments, self._blocks, arguments["rows"] * self._size)

    @property
    def _tape(self) -> int:
        """Return the length of the tape of points, in vectors."""
        return int(self.mesh.first_rows[-1]) * self.system.point.numel()

    def _working_vectors(self, decisions: int) -> dict[str, int]:
        segments, width = self.mesh.segments, self._size + self._controls
        return scratch_vectors(self.system) | {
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
        arrays: dict[str, Any],
        entries: np.ndarray,
        rows: int,
    ) -> np.ndarray:
        by_segment = np.ascontiguousarray(columns[self.mesh.interval], np.int64)
        decisions, kernels = int(columns.max()) + 1, [*kernels, condense_kernel(self._size)]
        product = product_kernel() if any(k.takes("multiply") for k in kernels) else None
        entries = entries[np.lexsort((entries[:, 1], entries[:, 0]))]
        segments, entries = entries[:, 0], entries[:, 1:] * [self._size + self._controls, 1, 1]
        is_new_vector = np.diff(entries[:, 0], prepend=-1) != 0
        first = np.searchsorted(segments, np.arange(self.mesh.segments + 1))
        arrays = arrays | {
            "columns": by_segment,
            "begun": np.maximum.accumulate(by_segment.max(axis=1)) + 1,
            "entries": np.ascontiguousarray(np.column_stack([entries, is_new_vector]), np.int64),
            "first_entries": first.astype(np.int64),
            "multiply": product.address if product else 0,
            "controls": self._controls,
            "decisions": decisions,
            "second": int("curvatures" in arrays),
        }
        working = self._working_vectors(decisions)
        return self._per_block(plan, kernels, arrays, working, (rows, decisions))

    def _per_block(
        self,
        plan: np.ndarray,
        kernels: list[Kernel],
        shared: dict[str, Any],
        working: dict[str, int],
        target: tuple[int, int] = (0, 0),
    ) -> np.ndarray:
        """Run the kernels in turn on each block. The last may add to a target, which is returned.

        Each run of blocks has a target of its own, so the sum is the same whichever thread took it.
        """
        by_segment, size = self._by_segment(plan), math.prod(target)
        arguments = self._arguments(by_segment)
        for name, value in shared.items():
            arguments[name] = value if isinstance(value, int) else address(value)
        worthwhile = self._blocks * sum(working.values()) // _WORTH_A_THREAD
        runs = threads = max(min(thread_count(), self._blocks, worthwhile), 1)
        if threads > 1:
            most = min(_RUNS_PER_THREAD * threads, _HELD_TARGETS // (size + 1), self._blocks // 2)
            runs = max(threads, most)
        totals = np.zeros((runs, size + LANES))

        def start(thread: int) -> tuple[dict[str, int], list[Callable[[int], None]]]:
            scratch = self._scratch.setdefault(thread, {})
            for name, vectors in working.items():
                if name not in scratch or len(scratch[name]) < vectors:
                    scratch[name] = aligned(vectors, LANES)
            own = arguments | {name: address(scratch[name]) for name in working}
            return own, [kernel.by_block(own) for kernel in kernels[:-1]]

        def work(state: tuple[dict[str, int], list[Callable[[int], None]]], run: int) -> None:
            calls = [*state[1], kernels[-1].by_block(state[0] | {"target": address(totals[run])})]
            for block in range(self._blocks * run // runs, self._blocks * (run + 1) // runs):
                for call in calls:
                    call(block)

        in_parallel(start, work, runs, threads)
        return (totals.sum(axis=0) if runs > 1 else totals[0])[:size].reshape(target)
