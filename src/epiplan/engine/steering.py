"""Controls that each epidemic sets for itself, by compiled steps that run whenever it pauses.

Each epidemic has a *ledger*, which is a column of numbers. Some rows are constants. Each of the
others is written once: by the integrator, which puts there what is watched as it pauses, or by a
step, which applies an `Update` to earlier rows or draws random numbers. The integrator takes its
controls from the ledger.

Since no row is overwritten, the ledger is also the tape for derivatives. The adjoint takes the
steps backward over a second ledger of slopes, and adds to each row that a step has read.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine.codegen.blocks import padded
from epiplan.engine.codegen.builder import ZERO, Builder, Operand, literal
from epiplan.engine.codegen.native import (
    Arguments,
    Kernel,
    address,
    aligned,
    kept_kernel,
    wide_lanes,
)
from epiplan.engine.codegen.translate import emit
from epiplan.engine.numeric import call
from epiplan.engine.ode.system import column
from epiplan.engine.stochastic.variates import bitwise, substream

# A random number is one of so many evenly spaced probabilities, so that a table that fits in the
# cache can hold its quantiles. A normal number then reaches 4.3 standard deviations.
QUANTILES = 2**16
# These are the columns of `Steering.pauses`. From `LEVELS` on, each steered control has one.
FIRST_STEP, READINGS, LEVELS = range(3)
# These are the columns of a step: its kernel, the first row that it writes, and its operands.
_KERNEL, _TARGET, _OPERANDS = range(3)
_REMEMBERED = 1024  # sets of givens, which is enough for a daily rule over two years
_PARAMETERS = "ptr %step, ptr %ledger, ptr %slopes, i64 %stride"


class Update:
    """An Update gives the next rows of a ledger from the earlier ones that it `reads`.

    The `givens` are numbers that all epidemics share, such as the time. What depends on them alone
    is worked out once, as the step is added. No slope is taken by them, or by the random `draws`.
    """

    def __init__(
        self, reads: ca.SX, givens: ca.SX, results: ca.SX, draws: ca.SX | None = None
    ) -> None:
        self.reads, options = reads, {"extract_trivial": True}
        self.results, symbols, shared = ca.extract_parametric(ca.cse(results), givens, options)
        self.operands = column([reads, *([] if draws is None else [draws]), *symbols])
        self.form = ca.Function("update", [self.operands], [self.results]).serialize()
        function = ca.Function("shared", [givens], [ca.densify(column(shared))])

        @functools.lru_cache(_REMEMBERED)
        def evaluated(*values: float) -> list[float]:
            return list(call(function, np.array(values))[0].tolist())

        self.shared = evaluated


class Steering:
    """A Steering holds the steps of a policy, which are added in the order in which they run."""

    def __init__(self, numbers: np.ndarray) -> None:
        """Begin a ledger whose first rows are these numbers, which a search may change."""
        self.constants: list[float] = numbers.tolist()  # what each row holds at first
        # Each entry has a pause's first step, the first row of its readings, and the rows of the
        # levels that were in force until then. A last entry has the levels that the last one sets.
        self.pauses: list[list[int]] = []
        self._steps: list[list[int]] = []
        self._updates: dict[Update | None, int] = {}  # None stands for drawing random numbers
        self._kernels: dict[tuple[int, bool], list[Kernel | int]] = {}
        self._known: dict[float, int] = {}
        self._tables: list[np.ndarray] = []  # steps hold their addresses

    def constant(self, value: float) -> int:
        """Return a row that holds this value in every epidemic."""
        if value not in self._known:
            (self._known[value],) = self.blank(1, value)
        return self._known[value]

    def blank(self, count: int, value: float = 0.0) -> list[int]:
        """Return so many new rows, which hold the value until they are written."""
        self.constants += [value] * count
        return list(range(len(self.constants) - count, len(self.constants)))

    def pause(self, watched: int, levels: Sequence[int]) -> list[int]:
        """End a span in which these rows were the levels. Return the rows of what is watched."""
        self.pauses.append([len(self._steps), len(self.constants), *levels])
        return self.blank(watched)

    def step(self, update: Update, rows: Sequence[int], givens: Sequence[float]) -> list[int]:
        """Apply an update to the rows of its reads and draws. Return the rows of its results."""
        shared = map(self.constant, update.shared(*givens))
        return self._add(update, [*rows, *shared], update.results.numel())

    def draw(self, key: int, stream: int, quantiles: np.ndarray | None) -> list[int]:
        """Return the rows of a uniform number, its normal score, and an independent quantile.

        They follow from the epidemic's value in the row `key`, and from the number of the `stream`.
        A table has `QUANTILES` entries, and by default they are the normal scores too.
        """
        quantiles = normal_scores() if quantiles is None else quantiles
        self._tables.append(quantiles)
        return self._add(None, [key, stream + 1, address(normal_scores()), address(quantiles)], 3)

    def _add(self, update: Update | None, operands: Sequence[int], results: int) -> list[int]:
        kernel = self._updates.setdefault(update, len(self._updates))
        self._steps.append([kernel, len(self.constants), *operands])
        return self.blank(results)

    def ledger(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """Return a new ledger, shaped (rows, `count` filled up to whole blocks of lanes)."""
        ledger = aligned(len(self.constants), padded(count))
        ledger[:], ledger[: numbers.size] = self._first[:, None], numbers[:, None]
        return ledger

    def run(self, ledger: np.ndarray, pause: int) -> np.ndarray:
        """Take one pause's steps, and return the levels that they set, shaped (steered, lanes)."""
        (first, *_), (last, _, *levels) = self.pauses[pause : pause + 2]
        own = {"first": first, "last": last, "ledger_stride": ledger.shape[1], "ledger": ledger}
        kernel = kept_kernel(_pause_kernel)
        kernel({**self.arguments(kernel.lanes, reverse=False), **own})
        return ledger[levels]

    def kernels(self, lanes: int, *, reverse: bool) -> list[Kernel | int]:
        """Return the kernel of each kind of step, or that of its adjoint, which may be none."""
        if (lanes, reverse) not in self._kernels:
            drawing = kept_kernel(_draw_kernel, lanes) if self._tables and not reverse else 0
            self._kernels[lanes, reverse] = [
                kept_kernel(_update_kernel, update, lanes, reverse) if update else drawing
                for update in self._updates
            ]
        return self._kernels[lanes, reverse]

    def arguments(self, lanes: int, *, reverse: bool) -> Arguments:
        """Return what `take_steps` reads. No step may be added after this is called."""
        kernels = np.array([*map(address, self.kernels(lanes, reverse=reverse))], np.int64)
        name = "step_adjoints" if reverse else "step_kernels"
        return {"steps": self._table, "width": self._table.shape[1], name: kernels}

    @functools.cached_property
    def _first(self) -> np.ndarray:
        return np.array(self.constants, float)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        width = max(map(len, self._steps), default=0)
        return np.array([x + [0] * (width - len(x)) for x in self._steps], np.int64, ndmin=2)


@functools.cache
def normal_scores() -> np.ndarray:
    """Return the standard normal quantile at each of the `QUANTILES` probabilities."""
    return np.asarray(special.ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES))


def take_steps(code: Builder, steps: tuple[str, str], ledger: str, slopes: str | None) -> None:
    """Write a loop that takes a range of steps in one block or, with `slopes`, their adjoints."""
    with code.between(*steps, reverse=bool(slopes)) as index:
        step = code.at(code.pointer("steps"), index, code.integer("width"))
        kernels = code.pointer("step_adjoints" if slopes else "step_kernels")
        kernel = code.read_integer(kernels, code.read_integer(step, _KERNEL), "ptr")
        with code.when(code.pure(f"icmp ne ptr {kernel}, null")):
            arrays = f"ptr {step}, ptr {ledger}, ptr {slopes or 'null'}"
            code.statement(f"call void {kernel}({arrays}, i64 {code.integer('ledger_stride')})")


def _pause_kernel() -> Builder:
    code = Builder("policy_pause", lanes=wide_lanes())
    with code.loop(0, code.integer("ledger_stride"), code.lanes) as lane:
        steps = code.integer("first"), code.integer("last")
        take_steps(code, steps, code.at(code.pointer("ledger"), lane), None)
    return code


def _update_kernel(update: Update, lanes: int, reverse: bool) -> Builder:
    """Write one step for one block. In reverse, it uses up the slopes of its results."""
    code = Builder("policy_step_adjoint" if reverse else "policy_step", _PARAMETERS, lanes)
    symbols, target = update.operands, code.read_integer("%step", _TARGET)
    rows = [code.read_integer("%step", _OPERANDS + k) for k in range(symbols.numel())]
    known = symbols, [code.read("%ledger", row, "%stride") for row in rows]
    if not reverse:
        (results,) = emit(code, [known], [update.results])
        code.write_all(results, code.at("%ledger", target, "%stride"), "%stride")
        return code
    seeds, place = ca.SX.sym("seed", update.results.numel()), code.at("%slopes", target, "%stride")
    weights = [code.read(place, k, "%stride") for k in range(seeds.numel())]
    code.write_all([ZERO] * seeds.numel(), place, "%stride")
    gradient = ca.densify(ca.gradient(ca.dot(seeds, update.results), update.reads))
    # An epidemic that broke down has no slope.
    finite = ca.cse(ca.if_else(ca.fabs(gradient) < ca.inf, gradient, 0))
    for row, slope in zip(rows, emit(code, [known, (seeds, weights)], [finite])[0], strict=False):
        code.add(slope, "%slopes", row, "%stride")
    return code


def _draw_kernel(lanes: int) -> Builder:
    """Write the step of `Steering.draw`, which uses two pieces of one random word."""
    code = Builder("policy_draw", _PARAMETERS, lanes)
    target, key, stream = (code.read_integer("%step", _TARGET + k) for k in range(3))
    keys = code.assign(f"load {code.words}, ptr {code.at('%ledger', key, '%stride')}, align 8")
    word, results = substream(code, keys, stream), code.at("%ledger", target, "%stride")
    pieces = [bitwise(code, "and", bitwise(code, "lshr", word, x), QUANTILES - 1) for x in (16, 32)]
    place = Operand(code.assign(f"sitofp {code.words} {pieces[0]} to {code.doubles}"), True, 0)
    code.write(code.add_product(literal(0.5 / QUANTILES), place, literal(1 / QUANTILES)), results)
    for k, piece in enumerate(pieces):
        table, indices = code.read_integer("%step", _OPERANDS + 2 + k, "ptr"), code.scratch(1)
        row = code.at(results, 1 + k, "%stride")
        code.statement(f"store {code.words} {piece}, ptr {indices}")
        with code.loop(0, lanes) as lane:
            entry = code.read_integer(table, code.read_integer(indices, lane))
            code.statement(f"store i64 {entry}, ptr {code.at(row, lane)}")
    return code
