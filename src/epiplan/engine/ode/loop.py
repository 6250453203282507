"""A closed loop of differential equations and a policy's steps, which never leaves the kernel."""

from __future__ import annotations

import numpy as np

from epiplan.engine.codegen.blocks import in_lanes, padded, run_blocks
from epiplan.engine.codegen.builder import LANES
from epiplan.engine.codegen.native import Arguments, Kernel, aligned, kept_kernel
from epiplan.engine.ode.adjoint import closed_loop_adjoint_kernel
from epiplan.engine.ode.forward import forward_kernel
from epiplan.engine.ode.mesh import Mesh
from epiplan.engine.ode.system import System
from epiplan.engine.paths import with_paths
from epiplan.engine.steering import FIRST_STEP, Steering

_ADJOINT_WORK = 3  # a gradient takes about so many times as long as the outputs


class Loop:
    """A Loop runs a steered system, which pauses at the start of each of the mesh's `segments`.

    The plan, shaped (grid intervals, controls), gives the controls that are not steered. Samples
    are shaped (inputs, samples). An `open` loop takes no steps, so the ledger must hold its levels.
    """

    def __init__(
        self,
        system: System,
        mesh: Mesh,
        plan: np.ndarray,
        steering: Steering,
        segments: np.ndarray,
        *,
        open: bool = False,
    ) -> None:
        self.system, self.mesh, self.steering = system, mesh, steering
        pauses = np.array(steering.pauses, np.int64)
        if open:
            pauses[:, FIRST_STEP] = 0
        self._arguments = {
            **mesh.arguments,
            "plan": np.ascontiguousarray(plan, float),
            "constants": np.ascontiguousarray(system.constant_values, float),
            "first_pauses": np.searchsorted(segments, np.arange(mesh.segments + 1)),
            "pauses": pauses,
        }

    def compile_slopes(self) -> None:
        """Start compiling what `slopes` needs, beside whatever is done until then."""
        self.steering.kernels(self._kernel(reverse=True).lanes, reverse=True)

    def outputs(
        self, samples: np.ndarray, numbers: np.ndarray, ledger: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the outputs, shaped (endpoints, outputs, samples), and fill in any `ledger`."""
        shape = self.mesh.endpoint_marks.size, self.system.outputs.numel()
        outputs = aligned(*shape, padded(samples.shape[1]))
        self._run(samples, numbers, ledger, outputs=outputs)
        return outputs[..., : samples.shape[1]]

    def last_states(self, samples: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the states at the end, shaped (states, samples)."""
        states = aligned(self.system.states.numel(), padded(samples.shape[1]))
        last = self.mesh.numbered(np.array([2 * self.mesh.segments - 1]))
        self._run(samples, numbers, None, states=states, endpoints=last)
        return states[:, : samples.shape[1]]

    def slopes(
        self,
        samples: np.ndarray,
        numbers: np.ndarray,
        seeds: np.ndarray,
        ledger: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the slopes of sum(seeds * outputs) by the policy's numbers.

        With a `ledger`, return them by each of its entries that no step writes.
        """
        count = samples.shape[1]
        weights = np.zeros((1 + len(seeds), seeds.shape[1], padded(count)))
        weights[1:, :, :count] = seeds
        if ledger is not None:
            slopes = np.zeros(ledger.shape)
            self._run(samples, numbers, ledger, seeds=weights, slopes=slopes)
            return slopes[:, :count]
        # Each block has a row, so the sum is the same whichever thread took the block.
        gradients = np.zeros((padded(count) // LANES, numbers.size))
        self._run(samples, numbers, None, seeds=weights, gradients=gradients, wanted=numbers.size)
        return np.asarray(gradients.sum(axis=0))

    def _kernel(self, *, reverse: bool) -> Kernel:
        if reverse:
            return kept_kernel(closed_loop_adjoint_kernel, self.system, self.mesh.scheme)
        return kept_kernel(forward_kernel, self.system, self.mesh.scheme, False)

    def _run(
        self,
        samples: np.ndarray,
        numbers: np.ndarray,
        ledger: np.ndarray | None,
        **arrays: np.ndarray | int,
    ) -> None:
        """Run the forward kernel or, with `seeds`, the adjoint."""
        inputs, reverse = with_paths(self.system, samples), "seeds" in arrays
        kernel, rows = self._kernel(reverse=reverse), int(self.mesh.first_rows[-1])
        arguments = {**self._arguments, **arrays, "inputs": inputs, "stride": inputs.shape[1]}
        for backward in (False, True) if reverse else (False,):
            arguments |= self.steering.arguments(kernel.lanes, reverse=backward)

        def own() -> Arguments:
            tape = aligned(rows, self.system.point.numel(), kernel.lanes) if reverse else 0
            if ledger is not None:
                strides = {"ledger_stride": ledger.shape[1], "ledger_step": kernel.lanes}
                return {"points": tape, "ledger": ledger, **strides}
            # All of a thread's blocks use one small ledger, which stays in the cache.
            small = self.steering.ledger(numbers, 1)
            slopes = in_lanes(np.zeros((len(small), 1))) if reverse else 0
            return {"points": tape, "ledger": small, "slopes": slopes, "ledger_stride": padded(1)}

        work = rows * self.system.states.numel() * (_ADJOINT_WORK if reverse else 1)
        run_blocks(kernel, arguments, samples.shape[1], work, own)
