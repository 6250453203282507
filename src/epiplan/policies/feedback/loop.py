"""This module gives the model's rates with the laws in force, in many epidemics at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from epiplan.engine import Pointwise, System, column, depends, forcing_values
from epiplan.engine.paths import clock_at, with_paths
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.policies.feedback.law import Law
from epiplan.simulation.faults import hazards
from epiplan.simulation.integrators import coupled_path

# With fewer nodes, compiling costs more than it saves. Following the law of the example
# italy-by-age, which has one node, takes over half as long again if it is compiled.
_COMPILED_NODES = 48
# A law whose push reads its own control is iterated until it changes by less than this share, which
# is far below the integrator's tolerance. The cap on the iterations is generous.
_SETTLED = 1e-11
_MOST_ITERATIONS = 1000


@dataclass(frozen=True, eq=False)
class Piece:
    """A Piece is a stretch of time in which nothing jumps."""

    start: float
    end: float
    controls: np.ndarray  # The model's controls have these values, where no law sets them.
    acting: np.ndarray  # This marks the laws' elements that act.
    clock: np.ndarray  # Its rows give the constants, the time and the forcings at both ends.
    # A fit of the penalty tries another in each epidemic. The keys are the laws' indices.
    penalties: dict[int, np.ndarray] = field(default_factory=dict)

    def shared(self, time: float) -> np.ndarray:
        """Return the constants, the time and the forcings at a time within the piece."""
        share = (time - self.start) / (self.end - self.start)
        return np.asarray(self.clock[0] + share * (self.clock[1] - self.clock[0]))


class FeedbackLoop:
    """A FeedbackLoop evaluates a model and its laws. Its arrays have a column for each epidemic.

    A law has an *element* for each group of its control, and `owner` gives each element's law.
    A *view* holds, for each of the laws' elements, the weights with which it sees the epidemics.
    They then share one control. With no view, each epidemic has a control of its own.
    """

    def __init__(self, model: Model, laws: Sequence[Law], outputs: Sequence[ca.SX] = ()) -> None:
        self.model, self.laws = model, laws
        self.rows = np.concatenate([law.rows for law in laws])
        self.owner = np.repeat(np.arange(len(laws)), [law.rows.size for law in laws])
        elements = [model.controls[row] for row in self.rows]
        ranges = np.array([(x.low, x.high, x.rest) for x in elements])
        self.low, self.high, self.rest = ranges.T[..., None]
        self.weights = np.concatenate([law.weights for law in laws])[:, None]
        self.free = np.concatenate([law.free for law in laws])[:, None]
        push = column([law.push for law in laws])
        terms = [push, *(law.penalty for law in laws), *(law.relaxation for law in laws)]
        steered = column([control.symbol for control in elements])
        self.is_affine = not depends(push, [steered]).any()
        if not self.is_affine:
            terms.append(ca.sum2(ca.fabs(ca.jacobian(push, steered))))
        self.system = system = System.of(model, [*terms, *outputs])
        # Under a random process each epidemic has a clock of its own.
        own, common = system.clock, ca.SX.sym("unused", system.clock.numel())
        if not system.path_rows:
            own, common = column([]), system.clock
        self._varying = column([system.states, system.inputs, system.controls, own])
        self._shared = column([system.constants, common])
        self._paths: dict[bytes, np.ndarray] = {}
        self._results = {"terms": column(terms), "rate": system.rate, "outputs": column(outputs)}
        self._functions: dict[tuple[str, int], Callable[..., np.ndarray]] = {}

    def initial(self, inputs: np.ndarray) -> np.ndarray:
        """Return each epidemic's states at the start."""
        return self.model.at_inputs(self.system.initial, inputs)

    def breaks(self) -> np.ndarray:
        """Return the times at which a forcing jumps or bends."""
        return np.concatenate([[], *(forcing.times for forcing in self.system.forcings)])

    def piece(self, start: float, end: float, controls: np.ndarray, acting: np.ndarray) -> Piece:
        """Return a stretch of time, which must hold none of the `breaks`."""
        ends, middle = np.array([start, end]), np.full(2, (start + end) / 2)
        forcings = [forcing_values(forcing, ends, middle) for forcing in self.system.forcings]
        clock = np.column_stack([np.tile(self.system.constant_values, (2, 1)), ends, *forcings])
        return Piece(start, end, controls, acting, clock)

    def evaluate(self, name: str, shared: np.ndarray, *varying: np.ndarray) -> np.ndarray:
        """Return the `rate`, the `outputs` or the `terms`, from states, inputs and controls."""
        count = varying[0].shape[1]
        if (name, count) not in self._functions:
            self._functions[name, count] = _batched(
                self._varying, self._shared, self._results[name], count
            )
        if self.system.path_rows:
            varying = (*varying, self._own_clocks(shared, varying[1]))
        return self._functions[name, count](np.vstack(varying), shared)

    def _own_clocks(self, shared: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the time and the forcings, with each epidemic's own remainders among them."""
        system, key = self.system, inputs.tobytes()
        if key not in self._paths:
            self._paths = {key: with_paths(system, inputs)}
        common = shared[system.constants.numel() :]
        is_own = np.array([False, *(bool(forcing.remainder) for forcing in system.forcings)])
        own = clock_at(system, self._paths[key], common[0])[:, : inputs.shape[1]]
        return np.where(is_own[:, None], own, common[:, None])

    def controls(
        self,
        time: float,
        states: np.ndarray,
        inputs: np.ndarray,
        piece: Piece,
        view: np.ndarray | None,
    ) -> np.ndarray:
        """Return every control of the model, shaped (controls, epidemics)."""
        controls = np.repeat(piece.controls[:, None], states.shape[1], axis=1)
        if not piece.acting.any():
            return controls
        acting, idle = piece.acting[:, None], piece.controls[self.rows, None]
        values, shared = idle, piece.shared(time)
        for _ in range(_MOST_ITERATIONS):
            terms = self.evaluate("terms", shared, states, inputs, controls)
            terms = terms.reshape(-1, self.rows.size, states.shape[1])
            if view is not None:
                terms = np.where(view != 0, terms * view, 0).sum(axis=2, keepdims=True)
            push, penalty, relaxation = terms[:3]
            for law, given in piece.penalties.items():
                penalty[self.owner == law] = given
            self._check(time, (penalty > 0) | ~acting, "penalty", "above 0")
            inside = (relaxation >= 0) & (relaxation <= 1 + 1e-9)
            self._check(time, inside | ~acting, "relaxation", "from 0 to 1")
            push = push * (1 - relaxation)
            # Where the push varies with the control, this step cannot overshoot the minimum.
            slope = 0.0 if self.is_affine else terms[3]
            price = penalty * self.weights + slope
            pull = push + slope * (values - self.free)
            wanted = self.free + pull / np.where(price > 0, price, np.inf)
            before, values = values, np.where(acting, wanted.clip(self.low, self.high), idle)
            controls[self.rows] = values
            if self.is_affine or not (np.abs(values - before) > _SETTLED * np.abs(values)).any():
                break
        else:
            raise InputError(
                f"{self.laws[0].place}: at time {time:g} the law does not settle on one value. "
                "Raise the penalty, or let the control enter the flows linearly."
            )
        return controls

    def integrate(
        self,
        rate: Callable[[float, np.ndarray], np.ndarray],
        piece: Piece,
        start: np.ndarray,
        tolerance: float,
    ) -> Callable[[float], np.ndarray]:
        """Return the solution over the piece, as a function of time shaped like `start`."""
        # A long step could pass over a brief change that the rates make by reading the time.
        longest = np.diff(self.model.grid).max() / 2 if self.system.reads_time else np.inf
        span = piece.start, piece.end
        return coupled_path(rate, span, start, tolerance, longest, self._breakdown)

    def _check(self, time: float, valid: np.ndarray, key: str, wanted: str) -> None:
        if not valid.all():
            law = self.laws[self.owner[valid.all(axis=1).argmin()]]
            raise InputError(
                f"{law.place}.{key}: it must be {wanted}, and is not at time {time:g}."
            )

    def _breakdown(self, time: float) -> InputError:
        causes = hazards(column([self._results["rate"], self._results["terms"]]))
        return InputError(
            f"{self.laws[0].place}: the epidemic under this law cannot be followed past time "
            f"{time:g}. In the flows and the law, look for {causes}, or for a very "
            "fast rate. Under Galerkin, try cubature."
        )


def _batched(
    varying: ca.SX, shared: ca.SX, results: ca.SX, count: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return a function from `count` columns of `varying`, and one of `shared`, to the results."""
    if count >= _COMPILED_NODES:
        return Pointwise(varying, shared, results)
    function = ca.Function("loop", [varying, shared], [results])
    buffer, run = function.map("each", "serial", count, [1], []).buffer()
    own, common = np.empty(count * varying.numel()), np.empty(shared.numel())
    found = np.empty(count * results.numel())
    buffer.set_arg(0, own.data)
    buffer.set_arg(1, common.data)
    buffer.set_res(0, found.data)

    # `run` does not keep its buffer alive, so the default argument does.
    def evaluate(columns: np.ndarray, values: np.ndarray, _alive: object = buffer) -> np.ndarray:
        own[:], common[:] = columns.T.ravel(), values
        run()
        return found.reshape(count, -1).T.copy()

    return evaluate
