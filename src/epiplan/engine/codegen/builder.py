"""A small writer of LLVM IR whose floating-point values are scalars or one value per lane.

Arithmetic is placed in the outermost loop that holds all its operands, so what depends only on
parameters is computed once per block, and a Jacobian once for all directions. Doing that here
lets us skip LLVM's optimiser, which would cost more than a small solve.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby

LANES = 8
VECTOR = f"<{LANES} x double>"
WORDS = f"<{LANES} x i64>"
# Larger working arrays are not put on the stack, which may be as small as 512 kB in a thread.
_MOST_ON_STACK = 64  # vectors
# Work on more vectors than this is a loop, as compiling it unrolled takes more than linear time.
MOST_UNROLLED = 32
# LLVM schedules from one call to the next, in time that grows as the square of the stores between.
_STATEMENTS_IN_REGION = 128

Integer = int | str


@dataclass(frozen=True, slots=True)
class Operand:
    """A register, a literal, or a read-only place in memory that is loaded where it is used."""

    name: str
    vector: bool
    depth: int
    offset: int | None = None  # in doubles from the pointer `name`; None if not in memory


def literal(number: float) -> Operand:
    """Return a number as an operand."""
    return Operand("0x" + struct.pack(">d", number).hex(), False, 0)


@dataclass
class _Scope:
    lines: list[str] = field(default_factory=list)
    known: dict[Hashable, str] = field(default_factory=dict)
    statements: int = 0


class Builder:
    """Writes one function. A kernel takes one array of 64-bit words, named by `arguments`."""

    def __init__(self, name: str, parameters: str = "ptr %words") -> None:
        self.name = name
        self.arguments: list[str] = []
        self.declarations: set[str] = set()
        self.scratch_vectors = 0  # the size of the argument `scratch`, which the caller provides
        self._parameters = parameters
        self._scopes = [_Scope()]
        self._count = 0

    def text(self) -> str:
        """Return the function's IR."""
        body = "\n".join(self._scopes[0].lines)
        return f"define void @{self.name}({self._parameters}) nounwind {{\n{body}\nret void\n}}\n"

    @property
    def depth(self) -> int:
        """Return how many loops and branches enclose the present scope."""
        return len(self._scopes) - 1

    def statement(self, line: str, depth: int = -1) -> None:
        """Write an instruction that has an effect and no result."""
        scope = self._scopes[depth]
        scope.lines.append(line)
        scope.statements += 1
        if scope.statements % _STATEMENTS_IN_REGION == 0:
            self.declarations.add("define internal void @pause() noinline {\nret void\n}")
            scope.lines.append("call void @pause()")

    def assign(self, instruction: str, depth: int = -1) -> str:
        """Write an instruction, and return the register of its result."""
        self._count += 1
        name = f"%v{self._count}"
        self._scopes[depth].lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str, depth: int = -1) -> str:
        """Return the register of an instruction, which is written once in its scope."""
        known = self._scopes[depth].known
        if instruction not in known:
            known[instruction] = self.assign(instruction, depth)
        return known[instruction]

    def once(self, key: Hashable, depth: int, write: Callable[[], str]) -> str:
        """Return what `write` returned when that scope first met the key."""
        known = self._scopes[depth].known
        if key not in known:
            known[key] = write()
        return known[key]

    # Integers and addresses

    def integer(self, name: str, kind: str = "i64") -> str:
        """Return the kernel's argument of that name."""
        if name not in self.arguments:
            self.arguments.append(name)
        place = self.pure(f"getelementptr i64, ptr %words, i64 {self.arguments.index(name)}", 0)
        return self.pure(f"load {kind}, ptr {place}", 0)

    def pointer(self, name: str) -> str:
        """Return the kernel's argument of that name, as an address."""
        return self.integer(name, "ptr")

    def math(self, operation: str, a: Integer, b: Integer) -> str:
        """Return the result of an operation on two integers."""
        return self.pure(f"{operation} i64 {a}, {b}")

    def at(self, pointer: str, index: Integer, stride: Integer = 1) -> str:
        """Return the address `index * stride` doubles or integers past `pointer`."""
        if isinstance(index, int) and isinstance(stride, int):
            offset: Integer = index * stride
        else:
            offset = index if stride == 1 else self.math("mul", index, stride)
        if offset == 0:
            return pointer
        return self.pure(f"getelementptr double, ptr {pointer}, i64 {offset}")

    def read_integer(self, pointer: str, index: Integer = 0) -> str:
        """Load one integer from an array."""
        return self.assign(f"load i64, ptr {self.at(pointer, index)}")

    def test(self, comparison: str, a: Integer, b: Integer) -> str:
        """Return the result of comparing two integers."""
        return self.pure(f"icmp {comparison} i64 {a}, {b}")

    def given(self, pointer: str) -> str:
        """Return whether a pointer is not null."""
        return self.pure(f"icmp ne ptr {pointer}, null")

    def scratch(self, vectors: int) -> str:
        """Return working memory that lasts for one call of the kernel."""
        if vectors <= _MOST_ON_STACK:
            return self.assign(f"alloca {VECTOR}, i64 {max(vectors, 1)}, align 64", 0)
        start, self.scratch_vectors = self.scratch_vectors, self.scratch_vectors + vectors
        return self.assign(f"getelementptr {VECTOR}, ptr {self.pointer('scratch')}, i64 {start}", 0)

    def table(self, integers: Sequence[int]) -> str:
        """Return a constant array, for `look_up`."""
        name, items = f"@{self._label()}", ", ".join(f"i32 {item}" for item in integers)
        self.declarations.add(f"{name} = internal constant [{len(integers)} x i32] [{items}]")
        return name

    def look_up(self, table: str, index: Integer) -> str:
        """Load one entry of a `table`."""
        place = self.pure(f"getelementptr i32, ptr {table}, i64 {index}")
        return self.pure(f"sext i32 {self.pure(f'load i32, ptr {place}')} to i64")

    # Floating point

    def read(self, pointer: str, index: Integer = 0, stride: Integer = LANES) -> Operand:
        """Load one vector from an array."""
        place = self.at(pointer, index, stride)
        return Operand(self.assign(f"load {VECTOR}, ptr {place}, align 8"), True, self.depth)

    def read_all(self, pointer: str, count: int, stride: Integer = LANES) -> list[Operand]:
        """Load `count` vectors that lie `stride` doubles apart."""
        if count <= MOST_UNROLLED:
            return [self.read(pointer, index, stride) for index in range(count)]
        copy = self.scratch(count)
        with self.loop(0, count) as index:
            self.write(self.read(pointer, index, stride), copy, index)
        return self.view(copy, count, vector=True)

    def gather(self, pointer: str, indices: str) -> Operand:
        """Load one double for each lane, at that lane's index."""
        value = "poison"
        for lane in range(LANES):
            index = self.assign(f"extractelement {WORDS} {indices}, i64 {lane}")
            entry = self.assign(f"load double, ptr {self.at(pointer, index)}")
            value = self.assign(f"insertelement {VECTOR} {value}, double {entry}, i64 {lane}")
        return Operand(value, True, self.depth)

    def view(self, pointer: str, count: int, *, vector: bool) -> list[Operand]:
        """Return consecutive values in memory that nothing writes while this scope is open."""
        width = LANES if vector else 1
        return [Operand(pointer, vector, self.depth, index * width) for index in range(count)]

    def write(
        self, value: Operand, pointer: str, index: Integer = 0, stride: Integer = LANES
    ) -> None:
        """Store one vector in an array."""
        stored = self.operand(value, True)
        self.statement(f"store {VECTOR} {stored}, ptr {self.at(pointer, index, stride)}, align 8")

    def write_all(self, values: Sequence[Operand], pointer: str, stride: Integer = LANES) -> None:
        """Store vectors `stride` doubles apart."""

        def origin(index: int) -> tuple[str, int | None]:
            """Equal for vectors that follow one another in memory."""
            value = values[index]
            in_memory = value.vector and value.offset is not None
            return value.name, (value.offset or 0) - index * LANES if in_memory else None

        for (source, offset), group in groupby(range(len(values)), origin):
            run = list(group)
            if offset is None or len(run) <= MOST_UNROLLED:
                for index in run:
                    self.write(values[index], pointer, index, stride)
                continue
            with self.loop(run[0], run[-1] + 1) as place:
                self.write(self.read(self.at(source, offset), place), pointer, place, stride)

    def add_all(self, values: Sequence[Operand], pointer: str) -> None:
        """Add vectors to those that follow one another in memory."""
        for index, value in enumerate(values):
            if value != literal(0):
                self.write(self.binary("fadd", self.read(pointer, index), value), pointer, index)

    def operand(self, value: Operand, vector: bool, depth: int = -1) -> str:
        """Return a value's name in the IR, loaded and spread over the lanes if need be."""
        name = value.name
        if value.offset is not None:
            place = self.pure(f"getelementptr double, ptr {name}, i64 {value.offset}", depth)
            kind = VECTOR if value.vector else "double"
            name = self.pure(f"load {kind}, ptr {place}, align 8", depth)
        if value.vector or not vector:
            return name
        if name.startswith("0x"):
            return f"splat (double {name})"
        first = self.pure(f"insertelement {VECTOR} poison, double {name}, i64 0", depth)
        mask = f"<{LANES} x i32> zeroinitializer"
        return self.pure(f"shufflevector {VECTOR} {first}, {VECTOR} poison, {mask}", depth)

    def apply(self, *templates: str, on: Sequence[Operand]) -> Operand:
        """Emit instructions in turn. `{0}`.. are the operands, then each earlier result."""
        vector = any(value.vector for value in on)
        depth = max(value.depth for value in on)
        names = [self.operand(value, vector, depth) for value in on]
        types = {
            "T": VECTOR if vector else "double",
            "B": f"<{LANES} x i1>" if vector else "i1",
            "S": f"v{LANES}f64" if vector else "f64",
        }
        for template in templates:
            names.append(self.pure(template.format(*names, **types), depth))
        return Operand(names[-1], vector, depth)

    def binary(self, operation: str, a: Operand, b: Operand) -> Operand:
        """Return the result of a floating-point operation on two values."""
        return self.apply(operation + " contract {T} {0}, {1}", on=(a, b))

    def add_product(self, total: Operand, a: Operand, b: Operand) -> Operand:
        """Return total + a * b."""
        return self.binary("fadd", total, self.binary("fmul", a, b))

    def add_lanes_to(self, value: Operand, pointer: str, index: Integer) -> None:
        """Add the sum over the lanes to one double in memory."""
        function = f"double @llvm.vector.reduce.fadd.v{LANES}f64"
        self.declarations.add(f"declare {function}(double, {VECTOR})")
        place = self.at(pointer, index)
        before = self.assign(f"load double, ptr {place}")
        lanes = self.operand(value, True)
        after = self.assign(f"call reassoc {function}(double {before}, {VECTOR} {lanes})")
        self.statement(f"store double {after}, ptr {place}")

    def lane_sums(self, values: Sequence[Operand]) -> Operand:
        """Return the vector whose lane k is the sum over the lanes of value k."""
        names, run = [self.operand(value, True) for value in values], 1
        while len(names) > 1:
            # Of each pair, runs of lanes are taken in turn, so that their order is kept.
            picks = [k - k // run % 2 * (run - LANES) for k in range(LANES)]
            masks = [", ".join(f"i32 {k + shift}" for k in picks) for shift in (0, run)]
            merged = []
            for a, b in zip(names[::2], names[1::2], strict=True):
                both = f"shufflevector {VECTOR} {a}, {VECTOR} {b}, <{LANES} x i32>"
                low, high = (self.pure(f"{both} <{mask}>") for mask in masks)
                merged.append(self.pure(f"fadd {VECTOR} {low}, {high}"))
            names, run = merged, 2 * run
        return Operand(names[0], True, self.depth)

    # Control flow

    def _label(self) -> str:
        self._count += 1
        return f"b{self._count}"

    @contextmanager
    def _nested(self, before: str, after: str) -> Iterator[None]:
        self._scopes.append(_Scope())
        yield
        body = self._scopes.pop().lines
        self._scopes[-1].lines += [before, *body, after]

    @contextmanager
    def loop(self, start: Integer, stop: Integer, step: int = 1) -> Iterator[str]:
        """Open a loop over a range, and yield its index."""
        b = self._label()
        comparison = "slt" if step > 0 else "sgt"
        before = (
            f"br label %{b}.in\n{b}.in:\nbr label %{b}.head\n{b}.head:\n"
            f"%{b}.i = phi i64 [{start}, %{b}.in], [%{b}.j, %{b}.next]\n"
            f"%{b}.go = icmp {comparison} i64 %{b}.i, {stop}\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.body:"
        )
        after = (
            f"br label %{b}.next\n{b}.next:\n%{b}.j = add i64 %{b}.i, {step}\n"
            f"br label %{b}.head\n{b}.out:"
        )
        with self._nested(before, after):
            yield f"%{b}.i"

    @contextmanager
    def summing(
        self, count: int, stop: Integer
    ) -> Iterator[tuple[str, list[Operand], list[Operand]]]:
        """Open a loop, run at least once, that keeps `count` sums in registers.

        It yields its index, a list for the body to fill with each sum's term, and the sums.
        """
        b = self._label()
        before = f"br label %{b}.in\n{b}.in:\nbr label %{b}.body\n{b}.body:\n"
        before += f"%{b}.i = phi i64 [0, %{b}.in], [%{b}.j, %{b}.body]"
        for k in range(count):
            before += f"\n%{b}.old{k} = phi {VECTOR} [zeroinitializer, %{b}.in], "
            before += f"[%{b}.sum{k}, %{b}.body]"
        after = (
            f"%{b}.j = add i64 %{b}.i, 1\n%{b}.go = icmp slt i64 %{b}.j, {stop}\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.out:"
        )
        terms: list[Operand] = []
        sums = [Operand(f"%{b}.sum{k}", True, self.depth) for k in range(count)]
        with self._nested(before, after):
            yield f"%{b}.i", terms, sums
            for k, term in enumerate(terms):
                self.statement(f"%{b}.sum{k} = fadd contract {VECTOR} %{b}.old{k}, {term.name}")

    @contextmanager
    def repeating(self, most: int) -> Iterator[tuple[str, list[str]]]:
        """Open a loop. Yield its index, and a list for the body to put "go on?" into."""
        b = self._label()
        before = f"br label %{b}.in\n{b}.in:\nbr label %{b}.body\n{b}.body:\n"
        before += f"%{b}.i = phi i64 [0, %{b}.in], [%{b}.j, %{b}.next]"
        after = (
            f"br label %{b}.next\n{b}.next:\n%{b}.j = add i64 %{b}.i, 1\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.out:"
        )
        again: list[str] = []
        with self._nested(before, after):
            yield f"%{b}.i", again
            self.statement(f"%{b}.go = and i1 {again[0]}, {self.test('slt', f'%{b}.i', most - 1)}")

    @contextmanager
    def carrying(
        self, first: Sequence[Operand], times: int
    ) -> Iterator[tuple[str, list[Operand], list[Operand]]]:
        """Open a loop, run at least once, that keeps values in registers between passes.

        It yields its index, the values, and a list for the body to fill with their successors.
        After the loop that list holds the last of them.
        """
        b, names = self._label(), [self.operand(value, True) for value in first]
        before = f"br label %{b}.in\n{b}.in:\nbr label %{b}.body\n{b}.body:\n"
        before += f"%{b}.i = phi i64 [0, %{b}.in], [%{b}.j, %{b}.next]"
        for k, name in enumerate(names):
            before += f"\n%{b}.old{k} = phi {VECTOR} [{name}, %{b}.in], [%{b}.new{k}, %{b}.next]"
        after = (
            f"br label %{b}.next\n{b}.next:\n%{b}.j = add i64 %{b}.i, 1\n"
            f"%{b}.go = icmp slt i64 %{b}.j, {times}\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.out:"
        )
        new: list[Operand] = []
        with self._nested(before, after):
            old = [Operand(f"%{b}.old{k}", True, self.depth) for k in range(len(names))]
            yield f"%{b}.i", old, new
            for k, value in enumerate(new):
                name = self.operand(value, True)
                self._scopes[-1].lines.append(f"%{b}.new{k} = bitcast {VECTOR} {name} to {VECTOR}")
        new[:] = [Operand(f"%{b}.new{k}", True, self.depth) for k in range(len(new))]

    def any_lane(self, value: Operand) -> str:
        """Return whether a value is above zero in some lane."""
        lanes = self.assign(f"fcmp ogt {VECTOR} {self.operand(value, True)}, zeroinitializer")
        bits = self.assign(f"bitcast <{LANES} x i1> {lanes} to i{LANES}")
        return self.assign(f"icmp ne i{LANES} {bits}, 0")

    def here(self, value: Operand) -> Operand:
        """Return the value so marked that what is computed from it stays in this scope."""
        return replace(value, depth=self.depth)

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Open a branch that runs only if the condition holds."""
        b = self._label()
        before = f"br i1 {condition}, label %{b}.then, label %{b}.out\n{b}.then:"
        with self._nested(before, f"br label %{b}.out\n{b}.out:"):
            yield

    def clear(self, pointer: str, vectors: Integer) -> None:
        """Set so many vectors of memory to zero."""
        self.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
        size = self.math("mul", vectors, 8 * LANES)
        self.statement(f"call void @llvm.memset.p0.i64(ptr {pointer}, i8 0, i64 {size}, i1 false)")
