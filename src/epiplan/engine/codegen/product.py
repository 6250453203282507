"""A matrix product in every lane, shared by the derivative kernels."""

from __future__ import annotations

from itertools import product

from epiplan.engine.codegen.builder import LANES, VECTOR, Builder, Integer, Value
from epiplan.engine.codegen.cache import kept_kernel
from epiplan.engine.codegen.native import Kernel

# A tile's sums stay in vector registers while its operands stream past.
_TILE_ROWS, _TILE_COLUMNS = 3, 4
_NAMES = ("c", "c0", "c1", "a", "a0", "a1", "b", "b0", "b1", "m", "n", "depth", "keep")
_TYPES = ["ptr" if name in "abc" else "i64" for name in _NAMES]

# A pointer, and the steps in vectors along the first and the second index.
Matrix = tuple[str, Integer, Integer]


def multiply(
    code: Builder, c: Matrix, a: Matrix, b: Matrix, sizes: tuple[Integer, ...], *, add: bool
) -> None:
    """c[i, j] = sum over l of a[i, l] b[j, l], with `sizes` for i, j and l (at least 1)."""
    values = (*c, *a, *b, *sizes, int(add))
    arguments = ", ".join(f"{kind} {value}" for kind, value in zip(_TYPES, values, strict=True))
    code.statement(f"call void {code.pointer('multiply')}({arguments})")


def product_kernel() -> Kernel:
    return kept_kernel("multiply", _write)


def _write() -> Kernel:
    code = Builder("multiply", ", ".join(f"{t} %{n}" for t, n in zip(_TYPES, _NAMES, strict=True)))
    step = {name: code.math("mul", f"%{name}", LANES) for name in _NAMES if name[-1] in "01"}

    def clamped(start: str, count: int, size: str) -> list[str]:
        # A tile that overhangs repeats the last row or column, and stores the same sums twice.
        last = code.math("sub", size, 1)
        indices = [code.math("add", start, offset) for offset in range(count)]
        return [
            code.pure(f"select i1 {code.test('slt', i, last)}, i64 {i}, i64 {last}")
            for i in indices
        ]

    with code.loop(0, "%n", _TILE_COLUMNS) as first_column:
        columns = clamped(first_column, _TILE_COLUMNS, "%n")
        with code.loop(0, "%m", _TILE_ROWS) as first_row:
            rows = clamped(first_row, _TILE_ROWS, "%m")
            places = [
                code.at(code.at("%c", i, step["c0"]), j, step["c1"])
                for i, j in product(rows, columns)
            ]
            left = [code.at("%a", i, step["a0"]) for i in rows]
            right = [code.at("%b", j, step["b0"]) for j in columns]
            sums = _accumulate(code, left, right, step["a1"], step["b1"])
            with code.when(code.test("ne", "%keep", 0)):
                before = [code.read(place) for place in places]
                for old, total, place in zip(before, sums, places, strict=True):
                    code.write(code.binary("fadd", old, total), place)
            with code.when(code.test("eq", "%keep", 0)):
                for total, place in zip(sums, places, strict=True):
                    code.write(total, place)
    return Kernel(code)


def _accumulate(
    code: Builder, left: list[str], right: list[str], left_step: str, right_step: str
) -> list[Value]:
    """The inner loop, written by hand so that the sums stay in registers."""
    count = len(left) * len(right)
    code.statement("br label %start\nstart:\nbr label %inner\ninner:")
    code.statement("%l = phi i64 [0, %start], [%following, %inner]")
    for k in range(count):
        code.statement(f"%old{k} = phi {VECTOR} [zeroinitializer, %start], [%new{k}, %inner]")
    lefts = [code.read(pointer, "%l", left_step) for pointer in left]
    rights = [code.read(pointer, "%l", right_step) for pointer in right]
    for k, (a, b) in enumerate(product(lefts, rights)):
        code.statement(
            f"%new{k} = fadd contract {VECTOR} %old{k}, {code.binary('fmul', a, b).name}"
        )
    code.statement("%following = add i64 %l, 1\n%more = icmp slt i64 %following, %depth")
    code.statement("br i1 %more, label %inner, label %done\ndone:")
    return [Value(f"%new{k}", True, code.depth) for k in range(count)]
