"""The kernel that turns derivatives by each segment's state into derivatives by the decisions.

This is condensing (Bock and Plitt, A multiple shooting algorithm for direct solution of optimal
control problems, 1984). With a segment's transition [A B], the sensitivities
S = d(state)/d(decisions) are carried forward by S <- A S + B d(controls)/d(decisions).

An *entry* names a vector v over (state, controls) at some segment, a row of lane weights and a
target row. The target gains the weighted sum over the lanes of v [S; d(controls)/d(decisions)].
The kernel needs to know only the number of states, so many systems share it.

A row is written a whole vector at a time, with zeros past its end, so the target needs a vector's
room after its last row.
"""

from __future__ import annotations

from epiplan.engine.codegen.builder import LANES, Builder, Operand
from epiplan.engine.codegen.product import dot, is_small, multiply


def condense_kernel(size: int) -> Builder:
    """Write the condensing kernel for systems of so many states."""
    code = Builder("condense")
    controls = code.integer("controls")
    decisions = code.integer("decisions")
    pitch = size * LANES
    sensitivities, projected = code.pointer("sensitivities"), code.pointer("projected")
    extent = code.math("mul", decisions, size)
    copies = 1 if is_small(size, size) else 2
    code.clear(sensitivities, code.math("mul", extent, copies))
    code.clear(projected, code.math("add", decisions, LANES))
    weights = code.at(code.pointer("weights"), code.integer("block"), LANES)

    with code.loop(0, code.integer("segments")) as segment:
        parity = code.math("and", segment, copies - 1)
        half = code.math("mul", extent, LANES)
        now = code.at(sensitivities, parity, half)
        following = code.at(sensitivities, code.math("xor", parity, copies - 1), half)
        begun = code.read_integer(code.pointer("begun"), segment)
        columns = code.at(code.pointer("columns"), segment, controls)
        first = code.at(code.pointer("first_entries"), segment)

        with code.loop(code.read_integer(first), code.read_integer(first, 1)) as index:
            entry = code.at(code.pointer("entries"), index, 4)
            vector = code.at(code.pointer("vectors"), code.read_integer(entry, 0), LANES)
            weight = code.read(weights, code.read_integer(entry, 1), code.integer("stride"))
            target = code.at(code.pointer("target"), code.read_integer(entry, 2), decisions)
            # Several entries in a row often weigh the same vector.
            with code.when(code.test("ne", code.read_integer(entry, 3), 0)):
                by_state = code.read_all(vector, size)
                with code.loop(0, begun) as column:
                    entries = code.read_all(code.at(now, column, pitch), size)
                    code.write(dot(code, by_state, entries), projected, column)
            with code.loop(0, begun, LANES) as column:
                values = code.read_all(code.at(projected, column, LANES), LANES)
                sums = _lane_sums(code, [code.binary("fmul", weight, x) for x in values])
                code.add(sums, target, column, 1)
            with code.loop(0, controls) as control:
                column = code.read_integer(columns, control)
                with code.when(code.test("sge", column, 0)):
                    direct = code.read(code.at(vector, size, LANES), control)
                    code.add_lanes(code.binary("fmul", weight, direct), target, column)

        width = code.math("add", size, controls)
        transition = code.at(code.pointer("transitions"), segment, code.math("mul", width, pitch))
        matrices = (following, 1, size), (transition, 1, size), (now, size, 1)
        multiply(code, *matrices, (size, begun, size), add=False)
        with code.loop(0, controls) as control:
            column = code.read_integer(columns, control)
            with code.when(code.test("sge", column, 0)), code.loop(0, size) as i:
                push = code.read(code.at(transition, code.math("add", size, control), pitch), i)
                code.add(push, code.at(following, column, pitch), i)
    return code


def _lane_sums(code: Builder, values: list[Operand]) -> Operand:
    """Return the vector whose lane k is the sum over the lanes of value k."""
    names, run = [value.name for value in values], 1
    while len(names) > 1:
        # Of each pair, runs of lanes are taken in turn, so that their order is kept.
        picks = [k - k // run % 2 * (run - LANES) for k in range(LANES)]
        masks = [", ".join(f"i32 {k + shift}" for k in picks) for shift in (0, run)]
        merged = []
        for a, b in zip(names[::2], names[1::2], strict=True):
            both = f"shufflevector {code.doubles} {a}, {code.doubles} {b}, <{LANES} x i32>"
            low, high = (code.pure(f"{both} <{mask}>") for mask in masks)
            merged.append(code.pure(f"fadd {code.doubles} {low}, {high}"))
        names, run = merged, 2 * run
    return Operand(names[0], True, code.depth)
