"""What a kernel does as a closed loop pauses at the start of a segment, forward and in reverse.

It writes what is watched in the ledger, takes the policy's steps (`steering.py`), and reads the
segment's levels from the ledger. With no ledger it follows the plan instead, so one kernel serves
both the closed loop and the control of its error.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import casadi as ca

from epiplan.engine.codegen.builder import ZERO, Operand
from epiplan.engine.ode.walk import Block, Row
from epiplan.engine.steering import FIRST_STEP, LEVELS, READINGS, take_steps


class Pauses:
    """Pauses writes that code for one block. Blocks' ledgers lie `ledger_step` doubles apart.

    The pauses at the start of segment s are those from `first_pauses[s]` to `first_pauses[s + 1]`.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._code, self._steered = block, block.code, block.system.steered
        code = block.code
        self._stride, step = code.integer("ledger_stride"), code.integer("ledger_step")
        self._ledger = code.at(code.pointer("ledger"), block.index, step)
        self._slopes = code.at(code.pointer("slopes"), block.index, step)

    def forward(self, state: str) -> None:
        """Take any pause that opens the present segment, and `steer` the segment."""
        code, block, system = self._code, self._block, self._block.system
        levels = code.scratch(len(self._steered))
        code.write_all([block.controls[k] for k in self._steered], levels)
        with code.when_given("ledger"):
            with self._pauses(reverse=False) as (pause, row):
                known = system.states, code.read_all(state, block.size)
                (readings,) = row.evaluate([system.watched], known)
                code.write_all(readings, self._row(self._ledger, pause, READINGS), self._stride)
                self._take_steps(pause, reverse=False)
            code.write_all(self._levels(self._next_pause()), levels)
        block.steer(code.read_all(levels, len(self._steered)))

    def steer(self) -> None:
        """Give the present segment's steered controls their levels from the ledger."""
        self._block.steer(self._levels(self._next_pause()))

    def backward(self, by_state: str, by_control: str) -> None:
        """Pass the slopes by the segment's controls to the policy, and reverse any pause."""
        code, system = self._code, self._block.system
        self._pass_on(self._next_pause(), code.read_all(by_control, system.controls.numel()))
        opening = Row(self._block, self._block.opening)
        with self._pauses(reverse=True) as (pause, row):
            self._take_steps(pause, reverse=True)
            seeds = ca.SX.sym("seed", system.watched.numel())
            place = self._row(self._slopes, pause, READINGS)
            known = seeds, code.read_all(place, seeds.numel(), self._stride)
            code.write_all([ZERO] * seeds.numel(), place, self._stride)
            total = ca.dot(seeds, system.watched)
            wanted = [ca.gradient(total, x) for x in (system.states, system.controls)]
            more_by_state, by_level = row.evaluate(wanted, known, opening.taped(system.states))
            code.add_all(more_by_state, by_state)
            self._pass_on(pause, by_level)

    @contextmanager
    def _pauses(self, *, reverse: bool) -> Iterator[tuple[str, Row]]:
        """Loop over the segment's pauses, and yield each with the row at which it reads.

        That is the close of the segment before, or else the very first row, with the old levels.
        """
        code, block = self._code, self._block
        first = code.read_integer(code.pointer("first_pauses"), block.segment)
        with code.between(first, self._next_pause(), reverse=reverse) as pause:
            is_first, before = code.test("eq", block.segment, 0), copy.copy(block)
            before.enter(code.either(is_first, 0, code.math("sub", block.segment, 1)))
            before.steer(self._levels(pause))
            yield pause, Row(before, code.either(is_first, 0, before.closing))

    def _next_pause(self) -> str:
        """Return the pause that ends the present segment's levels."""
        code = self._code
        return code.read_integer(code.at(code.pointer("first_pauses"), self._block.segment), 1)

    def _entry(self, pause: str, column: int) -> str:
        """Load one column of an entry of `Steering.pauses`."""
        code = self._code
        entry = code.at(code.pointer("pauses"), pause, LEVELS + len(self._steered))
        return code.read_integer(entry, column)

    def _row(self, ledger: str, pause: str, column: int) -> str:
        """Return the address of the ledger's row that such a column names."""
        return self._code.at(ledger, self._entry(pause, column), self._stride)

    def _levels(self, pause: str) -> list[Operand]:
        """Load the levels that were in force until a pause."""
        rows = (self._row(self._ledger, pause, LEVELS + k) for k in range(len(self._steered)))
        return [self._code.read(row) for row in rows]

    def _pass_on(self, pause: str, by_control: list[Operand]) -> None:
        """Add to the slopes by those levels."""
        for k, place in enumerate(self._steered):
            self._code.add(by_control[place], self._row(self._slopes, pause, LEVELS + k))

    def _take_steps(self, pause: str, *, reverse: bool) -> None:
        following = self._code.math("add", pause, 1)
        steps = self._entry(pause, FIRST_STEP), self._entry(following, FIRST_STEP)
        take_steps(self._code, steps, self._ledger, self._slopes if reverse else None)
