"""The reproduction numbers of a whole model, and of each of its groups and strains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiplan.outcomes.constraints import Interval


@dataclass(frozen=True, kw_only=True)
class PartNumber:
    """A central value and its 95% interval."""

    value: float
    interval: Interval


@dataclass(frozen=True, kw_only=True)
class BasicReproduction:
    """R0, as its mean over the uncertain inputs and its 95% interval."""

    value: float
    interval: Interval
    infected: tuple[str, ...]  # the compartments that count as infected
    at: str  # the state, the action and the time at which it is taken, in words
    range: tuple[float, float] | None = None  # the lowest and highest, if it changes over time
    average: float | None = None  # over time, if it changes
    decisions: Mapping[str, float] | None = None  # those that it depends on, with their values
    parts: Mapping[str, PartNumber] | None = None  # each group and strain by itself
    separate: bool | None = None  # with parts: whether some never infect each other


@dataclass(frozen=True, kw_only=True)
class EffectiveReproduction:
    """The effective number at one time, as its median and its 95% interval."""

    value: float
    interval: Interval
    growth: PartNumber | None = None  # of a part or an undivided model: the rate per unit of time
    share: float | None = None  # of a part: its share of the recent cases
    parts: Mapping[str, EffectiveReproduction] | None = None  # each group and strain by itself
    separate: bool | None = None  # with parts: whether some never infect each other
