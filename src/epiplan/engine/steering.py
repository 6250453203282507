"""Controls that each epidemic sets for itself, as compiled steps that run between spans of time.

Each epidemic has a *ledger*, which is a column of numbers. Some rows are constants. Each of the
others is written once: by the integrator, which puts there what is watched as it pauses, or by a
step, which applies an `Update` to earlier rows. The integrator takes its controls from the ledger.

Since no row is overwritten, the ledger is also the tape for derivatives. The reverse kernel walks
the steps backward over a second ledger of slopes, and adds to each row that a step has read.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine.codegen.builder import LANES, VECTOR, WORDS, Builder, Operand, literal
from epiplan.engine.codegen.native import Kernel, address, aligned, kept_kernel
from epiplan.engine.codegen.translate import emit
from epiplan.engine.ode.system import column
from epiplan.engine.stochastic.variates import substream

# A step's random numbers are among so many evenly spaced levels, so that tables can hold quantiles.
LEVELS = 2**16
# The arguments of both kernels, in the order in which other kernels pass them.
ARGUMENTS = ("ledger", "slopes", "ledger_stride", "steps", "width", "first", "last", "count")
# The columns of a step. From `_READS` on they are the rows that it reads.
_UPDATE, _TARGET, _STREAM, _SCORES, _TABLE, _READS = range(6)


@dataclass(frozen=True, eq=False)
class Update:
    """Gives the next rows of a ledger from some earlier ones.

    With `noise`, the first of the `givens` is the epidemic's key. The three symbols of the noise
    are a uniform level, its normal score, and an independent entry of the step's table.
    """

    reads: ca.SX
    givens: ca.SX  # these are read too, but no slope is taken by them
    results: ca.SX
    noise: ca.SX = field(default_factory=lambda: ca.SX(0, 1))

    @functools.cached_property
    def function(self) -> ca.Function:
        """The results as a function of the reads, the givens and the noise."""
        inputs = [self.reads, self.givens, self.noise]
        return ca.Function("update", inputs, [ca.densify(self.results)])

    @functools.cached_property
    def form(self) -> str:
        """A text that is equal for updates that compute the same."""
        return str(self.function.serialize())


class Steering:
    """The steps of a policy, which are added in the order in which they run."""

    def __init__(self, numbers: np.ndarray) -> None:
        """Begin a ledger whose first rows are these numbers, which a search may change."""
        self.constants: list[float] = numbers.tolist()  # what each row holds at first
        # For each pause: its first step, the first row of its readings, and the rows of the levels
        # that were in force until then. A last entry has the levels that the last pause sets.
        self.pauses: list[list[int]] = []
        self._steps: list[list[int]] = []
        self._updates: dict[str, tuple[int, Update]] = {}
        self._known: dict[float, int] = {}
        self._tables: list[np.ndarray] = []

    def constant(self, value: float) -> int:
        """Return a row that holds this value in every epidemic."""
        if value not in self._known:
            self._known[value] = len(self.constants)
            self.constants.append(value)
        return self._known[value]

    def blank(self, count: int, value: float = 0.0) -> list[int]:
        """Return so many new rows, which hold the value until they are written."""
        self.constants += [value] * count
        return list(range(len(self.constants) - count, len(self.constants)))

    def pause(self, watched: int, levels: Sequence[int]) -> list[int]:
        """End a span in which these rows were the levels. Return the rows of what is watched."""
        self.pauses.append([len(self._steps), len(self.constants), *levels])
        return self.blank(watched)

    def step(
        self, update: Update, rows: Sequence[int], stream: int = 0, table: np.ndarray | None = None
    ) -> list[int]:
        """Apply an update to the rows of its reads and givens, and return the rows of its results.

        `stream` numbers its noise among all the steps', and `table` has `LEVELS` entries.
        """
        number = self._updates.setdefault(update.form, (len(self._updates), update))[0]
        self._tables.append(normal_scores() if table is None else table)
        tables = address(normal_scores()), address(self._tables[-1])
        self._steps.append([number, len(self.constants), stream, *tables, *rows])
        return self.blank(update.results.numel())

    def ledger(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """Return a new ledger, shaped (rows, `count` filled up to whole blocks of lanes)."""
        ledger = aligned(len(self.constants), -(-count // LANES) * LANES)
        ledger[:], ledger[: numbers.size] = self._first[:, None], numbers[:, None]
        return ledger

    def run(self, ledger: np.ndarray, pause: int) -> np.ndarray:
        """Take one pause's steps, and return the levels that they set, shaped (steered, lanes)."""
        (first, *_), (last, _, *levels) = self.pauses[pause : pause + 2]
        own = {"ledger": address(ledger), "first": first, "last": last}
        sizes = dict.fromkeys(("ledger_stride", "count"), ledger.shape[1])
        self.kernel(reverse=False)(self.arguments | own | sizes)
        return ledger[levels]

    def kernel(self, *, reverse: bool) -> Kernel:
        """Return the kernel that takes the steps from `first` up to `last`, or their adjoint."""
        updates = [update for _, update in self._updates.values()]
        key = (_steps_kernel, reverse, *self._updates)
        return kept_kernel(key, lambda: _steps_kernel(updates, reverse))

    @property
    def arguments(self) -> dict[str, int]:
        """The steps as the kernels take them. None may be added after this is read."""
        return {"steps": address(self._table), "width": self._table.shape[1]}

    @functools.cached_property
    def _first(self) -> np.ndarray:
        return np.array(self.constants, float)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        width = max(map(len, self._steps), default=0)
        return np.array([x + [0] * (width - len(x)) for x in self._steps], np.int64, ndmin=2)


@functools.cache
def normal_scores() -> np.ndarray:
    """Return the standard normal quantile at each of the levels."""
    return np.asarray(special.ndtri((np.arange(LEVELS) + 0.5) / LEVELS))


def _steps_kernel(updates: list[Update], reverse: bool) -> Kernel:
    code = Builder("steps")
    for name in ARGUMENTS:
        code.integer(name)
    first, last = code.integer("first"), code.integer("last")
    order = (
        (code.math("sub", last, 1), code.math("sub", first, 1), -1) if reverse else (first, last)
    )
    with code.loop(0, code.integer("count"), LANES) as lane, code.loop(*order) as index:
        step = code.at(code.pointer("steps"), index, code.integer("width"))
        for number, update in enumerate(updates):
            with code.when(code.test("eq", code.read_integer(step, _UPDATE), number)):
                _take(code, update, step, lane, reverse)
    return Kernel(code)


def _take(code: Builder, update: Update, step: str, lane: str, reverse: bool) -> None:
    """Write one step for one block of lanes. In reverse, it uses up the slopes of its results."""
    ledger, slopes = (code.at(code.pointer(name), lane) for name in ("ledger", "slopes"))
    stride, target = code.integer("ledger_stride"), code.read_integer(step, _TARGET)
    symbols = column([update.reads, update.givens])
    rows = [code.read_integer(step, _READS + k) for k in range(symbols.numel())]
    values = [code.read(ledger, row, stride) for row in rows]
    bindings = [(symbols, values)]
    if update.noise.numel():
        bindings.append((update.noise, _noise(code, step, values[update.reads.numel()])))
    if not reverse:
        (results,) = emit(code, bindings, [ca.cse(update.results)])
        code.write_all(results, code.at(ledger, target, stride), stride)
        return
    seeds, place = ca.SX.sym("seed", update.results.numel()), code.at(slopes, target, stride)
    bindings.append((seeds, code.read_all(place, seeds.numel(), stride)))
    code.write_all([literal(0)] * seeds.numel(), place, stride)
    gradient = ca.densify(ca.gradient(ca.dot(seeds, update.results), update.reads))
    # An epidemic that broke down has no slope.
    finite = ca.cse(ca.if_else(ca.fabs(gradient) < ca.inf, gradient, 0))
    for row, slope in zip(rows, emit(code, bindings, [finite])[0], strict=False):
        code.write(code.binary("fadd", code.read(slopes, row, stride), slope), slopes, row, stride)


def _noise(code: Builder, step: str, key: Operand) -> list[Operand]:
    """Return the values of an update's noise, from two pieces of one random word."""
    stream = code.math("add", code.read_integer(step, _STREAM), 1)
    word = substream(code, code.assign(f"bitcast {VECTOR} {key.name} to {WORDS}"), stream)
    pieces = [code.assign(f"lshr {WORDS} {word}, splat (i64 {shift})") for shift in (16, 32)]
    pieces = [code.assign(f"and {WORDS} {x}, splat (i64 {LEVELS - 1})") for x in pieces]
    place = Operand(code.assign(f"sitofp {WORDS} {pieces[0]} to {VECTOR}"), True, code.depth)
    tables = (code.assign(f"load ptr, ptr {code.at(step, k)}") for k in (_SCORES, _TABLE))
    level = code.add_product(literal(0.5 / LEVELS), place, literal(1 / LEVELS))
    return [level, *map(code.gather, tables, pieces)]
