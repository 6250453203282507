"""What a kernel does between two spans of a closed loop, forward and in reverse.

At a pause it writes what is watched in the ledger, calls the kernel of the steps (`steering.py`),
and takes the next span's levels from the ledger. With no ledger it follows the plan instead, so
one kernel serves both the closed loop and the control of its error.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import casadi as ca

from epiplan.engine.codegen.builder import Integer, Operand, literal
from epiplan.engine.ode.walk import Block, Row
from epiplan.engine.steering import ARGUMENTS


class Pauses:
    """Writes the pauses of one block. Its ledger lies `ledger_step` past that of the last block."""

    def __init__(self, block: Block) -> None:
        self._block, self._code, self._steered = block, block.code, block.system.steered
        code = block.code
        self._stride, offset = code.integer("ledger_stride"), code.integer("ledger_step")
        self._ledger, self._slopes = (
            code.at(code.pointer(name), block.index, offset) for name in ("ledger", "slopes")
        )
        self._is_closed = code.given(code.pointer("ledger"))

    @contextmanager
    def forward(self, memory: str) -> Iterator[tuple[str, str]]:
        """Loop over the spans, with the state at the head of `memory`. Yield a span's rows."""
        code, block, system = self._code, self._block, self._block.system
        levels = code.scratch(len(self._steered))
        with code.loop(0, code.integer("segments")) as span:
            with code.when(self._is_closed):
                states = system.states, code.read_all(memory, block.size)
                (readings,) = self._row_before(span).evaluate([system.watched], states)
                code.write_all(readings, self._readings(self._ledger, span), self._stride)
                self._call("steer", span)
                code.write_all(self._levels(code.math("add", span, 1)), levels)
            with code.when(code.pure(f"xor i1 {self._is_closed}, true")):
                count = system.controls.numel()
                plan = code.view(code.at(code.pointer("plan"), span, count), count, vector=False)
                code.write_all([plan[k] for k in self._steered], levels)
            block.levels = code.read_all(levels, len(self._steered))
            yield self._rows(span)

    @contextmanager
    def backward(self, memory: str, by_control: str) -> Iterator[tuple[str, str]]:
        """Loop over the spans in reverse, with the slopes by the state and by the controls."""
        code, block, system = self._code, self._block, self._block.system
        with code.loop(code.math("sub", code.integer("segments"), 1), -1, -1) as span:
            after = code.math("add", span, 1)
            block.levels = self._levels(after)
            first, last = self._rows(span)
            yield first, last
            self._pass_on(after, [code.read(by_control, k) for k in self._steered])
            code.clear(by_control, system.controls.numel())
            self._call("unsteer", span)
            seeds = ca.SX.sym("seed", system.watched.numel())
            place = self._readings(self._slopes, span)
            known = [
                (seeds, code.read_all(place, seeds.numel(), self._stride)),
                (
                    system.states,
                    code.view(Row(block, first).tape("points"), block.size, vector=True),
                ),
            ]
            code.write_all([literal(0)] * seeds.numel(), place, self._stride)
            total = ca.dot(seeds, system.watched)
            wanted = [ca.gradient(total, x) for x in (system.states, system.controls)]
            by_state, by_level = self._row_before(span).evaluate(wanted, *known)
            code.add_all(by_state, memory)
            self._pass_on(span, [by_level[k] for k in self._steered])

    def _entry(self, pause: str, column: int) -> str:
        """Load one column of an entry of `Steering.pauses`."""
        code = self._code
        entry = code.at(code.pointer("pauses"), pause, 2 + len(self._steered))
        return code.read_integer(entry, column)

    def _rows(self, span: str) -> tuple[str, str]:
        code = self._code
        place = code.at(code.pointer("first_rows"), span)
        return code.read_integer(place, 0), code.read_integer(place, 1)

    def _readings(self, ledger: str, pause: str) -> str:
        return self._code.at(ledger, self._entry(pause, 1), self._stride)

    def _levels(self, pause: str) -> list[Operand]:
        """Load the levels that were in force until a pause."""
        rows = (self._entry(pause, 2 + k) for k in range(len(self._steered)))
        return [self._code.read(self._ledger, row, self._stride) for row in rows]

    def _pass_on(self, pause: str, slopes: list[Operand]) -> None:
        """Add to the slopes by those levels."""
        code = self._code
        for k, slope in enumerate(slopes):
            code.add_all([slope], code.at(self._slopes, self._entry(pause, 2 + k), self._stride))

    def _row_before(self, span: str) -> Row:
        """Return the mark that closed the span before, or else the very first, with its levels."""
        code, first = self._code, self._rows(span)[0]
        has_one = code.pure(f"zext i1 {code.test('sgt', first, 0)} to i64")
        self._block.levels = self._levels(span)
        return Row(self._block, code.math("sub", first, has_one))

    def _call(self, kernel: str, pause: str) -> None:
        code = self._code
        own: dict[str, Integer] = {
            "ledger": code.pure(f"ptrtoint ptr {self._ledger} to i64"),
            "slopes": code.pure(f"ptrtoint ptr {self._slopes} to i64"),
            "first": self._entry(pause, 0),
            "last": self._entry(code.math("add", pause, 1), 0),
            "count": 1,
        }
        words = code.scratch(1)
        for k, name in enumerate(ARGUMENTS):
            code.statement(
                f"store i64 {own.get(name) or code.integer(name)}, ptr {code.at(words, k)}"
            )
        code.statement(f"call void {code.pointer(kernel)}(ptr {words})")
