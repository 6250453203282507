"""This module moves epidemics through time, by differential equations or by random events.

`closed_loop.py` adds a third way, in which a rule sets the controls. A `Simulator` picks one when
it is made, and no caller needs to know which. Epidemics that a feedback law couples are different,
as they cannot be run one by one, and `coupled_path` follows those.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import casadi as ca
import numpy as np

from epiplan.engine import Ensemble, Mesh, Stepper, System, refine
from epiplan.engine.codegen.builder import WIDE_LANES
from epiplan.model import Model

# A Keep takes some samples' outputs, and marks the samples that are wanted. Any thread may call it.
Keep = Callable[[np.ndarray], np.ndarray]

# Random epidemics are sorted by size after a twelfth of the grid, which saves a seventh of the
# time in the example measles-school. A later sort would be better, but serve less of the run.
_SORTED_AFTER = 12
# Larger chunks would spread the cost of each call, but fall out of the processor's cache.
_CHUNK_BYTES = 16 << 20
_MOST_BLOCKS = 512
# Coupled epidemics count as too fast to follow after so many rates, so a fault ends in seconds.
_MOST_EVALUATIONS = 100_000
# LSODA copes with stiffness by a dense Jacobian, whose cost grows as the cube of so many unknowns.
_MOST_STIFF_UNKNOWNS = 400
_NEGLIGIBLE = 1e-14  # Below this share of a state's size, rounding outweighs a relative error.


class Integrator(ABC):
    """An Integrator runs a model's epidemics on a mesh, and reads the `system`'s outputs.

    A `plan` is shaped (grid intervals, controls), samples (inputs, samples), and outputs
    (endpoints, outputs, samples).
    """

    sifts = False  # This says whether `sifted` saves any time.

    def __init__(self, model: Model, outputs: Sequence[ca.SX], plan: np.ndarray) -> None:
        self.model, self.plan, self.system = model, plan, System.of(model, outputs)

    def refined(self, mesh: Mesh, samples: np.ndarray, tolerance: float) -> Mesh:
        """Return the mesh with enough steps to follow these samples to the relative tolerance."""
        return refine(self.system, mesh, samples, self.plan, tolerance)

    @abstractmethod
    def outputs(
        self, mesh: Mesh, samples: np.ndarray, plans: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the outputs. If `plans` from `own_plans` are given, a rule sets those levels."""

    def own_plans(self, mesh: Mesh, samples: np.ndarray) -> np.ndarray:
        """Return the controls in each epidemic, shaped (grid intervals, controls, samples)."""
        return np.broadcast_to(self.plan[..., None], (*self.plan.shape, samples.shape[1]))

    def sifted(
        self, mesh: Mesh, samples: np.ndarray, keep: Keep, always: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and outputs of at least the samples that `keep` or `always` marks."""
        return np.arange(samples.shape[1]), self.outputs(mesh, samples)


class OdeIntegrator(Integrator):
    """An OdeIntegrator follows the differential equations under one plan."""

    sifts = True

    def outputs(
        self, mesh: Mesh, samples: np.ndarray, plans: np.ndarray | None = None
    ) -> np.ndarray:
        return Ensemble(self.system, mesh, samples).outputs(self.plan)

    def sifted(
        self, mesh: Mesh, samples: np.ndarray, keep: Keep, always: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return Ensemble(self.system, mesh, samples).sifted(self.plan, keep, always)


class JumpIntegrator(Integrator):
    """A JumpIntegrator moves whole people by random events under one plan."""

    def __init__(self, model: Model, outputs: Sequence[ca.SX], plan: np.ndarray) -> None:
        super().__init__(model, outputs, plan)
        self._stepper = functools.cache(functools.partial(Stepper, self.system))

    def outputs(
        self, mesh: Mesh, samples: np.ndarray, plans: np.ndarray | None = None
    ) -> np.ndarray:
        stepper, plan = self._stepper(mesh), self.plan[..., None]
        start, middle = stepper.initial(samples), len(plan) // _SORTED_AFTER + 1
        states, early = stepper.advance(start, samples, plan[:middle], 0, middle)
        rows = np.searchsorted(stepper.mesh.endpoint_marks, mesh.endpoint_marks)
        if middle == len(plan):
            return early[rows]
        # Eight samples step together until the last is done, so those that began alike go together.
        people = len(self.model.compartments)
        order = np.abs(states[:people] - start[:people]).sum(axis=0).argsort(kind="stable")
        _, late = stepper.advance(
            states[:, order], samples[:, order], plan[middle:], middle, len(plan)
        )
        outputs, back = np.empty((rows.size, *early.shape[1:])), order.argsort()
        for output, row in zip(outputs, rows.tolist(), strict=True):
            if row < len(early):
                output[:] = early[row]
            else:
                late[row - len(early)].take(back, axis=1, out=output, mode="clip")
        return outputs


def chunk_slices(system: System, mesh: Mesh, count: int) -> Iterator[slice]:
    """Yield slices of `count` samples whose outputs and paths take about 16 MB each."""
    per_sample = 8 * (mesh.endpoint_marks.size * max(system.outputs.numel(), 1) + system.path_rows)
    # An odd number of blocks keeps the rows of a chunk from evicting each other.
    size = WIDE_LANES * (min(_CHUNK_BYTES // per_sample // WIDE_LANES, _MOST_BLOCKS) | 1)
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


def coupled_path(
    rate: Callable[[float, np.ndarray], np.ndarray],
    span: tuple[float, float],
    start: np.ndarray,
    tolerance: float,
    longest_step: float,
    breakdown: Callable[[float], Exception],
) -> Callable[[float], np.ndarray]:
    """Follow epidemics that share a control, which is set at each instant from all of them.

    No epidemic can be stepped apart from the others, as the engine's kernels would do, so scipy
    takes them as one system. The result is a function of time. It is shaped (states, epidemics),
    as `start` and `rate` are. `breakdown` gives the error for a time that cannot be passed.
    """
    from scipy.integrate import solve_ivp

    evaluations, first = 0, span[0]

    # Time counts from the span's start, or the steps of an event's pulse are lost in rounding.
    def flat(elapsed: float, values: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        found = rate(first + elapsed, values.reshape(start.shape)).ravel()
        if evaluations > _MOST_EVALUATIONS or (evaluations == 1 and not np.isfinite(found).all()):
            raise breakdown(first + elapsed)
        return found

    # Each state has its own units. One that is still empty gets the smallest of the others'.
    sizes = np.abs(start).max(axis=1)
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    with np.errstate(all="ignore"):
        solution = solve_ivp(
            flat,
            (0.0, span[1] - first),
            start.ravel(),
            "LSODA" if start.size <= _MOST_STIFF_UNKNOWNS else "RK45",
            dense_output=True,
            rtol=tolerance,
            atol=np.repeat(_NEGLIGIBLE * sizes, start.shape[1]),
            max_step=longest_step,
        )
    finite = np.isfinite(solution.y).all(axis=0)
    if not solution.success or not finite.all():
        raise breakdown(first + solution.t[finite][-1])
    return lambda time: solution.sol(time - first).reshape(start.shape)
