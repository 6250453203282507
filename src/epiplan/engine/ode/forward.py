"""The kernels that integrate blocks of samples, by the Runge-Kutta schemes of mesh.py.

An explicit stage evaluates k = f(x). An implicit one solves z = x + gamma h f(z) by Newton's
method, (I - gamma h f'(z)) dz = z - x - gamma h f(z), and takes k = (z - x) / (gamma h)
(Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import casadi as ca

from epiplan.engine.codegen.blocks import claimed_blocks
from epiplan.engine.codegen.builder import LANES, MOST_IN_REGISTERS, MOST_UNROLLED, Builder, Operand
from epiplan.engine.codegen.native import wide_lanes
from epiplan.engine.codegen.translate import emit
from epiplan.engine.numeric import solve
from epiplan.engine.ode.mesh import Scheme
from epiplan.engine.ode.pauses import Pauses
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Buffers, End, Row, iteration_matrix

# Newton's method doubles its digits, so these are ample. If not, error control shortens the step.
_NEWTON_ITERATIONS = 10
# An iteration takes at most this share of a denominator away. That gains one digit at a time, so
# such iterations are given more turns.
_TOWARD_POLE = 0.9
_DAMPED_ITERATIONS = 40
# Convergence is quadratic, so the iterate after a correction this small is within about 1e-12.
_NEWTON_TOLERANCE = 1e-6


def lanes_for(system: System, scheme: Scheme) -> int:
    """Return how many samples are best integrated together.

    Only a small explicit system gets wide lanes. Any other keeps the processor busy without them.
    """
    is_small = system.states.numel() <= MOST_IN_REGISTERS and not scheme.diagonal
    return wide_lanes() if is_small else LANES


def forward_kernel(system: System, scheme: Scheme, taped: bool) -> Builder:
    """Write the kernel that integrates from the start, and writes `outputs` or `states`.

    With `restart`, each segment starts from those states, which exposes its local error. A `taped`
    kernel can also record every row's `points`, in the lanes that the derivatives' kernels read.
    """
    code = Builder("forward", lanes=LANES if taped else lanes_for(system, scheme))
    with claimed_blocks(code) as index:
        block = Block(code, system, scheme, index)
        buffers, size = block.buffers(), block.size
        emit(code, block.bindings, [system.initial], into=buffers.state)
        with block.segments() as segment:
            with code.when_given("restart"):
                given = block.lanes("restart", segment, size)
                code.copy(given, buffers.state, size, (block.stride, 0))
            if system.steered:
                Pauses(block).forward(buffers.state)
            with integrated(block, buffers, taped=taped) as end, code.when(end.is_endpoint):
                with code.when_given("states"):
                    place = block.lanes("states", end.endpoint, size)
                    code.copy(buffers.state, place, size, (0, block.stride))
                with code.when_given("outputs"):
                    end.write_outputs(buffers.state)
    return code


def advance_kernel(system: System, scheme: Scheme) -> Builder:
    """Write the kernel that advances `carried` states, each under its own controls."""
    code = Builder("advance", lanes=lanes_for(system, scheme))
    with claimed_blocks(code) as index:
        block = Block(code, system, scheme, index, own_controls=True)
        buffers, carried = block.buffers(), block.lanes("carried")
        code.copy(carried, buffers.state, block.size, (block.stride, 0))
        with (
            block.segments(),
            integrated(block, buffers, taped=False) as end,
            code.when(end.is_endpoint),
        ):
            end.write_outputs(buffers.state)
        code.copy(buffers.state, carried, block.size, (0, block.stride))
    return code


@contextmanager
def integrated(block: Block, buffers: Buffers, *, taped: bool) -> Iterator[End]:
    """Integrate the present segment, and yield each end once its peaks are updated."""
    code, system = block.code, block.system
    held = code.scratch(system.held.numel())
    code.clear(held, system.held.numel())

    def point() -> list[Operand]:
        return code.read_all(buffers.state, block.size) + code.read_all(held, system.held.numel())

    with block.ends() as end:
        with block.steps(end) as step:
            block.begin_step(buffers)
            with block.stages(step) as row:
                _stage(row, buffers, taped)
        if taped:
            with code.when_given("points"):
                code.copy(buffers.state, end.tape("points"), block.size)
                code.copy(held, code.past(end.tape("points"), block.size), system.held.numel())
        if block.peaks:
            peaks = code.past(buffers.state, block.size - block.peaks)
            with code.when(end.opens):
                raised, holds = end.evaluate([system.peaks, system.holds], (system.point, point()))
                code.write_all(raised, peaks)
                code.write_all(holds, held)
            with code.when(end.closes):
                _close(end, point(), peaks)
        yield end


def _close(end: End, point: list[Operand], peaks: str) -> None:
    """Raise the peaks. The search between the ends is skipped where it could find nothing."""
    code, system = end.block.code, end.block.system
    needed = "true"
    if not system.overshoot.is_one():
        known = system.point, point
        at_ends, (overshoot,) = end.evaluate([system.peaks, system.overshoot], known)
        code.write_all(at_ends, peaks)
        needed = code.any_lane(overshoot)
    with code.when(needed):
        code.write_all(end.evaluate([system.closing], (system.point, code.here(point)))[0], peaks)


def _stage(row: Row, buffers: Buffers, taped: bool) -> None:
    code, system, size = row.block.code, row.block.system, row.block.size
    # `advance` stores many slopes before it writes to any buffer, so those need no copy.
    is_many, implicit = size > MOST_UNROLLED, row.block.scheme.diagonal
    trial = code.view(buffers.trial, size, vector=True)
    if not is_many:
        trial = code.read_all(buffers.trial, size)
    solved = _newton(row, trial, buffers.start) if implicit else buffers.trial
    if taped:
        with code.when_given("points"):
            code.copy(solved, row.tape("points"), size)
    if implicit:
        point = code.read_all(solved, size)
        # Evaluating the rate instead would multiply Newton's residual by the stiffness.
        changes = [code.binary("fsub", z, x) for z, x in zip(point, trial, strict=True)]
        row.advance(buffers, [code.binary("fdiv", change, row.diagonal) for change in changes])
    else:
        stored = code.scratch(size) if is_many else None
        (slopes,) = emit(code, [*row.bindings, (system.states, trial)], [system.rate], stored)
        row.advance(buffers, slopes, stored)


def _newton(row: Row, trial: list[Operand], step_start: str) -> str:
    """Solve point = trial + diagonal * rate(point), and return the point's place in memory.

    A saturating rate such as I / (I + k) gives a second, false root beyond its pole. To stay on
    the near side, the iteration starts from the step's first state and is damped.
    """
    code, system, size = row.block.code, row.block.system, row.block.size
    given, diagonal = ca.SX.sym("trial", size), ca.SX.sym("diagonal")
    residual = system.states - given - diagonal * system.rate
    correction = solve(iteration_matrix(system, diagonal), residual)
    unsettled = ca.sum1(ca.fabs(correction) > _NEWTON_TOLERANCE * ca.fabs(system.states))

    first, iterations = trial, _NEWTON_ITERATIONS
    if system.denominators.numel():
        taken = ca.jtimes(system.denominators, system.states, correction) / system.denominators
        correction = correction * (_TOWARD_POLE / ca.fmax(ca.mmax(taken), _TOWARD_POLE))
        first, iterations = code.read_all(step_start, size), _DAMPED_ITERATIONS

    point = code.scratch(size)
    code.write_all(first, point)
    with code.repeating(iterations) as (_, again):
        improved, (count,) = row.evaluate(
            [system.states - correction, unsettled],
            (system.states, code.read_all(point, size)),
            (given, trial),
            (diagonal, [row.diagonal]),
        )
        code.write_all(improved, point)
        again.append(code.any_lane(count))
    return point
