"""The discrete adjoint: the derivative of a weighted sum of outputs, carried backward in time.

A stage takes k = f(trial, u), and sets trial = base + a k and state = state + b k. In reverse,

    m = a d(trial) + b d(state),   d(base) += d(trial),   d(trial) = f_x' m,   d(u) += f_u' m,

where d(.) is the derivative of the sum by that buffer, and an implicit stage first replaces the
multiplier m by (I - gamma h f_x)'^-1 m. The result is the exact gradient of what the forward
kernel computed (Hager, Runge-Kutta methods in optimal control and the transformed adjoint system,
2000).
"""

from __future__ import annotations

from functools import reduce

import casadi as ca

from epiplan.engine.codegen.blocks import claimed_blocks
from epiplan.engine.codegen.builder import ZERO, Builder
from epiplan.engine.codegen.translate import emit
from epiplan.engine.numeric import solve
from epiplan.engine.ode.forward import integrated, lanes_for
from epiplan.engine.ode.mesh import Scheme
from epiplan.engine.ode.pauses import Pauses
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Buffers, End, Row, iteration_matrix


def adjoint_kernel(system: System, scheme: Scheme) -> Builder:
    """Write the kernel that reads one block's `points` and `seeds`, and records its `multipliers`.

    Any `costates` get, for each segment, the derivative by its first state and by its controls.
    """
    code = Builder("adjoint")
    block = Block(code, system, scheme, code.integer("block"))
    buffers, size, controls = block.buffers(), block.size, system.controls.numel()
    code.clear(buffers.state, size)
    with block.segments(reverse=True) as segment:
        by_control = _reverse_segment(block, buffers, taped=True)
        with code.when_given("costates"):
            place, strides = block.lanes("costates", segment, size + controls), (0, block.stride)
            code.copy(buffers.state, place, size, strides)
            code.copy(by_control, code.at(place, size, block.stride), controls, strides)
    return code


def closed_loop_adjoint_kernel(system: System, scheme: Scheme) -> Builder:
    """Write the kernel that runs a closed loop, and then adds its adjoint to `slopes`.

    The slopes by the ledger's first `wanted` rows move to the block's row of `gradients`.
    """
    code = Builder("closed_loop_adjoint", lanes=lanes_for(system, scheme))
    with claimed_blocks(code) as index:
        block = Block(code, system, scheme, index)
        buffers, pauses = block.buffers(), Pauses(block)
        emit(code, block.bindings, [system.initial], into=buffers.state)
        with block.segments():
            pauses.forward(buffers.state)
            with integrated(block, buffers, taped=True):
                pass
        code.clear(buffers.state, block.size)
        with block.segments(reverse=True):
            pauses.steer()
            pauses.backward(buffers.state, _reverse_segment(block, buffers, taped=False))
        gradient = code.at(code.pointer("gradients"), index, code.integer("wanted"))
        with code.loop(0, code.integer("wanted")) as row:
            slope = code.at(code.pointer("slopes"), row, code.integer("ledger_stride"))
            code.add_lanes(code.read(slope), gradient, row)
            code.write(ZERO, slope)
    return code


def _reverse_segment(block: Block, buffers: Buffers, *, taped: bool) -> str:
    """Carry the state's adjoint back through the present segment.

    Return the place of the derivatives by the segment's controls.
    """
    code, system = block.code, block.system
    by_control, by_held = code.scratch(system.controls.numel()), code.scratch(system.held.numel())
    code.clear(by_control, system.controls.numel())
    code.clear(by_held, system.held.numel())
    with block.ends(reverse=True) as end:
        for update in end.each_update():
            _reverse_update(end, update, buffers.state, by_control, by_held, taped)
        with block.steps(end, reverse=True) as step:
            code.clear(buffers.trial, block.size)
            code.clear(buffers.start, block.size)
            with block.stages(step, reverse=True) as row:
                _reverse_stage(row, buffers, by_control, taped)
            for i in code.each(block.size):
                rest = code.binary("fadd", code.read(buffers.start, i), code.read(buffers.trial, i))
                code.add(rest, buffers.state, i)
    return by_control


def _reverse_stage(row: Row, buffers: Buffers, by_control: str, taped: bool) -> None:
    code, system, size = row.block.code, row.block.system, row.block.size
    implicit, by_slope = row.block.scheme.diagonal, code.scratch(size)
    for i in code.each(size):
        by_trial = code.read(buffers.trial, i)
        by_state = code.binary("fmul", row.b, code.read(buffers.state, i))
        code.write(code.add_product(by_state, row.a, by_trial), by_slope, i)
        code.add(by_trial, buffers.state if implicit else buffers.start, i)

    seed, diagonal = ca.SX.sym("seed", size), ca.SX.sym("diagonal")
    multiplier = solve(iteration_matrix(system, diagonal).T, seed) if implicit else seed
    variables = ca.vertcat(system.states, system.controls)
    multipliers, gradient = row.evaluate(
        [multiplier, ca.jtimes(system.rate, variables, multiplier, True)],
        row.taped(system.states),
        (seed, code.view(by_slope, size, vector=True)),
        (diagonal, [row.diagonal]),
    )
    code.write_all(gradient[:size], buffers.trial)
    code.add_all(gradient[size:], by_control)
    if implicit:
        code.write_all(multipliers, by_slope)
    if taped:
        with code.when_given("multipliers"):
            code.copy(by_slope, row.tape("multipliers"), size)


def _reverse_update(
    end: End, update: ca.SX, by_state: str, by_control: str, by_held: str, taped: bool
) -> None:
    """Carry the adjoint back through the update of the peaks and the reading of the outputs."""
    block, code, system = end.block, end.block.code, end.block.system
    by_peak, held = code.past(by_state, block.size - block.peaks), system.held.numel()
    seeds = code.read_all(by_peak, block.peaks) + code.read_all(by_held, held)
    if taped:
        with code.when_given("multipliers"):
            code.write_all(seeds, end.tape("multipliers"))
    code.clear(by_peak, block.peaks)
    code.clear(by_held, held)
    seeds += end.by_endpoint("seeds")
    symbols, needed = ca.SX.sym("seed", len(seeds)), "true"
    if block.peaks:  # they are costly, and often have no weight in the sum
        is_nonzero = [code.any_lane(seed, "une") for seed in seeds]
        needed = reduce(lambda a, b: code.pure(f"or i1 {a}, {b}"), is_nonzero)
    with code.when(needed):
        variables = ca.vertcat(system.point, system.controls)
        (gradient,) = end.evaluate(
            [ca.gradient(ca.dot(symbols, update), variables)],
            end.taped(system.point),
            (symbols, code.here(seeds)),
        )
        code.add_all(gradient[: block.size], by_state)
        code.add_all(gradient[block.size :][:held], by_held)
        code.add_all(gradient[block.size + held :], by_control)
