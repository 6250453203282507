"""Write matrix products as loops: of two matrices in each lane, or a shared one with a vector."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

from epiplan.engine.codegen.builder import LANES, Builder, Integer, Operand
from epiplan.engine.codegen.native import has_avx512, kept_kernel

# A tile's sums stay in vector registers while its operands stream past. AVX-512 holds 32 vectors,
# and other processors 8, on which the larger tile spills and takes two to four times as long.
_LARGE_TILE = (3, 4)
_SMALL_TILE = (3, 2)
# A product with a vector keeps so many sums, which hide the latency of each addition.
_LARGE_BAND = 8
_SMALL_BAND = 4
# For so few terms in a column of a product, calling the tiled kernel costs more than they do.
_MOST_WRITTEN_OUT = 72
_NAMES = ("c", "c0", "c1", "a", "a0", "a1", "b", "b0", "b1", "m", "n", "depth", "keep")
_TYPES = ["ptr" if name in "abc" else "i64" for name in _NAMES]

# A matrix is a pointer, and the steps in vectors along its first and its second index.
Matrix = tuple[str, int, int]


def dot(
    code: Builder, a: Sequence[Operand], b: Sequence[Operand], total: Operand | None = None
) -> Operand:
    """Return the sum of the products of two lists of values, added to any `total`."""
    for x, y in zip(a, b, strict=True):
        total = code.add_product(total, x, y) if total else code.binary("fmul", x, y)
    assert total
    return total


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
            factors = code.read_all(code.past(b[0], j, b[1]), depth, b[2] * LANES)
            for i in range(rows):
                own = code.read_all(code.past(a[0], i, a[1]), depth, a[2] * LANES)
                target = code.past(code.past(c[0], j, c[2]), i, c[1])
                code.write(dot(code, own, factors, code.read(target) if add else None), target)
        return
    values = (*c, *a, *b, *sizes, int(add))
    arguments = ", ".join(f"{kind} {value}" for kind, value in zip(_TYPES, values, strict=True))
    code.statement(f"call void {code.pointer('multiply')}({arguments})")
    code.defaults["multiply"] = kept_kernel(_tiled_product)


def _tiled_product() -> Builder:
    parameters = ", ".join(f"{kind} %{name}" for kind, name in zip(_TYPES, _NAMES, strict=True))
    code = Builder("matrix_product", parameters)
    height, width = _LARGE_TILE if has_avx512() else _SMALL_TILE
    step = {name: code.math("mul", f"%{name}", LANES) for name in _NAMES if name[-1] in "01"}

    def clamped(start: str, count: int, size: str) -> list[str]:
        # A tile that overhangs repeats the last row or column, and stores the same sums twice.
        last = code.math("sub", size, 1)
        indices = [code.math("add", start, offset) for offset in range(count)]
        return [code.either(code.test("slt", i, last), i, last) for i in indices]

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
            sums = code.scratch(len(places))
            code.clear(sums, len(places))
            with code.when(code.test("ne", "%keep", 0)):
                code.write_all([code.read(place) for place in places], sums)
            with code.loop(0, "%depth") as index:
                lefts = [code.read(pointer, index, step["a1"]) for pointer in left]
                rights = [code.read(pointer, index, step["b1"]) for pointer in right]
                code.add_all([code.binary("fmul", a, b) for a, b in product(lefts, rights)], sums)
            for k, place in enumerate(places):
                code.write(code.read(sums, k), place)
    return code


def times_vector(
    code: Builder, rows: Sequence[Sequence[Operand]], vector: Sequence[Operand]
) -> list[Operand]:
    """Return a matrix times a vector. The matrix lies in one array that all lanes share."""
    band = _LARGE_BAND if has_avx512() else _SMALL_BAND
    rows = [*rows, *[rows[-1]] * (-len(rows) % band)]
    bands = [rows[first : first + band] for first in range(0, len(rows), band)]
    packed = _packed(code, [row[j] for b in bands for j in range(len(vector)) for row in b])
    depth = max(value.depth for value in (rows[0][0], *vector))
    operand, result = code.scratch(len(vector)), code.scratch(len(rows))
    for index, value in enumerate(vector):
        place = code.pure(f"getelementptr {code.doubles}, ptr {operand}, i64 {index}", depth)
        stored = code.operand(value, True, depth)
        code.statement(f"store {code.doubles} {stored}, ptr {place}, align 8", depth)
    code.declarations.add(_matrix_vector(band, code.lanes))
    arguments = f"ptr {result}, ptr {packed}, ptr {operand}, i64 {len(rows)}, i64 {len(vector)}"
    code.statement(f"call void @matrix_vector({arguments})", depth)
    return [Operand(result, True, depth, index * code.lanes) for index in range(len(rows))]


def _packed(code: Builder, numbers: Sequence[Operand]) -> str:
    """Return a copy of the numbers in the order of use, made in the outermost loop that can."""
    source, depth = numbers[0].name, numbers[0].depth

    def pack() -> str:
        table, count = f"@{code.label()}", len(numbers)
        offsets = ", ".join(f"i32 {number.offset}" for number in numbers)
        code.declarations |= {f"{table} = internal constant [{count} x i32] [{offsets}]", _gather()}
        copy = code.scratch(-(-count // code.lanes))
        arguments = f"ptr {copy}, ptr {source}, ptr {table}, i64 {count}"
        code.statement(f"call void @gather({arguments})", depth)
        return copy

    return code.once((source, *(number.offset for number in numbers)), depth, pack)


def _gather() -> str:
    code = Builder("gather", "ptr %copy, ptr %numbers, ptr %table, i64 %n")
    with code.loop(0, "%n") as index:
        entry = code.assign(f"getelementptr i32, ptr %table, i64 {index}")
        offset = code.assign(f"sext i32 {code.assign(f'load i32, ptr {entry}')} to i64")
        number = code.read_integer("%numbers", offset)
        code.statement(f"store i64 {number}, ptr {code.at('%copy', index)}")
    return code.text("internal")


def _matrix_vector(band: int, lanes: int) -> str:
    code = Builder("matrix_vector", "ptr %y, ptr %packed, ptr %x, i64 %m, i64 %n", lanes)
    with code.loop(0, "%m", band) as first:
        start, sums = code.at("%packed", first, "%n"), code.scratch(band)
        code.clear(sums, band)
        with code.loop(0, "%n") as column:
            x = code.read("%x", column)
            numbers = code.view(code.at(start, column, band), band, vector=False)
            code.add_all([code.binary("fmul", number, x) for number in numbers], sums)
        code.copy(sums, code.past("%y", first), band)
    return code.text("internal")
