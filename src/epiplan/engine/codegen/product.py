"""Matrix products as loops: of two matrices in every lane, and of a shared one with a vector."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from itertools import product

from epiplan.engine.codegen.builder import LANES, VECTOR, Builder, Integer, Operand
from epiplan.engine.codegen.native import Kernel, has_feature, kept_kernel

# A tile's sums stay in vector registers while its operands stream past. AVX-512 holds 32 vectors,
# and other processors 8, on which the larger tile spills and takes two to four times as long.
_LARGE_TILE = (3, 4)
_SMALL_TILE = (3, 2)
# The same for a product with a vector: enough sums to hide the latency of each addition.
_LARGE_BAND = 8
_SMALL_BAND = 4
# Terms in one column of a product. For so few, calling the tiled kernel costs more than they do.
_MOST_WRITTEN_OUT = 72
_NAMES = ("c", "c0", "c1", "a", "a0", "a1", "b", "b0", "b1", "m", "n", "depth", "keep")
_TYPES = ["ptr" if name in "abc" else "i64" for name in _NAMES]

# A pointer, and the steps in vectors along the first and the second index.
Matrix = tuple[str, int, int]


def is_small(rows: int, depth: int) -> bool:
    """Return whether a product is written out in place. It may then overwrite b."""
    return rows * depth <= _MOST_WRITTEN_OUT


def multiply(
    code: Builder, c: Matrix, a: Matrix, b: Matrix, sizes: tuple[int, Integer, int], *, add: bool
) -> None:
    """Write c[i, j] = sum over l of a[i, l] b[j, l], with `sizes` for i, j and l, each above 0."""
    rows, columns, depth = sizes
    if is_small(rows, depth):
        with code.loop(0, columns) as j:
            target = code.at(c[0], j, c[2] * LANES)
            factors = code.read_all(code.at(b[0], j, b[1] * LANES), depth, b[2] * LANES)
            for i in range(rows):
                own = code.read_all(code.at(a[0], i, a[1] * LANES), depth, a[2] * LANES)
                terms = [code.binary("fmul", x, y) for x, y in zip(own, factors, strict=True)]
                before = [code.read(target, i, c[1] * LANES)] if add else []
                total = reduce(partial(code.binary, "fadd"), before + terms)
                code.write(total, target, i, c[1] * LANES)
        return
    values = (*c, *a, *b, *sizes, int(add))
    arguments = ", ".join(f"{kind} {value}" for kind, value in zip(_TYPES, values, strict=True))
    code.statement(f"call void {code.pointer('multiply')}({arguments})")
    product_kernel()  # it starts to compile


def product_kernel() -> Kernel:
    """Return the tiled kernel that multiplies large matrices."""
    return kept_kernel("multiply", _write)


def _write() -> Kernel:
    code = Builder("multiply", ", ".join(f"{t} %{n}" for t, n in zip(_TYPES, _NAMES, strict=True)))
    height, width = _LARGE_TILE if has_feature("avx512f") else _SMALL_TILE
    step = {name: code.math("mul", f"%{name}", LANES) for name in _NAMES if name[-1] in "01"}

    def clamped(start: str, count: int, size: str) -> list[str]:
        # A tile that overhangs repeats the last row or column, and stores the same sums twice.
        last = code.math("sub", size, 1)
        indices = [code.math("add", start, offset) for offset in range(count)]
        return [
            code.pure(f"select i1 {code.test('slt', i, last)}, i64 {i}, i64 {last}")
            for i in indices
        ]

    with code.loop(0, "%n", width) as first_column:
        columns = clamped(first_column, width, "%n")
        with code.loop(0, "%m", height) as first_row:
            rows = clamped(first_row, height, "%m")
            places = [
                code.at(code.at("%c", i, step["c0"]), j, step["c1"])
                for i, j in product(rows, columns)
            ]
            left = [code.at("%a", i, step["a0"]) for i in rows]
            right = [code.at("%b", j, step["b0"]) for j in columns]
            with code.summing(height * width, "%depth") as (index, terms, sums):
                lefts = [code.read(pointer, index, step["a1"]) for pointer in left]
                rights = [code.read(pointer, index, step["b1"]) for pointer in right]
                terms += [code.binary("fmul", a, b) for a, b in product(lefts, rights)]
            with code.when(code.test("ne", "%keep", 0)):
                before = [code.read(place) for place in places]
                for old, total, place in zip(before, sums, places, strict=True):
                    code.write(code.binary("fadd", old, total), place)
            with code.when(code.test("eq", "%keep", 0)):
                for total, place in zip(sums, places, strict=True):
                    code.write(total, place)
    return Kernel(code)


def times_vector(
    code: Builder, rows: Sequence[Sequence[Operand]], vector: Sequence[Operand]
) -> list[Operand]:
    """Return a matrix times a vector. The matrix lies in one array that all lanes share."""
    band = _LARGE_BAND if has_feature("avx512f") else _SMALL_BAND
    rows = [*rows, *[rows[-1]] * (-len(rows) % band)]
    bands = [rows[first : first + band] for first in range(0, len(rows), band)]
    packed = _packed(code, [row[j] for b in bands for j in range(len(vector)) for row in b])
    depth = max(value.depth for value in (rows[0][0], *vector))
    operand, result = code.scratch(len(vector)), code.scratch(len(rows))
    for index, value in enumerate(vector):
        place = code.pure(f"getelementptr {VECTOR}, ptr {operand}, i64 {index}", depth)
        code.statement(f"store {VECTOR} {code.operand(value, True, depth)}, ptr {place}", depth)
    code.declarations.add(_times_vector(band))
    pointers = ", ".join(f"ptr {p}" for p in (result, packed, operand))
    code.statement(f"call void @apply({pointers}, i64 {len(rows)}, i64 {len(vector)})", depth)
    return [Operand(result, True, depth, index * LANES) for index in range(len(rows))]


def _packed(code: Builder, numbers: Sequence[Operand]) -> str:
    """Return a copy in the order of use, made in the outermost loop that can."""
    source, depth = numbers[0].name, numbers[0].depth

    def pack() -> str:
        table = code.table([number.offset or 0 for number in numbers])
        copy = code.scratch(-(-len(numbers) // LANES))
        code.declarations.add(_gather())
        pointers = ", ".join(f"ptr {p}" for p in (copy, source, table))
        code.statement(f"call void @gather({pointers}, i64 {len(numbers)})", depth)
        return copy

    return code.once((source, *(number.offset for number in numbers)), depth, pack)


def _gather() -> str:
    code = Builder("gather", "ptr %copy, ptr %numbers, ptr %table, i64 %n")
    with code.loop(0, "%n") as index:
        place = code.at("%numbers", code.look_up("%table", index))
        number = code.assign(f"load double, ptr {place}")
        code.statement(f"store double {number}, ptr {code.at('%copy', index)}")
    return code.text().replace("define", "define internal")


def _times_vector(band: int) -> str:
    code = Builder("apply", "ptr %y, ptr %packed, ptr %x, i64 %m, i64 %n")
    with code.loop(0, "%m", band) as first:
        start = code.at("%packed", first, "%n")
        with code.summing(band, "%n") as (column, terms, sums):
            x = code.read("%x", column)
            numbers = code.view(code.at(start, column, band), band, vector=False)
            terms += [code.binary("fmul", number, x) for number in numbers]
        code.write_all(sums, code.at("%y", first, LANES))
    return code.text().replace("define", "define internal")
