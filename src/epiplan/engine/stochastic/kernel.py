"""The kernel that walks a mesh with the steps of step.py, for blocks of samples."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from epiplan.engine.codegen.blocks import claimed_blocks
from epiplan.engine.codegen.builder import ZERO, Builder, Operand, literal
from epiplan.engine.codegen.translate import Binding
from epiplan.engine.ode.mesh import Scheme
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Block, Row
from epiplan.engine.stochastic.step import JumpStep
from epiplan.engine.stochastic.variates import SMALL_MEAN, large_poisson, small_poisson, substream

# Each substep has one row, with the clock at its middle and its length as the coefficient a.
JUMPS = Scheme("exact events and leaps", 2, 0.0, ((0.5, 1, 0),), cost=1.0)
# A sample that needs more steps than this within one substep, about a tenth of a second, breaks.
MOST_STEPS = 2_000_000


def jump_kernel(system: System) -> Builder:
    """Write a kernel like `advance_kernel` that also takes each sample's 64-bit `keys`."""
    return _JumpWriter(system).write()


class _JumpWriter:
    def __init__(self, system: System) -> None:
        self.system, self.code, self.step = system, Builder("advance_jumps"), JumpStep(system)
        self.size, self.peaks = system.states.numel(), system.peaks.numel()
        self._places: dict[int, str] = {}

    def place(self, symbols: ca.SX) -> str:
        """Return the memory in which one part of a step leaves these values for the next."""
        if (key := symbols[0].element_hash()) not in self._places:
            self._places[key] = self.code.scratch(symbols.numel())
        return self._places[key]

    def load(self, *symbols: ca.SX) -> list[Binding]:
        return [(x, self.code.read_all(self.place(x), x.numel())) for x in symbols]

    def store(self, symbols: Sequence[ca.SX], values: Sequence[Sequence[Operand]]) -> None:
        for x, found in zip(symbols, values, strict=True):
            self.code.write_all(found, self.place(x))

    def store_peaks(self, row: Row, peaks: ca.SX, *read: ca.SX) -> None:
        place = self.code.past(self.place(self.system.states), self.size - self.peaks)
        self.code.write_all(row.evaluate([peaks], *self.load(*read))[0], place)

    def write(self) -> Builder:
        code, system, states = self.code, self.system, self.place(self.system.states)
        with claimed_blocks(code) as index:
            block = Block(code, system, JUMPS, index, own_controls=True)
            code.copy(block.lanes("carried"), states, self.size, (block.stride, 0))
            keys = code.assign(f"load {code.words}, ptr {block.lanes('keys')}, align 8")
            keys = substream(code, keys, 1)
            with block.segments(), block.ends() as end:
                with block.steps(end) as row:
                    self._substep(Row(block, row), keys)
                if self.peaks:
                    self.store_peaks(end, system.peaks, system.states)
                with code.when(end.is_endpoint):
                    end.write_outputs(states)
            code.copy(states, block.lanes("carried"), self.size, (0, block.stride))
        return code

    def _substep(self, row: Row, keys: str) -> None:
        code, step, states = self.code, self.step, self.system.states
        # Streams go by the time, so a path does not depend on where its spans were cut.
        time = code.pure(f"bitcast double {code.operand(row.time, False)} to i64")
        keys = substream(code, keys, time)
        row.bindings.append((step.half, [code.binary("fmul", row.a, literal(0.5))]))
        self.store([step.left], [[row.a]])
        with code.repeating(MOST_STEPS) as (turn, again):
            counter = code.math("mul", turn, step.events + 2)
            *proposed, (may_pay,) = row.evaluate(step.propose(), *self.load(states, step.left))
            self.store([step.exact, step.reach], proposed)
            leaps = code.any_lane(may_pay)
            with code.when(leaps):
                planned = row.evaluate(step.plan_leap(), *self.load(states, step.left, step.exact))
                self.store([step.exact, step.reach, step.leaping], planned)
            known = self.load(states, step.left, step.exact, step.reach)
            fired = row.evaluate(step.fire(), *known, step.draw.bound(code, keys, counter))
            self.store([states, step.left, step.length], fired)
            with code.when(leaps):
                self._leap(row, keys, counter)
            if self.peaks:
                self.store_peaks(row, step.peaks(), states, step.left)
            again.append(code.any_lane(fired[1][0]))
        with code.when(again[0]):
            unfinished = ca.if_else(step.left > 0, ca.SX(float("nan")), states)
            self.store([states], row.evaluate([unfinished], *self.load(states, step.left)))

    def _leap(self, row: Row, keys: str, counter: str) -> None:
        code, step, states = self.code, self.step, self.system.states
        rates = code.read_all(self.place(step.leaping), step.events)
        (total,) = row.evaluate([ca.sum1(step.leaping)], (step.leaping, rates))[0]
        with code.when(code.any_lane(total)):
            first = code.math("add", counter, 2)
            with code.loop(0, step.events) as k:
                self._count(row, k, step.draw.bound(code, keys, code.math("add", first, k)))
            after = step.take_leap()
            if self.peaks:
                after[-self.peaks :] = step.peaks_within(after)
            known = self.load(states, step.left, step.length, step.leaping, step.counts)
            known.append(step.draw.bound(code, keys, code.math("add", counter, 1)))
            self.store([states], row.evaluate([after], *known))

    def _count(self, row: Row, event: str, draw: Binding) -> None:
        """Draw one event's Poisson count. Each way of doing so is skipped if no lane needs it."""
        code, step = self.code, self.step
        mean, before, counts = ca.SX.sym("mean"), ca.SX.sym("before"), self.place(step.counts)
        rate = code.read(self.place(step.leaping), event)
        expected = code.binary("fmul", rate, code.read(self.place(step.length)))
        code.write(ZERO, counts, event)
        for applies, count in (
            (ca.logic_and(mean > 0, mean < SMALL_MEAN), small_poisson(mean, step.draw.u)),
            (mean >= SMALL_MEAN, large_poisson(mean, step.draw.normal)),
        ):
            with code.when(code.any_lane(row.evaluate([applies], (mean, [expected]))[0][0])):
                known = [(draw[0], code.here(draw[1])), (mean, code.here([expected]))]
                known.append((before, [code.read(counts, event)]))
                ((found,),) = row.evaluate([ca.if_else(applies, count, before)], *known)
                code.write(found, counts, event)
