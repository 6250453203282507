"""A closed loop of differential equations and a policy's steps, which never leaves the kernel."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from epiplan.engine.codegen.blocks import padded, run_blocks
from epiplan.engine.codegen.builder import WIDE_LANES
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
        self.steering.kernels(self._adjoint.lanes, reverse=True)

    def outputs(
        self, samples: np.ndarray, numbers: np.ndarray, ledger: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the outputs, shaped (endpoints, outputs, samples), and fill in any `ledger`."""
        return self._forward("outputs", self.system.outputs, samples, numbers, ledger)

    def last_states(self, samples: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the states at the last endpoint, shaped (states, samples)."""
        return self._forward("states", self.system.states, samples, numbers, None)[-1]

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
        kernel, count = self._adjoint, samples.shape[1]
        weights = np.zeros((1 + len(seeds), seeds.shape[1], padded(count)))
        weights[1:, :, :count] = seeds
        tape = int(self.mesh.first_rows[-1]), self.system.point.numel(), kernel.lanes
        if ledger is not None:
            slopes = np.zeros(ledger.shape)
            arrays: Arguments = {"seeds": weights, "slopes": slopes}
            self._run(kernel, samples, numbers, ledger, arrays, lambda: {"points": aligned(*tape)})
            return slopes[:, :count]

        def working() -> Arguments:
            slopes = aligned(len(self.steering.constants), WIDE_LANES)
            slopes[:] = 0
            return {"points": aligned(*tape), "slopes": slopes}

        # Each block has a row, so the sum is the same whichever thread took the block.
        gradients = np.zeros((padded(count) // kernel.lanes, numbers.size))
        arrays = {"seeds": weights, "gradients": gradients, "numbers": numbers.size}
        self._run(kernel, samples, numbers, None, arrays, working)
        return np.asarray(gradients.sum(axis=0))

    @property
    def _adjoint(self) -> Kernel:
        return kept_kernel(closed_loop_adjoint_kernel, self.system, self.mesh.scheme)

    def _forward(
        self,
        name: str,
        rows: ca.SX,
        samples: np.ndarray,
        numbers: np.ndarray,
        ledger: np.ndarray | None,
    ) -> np.ndarray:
        """Return the kernel's array of that name, which holds these `rows` at each endpoint."""
        kernel = kept_kernel(forward_kernel, self.system, self.mesh.scheme, False)
        found = aligned(self.mesh.endpoint_marks.size, rows.numel(), padded(samples.shape[1]))
        self._run(kernel, samples, numbers, ledger, {name: found}, dict)
        return found[..., : samples.shape[1]]

    def _run(
        self,
        kernel: Kernel,
        samples: np.ndarray,
        numbers: np.ndarray,
        ledger: np.ndarray | None,
        arrays: Arguments,
        working: Callable[[], Arguments],
    ) -> None:
        """Run a kernel. With no `ledger` of all samples, a thread's blocks reuse a small one."""
        inputs, reverse = with_paths(self.system, samples), "seeds" in arrays
        steps = self.steering.kernels(kernel.lanes, reverse=reverse)
        arguments = {**self._arguments, **self.steering.arguments(steps), **arrays}
        arguments |= {"inputs": inputs, "stride": inputs.shape[1]}

        def own() -> Arguments:
            used = self.steering.ledger(numbers, 1) if ledger is None else ledger
            step = 0 if ledger is None else kernel.lanes
            return {
                **working(),
                "ledger": used,
                "ledger_stride": used.shape[1],
                "ledger_step": step,
            }

        work = int(self.mesh.first_rows[-1]) * self.system.states.numel()
        run_blocks(
            kernel, arguments, samples.shape[1], work * (_ADJOINT_WORK if reverse else 1), own
        )
