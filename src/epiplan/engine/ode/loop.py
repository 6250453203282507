"""A closed loop of differential equations and a policy's steps, which never leaves the kernel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epiplan.engine.codegen.blocks import WORK_PER_CALL, in_lanes
from epiplan.engine.codegen.builder import LANES
from epiplan.engine.codegen.native import Kernel, address, aligned
from epiplan.engine.ode.adjoint import loop_adjoint_kernel
from epiplan.engine.ode.ensemble import kernel_for
from epiplan.engine.ode.forward import forward_kernel
from epiplan.engine.ode.mesh import Mesh
from epiplan.engine.ode.system import System
from epiplan.engine.paths import with_paths
from epiplan.engine.steering import Steering
from epiplan.engine.threads import in_parallel, thread_count


class Loop:
    """Runs a steered system, which pauses at the start of each of the mesh's `segments`.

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
        self._arrays = {
            "plan": np.ascontiguousarray(plan[mesh.interval], float),
            "constants": np.ascontiguousarray(system.constant_values, float),
            "first_rows": mesh.first_rows[np.append(segments, mesh.segments)],
            "pauses": np.array(steering.pauses, np.int64),
        }
        if open:
            self._arrays["pauses"][:, 0] = 0

    def compile_slopes(self) -> None:
        """Start compiling what `slopes` needs, beside whatever is done until then."""
        kernel_for(loop_adjoint_kernel, self.system, self.mesh)
        self.steering.kernel(reverse=True)

    def outputs(
        self, samples: np.ndarray, numbers: np.ndarray, ledger: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the outputs, shaped (endpoints, outputs, samples), and fill in any `ledger`."""
        inputs = with_paths(self.system, samples)
        shape = self.mesh.endpoint_marks.size, self.system.outputs.numel(), inputs.shape[1]
        arrays = {"inputs": inputs, "outputs": aligned(*shape)}
        if ledger is None:
            self._run(forward_kernel, arrays, lambda: {"ledger": self.steering.ledger(numbers, 1)})
        else:
            self._run(forward_kernel, arrays | {"ledger": ledger}, dict)
        return arrays["outputs"][..., : samples.shape[1]]

    def last_states(self, samples: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the states at the end, shaped (states, samples)."""
        inputs = with_paths(self.system, samples)
        states = aligned(2 * self.mesh.segments, self.system.states.numel(), inputs.shape[1])
        ledger = self.steering.ledger(numbers, samples.shape[1])
        self._run(forward_kernel, {"inputs": inputs, "states": states, "ledger": ledger}, dict)
        return states[-1, :, : samples.shape[1]]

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
        padded = in_lanes(np.concatenate([np.zeros_like(seeds[:1]), seeds]))
        padded[..., samples.shape[1] :] = 0
        arrays = {"inputs": with_paths(self.system, samples), "seeds": padded}

        def tape() -> dict[str, np.ndarray]:
            return {"points": aligned(self.mesh.first_rows[-1], self.system.point.numel(), LANES)}

        def with_ledger() -> dict[str, np.ndarray]:
            own = self.steering.ledger(numbers, 1)
            return tape() | {"ledger": own, "slopes": np.zeros(own.shape)}

        if ledger is None:
            parts = self._run(loop_adjoint_kernel, arrays, with_ledger)
            return np.asarray(np.sum(parts, axis=(0, 2))[: numbers.size])
        arrays |= {"ledger": ledger, "slopes": np.zeros(ledger.shape)}
        self._run(loop_adjoint_kernel, arrays, tape)
        return arrays["slopes"][:, : samples.shape[1]]

    def _run(
        self,
        write: Callable[[System, bool], Kernel],
        shared: dict[str, np.ndarray],
        working: Callable[[], dict[str, np.ndarray]],
    ) -> list[np.ndarray]:
        """Share the blocks among calls that have their own `working` arrays. Return their slopes.

        The calls are the same on any number of threads, and so are the sums over them.
        """
        kernel, stride = kernel_for(write, self.system, self.mesh), shared["inputs"].shape[1]
        steps = {"steer": self.steering.kernel(reverse=False)}
        if kernel.takes("unsteer"):
            steps["unsteer"] = self.steering.kernel(reverse=True)
        is_whole = "ledger" in shared  # or else all the blocks of a call reuse one
        arguments = self.mesh.arguments | self.steering.arguments
        arguments |= {name: address(x) for name, x in (self._arrays | shared).items()}
        arguments |= {name: x.address for name, x in steps.items()}
        arguments |= {
            "stride": stride,
            "segments": self._arrays["first_rows"].size - 1,
            "ledger_stride": stride if is_whole else LANES,
            "ledger_step": LANES if is_whole else 0,
        }
        blocks = stride // LANES
        work = blocks * arguments["rows"] * self.system.states.numel()
        calls, slopes = min(2 * -(-work // (2 * WORK_PER_CALL)), blocks), {}

        def call(_: None, item: int) -> None:
            own = working()
            span = {"block": blocks * item // calls, "last_block": blocks * (item + 1) // calls}
            kernel(arguments | span | {name: address(x) for name, x in own.items()})
            slopes[item] = own.get("slopes", np.empty(0))

        in_parallel(lambda _: None, call, calls, thread_count())
        return [slopes[item] for item in range(calls)]
