"""How every kernel walks the mesh for one block of samples.

    for segment in block.segments():
        for end in block.ends():          # the segment's opening end, and then its closing one
            for step in block.steps(end):     # there are none before the opening end
                for stage in block.stages(step): ...

Each of those loops is in the kernel, so its body is written once. All can run in reverse.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import casadi as ca

from epiplan.engine.codegen.builder import MOST_UNROLLED, ZERO, Builder, Integer, Operand
from epiplan.engine.codegen.translate import Binding, emit
from epiplan.engine.ode.mesh import CLOCK, Scheme
from epiplan.engine.ode.system import System


class Buffers(NamedTuple):
    """Buffers are the three arrays of a Runge-Kutta step, each with a vector for each state."""

    state: str  # to which each stage adds
    trial: str  # at which the next stage evaluates the rates
    start: str  # the state as the step began


class Block:
    """A Block binds a system's symbols to the values of one block of samples.

    The samples share one plan, unless each has its `own_controls`.
    """

    def __init__(
        self, code: Builder, system: System, scheme: Scheme, index: str, own_controls: bool = False
    ) -> None:
        self.code, self.system, self.scheme, self.index = code, system, scheme, index
        self.size, self.peaks = system.states.numel(), system.peaks.numel()
        self.stride, self._own_controls = code.integer("stride"), own_controls
        constants = code.view(code.pointer("constants"), system.constants.numel(), vector=False)
        inputs = code.read_all(self.lanes("inputs"), system.inputs.numel(), self.stride)
        self.bindings: list[Binding] = [(system.constants, constants), (system.inputs, inputs)]

    def lanes(self, array: str, row: Integer = 0, height: int = 1) -> str:
        """Return this block's part of `array[row]`, for an array shaped (rows, height, samples)."""
        code = self.code
        start = code.past(code.pointer(array), self.index)
        return code.at(start, row, code.math("mul", self.stride, height))

    def buffers(self) -> Buffers:
        """Return new buffers for a step."""
        return Buffers(*(self.code.scratch(self.size) for _ in Buffers._fields))

    @contextmanager
    def segments(self, *, reverse: bool = False) -> Iterator[str]:
        """Loop from `first_segment` up to `segments`, and `enter` each."""
        code = self.code
        first, last = code.integer("first_segment"), code.integer("segments")
        with code.between(first, last, reverse=reverse) as segment:
            self.enter(segment)
            yield segment

    def enter(self, segment: str) -> None:
        """Make this the present segment, and take its `controls` from the plan."""
        code, count = self.code, self.system.controls.numel()
        rows = code.at(code.pointer("first_rows"), segment)
        self.segment, self.opening = segment, code.read_integer(rows)
        self.closing = code.math("sub", code.read_integer(rows, 1), 1)
        row = code.read_integer(code.pointer("plan_rows"), segment)
        if self._own_controls:
            self.controls = code.read_all(self.lanes("plan", row, count), count, self.stride)
        else:
            plan = code.at(code.pointer("plan"), row, count)
            self.controls = code.view(plan, count, vector=False)

    def steer(self, levels: Sequence[Operand]) -> None:
        """Give the steered controls these levels in the present segment."""
        for place, level in zip(self.system.steered, levels, strict=True):
            self.controls[place] = level

    @contextmanager
    def ends(self, *, reverse: bool = False) -> Iterator[End]:
        """Loop over the two ends of the present segment."""
        with self.code.between(0, 2, reverse=reverse) as side:
            yield End(self, side)

    def steps(self, end: End, *, reverse: bool = False) -> AbstractContextManager[str]:
        """Loop over the steps from the opening end to this one, and yield each one's first row."""
        first = self.code.math("add", self.opening, 1)
        return self.code.between(first, end.index, len(self.scheme.stages), reverse=reverse)

    @contextmanager
    def stages(self, step: str, *, reverse: bool = False) -> Iterator[Row]:
        """Loop over the stages of a step."""
        with self.code.between(0, len(self.scheme.stages), reverse=reverse) as stage:
            yield Row(self, self.code.math("add", step, stage))

    def begin_step(self, buffers: Buffers) -> None:
        """Copy the state to the other buffers."""
        for index in self.code.each(self.size):
            value = self.code.read(buffers.state, index)
            self.code.write(value, buffers.trial, index)
            self.code.write(value, buffers.start, index)


class Row:
    """A Row binds the time and the forcings of one row of the mesh's table."""

    def __init__(self, block: Block, index: str) -> None:
        code, system = block.code, block.system
        self.block, self.index = block, index
        own_paths = [k for k, forcing in enumerate(system.forcings) if forcing.remainder]
        clock, pace = system.clock.numel(), system.pace.numel()
        width = CLOCK + clock + pace + 3 * len(own_paths)
        floats = code.view(code.at(code.pointer("table"), index, width), width, vector=False)
        self.a, self.b, self.diagonal, self.time = floats[: CLOCK + 1]
        moving, places = floats[CLOCK:][: clock + pace], floats[CLOCK + clock + pace :]
        for number, k in enumerate(own_paths):
            moving[1 + k], moving[clock + 1 + k] = self._remainder(*places[3 * number :][:3])
        self.bindings = [
            *block.bindings,
            (ca.vertcat(system.clock, system.pace), moving),
            (system.controls, block.controls),
        ]

    def _remainder(self, row: Operand, share: Operand, rate: Operand) -> tuple[Operand, Operand]:
        """Return the value and slope of each sample's path, that `share` of the way from `row`."""
        block, code = self.block, self.block.code
        index = code.pure(f"fptosi double {code.operand(row, False)} to i64")
        place = block.lanes("inputs", code.math("add", index, block.system.inputs.numel()))
        before, after = code.read_all(place, 2, block.stride)
        rise = code.binary("fsub", after, before)
        return code.add_product(before, share, rise), code.binary("fmul", rate, rise)

    def evaluate(self, results: Sequence[ca.SX], *bindings: Binding) -> list[list[Operand]]:
        """Return the values of expressions at this row, with further symbols bound."""
        return emit(self.block.code, [*self.bindings, *bindings], results)

    def advance(
        self, buffers: Buffers, slopes: Sequence[Operand], stored: str | None = None
    ) -> None:
        """Add a stage's slopes to the buffers. Many are first put in memory, unless `stored`."""
        code = self.block.code
        if len(slopes) > MOST_UNROLLED and stored is None:
            stored = code.scratch(len(slopes))
            code.write_all(slopes, stored)
        for i in code.each(len(slopes)):
            slope = slopes[i] if isinstance(i, int) else code.read(str(stored), i)
            if slope != ZERO:
                state = code.read(buffers.state, i)
                base = state if self.block.scheme.diagonal else code.read(buffers.start, i)
                code.write(code.add_product(base, self.a, slope), buffers.trial, i)
                code.write(code.add_product(state, self.b, slope), buffers.state, i)

    def tape(self, name: str) -> str:
        """Return this row's place on a tape, which has room for a system's `point` in each row."""
        code = self.block.code
        return code.past(code.pointer(name), self.index, self.block.system.point.numel())

    def taped(self, symbols: ca.SX, name: str = "points") -> Binding:
        """Bind symbols to the first values in this row of a tape."""
        return symbols, self.block.code.view(self.tape(name), symbols.numel(), vector=True)


class End(Row):
    """An End is the row at which a segment opens, on `side` 0, or closes, on side 1."""

    def __init__(self, block: Block, side: str) -> None:
        code = block.code
        self.opens, self.closes = code.test("eq", side, 0), code.test("ne", side, 0)
        super().__init__(block, code.either(self.opens, block.opening, block.closing))
        self.mark = code.math("add", code.math("mul", block.segment, 2), side)
        self.endpoint = code.read_integer(code.pointer("endpoints"), self.mark)
        self.is_endpoint = code.test("sge", self.endpoint, 0)

    def write_outputs(self, states: str) -> None:
        """Write this endpoint's outputs, from the states in memory."""
        block, code, system = self.block, self.block.code, self.block.system
        known = system.states, code.view(states, block.size, vector=True)
        (outputs,) = self.evaluate([system.outputs], known)
        code.write_all(outputs, block.lanes("outputs", self.endpoint, len(outputs)), block.stride)

    def by_endpoint(self, array: str) -> list[Operand]:
        """Load this end's row of an array shaped (1 + endpoints, outputs, samples). Row 0 is 0."""
        block, count = self.block, self.block.system.outputs.numel()
        place = block.lanes(array, block.code.math("add", self.endpoint, 1), count)
        return block.code.read_all(place, count, block.stride)

    def each_update(self) -> Iterator[ca.SX]:
        """Yield each of the system's `updates`, within the branch for the end that it serves."""
        updates = self.block.system.updates
        for update, condition in zip(updates, (self.opens, self.closes), strict=False):
            with self.block.code.when(condition if len(updates) > 1 else "true"):
                yield update


def iteration_matrix(system: System, diagonal: ca.SX) -> ca.SX:
    """Return the matrix that an implicit stage inverts."""
    return ca.SX.eye(system.states.numel()) - diagonal * ca.jacobian(system.rate, system.states)
