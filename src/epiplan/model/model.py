"""A model is a problem in scalar CasADi expressions. An `Element` names each, with its groups.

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
    """A state is a compartment, a hidden stage of one, a running total, or an event's memory."""

    name: Element
    symbol: ca.SX
    initial: ca.SX  # of constants and inputs
    rate: ca.SX
    is_compartment: bool


@dataclass(frozen=True, eq=False)
class Peak:
    """A peak is the largest value so far of a sample expression."""

    name: str
    symbol: ca.SX
    argument: ca.SX


@dataclass(frozen=True, eq=False)
class Control:
    """This describes one control in one group. Its times are in the problem's unit."""

    name: Element
    symbol: ca.SX
    low: float
    high: float
    period: float | None = None  # counted from the start of `during`; None is each grid interval
    during: Window | None = None
    max_change: float | None = None
    # The value under no action, and outside `during`. It may lie outside the bounds, which hold
    # only within `during`; then no action is not among the plans to choose from.
    rest: float = 0.0
    levels: tuple[float, ...] = ()  # in order. If there are any, no other value is allowed
    hold: float = 0.0  # the least time for which each level is kept
    # The level in force just before the start, if the first level is tied to it by `max_change` or
    # `hold`, and for how long it has been held by then. Both come from [past].
    before: float | None = None
    held: float = np.inf


@dataclass(frozen=True, eq=False)
class Remainder:
    """This is what a random process adds to the terms of its expansion, in each epidemic."""

    name: str
    process: SteppedProcess
    terms: ca.SX  # the inputs that multiply the process's modes
    correlation_time: ca.SX


@dataclass(frozen=True, eq=False)
class Forcing:
    """A forcing is a known function of time, which holds its end values outside `times`.

    If it is a `remainder`, its `values` are 0, and the engine gives each epidemic its own.
    """

    symbol: ca.SX
    times: np.ndarray
    values: np.ndarray
    between: Literal["step", "linear"]
    rest: float | None = None  # under no action, if it stands for a control that follows a law
    remainder: Remainder | None = None


def forcing_values(forcing: Forcing, times: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return a forcing at `times`. At a jump it takes the side on which `within` lies."""
    if forcing.between == "linear":
        return np.interp(times, forcing.times, forcing.values)
    piece = np.searchsorted(forcing.times, within, side="right") - 1
    return np.asarray(forcing.values, float)[np.maximum(piece, 0)]


@dataclass(frozen=True, eq=False)
class Drift:
    """A drift is a random process that a filter moves, by changing the input `deviation`."""

    name: Element
    deviation: ca.SX
    level: ca.SX  # the parameter, or its logarithm: whichever is linear in the deviation
    correlation_time: ca.SX
    reverts: bool  # to its mean; a random walk does not
    first: float | None  # the deviation at the start, unless that follows the input's own law


@dataclass(frozen=True, eq=False)
class Statistic:
    """This is a statistic of a sample expression. `probability` is P(argument <= 0)."""

    symbol: ca.SX
    kind: Literal["mean", "std", "var", "quantile", "cvar", "probability"]
    argument: ca.SX
    level: float | None = None  # the p of quantile and cvar


@dataclass(frozen=True, eq=False)
class Aggregate:
    """This is a `total` or `peak` of a summary, as in peak(mean(I)). Inner ones come first."""

    symbol: ca.SX
    kind: Literal["total", "peak"]
    argument: ca.SX


@dataclass(frozen=True, eq=False)
class Objective:
    """This holds what the plan is to minimise or maximise."""

    text: str
    expression: ca.SX  # a summary expression, taken at the end time
    maximize: bool


@dataclass(frozen=True, eq=False)
class Constraint:
    """This requires `left relation right` of two summaries, at each grid time of `during`.

    A side that is constant stands on the right. With `final`, `during` is (end, end).
    """

    name: str  # an Element: `cap`, or `cap[old]` for one group of a vector constraint
    text: str
    left: ca.SX
    relation: Literal["<=", ">=", "=="]
    right: ca.SX
    during: Window


@dataclass(frozen=True, eq=False)
class Inequality:
    """This compares two sample expressions. A constant side stands on the right."""

    text: str
    left: ca.SX
    relation: Literal["<=", ">="]
    right: ca.SX

    @property
    def margin(self) -> ca.SX:
        """Return the expression that is positive where the event fails."""
        return self.left - self.right if self.relation == "<=" else self.right - self.left


@dataclass(frozen=True, eq=False)
class ChanceConstraint:
    """At each grid time of `during`, all the events hold, except with probability `risk`."""

    name: str
    text: str
    events: tuple[Inequality, ...]
    risk: float
    method: Literal["auto", "fourth-moment", "edgeworth", "cantelli", "gaussian"]
    during: Window


@dataclass(frozen=True)
class Transfer:
    """This names the states that one of `Model.flows` leaves and enters. None is the outside."""

    name: Element
    source: Element | None
    target: Element | None


@dataclass(frozen=True, eq=False)
class Chance:
    """This makes flows random. Flow k is w_k a_k + m_k, so the rates show what it moves.

    All three symbols are constants, with w = 1 and m = 0: the rates are still the mean rates.
    """

    weights: ca.SX  # w
    marks: ca.SX  # m
    leap: ca.SX
    compartments: int  # the first so many states hold whole people
    events: tuple[Event, ...] = ()
    # The initial values before any event at the start. The states' own include its mean effect.
    before_events: Mapping[Element, ca.SX] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Event:
    """An event moves people at once. The rates already hold it, as a pulse (see `events.py`)."""

    name: str
    times: np.ndarray
    pulse: ca.SX  # the forcing that drives it
    pause: ca.SX  # and the one that holds up, meanwhile, the flows of what it changes
    others: ca.SX  # all its forcings but the pulse
    transfers: tuple[Transfer, ...]
    # In a stochastic model, for each transfer: its place among the marks of `Chance`, and whether
    # it takes a share of its source.
    marks: Sequence[int] = ()
    shares: tuple[bool, ...] = ()

    def overdraft(self, place: str, when: str, source: str, left: float) -> str:
        """Return the message for an event that would leave `left` people in its source."""
        return (
            f"{place}: at {when} it moves more than there is in {source}, and would leave "
            f"{left:.4g}. Move a share, as in 0.3 * S, or cap the number, as in min(1000, S)."
        )


class SteeringPolicy(Protocol):
    """A policy sets some of a model's controls in each epidemic by itself."""

    @property
    def steered(self) -> Sequence[int]:
        """Return the places of its controls. A plan gives them typical values."""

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
    """This holds a whole problem in symbols, as the contract between front end and solvers."""

    # Every `step`, the end time, and each time at which a control's period or window, or a
    # constraint's window, starts or ends.
    grid: np.ndarray
    time: ca.SX
    # Numbers stay symbolic so that compiled kernels are reused when only numbers change.
    constants: ca.SX
    constant_values: np.ndarray
    forcings: tuple[Forcing, ...]
    inputs: Inputs
    input_symbols: ca.SX  # in the order of `inputs.names`
    controls: tuple[Control, ...]
    states: tuple[State, ...]
    peaks: tuple[Peak, ...]  # inner ones first
    statistics: tuple[Statistic, ...]
    aggregates: tuple[Aggregate, ...]
    # Sample expressions that results report: compartments and derived values, by group and summed.
    outputs: Mapping[str, ca.SX]
    flows: Mapping[str, ca.SX]
    objective: Objective | None
    constraints: tuple[Constraint, ...]
    chance_constraints: tuple[ChanceConstraint, ...]
    warnings: tuple[str, ...] = ()
    # Derived values that are summary expressions.
    summary_outputs: Mapping[str, ca.SX] = field(default_factory=dict)
    # The outputs of either kind that use `final`: only their value at the end time is meant.
    final_outputs: frozenset[str] = frozenset()
    # Sample expressions of the scalar parameters and of the elements of vector ones.
    parameters: Mapping[str, ca.SX] = field(default_factory=dict)
    # Each `total` and `peak`, of a statistic too, by the name that [past.reached] gives it.
    running: Mapping[str, ca.SX] = field(default_factory=dict)
    transfers: tuple[Transfer, ...] = ()
    events: tuple[Event, ...] = ()
    drifts: tuple[Drift, ...] = ()
    # Where the grid runs on past the end time, that time. Controls rest after it, and the
    # objective and `final` are taken at it.
    end: float = np.inf
    # What sets some of the controls in each epidemic by itself. `policies` puts it here.
    policy: SteeringPolicy | None = None
    chance: Chance | None = None  # if the model is stochastic

    @property
    def end_index(self) -> int:
        """Return the end time's place in the grid."""
        return int(np.abs(self.grid - min(self.end, self.grid[-1])).argmin())

    @property
    def has_remainders(self) -> bool:
        """Return whether a random process gives each epidemic a path of its own."""
        return any(forcing.remainder for forcing in self.forcings)

    @property
    def compartments(self) -> tuple[State, ...]:
        """Return the states that hold people."""
        return tuple(state for state in self.states if state.is_compartment)

    @property
    def carried(self) -> tuple[State | Peak, ...]:
        """Return all that a simulation carries forward: the states, then the peaks."""
        return (*self.states, *self.peaks)


def symbols_of(*groups: Iterable[State | Peak | Control | Forcing | Statistic]) -> list[ca.SX]:
    """Return the symbols of these parts of a model, in order."""
    return [part.symbol for group in groups for part in group]
