"""A small writer of LLVM IR, whose floating-point values are scalars or vectors of lanes.

A *lane* holds one sample, and a *block* is as many samples as a vector has lanes. Arithmetic is
placed in the outermost loop that holds all its operands, so what depends only on parameters is
computed once for a block, and a Jacobian once for all directions. Doing that here lets us skip
LLVM's optimiser, which would take longer than a small solve.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

LANES = 8  # doubles in a cache line, and in the widest register (AVX-512)
# A small model's operations mostly wait for one another. With two registers to a value, the second
# is computed during that wait, which saves a quarter of the time of a plan in hospital-alerts.
WIDE_LANES = 2 * LANES
# Larger working arrays are not put on the stack, which may be as small as 512 kB in a thread.
_MOST_ON_STACK = 64  # vectors
MOST_IN_REGISTERS = 16  # vectors of one array, which is half of AVX-512's registers
# Work on more vectors than this is a loop, as compiling it unrolled takes more than linear time.
MOST_UNROLLED = 32
# LLVM schedules from one call to the next, in time that grows as the square of the stores between.
_STATEMENTS_IN_REGION = 128

Integer = int | str


class Operand(NamedTuple):
    """An Operand is a register, a literal, or a place in memory that is loaded where it is used."""

    name: str
    vector: bool
    depth: int  # how many loops and branches enclose its definition
    offset: int | None = None  # in doubles from the pointer `name`, or None if not in memory


def literal(number: float) -> Operand:
    """Return a number as an operand."""
    return Operand("0x" + struct.pack(">d", number).hex(), False, 0)


ZERO = literal(0)
ONE = literal(1)


@dataclass
class _Scope:
    lines: list[str] = field(default_factory=list)
    known: dict[Hashable, str] = field(default_factory=dict)
    statements: int = 0


class Builder:
    """A Builder writes one function. By default that takes an array of named 64-bit `arguments`."""

    def __init__(self, name: str, parameters: str = "ptr %words", lanes: int = LANES) -> None:
        self.name, self.lanes = name, lanes
        self.doubles, self.words = f"<{lanes} x double>", f"<{lanes} x i64>"
        self.arguments: dict[str, int] = {}  # the place of each
        self.defaults: dict[str, Any] = {}  # arguments that the caller need not give
        self.declarations: set[str] = set()
        self.scratch_vectors = 0  # the size of the argument `scratch`
        self._parameters = parameters
        self._scopes = [_Scope()]
        self._count = 0
        self._types = {
            False: {"T": "double", "B": "i1"},
            True: {"T": self.doubles, "B": f"<{lanes} x i1>", "W": self.words},
        }

    def text(self, linkage: str = "") -> str:
        """Return the function's IR."""
        body = "\n".join([*self._scopes[0].lines, "ret void"])
        return f"define {linkage} void @{self.name}({self._parameters}) nounwind {{\n{body}\n}}\n"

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
            self.declarations.add("define internal void @barrier() noinline {\nret void\n}")
            scope.lines.append("call void @barrier()")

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
        index = self.arguments.setdefault(name, len(self.arguments))
        place = self.pure(f"getelementptr i64, ptr %words, i64 {index}", 0)
        return self.pure(f"load {kind}, ptr {place}", 0)

    def pointer(self, name: str) -> str:
        """Return the kernel's argument of that name, as an address."""
        return self.integer(name, "ptr")

    def math(self, operation: str, a: Integer, b: Integer) -> str:
        """Return the result of an operation on two integers."""
        return self.pure(f"{operation} i64 {a}, {b}")

    def test(self, comparison: str, a: Integer, b: Integer) -> str:
        """Return the result of comparing two integers."""
        return self.pure(f"icmp {comparison} i64 {a}, {b}")

    def either(self, condition: str, yes: Integer, no: Integer) -> str:
        """Return one of two integers, as a `test` decides."""
        return self.pure(f"select i1 {condition}, i64 {yes}, i64 {no}")

    def at(self, pointer: str, index: Integer, stride: Integer = 1) -> str:
        """Return the address `index * stride` doubles or integers past `pointer`."""
        if index == 0:
            return pointer
        if isinstance(index, int) and isinstance(stride, int):
            index *= stride
        elif stride != 1:
            index = self.math("mul", index, stride)
        return self.pure(f"getelementptr double, ptr {pointer}, i64 {index}")

    def past(self, pointer: str, index: Integer, vectors: int = 1) -> str:
        """Return the address `index * vectors` vectors past `pointer`."""
        return self.at(pointer, index, vectors * self.lanes)

    def read_integer(self, pointer: str, index: Integer = 0, kind: str = "i64") -> str:
        """Load one integer from an array, or one address if the `kind` is `ptr`."""
        return self.assign(f"load {kind}, ptr {self.at(pointer, index)}")

    def scratch(self, vectors: int) -> str:
        """Return working memory that lasts for one call of the kernel.

        If it is small, and only ever read at constant places, LLVM keeps it in registers.
        """
        if vectors <= MOST_IN_REGISTERS:
            return self.assign(f"alloca [{vectors} x {self.doubles}], align 64", 0)
        if vectors <= _MOST_ON_STACK:
            return self.assign(f"alloca {self.doubles}, i64 {vectors}, align 64", 0)
        start, self.scratch_vectors = self.scratch_vectors, self.scratch_vectors + vectors
        heap = self.pointer("scratch")
        return self.assign(f"getelementptr {self.doubles}, ptr {heap}, i64 {start}", 0)

    # Floating point. Vectors lie `stride` doubles apart, or by default one after another.

    def read(self, pointer: str, index: Integer = 0, stride: Integer = 0) -> Operand:
        """Load one vector from an array."""
        place = self.at(pointer, index, stride or self.lanes)
        return Operand(self.assign(f"load {self.doubles}, ptr {place}, align 8"), True, self.depth)

    def read_all(self, pointer: str, count: int, stride: Integer = 0) -> list[Operand]:
        """Load so many vectors from an array."""
        if count <= MOST_UNROLLED:
            return [self.read(pointer, index, stride) for index in range(count)]
        copy = self.scratch(count)
        self.copy(pointer, copy, count, (stride, 0))
        return self.view(copy, count, vector=True)

    def view(self, pointer: str, count: int, *, vector: bool) -> list[Operand]:
        """Return consecutive values in memory that nothing writes while this scope is open."""
        width, depth = self.lanes if vector else 1, self.depth
        return [Operand(pointer, vector, depth, index * width) for index in range(count)]

    def write(self, value: Operand, pointer: str, index: Integer = 0, stride: Integer = 0) -> None:
        """Store one vector in an array."""
        stored, place = self.operand(value, True), self.at(pointer, index, stride or self.lanes)
        self.statement(f"store {self.doubles} {stored}, ptr {place}, align 8")

    def write_all(self, values: Sequence[Operand], pointer: str, stride: Integer = 0) -> None:
        """Store vectors in an array."""
        for index, value in enumerate(values):
            self.write(value, pointer, index, stride)

    def copy(
        self, source: str, target: str, count: int, strides: tuple[Integer, Integer] = (0, 0)
    ) -> None:
        """Copy so many vectors from one array to another."""
        for index in self.each(count):
            self.write(self.read(source, index, strides[0]), target, index, strides[1])

    def add(self, value: Operand, pointer: str, index: Integer = 0, stride: Integer = 0) -> None:
        """Add a vector to one in an array."""
        if value != ZERO:
            total = self.binary("fadd", self.read(pointer, index, stride), value)
            self.write(total, pointer, index, stride)

    def add_all(self, values: Sequence[Operand], pointer: str) -> None:
        """Add vectors to those at the head of an array."""
        for index, value in enumerate(values):
            self.add(value, pointer, index)

    def add_lanes(self, value: Operand, pointer: str, index: Integer) -> None:
        """Add the sum over the lanes to one double in an array."""
        function = f"double @llvm.vector.reduce.fadd.v{self.lanes}f64"
        self.declarations.add(f"declare {function}(double, {self.doubles})")
        place, lanes = self.at(pointer, index), self.operand(value, True)
        before = self.assign(f"load double, ptr {place}")
        after = self.assign(f"call reassoc {function}(double {before}, {self.doubles} {lanes})")
        self.statement(f"store double {after}, ptr {place}")

    def clear(self, pointer: str, vectors: Integer) -> None:
        """Set so many vectors of memory to zero."""
        if isinstance(vectors, int) and vectors <= MOST_IN_REGISTERS:
            self.write_all([ZERO] * vectors, pointer)
            return
        self.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
        size = self.math("mul", vectors, 8 * self.lanes)
        self.statement(f"call void @llvm.memset.p0.i64(ptr {pointer}, i8 0, i64 {size}, i1 false)")

    def operand(self, value: Operand, vector: bool, depth: int = -1) -> str:
        """Return a value's name in the IR, loaded and broadcast to the lanes if need be."""
        name = value.name
        if value.offset is not None:
            place = self.pure(f"getelementptr double, ptr {name}, i64 {value.offset}", depth)
            name = self.pure(f"load {self._types[value.vector]['T']}, ptr {place}, align 8", depth)
        return name if value.vector or not vector else self.broadcast("double", name, depth)

    def broadcast(self, kind: str, scalar: Integer, depth: int = -1) -> str:
        """Return a vector that has a scalar of this type in every lane."""
        if not str(scalar).startswith("%"):
            return f"splat ({kind} {scalar})"
        vector, mask = f"<{self.lanes} x {kind}>", f"<{self.lanes} x i32> zeroinitializer"
        first = self.pure(f"insertelement {vector} poison, {kind} {scalar}, i64 0", depth)
        return self.pure(f"shufflevector {vector} {first}, {vector} poison, {mask}", depth)

    def apply(self, *templates: str, on: Sequence[Operand]) -> Operand:
        """Write instructions in turn, and return the result of the last.

        In a template, `{0}` and so on stand for the operands, and then for each earlier result.
        `{T}`, `{B}` and `{W}` are the types of doubles, booleans and 64-bit integers.
        """
        vector, depth = any(value.vector for value in on), max(value.depth for value in on)
        names = [self.operand(value, vector, depth) for value in on]
        for template in templates:
            names.append(self.pure(template.format(*names, **self._types[vector]), depth))
        return Operand(names[-1], vector, depth)

    def binary(self, operation: str, a: Operand, b: Operand) -> Operand:
        """Return the result of a floating-point operation on two values."""
        return self.apply(operation + " contract {T} {0}, {1}", on=(a, b))

    def add_product(self, total: Operand, a: Operand, b: Operand) -> Operand:
        """Return total + a * b."""
        return self.binary("fadd", total, self.binary("fmul", a, b))

    def choose(self, comparison: str, a: Operand, b: Operand, yes: Operand, no: Operand) -> Operand:
        """Return `yes` in the lanes where a compares so with b, and `no` in the others."""
        compare = f"fcmp {comparison} {{T}} {{0}}, {{1}}"
        return self.apply(compare, "select {B} {4}, {T} {2}, {T} {3}", on=(a, b, yes, no))

    def here(self, values: Sequence[Operand]) -> list[Operand]:
        """Return the values so marked that what is computed from them stays in this scope."""
        return [value._replace(depth=self.depth) for value in values]

    # Control flow

    def any_lane(self, value: Operand, comparison: str = "ogt") -> str:
        """Return whether a value is above zero in some lane, or compares otherwise with zero."""
        name = self.operand(value, True)
        lanes = self.assign(f"fcmp {comparison} {self.doubles} {name}, zeroinitializer")
        bits = self.assign(f"bitcast <{self.lanes} x i1> {lanes} to i{self.lanes}")
        return self.assign(f"icmp ne i{self.lanes} {bits}, 0")

    def label(self) -> str:
        """Return a name that is new in this function."""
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
        """Open a loop over `range(start, stop, step)`, and yield its index."""
        b = self.label()
        comparison = "slt" if step > 0 else "sgt"
        before = (
            f"br label %{b}.in\n{b}.in:\nbr label %{b}.head\n{b}.head:\n"
            f"%{b}.i = phi i64 [{start}, %{b}.in], [%{b}.j, %{b}.next]\n"
            f"%{b}.go = icmp {comparison} i64 %{b}.i, {stop}\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.body:"
        )
        # `freeze` hides the index from LLVM's strength reduction, which would take a sixth of the
        # time to compile, and gains nothing beside vector arithmetic.
        after = (
            f"br label %{b}.next\n{b}.next:\n%{b}.k = add i64 %{b}.i, {step}\n"
            f"%{b}.j = freeze i64 %{b}.k\nbr label %{b}.head\n{b}.out:"
        )
        with self._nested(before, after):
            yield f"%{b}.i"

    def between(
        self, start: Integer, stop: Integer, step: int = 1, *, reverse: bool = False
    ) -> AbstractContextManager[str]:
        """Open the same loop in either direction. The step must divide `stop - start`."""
        if reverse:
            return self.loop(self.math("sub", stop, step), self.math("sub", start, 1), -step)
        return self.loop(start, stop, step)

    def each(self, count: int) -> Iterator[Integer]:
        """Yield each index below `count` or, if they are many, the index of one loop over them."""
        if count <= MOST_UNROLLED:
            yield from range(count)
            return
        with self.loop(0, count) as index:
            yield index

    @contextmanager
    def repeating(self, most: Integer) -> Iterator[tuple[str, list[str]]]:
        """Open a loop that runs at least once, and at most so many times.

        It yields its index, and a list to which the body appends the condition for going on.
        """
        b = self.label()
        before = f"br label %{b}.in\n{b}.in:\nbr label %{b}.body\n{b}.body:\n"
        before += f"%{b}.i = phi i64 [0, %{b}.in], [%{b}.j, %{b}.next]"
        after = (
            f"br label %{b}.next\n{b}.next:\n%{b}.j = add i64 %{b}.i, 1\n"
            f"br i1 %{b}.go, label %{b}.body, label %{b}.out\n{b}.out:"
        )
        again: list[str] = []
        with self._nested(before, after):
            yield f"%{b}.i", again
            is_early = self.test("slt", f"%{b}.i", self.math("sub", most, 1))
            self.statement(f"%{b}.go = and i1 {again[0]}, {is_early}")

    def when(self, condition: str) -> AbstractContextManager[None]:
        """Open a branch that runs only if the condition holds."""
        b = self.label()
        before = f"br i1 {condition}, label %{b}.then, label %{b}.out\n{b}.then:"
        return self._nested(before, f"br label %{b}.out\n{b}.out:")

    def when_given(self, argument: str) -> AbstractContextManager[None]:
        """Open a branch that runs only if the caller gave that array."""
        return self.when(self.test("ne", self.integer(argument), 0))
