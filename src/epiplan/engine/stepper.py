"""Advance every sample from its own state, with its own controls and inputs.

Closed loops and particle filters are built on this: they stop, look, change something and go on.

    stepper = Stepper(system, mesh)
    states = stepper.initial(inputs)
    for week in range(weeks):
        states, outputs = stepper.advance(states, inputs, controls, 7 * week, 7 * week + 7)
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from epiplan.engine.codegen.blocks import Pointwise, as_lanes, in_lanes, run_blocks
from epiplan.engine.codegen.native import Arguments, address, aligned, kept_kernel
from epiplan.engine.ode.forward import advance_kernel
from epiplan.engine.ode.mesh import Mesh
from epiplan.engine.ode.system import System, depends
from epiplan.engine.paths import clock_at, with_paths
from epiplan.engine.stochastic.kernel import JUMPS, jump_kernel
from epiplan.engine.stochastic.network import SuddenTransfer, network_of, whole_people
from epiplan.model.model import forcing_values, symbols_of

# The events of a substep are taken to cost so many Runge-Kutta stages. This only sizes the
# work that a thread claims.
_STAGES_PER_SUBSTEP = 20


class Stepper:
    """A Stepper advances samples, which lie along the last axis. States are in `system.names`.

    The steps are the mesh's, so `refine` it first for the hardest inputs and controls to come.
    A system with `chance` moves by random events.
    """

    def __init__(self, system: System, mesh: Mesh) -> None:
        if system.chance:
            substeps = 2 * mesh.substeps
            if network_of(system).is_autonomous:
                substeps = np.ones_like(substeps)
            mesh = replace(mesh, scheme=JUMPS, substeps=substeps)
        self.system, self.mesh = system, replace(mesh, two_sided=True, only=None)
        self._first_segments = np.searchsorted(mesh.edges, mesh.grid)
        self._constants = np.ascontiguousarray(system.constant_values, float)
        self._inputs, self._controls = system.inputs.numel(), system.controls.numel()
        self._with_paths = np.empty((0, 0))
        events = system.chance.events if system.chance else ()
        self._transfers = [SuddenTransfer(system, event) for event in events]
        # In place of a pulse, whole people are moved at the start of its segment.
        middles, pulses = mesh.edges[:-1] + np.diff(mesh.edges) / 2, symbols_of(system.forcings)
        self._stops = {
            segment: transfer
            for transfer in self._transfers
            for pulse in compress(system.forcings, depends(transfer.event.pulse, pulses))
            for segment in np.flatnonzero(forcing_values(pulse, middles, middles)).tolist()
        }

    def initial(self, inputs: np.ndarray) -> np.ndarray:
        """Return the states at the start of the grid, shaped (states, samples)."""
        system, start = self.system, float(self.mesh.grid[0])
        states = self._initial(inputs, self._constants)
        if not system.chance:
            return states
        states, people = in_lanes(states), slice(system.chance.compartments)
        states[people] = np.maximum(np.rint(states[people]), 0)
        for transfer in self._transfers:
            if start in transfer.event.times:
                lanes = self._in_lanes(inputs, inputs.shape[1])
                controls = np.repeat(system.resting[:, None], lanes.shape[1], axis=1)
                known = self._known(lanes, controls, start)
                transfer.apply(states, known, lanes[system.noise_row], start)
        return states[:, : inputs.shape[1]]

    def advance(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        controls: np.ndarray,
        first: int,
        last: int,
        seed: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go from `grid[first]` to `grid[last]`. Return the states, and the outputs on the way.

        `controls` is (controls, samples), or (last - first, controls, samples) if they change; an
        axis of one sample serves all. The outputs are (2 * (last - first), outputs, samples), at
        the opening and the close of each interval.

        Random events follow from each sample's noise input, so a sample is always the same
        epidemic. With a `seed` they follow from that and the sample's place, so copies part ways,
        and a state with fractions in it is first rounded to whole people.
        """
        system, count = self.system, states.shape[1]
        if len(states) != len(system.names):
            raise ValueError(f"expected {len(system.names)} states, not {len(states)}")
        if not 0 <= first < last < self.mesh.grid.size:
            raise ValueError(f"the grid has no span from {first} to {last}")
        spans = last - first if controls.ndim == 3 else 1
        carried = in_lanes(states)
        if system.chance and seed is not None:
            people = carried[: system.chance.compartments]
            uniforms = np.random.default_rng([seed, 0]).random(people.shape[1:])
            people[:] = whole_people(people, uniforms)
        stride = carried.shape[1]
        outputs = aligned(2 * (last - first), system.outputs.numel(), stride)
        arrays = {
            "carried": carried,
            "inputs": self._in_lanes(inputs, count),
            "plan": as_lanes(
                controls if controls.ndim == 3 else controls[None], spans, self._controls, count
            ),
            "plan_rows": np.minimum(self.mesh.interval - first, spans - 1, dtype=np.int64),
            "constants": self._constants,
        }
        if system.chance and seed is None:
            arrays["keys"] = arrays["inputs"][system.noise_row]
        elif system.chance:
            arrays["keys"] = np.random.SeedSequence(seed).generate_state(stride, np.uint64)
        # The kernel counts endpoints from the start of the grid.
        origin = address(outputs) - 2 * first * outputs.strides[0]
        arguments = {**self.mesh.arguments, **arrays, "outputs": origin, "stride": stride}
        begin, end = self._first_segments[[first, last]].tolist()
        for stop in sorted(segment for segment in self._stops if begin <= segment < end):
            self._run(arguments, count, begin, stop)
            begin, time = stop, float(self.mesh.edges[stop : stop + 2].mean())
            known = self._known(arrays["inputs"], arrays["plan"][arrays["plan_rows"][stop]], time)
            self._stops[stop].apply(carried, known, arrays["keys"], time)
        self._run(arguments, count, begin, end)
        return carried[:, :count], outputs[..., :count]

    def _in_lanes(self, inputs: np.ndarray, count: int) -> np.ndarray:
        """Return the inputs as the kernels read them. Paths are kept while the inputs repeat."""
        lanes, kept = as_lanes(inputs, self._inputs, count), self._with_paths
        if not self.system.path_rows:
            return lanes
        if not np.array_equal(lanes, kept[: self._inputs]):
            kept = self._with_paths = with_paths(self.system, lanes)
        return kept

    def _known(self, lanes: np.ndarray, controls: np.ndarray, time: float) -> np.ndarray:
        """Return the rows of the inputs, the controls and the clock."""
        return np.vstack([lanes[: self._inputs], controls, clock_at(self.system, lanes, time)])

    def _run(self, arguments: Arguments, count: int, first: int, last: int) -> None:
        """Advance `count` samples over the segments from `first` up to `last`."""
        system, rows = self.system, self.mesh.first_rows
        work = int(rows[last] - rows[first]) * len(system.names)
        if system.chance:
            kernel, work = kept_kernel(jump_kernel, system), work * _STAGES_PER_SUBSTEP
        else:
            kernel = kept_kernel(advance_kernel, system, self.mesh.scheme)
        run_blocks(kernel, {**arguments, "first_segment": first, "segments": last}, count, work)

    @cached_property
    def _initial(self) -> Pointwise:
        return Pointwise(self.system.inputs, self.system.constants, self.system.initial)
