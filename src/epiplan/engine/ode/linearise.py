"""The kernel that differentiates each segment by its first state and its controls.

With z = (state, controls), it writes for each segment the `transitions` d(last state)/dz and the
slopes d(outputs)/dz. With `second` it also runs the recursion G = H + T' P T backward, where H
is the segment's own Hessian and P the state block of the next G, and writes G's control rows, the
couplings, after the slopes in `vectors`. A symmetric matrix K + K' is held as its half, K.
"""

from __future__ import annotations

import casadi as ca

from epiplan.engine.codegen.builder import LANES, Builder, Operand, literal
from epiplan.engine.codegen.native import Kernel
from epiplan.engine.codegen.product import multiply
from epiplan.engine.ode import mesh, sparse
from epiplan.engine.ode.adjoint import by_endpoint
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Binding, Block, Row, iteration_matrix


def scratch_vectors(system: System) -> dict[str, int]:
    """Return the working memory that the kernel needs, in vectors."""
    size, width = system.states.numel(), system.states.numel() + system.controls.numel()
    held = system.held.numel()
    factors = width * (width + held + system.outputs.numel())
    return {
        "tangents": width * (width + 2 * size + held),
        "left": factors,
        "right": factors,
        "half": width * width,
        "to_go": size * size,
    }


def linearise_kernel(system: System, implicit: bool) -> Kernel:
    """Return the kernel that this module describes."""
    return Kernel(_Writer(system, implicit).write())


class _Writer:
    def __init__(self, system: System, implicit: bool) -> None:
        self.system, self.implicit = system, implicit
        self.code = code = Builder("linearise")
        self.block = Block(code, system, code.integer("block"))
        self.variables = ca.vertcat(system.states, system.controls)
        self.size, self.width = system.states.numel(), self.variables.numel()
        self.direction = ca.SX.sym("direction", self.width)
        # Each direction holds the three stage buffers, then its change in the controls and `held`.
        self.pitch = self.width + 2 * self.size + system.held.numel()
        self.second = code.test("ne", code.integer("second"), 0)

    def write(self) -> Builder:
        code, size = self.code, self.size
        code.clear(code.pointer("to_go"), size * size)
        with code.loop(code.math("sub", code.integer("segments"), 1), -1, -1) as segment:
            self._start_segment()
            first = code.at(code.pointer("first_rows"), segment)
            with code.loop(code.read_integer(first), code.read_integer(first, 1)) as index:
                mark = self.block.column(index, mesh.MARK)
                with code.when(code.test("slt", mark, 0)):
                    self._stage(Row(self.block, index))
                with code.when(code.test("sge", mark, 0)):
                    for marked in self.block.each_kind(mark):
                        self._mark(Row(self.block, index), mark, marked)
            transition = code.at(code.pointer("transitions"), segment, self.width * size * LANES)
            with code.loop(0, self.width) as d:
                values = code.read_all(self._tangent(d), size)
                code.write_all(values, code.at(transition, d, size * LANES))
            with code.when(self.second):
                self._recur(segment, transition)
        return code

    def _tangent(self, direction: str) -> str:
        return self.code.at(self.code.pointer("tangents"), direction, self.pitch * LANES)

    def _read_direction(self, direction: str, states: str) -> Binding:
        code = self.code
        controls = code.at(self._tangent(direction), 3 * self.size, LANES)
        values = code.read_all(states, self.size) + code.read_all(controls, self.width - self.size)
        return self.direction, values

    def _start_segment(self) -> None:
        code = self.code
        code.clear(code.pointer("tangents"), self.width * self.pitch)
        code.clear(code.pointer("half"), self.width * self.width)
        with code.loop(0, self.width) as d:
            is_state = code.test("slt", d, self.size)
            shift = code.pure(f"select i1 {is_state}, i64 0, i64 {2 * self.size}")
            code.write(literal(1), self._tangent(d), code.math("add", d, shift))

    def _write_factors(self, direction: str, left: list[Operand], right: list[Operand]) -> None:
        code = self.code
        code.write_all(left, code.at(code.pointer("left"), direction, len(left) * LANES))
        code.write_all(right, code.at(code.pointer("right"), direction, len(left) * LANES))

    def _add_factors(self, count: int) -> None:
        code = self.code
        multiply(
            code,
            (code.pointer("half"), self.width, 1),
            (code.pointer("left"), count, 1),
            (code.pointer("right"), count, 1),
            (self.width, self.width, count),
            add=True,
        )

    def _stage(self, row: Row) -> None:
        code, system, size = self.code, self.system, self.size
        diagonal, multiplier = ca.SX.sym("diagonal"), ca.SX.sym("multiplier", size)
        moved = self.direction
        slope = sparse.jacobian_product(system.rate, self.variables, moved)
        if self.implicit:
            slope = sparse.solve(iteration_matrix(system, diagonal), slope)
            moved = moved + diagonal * ca.vertcat(slope, ca.SX(self.width - size, 1))
        weighted = ca.dot(multiplier, system.rate)
        cover, half = sparse.half_hessian_product(weighted, self.variables, moved)

        def at_point() -> list[Binding]:
            point = code.view(row.tape("points"), size, vector=True)
            return [(system.states, point), (diagonal, [row.diagonal])]

        origins = row.buffers(code.pointer("tangents"))
        if cover:
            with code.when(self.second):
                weights = code.view(row.tape("multipliers"), size, vector=True)
                known = [*at_point(), (multiplier, weights)]
                with code.loop(0, self.width) as d:
                    direction = self._read_direction(d, code.at(origins[0], d, self.pitch * LANES))
                    factors = row.evaluate([moved[cover], half], *known, direction)
                    self._write_factors(d, *factors)
                self._add_factors(len(cover))
        known = at_point()
        with code.loop(0, self.width) as d:
            buffers = [code.at(origin, d, self.pitch * LANES) for origin in origins]
            direction = self._read_direction(d, buffers[0])
            row.advance(buffers, row.evaluate([slope], *known, direction)[0])

    def _mark(self, row: Row, mark: str, marked: ca.SX) -> None:
        code, system, size = self.code, self.system, self.size
        peaks, held, outputs = system.peaks.numel(), system.held.numel(), system.outputs.numel()
        updated, variables = peaks + held, ca.vertcat(self.variables, system.held)
        of_held = ca.SX.sym("direction", held)
        direction = ca.vertcat(self.direction, of_held)
        change = ca.densify(sparse.jacobian_product(marked, variables, direction))
        seed, curvature = ca.SX.sym("seed", updated + outputs), ca.SX.sym("curvature", outputs)
        cover, half = sparse.half_hessian_product(ca.dot(seed, marked), variables, direction)
        of_outputs = change[list(range(updated, updated + outputs))]
        left = ca.vertcat(*[direction[index] for index in cover], of_outputs)
        right = ca.vertcat(half, curvature * of_outputs / 2)

        def held_by(d: str) -> str:
            return code.at(self._tangent(d), self.pitch - held, LANES)

        def along(d: str) -> list[Binding]:
            moved = self._read_direction(d, self._tangent(d))
            return [moved, (of_held, code.read_all(held_by(d), held))]

        with code.when(self.second):
            seeds = code.read_all(row.tape("multipliers"), updated) + by_endpoint(row, "seeds")
            known = [
                (system.point, code.view(row.tape("points"), size + held, vector=True)),
                (seed, seeds),
                (curvature, by_endpoint(row, "curvatures")),
            ]
            with code.loop(0, self.width) as d:
                self._write_factors(d, *row.evaluate([left, right], *known, *along(d)))
            self._add_factors(left.numel())
        point = (system.point, code.view(row.tape("points"), size + held, vector=True))
        slopes = code.at(code.pointer("vectors"), mark, outputs * self.width * LANES)
        with code.loop(0, self.width) as d:
            (changes,) = row.evaluate([change], point, *along(d))
            code.write_all(changes[:peaks], code.at(self._tangent(d), size - peaks, LANES))
            code.write_all(changes[peaks:updated], held_by(d))
            code.write_all(changes[updated:], code.at(slopes, d, LANES), self.width * LANES)

    def _recur(self, segment: str, transition: str) -> None:
        code, size, width = self.code, self.size, self.width
        half, to_go = code.pointer("half"), code.pointer("to_go")
        product = (code.pointer("left"), size, 1)
        moves = (transition, size, 1)
        multiply(code, product, moves, (to_go, size, 1), (width, size, size), add=False)
        multiply(code, (half, width, 1), moves, product, (width, width, size), add=True)

        slopes = 2 * self.system.outputs.numel() * width * LANES
        couplings = code.at(code.pointer("vectors"), code.integer("segments"), slopes)
        couplings = code.at(couplings, segment, (width - size) * width * LANES)

        def entries(i: str, j: str) -> tuple[Operand, Operand]:
            """Return the entry of the half, and that of the whole."""
            entry = code.read(code.at(half, i, width * LANES), j)
            return entry, code.binary("fadd", entry, code.read(code.at(half, j, width * LANES), i))

        with code.loop(0, size) as i, code.loop(0, size) as j:
            halved = code.binary("fmul", entries(i, j)[1], literal(0.5))
            code.write(halved, code.at(to_go, i, size * LANES), j)
        with code.loop(size, width) as i, code.loop(0, width) as j:
            entry, whole = entries(i, j)
            place = code.at(couplings, code.math("sub", i, size), width * LANES)
            code.write(entry, place, j)
            with code.when(code.test("slt", j, size)):
                code.write(whole, place, j)
