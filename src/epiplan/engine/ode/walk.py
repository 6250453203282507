"""What every kernel needs in order to walk the mesh's rows for one block of lanes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca

from epiplan.engine.codegen.builder import LANES, MOST_UNROLLED, Builder, Integer, Operand
from epiplan.engine.codegen.translate import emit
from epiplan.engine.ode import mesh
from epiplan.engine.ode.system import System

Binding = tuple[ca.SX, Sequence[Operand]]


class Block:
    """Binds the constants, and the inputs of one block of samples.

    The samples share one plan, unless each has its `own_controls`.
    """

    def __init__(
        self, code: Builder, system: System, index: str, *, own_controls: bool = False
    ) -> None:
        self.code, self.system, self.index, self.own_controls = code, system, index, own_controls
        self.size = system.states.numel()
        self.levels: list[Operand] = []  # of the steered controls, in a closed loop
        self.taped = system.point.numel()
        self.stride = code.integer("stride")
        constants = code.view(code.pointer("constants"), system.constants.numel(), vector=False)
        inputs = code.read_all(self.lanes("inputs"), system.inputs.numel(), self.stride)
        self.bindings: list[Binding] = [(system.constants, constants), (system.inputs, inputs)]

    def lanes(self, array: str, row: str | int = 0, height: int = 1) -> str:
        """Return this block's part of `array[row]`, for an array shaped (rows, height, samples)."""
        code = self.code
        start = code.at(code.pointer(array), self.index, LANES)
        return start if row == 0 else code.at(start, row, code.math("mul", self.stride, height))

    def column(self, row: str, column: int) -> str:
        """Load one integer of a row of the mesh's table."""
        table = self.code.at(self.code.pointer("integers"), row, mesh.INTEGERS)
        return self.code.read_integer(table, column)

    def remainder(self, row: Operand, share: Operand, rate: Operand) -> tuple[Operand, Operand]:
        """Return the value and slope of each sample's path, that `share` of the way from `row`."""
        code = self.code
        index = code.pure(f"fptosi double {code.operand(row, False)} to i64")
        place = self.lanes("inputs", code.math("add", index, self.system.inputs.numel()))
        before, after = code.read_all(place, 2, self.stride)
        rise = code.binary("fsub", after, before)
        return code.add_product(before, share, rise), code.binary("fmul", rate, rise)

    def each_kind(self, mark: str) -> Iterator[ca.SX]:
        """Yield each of the system's `marks`, within the branch for a mark of its kind."""
        code, kinds = self.code, self.system.marks
        for side, marked in enumerate(kinds):
            with code.when(code.test("eq", code.math("and", mark, len(kinds) - 1), side)):
                yield marked


class Row:
    """Binds one stage or mark. Create it inside the branch that uses it, to keep its work there."""

    def __init__(self, block: Block, index: str) -> None:
        code, system = block.code, block.system
        self.block, self.index = block, index
        own_paths = [k for k, forcing in enumerate(system.forcings) if forcing.remainder]
        clock, pace = system.clock.numel(), system.pace.numel()
        width = mesh.CLOCK + clock + pace + 3 * len(own_paths)
        floats = code.view(code.at(code.pointer("floats"), index, width), width, vector=False)
        self.a, self.b, self.diagonal = floats[: mesh.CLOCK]
        self.time = floats[mesh.CLOCK]
        moving, places = floats[mesh.CLOCK :][: clock + pace], floats[mesh.CLOCK + clock + pace :]
        for number, k in enumerate(own_paths):
            moving[1 + k], moving[clock + 1 + k] = block.remainder(*places[3 * number :][:3])
        count, segment = system.controls.numel(), block.column(index, mesh.SEGMENT)
        if block.own_controls:
            row = code.read_integer(code.pointer("plan_rows"), segment)
            controls = code.read_all(block.lanes("plan", row, count), count, block.stride)
        else:
            controls = code.view(code.at(code.pointer("plan"), segment, count), count, vector=False)
        for place, level in zip(system.steered, block.levels, strict=False):
            controls[place] = level
        self.bindings = [
            *block.bindings,
            (ca.vertcat(system.clock, system.pace), moving),
            (system.controls, controls),
        ]

    def evaluate(self, results: Sequence[ca.SX], *bindings: Binding) -> list[list[Operand]]:
        """Return the values of expressions at this row, with further symbols bound."""
        return emit(self.block.code, [*self.bindings, *bindings], results)

    def buffers(self, memory: str) -> list[str]:
        """Return the source, base, carried, target and total buffers within `memory`."""
        block = self.block
        columns = (mesh.SOURCE, mesh.BASE, mesh.CARRIED, mesh.TARGET)
        chosen: list[str | int] = [*(block.column(self.index, c) for c in columns), mesh.TOTAL]
        return [block.code.at(memory, index, block.size * LANES) for index in chosen]

    def advance(
        self, buffers: Sequence[str], slopes: Sequence[Operand], stored: str | None = None
    ) -> None:
        """Add a stage's slopes to the buffers. Many are first put in memory, unless `stored`."""
        code = self.block.code
        _, base, carried, target, total = buffers

        def update(i: Integer, slope: Operand) -> None:
            start, so_far = code.read(base, i), code.read(carried, i)
            code.write(code.add_product(so_far, self.b, slope), total, i)
            code.write(code.add_product(start, self.a, slope), target, i)

        if len(slopes) <= MOST_UNROLLED:
            for i, slope in enumerate(slopes):
                update(i, slope)
            return
        if stored is None:
            stored = code.scratch(len(slopes))
            code.write_all(slopes, stored)
        with code.loop(0, len(slopes)) as index:
            update(index, code.read(stored, index))

    def tape(self, name: str) -> str:
        """Return this row's place on the tape of that name."""
        code = self.block.code
        return code.at(code.pointer(name), self.index, self.block.taped * LANES)

    def record(self, name: str, values: Sequence[Operand]) -> None:
        """Write values on the tape of that name, if the caller gave one."""
        code = self.block.code
        with code.when(code.given(code.pointer(name))):
            code.write_all(values, self.tape(name))


def iteration_matrix(system: System, diagonal: ca.SX) -> ca.SX:
    """Return the matrix that an implicit stage inverts."""
    return ca.SX.eye(system.states.numel()) - diagonal * ca.jacobian(system.rate, system.states)
