"""The kernels that integrate blocks of samples, by the Runge-Kutta schemes of mesh.py.

An explicit stage evaluates k = f(x). An implicit one solves z = x + gamma h f(z) by Newton's
method, (I - gamma h f'(z)) dz = z - x - gamma h f(z), and takes k = (z - x) / (gamma h)
(Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from __future__ import annotations

import casadi as ca

from epiplan.engine.codegen.builder import LANES, MOST_UNROLLED, Builder, Operand, literal
from epiplan.engine.codegen.native import Kernel
from epiplan.engine.codegen.translate import emit
from epiplan.engine.ode import mesh, sparse
from epiplan.engine.ode.pauses import Pauses
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Row, iteration_matrix

_MOST_IN_REGISTERS = 16  # states
# Ample for a method that doubles its digits. Where it is not, the error control shortens the step.
_NEWTON_ITERATIONS = 10
# An iteration takes at most this share of a denominator away, and such short ones are given more.
_TOWARD_POLE = 0.9
_DAMPED_ITERATIONS = 40
# Convergence is quadratic, so the iterate after a correction this small is far closer still.
_NEWTON_TOLERANCE = 1e-6


def forward_kernel(system: System, implicit: bool) -> Kernel:
    """Return the kernel that writes any of `outputs`, `states` and every row's `points`.

    With `restart`, each segment starts from those states, which exposes its local error.
    """
    return _walk(system, implicit, resumed=False)


def span_kernel(system: System, implicit: bool) -> Kernel:
    """Return the kernel that moves `carried` states from `first_row`, under their own controls."""
    return _walk(system, implicit, resumed=True)


def _walk(system: System, implicit: bool, *, resumed: bool) -> Kernel:
    code = Builder("forward")
    size = system.states.numel()
    memory = code.scratch(3 * size)
    with code.loop(code.integer("block"), code.integer("last_block")) as index:
        block = Block(code, system, index, own_controls=resumed)
        if resumed:
            code.write_all(code.read_all(block.lanes("carried"), size, block.stride), memory)
        else:
            code.write_all(emit(code, block.bindings, [system.initial])[0], memory)
        if system.steered and not resumed:
            with Pauses(block).forward(memory) as rows:
                integrate(block, memory, implicit, *rows)
        else:
            integrate(block, memory, implicit, code.integer("first_row"), code.integer("rows"))
        if resumed:
            code.write_all(code.read_all(memory, size), block.lanes("carried"), block.stride)
    return Kernel(code)


def integrate(block: Block, memory: str, implicit: bool, first: str, last: str) -> None:
    """Walk the rows from `first` up to `last`, from the state at the head of `memory`."""
    code, system = block.code, block.system
    held = code.scratch(system.held.numel())
    code.write_all([literal(0)] * system.held.numel(), held)
    with code.loop(first, last) as row:
        mark = block.column(row, mesh.MARK)
        with code.when(code.test("slt", mark, 0)):
            if implicit or block.size > _MOST_IN_REGISTERS:
                _stage(Row(block, row), memory, implicit)
            else:
                with code.when(code.test("eq", block.column(row, mesh.SOURCE), mesh.STATE)):
                    _explicit_step(block, row, memory)
        with code.when(code.test("sge", mark, 0)):
            _mark(Row(block, row), memory, held, mark)


def _stage(row: Row, memory: str, implicit: bool) -> None:
    code, system = row.block.code, row.block.system
    buffers = row.buffers(memory)
    size = row.block.size
    # `advance` stores many slopes before it writes to any buffer, so those need no copy.
    is_many = size > MOST_UNROLLED
    source = (
        code.view(buffers[0], size, vector=True) if is_many else code.read_all(buffers[0], size)
    )
    stored = code.scratch(size) if is_many and not implicit else None
    if implicit:
        point = _newton(row, source, memory)
        row.record("points", point)
        # Evaluating the rate instead would multiply Newton's residual by the stiffness.
        changes = [code.binary("fsub", z, x) for z, x in zip(point, source, strict=True)]
        slopes = [code.binary("fdiv", change, row.diagonal) for change in changes]
    else:
        row.record("points", source)
        slopes = emit(code, [*row.bindings, (system.states, source)], [system.rate], stored)[0]
    row.advance(buffers, slopes, stored)


def _explicit_step(block: Block, first: str, memory: str) -> None:
    """Take all the stages from row `first` in registers, which is quicker for a small system."""
    code, system, size = block.code, block.system, block.size
    start = code.read_all(memory, size)
    with code.carrying([*start, *start], len(mesh.EXPLICIT.stages)) as (stage, old, new):
        row, trial, total = Row(block, code.math("add", first, stage)), old[:size], old[size:]
        row.record("points", trial)
        slopes = row.evaluate([system.rate], (system.states, trial))[0]
        # The last stage has its weight in `a`.
        weight = code.apply(
            "fcmp oeq {T} {1}, 0.0", "select {B} {2}, {T} {0}, {T} {1}", on=(row.a, row.b)
        )
        new += [code.add_product(x, row.a, k) for x, k in zip(start, slopes, strict=True)]
        new += [code.add_product(x, weight, k) for x, k in zip(total, slopes, strict=True)]
    code.write_all(new[size:], memory)


def _newton(row: Row, source: list[Operand], memory: str) -> list[Operand]:
    """Solve point = source + diagonal * rate(point).

    A saturating rate such as I / (I + k) gives a second, false root beyond its pole. To stay on
    the near side, the iteration starts from the step's first state and is damped.
    """
    code, system, size = row.block.code, row.block.system, row.block.size
    start, diagonal = ca.SX.sym("start", size), ca.SX.sym("diagonal")
    residual = system.states - start - diagonal * system.rate
    correction = sparse.solve(iteration_matrix(system, diagonal), residual)
    unsettled = ca.sum1(ca.fabs(correction) > _NEWTON_TOLERANCE * ca.fabs(system.states))

    first, iterations = source, _NEWTON_ITERATIONS
    if system.denominators.numel():
        taken = ca.jtimes(system.denominators, system.states, correction) / system.denominators
        correction = correction * (_TOWARD_POLE / ca.fmax(ca.mmax(taken), _TOWARD_POLE))
        first, iterations = code.read_all(memory, size), _DAMPED_ITERATIONS

    point, pending = code.scratch(size), code.scratch(1)
    code.write_all(first, point)
    code.statement(f"store i64 1, ptr {pending}")
    with (
        code.loop(0, iterations),
        code.when(code.test("ne", code.read_integer(pending), 0)),
    ):
        improved, (count,) = row.evaluate(
            [system.states - correction, unsettled],
            (system.states, code.read_all(point, size)),
            (start, source),
            (diagonal, [row.diagonal]),
        )
        code.write_all(improved, point)
        code.statement(f"store i64 0, ptr {pending}")
        code.add_lanes_to(count, pending, 0)
    return code.read_all(point, size)


def _mark(row: Row, memory: str, held: str, mark: str) -> None:
    block = row.block
    code, system, size = block.code, block.system, block.size
    peaks, side = system.peaks.numel(), code.math("and", mark, 1)
    opens, place = code.test("eq", side, 0), code.at(memory, size - peaks, LANES)

    def point() -> list[Operand]:
        return code.read_all(memory, size) + code.read_all(held, system.held.numel())

    with code.when(code.pure(f"and i1 {opens}, {code.given(code.pointer('restart'))}")):
        given = code.read_all(block.lanes("restart", mark, size), size, block.stride)
        code.write_all(given, memory)
    with code.when(code.given(code.pointer("points"))):
        code.write_all(point(), row.tape("points"))
    if peaks:
        with code.when(opens):
            updated, holds = row.evaluate([system.peaks, system.holds], (system.point, point()))
            code.write_all(updated, place)
            code.write_all(holds, held)
        with code.when(code.test("ne", side, 0)):
            known = (system.point, point())
            (at_ends, (overshoot,)) = row.evaluate([system.peaks, system.overshoot], known)
            code.write_all(at_ends, place)
            with code.when(code.any_lane(overshoot)):
                known = (system.point, [code.here(value) for value in known[1]])
                code.write_all(row.evaluate([system.closing], known)[0], place)
    with code.when(code.given(code.pointer("states"))):
        code.write_all(code.read_all(memory, size), block.lanes("states", mark, size), block.stride)
    endpoint = block.column(row.index, mesh.ENDPOINT)
    wanted = code.pure(
        f"and i1 {code.test('sge', endpoint, 0)}, {code.given(code.pointer('outputs'))}"
    )
    with code.when(wanted):
        states = code.view(memory, size, vector=True)
        outputs = row.evaluate([system.outputs], (system.states, states))[0]
        code.write_all(outputs, block.lanes("outputs", endpoint, len(outputs)), block.stride)
