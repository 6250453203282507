"""The kernel that differentiates each segment by its first state and its controls.

With z = (state, controls), it writes for each segment the `transitions` T = d(last state)/dz, and
in `vectors` the slopes d(outputs)/dz. It carries one tangent for each direction of z.

With `second` it also runs the Riccati recursion G = H + T' P T backward, where H is the segment's
own Hessian and P (`to_go`) is the state block of the next G. It writes G's rows for the controls,
the couplings, after the slopes. A symmetric matrix K + K' is held as its `half`, K.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from epiplan.engine.codegen.builder import LANES, ONE, Builder, Operand, literal
from epiplan.engine.codegen.product import multiply
from epiplan.engine.codegen.translate import Binding
from epiplan.engine.numeric import half_hessian_product, jacobian_product, solve
from epiplan.engine.ode.mesh import Scheme
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Buffers, End, Row, iteration_matrix


def linearise_kernel(system: System, scheme: Scheme) -> Builder:
    """Write the kernel that this module describes."""
    return _Writer(system, scheme).write()


class _Writer:
    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system = system
        self.code = code = Builder("linearise")
        self.block = Block(code, system, scheme, code.integer("block"))
        self.variables = ca.vertcat(system.states, system.controls)
        self.size, self.width = system.states.numel(), self.variables.numel()
        self.direction = ca.SX.sym("direction", self.width)
        # A direction holds its change in the state, in the controls and in `held`, and then the
        # other two buffers of a step.
        self.pitch = self.width + system.held.numel() + 2 * self.size
        self.tangents = code.scratch(self.width * self.pitch)
        factors = self.width * (self.width + system.held.numel() + system.outputs.numel())
        self.left, self.right = code.scratch(factors), code.scratch(factors)
        self.half, self.to_go = code.scratch(self.width**2), code.scratch(self.size**2)
        self.second = code.test("ne", code.integer("second"), 0)

    def write(self) -> Builder:
        code, block, size, width = self.code, self.block, self.size, self.width
        code.clear(self.to_go, size * size)
        with block.segments(reverse=True) as segment:
            code.clear(self.tangents, width * self.pitch)
            code.clear(self.half, width * width)
            with code.loop(0, width) as d:
                code.write(ONE, self._tangent(d), d)
            with block.ends() as end:
                with block.steps(end) as step:
                    with code.loop(0, width) as d:
                        block.begin_step(self._buffers(d))
                    with block.stages(step) as row:
                        self._stage(row)
                for update in end.each_update():
                    self._update(end, update)
            transition = code.past(code.pointer("transitions"), segment, width * size)
            with code.loop(0, width) as d:
                code.copy(self._tangent(d), code.past(transition, d, size), size)
            with code.when(self.second):
                self._recur(segment, transition)
        return code

    def _tangent(self, direction: str, offset: int = 0) -> str:
        return self.code.past(self.code.past(self.tangents, direction, self.pitch), offset)

    def _buffers(self, direction: str) -> Buffers:
        offsets = 0, self.pitch - 2 * self.size, self.pitch - self.size
        return Buffers(*(self._tangent(direction, offset) for offset in offsets))

    def _at_trial(self, direction: str) -> Binding:
        """Bind the direction to its change in the trial state and in the controls."""
        states = self.code.read_all(self._buffers(direction).trial, self.size)
        controls = self.code.read_all(self._tangent(direction, self.size), self.width - self.size)
        return self.direction, states + controls

    def _add_curvature(
        self, row: Row, factors: list[ca.SX], known: list[Binding], along: Callable[[str], Binding]
    ) -> None:
        """Evaluate two factors along each direction, and add left' right to the Hessian's half."""
        code, count, width = self.code, factors[0].numel(), self.width
        with code.loop(0, width) as d:
            found = row.evaluate(factors, *known, along(d))
            for values, matrix in zip(found, (self.left, self.right), strict=True):
                code.write_all(values, code.past(matrix, d, count))
        matrices = (self.half, width, 1), (self.left, count, 1), (self.right, count, 1)
        multiply(code, *matrices, (width, width, count), add=True)

    def _stage(self, row: Row) -> None:
        code, system, size = self.code, self.system, self.size
        diagonal, multiplier = ca.SX.sym("diagonal"), ca.SX.sym("multiplier", size)
        moved = self.direction
        slope = jacobian_product(system.rate, self.variables, moved)
        if self.block.scheme.diagonal:
            slope = solve(iteration_matrix(system, diagonal), slope)
            moved = moved + diagonal * ca.vertcat(slope, ca.SX(self.width - size, 1))
        weighted = ca.dot(multiplier, system.rate)
        cover, half = half_hessian_product(weighted, self.variables, moved)
        step = diagonal, [row.diagonal]
        if cover:
            with code.when(self.second):
                known = [row.taped(system.states), row.taped(multiplier, "multipliers"), step]
                self._add_curvature(row, [moved[cover], half], known, self._at_trial)
        point = row.taped(system.states)
        with code.loop(0, self.width) as d:
            row.advance(self._buffers(d), row.evaluate([slope], point, step, self._at_trial(d))[0])

    def _update(self, end: End, update: ca.SX) -> None:
        code, system, size, width = self.code, self.system, self.size, self.width
        peaks, held, outputs = system.peaks.numel(), system.held.numel(), system.outputs.numel()
        updated, variables = peaks + held, ca.vertcat(self.variables, system.held)
        direction = ca.SX.sym("direction", variables.numel())
        change = ca.densify(jacobian_product(update, variables, direction))
        seed, curvature = ca.SX.sym("seed", updated + outputs), ca.SX.sym("curvature", outputs)
        cover, half = half_hessian_product(ca.dot(seed, update), variables, direction)
        of_outputs = change[list(range(updated, updated + outputs))]
        left = ca.vertcat(*[direction[index] for index in cover], of_outputs)
        right = ca.vertcat(half, curvature * of_outputs / 2)

        def along(d: str) -> Binding:
            return direction, code.read_all(self._tangent(d), direction.numel())

        with code.when(self.second):
            known = [
                end.taped(system.point),
                (seed, code.read_all(end.tape("multipliers"), updated) + end.by_endpoint("seeds")),
                (curvature, end.by_endpoint("curvatures")),
            ]
            self._add_curvature(end, [left, right], known, along)
        point = end.taped(system.point)
        slopes = code.past(code.pointer("vectors"), end.mark, outputs * width)
        with code.loop(0, width) as d:
            (changes,) = end.evaluate([change], point, along(d))
            code.write_all(changes[:peaks], self._tangent(d, size - peaks))
            code.write_all(changes[peaks:updated], self._tangent(d, width))
            code.write_all(changes[updated:], code.past(slopes, d), width * LANES)

    def _recur(self, segment: str, transition: str) -> None:
        """Take one step of the Riccati recursion, and write the segment's couplings."""
        code, size, width = self.code, self.size, self.width
        half, to_go = self.half, self.to_go
        product, moves = (self.left, size, 1), (transition, size, 1)
        multiply(code, product, moves, (to_go, size, 1), (width, size, size), add=False)
        multiply(code, (half, width, 1), moves, product, (width, width, size), add=True)

        slopes = 2 * self.system.outputs.numel() * width
        couplings = code.past(code.pointer("vectors"), code.integer("segments"), slopes)
        couplings = code.past(couplings, segment, (width - size) * width)

        def entries(i: str, j: str) -> tuple[Operand, Operand]:
            """Return the entry of the half, and that of the whole."""
            entry = code.read(code.past(half, i, width), j)
            return entry, code.binary("fadd", entry, code.read(code.past(half, j, width), i))

        with code.loop(0, size) as i, code.loop(0, size) as j:
            halved = code.binary("fmul", entries(i, j)[1], literal(0.5))
            code.write(halved, code.past(to_go, i, size), j)
        with code.loop(size, width) as i, code.loop(0, width) as j:
            entry, whole = entries(i, j)
            place = code.past(couplings, code.math("sub", i, size), width)
            code.write(entry, place, j)
            with code.when(code.test("slt", j, size)):
                code.write(whole, place, j)
