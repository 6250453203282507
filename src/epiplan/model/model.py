"""This module defines the `Model`, which states a problem in scalar CasADi expressions.

Expressions come at two levels:

- A *sample* expression has one value per simulated epidemic. It is built from `time`, constants,
  forcings, inputs, controls, states and peaks.
- A *summary* expression has one value for the whole ensemble. It is built from `time`, constants,
  forcings, controls, statistics and aggregates. A state reaches it only through a statistic: one
  that is not uncertain is wrapped in a mean.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import casadi as ca
import numpy as np

if TYPE_CHECKING:
    from epiplan.problem import Element
    from epiplan.uncertainty import Inputs, SteppedProcess

Window = tuple[float, float]
# The input from which all that is random within one epidemic follows. It is no legal name.
NOISE_INPUT = "(noise)"


@dataclass(frozen=True, eq=False)
class State:
    """A State is a compartment, a hidden stage of one, a running total, or an event's memory."""

    name: Element
    symbol: ca.SX
    initial: ca.SX  # It reads only constants and inputs.
    rate: ca.SX
    is_compartment: bool


@dataclass(frozen=True, eq=False)
class Peak:
    """A Peak is the largest value so far of a sample expression."""

    name: str
    symbol: ca.SX
    argument: ca.SX


@dataclass(frozen=True, eq=False)
class Control:
    """A Control describes one control in one group. Its times are in the problem's unit."""

    name: Element
    symbol: ca.SX
    low: float
    high: float
    # Periods count from the start of `during`. With None, each grid interval is a period.
    period: float | None = None
    during: Window | None = None
    max_change: float | None = None
    # This is its value under no action, and outside `during`. It may lie outside the bounds, which
    # hold only within `during`. No action is then not among the plans to choose from.
    rest: float = 0.0
    levels: tuple[float, ...] = ()  # They rise. If there are any, no other value is allowed.
    hold: float = 0.0  # Each level is kept for at least this long.
    # [past] may give the level in force just before the start, and how long it has been held by
    # then. `max_change` and `hold` tie the first level to it.
    before: float | None = None
    held: float = np.inf


@dataclass(frozen=True, eq=False)
class Remainder:
    """A Remainder is what a random process adds to the terms of its expansion, in each epidemic."""

    name: str
    process: SteppedProcess
    terms: ca.SX  # These inputs multiply the process's modes.
    correlation_time: ca.SX


@dataclass(frozen=True, eq=False)
class Forcing:
    """A Forcing is a known function of time, which holds its end values outside `times`.

    If it is a `remainder`, its `values` are 0, and the engine gives each epidemic its own.
    """

    symbol: ca.SX
    times: np.ndarray
    values: np.ndarray
    between: Literal["step", "linear"]
    # If it stands for a control that follows a feedback law, this is its value under no action.
    rest: float | None = None
    remainder: Remainder | None = None


def forcing_values(forcing: Forcing, times: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return a forcing at `times`. At a jump it takes the side on which `within` lies."""
    if forcing.between == "linear":
        return np.interp(times, forcing.times, forcing.values)
    piece = np.searchsorted(forcing.times, within, side="right") - 1
    return np.asarray(forcing.values, float)[np.maximum(piece, 0)]


@dataclass(frozen=True, eq=False)
class Drift:
    """A Drift is a random process that a filter moves, by changing the input `deviation`."""

    name: Element
    deviation: ca.SX
    level: ca.SX  # This is the parameter or its logarithm, whichever is linear in the deviation.
    correlation_time: ca.SX
    reverts: bool  # Every process but a random walk reverts to its mean.
    first: float | None  # This is the deviation at the start, or None if that is uncertain.


@dataclass(frozen=True, eq=False)
class Statistic:
    """A Statistic sums up a sample expression over epidemics. `probability` is P(argument <= 0)."""

    symbol: ca.SX
    kind: Literal["mean", "std", "var", "quantile", "cvar", "probability"]
    argument: ca.SX
    level: float | None = None  # Only a quantile or a cvar has one.


@dataclass(frozen=True, eq=False)
class Aggregate:
    """An Aggregate is the `total` or `peak` of a summary expression, as in peak(mean(I))."""

    symbol: ca.SX
    kind: Literal["total", "peak"]
    argument: ca.SX


@dataclass(frozen=True, eq=False)
class Objective:
    """An Objective holds what the plan is to minimise or maximise."""

    text: str
    expression: ca.SX  # This summary expression is taken at the end time.
    maximize: bool


@dataclass(frozen=True, eq=False)
class Constraint:
    """A Constraint compares two summary expressions, at each grid time of `during`.

    A side that is constant stands on the right. With `final`, `during` is (end, end).
    """

    name: str  # It is `cap`, or `cap[old]` for one group of a limit that goes by group.
    text: str
    left: ca.SX
    relation: Literal["<=", ">=", "=="]
    right: ca.SX
    during: Window


@dataclass(frozen=True, eq=False)
class Inequality:
    """An Inequality compares two sample expressions. A constant side stands on the right."""

    text: str
    left: ca.SX
    relation: Literal["<=", ">="]
    right: ca.SX

    @property
    def margin(self) -> ca.SX:
        """Return the expression that is positive where the inequality fails."""
        return self.left - self.right if self.relation == "<=" else self.right - self.left


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """A ChanceConstraint lets its `events` fail with a probability of at most `risk`.

    That applies to all the inequalities jointly, and to each grid time of `during` by itself.
    """

    name: str
    text: str
    events: tuple[Inequality, ...]
    risk: float
    method: Literal["auto", "fourth-moment", "edgeworth", "cantelli", "gaussian"]
    during: Window


@dataclass(frozen=True)
class Transfer:
    """A Transfer names the states that a flow leaves and enters. None stands for the outside."""

    name: Element
    source: Element | None
    target: Element | None


@dataclass(frozen=True, eq=False)
class Chance:
    """A Chance holds what the engine needs to turn flows into random moves of whole people.

    Flow k, of amount a_k, is written as w_k a_k + m_k. The constants are w = 1 and m = 0, so the
    rates are still the mean rates. Their derivatives by m_k show whom the flow moves, and those by
    w_k how often.
    """

    weights: ca.SX  # These are the constants w.
    marks: ca.SX  # These are the constants m.
    leap: ca.SX  # This constant is `dynamics.leap`.
    compartments: int  # The first so many states hold whole people.
    events: tuple[Event, ...] = ()
    # These initial values leave out any event at the start. The states' own have its mean effect.
    before_events: Mapping[Element, ca.SX] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Event:
    """An Event moves people at once. The rates already hold it, as a pulse (see `events.py`)."""

    name: str
    times: np.ndarray
    pulse: ca.SX  # This forcing drives it.
    pause: ca.SX  # Meanwhile this forcing stops the flows of the states that it changes.
    others: ca.SX  # These are all its forcings but the pulse.
    transfers: tuple[Transfer, ...]
    # In a stochastic model, these give each transfer's index in `Chance.marks`, and whether it
    # takes a share of its source.
    marks: Sequence[int] = ()
    shares: tuple[bool, ...] = ()

    def overdraft(self, place: str, when: str, source: str, left: float) -> str:
        """Return the message for an event that would leave `left` people in its source."""
        return (
            f"{place}: at {when} it moves more than there is in {source}, and would leave "
            f"{left:.4g}. Move a share, as in 0.3 * S, or cap the number, as in min(1000, S)."
        )


class SteeringPolicy(Protocol):
    """A SteeringPolicy sets some of a model's controls in each epidemic by itself."""

    @property
    def steered(self) -> Sequence[int]:
        """Return the indices of its controls. A plan gives them typical values."""

    @property
    def watched(self) -> Sequence[ca.SX]:
        """Return the sample expressions from which reports are made."""

    @property
    def stops(self) -> np.ndarray:
        """Return the times at which it reads or acts, from the model's first."""

    @property
    def numbers(self) -> np.ndarray:
        """Return its thresholds and coefficients, shaped (numbers, 1)."""

    def steering(self, *, smooth: bool = False) -> Any:
        """Return its steps as the engine's `Steering`, with smooth reports or exact ones."""

    def history(self, ledger: np.ndarray) -> object:
        """Return what those steps' ledger says, or raise `InputError` if a rule was undefined."""


@dataclass(frozen=True, eq=False)
class Model:
    """A Model holds a whole problem in symbols. It is all that the solvers know of the problem."""

    # The grid has every `step`, the end time, each event's times, and each time at which a period
    # or a window starts or ends.
    grid: np.ndarray
    time: ca.SX
    # Numbers stay symbolic so that compiled kernels are reused when only numbers change.
    constants: ca.SX
    constant_values: np.ndarray
    forcings: tuple[Forcing, ...]
    inputs: Inputs
    input_symbols: ca.SX  # They are in the order of `inputs.names`.
    controls: tuple[Control, ...]
    states: tuple[State, ...]
    peaks: tuple[Peak, ...]  # Here and in `aggregates`, each comes after those that it reads.
    statistics: tuple[Statistic, ...]
    aggregates: tuple[Aggregate, ...]
    # Results report these sample expressions: compartments and derived values, by group and summed.
    outputs: Mapping[str, ca.SX]
    flows: Mapping[str, ca.SX]
    objective: Objective | None
    constraints: tuple[Constraint, ...]
    chance_constraints: tuple[ChanceConstraint, ...]
    warnings: tuple[str, ...] = ()
    # These are the derived values that are summary expressions.
    summary_outputs: Mapping[str, ca.SX] = field(default_factory=dict)
    # These outputs, of either level, use `final`. Only their value at the end time is meant.
    final_outputs: frozenset[str] = frozenset()
    # These sample expressions give each element of the parameters, except those of matrices.
    parameters: Mapping[str, ca.SX] = field(default_factory=dict)
    # This holds each `total` and `peak`, of either level, under its name in [past.reached].
    running: Mapping[str, ca.SX] = field(default_factory=dict)
    transfers: tuple[Transfer, ...] = ()
    events: tuple[Event, ...] = ()
    drifts: tuple[Drift, ...] = ()
    # If the grid runs on past the end time, this is that time. Controls rest after it, and the
    # objective and `final` are taken at it.
    end: float = np.inf
    policy: SteeringPolicy | None = None  # The package `policies` adds it to a finished model.
    chance: Chance | None = None  # Only a stochastic model has one.

    @property
    def end_index(self) -> int:
        """Return the end time's index in the grid."""
        return int(np.abs(self.grid - min(self.end, self.grid[-1])).argmin())

    @property
    def has_remainders(self) -> bool:
        """Return whether a random process gives each epidemic a path of its own."""
        return any(forcing.remainder for forcing in self.forcings)

    @property
    def follows_equations(self) -> bool:
        """Return whether every epidemic follows the equations under one plan, with no rule."""
        return not (self.policy or self.chance)

    @property
    def compartments(self) -> tuple[State, ...]:
        """Return the states that hold people."""
        return tuple(state for state in self.states if state.is_compartment)

    @property
    def carried(self) -> tuple[State | Peak, ...]:
        """Return all that a simulation carries forward: the states, then the peaks."""
        return (*self.states, *self.peaks)

    def at_inputs(self, expression: ca.SX, samples: np.ndarray) -> np.ndarray:
        """Evaluate a column that reads only constants and inputs.

        `samples` is shaped (inputs, samples) or (inputs,), and the result likewise.
        """
        function = ca.Function("at_inputs", [self.input_symbols, self.constants], [expression])
        values = function(samples, self.constant_values).full()
        if samples.ndim == 1:
            return np.asarray(values[:, 0])
        return np.broadcast_to(values, (len(values), samples.shape[1])).copy()


def symbols_of(*groups: Iterable[State | Peak | Control | Forcing | Statistic]) -> list[ca.SX]:
    """Return the symbols of these parts of a model, in order."""
    return [part.symbol for group in groups for part in group]
