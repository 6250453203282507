"""The kernel that walks a mesh with the steps of step.py, for blocks of samples."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from epiplan.engine.codegen.builder import LANES, WORDS, Builder, Operand, literal
from epiplan.engine.codegen.native import Kernel
from epiplan.engine.ode import mesh
from epiplan.engine.ode.system import System
from epiplan.engine.ode.walk import Binding, Block, Row
from epiplan.engine.stochastic.step import Step
from epiplan.engine.stochastic.variates import SMALL_MEAN, large_poisson, small_poisson, substream

# One row for each substep, with the clock at its middle and its length as the coefficient a.
JUMPS = mesh.Scheme("exact events and leaps", 2, 0.0, ((0.5, 1, 0, 0, 0, 0, 0),), cost=1.0)
# A sample that needs more steps than this within one substep, about a tenth of a second, breaks.
MOST_STEPS = 2_000_000


def jump_kernel(system: System) -> Kernel:
    """Return a kernel like `span_kernel` that also takes each sample's 64-bit `keys`."""
    return Kernel(_JumpWriter(system).write())


class _JumpWriter:
    def __init__(self, system: System) -> None:
        self.system, self.code, self.step = system, Builder("jumps"), Step(system)
        step = self.step
        carried = [
            system.states,
            step.left,
            step.reach,
            step.exact,
            step.leaping,
            step.length,
            step.counts,
        ]
        # What one part of a step leaves for the next is in memory.
        self.places = {x[0].element_hash(): self.code.scratch(x.numel()) for x in carried}
        self.size, self.peaks = system.states.numel(), system.peaks.numel()

    def place(self, symbols: ca.SX) -> str:
        return self.places[symbols[0].element_hash()]

    def load(self, *symbols: ca.SX) -> list[Binding]:
        return [(x, self.code.read_all(self.place(x), x.numel())) for x in symbols]

    def store(self, symbols: Sequence[ca.SX], values: Sequence[Sequence[Operand]]) -> None:
        for x, found in zip(symbols, values, strict=True):
            self.code.write_all(found, self.place(x))

    def store_peaks(self, values: Sequence[Operand]) -> None:
        code, states = self.code, self.place(self.system.states)
        code.write_all(values, code.at(states, self.size - self.peaks, LANES))

    def write(self) -> Builder:
        code, states = self.code, self.place(self.system.states)
        with code.loop(code.integer("block"), code.integer("last_block")) as index:
            block = Block(code, self.system, index, own_controls=True)
            code.write_all(code.read_all(block.lanes("carried"), self.size, block.stride), states)
            keys = code.assign(f"load {WORDS}, ptr {block.lanes('keys')}, align 8")
            keys = substream(code, keys, 1)
            with code.loop(code.integer("first_row"), code.integer("rows")) as row:
                mark = block.column(row, mesh.MARK)
                with code.when(code.test("slt", mark, 0)):
                    self._substep(Row(block, row), keys)
                with code.when(code.test("sge", mark, 0)):
                    self._mark(Row(block, row))
            code.write_all(code.read_all(states, self.size), block.lanes("carried"), block.stride)
        return code

    def _mark(self, row: Row) -> None:
        code, system, block = self.code, self.system, row.block
        if self.peaks:
            self.store_peaks(row.evaluate([system.peaks], *self.load(system.states))[0])
        endpoint = block.column(row.index, mesh.ENDPOINT)
        with code.when(code.test("sge", endpoint, 0)):
            (outputs,) = row.evaluate([system.outputs], *self.load(system.states))
            code.write_all(outputs, block.lanes("outputs", endpoint, len(outputs)), block.stride)

    def _substep(self, row: Row, keys: str) -> None:
        code, step, states = self.code, self.step, self.system.states
        # Streams go by the time, so a path does not depend on where its spans were cut.
        keys = substream(
            code, keys, code.pure(f"bitcast double {code.operand(row.time, False)} to i64")
        )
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
                self.store_peaks(row.evaluate([step.peaks()], *self.load(states, step.left))[0])
            again.append(code.any_lane(fired[1][0]))
        with code.when(again[0]):
            unfinished = ca.if_else(step.left > 0, ca.SX(float("nan")), states)
            self.store([states], row.evaluate([unfinished], *self.load(states, step.left)))

    def _leap(self, row: Row, keys: str, counter: str) -> None:
        code, step, states = self.code, self.step, self.system.states
        rates = code.read_all(self.place(step.leaping), step.events)
        (total,) = row.evaluate([ca.sum1(step.leaping)], (step.leaping, rates))[0]
        with code.when(code.any_lane(total)):
            with code.loop(0, step.events) as k:
                self._count(
                    row,
                    k,
                    step.draw.bound(code, keys, code.math("add", code.math("add", counter, 2), k)),
                )
            after = step.take_leap()
            if self.peaks:
                after[-self.peaks :] = step.peaks_within(after)
            known = self.load(states, step.left, step.length, step.leaping, step.counts)
            known.append(step.draw.bound(code, keys, code.math("add", counter, 1)))
            self.store([states], row.evaluate([after], *known))

    def _count(self, row: Row, event: str, draw: Binding) -> None:
        """Each way of drawing a Poisson count is skipped if no lane needs it."""
        code, step = self.code, self.step
        mean, before, counts = ca.SX.sym("mean"), ca.SX.sym("before"), self.place(step.counts)
        rate, length = (
            code.read(self.place(step.leaping), event),
            code.read(self.place(step.length)),
        )
        expected = code.binary("fmul", rate, length)
        code.write(literal(0), counts, event)
        for applies, count in (
            (ca.logic_and(mean > 0, mean < SMALL_MEAN), small_poisson(mean, step.draw.u)),
            (mean >= SMALL_MEAN, large_poisson(mean, step.draw.normal)),
        ):
            with code.when(code.any_lane(row.evaluate([applies], (mean, [expected]))[0][0])):
                # At this depth, or the builder would hoist the work out of the branch.
                known = [
                    (x, [code.here(v) for v in values]) for x, values in (draw, (mean, [expected]))
                ]
                known.append((before, [code.read(counts, event)]))
                code.write(
                    row.evaluate([ca.if_else(applies, count, before)], *known)[0][0], counts, event
                )
