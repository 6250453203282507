"""The discrete adjoint: the derivative of a weighted sum of outputs, carried backward in time.

A stage sets target = base + a k and total = carried + b k, with k = f(source, u). In reverse,

    m = a d(target) + b d(total),    d(source) += f_x' m,    d(u) += f_u' m,

where d(.) is the derivative of the sum by that buffer, and an implicit stage first replaces the
multiplier m by (I - gamma h f_x)'^-1 m. The result is the exact gradient of what the forward
kernel computed (Hager, Runge-Kutta methods in optimal control and the transformed adjoint system,
2000).
"""

from __future__ import annotations

import casadi as ca

from epiplan.engine.codegen.builder import LANES, Builder, Operand, literal
from epiplan.engine.codegen.native import Kernel
from epiplan.engine.codegen.translate import emit
from epiplan.engine.ode import mesh, sparse
from epiplan.engine.ode.forward import integrate
from epiplan.engine.ode.pauses import Pauses
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Row, iteration_matrix


def adjoint_kernel(system: System, implicit: bool) -> Kernel:
    """Return the kernel that reads `points` and `seeds`, and writes any `multipliers`.

    `costates` gets, for each segment, the derivative by its first state and by its controls.
    """
    code = Builder("adjoint")
    size, controls = system.states.numel(), system.controls.numel()
    # The three stage buffers, the controls, and what marks hold.
    vectors = 3 * size + controls + system.held.numel()
    memory = code.scratch(vectors)
    by_control = code.at(memory, 3 * size, LANES)
    code.clear(memory, vectors)
    block = Block(code, system, code.integer("block"))
    with code.loop(code.math("sub", code.integer("rows"), 1), -1, -1) as index:
        mark = block.column(index, mesh.MARK)
        with code.when(code.test("slt", mark, 0)):
            _stage(Row(block, index), memory, by_control, implicit)
        with code.when(code.test("sge", mark, 0)):
            _mark(block, index, memory, by_control)
            with code.when(code.test("eq", code.math("and", mark, 1), 0)):
                with code.when(code.given(code.pointer("costates"))):
                    place = block.lanes("costates", code.math("lshr", mark, 1), size + controls)
                    values = code.read_all(memory, size) + code.read_all(by_control, controls)
                    code.write_all(values, place, block.stride)
                code.write_all([literal(0)] * controls, by_control)
    return Kernel(code)


def loop_adjoint_kernel(system: System, implicit: bool) -> Kernel:
    """Return the kernel that runs a closed loop, and then adds its adjoint to `slopes`."""
    code = Builder("loop_adjoint")
    size = system.states.numel()
    vectors = 3 * size + system.controls.numel() + system.held.numel()
    memory = code.scratch(vectors)
    by_control = code.at(memory, 3 * size, LANES)
    with code.loop(code.integer("block"), code.integer("last_block")) as number:
        block = Block(code, system, number)
        pauses = Pauses(block)
        code.write_all(emit(code, block.bindings, [system.initial])[0], memory)
        with pauses.forward(memory) as rows:
            integrate(block, memory, implicit, *rows)
        code.clear(memory, vectors)
        with (
            pauses.backward(memory, by_control) as (first, last),
            code.loop(code.math("sub", last, 1), code.math("sub", first, 1), -1) as index,
        ):
            mark = block.column(index, mesh.MARK)
            with code.when(code.test("slt", mark, 0)):
                _stage(Row(block, index), memory, by_control, implicit)
            with code.when(code.test("sge", mark, 0)):
                _mark(block, index, memory, by_control)
    return Kernel(code)


def by_endpoint(row: Row, array: str) -> list[Operand]:
    """Return a mark's row of an array shaped (1 + endpoints, outputs, samples). Row 0 is 0."""
    block = row.block
    count = block.system.outputs.numel()
    endpoint = block.code.math("add", block.column(row.index, mesh.ENDPOINT), 1)
    return block.code.read_all(block.lanes(array, endpoint, count), count, block.stride)


def _stage(row: Row, memory: str, by_control: str, implicit: bool) -> None:
    code, system, size = row.block.code, row.block.system, row.block.size
    source, base, carried, target, total = row.buffers(memory)
    of_slope = []
    for i in range(size):
        of_target, of_total = code.read(target, i), code.read(total, i)
        code.write(literal(0), target, i)
        code.write(literal(0), total, i)
        code.write(code.binary("fadd", code.read(base, i), of_target), base, i)
        code.write(code.binary("fadd", code.read(carried, i), of_total), carried, i)
        of_slope.append(code.add_product(code.binary("fmul", row.a, of_target), row.b, of_total))

    seed, diagonal = ca.SX.sym("seed", size), ca.SX.sym("diagonal")
    multiplier = sparse.solve(iteration_matrix(system, diagonal).T, seed) if implicit else seed
    variables = ca.vertcat(system.states, system.controls)
    multipliers, gradient = row.evaluate(
        [multiplier, ca.jtimes(system.rate, variables, multiplier, True)],
        (system.states, code.view(row.tape("points"), size, vector=True)),
        (seed, of_slope),
        (diagonal, [row.diagonal]),
    )
    row.record("multipliers", multipliers)
    code.add_all(gradient[:size], source)
    code.add_all(gradient[size:], by_control)


def _mark(block: Block, index: str, memory: str, by_control: str) -> None:
    for marked in block.each_kind(block.column(index, mesh.MARK)):
        _pull_back(Row(block, index), marked, memory, by_control)


def _pull_back(row: Row, marked: ca.SX, memory: str, by_control: str) -> None:
    code, system, size = row.block.code, row.block.system, row.block.size
    peaks, held = system.peaks.numel(), system.held.numel()
    place = code.at(memory, size - peaks, LANES)
    by_held = code.at(by_control, system.controls.numel(), LANES)
    of_updated = code.read_all(place, peaks) + code.read_all(by_held, held)
    row.record("multipliers", of_updated)
    code.write_all([literal(0)] * peaks, place)
    code.write_all([literal(0)] * held, by_held)
    seed = ca.SX.sym("seed", marked.numel())
    variables = ca.vertcat(system.states, system.controls, system.held)
    (gradient,) = row.evaluate(
        [ca.gradient(ca.dot(seed, marked), variables)],
        (system.point, code.view(row.tape("points"), size + held, vector=True)),
        (seed, of_updated + by_endpoint(row, "seeds")),
    )
    code.add_all(gradient[:size], memory)
    code.add_all(gradient[size:], by_control)
